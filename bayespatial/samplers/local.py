"""Many short chains side by side, for Student-t posteriors that no one proposal fits.

A sweep draws the coefficients from their conditional distribution, which reaches the heavy tails of
one that rests on a few rows. The first coordinates then get fresh proposals with the standard ones
held, so that the coefficients follow them and there is no funnel.
"""

from collections.abc import Callable

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.numerics.optimize import LogDensity
from bayespatial.samplers.proposal import Blend, Student, Warped, moments

WALKERS = 200
_WARM_UP = 2, 3, 5  # sweeps before each refit of the proposal
_FORGETTING = 3  # autocorrelation times that pass before a draw is kept
_FRESH_MOVES = 2


class LocalMoves:
    """`redrawn` moves the standard coordinates of points, and leaves `density` invariant."""

    def __init__(
        self,
        density: LogDensity,
        redrawn: Callable[[Array], Array],
        starts: Array,
        leading: int,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._redrawn, self._leading, self._rng = density, redrawn, leading, rng
        self._points, self.sweeps, self.thin = starts, 0, 1
        self._refit(starts)

    def _refit(self, points: Array) -> None:
        first, rest = np.hsplit(points, [self._leading])
        weights = np.full(len(rest), 1 / len(rest))
        centre, covariance = moments(first, weights)
        parts = [Warped(first, weights, 1, self._rng), Student(centre, 1.5 * covariance, 4)]
        self._proposal = Blend(parts, np.array([0.9, 0.1]))  # type: ignore[arg-type]
        # Few draws say little, and the design says that the rest is independent of the first.
        trust = len(rest) / (len(rest) + 20 * rest.shape[1])
        self._shear = trust * np.linalg.lstsq(first - centre, rest)[0]

    def _sweep(self) -> Array:
        """The points, and their densities in a last column."""
        points, leading = self._redrawn(self._points), self._leading
        size = len(points)
        # A fresh point does not depend on which of those before it were taken.
        rivals = np.tile(points, (1 + _FRESH_MOVES, 1))
        moves = self._proposal.draw(_FRESH_MOVES * size, self._rng) - rivals[size:, :leading]
        rivals[size:] += np.c_[moves, moves @ self._shear]
        values = self._density(rivals)
        weights, held = values - self._proposal.log_density(rivals[:, :leading]), np.arange(size)
        for fresh in np.arange(size, len(rivals)).reshape(-1, size):
            taken = weights[held] + np.log(self._rng.random(size)) < weights[fresh]
            held = np.where(taken, fresh, held)
        self._points, self.sweeps = rivals[held], self.sweeps + 1
        return np.c_[self._points, values[held]]

    def run(self, length: int, share: float, most_thinning: int) -> tuple[Array, Array, bool]:
        """Points and densities as walkers by `length`, and whether that share of them is effective.

        The proposal is frozen before any draw is kept.
        """
        for sweeps in _WARM_UP:
            self._refit(np.vstack([self._sweep()[:, :-1] for _ in range(sweeps)]))
        visited, skipped = list[Array](), 0
        while True:
            visited += [self._sweep() for _ in range(skipped + length * self.thin - len(visited))]
            kept = np.stack(visited[:: -self.thin][:length][::-1], axis=1)
            effective = ess_and_rhat(kept)[0].min() / kept[..., 0].size
            needed = _FORGETTING * self.thin / effective - sum(_WARM_UP)
            has_mixed = effective >= share and skipped >= needed
            if has_mixed or self.thin == most_thinning or not effective > 0:
                return kept[..., :-1], kept[..., -1], bool(has_mixed)
            skipped = max(skipped, min(int(needed) + 1, length * self.thin))
            if effective < share:
                self.thin = min(int(np.ceil(self.thin * min(share / effective, 2))), most_thinning)
