"""Bias, RMSE and coverage of rho and the impacts at fixed true values, with robust=False.

Calibration from the prior cannot see a fault of the prior. Here the effects, trends and weights are
set once for each design, and the regressor and the noise are drawn afresh with dense algebra.
"""

import warnings
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
import scipy.sparse as sp

import bayespatial as bsp
from benchmarks.study import Run, scored, table, tabled, with_rmse

COORDS = ("east", "north")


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


# Each design's stream of seeds, and its maker.
DESIGNS = {
    "400 units, 36 region dummies, ρ = 0": (0, lambda: dummies(0.0)),
    "the same, ρ = 0.5": (1, lambda: dummies(0.5)),
    "the same, ρ = 0.9": (2, lambda: dummies(0.9)),
    "the same with `W(x)`": (9, lambda: dummies(0.5, "y ~ x + W(x) + C(region)", lagged_x=0.5)),
    "the same with spatial errors": (10, lag_and_error),
    "48 units by 10 periods, `fe()` of both": (3, lambda: panel(48, 10)),
    "120 by 2": (4, lambda: panel(120, 2)),
    "48 by 6, binary W": (5, lambda: panel(48, 6, binary=True)),
    "30 by 10, `re()` and period dummies": (
        14,
        lambda: panel(30, 10, terms="re(unit) + C(period)"),
    ),
    "50 units, an intercept, ρ = 0.9": (6, intercept),
    "200 units, `te()`, no trend in truth": (7, lambda: trend(0.0)),
    "the same, a wiggly trend": (8, lambda: trend(1.5)),
    "the same, with too small a basis": (13, lambda: trend(1.5, k=6)),
    "a `Mixture`, 16 dummies": (11, mixture),
    "a `Decay`, 9 dummies": (12, decay),
}
FITS = ["Default", "`adjust=False`", "ML or REML", "The same, adjusted"]


@cache
def design_of(name):
    return DESIGNS[name][1]()


def fits(design, data, draws, seed):
    for adjust in (True, False):
        model = bsp.Model(design.formula, data, adjust=adjust, robust=False, **design.roles)
        # NUTS is slow on a Decay's ridges. A run that would fall back warns, and counts.
        method = "auto" if design.reference else "collapsed"
        yield model.sample(draws, seed=seed, method=method, progressbar=False)
    for adjust in (False, True) if design.reference else ():
        yield model.estimate(design.reference, adjust=adjust)


@cache  # both tables are of the same fits
def trial(name, draws, seed):
    design, scores = design_of(name), {}
    data = design.draw(np.random.default_rng([DESIGNS[name][0], seed]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for label, fit in zip(FITS, fits(design, data, draws, seed)):
            effects = fit.impacts("x", draws=None if design.reference else 400).loc["x"]
            found = pd.concat([fit.summary(), effects]).loc[list(design.truth)]
            warned = any(w.category is bsp.ConvergenceWarning for w in caught)
            scores[label] = scored(found, pd.Series(design.truth)).assign(warned=warned)
            caught.clear()
    return pd.concat(scores)


def results(run):
    for name in run.some(DESIGNS):
        times = 300 if design_of(name).reference else 100
        yield name, run.replicated(partial(trial, name, run.size(500, 50)), times)


def cells(means, digits):
    form = f"{{bias:+.{digits}f}}, {{rmse:.{digits}f}}, {{covers:.0f}}%"
    return means.apply(lambda row: form.format(**row), axis=1)


@table
def rho(run: Run) -> pd.DataFrame:
    rows = {}
    for name, scores in results(run):
        counts = sum(score["warned"] for score in scores)[:, "rho"]
        warned = "; ".join(f"{fit}: {count}" for fit, count in counts.items() if count)
        rows[name] = {**cells(with_rmse(scores), 3)[:, "rho"], "Warned of convergence": warned}
    return tabled(rows, "Design")


@table
def impacts(run: Run) -> pd.DataFrame:
    columns = {effect.title(): (FITS[0], effect) for effect in ("direct", "indirect", "total")}
    columns |= {f"Total, {fit}": (fit, "total") for fit in FITS[1:3]}
    rows = {}
    for name, scores in results(run):
        found = cells(with_rmse(scores), 2)
        rows[name] = {column: found.get(key, "") for column, key in columns.items()}
    return tabled(rows, "Design")
