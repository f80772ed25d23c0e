"""Normalisations of a weights matrix. Each keeps the pattern of links."""

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.precision import SINGLE, is_single
from bayespatial.numerics.spectrum import Spectrum

Normalize: TypeAlias = Literal["row", "spectral", "minmax", "none"]
MEANINGS = {
    "row": "each row sums to 1",
    "spectral": "divided by the spectral radius",
    "minmax": "divided by the smaller of the largest row and column sums",
    "none": "values as given",
}


def with_values(matrix: Sparse, values: Array) -> Sparse:
    """The same links with other weights."""
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def by_link(matrix: Sparse, by_row: Array) -> Array:
    """Each row's value, repeated for each of its links."""
    return np.repeat(by_row, np.diff(matrix.indptr))


def rows_sum_to_one(matrix: Sparse) -> bool:
    """Whether every row but the empty ones sums to 1, allowing for a file's rounded digits."""
    sums = matrix.sum(axis=1)[np.diff(matrix.indptr) > 0]
    return bool(len(sums) and matrix.data.min() > 0 and np.abs(sums - 1).max() < 1e-4)


def with_exact_shares(matrix: Sparse) -> Sparse:
    """Rows that sum to 1 but for single precision do so exactly."""
    if not (matrix.nnz and is_single(matrix.data)):
        return matrix
    sums = by_link(matrix, matrix.sum(axis=1))
    return (
        with_values(matrix, matrix.data / sums) if np.abs(sums - 1).max() < 8 * SINGLE else matrix
    )


def normalized(matrix: Sparse, how: str, ids: pd.Index) -> Sparse:
    """Min-max is that of Kelejian and Prucha (2010), on absolute values."""
    if how == "none" or matrix.nnz == 0:
        return matrix
    if how == "row" and matrix.data.min() < 0:
        rows = np.unique(by_link(matrix, np.arange(len(ids)))[matrix.data < 0])
        raise BayespatialError(
            f"Rows with negative weights (ids {listing(ids[rows])}) cannot be scaled to sum to 1. "
            'Check those values, or pass normalize="spectral", "minmax" or "none".'
        )
    divisor: Array | float
    with np.errstate(over="ignore"):
        if how == "row":
            divisor = by_link(matrix, matrix.sum(axis=1))
        elif how == "minmax":
            divisor = min(abs(matrix).sum(axis=axis).max() for axis in (0, 1))
        else:
            divisor = Spectrum(matrix.copy()).scale
    if not np.isfinite(divisor).all():
        raise BayespatialError("The weights are too large to add up. Divide them by a constant.")
    return with_values(matrix, matrix.data / divisor)
