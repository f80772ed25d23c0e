"""What a sampler needs of a likelihood."""

from typing import TypeAlias

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.priors.parameter import Layout, Parameter

# Unit by unit, a weight and an offset such that innovations + offset ~ N(0, sigma^2 / weight) is
# near the likelihood.
Working: TypeAlias = tuple[Array, Array]
STANDARD = "whitened"  # a last parameter, if any, whose posterior is near N(0, I) by design
FREE_LATENT = "z_unit"  # what a PyMC model samples in place of a latent z


class Likelihood:
    """log p(y | parameters), with whatever else the model holds integrated out."""

    parameters: list[Parameter]
    layout: Layout

    def log_density(self, points: Array) -> Array:
        """One row for each row of points, which are laid out as `layout` says."""
        raise NotImplementedError

    def exact_slopes(self, point: Array) -> Array:
        """The gradient in the last few parameters, which finite differences can then skip."""
        return np.zeros(0)

    def retune(self, values: Values) -> bool:
        """Adapt to the neighbourhood of a point. Says whether the density has changed form."""
        return False

    def working(self, values: Values) -> Working:
        """Near one point, to which it has been retuned."""
        raise NotImplementedError

    def standardised(self, values: Values) -> Values:
        """STANDARD, if there is one, from draws that hold the coefficients."""
        return {}

    def redrawn(self, values: Values, rng: np.random.Generator) -> Array:
        """STANDARD after a Gibbs step, which leaves its posterior as it is."""
        raise NotImplementedError

    def recover(self, values: Values, rng: np.random.Generator) -> Values:
        """The values, with draws of what was integrated out given them."""
        raise NotImplementedError
