"""Independence Metropolis chains from a proposal that was adapted beforehand.

The proposal is frozen before the chains start, so they are true Markov chains, R-hat and ESS mean
what they say, and the mean importance weight estimates the evidence.
"""

import numpy as np
from scipy.special import logsumexp

from bayespatial.base.arrays import Array, blocks, log_sum
from bayespatial.base.encoding import State
from bayespatial.base.progress import Progress
from bayespatial.numerics import psis
from bayespatial.numerics.optimize import LogDensity, Mode
from bayespatial.samplers.loop import AIMED_SHARE, Chains, Kernel
from bayespatial.samplers.proposal import (
    Blend,
    Proposal,
    Separable,
    Student,
    Warped,
    moments,
    regressed,
)

ADAPTED_COORDINATES = 24
MOST_ROUNDS = 10
GOOD_EFFICIENCY = 0.6
_WORTH_ADAPTING = 0.3  # below this efficiency of the first fitted proposal, local moves are faster
_SMALL_MISFIT = 1.0  # a variance of the log weights, which leaves an efficiency of 0.37
_BATCH = 1000


class Stalled(Exception):
    """No one proposal fits well enough, and local moves will do better."""


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Array) -> float:
    return float(1 / (normalised(log_weights) ** 2).sum())


def tempered(log_weights: Array, least: float) -> Array:
    """Weights, flattened just enough to leave so many effective draws to fit a proposal to."""
    power = 1.0
    while effective_size(power * log_weights) < least and power > 1e-6:
        power *= 0.8
    return normalised(power * log_weights)


def _near_normal(mean: Array, covariance: Array) -> Blend:
    dfs = 20 + 4 * len(mean), 4 + len(mean)
    return Blend([Student(mean, covariance, df) for df in dfs], np.array([0.85, 0.15]))


class Independence(Kernel):
    """`modes` cover the first coordinates. Any others are close to standard normal by design.

    With `can_stall` it raises `Stalled` rather than work hard.
    """

    least_share = 0.25  # more draws cost little
    power = 1.0  # the proposal is fitted to the density to this power; below 1 it finds more tails

    def __init__(
        self,
        density: LogDensity,
        modes: list[Mode],
        size: int,
        rng: np.random.Generator,
        report: Progress,
        can_stall: bool = False,
    ) -> None:
        self._density, self._rng, self._report = density, rng, report
        self._can_stall, self._is_multimodal = can_stall, len(modes) > 1
        leading = len(modes[0].point)
        self._size, self._adapted = size, size if size <= ADAPTED_COORDINATES else leading
        self._mode, self._is_near_normal, rest = modes[0], False, size - leading
        self._proposal = self._padded(self._first(modes), np.zeros(rest), np.ones(rest))
        self._history: list[tuple[Proposal, Array, Array]] = []
        self._proposed: list[Array] = []  # each proposal's log density at the points of all
        self._restart()

    def _first(self, modes: list[Mode]) -> Proposal:
        shares = normalised(np.array([mode.log_mass for mode in modes]) / 2) + 0.1
        return Blend([Student(mode.point, mode.covariance, 6) for mode in modes], shares)

    def _restart(self) -> None:
        self._points, self._values = np.empty((0, self._size)), np.empty(0)
        self.log_weights, self._uniforms = np.empty(0), np.empty(0)

    def _padded(self, proposal: Proposal, means: Array, sds: Array) -> Proposal:
        if not len(means):
            return proposal
        return Separable(proposal, _near_normal(means, np.diag(sds**2)), self._size - len(means))

    def _evaluate(self, points: Array) -> Array:
        values = []
        for rows in blocks(len(points), 1, _BATCH):
            values.append(self._density(points[rows]))
            self._report(len(values[-1]))
        return np.concatenate(values)

    def _refit(self, parts: int) -> None:
        """Fit to all the draws so far, weighted as if one mixture had proposed them all."""
        proposals, batches, found = zip(*self._history)
        points, values = np.vstack(batches), np.concatenate(found)
        self._proposed = [
            np.r_[known, proposal.log_density(points[len(known) :])]
            for proposal, known in zip(proposals, [*self._proposed, np.empty(0)], strict=True)
        ]
        shares = np.log([len(batch) / len(points) for batch in batches])
        log_weights = values - log_sum(np.array(self._proposed) + shares[:, None])
        self._pool = points, values, normalised(log_weights)
        log_weights -= (1 - self.power) * np.nan_to_num(values, neginf=0.0)
        weights = tempered(log_weights, 40 + 10 * self._adapted)
        if self._size <= ADAPTED_COORDINATES:
            self._proposal = self._fitted(points, weights, parts)
            return
        first, rest = np.hsplit(points, [self._adapted])
        flatter = tempered(log_weights, np.isfinite(log_weights).sum() / 3)
        fitted = self._from_mode(first, flatter, values + (rest**2).sum(axis=1) / 2, weights)
        self._is_near_normal = fitted is not None
        self._proposal = fitted = fitted or self._fitted(first, weights, parts)
        if rest.size:
            means, sds, _ = regressed(rest, flatter, values - fitted.log_density(first))
            self._proposal = self._padded(fitted, means, sds)

    def _from_mode(
        self, points: Array, flatter: Array, values: Array, weights: Array
    ) -> Proposal | None:
        """The mode's normal, moved and stretched, unless a fitted covariance would do better.

        That adds to the variance of the log weights its number of entries over the effective draws.
        """
        size = points.shape[1]
        if self._is_multimodal or size <= ADAPTED_COORDINATES:
            return None
        centre, root = self._mode.point, np.linalg.cholesky(self._mode.covariance)
        means, sds, misfit = regressed((points - centre) @ np.linalg.inv(root).T, flatter, values)
        if not misfit < max(size**2 / 2 * (weights**2).sum(), _SMALL_MISFIT):
            return None
        normal = _near_normal(centre + root @ means, root * sds**2 @ root.T)
        # The bent margins still reach a long tail of one coordinate, which adds little misfit.
        return Blend([normal, self._fitted(points, weights, 1)], np.array([0.7, 0.3]))

    def _warped(self, points: Array, weights: Array, parts: int) -> Warped:
        parts = int(np.clip(1 / (weights**2).sum() // (15 * self._adapted), 1, parts))
        return Warped(points, weights, parts, self._rng)

    def _fitted(self, points: Array, weights: Array, parts: int) -> Proposal:
        mean, covariance = moments(points, weights)
        # The wide part bounds the weights where the fitted one is too thin.
        wide = Student(mean, 1.5 * covariance, 4)
        return Blend([self._warped(points, weights, parts), wide], np.array([0.93, 0.07]))

    def _explore(self, size: int) -> float:
        """Add draws of the current proposal to the pool, and return their efficiency."""
        points = self._proposal.draw(size, self._rng)
        values = self._evaluate(points)
        if not np.isfinite(values).sum() > 10 * self._adapted:
            raise FloatingPointError("the density is 0 at most of the proposals")
        self._history.append((self._proposal, points, values))
        self.efficiency = effective_size(values - self._proposal.log_density(points)) / size
        return self.efficiency

    def adapt(self) -> None:
        if not len(self._values):
            self._fit_in_rounds()
            return
        # A heavy weight in a run marks a region that the proposal missed.
        self._history.append((self._proposal, self._points, self._values))
        self._refit(6)
        self._restart()

    def _fit_in_rounds(self) -> None:
        size = max(500, 60 * self._adapted, min(12 * self._size, 1000))
        best, stalls = 0.0, 0
        least = _WORTH_ADAPTING if self._can_stall and not self._is_multimodal else 0.0
        for step in range(MOST_ROUNDS):
            efficiency = self._explore(size)
            good = step > 0 and efficiency > GOOD_EFFICIENCY
            self._refit(6 if self._is_multimodal or step > 1 or (step and not good) else 1)
            stalls = stalls + 1 if efficiency < 1.15 * best else 0
            best = max(best, efficiency)
            if efficiency < least * min(step / 3, 1):  # the first proposals are rough
                break
            is_learned = step > (0 if self._is_near_normal else 2)
            if good or (is_learned and efficiency > 0.35) or (stalls >= 2 and best > 0.15):
                break
            size = int(size * 1.3)

    def _extend(self, total: int) -> None:
        if total <= len(self._values):
            return
        points = self._proposal.draw(total - len(self._values), self._rng)
        self._report.expect(self._report.stage, len(points))
        values = self._evaluate(points)
        self._points, self._values = np.vstack([self._points, points]), np.r_[self._values, values]
        self.log_weights = np.r_[self.log_weights, values - self._proposal.log_density(points)]
        self._uniforms = np.r_[self._uniforms, np.log(self._rng.random(len(points)))]

    def advance(self, chains: int, draws: int, thin: int) -> Chains:
        if self._can_stall and self.efficiency < _WORTH_ADAPTING:
            raise Stalled
        self._report.stage = "Sampling"
        points, lp, moved = self.walk(chains, draws, thin)
        heavy, short = self.has_heavy_weights(), AIMED_SHARE * lp.size / self.kept_size
        if self._can_stall and (heavy or short * thin > 4):
            raise Stalled
        stats, info = {"lp": lp, "accepted": moved}, self.facts()
        fault = f"its importance weights have Pareto k = {info['pareto_k']:.2f}" if heavy else ""
        is_misadapted = heavy or short * thin > 6
        return Chains(points, stats, info, self.log_evidence(), min(short, 3), fault, is_misadapted)

    def walk(self, chains: int, draws: int, thin: int) -> tuple[Array, Array, Array]:
        """Points, log densities and whether each moved, as chains by draws."""
        self._extend(chains * draws * thin)
        pool, pool_values, pool_weights = self._pool
        first = self._rng.choice(len(pool), chains, p=pool_weights)  # so no burn-in is needed
        points = np.vstack([self._points, pool[first]])
        values = np.r_[self._values, pool_values[first]]
        starts = pool_values[first] - self._proposal.log_density(pool[first])
        weights, uniforms = np.r_[self.log_weights, starts].tolist(), self._uniforms.tolist()
        states = np.empty((chains, draws * thin), dtype=int)
        for chain, row in enumerate(states):
            state = len(self._values) + chain
            for step, proposed in enumerate(range(chain, states.size, chains)):
                if uniforms[proposed] < weights[proposed] - weights[state]:
                    state = proposed
                row[step] = state
        self.acceptance = float((np.diff(states) != 0).mean()) if states.shape[1] > 1 else 1.0
        kept = states[:, thin - 1 :: thin]
        self.kept_size = kept.size**2 / (np.unique(kept, return_counts=True)[1] ** 2).sum()
        return points[kept], values[kept], np.diff(kept, prepend=-1) != 0

    def preview(self, size: int) -> Array:
        """Some rough posterior draws, which the chains will not reuse."""
        points = self.walk(1, size, 4)[0][0]
        self._restart()
        return points

    def pareto_k(self) -> float:
        return psis.pareto_k(self.log_weights) if len(self.log_weights) > 50 else np.nan

    def facts(self) -> State:
        return {"acceptance": self.acceptance, "pareto_k": self.pareto_k()}

    def has_heavy_weights(self) -> bool:
        """Weights that are all near their mean can have any k, so the largest counts too."""
        largest = normalised(self.log_weights).max() * len(self.log_weights)
        return largest > 15 and not self.pareto_k() <= 0.7

    def log_evidence(self) -> tuple[float, float]:
        """With its Monte Carlo standard error."""
        size = len(self.log_weights)
        error = np.sqrt(max(1 / effective_size(self.log_weights) - 1 / size, 0))
        return float(logsumexp(self.log_weights) - np.log(size)), float(error)
