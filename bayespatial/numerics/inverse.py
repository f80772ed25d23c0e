"""Chosen entries of the multiplier S = (I - A)^-1, without forming S."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from operator import call

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy, saxpy

from bayespatial.base.arrays import Array, Matrix, Sparse, blocks
from bayespatial.base.parallel import scratch_zeros, threaded
from bayespatial.numerics.locality import Locality, locality
from bayespatial.numerics.traces import probe_halves, probes, series_length

# Work is the sum of the cubed sizes of the blocks. Up to this much, the inverse is exact.
EXACT_WORK = 1e10
_PYTHON_WORK = 3e3  # what a sweep's Python takes for each unit, as work
# From these, `Fronts` repays the compiling of its loops, and the loading of Numba too.
_COMPILED_WORK, _LOADED_WORK = 3e7, 3e8
_SMALLEST_BLOCK = 24
ERROR_GROUPS = 4


@dataclass
class Multiplier:
    """Of one S. `diagonal` and `entries` have a row for each independent estimate of them."""

    diagonal: Array
    entries: Array  # S[j, i] for each wanted link (i, j)
    column_sums: Array


def banded(local: Locality) -> list[int]:
    """The edges of blocks in which the ordered matrix is block tridiagonal."""
    n, reach = len(local.order), local.reach()
    edges = [0, n if local.density > 0.1 or n <= 150 else _SMALLEST_BLOCK]
    while edges[-1] < n:
        edges.append(min(n, max(edges[-1] + _SMALLEST_BLOCK, int(reach[edges[-1] - 1]) + 1)))
    return edges


class SelectedInverse:
    """The diagonal of S and its entries opposite some links, for any A stored on a given pattern.

    They come from `Fronts`. Where that is too costly, two powers of A are exact and probes
    estimate the rest. A small problem does not wait for compiled code: reverse Cuthill-McKee makes
    I - A block tridiagonal, and NumPy inverts that in one sweep down and one up. The sweep pivots
    within its blocks, so it also takes over where `Fronts` is not safe. `may_compile` says that
    Numba is loaded already, or is worth loading for other work too.
    """

    def __init__(
        self,
        pattern: Sparse,
        wanted: Sparse | None,
        most_work: float = EXACT_WORK,
        may_compile: bool = False,
    ) -> None:
        self.n = n = pattern.shape[0]
        self.wanted = wanted
        links = (sp.csr_array((n, n)) if wanted is None else wanted).tocoo()
        self._rows, self._cols = links.row, links.col
        self._locality = locality(pattern if wanted is None else abs(pattern) + abs(wanted))
        self._rank, edges = self._locality.rank, banded(self._locality)
        self._edges = np.array(edges)
        self._sizes = np.diff(edges)
        self.work = float((self._sizes.astype(float) ** 3).sum())
        self.has_large_blocks = self.work > _PYTHON_WORK * n
        self.exact = self.work <= most_work or len(self._sizes) == 1
        # Each block row is stored as one dense strip: its left, middle and right blocks.
        self._first = np.r_[0, self._edges[:-2]]
        self._widths = np.r_[self._edges[2:], n] - self._first
        self._starts = np.r_[0, np.cumsum(self._sizes * self._widths)]
        self._block = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._pattern, self._fronts = pattern, None
        repays = self.work + _PYTHON_WORK * n > (_COMPILED_WORK if may_compile else _LOADED_WORK)
        if self.exact and len(self._sizes) > 1 and repays:
            from bayespatial.numerics.fronts import Fronts

            self._fronts = Fronts(pattern, wanted)

    def __call__(self, links: Matrix, radius: float) -> Multiplier:
        """`radius` is the spectral radius of `links`, or a bound on it."""
        if len(self._sizes) == 1:
            links = links if isinstance(links, np.ndarray) else links.toarray()
            inverse = np.linalg.inv(np.eye(self.n) - links)
            entries = inverse[self._cols, self._rows]
            return Multiplier(inverse.diagonal()[None], entries[None], inverse.sum(axis=0))
        links = sp.csr_array(links)
        is_safe = radius < 1 or abs(links - links.T).max() < 1e-12
        if self._fronts and is_safe and (found := self._fronts.inverse(self._entries(links))):
            return Multiplier(found[0][None], found[1][None], found[2])
        if self.exact or radius >= 1:
            return self._sweep(links)
        return self.probed(links, radius, np.ones(1))[0]

    def _entries(self, links: Sparse) -> Array:
        """On the pattern's links, of which sums and products of matrices may have dropped some."""
        pattern = self._pattern
        if all(
            map(np.array_equal, (links.indptr, links.indices), (pattern.indptr, pattern.indices))
        ):
            return links.data
        return links[pattern.tocoo().coords]

    def _slot(self, rows: Array, cols: Array) -> Array:
        rows, cols = self._rank[rows], self._rank[cols]
        block = self._block[rows]
        down = (rows - self._edges[block]) * self._widths[block]
        return self._starts[block] + down + cols - self._first[block]

    @cached_property
    def _wanted_slots(self) -> tuple[Array, Array]:
        units = np.arange(self.n)
        return self._slot(units, units), self._slot(self._cols, self._rows)

    def _sweep(self, links: Sparse) -> Multiplier:
        store, cells = scratch_zeros(self._starts[-1]), links.tocoo()
        on_diagonal, opposite = self._wanted_slots
        store[self._slot(cells.row, cells.col)] = -cells.data
        store[on_diagonal] += 1
        left, middle, right = [], [], []
        for k, size in enumerate(self._sizes):
            strip = store[self._starts[k] : self._starts[k + 1]].reshape(size, -1)
            before = self._edges[k] - self._first[k]
            left.append(strip[:, :before])
            middle.append(strip[:, before : before + size])
            right.append(strip[:, before + size :])
        sums = np.split(np.ones(self.n), self._edges[1:-1])  # 1'S, by the same elimination
        for k in range(len(middle)):
            middle[k][:] = np.linalg.inv(middle[k] - left[k] @ right[k - 1] if k else middle[k])
            right[k][:] = middle[k] @ right[k]
            sums[k] -= sums[k - 1] @ right[k - 1] if k else 0.0
        sums[-1] = sums[-1] @ middle[-1]
        for k in reversed(range(len(middle) - 1)):
            sums[k] = (sums[k] - sums[k + 1] @ left[k + 1]) @ middle[k]
            np.negative(middle[k + 1] @ (left[k + 1] @ middle[k]), out=left[k + 1])
            middle[k] -= right[k] @ left[k + 1]
            if len(self._rows):
                right[k][:] = -right[k] @ middle[k + 1]
        column_sums = np.concatenate(sums)[self._rank]
        return Multiplier(store[on_diagonal][None], store[opposite][None], column_sums)

    @cached_property
    def _of_probes(self) -> Locality:
        return self._locality if self.wanted is None else locality(self._pattern)

    def probed(self, links: Sparse, radius: float, multiples: Array) -> list[Multiplier]:
        """Estimates for some multiples of the links, which share their powers."""
        top = np.abs(multiples).max()
        links, rank = self._of_probes.ordered(self._entries(links)), self._of_probes.rank
        links.data *= top
        shares, radius, n = multiples / top, radius * top, self.n
        rows, cols = rank[self._rows], rank[self._cols]
        # The probes' own error dwarfs that of single precision, which halves the memory to read.
        single = sp.csr_array((links.data.astype(np.float32), links.indices, links.indptr), (n, n))

        def beyond_square(signs: Array) -> list[Array]:
            power = single @ (single @ signs)
            tails = [np.zeros(signs.size, np.float32) for _ in shares]
            for order in range(3, series_length(radius, 1e-5) + 1):
                power = single @ power
                tails = [saxpy(power.ravel(), t, a=s**order) for t, s in zip(tails, shares)]
            signs, found = signs.reshape(n, ERROR_GROUPS // 2, -1), []
            while tails:
                tail = tails.pop(0).reshape(signs.shape)
                pairs = (signs, tail), (signs[rows], tail[cols])
                sums = np.hstack([np.einsum("igk,igk->gi", *pair) for pair in pairs])
                found.append(sums / signs.shape[2])
            return found

        def up_to_square() -> list[Array]:
            first, second = links.diagonal(), links.multiply(sp.csr_array(links.T)) @ np.ones(n)
            if len(rows):
                first = np.r_[first, links[cols, rows]]
                second = np.r_[second, (links @ links)[cols, rows]]
            identity = np.r_[np.ones(n), rows == cols]
            return [identity + share * first + share**2 * second for share in shares]

        def column_sums() -> list[Array]:
            ones, sums = np.ones(n), [np.ones(n) for _ in shares]
            for order in range(1, 10 * series_length(radius, 1e-10) + 1):
                ones = links.T @ ones
                sums = [daxpy(ones, each, a=s**order) for each, s in zip(sums, shares)]
                if max(ones.max(), -ones.min()) < 1e-10:
                    break
            return sums

        tasks: list[Callable[[], list[Array]]] = [
            partial(beyond_square, half) for half in probe_halves(n)
        ]
        out = []
        for *tails, head, sums in zip(*threaded(call, [*tasks, up_to_square, column_sums])):
            found = np.vstack(tails) + head
            out.append(Multiplier(found.take(rank, axis=1), found[:, n:].copy(), sums[rank]))
        return out


def polynomial_sums(links: Sparse, polynomials: Array, weights: Array) -> Array:
    """weights @ each polynomial in the matrix."""
    sums = np.zeros((len(polynomials), *weights.shape))
    for coefficients in polynomials.T:
        sums += np.multiply.outer(coefficients, weights)
        weights = weights @ links
    return sums


def polynomial_entries(
    links: Sparse, wanted: Sparse | None, polynomials: Array
) -> list[Multiplier]:
    """The same entries of some polynomials in a matrix, each a row of coefficients from order 0.

    Where carrying every column through the powers is too costly, probes stand in beyond the square.
    """
    n, terms = links.shape[0], polynomials.shape[1]
    cells = (sp.csr_array((n, n)) if wanted is None else wanted).tocoo()
    rows, cols = np.r_[np.arange(n), cells.row], np.r_[np.arange(n), cells.col]
    sums = polynomial_sums(links, polynomials, np.ones(n))
    if float(n) * links.nnz * terms <= EXACT_WORK / 4:
        found = np.empty((terms, len(rows)))
        for some in blocks(n, n, 2**19):
            power = np.eye(n, some.stop - some.start, -some.start)
            here = np.flatnonzero((some.start <= rows) & (rows < some.stop))
            places = cols[here] * power.shape[1] + rows[here] - some.start
            for of_power in found:
                of_power[here], power = power.ravel()[places], links @ power
        entries = (polynomials @ found)[:, None]
    else:
        low = [rows == cols, links[cols, rows], (links @ links)[cols, rows]][:terms]
        entries = np.repeat((polynomials[:, :3] @ np.array(low))[:, None], ERROR_GROUPS, axis=1)
        signs = probes(n, np.float32)
        power, at_rows = links @ (links @ signs), signs[rows].reshape(len(rows), ERROR_GROUPS, -1)
        for coefficients in polynomials.T[3:]:
            power = links @ power
            means = (at_rows * power[cols].reshape(at_rows.shape)).mean(axis=-1).T
            entries += coefficients[:, None, None] * means
    return [Multiplier(row[:, :n], row[:, n:], total) for row, total in zip(entries, sums)]
