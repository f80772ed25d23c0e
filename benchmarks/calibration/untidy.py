"""How often 95% intervals cover fixed true values when the errors are not the model's own.

The map has a town, so that the units' links differ in number. x is skewed and correlated in space,
and in a panel it persists as the errors do. Every fit counts, and one that fails counts as a miss.

    python -m benchmarks.calibration.untidy [--data-sets 300] [--n-jobs 2] [--designs "AR(1)" ...]
"""

import argparse
import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from benchmarks.report import markdown

XY, BATCH = ("east", "north"), 25
TWO_WAY = "x + fe(id) + fe(t)"


@dataclass(frozen=True)
class Design:
    """`sd` names how the noise's sd varies, and `ar` is the errors' persistence."""

    terms: str = "x"
    units: int = 250
    periods: int = 1
    sd: str = ""
    ar: float = 0.0
    truth: dict = field(default_factory=lambda: {"rho": 0.4})
    options: dict = field(default_factory=dict)


DESIGNS = {
    "AR(1), modelled": Design(
        TWO_WAY, 100, 6, ar=0.6, truth={"rho": 0.4, "ar1": 0.6}, options={"serial": "ar1"}
    ),
}


@cache
def places(n):
    rng = np.random.default_rng(n)
    xy = np.vstack([rng.normal(0.5, 0.12, (n // 2, 2)), rng.uniform(size=(n - n // 2, 2))])
    units = pd.DataFrame(xy, columns=XY).rename_axis("id")
    return units, bsp.Weights.distance(units, XY, threshold=0.9 / np.sqrt(n)).link_islands(
        units, XY
    )


def persistent(shocks, ar):
    """Stationary rows of periods, or random walks."""
    out = shocks.copy()
    out[0] /= np.sqrt(1 - ar**2) if ar < 1 else 1
    for t in range(1, len(out)):
        out[t] += ar * out[t - 1]
    return out


def simulated(design, rng):
    """A model of fresh data, and the true values of its rows and impacts."""
    (units, W), n, T = places(design.units), design.units, design.periods
    A = W.sparse.toarray()
    S = np.linalg.inv(np.eye(n) - design.truth["rho"] * A)
    shocks = persistent(rng.normal(size=(T, n)), design.ar) @ np.linalg.inv(np.eye(n) - 0.5 * A).T
    x = np.exp(0.5 * shocks / shocks.std())
    y = (x + rng.normal(size=n) + persistent(rng.normal(size=(T, n)), design.ar)) @ S.T
    data = pd.concat([units.reset_index().assign(t=t, x=x[t], y=y[t]) for t in range(T)])
    model = bsp.Model(f"y ~ {design.terms}", data, lag=W, id="id", time="t", **design.options)
    direct = np.trace(S) / n
    return model, design.truth | {"direct": direct, "indirect": S.sum() / n - direct}


def judged(fit, truth):
    table = pd.concat([fit.summary(), fit.impacts("x", draws=500).loc["x"]]).loc[list(truth)]
    return dict((table["lower"] <= pd.Series(truth)) & (pd.Series(truth) <= table["upper"]))


def batch(name, seeds):
    warnings.simplefilter("ignore")
    rows = []
    for seed in seeds:
        model, truth = simulated(DESIGNS[name], np.random.default_rng([*name.encode(), seed]))
        fits = {"posterior": model.sample(250, chains=2, seed=seed, progressbar=False)}
        fits["ML"] = model.estimate("ml")
        rows += [{"fit": label, **judged(fit, truth)} for label, fit in fits.items()]
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments, tables = parser.parse_args(), {}
    for name in arguments.designs:
        seeds = range(arguments.data_sets)
        tasks = [delayed(batch)(name, seeds[k : k + BATCH]) for k in seeds[::BATCH]]
        rows = pd.DataFrame([row for part in Parallel(arguments.n_jobs)(tasks) for row in part])
        tables[name] = (100 * rows.groupby("fit", sort=False).mean()).round(1)
        print(f"{name}\n{tables[name].to_string()}", flush=True)
    print("\n" + markdown(pd.concat(tables, names=["design"])))


if __name__ == "__main__":
    main()
