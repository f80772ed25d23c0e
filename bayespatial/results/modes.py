"""The two modes that a posterior has where a lag and spatial errors can trade places.

They lie on either side of the line rho = lambda, so they are sought in the draws of the difference.
That serves every sampler, and fits that were saved.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws
from bayespatial.equation.spec import Spec

_BINS, _BANDWIDTH = 200, 0.2  # the second in sds of the draws
_LEAST_SHARE = 0.01
_DEPTH, _ERRORS = 0.6, 3.0  # a valley's height over the lower peak's, and its fall in its errors


def _valley(x: Array) -> float | None:
    """Where the density is clearly lower than on both sides, if it is anywhere."""
    if not x.std() > 0:
        return None
    counts, edges = np.histogram(x, _BINS)
    width = _BANDWIDTH * x.std() / (edges[1] - edges[0])
    # On this scale a height is its own variance. A draw that a chain repeats counts for less.
    repeats = (np.unique(x, return_counts=True)[1] ** 2).sum() / len(x)
    heights = gaussian_filter1d(counts / repeats, width, mode="constant") * 2 * np.pi**0.5 * width
    peaks = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    below = np.cumsum(counts) / len(x)
    is_valley = (heights < _DEPTH * peaks) & (np.minimum(below, 1 - below) >= _LEAST_SHARE)
    is_valley &= peaks - heights > _ERRORS * np.sqrt(peaks + heights)
    return float(edges[1:][np.argmax((peaks - heights) * is_valley)]) if is_valley.any() else None


class Modes:
    """One mode, or two. `probabilities` have the more probable first."""

    def __init__(self, spec: Spec, values: Values) -> None:
        self._scales = {factor.name: factor.scale for factor in spec.autoregressions}
        has_both = {"rho", "lambda"} <= self._scales.keys()
        self._cut = _valley(self._difference(values)) if has_both else None
        self.probabilities, self._is_first_above = [1.0], True
        if self._cut is not None:
            above = float(np.mean(self.of_draws(values) == 0))
            self.probabilities = sorted([above, 1 - above], reverse=True)
            self._is_first_above = above >= 0.5

    @property
    def are_several(self) -> bool:
        return self._cut is not None

    def _difference(self, values: Values) -> Array:
        return values["rho"] * self._scales["rho"] - values["lambda"] * self._scales["lambda"]

    def of_draws(self, values: Values) -> Array:
        """The position of each one's mode."""
        if self._cut is None:
            return np.zeros(n_draws(values), dtype=int)
        return ((self._difference(values) >= self._cut) != self._is_first_above).astype(int)
