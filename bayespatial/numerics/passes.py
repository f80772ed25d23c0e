"""The two passes over units by draws that take most of the time of leave-one-out."""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.jit import compiled


@compiled
def products_on_grid(grid: Array, excess: Array, size: int) -> Array:
    """For each row: the product of 1 - b x over each run of `size` x's, at each b of its grid."""
    out = np.empty((len(grid), -(-excess.shape[1] // size), grid.shape[1]))
    for i in range(len(grid)):
        for run in range(out.shape[1]):
            xs = excess[i, run * size : (run + 1) * size]
            for point in range(grid.shape[1]):
                b, product = grid[i, point], 1.0
                for j in range(len(xs)):
                    product *= 1 - b * xs[j]
                out[i, run, point] = product
    return out


@compiled
def normal_conditionals(
    starts: Array,
    rows: Array,
    entries: Array,
    weights: Array,
    innovations: Array,
    move: Array,
    precision: Array,
) -> None:
    """Fill `move` with -R'e over `precision`, which holds the diagonal of R'R: units by draws.

    A unit's links run between its `starts`. Each has a row of e, and `entries @ weights` in R.
    """
    for i in range(len(move)):
        out = move[i]
        for s in range(len(out)):
            out[s] = 0.0
        for link in range(starts[i], starts[i + 1]):
            innovation = innovations[rows[link]]
            for k in range(len(weights)):
                entry, weight = entries[link, k], weights[k]
                if entry:
                    for s in range(len(out)):
                        out[s] -= entry * weight[s] * innovation[s]
        for s in range(len(out)):
            out[s] /= precision[i, s]
