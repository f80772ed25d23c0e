"""Many short chains side by side, for Student-t posteriors that no one proposal fits.

A sweep draws the coefficients from their conditional distribution, which reaches the heavy tails of
one that rests on a few rows. The first coordinates then get fresh proposals with the standard ones
held, so that the coefficients follow them and there is no funnel.
"""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.samplers.independence import Independence
from bayespatial.samplers.loop import AIMED_SHARE, POOR_MIXING, Chains, Kernel
from bayespatial.samplers.proposal import Blend, Student, Warped, moments
from bayespatial.samplers.target import Target

_WALKERS, _SHORTEST_WALK = 200, 16
_WARM_UP = 2, 3, 5  # sweeps before each refit of the proposal
_FORGETTING = 3  # autocorrelation times that pass before a draw is kept
_FRESH_MOVES = 2


class LocalMoves(Kernel):
    """Its walkers start at the draws of independence chains that have stalled."""

    def __init__(self, target: Target, stalled: Independence, chains: int, draws: int) -> None:
        self._target, self._leading, self._rng = target, target.leading, target.rng
        self._per_chain = min(-(-_WALKERS // chains), max(draws // _SHORTEST_WALK, 1))
        self._points = stalled.walk(max(chains * self._per_chain, _WALKERS // 2), 1, 4)[0][:, 0]
        self._facts, self._sweeps = stalled.facts(), 0
        target.progress.expect("Sampling", 10 * chains * draws)
        self._refit(self._points)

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
        target, leading, size = self._target, self._leading, len(self._points)
        standard = target.likelihood.redrawn(target.constrain(self._points), self._rng)
        points = np.c_[self._points[:, :leading], standard]
        # A fresh point does not depend on which of those before it were taken.
        proposals = np.tile(points, (1 + _FRESH_MOVES, 1))
        moves = self._proposal.draw(_FRESH_MOVES * size, self._rng) - proposals[size:, :leading]
        proposals[size:] += np.c_[moves, moves @ self._shear]
        values = target.density(proposals)
        target.progress(len(proposals))
        weights, held = values - self._proposal.log_density(proposals[:, :leading]), np.arange(size)
        for fresh in np.arange(size, len(proposals)).reshape(-1, size):
            taken = weights[held] + np.log(self._rng.random(size)) < weights[fresh]
            held = np.where(taken, fresh, held)
        self._points, self._sweeps = proposals[held], self._sweeps + 1
        return np.c_[self._points, values[held]]

    def adapt(self) -> None:
        for sweeps in _WARM_UP:
            self._refit(np.vstack([self._sweep()[:, :-1] for _ in range(sweeps)]))
        self._visited, self._skipped = list[Array](), 0

    def advance(self, chains: int, draws: int, thin: int) -> Chains:
        """Each chain is some walkers' draws, end to end. That hides poor mixing from R-hat."""
        length, visited = -(-draws // self._per_chain), self._visited
        while True:
            visited += [self._sweep() for _ in range(self._skipped + length * thin - len(visited))]
            kept = np.stack(visited[::-thin][:length][::-1], axis=1)
            effective = np.fmax(ess_and_rhat(kept)[0].min() / kept[..., 0].size, 1e-9)
            needed, short = _FORGETTING * thin / effective - sum(_WARM_UP), AIMED_SHARE / effective
            if short > 1:  # so poor an estimate would ask for far too many
                self._skipped = max(self._skipped, int(min(needed + 1, length * thin)))
            if short > 1 or self._skipped >= needed:
                break
            self._skipped = int(needed) + 1
        kept = kept[: chains * self._per_chain].reshape(chains, -1, kept.shape[-1])[:, :draws]
        stats = {"lp": kept[..., -1], "accepted": np.diff(kept[..., 0], prepend=np.nan) != 0}
        info, fault = self._facts | {"local_sweeps": self._sweeps}, POOR_MIXING if short > 1 else ""
        return Chains(kept[..., :-1], stats, info, shortfall=min(short, 2), fault=fault)
