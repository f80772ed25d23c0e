"""Each z given all the others, which is what leave-one-out needs when units interact.

With R = F G, moving z_i by d moves the innovations by d times column i of R. In a dynamic panel G
holds the lags in time too, so z_i is given the later periods as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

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
        self.spec, self._matrices = spec, spec.operator.by_columns
        # With the draws side by side in memory, a few units' numbers are read without a copy.
        self.values = values | {"fe": np.asfortranarray(values["fe"])} if "fe" in values else values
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

    def _links(self, units: Array) -> tuple[Array, Array, Array]:
        """Those in the units' columns of R, where each unit's start, and the unit of each."""
        first, last = (self._matrices.pattern.indptr[units + end] for end in (0, 1))
        starts = np.r_[0, (last - first).cumsum()]
        owner = np.repeat(np.arange(len(units)), last - first)
        return np.arange(starts[-1]) + (first - starts[:-1])[owner], starts, owner

    def columns(self, units: Array) -> UnitColumns:
        matrices, (links, starts, owner) = self._matrices, self._links(units)
        rows, which = np.unique(matrices.cols[links], return_inverse=True)
        sd = self.spec.noise.sd(self.values, rows).T
        innovations = self._innovations(rows) / sd
        entries = matrices.values[links] @ self._weights / (sd[which] if len(sd) > 1 else sd)
        summing = sp.csr_array((np.ones(len(links)), np.arange(len(links)), starts))
        on_diagonal = matrices.rows[links] == matrices.cols[links]
        return UnitColumns(entries, innovations[which], summing, owner, on_diagonal)

    def _runs(self, length: int) -> Iterator[slice]:
        depth = 2 if self._is_simple else len(self._matrices.rows) // self.spec.n + 1
        return blocks(length, len(self._b) * depth, 2**21)

    @property
    def _is_simple(self) -> bool:
        """Whether R has few members and the noise is plain, so that no link needs its own draws."""
        return self.spec.noise.is_plain and self._matrices.size <= 4

    def normal(self, units: Array) -> tuple[Array, Array]:
        """The move to the conditional mean, and the precision, as units by draws."""
        from bayespatial.numerics.passes import normal_conditionals

        if not self._is_simple:
            return self.columns(units).normal()
        (links, starts, _), weights = self._links(units), self._weights
        rows, which = np.unique(self._matrices.cols[links], return_inverse=True)
        innovations = np.ascontiguousarray(self._innovations(rows))
        entries, scaled = (
            self._matrices.values[links].toarray(),
            weights / self.values["sigma"] ** 2,
        )
        products = np.add.reduceat(entries[:, :, None] * entries[:, None], starts[:-1])
        pairs = (weights[:, None] * scaled).reshape(-1, len(self._b))
        precision = np.dot(products.reshape(len(units), -1), pairs)
        move = np.empty_like(precision)
        normal_conditionals(starts, which, entries, scaled, innovations, move, precision)
        return move, precision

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

    def nearby_order(self) -> Array:
        """Of the seen units, such that a run of them meets few innovations beside its own."""
        order = reverse_cuthill_mckee(self._matrices.pattern)
        return np.argsort(np.argsort(order)[self.spec.seen])

    def log_densities(self, order: Positions = ALL) -> Iterator[Array]:
        """log p(y_i | the others), draws by seen units, a block of units at a time."""
        seen = np.arange(self.spec.n)[self.spec.seen][order]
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
