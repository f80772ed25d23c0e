"""The traces of a sparse matrix's first four powers, without forming its square."""

import numpy as np

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.jit import compiled


@compiled
def _closed_walks(
    starts: Array, columns: Array, entries: Array, firsts: Array, rows: Array, incoming: Array
) -> Array:
    n = len(starts) - 1
    square = np.zeros(n)  # one row of it at a time
    first = second = third = fourth = 0.0
    for i in range(n):
        for link in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j, entry = columns[link], entries[link]
            if j == i:
                first += entry
            for onward in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                square[np.uint64(columns[onward])] += entry * entries[onward]
        second += square[i]
        for link in range(np.uint64(firsts[i]), np.uint64(firsts[i + 1])):
            j, reaching = rows[link], 0.0
            for earlier in range(np.uint64(firsts[j]), np.uint64(firsts[j + 1])):
                reaching += square[np.uint64(rows[earlier])] * incoming[earlier]
            third += square[j] * incoming[link]
            fourth += reaching * incoming[link]
        for link in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = columns[link]
            for onward in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                square[np.uint64(columns[onward])] = 0.0
    return np.array([first, second, third, fourth])


def closed_walks(matrix: Sparse, transposed: Sparse) -> Array:
    """tr(W^k) for k = 1 to 4. Both are stored by rows."""
    parts = [(m.indptr, m.indices, m.data.astype(float, copy=False)) for m in (matrix, transposed)]
    return _closed_walks(*parts[0], *parts[1])
