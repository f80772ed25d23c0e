"""Finds columns that are linear combinations of the columns before them."""

from collections.abc import Iterable

import numpy as np

from bayespatial.base.arrays import Array

TOLERANCE = 1e-7


def dependent_columns(row_blocks: Iterable[Array]) -> dict[int, list[int]]:
    """For each dependent column, the earlier ones that make it up."""
    triangle = None
    for block in row_blocks:
        triangle = np.linalg.qr(block if triangle is None else np.vstack([triangle, block]), "r")
    assert triangle is not None
    norms = np.linalg.norm(triangle, axis=0)
    triangle = triangle / np.where(norms > 0, norms, 1.0)
    basis = np.zeros((len(triangle), 0))
    kept: list[int] = []
    dependent = {}
    for j, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > TOLERANCE:
            basis = np.c_[basis, rest / np.linalg.norm(rest)]
            kept.append(j)
        else:
            parts = np.linalg.lstsq(triangle[:, kept], column)[0]
            dependent[j] = [k for k, part in zip(kept, parts) if abs(part) > 1e-6]
    return dependent


def independent(columns: Array, given: Array) -> Array:
    """Which columns add something to `given` and to the columns before them."""
    dependent = dependent_columns([np.c_[given, columns]]) if columns.size else {}
    return ~np.isin(given.shape[1] + np.arange(columns.shape[1]), list(dependent))


def is_left(rest: Array, columns: Array) -> Array:
    """Whether what a projection leaves of each column is more than rounding, wherever its 0 is."""
    centred = columns - columns.mean(axis=0)
    left, spread, size = (np.linalg.norm(matrix, axis=0) for matrix in (rest, centred, columns))
    return left > TOLERANCE * spread + 1e-14 * size
