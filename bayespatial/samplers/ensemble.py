"""Moves that weigh several points at once, since NumPy charges little more for them than for one.

The present point and the proposals are exchangeable draws around a random centre (Tjelmeland 2004).
Arrays are points by chains, and the present point is the first.
"""

from collections.abc import Callable

import numpy as np

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import joined_draws, take
from bayespatial.samplers.proposal import Student

POINTS, WEIGHT = "points", "weight"
_JITTER, _CACHED_PROPOSALS, _CACHED_STEPS = 0.03, 9, 100


def picked(log_weights: Array, places: Array, rng: np.random.Generator) -> Array:
    """For each chain, the point that lies opposite the present one in the weights' distribution.

    That overrelaxes the move along `places`, which halves the random walk of a Gibbs sampler.
    """
    order, chains = places.argsort(axis=0), np.arange(places.shape[1])
    logs = np.where(log_weights < np.inf, log_weights, -np.inf)
    weights = np.exp(logs - logs.max(axis=0))
    totals = weights[order, chains].cumsum(axis=0)
    below = totals[order.argmin(axis=0), chains] - weights[0] * rng.random(len(chains))
    opposite = np.abs((below / totals[-1] + _JITTER * rng.standard_normal(len(chains))) % 2 - 1)
    found = order[(totals[:-1] < opposite * totals[-1]).sum(axis=0), chains]
    return np.where(np.isfinite(log_weights[0]), found, 0)


class Steps:
    """The spread of a density along each coordinate, given the others."""

    def __init__(self, widest: Array) -> None:
        self._widest, self.sizes = widest, widest / 10

    def learn(self, density: Callable[[Array], Array], points: Array, trust: float) -> None:
        """Towards the steps at which the density falls as a normal one does at one sd."""
        size = points.shape[1]
        moves = np.vstack([np.zeros(size), np.diag(self.sizes), -np.diag(self.sizes)])
        values = density(points + moves[:, None])
        falls = 2 * values[0] - values[1 : size + 1] - values[size + 1 :]
        mean = np.clip(np.nan_to_num(falls, nan=1.0), -1, 400 if trust == 1 else 8).mean(axis=1)
        self.sizes = np.minimum(self.sizes * np.maximum(mean, 0.04) ** (-trust / 2), self._widest)

    def around(
        self, points: Array, which: Array, reach: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Proposals that differ in some coordinates, and their places along one of those.

        Their distance varies at random by up to `reach`, but never beyond the widest.
        """
        number = 7 if len(which) == 1 else 12
        normal = rng.standard_normal((number, len(points), len(which)))
        reaches = np.clip((self._widest / self.sizes)[which] ** 1.4, 2.0, reach)
        scales = 1.5 / np.sqrt(len(which)) * reaches ** rng.uniform(-0.3, 0.7, (len(points), 1))
        out = np.repeat(points[None], number, axis=0)
        out[..., which] += (normal - normal[0]) * scales * self.sizes[which]
        return out, normal[..., rng.integers(len(which))]


class CachedProposals:
    """Proposals from one wide distribution, whatever the present points are.

    What does not depend on z is then computed for many steps at once. `at` gives that, and the log
    prior density, for an array of points by chains.
    """

    def __init__(
        self, at: Callable[[Array], tuple[Values, Array]], visited: Array, points: Array
    ) -> None:
        covariance = 1.5 * np.atleast_2d(np.cov(visited.T))
        self._at, self._proposal = at, Student(visited.mean(axis=0), covariance, 5)
        self._present, self._left = self._weighed(points[None]), list[Values]()
        self._shape = points.shape

    def _weighed(self, points: Array) -> Values:
        (values, prior), flat = self._at(points), points.reshape(-1, points.shape[-1])
        return values | {POINTS: flat, WEIGHT: prior - self._proposal.log_density(flat)}

    def proposals(self, rng: np.random.Generator) -> Values:
        """With the present points, flattened, and their POINTS and WEIGHT."""
        if not self._left:
            size = _CACHED_PROPOSALS * self._shape[0]
            fresh = self._proposal.draw(_CACHED_STEPS * size, rng).reshape(-1, *self._shape)
            values = self._weighed(fresh)
            self._left = [take(values, rows) for rows in blocks(_CACHED_STEPS * size, 1, size)]
        return joined_draws([self._present, self._left.pop()])

    def move_to(self, values: Values) -> None:
        self._present = values


def around_standard(points: Array, number: int, rng: np.random.Generator) -> Array:
    """Proposals that are exchangeable with the points if those are N(0, I), from near to far."""
    angles = np.minimum(2 * rng.random((len(points), 1)) ** 2 + 0.01, np.pi / 2)
    normal = np.sin(angles) * rng.standard_normal((number, *points.shape))
    out = np.cos(angles) * (np.cos(angles) * points + normal[0]) + normal
    out[0] = points
    return out
