"""Numbers that were stored in single precision, as Stata stores them by default."""

import numpy as np

from bayespatial.base.arrays import Array

SINGLE = float(np.finfo(np.float32).eps)
_GLANCE = 64


def _fit_single(values: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())


def is_single(values: Array) -> bool:
    """By their digits, which outlast a change of type. Whole numbers are taken to be exact."""
    glance = values.flat[:_GLANCE]
    return _fit_single(glance) and _fit_single(values) and bool((values != np.rint(values)).any())
