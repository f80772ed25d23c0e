"""Finds and samples the branches of a Decay's posterior, which has ridges and funnels too.

At one distance scale the lag is linear in the shape's coefficients, so the likelihood has about one
peak. The prior cuts it in two where the first coefficient, whose sign is rho's, passes through 0.
So every mode lies on one of two branches, and each can be followed along the scale. No one family
of proposals fits all that is found, so several are fitted and the draws set their shares.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayespatial.base.arrays import Array, log_sum
from bayespatial.numerics.optimize import LogDensity, Mode, conditional_mode
from bayespatial.samplers.decay.ridge import Bent, Ridge, is_thin
from bayespatial.samplers.independence import ADAPTED_COORDINATES, Independence, tempered
from bayespatial.samplers.proposal import Blend, Proposal, Student, moments, resampled
from bayespatial.samplers.target import Target

_PATCHES, _CLOUD = 24, 2000
_LEAST_SHARE = 0.08
_ROUND, _POWERS = 2500, (0.25, 0.25, 0.35, 0.5, 0.6)  # a flattened density shows its side branches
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


def _moved_by_scale(target: Target) -> Array:
    """The coordinates of rho, the shape, and the size of each W(x)'s weight function."""
    slices, main = target.prior.slices, target.spec.main

    def coordinates(*names: str) -> list[int]:
        found = [where for name, where in slices.items() if name.partition("_")[0] in names]
        return [j for where in found for j in range(where.start, where.stop)]

    lagged = {part.label for part in main.parts if part.through == "durbin_basis"}
    taus = zip(coordinates("tau"), main.tau.labels or []) if main.tau else zip([], [])
    return np.array(coordinates("rho", "alpha") + [j for j, label in taus if label in lagged])


def branch_starts(target: Target, mode: Mode) -> Iterator[Array]:
    """The highest peaks along both branches. Only the scale, what it moves and sigma vary."""
    density, slices, moved = target.leading_density, target.prior.slices, _moved_by_scale(target)
    scale = slices["distance_scale"].start if "distance_scale" in slices else None
    first, reset = mode.point.copy(), moved if scale is None else np.r_[moved, scale]
    first[reset] = target.unconstrain(target.start)[0, reset]
    rho, along = slices["rho"].start, np.r_[moved, slices["sigma"].start]
    peaks: list[_Peak] = []
    for sign in (1, -1):
        centre = first.copy()
        centre[rho] = 0.6 * sign
        peaks += _peaks(density, centre, rho, scale, along, _COARSE)
    peaks.sort(key=lambda peak: -peak.value)
    if peaks and peaks[0].fall > _STEEP:
        peaks = _peaks(density, peaks[0].point, rho, scale, along, _FINE) + peaks[1:]
    return (peak.point for peak in sorted(peaks, key=lambda peak: -peak.value)[:_MOST_STARTS])


def ridges_of(target: Target, modes: list[Mode]) -> list[Ridge]:
    slices, ridges = target.prior.slices, list[Ridge]()
    for mode in modes if "distance_scale" in slices else []:
        scale, rho = slices["distance_scale"].start, slices["rho"].start
        # Where the lag is plain to see there is a ridge, even if the mode lies at its end.
        is_plain = mode.point[rho] ** 2 > 16 * mode.covariance[rho, rho]
        if (is_thin(mode, scale) or is_plain) and not any(r.holds(mode) for r in ridges):
            with suppress(ValueError, np.linalg.LinAlgError):  # it may be too short to trace
                ridges.append(Ridge(target.leading_density, mode, scale, _moved_by_scale(target)))
    return ridges


def patches(
    points: Array, weights: Array, lack: Array, count: int, rng: np.random.Generator
) -> Blend:
    """Heavy-tailed parts at points drawn by `lack`, each shaped as the target is around it.

    This is the step of incremental mixture importance sampling (Raftery and Bao 2010).
    """
    overall = moments(points, weights)[1]
    cloud = points[np.unique(resampled(weights, _CLOUD, rng))]
    whitening = np.linalg.inv(np.linalg.cholesky(overall))
    centres, repeats = np.unique(resampled(lack, count, rng), return_counts=True)
    parts: list[Proposal] = []
    for centre in points[centres]:
        gaps = cloud - centre
        near = gaps[np.argsort(((gaps @ whitening.T) ** 2).sum(axis=1))[: 6 * len(centre)]]
        parts.append(Student(centre, near.T @ near / len(near) + 1e-4 * overall, 5))
    return Blend(parts, repeats.astype(float))


def _blended(parts: list[Proposal], points: Array, weights: Array) -> Blend:
    """With the shares that fit the weighted points best, by EM, but none near 0."""
    densities = np.array([part.log_density(points) for part in parts])
    densities = np.exp(densities - log_sum(densities))
    shares = np.full(len(parts), 1 / len(parts))
    for _ in range(20):
        shares *= densities @ (weights / (shares @ densities))
    return Blend(parts, np.maximum(shares / shares.sum(), _LEAST_SHARE))


class Branching(Independence):
    def __init__(self, ridges: list[Ridge], *arguments: Any) -> None:
        self._ridges = ridges
        super().__init__(*arguments)
        self._is_small = self._size <= ADAPTED_COORDINATES

    def _fit_in_rounds(self) -> None:
        """A high efficiency is no sign that every branch was found, so the rounds are fixed."""
        if not self._is_small:
            super()._fit_in_rounds()
            return
        for power in _POWERS:
            self.power = power
            self._explore(_ROUND)
            self._refit(6)

    def _first(self, modes: list[Mode]) -> Proposal:
        parts = [super()._first(modes), *(ridge.laplace() for ridge in self._ridges)]
        return Blend(parts, np.ones(len(parts)))

    def _fitted(self, points: Array, weights: Array, parts: int) -> Proposal:
        fitted = [super()._fitted(points, weights, parts)]
        for ridge in self._ridges:
            near = ridge.is_near(points) & (weights > 0)
            if near.sum() > 100 + 10 * self._adapted:
                flattened = tempered(np.log(weights[near]), 40 + 10 * self._adapted)
                inner = Independence._fitted(self, ridge.straight(points[near])[0], flattened, 2)
                fitted.append(Bent(inner, ridge))
        some, repeats = np.unique(resampled(weights, _CLOUD, self._rng), return_counts=True)
        blend = _blended(fitted, points[some], repeats / _CLOUD)
        if not self._is_small:
            return blend
        # The variance of the importance weights falls fastest where p^2 / q is largest.
        _, values, posterior = self._pool
        with np.errstate(divide="ignore"):
            lack = np.log(posterior) + values - blend.log_density(points)
        patch = patches(points, weights, tempered(lack, _PATCHES), _PATCHES, self._rng)
        return Blend([blend, patch], np.array([0.8, 0.2]))
