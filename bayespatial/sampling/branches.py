"""Finds the modes of a Decay's posterior that a climb from one start would miss.

At one distance scale the lag is linear in the shape's coefficients, so the likelihood has about one
peak. The prior cuts it in two where the first coefficient, whose sign is rho's, passes through 0.
So every mode lies on one of two branches, and each can be followed along the scale.
"""

from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.optimize import LogDensity, conditional_mode

_COARSE = np.arange(1, 7) / 2  # the default prior of the log scale has sd 1
_FINE = np.arange(1, 9) / 16
_STEEP = 30.0  # a fall of the log density over one coarse step that can hide narrow peaks
_MOST_STARTS = 4


class _Peak(NamedTuple):
    value: float
    fall: float
    point: Array


def _peaks(
    density: LogDensity, centre: Array, rho: int, scale: int | None, along: Array, offsets: Array
) -> list[_Peak]:
    """Of the profile along the scale, on the branch that holds the centre."""

    def on_branch(points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return density(points) + np.log(np.maximum(np.sign(centre[rho]) * points[:, rho], 0))

    def climbed(start: Array, offset: float) -> tuple[float, Array]:
        point = start.copy()
        if scale is not None:
            point[scale] = centre[scale] + offset
        mode = conditional_mode(on_branch, point, along, tolerance=0.3)
        point[along] = mode.point if mode else point[along]
        return mode.value if mode else -np.inf, point

    profile = [climbed(centre, 0.0)]
    for offset in offsets if scale is not None else []:
        profile = [climbed(profile[0][1], -offset), *profile, climbed(profile[-1][1], offset)]
    values = np.array([value for value, _ in profile])
    before, after = np.r_[-np.inf, values[:-1]], np.r_[values[1:], -np.inf]
    return [
        _Peak(values[j], values[j] - values[max(j - 1, 0) : j + 2].min(), profile[j][1])
        for j in np.flatnonzero((values > before) & (values >= after))
    ]


def branch_starts(
    density: LogDensity, first: Array, rho: int, scale: int | None, along: Array
) -> list[Array]:
    """The highest peaks along both branches. Only `scale` and the coordinates `along` move."""
    peaks: list[_Peak] = []
    for sign in (1, -1):
        centre = first.copy()
        centre[rho] = 0.6 * sign
        peaks += _peaks(density, centre, rho, scale, along, _COARSE)
    peaks.sort(key=lambda peak: -peak.value)
    if peaks and peaks[0].fall > _STEEP:
        peaks = _peaks(density, peaks[0].point, rho, scale, along, _FINE) + peaks[1:]
    return [peak.point for peak in sorted(peaks, key=lambda peak: -peak.value)[:_MOST_STARTS]]
