"""Stacks of small matrices, one for each draw."""

from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dpotrf

from bayespatial.base.arrays import Array, Values


def cholesky(stack: Array) -> Array:
    """Lower factors, or NaN. Upper triangles may hold leftovers, and the input may be lost."""
    with suppress(np.linalg.LinAlgError):  # NumPy's lets other threads run, but fails as a whole
        return np.linalg.cholesky(stack)
    factors = np.ascontiguousarray(stack)
    for factor in factors.transpose(0, 2, 1):  # LAPACK's upper triangle is our lower one
        if dpotrf(factor, lower=0, clean=0, overwrite_a=1)[1]:
            factor[:] = np.nan
    return factors


def inverse_factors(factors: Array) -> Array:
    """L^-T for each lower triangle L."""
    return np.linalg.inv(np.tril(factors)).transpose(0, 2, 1)


def polynomial(gram: Array, values: Values) -> Array:
    """Cross-products at each draw's lambda, from their coefficients by its powers."""
    if len(gram) == 1:
        return gram
    powers = np.vander(values["lambda"], 3, increasing=True)
    return (powers @ gram.reshape(3, -1)).reshape(-1, *gram.shape[1:])
