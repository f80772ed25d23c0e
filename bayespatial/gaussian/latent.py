"""The collapsed likelihood of a latent z, of which each chain has its own."""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.core import Factored, Gaussian
from bayespatial.gaussian.products import ByChain
from bayespatial.numerics.stacks import TILED


class GivenLatent(Collapsed):
    """log p(z | hyperparameters), and draws of the coefficients given both."""

    def _core(self) -> Gaussian:
        self._products = ByChain(self.stack)
        return Gaussian(self.stack, self._products, range(6, TILED.stop))  # Numba is loaded anyway

    def condition_on(self, z: Array) -> None:
        """Units by chains."""
        self._products.condition_on(z)

    def factored(self, values: Values) -> Factored:
        return self.core.factor(values)

    def density(self, values: Values, factored: Factored) -> Array:
        return self.core.log_density(values, factored)

    def draw(
        self, values: Values, factored: Factored, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For each chain, b beside the effects; and the innovations, units by chains."""
        spec = self.spec
        standard = self._standard_draws(values, self.core.size + spec.effects.size, rng)
        b, effects, combination = self.core.located(factored, values["sigma"][:, None] * standard)
        is_filtered = np.arange(self.stack.width) < self.stack.n_filtered
        left = self._products.combined(combination * is_filtered)
        if effects.size:
            left -= spec.effects.expanded[0] @ effects.T
        innovations = spec.filter.times(values, lambda rows: left.T).T
        if spec.stages:
            innovations += self._products.combined(combination * ~is_filtered)
        return np.hstack([b, effects]), innovations
