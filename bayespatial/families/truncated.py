"""Outcomes that tell on which side of an edge z lies, where they do not show z itself."""

from types import ModuleType

import numpy as np
from scipy.special import log_ndtr

from bayespatial.base.arrays import Array
from bayespatial.base.foreign import TensorVariable
from bayespatial.families import sweeps
from bayespatial.families.base import Family, Field, Tilted, compiled_on_use

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def log_normal(x: Array) -> Array:
    return -x * x / 2 - _LOG_ROOT_TWO_PI


def hazard(x: Array) -> Array:
    """The mean of a standard normal variable that lies above x."""
    return np.exp(log_normal(x) - log_ndtr(-x))


class Truncated(Family):
    is_latent = True

    def start(self, y: Array, exposure: Array) -> Array:
        (side, edge), (mean, sd) = self.sites(y), self.moments(y, exposure)
        return np.where(side == 0, edge, mean + side * sd * hazard(side * (edge - mean) / sd))

    def sweep(self, y: Array, exposure: Array, field: Field, rng: np.random.Generator) -> None:
        side, edge = self.sites(y)
        compiled_on_use(sweeps.beyond_edges)(side, np.array(edge, float), field, rng)

    def log_predictive(self, y: Array, mean: Array, sd: Array) -> Array:
        side, edge = self.sites(y)
        scores = (mean - edge) / sd
        return np.where(side == 0, log_normal(scores) - np.log(sd), log_ndtr(side * scores))

    def tilted(self, y: Array, mean: Array, sd: Array, near: Array | None = None) -> Tilted:
        side, edge = self.sites(y)
        cut = side * (edge - mean) / sd
        log_mass = log_ndtr(-cut)
        m1 = np.exp(log_normal(cut) - log_mass)
        m2, m3 = 1 + cut * m1, (2 + cut * cut) * m1
        return Tilted.of(log_mass, mean, side * sd, (m1, m2, m3, 3 * m2 + cut * cut * cut * m1))

    def graph(
        self, free: TensorVariable, y: Array, exposure: Array, pt: ModuleType
    ) -> tuple[TensorVariable, TensorVariable]:
        (side, edge), sd = self.sites(y), self.moments(y, exposure)[1]
        slopes = np.log(sd) - pt.softplus(-free)
        return edge + side * sd * pt.softplus(free), pt.where(side == 0, log_normal(free), slopes)
