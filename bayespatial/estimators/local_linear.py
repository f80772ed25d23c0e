"""Local-linear regression of y on x'theta(d), with a Gaussian kernel (Koroglu and Sun, eq. 16)."""

import numpy as np
from scipy.optimize import minimize_scalar

from bayespatial.base.arrays import Array, blocks

MOST_PAIRS = 8_000_000  # of a unit that cross-validation leaves out and one that it keeps


def _exponents(d: Array, at: Array, leave_out: Array | None = None) -> Array:
    """The log kernel at a bandwidth of 1, with each point's nearest unit at 0."""
    squares = (d - at[:, None]) ** 2
    if leave_out is not None:
        squares[np.arange(len(at)), leave_out] = np.inf
    return (squares.min(axis=1, keepdims=True) - squares) / 2


class _Products:
    """Each unit's terms in the normal equations, which the kernel then weighs."""

    def __init__(self, d: Array, x: Array, y: Array) -> None:
        self._centre, self._range = d.mean(), np.ptp(d)
        x, triangle = np.linalg.qr(x)  # the normal equations square the condition number
        self._back, self._p = np.linalg.inv(triangle), x.shape[1]
        z = np.c_[x, x * ((d - self._centre) / self._range)[:, None]]
        self._terms = (z[:, :, None] * np.c_[z, y][:, None, :]).reshape(len(d), -1)

    def solve(self, exponents: Array, bandwidth: float, at: Array) -> Array:
        p, sums = self._p, np.empty((len(at), self._terms.shape[1]))
        for rows in blocks(len(at), exponents.shape[1], 2**13 * p * p):
            kernel = np.maximum(exponents[rows] / bandwidth**2, -100)  # subnormals are slow
            sums[rows] = np.exp(kernel, out=kernel) @ self._terms
        normal, right = np.split(sums.reshape(len(at), 2 * p, -1), [2 * p], axis=2)
        # A point with too few neighbours gets a wild estimate, which cross-validation then avoids.
        normal += 1e-14 * np.einsum("kii->k", normal)[:, None, None] * np.eye(2 * p)
        level, slope = np.split(np.linalg.solve(normal, right), 2, axis=1)
        return self._back @ (level + slope * ((at - self._centre) / self._range)[:, None, None])


def local_linear(d: Array, x: Array, y: Array, bandwidth: float, at: Array) -> Array:
    """theta, as points by regressors by columns of y."""
    products = _Products(d, x, y)
    parts = (at[rows] for rows in blocks(len(at), len(d)))
    return np.concatenate([products.solve(_exponents(d, some), bandwidth, some) for some in parts])


def cross_validated(d: Array, x: Array, y: Array) -> float:
    """The bandwidth with the least leave-one-out squared error, from 1% to 10 times d's range.

    With many units, those left out are a subset that is evenly spaced in the order of d.
    """
    units = np.lexsort((y, d))[:: -(-(len(d) ** 2) // max(MOST_PAIRS, 200 * len(d)))]
    products, exponents = _Products(d, x, y[:, None]), _exponents(d, d[units], units)

    def loss(log_share: float) -> float:
        theta = products.solve(exponents, np.ptp(d) * np.exp(log_share), d[units])[..., 0]
        return float(np.mean((y[units] - (x[units] * theta).sum(axis=1)) ** 2))

    grid = np.log([*np.geomspace(0.01, 1, 13), 3, 10])
    best = int(np.argmin([loss(value) for value in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.01})
    return float(np.ptp(d) * np.exp(found.x))
