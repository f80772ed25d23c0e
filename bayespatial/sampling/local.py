"""Local Metropolis moves of every draw at once, for targets that no one proposal fits.

The draws of an independence chain repeat where its weights are heavy, and fall short in the same
tails. Each then starts a short chain of its own, until it has forgotten where it began. The first
coordinates get a fresh proposal, and the standard ones Crank-Nicolson steps, each around a t of its
own, since a coefficient that rests on a few rows has heavy tails alone.
"""

import numpy as np
from scipy.special import ndtri

from bayespatial.base.arrays import Array
from bayespatial.base.optimize import LogDensity
from bayespatial.sampling.proposal import Blend, Student, Warped, moments

_MEMORY = 0.2  # the most that any coordinate may still be correlated with its start
_MOST_TO_FORGET, _FEWEST_SWEEPS, _STEPS_A_SWEEP, _ACCEPTANCE = 25, 4, 4, 0.4
_MOST_TO_DOUBLE = 100
_FALSE_DRIFT = 0.15  # how often chance alone doubles a run


class LocalMoves:
    def __init__(
        self,
        density: LogDensity,
        points: Array,
        values: Array,
        leading: int,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._leading, self._rng = density, leading, rng
        self.points, self.values, self.sweeps = points.copy(), values.copy(), 0
        self._start, self._step = self._watched(), 0.8

    def _watched(self) -> Array:
        """The density too: a draw may stay in the tails while its coordinates change."""
        own = np.c_[self.points, self.values]
        return (own - own.mean(axis=0)) / np.maximum(own.std(axis=0), 1e-100)

    def _refit(self) -> None:
        first, rest = np.hsplit(self.points, [self._leading])
        repeats = np.unique(rest[:, 0], return_counts=True)[1]
        distinct, weights = len(rest) ** 2 / (repeats**2).sum(), np.full(len(rest), 1 / len(rest))
        centre, covariance = moments(first, weights)
        parts = [Warped(first, weights, 1, self._rng), Student(centre, 1.5 * covariance, 4)]
        self._proposal = Blend(parts, np.array([0.9, 0.1]))  # type: ignore[arg-type]
        # Few distinct draws say little, and the design says that the rest is standard normal.
        trust = distinct / (distinct + 5 * rest.shape[1])
        self._shear = trust * np.linalg.lstsq(first - centre, rest)[0]
        self._centre, covariance = moments(rest - first @ self._shear, weights)
        self._root = np.linalg.cholesky(trust * covariance + (1 - trust) * np.eye(len(covariance)))

    def _accept(self, proposed: Array, log_ratio: Array) -> float:
        values = self._density(proposed)
        taken = np.log(self._rng.random(len(values))) < values - self.values + log_ratio
        self.points[taken], self.values[taken] = proposed[taken], values[taken]
        return float(taken.mean())

    def _move_first(self) -> None:
        first, rest = np.hsplit(self.points, [self._leading])
        fresh = self._proposal.draw(len(first), self._rng)
        log_ratio = self._proposal.log_density(first) - self._proposal.log_density(fresh)
        self._accept(np.c_[fresh, rest + (fresh - first) @ self._shear], log_ratio)

    def _move_rest(self) -> None:
        first, rest = np.hsplit(self.points, [self._leading])
        centre, df = self._centre + first @ self._shear, 4 + rest.shape[1] / 6
        z = (rest - centre) @ np.linalg.inv(self._root).T
        before = df + z * z
        shocks = np.sqrt(before / (df + 1)) * self._rng.standard_t(df + 1, z.shape)
        z = np.sqrt(1 - self._step**2) * z + self._step * shocks
        log_ratio = (df + 1) / 2 * np.log((df + z * z) / before).sum(axis=1)
        rate = self._accept(np.c_[first, centre + z @ self._root.T], log_ratio)
        self._step = min(self._step * np.exp(1.5 * (rate - _ACCEPTANCE)), 0.9)

    def _sweep(self) -> None:
        self._refit()
        for _ in range(_STEPS_A_SWEEP):
            self._move_rest()
        self._move_first()
        self.sweeps += 1

    def run(self) -> bool:
        """Says whether the draws forgot their starts, and then stopped drifting.

        Tails fill long after the starts are forgotten, so the run doubles until that shows no more.
        """
        limit = _MEMORY + 2 / np.sqrt(len(self.points))
        while (self._start * self._watched()).mean(axis=0).max() > limit:
            if self.sweeps == _MOST_TO_FORGET:
                return False
            self._sweep()
        for _ in range(max(_FEWEST_SWEEPS - self.sweeps, 2 * self.sweeps)):
            self._sweep()
        while self.sweeps <= _MOST_TO_DOUBLE:
            before = np.c_[self.points[:, : self._leading], self.values]
            for _ in range(self.sweeps):
                self._sweep()
            moves = np.c_[self.points[:, : self._leading], self.values] - before
            errors = moves.std(axis=0) / np.sqrt(len(moves))
            if (
                np.abs(moves.mean(axis=0)) <= -ndtri(_FALSE_DRIFT / 2 / len(errors)) * errors
            ).all():
                return True
        return False
