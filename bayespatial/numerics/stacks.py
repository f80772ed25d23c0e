"""Stacks of small matrices, one for each draw."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dtrtri

from bayespatial.base.arrays import Array

_LOOP_FROM = 24  # smaller matrices go faster as one stack
TILED = range(20, 400)  # sizes at which our own loops beat LAPACK by enough to be worth loading


def cholesky(symmetric: Array) -> Array:
    """Lower factors, or NaN."""
    try:
        # NumPy copies by columns, which for a large matrix had better be contiguous.
        return np.linalg.cholesky(symmetric if symmetric.shape[-1] < _LOOP_FROM else symmetric.mT)
    except np.linalg.LinAlgError:  # one failure spoils NumPy's whole stack
        if len(symmetric) == 1:
            return np.full(symmetric.shape, np.nan)
        return np.concatenate([cholesky(matrix[None]) for matrix in symmetric])


def inverse_factors(factors: Array) -> Array:
    """L^-T for each lower triangle L."""
    if factors.shape[-1] < _LOOP_FROM:
        return np.linalg.inv(np.tril(factors)).mT
    return np.array([dtrtri(lower.T, overwrite_c=1)[0] for lower in np.tril(factors)])


def by_factor(function: Callable[[Array], Array], which: Array, rows: Array) -> Array:
    """Draws that share the factor that the sorted `which` names are the columns of one matrix."""
    repeat = np.arange(len(which)) - np.searchsorted(which, which)
    wide = np.zeros((which[-1] + 1, rows.shape[1], repeat.max() + 1))
    wide[which, :, repeat] = rows
    return function(wide)[which, :, repeat]


def factorised(bordered: Array, tiled: range = TILED) -> Array:
    """As `cholesky`, but upper triangles may hold leftovers, and the input may be lost."""
    if bordered.shape[-1] not in tiled:
        return cholesky(bordered)
    from bayespatial.numerics import tiles  # it loads Numba

    return tiles.factorise(bordered)


def solved(factors: Array, which: Array, right: Array) -> tuple[Array, Array]:
    """L^-T right[s] for the bordered L that which[s] names, and each diagonal of (LL')^-1."""
    if factors.shape[-1] in TILED:
        from bayespatial.numerics import tiles

        return tiles.solved(factors, which, right)
    inverse = inverse_factors(factors[:, :-1, :-1])
    diagonals = np.einsum("kij,kij->ki", inverse, inverse)
    return by_factor(inverse.__matmul__, which, right), diagonals
