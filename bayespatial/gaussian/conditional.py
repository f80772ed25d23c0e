"""Each z given all the others, which is what leave-one-out needs when units interact.

With R = F G, moving z_i by d moves the innovations by d times column i of R. In a dynamic panel G
holds the lags in time too, so z_i is given the later periods as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import ALL, Array, Positions, Sparse, Values, blocks
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import tracked
from bayespatial.equation.spec import Spec

_CACHED_NUMBERS = 2**24


@dataclass
class UnitColumns:
    """Some units' columns of R and the innovations that they meet, over their sds."""

    entries: Array  # links by draws
    innovations: Array  # the same
    summing: Sparse  # units by links
    owner: Array  # the unit of each link, counted among these
    on_diagonal: Array  # by links

    def normal(self) -> tuple[Array, Array]:
        """The move to the conditional mean, and the precision, if the noise is normal."""
        precision = self.summing @ self.entries**2
        return -(self.summing @ (self.entries * self.innovations)) / precision, precision


class NormalConditionals:
    """For normal noise, and a z that is observed."""

    def __init__(self, spec: Spec, values: Values) -> None:
        self.spec, self.values, self._matrices = spec, values, spec.operator.by_columns
        self._weights = np.ascontiguousarray(spec.operator.on_columns(values).T)
        self._b = spec.weights_on_columns(values)
        small = spec.n * len(self._b) <= _CACHED_NUMBERS
        self._all = (
            np.ascontiguousarray(spec.innovations(values, ALL, self._b).T) if small else None
        )

    def _innovations(self, rows: Positions) -> Array:
        if self._all is None:
            return self.spec.innovations(self.values, rows, self._b).T
        return self._all[rows]

    def columns(self, units: Array) -> UnitColumns:
        matrices = self._matrices
        first = matrices.pattern.indptr[units]
        counts = matrices.pattern.indptr[units + 1] - first
        starts, owner = np.r_[0, counts.cumsum()], np.repeat(np.arange(len(units)), counts)
        local = np.arange(starts[-1])
        links = local + (first - starts[:-1])[owner]
        rows, which = np.unique(matrices.cols[links], return_inverse=True)
        sd = self.spec.noise.sd(self.values, rows).T
        innovations = self._innovations(rows) / sd
        entries = matrices.values[links] @ self._weights / (sd[which] if len(sd) > 1 else sd)
        summing = sp.csr_array((np.ones(len(local)), local, starts))
        on_diagonal = matrices.rows[links] == matrices.cols[links]
        return UnitColumns(entries, innovations[which], summing, owner, on_diagonal)

    def _runs(self, length: int) -> Iterator[slice]:
        depth = len(self._matrices.rows) // self.spec.n + 1
        return blocks(length, len(self._b) * depth, 2**21)

    @cached_property
    def _members(self) -> list[Sparse] | None:
        """R' by its members, if they are few and the noise is plain."""
        is_simple = self.spec.noise.is_plain and self._matrices.size <= 4
        return self._matrices.members() if is_simple else None

    def normal(self, units: Array) -> tuple[Array, Array]:
        """The move to the conditional mean, and the precision, as units by draws."""
        if self._members is None:
            return self.columns(units).normal()
        members, weights = [member[units] for member in self._members], self._weights
        rows = np.unique(np.concatenate([member.indices for member in members]))
        innovations = np.ascontiguousarray(self._innovations(rows))
        score = members[0][:, rows] @ innovations
        for member, weight in zip(members[1:], weights[1:]):
            score += (member[:, rows] @ innovations) * weight
        products = np.transpose([a.multiply(b).sum(axis=1) for a in members for b in members])
        precision = products @ (weights[:, None] * weights).reshape(products.shape[1], -1)
        score /= precision
        precision /= self.values["sigma"] ** 2
        return np.negative(score, out=score), precision

    def _log_density(self, units: Array) -> Array:
        move, precision = self.normal(units)
        move *= move
        move *= precision
        out = np.log(precision, out=precision)
        out -= move
        out -= np.log(2 * np.pi)
        return np.multiply(out, 0.5, out=out).T

    def _predicted(self, units: Array, rng: np.random.Generator) -> list[Array]:
        mean, precision = self.normal(units)
        draw = mean + rng.standard_normal(mean.shape) / np.sqrt(precision)
        return [self.spec.y[units] + move.T for move in (mean, draw)]

    def log_densities(self) -> Iterator[Array]:
        """log p(y_i | the others), draws by units, a block of units at a time."""
        seen = np.arange(self.spec.n)[self.spec.seen]
        return threaded(self._log_density, (seen[run] for run in self._runs(len(seen))))

    def predictions(self, wanted: Array, rng: np.random.Generator) -> tuple[Array, ...]:
        """The mean of z_i given the other outcomes, and a draw of it: draws by the wanted units.

        The sd of a latent z_i follows.
        """
        runs, out = list(self._runs(len(wanted))), np.zeros(0)
        for run in tracked("Predicting", runs, len(runs)):
            parts = self._predicted(wanted[run], rng)
            out = out if run.start else np.empty((len(parts), len(self._b), len(wanted)))
            out[..., run] = parts
        return tuple(out)
