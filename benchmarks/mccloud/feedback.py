"""Coverage of a feedback system's 95% intervals at fixed truths.

The designs differ in the correlation of the errors and in the strength of the instruments.
"""

import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, table

ROWS, LINK = 200, 0.5
MULTIPLIER = np.linalg.inv([[1, -LINK], [-LINK, 1]])
NEW = pd.DataFrame({"x1": [1.0, -1.0], "x2": [1.0, 0.5]})
# The correlation, and the coefficient of each instrument.
DESIGNS = [(c, 1.0) for c in (-0.8, -0.4, 0.0, 0.4, 0.8)] + [(-0.8, 0.2), (0.8, 0.35), (0.8, 0.0)]
ROWS_OF = {
    "strong, with errors correlated from -0.8 to 0.8": range(5),
    "weak, at -0.8": [5],
    "weak, at 0.8": [6],
    "irrelevant, at 0.8": [7],
}


def covered(fit, strength):
    def holds(table, truth):
        return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))

    totals, effect = fit.impacts().xs("total", level=1), fit.summary().loc[["y1: y2", "y2: y1"]]
    expected = strength * MULTIPLIER @ NEW.to_numpy().T
    return {
        "Cross-effects": holds(effect, LINK),
        "Their width": np.mean(effect["upper"] - effect["lower"]),
        "Total impact of the own x": holds(
            totals.loc[["y1: x1", "y2: x2"]], strength * MULTIPLIER[0, 0]
        ),
        "Of the other x": holds(totals.loc[["y1: x2", "y2: x1"]], strength * MULTIPLIER[0, 1]),
        "Reduced-form predictions": holds(fit.predict(NEW), expected.ravel()),
    }


def system_of(correlation, strength, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 2))
    errors = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], ROWS)
    y = (strength * x + errors) @ MULTIPLIER.T
    data = pd.DataFrame(np.c_[y, x], columns=["y1", "y2", "x1", "x2"])
    return bsp.System({"y1": "y1 ~ y2 + x1", "y2": "y2 ~ y1 + x2"}, data)


def covered_by_2sls(system):
    table = system.estimate("2sls").summary().loc[["y1: y2", "y2: y1"]]
    return np.mean((table["lower"] <= LINK) & (table["upper"] >= LINK))


def replicate(correlation, strength, draws, seed):
    system = system_of(correlation, strength, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = system.sample(draws, chains=1, tune=24, seed=seed, progressbar=False)
        is_warned = any(w.category is bsp.IdentificationWarning for w in caught)
        found = covered(fit, strength) | {"Cross-effects by 2SLS": covered_by_2sls(system)}
    facts = {"F": system.instrument_strength()["F"].iloc[0], "Fits that warn": is_warned}
    return facts | found


@table
def coverage(run: Run) -> pd.DataFrame:
    def design(number):
        draws = run.size(300, 20)
        return pd.DataFrame(
            run.replicated(lambda k: replicate(*DESIGNS[number], draws, 10**6 * number + k), 16)
        )

    rows = {}
    for label, numbers in run.some(ROWS_OF).items():
        parts = [design(number) for number in run.size(numbers, numbers[:1])]
        found, medians = pd.concat(parts), sorted(part["F"].median() for part in parts)
        strengths = " to ".join(dict.fromkeys(f"{F:.3g}" for F in (medians[0], medians[-1])))
        rows[label] = {
            "Replications": len(found),
            "Median F": strengths,
            **found.drop(columns="F").mean(),
        }
        rows[label]["Their width"] = found["Their width"].median()
    return pd.DataFrame(rows).T.rename_axis("Instruments")
