"""y is a count with the mean m = exp(exposure + z) and the variance m + dispersion m^2."""

from types import ModuleType

import numpy as np
from scipy.special import gammaln

from bayespatial.base.arrays import Array
from bayespatial.families.poisson import MOST_LOG_MEAN, Poisson
from bayespatial.families.smooth import softplus
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior

NUGGET = "overdispersion that does not spill over (dispersion)"
_SMALL = 0.01  # a dispersion below which differences of log gammas lose more than Stirling's series
_LEAST = 1e-100  # stands for 0, which a draw from the prior may be


def dispersion_of(priors: PriorChooser) -> Parameter:
    """Its root, which is the sd of a factor on the mean or the odds, is half-normal."""
    return priors.scalar("dispersion", Prior("Gamma", 0.5, 0.5), 0.2, bounds=POSITIVE)


def _stirling(inverse: Array | float) -> Array | float:
    """What his formula leaves of log gamma(1 / inverse)."""
    return inverse * (1 / 12 - inverse * inverse / 360)


class NegativeBinomial(Poisson):
    name, is_overdispersed = "negbin", False
    dispersion: Array | float = 0.2

    def chosen(self, priors: PriorChooser, y: Array) -> list[Parameter]:
        return [dispersion_of(priors)]

    def kernel(self, y: Array, z: Array, xp: ModuleType = np) -> Array:
        dispersion = self.dispersion + _LEAST
        return y * z - (y + 1 / dispersion) * softplus(z + xp.log(dispersion), xp)

    def constant(self, y: Array, xp: ModuleType = np) -> Array:
        log_gamma, dispersion = getattr(xp, "gammaln", gammaln), self.dispersion + _LEAST
        size = 1 / xp.where(dispersion < _SMALL, _SMALL, dispersion)
        plain = log_gamma(y + size) - log_gamma(size) - y * xp.log(size)
        series = (y + 1 / dispersion - 0.5) * xp.log1p(y * dispersion) - y
        series = series + _stirling(dispersion / (1 + y * dispersion)) - _stirling(dispersion)
        return xp.where(dispersion < _SMALL, series, plain) - log_gamma(y + 1)

    def derivatives(self, y: Array, z: Array) -> tuple[Array, Array]:
        rate = np.exp(np.minimum(z, 5 * MOST_LOG_MEAN))
        share = 1 / (1 + self.dispersion * rate)
        return (y - rate) * share, rate * share * share * (1 + self.dispersion * y)

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        dispersion = self.dispersion + _LEAST
        factors = rng.gamma(1 / dispersion, dispersion, np.shape(z))
        return super().observe(z + np.log(factors + _LEAST), rng)


class PoissonWithNugget(NegativeBinomial):
    """A Poisson model whose z spills over, with gamma noise on each mean that does not."""

    name, is_overdispersed = "poisson", True
    added = NUGGET
