"""The collapsed likelihood of a latent z, of which each chain has its own.

Only the last columns of the stack move with z, so the design's own cross-products stay.
"""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.collapsed import Collapsed, Factored
from bayespatial.gaussian.groups import Eliminated, Moments, at_lambda, by_powers
from bayespatial.gaussian.stack import Stack
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.emulator import Emulator

CHAIN = "chain"  # among the values: whose z each goes with


def _products(left: list[Array], right: list[Array]) -> Array:
    return np.array(by_powers(left, right, lambda a, b: a.T @ b))


class GivenLatent(Collapsed):
    """log p(z | hyperparameters), and draws of the coefficients given both."""

    _tiled = range(6, Collapsed._tiled.stop)  # its sampler has loaded Numba anyway

    def __init__(self, spec: Spec, stack: Stack, lag: Dependence | Emulator | None) -> None:
        super().__init__(spec, stack, lag)
        self._width = stack.width - 1 - spec.lagged_y.shape[1]
        self._design = [np.ascontiguousarray(own[:, : self._width]) for own in stack.whole()]
        self._grams = np.zeros(0)
        if self._groups:
            self._of_design = self._groups.cross(self._design)

    def condition_on(self, z: Array) -> None:
        """Units by chains."""
        width, chains, gram = self._width, z.shape[1], self.stack.gram
        own, moving = self.stack.of_latent(z), self.stack.width - width
        if not self._grams.size:
            self._grams = np.repeat(gram[:, None], chains, axis=1)
        mixed = _products(self._design, own).reshape(len(gram), width, moving, chains)
        self._grams[..., :width, width:] = mixed.transpose(0, 3, 1, 2)
        self._grams[..., width:, :width] = mixed.transpose(0, 3, 2, 1)
        square = _products(own, own).reshape(len(gram), moving, chains, moving, chains)
        self._grams[..., width:, width:] = square.diagonal(0, 2, 4).transpose(0, 3, 1, 2)
        self._own = own[0].reshape(len(z), moving, chains)
        if groups := self._groups:
            sums = groups.cross(own).reshape(len(gram), groups.size, moving, chains)
            fixed = np.repeat(self._of_design, chains, axis=1)
            self._cross = np.concatenate([fixed, sums.transpose(0, 3, 1, 2)], axis=-1)

    def _gram(self, values: Values) -> Array:
        return at_lambda(self._grams[:, values[CHAIN]], values)

    def _eliminated(self, values: Values, for_effects: bool) -> Eliminated | None:
        if not (groups := self._groups):
            return None
        moments = Moments(self._cross[:, values[CHAIN]], groups.entries())
        return groups.eliminate(self._gram(values), moments, values, groups.ridge(values))

    def factored(self, values: Values) -> Factored:
        return self._factor(values)

    def density(self, values: Values, factored: Factored) -> Array:
        return self._normal_density(values, factored)

    def draw(
        self, values: Values, factored: Factored, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For each chain, b beside the groups' effects; and the innovations, units by chains."""
        size, error = (
            self.size + (self._groups.size if self._groups else 0),
            self.spec.error_weights,
        )
        shocks = values["sigma"][:, None] * self._standard_draws(values, size, rng)
        b, effects, combination = self._located(factored, shocks)
        left = self._design[0] @ combination[:, : self._width].T
        for k, weights in enumerate(combination.T[self._width :]):
            left += self._own[:, k] * weights
        if self._groups:
            left -= self._groups.pair[0] @ effects.T
        if error:
            left -= values["lambda"] * (error.matrix @ left)
        return np.hstack([b, effects]), left
