"""Stacks of small matrices, one for each draw."""

from contextlib import suppress

import numpy as np

from bayespatial.base import lapack
from bayespatial.base.arrays import Array, Values

_LOOP_FROM = 24  # smaller matrices go faster as one stack


def cholesky(symmetric: Array) -> Array:
    """Lower factors, or NaN. Upper triangles may hold leftovers, and the input may be lost."""
    if symmetric.shape[-1] < _LOOP_FROM:
        with suppress(np.linalg.LinAlgError):  # one failure spoils NumPy's whole stack
            return np.linalg.cholesky(symmetric)
    return lapack.factorise(symmetric)


def inverse_factors(factors: Array) -> Array:
    """L^-T for each lower triangle L."""
    if factors.shape[-1] < _LOOP_FROM:
        return np.linalg.inv(np.tril(factors)).mT
    return lapack.invert(factors)


def polynomial(gram: Array, values: Values) -> Array:
    """Cross-products at each draw's lambda, from their coefficients by its powers."""
    if len(gram) == 1:
        return gram
    powers = np.vander(values["lambda"], 3, increasing=True)
    return (powers @ gram.reshape(3, -1)).reshape(-1, *gram.shape[1:])
