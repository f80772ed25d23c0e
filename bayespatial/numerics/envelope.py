"""The entries of an inverse that lie within a narrow envelope (Takahashi et al. 1973).

`fronts` could find them too, but takes several times as long to compile, which a first fit awaits.
"""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.jit import compiled
from bayespatial.numerics.logdet import LEAST_PIVOT


@compiled
def invert(store: Array, row: Array, reach: Array) -> Array:
    """In place and without pivoting. It returns the sums of the whole inverse's columns.

    It returns no sums if a pivot is too small to be trusted.
    Entry (i, j) is store[row[i] + j]. Row and column k end at reach[k], which never falls.
    """
    n = len(row)
    sums, below, beside = np.ones(n), np.empty(n), np.empty(n)
    for k in range(n):
        pivot = store[row[k] + k]
        if pivot <= LEAST_PIVOT:
            return np.empty(0)
        sums[k] /= pivot
        for i in range(k + 1, reach[k] + 1):
            sums[i] -= sums[k] * store[row[k] + i]
            factor = store[row[i] + k] = store[row[i] + k] / pivot
            for j in range(k + 1, reach[k] + 1 if factor else 0):
                store[row[i] + j] -= factor * store[row[k] + j]
    for k in range(n - 1, -1, -1):
        pivot, later = store[row[k] + k], range(k + 1, reach[k] + 1)
        for i in later:
            below[i], beside[i] = store[row[i] + k], store[row[k] + i] / pivot
            sums[k] -= sums[i] * below[i]
            store[row[k] + i] = 0.0
        diagonal = 1 / pivot
        for i in later:
            total = 0.0
            for j in later:
                total -= store[row[i] + j] * below[j]
                store[row[k] + j] -= beside[i] * store[row[i] + j]
            store[row[i] + k] = total
            diagonal -= beside[i] * total
        store[row[k] + k] = diagonal
    return sums
