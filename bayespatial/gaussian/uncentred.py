"""The posterior of a smooth family, in coordinates in which z follows the parameters.

Small counts say little of z, and a small sigma ties it to the parameters, so that neither can move
while the other stands. Near a typical z, an outcome is like a normal observation of its innovation,
with its curvature as the precision. Given the hyperparameters, that model has normal coefficients
and innovations. Their standard scores are the coordinates, and the density in them is exact.
"""

from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import take
from bayespatial.effects.base import Products
from bayespatial.equation.spec import Spec
from bayespatial.families.smooth import Smooth
from bayespatial.gaussian.approximate import Approximation
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.core import Factored, Gaussian
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.logdet import solver
from bayespatial.operators.base import LOGDET

SCORES = "scores"  # among the values: those of the innovations. STANDARD holds the coefficients'.
_FLATTEST = 1e-8  # of a curvature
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
        self._exposure = spec.exposure()

    def _family(self, values: Values) -> Smooth:
        family = self.spec.family
        assert isinstance(family, Smooth)
        return family.at(values, self.spec.design.frame) if family.parameters else family

    def local(self, values: Values, z: Array) -> Array:
        """z, and the slope and the curvature of log p(y | z), as means over draws by units."""
        slope, curvature = self._family(values).derivatives(self.spec.y, z + self._exposure)
        return np.array([z, slope, np.maximum(curvature, _FLATTEST)]).mean(axis=1)

    def settle_on(self, local: Array, values: Values) -> None:
        """Near a mean of `local`, and one typical draw."""
        spec, (z, gradient, rates) = self.spec, local
        gradient = solver(spec.operator.links(spec.operator.theta(values)[0]).T)(gradient)
        for whole, moved in zip(self._whole, self.stack.of_latent(z[:, None])):
            whole[:, -moved.shape[1] :] = moved
        self._z, self._rates = z, rates
        self._at_typical = self.local(values, z[None])[2]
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

    def _given(self, values: Values, targets: Array) -> tuple[Array, Array]:
        """The mean and the sd of each innovation. A dispersion changes what an outcome says."""
        rates = self._rates
        if self.spec.family.parameters:
            curvature = self._family(values).derivatives(self.spec.y, self._z + self._exposure)[1]
            rates = rates / self._at_typical * np.maximum(curvature, _FLATTEST)
        variances = 1 / (values["sigma"][:, None] ** -2 + rates)
        return variances * rates * targets, np.sqrt(variances)

    def coordinates(self, values: Values, drawn: Array, innovations: Array) -> Values:
        """Of the coefficients and of the innovations, which are draws by units."""
        standardised, factored = self._normal(values)
        standard = {STANDARD: self.core.standard(standardised, factored, drawn)}
        targets = self._near.innovations(standardised | standard, factored) + self._near.offset
        mean, sd = self._given(values, targets)
        return standard | {SCORES: (innovations - mean) / sd}

    def coefficients(self, values: Values) -> Array:
        return np.hstack(self.core.located(self._normal(values)[1], values[STANDARD])[:2])

    def placed(self, values: Values) -> Placed:
        spec, sigma, (standardised, factored) = self.spec, values["sigma"], self._normal(values)
        at_typical = self._near.innovations(standardised, factored)
        targets = at_typical + self._near.offset
        mean, sd = self._given(values, targets)
        innovations = mean + sd * values[SCORES]
        is_near, moves = np.isfinite(innovations).all(axis=1), innovations - at_typical
        for factor in (factor for factor in spec.autoregressions if factor.weights):
            is_near &= np.abs(values[factor.name]) * factor.scale < _SWEPT_RADIUS
        is_near &= spec.lag.stability(values) > 0
        moves[~is_near] = 0.0
        if spec.lag.depth and is_near.any():  # the lags in time are not among the factors
            moves[is_near] = spec.operator.solve(take(values, is_near), moves[is_near])
        for factor in [] if spec.lag.depth else reversed(spec.autoregressions):
            strength = np.where(is_near, values[factor.name], 0.0)
            if factor.weights:
                moves = factor.weights.swept(values, strength, moves)
            else:
                moves = factor.solve(values | {factor.name: strength}, moves)
        z = self._z + moves
        density = (
            self.core.log_density(standardised, factored)
            + (targets * targets) @ self._near.weight / 2
        )
        density += np.log(sd).sum(axis=1) - spec.n * np.log(sigma)
        density -= np.einsum("ij,ij->i", innovations, innovations) / (2 * sigma**2)
        family = self._family(values)
        density += family.kernel(spec.y, z + self._exposure).sum(axis=1)
        if family.parameters:
            density += family.constant(spec.y).sum(axis=1)
        return Placed(np.where(is_near, density, -np.inf), z, innovations)
