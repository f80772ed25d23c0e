"""The posterior of a model of counts, in coordinates in which z follows the parameters.

Small counts say little of z, and a small sigma ties it to the parameters, so that neither can move
while the other stands. Near a typical z, a count is like a normal observation of its innovation,
with its mean count as the precision. Given the hyperparameters, that model has normal coefficients
and innovations. Their standard scores are the coordinates, and the density in them is exact.
"""

from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.effects.base import Products
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.approximate import Approximation
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.core import Factored, Gaussian
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.logdet import solver
from bayespatial.operators.base import LOGDET

SCORES = "scores"  # among the values: those of the innovations. STANDARD holds the coefficients'.
_SWEPT_RADIUS = 0.98  # beyond it the solves take too long, and the density is taken to be 0


class Placed(NamedTuple):
    """By draws. The density leaves out the hyperparameters' priors, and N(0, I) of STANDARD."""

    log_density: Array
    z: Array
    innovations: Array


class Uncentred:
    def __init__(self, spec: Spec, stack: Stack) -> None:
        self.spec, self.stack, self._whole = spec, stack, stack.whole()
        self.core = Gaussian(stack, Products(spec.effects, stack.gram))

    def settle_on(self, z: Array, rates: Array, values: Values) -> None:
        """Near the means of z and of the counts' means, and one typical draw."""
        spec, gradient = self.spec, self.spec.y - rates
        for factor in spec.autoregressions:
            gradient = solver(factor.links(factor.theta(values)[0]).T)(gradient)
        for whole, moved in zip(self._whole, self.stack.of_latent(z[:, None])):
            whole[:, -moved.shape[1] :] = moved
        self._z, self._rates = z, rates
        weight = 1 / (values["sigma"] ** 2 + 1 / rates)
        self._near = Approximation(self.core, self._whole, weight, gradient / rates)
        self.core = self._near.core

    def _normal(self, values: Values) -> tuple[Values, Factored]:
        """Its weights hold the variances already, and its observations have no determinant."""
        standardised = values | {
            "sigma": np.ones(len(values["sigma"])),
            LOGDET: 0 * values["sigma"],
        }
        return standardised, self.core.factor(standardised)

    def _given(self, sigma: Array, targets: Array) -> tuple[Array, Array]:
        """The mean and the sd of each innovation."""
        variances = 1 / (sigma[:, None] ** -2 + self._rates)
        return variances * self._rates * targets, np.sqrt(variances)

    def coordinates(self, values: Values, drawn: Array, innovations: Array) -> Values:
        """Of the coefficients and of the innovations, which are draws by units."""
        standardised, factored = self._normal(values)
        standard = {STANDARD: self.core.standard(standardised, factored, drawn)}
        targets = self._near.innovations(standardised | standard, factored) + self._near.offset
        mean, sd = self._given(values["sigma"], targets)
        return standard | {SCORES: (innovations - mean) / sd}

    def coefficients(self, values: Values) -> Array:
        return np.hstack(self.core.located(self._normal(values)[1], values[STANDARD])[:2])

    def placed(self, values: Values) -> Placed:
        spec, sigma, (standardised, factored) = self.spec, values["sigma"], self._normal(values)
        at_typical = self._near.innovations(standardised, factored)
        targets = at_typical + self._near.offset
        mean, sd = self._given(sigma, targets)
        innovations = mean + sd * values[SCORES]
        is_near, moves = np.isfinite(innovations).all(axis=1), innovations - at_typical
        for factor in spec.autoregressions:
            is_near &= np.abs(values[factor.name]) * factor.scale < _SWEPT_RADIUS
        moves[~is_near] = 0.0
        for factor in reversed(spec.autoregressions):
            assert factor.weights is not None
            moves = factor.weights.swept(values, np.where(is_near, values[factor.name], 0.0), moves)
        z = self._z + moves
        density = (
            self.core.log_density(standardised, factored)
            + (targets * targets) @ self._near.weight / 2
        )
        density += np.log(sd).sum(axis=1) - spec.n * np.log(sigma)
        density -= np.einsum("ij,ij->i", innovations, innovations) / (2 * sigma**2)
        density += moves @ spec.y - np.exp(z + spec.exposure()).sum(axis=1)
        return Placed(np.where(is_near, density, -np.inf), z, innovations)
