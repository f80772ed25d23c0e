"""Independence chains for a Decay, whose posterior has ridges, funnels and side branches.

No one family of proposals fits them all, so several are fitted and the draws set their shares.
"""

from typing import Any

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.optimize import Mode
from bayespatial.sampling.independence import ADAPTED_COORDINATES, Independence, tempered
from bayespatial.sampling.proposal import Blend, Proposal, Student, log_sum, moments, resampled
from bayespatial.sampling.ridge import Bent, Ridge

_PATCHES, _CLOUD = 24, 2000
_LEAST_SHARE = 0.08
_ROUND, _POWERS = 2500, (0.25, 0.25, 0.35, 0.5, 0.6)  # a flattened density shows its side branches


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

    def adapt(self, size: int | None = None, multimodal: bool = False) -> None:
        """A high efficiency is no sign that every branch was found, so the rounds are fixed."""
        if not self._is_small:
            super().adapt(size, multimodal)
            return
        for power in _POWERS:
            self.power = power
            self._explore(size or _ROUND)
            self._refit(6)

    def _first(self, modes: list[Mode]) -> Proposal:
        parts = [super()._first(modes), *(ridge.laplace() for ridge in self._ridges)]
        return Blend(parts, np.ones(len(parts)))

    def _fitted(self, points: Array, weights: Array, parts: int) -> Proposal:
        fitted = [super()._fitted(points, weights, parts)]
        for ridge in self._ridges:
            near = ridge.is_near(points) & (weights > 0)
            if near.sum() > 100 + 10 * self._adapted:
                own = tempered(np.log(weights[near]), 40 + 10 * self._adapted)
                inner = Independence._fitted(self, ridge.straight(points[near])[0], own, 2)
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
