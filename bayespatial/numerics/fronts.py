"""Sparse triangular factors, and entries of the inverse, for many matrices on one pattern.

The pattern is analysed once. Pivots that reach the same later units form a front, whose rows of U
and columns of L are dense, so products do most of the work. L and U share a diagonal, so that a
symmetric matrix needs only one of them, which is its Cholesky factor. The inverse overwrites the
factors, on their pattern (Takahashi et al. 1973). There is no pivoting.

A store holds the rows of U and then, unless the matrix is symmetric, the columns of L. The loops
index it directly, since slices are slow to compile, and they type their constants, since Numba
would compile a function again for each literal.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.jit import compiled, inner
from bayespatial.base.parallel import scratch_zeros
from bayespatial.numerics.logdet import sparse_order

_MOST_PIVOTS = 48  # of a front
_LEAST_PIVOT = 1e-4  # of I - A, that may be trusted without pivoting


class _Layout(NamedTuple):
    """Front s has the pivots from edges[s] on, and reaches the `units` from starts[s] on.

    Those begin with its pivots. Each pivot has a number for each of them, from offsets[s] on.
    """

    edges: Array
    starts: Array
    units: Array
    offsets: Array
    front: Array  # of each unit


@compiled
def _parents(starts: Array, columns: Array) -> Array:
    """The elimination tree of a symmetric pattern, by Liu's method. A root has n."""
    n = len(starts) - 1
    parent, ancestor = np.full(n, n), np.full(n, n)
    for i in range(n):
        for link in range(starts[i], starts[i + 1]):
            unit = np.int64(columns[link])
            while unit < i:
                later, ancestor[unit] = ancestor[unit], i
                parent[unit] = min(parent[unit], i)
                unit = later
    return parent


@compiled
def _postorder(parent: Array) -> Array:
    """Ranks by which each unit comes straight after its subtree."""
    n = len(parent)
    sizes, free = np.full(n + 1, 1), np.full(n + 1, n)
    for unit in range(n):
        sizes[parent[unit]] += sizes[unit]
    rank = np.full(n, 0)
    for unit in range(n - 1, -1, -1):
        rank[unit] = free[unit] = free[parent[unit]] - 1
        free[parent[unit]] -= sizes[unit]
    return rank


@compiled
def _reach(
    starts: Array, columns: Array, front: Array, above: Array, ends: Array, out: Array
) -> None:
    """List the units that each front reaches, from its place in `ends` on, or only count them."""
    seen = np.full(len(above), -1)
    for i in range(len(front)):
        for link in range(starts[i], starts[i + 1]):
            s = front[columns[link]]
            while s <= front[i] and seen[s] != i:
                if len(out):
                    out[ends[s]] = i
                seen[s], ends[s], s = i, ends[s] + 1, above[s]


def _permuted(graph: Sparse, order: Array) -> Sparse:
    """Its columns are left unsorted within a row."""
    rows, rank = graph[order], np.argsort(order).astype(graph.indices.dtype)
    return sp.csr_array((rows.data, rank[rows.indices], rows.indptr), graph.shape)


def _layout(graph: Sparse, parent: Array) -> _Layout:
    """`graph` is symmetric, in postorder, and has a diagonal."""
    n, links = len(parent), (graph.indptr, graph.indices)
    counts, none = np.zeros(n, np.int64), np.zeros(0, np.int64)
    _reach(*links, np.arange(n), parent, counts, none)
    # A few stored zeros are cheaper than another front.
    joins = (parent[:-1] == np.arange(1, n)) & (np.diff(counts) < 4 + counts[:-1] // 8)
    runs = np.maximum.accumulate(np.arange(n) * np.r_[False, ~joins])
    edges = np.r_[np.flatnonzero((np.arange(n) - runs) % _MOST_PIVOTS == 0), n]
    widths, last = np.diff(edges), edges[1:] - 1
    front, sizes = np.repeat(np.arange(len(last)), widths), counts[last] + widths - 1
    starts = np.r_[0, np.cumsum(sizes)]
    units, above = np.empty(starts[-1], np.int64), np.r_[front, len(last)][parent[last]]
    _reach(*links, front, above, starts[:-1].copy(), units)
    return _Layout(edges, starts, units, np.r_[0, np.cumsum(sizes * widths)], front)


@inner
def _take(target: Array, to: int, factor: float, source: Array, at: int, count: int) -> None:
    for j in range(np.uint64(count)):  # unsigned indices let the loop be vectorised
        target[np.uint64(to) + j] -= factor * source[np.uint64(at) + j]


@inner
def _product(
    store: Array, at: int, down: int, across: int, rows: int, right: Array, out: Array
) -> None:
    """out = the matrix that has these steps in the store, times `right`."""
    left = np.empty((rows, len(right)))
    for i in range(rows):
        for j in range(len(right)):
            left[i, j] = store[at + i * down + j * across]
    np.dot(left, right, out)


@inner
def _exchange(
    layout: _Layout, store: Array, side: int, later: int, square: Array, is_read: bool
) -> None:
    """Read the stored entries of units[later:] into an upper triangle, or take that from them."""
    edges, starts, units, offsets, front = layout
    size, s = len(square), -1
    places = np.empty(size, np.uint64)
    for k in range(size):
        unit = units[later + k]
        if front[unit] != s:
            s = front[unit]
            at = starts[s]
            for j in range(k, size):
                while units[at] != units[later + j]:
                    at += 1
                places[j] = at - starts[s]
        first = np.uint64(side + offsets[s] + (unit - edges[s]) * (starts[s + 1] - starts[s]))
        for j in range(np.uint64(k), np.uint64(size)):
            if is_read:
                square[k, j] = store[first + places[j]]
            else:
                store[first + places[j]] -= square[k, j]


@compiled
def _factorise(layout: _Layout, store: Array) -> None:
    """In place. A pivot that is not positive leaves NaN."""
    edges, starts, _, offsets, _ = layout
    last = len(store) - offsets[-1]  # where the last side starts
    for s in range(len(edges) - 1):
        width, size = edges[s + 1] - edges[s], starts[s + 1] - starts[s]
        for p in range(width):
            row = offsets[s] + p * size
            scale = 1 / np.sqrt(store[row + p])
            for side in range(0, len(store), offsets[-1]):
                for j in range(np.uint64(side + row + p), np.uint64(side + row + size)):
                    store[j] *= scale
            for side in range(0, len(store), offsets[-1]):
                for q in range(p + 1, width):
                    to, factor = side + offsets[s] + q * size + q, store[last - side + row + q]
                    _take(store, to, factor, store, side + row + q, size - q)
        beyond, rest = offsets[s] + width, size - width
        right, square = np.empty((width, rest)), np.empty((rest, rest))
        for side in range(0, len(store) if rest else 0, offsets[-1]):
            for p in range(width):
                for j in range(rest):
                    right[p, j] = store[side + beyond + p * size + j]
            _product(store, last - side + beyond, np.int64(1), size, rest, right, square)
            _exchange(layout, store, side, starts[s] + width, square, np.bool_(False))


@compiled
def _solve(layout: _Layout, factor: Array, x: Array, is_backward: bool) -> None:
    """In place, with one side of a store: as a lower triangle or, backward, as an upper one."""
    edges, starts, units, offsets, _ = layout
    fronts, columns, longest = len(edges) - 1, x.shape[1], 0
    for s in range(fronts):
        longest = max(longest, starts[s + 1] - starts[s])
    near = np.empty(longest * columns)  # a front's rows of x, one column after another
    for step in range(fronts):
        s = fronts - 1 - step if is_backward else step
        width, size = edges[s + 1] - edges[s], starts[s + 1] - starts[s]
        for j in range(size):
            unit = np.uint64(units[starts[s] + j])
            for c in range(columns):
                near[np.uint64(c * size + j)] = x[unit, c]
        for turn in range(width):
            p = width - 1 - turn if is_backward else turn
            row, rest = offsets[s] + p * size + p, size - p - 1
            scale = 1 / factor[row]
            for c in range(columns):
                at = c * size + p
                if is_backward:
                    near[at] = scale * (near[at] - _inner(factor, row + 1, near, at + 1, rest))
                else:
                    near[at] *= scale
                    _take(near, at + 1, near[at], factor, row + 1, rest)
        for j in range(width if is_backward else size):
            unit = np.uint64(units[starts[s] + j])
            for c in range(columns):
                x[unit, c] = near[np.uint64(c * size + j)]


@compiled
def _invert(layout: _Layout, store: Array) -> None:
    """In place, from the factors."""
    edges, starts, _, offsets, _ = layout
    last, sides = len(store) - offsets[-1], len(store) // offsets[-1]
    for s in range(len(edges) - 2, -1, -1):
        width, size = edges[s + 1] - edges[s], starts[s + 1] - starts[s]
        rest, area = size - width, width * size
        known, product = np.empty((sides, rest, rest)), np.empty((width, rest))
        found = np.zeros(sides * area)
        for side in range(sides):
            _exchange(layout, store, side * last, starts[s] + width, known[side], np.bool_(True))
        for side in range(sides if rest else 0):
            for k in range(rest):
                for j in range(k):
                    known[side, k, j] = known[sides - 1 - side, j, k]
            _product(
                store,
                side * last + offsets[s] + width,
                size,
                np.int64(1),
                width,
                known[side],
                product,
            )
            for p in range(width):
                scale = 1 / store[offsets[s] + p * size + p]
                for j in range(rest):
                    found[side * area + p * size + width + j] = -scale * product[p, j]
        for p in range(width - 1, -1, -1):
            scale = 1 / store[offsets[s] + p * size + p]
            for side in range(sides):
                row, here = side * last + offsets[s] + p * size, side * area
                to, opposite = here + p * size, (sides - 1 - side) * area
                for q in range(p + 1, width):
                    factor, at = scale * store[row + q], here + q * size
                    _take(found, to + q + 1, factor, found, at + q + 1, size - q - 1)
                    at = opposite + q * size
                    found[to + q] -= scale * _inner(store, row + q, found, at + q, size - q)
            at, opposite = p * size + p, (sides - 1) * area
            taken = _inner(store, offsets[s] + at + 1, found, opposite + at + 1, size - p - 1)
            found[at] = found[opposite + at] = scale * (scale - taken)
        for side in range(sides):
            for j in range(area):
                store[side * last + offsets[s] + j] = found[side * area + j]


@inner
def _inner(first: Array, at: int, second: Array, other_at: int, count: int) -> float:
    total = 0.0
    for j in range(np.uint64(count)):
        total += first[np.uint64(at) + j] * second[np.uint64(other_at) + j]
    return total


class Fronts:
    """The analysis of a pattern, with room for the inverse's entries opposite the `wanted` links.

    The factors take the units in `order`. Each holds so many `numbers`, and costs about `work`
    multiplications. `diagonal` says where a store has the pivot of each unit.
    """

    def __init__(self, pattern: Sparse, wanted: Sparse | None = None) -> None:
        n, cells = pattern.shape[0], pattern.tocoo()
        extra = sp.coo_array((n, n)) if wanted is None else wanted.tocoo()
        links = sp.csr_array(pattern, dtype=bool, copy=True)
        links.data[:] = True  # stored zeros too
        if wanted is not None:
            links = links + sp.csr_array((np.ones(extra.nnz, bool), extra.coords), (n, n))
        links = sp.csr_array(links + links.T + sp.eye_array(n, dtype=bool, format="csr"))
        # Neighbours that are close in memory make the rest of the analysis quicker.
        near = reverse_cuthill_mckee(links, symmetric_mode=True)
        links = _permuted(links, near)
        order = sparse_order(sp.tril(links, format="csr").astype(float))
        links, rank = _permuted(links, order), np.argsort(near[order])
        parent = _parents(links.indptr, links.indices)
        later = np.r_[_postorder(parent), n]
        parent[later[:-1]], self._rank = later[parent], later[rank]
        self._layout = layout = _layout(_permuted(links, np.argsort(later[:-1])), parent)
        self.order, self.numbers = np.argsort(self._rank), int(layout.offsets[-1])
        self.work = float(np.diff(layout.edges) @ np.diff(layout.starts).astype(float) ** 2)
        self.diagonal = self.slots(np.arange(n), np.arange(n))
        self._cells, self._wanted = cells, self.slots(extra.col, extra.row)

    def slots(self, rows: Array, cols: Array) -> Array:
        """Where a store holds these cells."""
        edges, starts, units, offsets, front = self._layout
        rows, cols, sizes = self._rank[rows], self._rank[cols], np.diff(starts)
        pivots, others = np.minimum(rows, cols), np.maximum(rows, cols)
        s, keys = front[pivots], np.repeat(np.arange(len(sizes)), sizes) * len(front) + units
        along = np.searchsorted(keys, s * len(front) + others) - starts[s]
        return self.numbers * (rows > cols) + offsets[s] + (pivots - edges[s]) * sizes[s] + along

    def factorise(self, store: Array) -> None:
        _factorise(self._layout, store)

    def solve(self, store: Array, x: Array, is_backward: bool) -> None:
        """Overwrite x, whose rows are in `order`, by U^-T x or, backward, by L^-T x."""
        factor = store[-self.numbers :] if is_backward else store[: self.numbers]
        _solve(self._layout, factor, x, is_backward)

    def invert(self, store: Array) -> None:
        _invert(self._layout, store)

    @cached_property
    def _links(self) -> Array:
        return self.slots(self._cells.row, self._cells.col)

    def _factors(self, entries: Array) -> Array | None:
        """Of I - A, where A is stored as the pattern is. None if a pivot is too small to trust."""
        store = scratch_zeros(2 * self.numbers)
        store[self._links] = -entries
        upper, lower = store.reshape(2, -1)
        upper[self.diagonal] = lower[self.diagonal] = 1 + upper[self.diagonal]
        store = upper if np.array_equal(upper, lower) else store
        self.factorise(store)
        return store if (store[self.diagonal] ** 2 > _LEAST_PIVOT).all() else None

    def logdet(self, entries: Array) -> float | None:
        """log|I - A|."""
        store = self._factors(entries)
        return None if store is None else float(2 * np.log(store[self.diagonal]).sum())

    def inverse(self, entries: Array) -> tuple[Array, Array, Array] | None:
        """Of I - A: its diagonal, its entries opposite the wanted links, and its columns' sums."""
        if (store := self._factors(entries)) is None:
            return None
        sums = np.ones((len(self.order), 1))
        for is_backward in (False, True):
            self.solve(store, sums, is_backward)
        self.invert(store)
        return store[self.diagonal], store[self._wanted % len(store)], sums[self._rank, 0]
