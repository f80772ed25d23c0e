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
from bayespatial.families.base import Family
from bayespatial.families.smooth import Smooth
from bayespatial.gaussian.approximate import Approximation
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.core import Factored, Gaussian
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.logdet import solver
from bayespatial.operators.base import LOGDET

SCORES = "scores"  # among the values: those of the innovations. STANDARD holds the coefficients'.
FLATTEST = 1e-8  # of a curvature
# A move in them pays below this share of z's precision from its outcome. With many units it costs
# ten plain steps.
_WELL_SEEN, BARELY_SEEN, MANY_UNITS = 0.6, 0.15, 2000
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

    def pays(self, share: float, values: Values) -> bool:
        """Whether to move in them. A dispersion and sigma always pin each other given z."""
        enough = BARELY_SEEN if self.spec.n > MANY_UNITS else _WELL_SEEN
        return share < enough or bool(self.spec.family.parameters)

    def family(self, values: Values) -> Family:
        family = self.spec.family
        return family.at(values, self.spec.design.frame) if family.parameters else family

    def _smooth(self, values: Values) -> Smooth:
        family = self.family(values)
        assert isinstance(family, Smooth)
        return family

    def local(self, values: Values, z: Array, innovations: Array) -> Array:
        """z, and the slope and the curvature of log p(y | z), as means over draws by units."""
        slope, curvature = self._smooth(values).derivatives(self.spec.y, z + self._exposure)
        return np.array([z, slope, np.maximum(curvature, FLATTEST)]).mean(axis=1)

    def settle_on(self, local: Array, values: Values) -> None:
        """Near a mean of `local`, and one typical draw."""
        spec, (z, gradient, rates) = self.spec, local
        gradient = solver(spec.operator.links(spec.operator.theta(values)[0]).T)(gradient)
        for whole, moved in zip(self._whole, self.stack.of_latent(z[:, None])):
            whole[:, -moved.shape[1] :] = moved
        self._z, self._rates, self._typical = z, rates, values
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

    def _rates_at(self, values: Values) -> Array:
        """A dispersion changes what an outcome says."""
        if not self.spec.family.parameters:
            return self._rates
        y, z = self.spec.y, self._z + self._exposure
        now, typical = (self._smooth(v).curvature(y, z) + FLATTEST for v in (values, self._typical))
        return self._rates / typical * now

    def _given(self, values: Values, targets: Array) -> tuple[Array, Array]:
        """The mean and the sd of each innovation."""
        rates = self._rates_at(values)
        variances = 1 / (values["sigma"][:, None] ** -2 + rates)
        return variances * rates * targets, np.sqrt(variances)

    def _standard(self, values: Values, drawn: Array) -> tuple[Array, Array]:
        """The coefficients' coordinates, and the innovations that they leave of the typical z."""
        standardised, factored = self._normal(values)
        standard = self.core.standard(standardised, factored, drawn)
        return standard, self._near.innovations(standardised | {STANDARD: standard}, factored)

    def _prior(self, values: Values) -> tuple[Array, Array]:
        """Those innovations, and the log of the coefficients' prior in their coordinates."""
        standardised, factored = self._normal(values)
        at_typical = self._near.innovations(standardised, factored)
        misfit = (at_typical + self._near.offset) ** 2 @ self._near.weight / 2
        return at_typical, self.core.log_density(standardised, factored) + misfit

    def _solved(self, values: Values, moves: Array) -> tuple[Array, Array]:
        """The moves of z from those of the innovations, and at which draws they were found."""
        is_near = np.isfinite(moves).all(axis=1) & (self.spec.lag.stability(values) > 0)
        for factor in (factor for factor in self.spec.autoregressions if factor.weights):
            is_near &= np.abs(values[factor.name]) * factor.scale < _SWEPT_RADIUS
        moves[~is_near] = 0.0
        if self.spec.lag.depth:  # the lags in time are not among the factors
            if is_near.any():
                moves[is_near] = self.spec.operator.solve(take(values, is_near), moves[is_near])
            return moves, is_near
        for factor in reversed(self.spec.autoregressions):
            strength = np.where(is_near, values[factor.name], 0.0)
            if factor.weights:
                moves = factor.weights.swept(values, strength, moves)
            else:
                moves = factor.solve(values | {factor.name: strength}, moves)
        return moves, is_near

    def coordinates(self, values: Values, drawn: Array, z: Array, innovations: Array) -> Values:
        """Of the coefficients and of the innovations, which are draws by units like z."""
        standard, at_typical = self._standard(values, drawn)
        mean, sd = self._given(values, at_typical + self._near.offset)
        return {STANDARD: standard, SCORES: (innovations - mean) / sd}

    def coefficients(self, values: Values) -> Array:
        return np.hstack(self.core.located(self._normal(values)[1], values[STANDARD])[:2])

    def placed(self, values: Values) -> Placed:
        spec, sigma, (at_typical, density) = self.spec, values["sigma"], self._prior(values)
        mean, sd = self._given(values, at_typical + self._near.offset)
        innovations = mean + sd * values[SCORES]
        moves, is_near = self._solved(values, innovations - at_typical)
        z, family = self._z + moves, self._smooth(values)
        density += np.log(sd).sum(axis=1) - spec.n * np.log(sigma)
        density -= np.einsum("ij,ij->i", innovations, innovations) / (2 * sigma**2)
        density += family.kernel(spec.y, z + self._exposure).sum(axis=1)
        if family.parameters:
            density += family.constant(spec.y).sum(axis=-1)
        return Placed(np.where(is_near, density, -np.inf), z, innovations)
