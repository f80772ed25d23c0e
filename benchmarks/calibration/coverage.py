"""Bias, RMSE and coverage of rho and the impacts at fixed true values.

Calibration from the prior cannot see a fault of the prior. Here the effects, trends and weights are
set once for each design, and the regressor and the noise are drawn afresh with dense algebra. Every
fit counts, and those that warn of their convergence are counted too.

    python -m benchmarks.calibration.coverage --n-jobs 2 [--designs Durbin] [--data-sets 300]
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import scipy.sparse as sp
from joblib import Parallel, delayed

import bayespatial as bsp
from benchmarks.study import made_folder, markdown

COORDS, BATCH = ("east", "north"), 10
EFFECTS = ["direct", "indirect", "total"]


@dataclass
class Design:
    """y = A y + x + lagged_x W x + effects + (I - errors)^-1 noise, with noise of sd 1."""

    formula: str
    data: pd.DataFrame
    roles: dict
    links: np.ndarray  # W, of spectral radius 1
    effects: np.ndarray | float
    rho: float = 0.5
    lagged_x: float = 0.0
    errors: np.ndarray | float = 0.0
    reference: str | None = "ml"
    truth: dict = field(init=False)

    def __post_init__(self):
        identity = np.eye(len(self.data))
        self.multiplier = np.linalg.inv(identity - self.rho * self.links)
        self.spread = np.linalg.inv(identity - self.errors)
        impacts = self.multiplier @ (identity + self.lagged_x * self.links)
        direct, total = impacts.diagonal().mean(), impacts.sum(axis=1).mean()
        self.truth = {"rho": self.rho, "direct": direct, "indirect": total - direct, "total": total}

    def draw(self, rng):
        x, noise = rng.normal(size=(2, len(self.data)))
        sides = x + self.lagged_x * self.links @ x + self.effects + self.spread @ noise
        return self.data.assign(x=x, y=self.multiplier @ sides)


def places(n, regions=1):
    """Points in a square of so many regions a side, an effect for each, and nearest neighbours."""
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.random((n, 2)), columns=COORDS)
    data["region"] = (regions * data).astype(int) @ [1, regions]
    W = bsp.Weights.knn(data, COORDS, k=6)
    return data, W, W.sparse.toarray(), rng.normal(size=regions**2)[data["region"]]


def dummies(rho, formula="y ~ x + C(region)", **more):
    data, W, links, effects = places(400, 6)
    return Design(formula, data, {"lag": W}, links, effects, rho, **more)


def lag_and_error():
    data, W, links, effects = places(400, 6)
    M = bsp.Weights.knn(data, COORDS, k=3)
    roles, errors = {"lag": W, "error": M}, 0.3 * M.sparse.toarray()
    return Design("y ~ x + C(region)", data, roles, links, effects, errors=errors)


def panel(units, periods, binary=False, terms="fe(unit) + fe(period)"):
    rng, links = np.random.default_rng(periods), places(units)[2]
    if binary:
        links = 1.0 * (links + links.T > 0)
        links /= np.linalg.eigvalsh(links)[-1]
    period, unit = np.divmod(np.arange(units * periods), units)
    links, data = np.kron(np.eye(periods), links), pd.DataFrame({"unit": unit, "period": period})
    effects = rng.normal(size=units)[unit] + rng.normal(size=periods)[period]
    roles = {"lag": bsp.Weights(sp.csr_array(links), ids=data.index, normalize=None)}
    reference = "reml" if "re(" in terms else "ml"
    return Design(f"y ~ x + {terms}", data, roles, links, effects, reference=reference)


def intercept():
    data, W, links, _ = places(50)
    return Design("y ~ x", data, {"lag": W}, links, 1.0, 0.9)


def trend(size, k=8):
    data, W, links, _ = places(200)
    wiggles = size * (np.sin(6 * data["east"]) * np.cos(6 * data["north"])).to_numpy()
    formula = f"y ~ x + te(east, north, k={k})"
    return Design(formula, data, {"lag": W}, links, 1 + wiggles, reference="reml")


def mixture():
    data, W, links, effects = places(200, 4)
    near = bsp.Weights.knn(data, COORDS, k=2)
    links, lag = 0.6 * links + 0.4 * near.sparse.toarray(), bsp.Mixture({"six": W, "two": near})
    return Design("y ~ x + C(region)", data, {"lag": lag}, links, effects, reference=None)


def decay():
    """The units lie near the points of a grid, and weights fall by e in each half of its step."""
    rng = np.random.default_rng(0)
    points = np.transpose(np.divmod(np.arange(100), 10)) + rng.uniform(-0.3, 0.3, (100, 2))
    data = pd.DataFrame(points, columns=COORDS)
    data["region"] = ((data + 0.5) // (10 / 3)).astype(int) @ [1, 3]
    links = np.exp(-2 * np.linalg.norm(points[:, None] - points, axis=-1)) - np.eye(100)
    links /= np.linalg.eigvalsh(links)[-1]
    roles, effects = {"lag": bsp.Decay.from_coords(data, COORDS)}, rng.normal(size=9)
    return Design("y ~ x + C(region)", data, roles, links, effects[data["region"]], reference=None)


DESIGNS = {
    "36 region dummies, rho 0": lambda: dummies(0.0),
    "36 region dummies": lambda: dummies(0.5),
    "36 region dummies, rho 0.9": lambda: dummies(0.9),
    "48 units by 10 periods": lambda: panel(48, 10),
    "120 by 2": lambda: panel(120, 2),
    "48 by 6, binary W": lambda: panel(48, 6, binary=True),
    "50 units, rho 0.9": intercept,
    "te(), no trend": lambda: trend(0.0),
    "te(), wiggly trend": lambda: trend(1.5),
    "Durbin": lambda: dummies(0.5, "y ~ x + W(x) + C(region)", lagged_x=0.5),
    "lag and error": lag_and_error,
    "Mixture": mixture,
    "Decay": decay,
    "te(k=6), wiggly trend": lambda: trend(1.5, k=6),
    "30 by 10, re() and dummies": lambda: panel(30, 10, terms="re(unit) + C(period)"),
}


@cache
def design_of(name):
    return DESIGNS[name]()


def fits(design, data, seed):
    for label, adjust in (("default", True), ("adjust=False", False)):
        model = bsp.Model(design.formula, data, adjust=adjust, **design.roles)
        # NUTS is slow on a Decay's ridges. A run that would fall back warns, and counts.
        method = "auto" if design.reference else "collapsed"
        yield label, model.sample(500, seed=seed, method=method, progressbar=False)
    for label, adjust in (("ML", False), ("ML, adjusted", True)) if design.reference else ():
        yield label, model.estimate(design.reference, adjust=adjust)


def batch(name, seeds):
    design, rows = design_of(name), []
    for seed in seeds:
        data = design.draw(np.random.default_rng([list(DESIGNS).index(name), seed]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for label, fit in fits(design, data, seed):
                impacts = fit.impacts("x", draws=None if design.reference else 400).loc["x"]
                table = pd.concat([fit.summary().loc[["rho"]], impacts])
                doubted = any(w.category is bsp.ConvergenceWarning for w in caught)
                caught.clear()
                rows += [
                    (
                        label,
                        row,
                        own.estimate - design.truth[row],
                        own.lower <= design.truth[row] <= own.upper,
                        doubted,
                    )
                    for row, own in table.iterrows()
                ]
    return rows


def summarised(rows):
    out = {}
    for label, own in rows.groupby("fit", sort=False):
        by = dict(list(own.groupby("row")))
        out[label] = {"sets": len(by["rho"]), "warned": by["rho"]["warned"].sum()}
        for row in ["rho", *EFFECTS]:
            error = by[row]["error"]
            out[label][f"{row}: bias"] = f"{error.mean():.3f}"
            out[label][f"{row}: RMSE"] = f"{np.sqrt((error**2).mean()):.3f}"
        out[label] |= {
            f"covers {row}": f"{by[row]['covers'].mean():.2f}" for row in ["rho", *EFFECTS]
        }
    return pd.DataFrame(out).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--data-sets", type=int, default=300, help="a third for learned weights")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--keep", type=made_folder, help="a folder for the errors of each design")
    arguments, tables = parser.parse_args(), {}
    for name in arguments.designs:
        total, started = (
            arguments.data_sets // (1 if design_of(name).reference else 3),
            time.monotonic(),
        )
        tasks = [delayed(batch)(name, range(total)[k : k + BATCH]) for k in range(0, total, BATCH)]
        found = [row for part in Parallel(arguments.n_jobs)(tasks) for row in part]
        rows = pd.DataFrame(found, columns=["fit", "row", "error", "covers", "warned"])
        if arguments.keep:
            rows.to_csv(arguments.keep / f"{name}.csv")
        tables[name] = summarised(rows)
        print(f"{name}, {time.monotonic() - started:.0f} s\n{tables[name].to_string()}", flush=True)
    print("\n" + markdown(pd.concat(tables, names=["design", "fit"])))


if __name__ == "__main__":
    main()
