"""Local-linear regression of y on x'theta(d), with a Gaussian kernel (Koroglu and Sun, eq. 16)."""

import numpy as np
from scipy.optimize import minimize_scalar

from bayespatial.arrays import Array, blocks

MOST_LEFT_OUT = 2000  # cross-validation leaves out at most so many units, evenly spaced in d


def local_linear(
    d: Array, x: Array, y: Array, bandwidth: float, at: Array, leave_out: Array | None = None
) -> Array:
    """theta as points by regressors by columns of y. `leave_out` names a unit for each point."""
    n, p = x.shape
    x, triangle = np.linalg.qr(x)  # the local normal equations square the condition number
    squares = (x[:, :, None] * x[:, None, :]).reshape(n, -1)
    columns = np.c_[squares, (x[:, :, None] * y[:, None, :]).reshape(n, -1)]
    out = np.empty((len(at), p, y.shape[1]))
    for rows in blocks(len(at), n, 2**16):
        gaps = (d - at[rows, None]) / bandwidth
        exponent = gaps * gaps
        if leave_out is not None:
            exponent[np.arange(len(gaps)), leave_out[rows]] = np.inf
        kernel = np.exp(np.maximum(exponent.min(axis=1, keepdims=True) - exponent, -200) / 2)
        gaps *= max(1.0, bandwidth / np.ptp(d))
        sloped = kernel * gaps
        first, second = kernel @ columns, sloped @ columns
        s0, s1, s2 = (
            sums[:, : p * p].reshape(-1, p, p) for sums in (first, second, sloped * gaps @ squares)
        )
        normal = np.block([[s0, s1], [s1, s2]])
        # A point with too few neighbours gets a wild estimate, which cross-validation then avoids.
        normal += 1e-13 * np.einsum("kii->k", normal)[:, None, None] * np.eye(2 * p)
        right = np.c_[first[:, p * p :], second[:, p * p :]].reshape(len(gaps), 2 * p, -1)
        out[rows] = np.linalg.solve(normal, right)[:, :p]
    return np.linalg.inv(triangle) @ out


def cross_validated(d: Array, x: Array, y: Array) -> float:
    """The bandwidth with the least leave-one-out squared error, from 1% to 10 times d's range."""
    units = np.argsort(d, kind="stable")[:: -(-len(d) // MOST_LEFT_OUT)]

    def loss(log_share: float) -> float:
        theta = local_linear(d, x, y[:, None], np.ptp(d) * np.exp(log_share), d[units], units)
        return float(np.mean((y[units] - (x[units] * theta[..., 0]).sum(axis=1)) ** 2))

    grid = np.log([*np.geomspace(0.01, 1, 13), 3, 10])
    best = int(np.argmin([loss(value) for value in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.01})
    return float(np.ptp(d) * np.exp(found.x))
