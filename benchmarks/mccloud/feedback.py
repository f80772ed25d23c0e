"""Coverage of a feedback system's 95% intervals at fixed truths.

The designs differ in the correlation of the errors and in the strength of the instruments.

    python -m benchmarks.mccloud.feedback
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from benchmarks.study import markdown

ROWS, LINK = 200, 0.5
MULTIPLIER = np.linalg.inv([[1, -LINK], [-LINK, 1]])
NEW = pd.DataFrame({"x1": [1.0, -1.0], "x2": [1.0, 0.5]})
# The correlation, and the coefficient of each instrument.
DESIGNS = [(c, 1.0) for c in (-0.8, -0.4, 0.0, 0.4, 0.8)] + [(-0.8, 0.2), (0.8, 0.35), (0.8, 0.0)]


def covered(fit, strength):
    def holds(table, truth):
        return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))

    totals, effect = fit.impacts().xs("total", level=1), fit.summary().loc[["y1: y2", "y2: y1"]]
    expected = strength * MULTIPLIER @ NEW.to_numpy().T
    return {
        "cross-effect": holds(effect, LINK),
        "total, own x": holds(totals.loc[["y1: x1", "y2: x2"]], strength * MULTIPLIER[0, 0]),
        "total, other x": holds(totals.loc[["y1: x2", "y2: x1"]], strength * MULTIPLIER[0, 1]),
        "predictions": holds(fit.predict(NEW), expected.ravel()),
        "width of the cross-effect": np.mean(effect["upper"] - effect["lower"]),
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


def replicate(correlation, strength, seed):
    system = system_of(correlation, strength, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = system.sample(300, chains=1, tune=24, seed=seed, progressbar=False)
        is_warned = any(w.category is bsp.IdentificationWarning for w in caught)
        found = covered(fit, strength) | {"cross-effect, by 2SLS": covered_by_2sls(system)}
    facts = {"F": system.instrument_strength()["F"].iloc[0], "warned": is_warned}
    return found | facts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=16)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments, rows = parser.parse_args(), {}
    for number, design in enumerate(DESIGNS):
        seeds = 10**6 * number + np.arange(arguments.replications)
        table = pd.DataFrame(
            Parallel(arguments.n_jobs)(delayed(replicate)(*design, s) for s in seeds)
        )
        name = "{:g}, {:g}".format(*design)
        rows[name] = table.mean()
        rows[name].update(table[["F", "width of the cross-effect"]].median())
        rows[name]["largest error"] = table.iloc[:, :4].sem().max()
        print(name, rows[name].round(3).to_dict(), flush=True)
    print(markdown(pd.DataFrame(rows).T.rename_axis("correlation, strength")))


if __name__ == "__main__":
    main()
