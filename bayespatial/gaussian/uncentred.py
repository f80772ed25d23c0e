"""The posterior of a model of counts, in coordinates in which z follows the parameters.

Small counts say little of z, and a small sigma ties it to the parameters, so that neither can move
while the other stands. Near a typical z, a count is like a normal observation of its innovation,
with its mean count as the precision. Given the hyperparameters, that model has normal coefficients
and innovations. Their standard scores are the coordinates, and the density in them is exact.
"""

from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.approximate import Approximate
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.collapsed import Factored
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.logdet import solver
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.emulator import Emulator

SCORES = "scores"  # among the values: those of the innovations. STANDARD holds the coefficients'.
_SWEPT_RADIUS = 0.98  # beyond it the solves take too long, and the density is taken to be 0


class Placed(NamedTuple):
    """By draws. The density leaves out the hyperparameters' priors, and N(0, I) of STANDARD."""

    log_density: Array
    z: Array
    innovations: Array


class Uncentred(Approximate):
    def __init__(self, spec: Spec, stack: Stack, lag: Dependence | Emulator | None) -> None:
        super().__init__(spec, stack, lag)
        self._whole, self._plain = stack.whole(), None

    def settle_on(self, z: Array, rates: Array, values: Values) -> None:
        """Near the means of z and of the counts' means, and one typical draw."""
        spec, gradient = self.spec, self.spec.y - rates
        for name, own in spec.strengths.items():
            theta = spec.theta(values)[0] if name == "rho" else values[name]
            gradient = solver(own.matrices.matrix(theta).T)(gradient)
        for whole, moved in zip(self._whole, self.stack.of_latent(z[:, None])):
            whole[:, -moved.shape[1] :] = moved
        self._z, self._rates = z, rates
        self._approximate(1 / (values["sigma"] ** 2 + 1 / rates), gradient / rates)

    def _normal(self, values: Values) -> tuple[Values, Factored]:
        """Its weights hold the variances already, and its observations have no determinant."""
        own = values | {"sigma": np.ones(len(values["sigma"])), "jacobian": 0 * values["sigma"]}
        return own, self._factor(own)

    def _given(self, sigma: Array, targets: Array) -> tuple[Array, Array]:
        """The mean and the sd of each innovation."""
        variances = 1 / (sigma[:, None] ** -2 + self._rates)
        return variances * self._rates * targets, np.sqrt(variances)

    def coordinates(self, values: Values, drawn: Array, innovations: Array) -> Values:
        """Of the coefficients and of the innovations, which are draws by units."""
        own, factored = self._normal(values)
        standard = {STANDARD: self._standard(own, factored, drawn)}
        targets = self._innovations(own | standard, factored) + self._offset
        mean, sd = self._given(values["sigma"], targets)
        return standard | {SCORES: (innovations - mean) / sd}

    def coefficients(self, values: Values) -> Array:
        return np.hstack(self._located(self._normal(values)[1], values[STANDARD])[:2])

    def placed(self, values: Values) -> Placed:
        spec, sigma, (own, factored) = self.spec, values["sigma"], self._normal(values)
        at_typical = self._innovations(own, factored)
        targets = at_typical + self._offset
        mean, sd = self._given(sigma, targets)
        innovations = mean + sd * values[SCORES]
        is_near, moves = np.isfinite(innovations).all(axis=1), innovations - at_typical
        for name, dependence in spec.strengths.items():
            is_near &= np.abs(values[name]) * dependence.scale < _SWEPT_RADIUS
        moves[~is_near] = 0.0
        for name, dependence in reversed(spec.strengths.items()):
            moves = dependence.swept(values, np.where(is_near, values[name], 0.0), moves)
        z = self._z + moves
        density = self._normal_density(own, factored) + (targets * targets) @ self._weight / 2
        density += np.log(sd).sum(axis=1) - spec.n * np.log(sigma)
        density -= np.einsum("ij,ij->i", innovations, innovations) / (2 * sigma**2)
        density += moves @ spec.y - np.exp(z + spec.exposure()).sum(axis=1)
        return Placed(np.where(is_near, density, -np.inf), z, innovations)
