"""What robust GMM needs of G = W (I - rho W)^-1, for many values of rho at once.

The quadratic moment is e'Pe, where P is G less its diagonal (Lin and Lee 2010). The first axis of
every argument counts data sets. W is divided by its spectral radius, so |rho| < 1 is stable.
"""

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from bayespatial import limits
from bayespatial.arrays import Array, Sparse, blocks
from bayespatial.weights.family import Family
from bayespatial.weights.logdet import is_dense, solver

INTERPOLATED_UNITS = 600
_DEGREE, _WIDTH, _REACH = 11, 0.5, 2.5  # of panels in arctanh(rho); the error is about 1e-10
_SERIES_POWERS, _SERIES_LINKS = 4, 150


class LagMoments:
    """By dense algebra."""

    description = "G less its diagonal"

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.n = matrix, matrix.shape[0]
        self._panels: dict[int, Array] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_panels": {}}

    def _exact(self, rho: Array) -> Array:
        matrix = self.matrix.toarray()
        return np.linalg.solve(np.eye(self.n) - rho[:, None, None] * matrix, matrix[None])

    def _operators(self, rho: Array) -> Array:
        """G for each rho. A bootstrap interpolates it, which is ten times as fast as inverting."""
        if len(rho) == 1 or self.n > INTERPOLATED_UNITS:
            return self._exact(rho)
        out = np.empty((len(rho), self.n, self.n))
        inside = np.abs(rho) < np.tanh(_REACH)
        panels, position = np.divmod(np.arctanh(rho * inside) / _WIDTH, 1)
        basis = chebyshev.chebvander(2 * position - 1, _DEGREE)
        for panel in np.unique(panels[inside]):
            here = inside & (panels == panel)
            out[here] = (basis[here] @ self._panel(int(panel))).reshape(-1, self.n, self.n)
        out[~inside] = self._exact(rho[~inside])
        return out

    def _panel(self, index: int) -> Array:
        if index not in self._panels:
            nodes = chebyshev.chebpts1(_DEGREE + 1)
            values = self._exact(np.tanh(_WIDTH * (index + (nodes + 1) / 2)))
            inverse = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
            self._panels[index] = inverse @ values.reshape(len(nodes), -1)
        return self._panels[index]

    def _blocks(self, rho: Array) -> list[Array]:
        """Sorted, so that a block lies in few panels, and never of one unless there is one."""
        order = np.argsort(rho)
        size = len(list(blocks(len(rho), self.n**2, 2**19)))
        small = self.n <= INTERPOLATED_UNITS
        return np.array_split(order, max(1, min(size, len(rho) // 2)) if small else len(rho))

    def lagged(self, rho: Array, vectors: Array) -> Array:
        """G v."""
        out = np.empty_like(vectors)
        for b in self._blocks(rho):
            out[b] = (self._operators(rho[b]) @ vectors[b, :, None])[..., 0]
        return out

    def second_step(
        self, rho: Array, signal: Array, residuals: Array, columns: Array
    ) -> tuple[Array, Array, Array, Array]:
        """G signal, Z'PZ, and the variance and slope of e'Pe (Debarsy and Ertur, eq. 11-12)."""
        lagged, form = np.empty_like(signal), np.empty((len(rho), *[columns.shape[-1]] * 2))
        variance, slope = np.empty((2, len(rho)))
        for b in self._blocks(rho):
            squares, p = residuals[b] ** 2, self._operators(rho[b])
            lagged[b] = (p @ signal[b, :, None])[..., 0]
            np.einsum("kii->ki", p)[:] = 0.0
            form[b] = columns[b].mT @ (p @ columns[b])
            products = p + p.mT
            products *= p
            weighted = (squares[:, None] @ products)[:, 0]
            variance[b] = (weighted * squares).sum(axis=1)
            slope[b] = (products.sum(axis=1) * squares).sum(axis=1)
        return lagged, form, variance, slope

    def expected_errors(self, rho: Array, residuals: Array) -> Array:
        """E(e_i | w_i'y) = G_ii s_i (G e)_i / sum_j G_ij^2 s_j, with e^2 for the variances s."""
        out = np.empty_like(residuals)
        for b in self._blocks(rho):
            e, g = residuals[b, :, None], self._operators(rho[b])
            variance = (g**2 @ e**2)[..., 0]
            covariance = np.einsum("kii->ki", g) * residuals[b] ** 2
            out[b] = covariance * (g @ e)[..., 0] / np.where(variance > 0, variance, 1.0)
        return out


class SeriesMoments(LagMoments):
    """For a large sparse W: P holds the first terms of G's series.

    Any P without a diagonal gives a valid moment. Its slope is then that of the sample.
    """

    def __init__(self, matrix: Sparse) -> None:
        super().__init__(matrix)
        powers = [matrix]
        growth = matrix.nnz / self.n
        while len(powers) < _SERIES_POWERS and powers[-1].nnz * growth < 4 * _SERIES_LINKS * self.n:
            if (power := powers[-1] @ matrix).nnz > _SERIES_LINKS * self.n:
                break
            powers.append(power)
        self._series = Family.of([power - sp.diags_array(power.diagonal()) for power in powers])
        self.description = f"the series of G up to W^{len(powers)}, less its diagonal"

    def lagged(self, rho: Array, vectors: Array) -> Array:
        return np.array([self.matrix @ solver(r * self.matrix)(v) for r, v in zip(rho, vectors)])

    def second_step(
        self, rho: Array, signal: Array, residuals: Array, columns: Array
    ) -> tuple[Array, Array, Array, Array]:
        both, parts = self.lagged(rho, np.stack([signal, residuals], axis=-1)), []
        for r, e, z, lagged_errors in zip(rho, residuals, columns, both[..., 1]):
            p = self._series.sparse(r ** np.arange(self._series.size))
            twice = p + p.T
            parts.append((z.T @ (p @ z), e**2 @ (p * twice) @ e**2, lagged_errors @ (twice @ e)))
        form, variance, slope = map(np.array, zip(*parts))
        return both[..., 0], form, variance, slope


def lag_moments(matrix: Sparse, dense_units: int) -> LagMoments:
    """Dense algebra up to so many units, and beyond them if W itself is dense."""
    n = matrix.shape[0]
    if n > dense_units and not is_dense(matrix):
        return SeriesMoments(matrix)
    limits.check_dense(5 * n * n, "Robust GMM on dense matrices", "Use sample() instead.")
    return LagMoments(matrix)
