"""A binomial whose z spills over, with normal noise on each row's log odds that does not.

The noise has the variance `dispersion`. Unlike a beta-binomial's, the log density stays concave.
"""

from types import ModuleType

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayespatial.base.arrays import Array
from bayespatial.families.base import Tilted
from bayespatial.families.logit import Logit
from bayespatial.families.negbin import NUGGET, dispersion_of
from bayespatial.families.smooth import softplus
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

_NODES, _WEIGHTS = hermegauss(12)
_WEIGHTS = _WEIGHTS * np.exp(_NODES**2 / 2) / np.sqrt(2 * np.pi)
_STEPS = 3  # of Newton's method; a graph needs a fixed number


class LogitWithNugget(Logit):
    dispersion: Array | float = 0.0

    def learn(self, frame: Frame, response: Expression) -> None:
        """Single trials cannot show a nugget."""
        super().learn(frame, response)
        self.added = "" if self.is_binary else NUGGET

    def chosen(self, priors: PriorChooser, y: Array) -> list[Parameter]:
        return [] if self.is_binary else [dispersion_of(priors)]

    @property
    def _plain(self) -> Logit:
        """Of y given the log odds with their noise."""
        out = Logit()
        out.trials = self.trials
        return out

    def _nodes(self, y: Array, z: Array, xp: ModuleType) -> tuple[Array, Array, Array]:
        """Log odds around their mode given y and z, their masses, and the log of a unit of mass."""
        root, share = xp.sqrt(self.dispersion + 1e-100), (y + 0.5) / (self.trials + 1)
        curvature = self.trials * share * (1 - share)
        gap = xp.log(share / (1 - share)) - z
        mode = root * curvature * gap / (1 + self.dispersion * curvature)  # in sds of the noise
        for _ in range(_STEPS):
            share = xp.exp(-softplus(-z - root * mode, xp))
            precision = 1 + self.dispersion * self.trials * share * (1 - share)
            step = (root * (y - self.trials * share) - mode) / precision
            mode = mode + step / xp.sqrt(1 + self.dispersion * step * step / 4)
        nodes, weights = (x.reshape(-1, *[1] * mode.ndim) for x in (_NODES, _WEIGHTS))
        noise, kernel = mode + nodes / xp.sqrt(precision), self._plain.kernel
        top = kernel(y, z + root * mode, xp) - mode * mode / 2
        odds = z + root * noise
        masses = weights * xp.exp(kernel(y, odds, xp) - noise * noise / 2 - top)
        return odds, masses, top - xp.log(precision) / 2

    def kernel(self, y: Array, z: Array, xp: ModuleType = np) -> Array:
        _, masses, log_unit = self._nodes(y, z, xp)
        return log_unit + xp.log(masses.sum(axis=0))

    def derivatives(self, y: Array, z: Array) -> tuple[Array, Array]:
        odds, masses, _ = self._nodes(y, z, np)
        masses, (slopes, curvatures) = masses / masses.sum(axis=0), self._plain.derivatives(y, odds)
        slope = (masses * slopes).sum(axis=0)
        return slope, np.maximum((masses * (curvatures - (slopes - slope) ** 2)).sum(axis=0), 0.0)

    def _widened(self, sd: Array) -> Array:
        return np.sqrt(sd * sd + self.dispersion)

    def log_predictive(self, y: Array, mean: Array, sd: Array) -> Array:
        return self._plain.log_predictive(y, mean, self._widened(sd))

    def tilted(self, y: Array, mean: Array, sd: Array, near: Array | None = None) -> Tilted:
        """Given the noisy log odds z is normal, with a mean that moves by a share of theirs."""
        share = (sd / (wide := self._widened(sd))) ** 2
        odds = self._plain.tilted(y, mean, wide, near)
        variance = share * (share * odds.variance + self.dispersion)
        explained = share * share * odds.variance / variance
        shape = odds.skewness * explained**1.5, odds.excess * explained**2
        return Tilted(odds.log_mass, mean + share * (odds.mean - mean), variance, *shape)

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return super().observe(rng.normal(z, np.sqrt(self.dispersion)), rng)

    def expected(self, mean: Array, sd: Array) -> Array:
        return super().expected(mean, self._widened(sd))

    def slope(self, mean: Array, sd: Array) -> Array:
        return super().slope(mean, self._widened(sd))
