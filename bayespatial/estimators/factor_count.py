"""Whether a panel's residuals hold a common factor.

One shows as an eigenvalue of their covariance over time that lies beyond the edge of the others.
Spatial errors, AR(1) errors and the units' variances are taken out first. What is left of those
widens the whole spectrum, so the edge follows the spread of the other eigenvalues.
"""

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import minimize_scalar

from bayespatial.base.arrays import Array, Sparse
from bayespatial.terms.rows import Rows

PLAIN = 1.15  # an excess that chance almost never gives
_MOST_PERIODS, _MOST_CELLS = 200, 2**24
_LEAST_DIRECTIONS, _MOST_SPIKES = 3, 4
_STRONGEST, _PASSES = 0.95, 3


class Grid:
    """A panel's rows as units by periods, with 0 in the cells that it lacks."""

    def __init__(self, rows: Rows) -> None:
        units, self.unit = np.unique(rows.unit, return_inverse=True)
        periods, self.period = np.unique(rows.period, return_inverse=True)
        self.units, self.periods = rows.units[units], rows.periods[periods]
        self.shape = len(units), len(periods)

    @property
    def is_small(self) -> bool:
        return self.shape[0] * self.shape[1] <= max(_MOST_CELLS, 4 * len(self.unit))

    def __call__(self, values: Array) -> Array:
        out = np.zeros(self.shape + values.shape[1:])
        out[self.unit, self.period] = values
        return out

    def rows(self, cells: Array) -> Array:
        return cells[self.unit, self.period]


def spatially_filtered(e: Array, links: Sparse | None) -> Array:
    """e - lambda W e, for the lambda nearest 0 that leaves no correlation with the neighbours."""
    if links is None:
        return e
    pair = np.c_[e, links @ e]
    form = pair.T @ (links @ pair)
    cross = (form[0, 1] + form[1, 0]) / 2
    if not cross > 0:
        return e
    gap = cross**2 - form[0, 0] * form[1, 1]
    root = form[0, 0] / (cross + np.sqrt(gap)) if gap > 0 else cross / form[1, 1]
    return e - np.clip(root, -_STRONGEST, _STRONGEST) * pair[:, 1]


def excess(grid: Grid, residuals: Array, shocks: Array, levelled: bool = False) -> float:
    """The most that a leading eigenvalue stands above the edge, as a ratio.

    The residuals are free of the `shocks`. If `levelled`, the periods may differ in variance too.
    """
    cells, is_there = (grid(v)[:, -_MOST_PERIODS:] for v in (residuals, np.ones(len(residuals))))
    lengths = np.linalg.norm(cells, axis=1)
    is_used = lengths > 1e-8 * lengths.max()
    cells, is_there = cells[is_used] / lengths[is_used, None], is_there[is_used]
    time = np.arange(cells.shape[1])
    trends = [t for t in (time, time**2) if np.abs(cells @ t).max(initial=0) < 1e-7 * t.max()]
    basis = null_space(np.array([np.ones(len(time)), *trends, *shocks[-_MOST_PERIODS:].T]))
    units, size = len(cells) - 1 - shocks.shape[1], basis.shape[1]
    if min(units, size) < _LEAST_DIRECTIONS:
        return 0.0
    gram, overlap = cells.T @ cells, is_there.T @ (is_there / is_there.sum(axis=1)[:, None])
    overlap += 1e-9 * np.eye(len(time))
    if levelled:
        sds = np.sqrt(gram.diagonal() / overlap.diagonal() + 1e-9)
        overlap *= np.outer(sds, sds)
    cells, apart = cells @ basis, np.abs(time - time[:, None])

    def expected(ar1: float) -> Array:
        return basis.T @ (ar1**apart * overlap) @ basis

    def misfit(ar1: float, found: Array) -> float:
        shape = expected(ar1)
        return size * np.log(np.linalg.solve(shape, found).trace()) + np.linalg.slogdet(shape)[1]

    for _ in range(_PASSES):  # the units' variances and the errors' persistence rest on each other
        found = (cells.T @ cells,)
        ar1 = minimize_scalar(misfit, None, (-0.9, 0.995), found, options={"xatol": 0.005}).x
        white = solve_triangular(np.linalg.cholesky(expected(ar1)), cells.T, lower=True)
        lengths = np.linalg.norm(white, axis=0) + 1e-300
        cells, white = cells / lengths[:, None], white / lengths
    values, ratios = np.linalg.eigvalsh(white @ white.T)[::-1], []
    for j in range(min(_MOST_SPIKES, min(units, size) - _LEAST_DIRECTIONS + 1)):
        rest = values[j + 1 :]
        if rest.mean() > 1e-12 * values[0]:
            spread = max((size - j) / (units - j), rest.var() / rest.mean() ** 2)
            ratios.append(values[j] / values[j:].mean() / (1 + np.sqrt(spread)) ** 2)
    return float(max(ratios, default=size))
