"""Interpolation of smooth functions of a few coordinates, whose unit is a posterior sd."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.spatial.distance import cdist

from bayespatial.base.arrays import Array

NOISE = 0.03
# Of a Gaussian kernel. A long one acts as a polynomial whose orders fall off.
_LENGTHS, _BENDS = (12.0, 8.0, 5.5, 3.8, 2.6, 1.8), (0.2, 0.6, 1.8, 5.4, 16.0, 48.0)
_SHORT, _SHORT_HEIGHT = 1.5, 0.1  # of a second, for what the first cannot follow


class Covariance(NamedTuple):
    """Of a function. Its `bend` is the usual size of its second derivatives."""

    length: float = _LENGTHS[1]
    bend: float = _BENDS[1]

    def at(self, squares: Array) -> Array:
        """Squared distances."""
        long = (self.bend * self.length**2) ** 2 * np.exp(squares * (-0.5 / self.length**2))
        return long + _SHORT_HEIGHT**2 * np.exp(squares * (-0.5 / _SHORT**2))


COVARIANCES = [Covariance(length, bend) for length in _LENGTHS for bend in _BENDS]


class Kriging:
    """From noisy linear observations of a function: `functionals` of each stencil's points.

    `stencils` is nodes by points by coordinates, and `noise` is by nodes.
    """

    def __init__(
        self, stencils: Array, functionals: Array, noise: Array, covariance: Covariance
    ) -> None:
        self._points = stencils.reshape(stencils.shape[0] * stencils.shape[1], -1)
        self._observed, self.covariance = block_diag(*[functionals] * len(stencils)), covariance
        squares = cdist(self._points, self._points, "sqeuclidean")
        gram = self._observed @ covariance.at(squares) @ self._observed.T
        errors = np.repeat(noise**2, len(functionals)) + 1e-13 * gram.max() * len(gram)
        self._root = np.linalg.cholesky(gram + np.diag(errors))

    def misfit(self, observations: Array) -> float:
        """Minus their log density, less a constant. Those of several functions are columns."""
        scores = solve_triangular(self._root, observations, lower=True)
        return float((scores**2).sum() / 2 + scores[0].size * np.log(self._root.diagonal()).sum())

    def _shares(self, points: Array) -> Array:
        near = self.covariance.at(cdist(points, self._points, "sqeuclidean")) @ self._observed.T
        return solve_triangular(self._root, near.T, lower=True, check_finite=False)

    def weights(self, points: Array) -> Array:
        """Points by observations."""
        return solve_triangular(self._root.T, self._shares(points), check_finite=False).T

    def at(self, points: Array, observations: Array) -> tuple[Array, Array]:
        """The function, and the sd of its error."""
        shares, scores = (
            self._shares(points),
            solve_triangular(self._root, observations, lower=True),
        )
        variance = self.covariance.at(np.zeros(1)) - np.einsum("ij,ij->j", shares, shares)
        return scores @ shares, np.sqrt(np.maximum(variance, 0))


def likeliest(
    stencils: Array, functionals: Array, noise: Array, observations: Array, start: Covariance
) -> Kriging:
    """Under the covariance that suits the observations, by steps from a guess at it."""
    if len(stencils) <= stencils.shape[2] + 1:  # too few to show more than a slope or a bend
        return Kriging(stencils, functionals, noise, start)
    found: dict[Covariance, tuple[float, Kriging]] = {}
    while True:
        for near in COVARIANCES:
            ratios = np.abs(np.log(np.divide(near, start)))
            if near not in found and (ratios < [0.5, 1.2]).all():
                fit = Kriging(stencils, functionals, noise, near)
                found[near] = fit.misfit(observations), fit
        start, before = min(found, key=lambda covariance: found[covariance][0]), start
        if start == before:
            return found[start][1]
