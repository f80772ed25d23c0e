"""The same coordinates for a truncated family, whose z must stay within its bounds.

With few events, or under separation, z given the parameters and they given z are both far narrower
than the posterior. Here each z_i keeps its quantile in a truncated normal, around the mean that the
normal model nearby gives it from the other units. Without weights that integrates z out.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bayespatial.base.arrays import Array, Values
from bayespatial.families.truncated import Truncated, log_normal
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.uncentred import BARELY_SEEN, FLATTEST, SCORES, Placed, Uncentred
from bayespatial.operators.base import LOGDET

_SEEN = 1e4  # stands for the precision of a z that is seen, over that of the noise
_QUICK_RADIUS = 0.75


class Transported(Uncentred):
    """SCORES are the logs of the share of each truncated normal that lies beyond z."""

    def pays(self, share: float, values: Values) -> bool:
        """Strong dependence also takes z far from its bounds, but makes the solves slow."""
        radii = [abs(values[f.name][0]) * f.scale for f in self.spec.autoregressions if f.weights]
        return share < BARELY_SEEN and max(radii, default=0.0) < _QUICK_RADIUS

    def _bounds(self, values: Values) -> tuple[Array, Array]:
        family = self.family(values)
        assert isinstance(family, Truncated)
        return family.bounds(self.spec.y)

    def local(self, values: Values, z: Array, innovations: Array) -> Array:
        """Of the normal observation that would give each z_i its mean and variance."""
        spec, sd, (low, high) = self.spec, values["sigma"][:, None], self._bounds(values)
        centre = z - spec.operator.transposed_times(values, innovations)
        tilted = self.family(values).tilted(spec.y, centre, sd)
        mean = np.where(low == high, z, tilted.mean)
        rates = np.where(low == high, _SEEN / sd**2, 1 / tilted.variance - sd**-2.0)
        return np.array([mean, (mean - centre) / sd**2, np.fmax(rates, FLATTEST)]).mean(axis=1)

    def _rates_at(self, values: Values) -> Array:
        """Cut points hardly change what an outcome says."""
        return self._rates

    def _truncated(self, values: Values, at_typical: Array) -> tuple[Array, ...]:
        """Each normal's mean and signed sd, and the logs of its mass within and past the bounds."""
        innovations = self._given(values, at_typical + self._near.offset)[0]
        moves, is_near = self._solved(values, innovations - at_typical)
        centre = self._z + moves - self.spec.operator.transposed_times(values, innovations)
        centre[~is_near], (low, high) = np.nan, self._bounds(values)
        is_turned = low == -np.inf
        sd = values["sigma"][:, None] * (1 - 2.0 * is_turned)
        within = log_ndtr((centre - np.where(is_turned, high, low)) / sd)
        past = np.full(within.shape, -np.inf)
        if (is_closed := ~is_turned & (low < high) & (high < np.inf)).any():
            past = np.where(is_closed, log_ndtr((centre - high) / sd), past)
            within += np.log(-np.expm1(past - within))
        return centre, sd, within, past

    def coordinates(self, values: Values, drawn: Array, z: Array, innovations: Array) -> Values:
        standard, at_typical = self._standard(values, drawn)
        centre, sd, within, past = self._truncated(values, at_typical)
        beyond = log_ndtr((centre - z) / sd)
        return {STANDARD: standard, SCORES: beyond + np.log(-np.expm1(past - beyond)) - within}

    def placed(self, values: Values) -> Placed:
        spec, sigma, (at_typical, density) = self.spec, values["sigma"], self._prior(values)
        centre, sd, within, past = self._truncated(values, at_typical)
        scores = -ndtri_exp(np.logaddexp(past, values[SCORES] + within))
        low, high = self._bounds(values)
        z = np.where(low == high, low, centre + sd * scores)
        innovations = at_typical + spec.operator.times(values, lambda rows: z - self._z)
        slopes = within - log_normal(scores)
        density += np.where(low == high, -np.log(sigma)[:, None], slopes).sum(axis=1)
        density += values[LOGDET] - np.einsum("ij,ij->i", innovations, innovations) / (2 * sigma**2)
        return Placed(np.where(np.isfinite(density), density, -np.inf), z, innovations)
