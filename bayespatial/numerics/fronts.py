"""Determinants of I - A, and entries of its inverse, for many A on one sparse pattern.

The pattern is analysed once. Pivots that reach the same later units form a front, whose rows of U
and columns of L are dense, so products do most of the work. The inverse overwrites the factors, on
their pattern (Takahashi et al. 1973). There is no pivoting, so A's spectral radius must be below 1.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.jit import compiled
from bayespatial.base.parallel import scratch_zeros
from bayespatial.numerics.logdet import LEAST_PIVOT, sparse_order

_MOST_PIVOTS = 48  # of a front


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
        for j in columns[starts[i] : starts[i + 1]]:
            unit = np.int64(j)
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
        for j in columns[starts[i] : starts[i + 1]]:
            s = front[j]
            while s <= front[i] and seen[s] != i:
                if len(out):
                    out[ends[s]] = i
                seen[s], ends[s], s = i, ends[s] + 1, above[s]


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


@compiled
def _front(layout: _Layout, store: Array, side: int, s: int) -> Array:
    """Pivots by the units that they reach: U's rows on side 0, and L's columns on side -1."""
    own = store[side, layout.offsets[s] : layout.offsets[s + 1]]
    return own.reshape(layout.edges[s + 1] - layout.edges[s], -1)


@compiled
def _exchange(
    layout: _Layout, store: Array, side: int, later: Array, square: Array, is_read: bool
) -> None:
    """Read the later units' stored entries into an upper triangle, or take that from them."""
    edges, starts, units, offsets, front = layout
    numbers, places, s = store[side], np.empty(len(later), np.uint64), -1
    for k, unit in enumerate(later):
        if front[unit] != s:
            s = front[unit]
            at = starts[s]
            for j in range(k, len(later)):
                while units[at] != later[j]:
                    at += 1
                places[j] = at - starts[s]
        first = np.uint64(offsets[s] + (unit - edges[s]) * (starts[s + 1] - starts[s]))
        row = square[k]
        if is_read:
            for j in range(np.uint64(k), np.uint64(len(later))):
                row[j] = numbers[first + places[j]]
        else:
            for j in range(np.uint64(k), np.uint64(len(later))):
                numbers[first + places[j]] -= row[j]


@compiled
def _beyond(rows: Array, is_divided: bool) -> Array:
    """The columns of the later units, as they are or over each row's pivot."""
    out = np.empty((len(rows), rows.shape[1] - len(rows)))
    for p in range(len(rows)):
        factor, source, target = 1 / rows[p, p] if is_divided else 1.0, rows[p, len(rows) :], out[p]
        for j in range(len(target)):
            target[j] = factor * source[j]
    return out


@compiled
def _take(target: Array, factor: float, source: Array) -> None:
    for j in range(len(target)):
        target[j] -= factor * source[j]


@compiled
def _factorise(layout: _Layout, store: Array) -> None:
    """Neither factor is divided by the pivots, so that one side is both for a symmetric matrix."""
    for s in range(len(layout.edges) - 1):
        width = layout.edges[s + 1] - layout.edges[s]
        later = layout.units[layout.starts[s] + width : layout.starts[s + 1]]
        for p in range(width):
            for side in range(len(store)):
                own, other = _front(layout, store, side, s), _front(layout, store, ~side, s)
                for q in range(p + 1, width):
                    _take(own[q, q:], other[p, q] / own[p, p], own[p, q:])
        for side in range(len(store) if len(later) else 0):
            own, other = _front(layout, store, side, s), _front(layout, store, ~side, s)
            square = np.dot(_beyond(other, True).T, _beyond(own, False))
            _exchange(layout, store, side, later, square, False)


@compiled
def _column_sums(layout: _Layout, store: Array) -> Array:
    """Of the inverse, from the factors."""
    sums, fronts = np.full(len(layout.front), 1.0), len(layout.edges) - 1
    for s in range(fronts):
        rows, units = _front(layout, store, 0, s), layout.units[layout.starts[s] :]
        for p in range(len(rows)):
            share = sums[units[p]] / rows[p, p]
            for j in range(p + 1, rows.shape[1]):
                sums[units[j]] -= share * rows[p, j]
    for s in range(fronts - 1, -1, -1):
        rows, units = _front(layout, store, -1, s), layout.units[layout.starts[s] :]
        for p in range(len(rows) - 1, -1, -1):
            total = sums[units[p]]
            for j in range(p + 1, rows.shape[1]):
                total -= sums[units[j]] * rows[p, j]
            sums[units[p]] = total / rows[p, p]
    return sums


@compiled
def _invert(layout: _Layout, store: Array) -> None:
    sides = len(store)
    for s in range(len(layout.edges) - 2, -1, -1):
        width = layout.edges[s + 1] - layout.edges[s]
        later = layout.units[layout.starts[s] + width : layout.starts[s + 1]]
        known = np.empty((sides, len(later), len(later)))
        found = np.zeros((sides, width, width + len(later)))
        for side in range(sides):
            _exchange(layout, store, side, later, known[side], True)
        for side in range(sides if len(later) else 0):
            square, mirror = known[side], known[~side]
            for k in range(len(later)):
                for j in range(k):
                    square[k, j] = mirror[j, k]
            product = np.dot(_beyond(_front(layout, store, side, s), True), square)
            for p in range(width):
                _take(found[side, p, width:], 1.0, product[p])
        for p in range(width - 1, -1, -1):
            for side in range(sides):
                factors, own, other = _front(layout, store, side, s)[p], found[side], found[~side]
                for q in range(p + 1, width):
                    _take(own[p, q + 1 :], factors[q] / factors[p], own[q, q + 1 :])
                    own[p, q] -= _inner(factors[q:], other[q, q:]) / factors[p]
            factors = _front(layout, store, 0, s)[p]
            diagonal = (1 - _inner(factors[p + 1 :], found[-1, p, p + 1 :])) / factors[p]
            found[0, p, p] = found[-1, p, p] = diagonal
        for side in range(sides):
            target, source = store[side, layout.offsets[s] :], found[side].ravel()
            for j in range(len(source)):
                target[j] = source[j]


@compiled
def _inner(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


class Fronts:
    """For matrices that are stored as `pattern` is. `wanted` may hold more links."""

    def __init__(self, pattern: Sparse, wanted: Sparse | None = None) -> None:
        n, cells = pattern.shape[0], pattern.tocoo()
        extra = sp.coo_array((n, n)) if wanted is None else wanted.tocoo()
        rows, cols = np.r_[cells.row, extra.row, :n], np.r_[cells.col, extra.col, :n]

        def graph(rank: Array) -> Sparse:
            links = sp.csr_array((np.ones(len(rows)), (rank[rows], rank[cols])), (n, n))
            return sp.csr_array(links + links.T)

        links = graph(np.arange(n))
        rank = np.argsort(sparse_order(links / (2 * links.sum(axis=1).max())))
        links = graph(rank)
        parent = _parents(links.indptr, links.indices)
        later = np.r_[_postorder(parent), n]
        parent[later[:-1]], self._rank = later[parent], later[rank]
        self._layout = _layout(graph(self._rank), parent)
        self._diagonal = self._slots(np.arange(n), np.arange(n))[1]
        self._links, self._wanted = (
            self._slots(cells.row, cells.col),
            self._slots(extra.col, extra.row),
        )

    def _slots(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        """The side of the store that holds each of these cells, and its place there."""
        edges, starts, units, offsets, front = self._layout
        rows, cols, sizes = self._rank[rows], self._rank[cols], np.diff(starts)
        pivots, others = np.minimum(rows, cols), np.maximum(rows, cols)
        s, keys = front[pivots], np.repeat(np.arange(len(sizes)), sizes) * len(front) + units
        along = np.searchsorted(keys, s * len(front) + others) - starts[s]
        return -1 * (rows > cols), offsets[s] + (pivots - edges[s]) * sizes[s] + along

    def _factors(self, entries: Array) -> Array | None:
        """None if a pivot is too small to be trusted."""
        store = scratch_zeros(2 * int(self._layout.offsets[-1])).reshape(2, -1)
        store[self._links] = -entries
        store[:, self._diagonal] = 1 + store[0, self._diagonal]
        store = store[:1] if np.array_equal(*store) else store
        _factorise(self._layout, store)
        return store if (store[0, self._diagonal] > LEAST_PIVOT).all() else None

    def logdet(self, entries: Array) -> float | None:
        store = self._factors(entries)
        return None if store is None else float(np.log(store[0, self._diagonal]).sum())

    def inverse(self, entries: Array) -> tuple[Array, Array, Array] | None:
        """Its diagonal, its entries opposite the wanted links, and the sums of its columns."""
        if (store := self._factors(entries)) is None:
            return None
        sums = _column_sums(self._layout, store)
        _invert(self._layout, store)
        return store[0, self._diagonal], store[self._wanted], sums[self._rank]
