"""Sparse solves by Gauss-Seidel sweeps."""

import numpy as np

from bayespatial.base.arrays import Array, Sparse, blocks
from bayespatial.base.jit import compiled
from bayespatial.base.parallel import threaded

_TOLERANCE = 1e-8


@compiled
def _lag_sweep(
    starts: Array,
    columns: Array,
    entries: Array,
    rho: Array,
    right: Array,
    x: Array,
    old: Array,
) -> float:
    lagged, moves, end = np.zeros(len(rho)), 0.0, np.uint64(len(rho) - 1)
    for i in range(np.uint64(len(right))):
        links = range(np.uint64(starts[i]), np.uint64(starts[i + np.uint64(1)]))
        if len(rho) <= 2:  # sums that stay in registers; a lone column is both
            first = last = 0.0
            for link in links:
                entry, j = entries[link], np.uint64(columns[link])
                first += entry * old[j, 0]
                last += entry * old[j, end]
            lagged[0], lagged[end] = first, last
        else:
            for s in range(len(rho)):
                lagged[s] = 0.0
            for link in links:
                entry, j = entries[link], np.uint64(columns[link])
                for s in range(len(rho)):
                    lagged[s] += entry * old[j, s]
        for s in range(len(rho)):
            value = right[i, s] + rho[s] * lagged[s]
            moves += (value - old[i, s]) ** 2
            lagged[s] = value
        for s in range(len(rho)):
            x[i, s] = lagged[s]
    return moves


def multiplied(
    links: Sparse,
    rho: Array,
    right: Array,
    tolerance: float = _TOLERANCE,
    start: Array | None = None,
    is_symmetric: bool = False,
) -> Array:
    """(I - rho[s] links)^-1 times each column s. The spectral radius must be well below 1."""
    links = links.tocsr()  # a transpose comes by columns
    right, strengths = np.ascontiguousarray(right, float), np.array(rho, float)
    x = np.array(right if start is None else start, order="C")
    floor = tolerance**2 * np.vdot(right, right)
    # Sweeps in place are faster, but sure to converge only by symmetry or where no signs cancel.
    other = x if is_symmetric or links.data.min(initial=0.0) > -1e-300 else np.empty_like(x)
    parts = links.indptr.astype(np.int32, copy=False), links.indices.astype(np.int32, copy=False)
    while _lag_sweep(*parts, links.data, strengths, right, other, x) > floor:
        x, other = other, x
    return other


@compiled
def _descent(
    starts: Array, columns: Array, entries: Array, left: Array, y: Array, most: int
) -> bool:
    for _ in range(most):
        moved = size = 0.0
        for j in range(len(y)):
            norm = first = second = 0.0
            for link in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                entry, row = entries[link], np.uint64(columns[link])
                norm += entry * entry
                first += entry * left[row, 0]
                second += entry * left[row, 1]
            first, second = first / norm, second / norm
            for link in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                entry, row = entries[link], np.uint64(columns[link])
                left[row, 0] -= entry * first
                left[row, 1] -= entry * second
            y[j, 0] += first
            y[j, 1] += second
            moved += first**2 + second**2
            size += y[j, 0] ** 2 + y[j, 1] ** 2
        if moved <= _TOLERANCE**2 * size:
            return True
    return False


def least_squares(columns: Sparse, targets: Array, copies: int, most_sweeps: int) -> Array | None:
    """For two targets side by side, each y that brings y @ columns nearest, if sweeps find it.

    `columns` is block diagonal, with so many blocks of one size.
    """
    y, left = np.zeros((columns.shape[0], 2)), np.array(targets, order="C")
    starts, indices = (
        index.astype(np.int32, copy=False) for index in (columns.indptr, columns.indices)
    )

    def solve(run: slice) -> bool:
        first, last = (len(y) // copies * end for end in (run.start, run.stop))
        matrix = starts[first : last + 1], indices, columns.data
        return _descent(*matrix, left, y[first:last], most_sweeps)

    return y if all(list(threaded(solve, blocks(copies, 1, -(-copies // 2))))) else None
