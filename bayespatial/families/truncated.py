"""Outcomes that tell in which interval z lies, where they do not show z itself."""

from types import ModuleType
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from bayespatial.base.arrays import Array
from bayespatial.families import sweeps
from bayespatial.families.base import Family, Field, Tilted, compiled_on_use

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_FAR, _NARROW = 8.0, 0.1  # in sds: beyond them the closed forms of the moments cancel
_DECAYS = 40.0


def log_normal(x: Array) -> Array:
    return -x * x / 2 - _LOG_ROOT_TWO_PI


def hazard(x: Array) -> Array:
    """The mean of a standard normal variable that lies above x."""
    return np.exp(log_normal(x) - log_ndtr(-x))


def _upright(low: Array, high: Array, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    """An interval in sds, turned by a sign so that its start is the end nearer to the mean."""
    low, high = (low - mean) / sd, (high - mean) / sd
    is_turned = high < -low
    return 1 - 2.0 * is_turned, np.where(is_turned, -high, low), np.where(is_turned, -low, high)


def _log_mass(start: Array, end: Array) -> Array:
    """Of a standard normal, for an upright interval. That of an empty one is not used."""
    out = log_ndtr(-start)
    if (is_closed := (start < end) & (end < np.inf)).any():
        out[is_closed] += np.log(-np.expm1(log_ndtr(-end[is_closed]) - out[is_closed]))
    return out


def _narrow_moments(start: Array, end: Array) -> list[Array]:
    """Four raw moments about the start, by quadrature over as far as the density reaches."""
    reach = np.minimum(end - start, _DECAYS / np.maximum(start, _FAR))
    x = np.multiply.outer((_NODES + 1) / 2, reach)
    mass = _WEIGHTS[:, None] * np.exp(-x * (start + x / 2))
    return [(mass * x**k).sum(axis=0) / mass.sum(axis=0) for k in range(1, 5)]


class Truncated(Family):
    is_latent = True

    def bounds(self, y: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        """The interval that y leaves z. Its ends are equal where z is seen."""
        side, edge = self.sites(y)
        return xp.where(side < 0, -np.inf, edge), xp.where(side > 0, np.inf, edge)

    def start(self, y: Array, exposure: Array) -> Array:
        (low, high), (mean, sd) = self.bounds(y), self.moments(y, exposure)
        return np.where(low == high, low, self.tilted(y, np.array(mean), np.array(sd)).mean)

    def sweep(self, y: Array, exposure: Array, field: Field, rng: np.random.Generator) -> None:
        low, high = (np.array(end, float, order="C", ndmin=2) for end in self.bounds(y))
        compiled_on_use(sweeps.within_bounds)(low, high, field, rng)

    def carried(self, before: Self, y: Array, z: Array) -> tuple[Array, Array]:
        """A closed interval stretches, and an open one shifts with its end."""
        (low, high), (old_low, old_high) = self.bounds(y), before.bounds(y)
        with np.errstate(invalid="ignore"):
            stretch = np.nan_to_num((high - low) / (old_high - old_low), nan=1.0)
            moved = np.where(low > -np.inf, low + stretch * (z - old_low), high + z - old_high)
        return moved - z, np.log(stretch).sum(axis=1)

    def log_predictive(self, y: Array, mean: Array, sd: Array) -> Array:
        low, high = self.bounds(y)
        _, start, end = _upright(low, high, mean, sd)
        return np.where(low == high, log_normal(start) - np.log(sd), _log_mass(start, end))

    def tilted(self, y: Array, mean: Array, sd: Array, near: Array | None = None) -> Tilted:
        sign, start, end = _upright(*self.bounds(y), mean, sd)
        end = np.where(start == end, np.inf, end)
        log_mass = _log_mass(start, end)
        edges = [np.exp(log_normal(start) - log_mass) * start**k for k in range(4)]
        if (is_closed := end < np.inf).any():
            density, finite = np.exp(log_normal(end) - log_mass), np.where(is_closed, end, 0.0)
            edges = [edge - density * finite**k for k, edge in enumerate(edges)]
        raw = [edges[0], 1 + edges[1], 2 * edges[0] + edges[2], 3 + 3 * edges[1] + edges[3]]
        if (is_hard := (start > _FAR) | (end - start < _NARROW)).any():
            for moment, better in zip(raw, _narrow_moments(start[is_hard], end[is_hard])):
                moment[is_hard] = better
            mean = mean + sign * sd * start * is_hard
        return Tilted.of(log_mass, mean, sign * sd, raw)

    def graph(
        self, free: Array, y: Array, start: Array, width: Array | float, pt: ModuleType
    ) -> tuple[Array, Array]:
        """Where z is seen, its free variable is idle and normal."""
        low, high = self.bounds(y, pt)
        has_low, has_high, is_seen = low > -np.inf, high < np.inf, pt.eq(low, high)
        edge, is_closed = pt.where(has_low, low, high), has_low & has_high & ~is_seen
        length = pt.where(is_closed, high - low, 1.0)
        beyond = (1.0 * has_low - has_high) * width * pt.softplus(free)
        slopes = pt.where(is_closed, pt.log(length) - pt.softplus(free), np.log(width))
        z = edge + pt.where(is_closed, length * pt.sigmoid(free), beyond)
        return z, pt.where(is_seen, log_normal(free), slopes - pt.softplus(-free))
