"""The Monte Carlo design of Debarsy and Ertur (2016, section 3), on seeded points.

The paper uses the counties of North Carolina and Texas. Here as many points are uniform on
rectangles of about those states' areas, with distances in units of 100 km.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayespatial as bsp
from bayespatial.selection.j_test import Contest

FORMULA = "y ~ x1 + x2"
SIDES = {100: (7.0, 2.0), 254: (8.3, 8.3)}
MATRICES = ["inverse distance", "10 nearest", "10 nearest by inverse distance", "exp(-2d)"]
LAMBDAS = [0.0, 0.2, 0.4, 0.6, 0.8]
GROUPS = "groups"


@cache
def regressors(n):
    rng = np.random.default_rng([2016, n])
    return pd.DataFrame({"x1": rng.uniform(0, 10, n), "x2": rng.standard_normal(n)})


@cache
def matrices(n):
    """Table 1, row-normalised, and groups of 2 to 20 units that are all each other's neighbours."""
    points = np.random.default_rng([2010, n]).random((n, 2)) * SIDES[n]
    distance = cdist(points, points)
    np.fill_diagonal(distance, np.inf)
    nearest = distance <= np.sort(distance, axis=1)[:, [9]]
    values = dict(zip(MATRICES, [1 / distance, nearest, nearest / distance, np.exp(-2 * distance)]))
    group = np.repeat(np.arange(n), np.resize([20, *[2] * 6, *[3] * 2, 4, 8], n))[:n]
    values[GROUPS] = (group[:, None] == group) & ~np.eye(n, dtype=bool)
    return {
        name: bsp.Weights(value.astype(float), ids=range(n), normalize="row")
        for name, value in values.items()
    }


@dataclass(frozen=True)
class Cell:
    """Under GROUPS the variance is the number of neighbours; otherwise the sd is x1 (eq. 21)."""

    n: int
    matrix: str
    rho: float

    @property
    def candidates(self):
        names = [GROUPS, "10 nearest"] if self.matrix == GROUPS else MATRICES
        return {name: matrices(self.n)[name] for name in names}

    @cached_property
    def multiplier(self):
        weights = matrices(self.n)[self.matrix].sparse.toarray()
        return np.linalg.inv(np.eye(self.n) - self.rho * weights)

    @property
    def truth(self):
        """Both slopes are 1, so both regressors have these impacts."""
        direct, total = self.multiplier.trace() / self.n, self.multiplier.sum() / self.n
        return {"rho": self.rho, "direct": direct, "indirect": total - direct, "total": total}

    def responses(self, number, seed):
        """Replications by units. The noise has the variance of the signal."""
        x = regressors(self.n)
        signal, sd = (x["x1"] + x["x2"]).to_numpy(), x["x1"].to_numpy()
        if self.matrix == GROUPS:
            sd = np.sqrt(np.diff(matrices(self.n)[GROUPS].sparse.indptr))
        sd = sd * np.sqrt(signal.var() / np.mean(sd**2))
        key = [seed, self.n, [*MATRICES, GROUPS].index(self.matrix), round(10 * self.rho)]
        skewed = (np.random.default_rng(key).gamma(2, 1, (number, self.n)) - 2) / np.sqrt(2)
        return (1 + signal + sd * skewed) @ self.multiplier.T

    def data(self, y):
        return regressors(self.n).assign(y=y)


def contest(cell, predictor="reduced"):
    """What j_test and mj_test run on. Kept between data sets, it inverts each matrix only once."""
    return _contest(cell.n, tuple(cell.candidates), predictor)


@lru_cache(maxsize=2)
def _contest(n, names, predictor):
    data = regressors(n).assign(y=np.arange(n))  # the responses come later
    specs = {name: bsp.Model(FORMULA, data, lag=matrices(n)[name]).spec for name in names}
    return Contest(specs, predictor)


def paper_cells():
    return [Cell(n, matrix, rho) for n in SIDES for matrix in MATRICES for rho in LAMBDAS]


def neighbour_cells():
    return [Cell(n, GROUPS, rho) for n in SIDES for rho in (0.4, 0.6)]
