"""Interpolation of smooth functions of a few coordinates, whose unit is a posterior sd."""

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.spatial.distance import cdist

from bayespatial.base.arrays import Array

# Lengths and heights of Gaussian kernels. The longest acts as a polynomial of falling orders.
_KERNELS = ((12.0, 300.0), (4.0, 3.0), (1.5, 0.15))
_NOISE = 0.02


def _kernel(first: Array, second: Array) -> Array:
    squares = cdist(first, second, "sqeuclidean")
    return np.sum([h**2 * np.exp(squares * (-0.5 / length**2)) for length, h in _KERNELS], axis=0)


class Kriging:
    """From linear observations of a function: at each node, `functionals` of its stencil's points.

    `stencils` is nodes by points by coordinates. Without functionals the observation is the value.
    """

    def __init__(self, stencils: Array, functionals: Array | None = None) -> None:
        self._points = stencils.reshape(stencils.shape[0] * stencils.shape[1], -1)
        observed = block_diag(*[np.eye(1) if functionals is None else functionals] * len(stencils))
        gram = observed @ _kernel(self._points, self._points) @ observed.T
        root = np.linalg.cholesky(gram + _NOISE**2 * np.eye(len(gram)))
        self._whitening = solve_triangular(root, np.eye(len(root)), lower=True)
        self._loadings = (self._whitening @ observed).T

    def weights(self, points: Array) -> Array:
        """Points by observations."""
        return _kernel(points, self._points) @ self._loadings @ self._whitening

    def at(self, points: Array, observations: Array) -> tuple[Array, Array]:
        """The function, and an sd of its error, which grows if the observations are rough."""
        scores, shares = (
            self._whitening @ observations,
            _kernel(points, self._points) @ self._loadings,
        )
        variance = sum(height**2 for _, height in _KERNELS) - np.einsum("ij,ij->i", shares, shares)
        return shares @ scores, np.sqrt(np.maximum(variance, 0) * max(np.mean(scores**2), 1.0))
