"""Loops that NumPy cannot vectorise. Numba compiles each on first use, and caches that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

_njit = partial(
    numba.njit, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"}
)


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return _njit(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it can write to
        return _njit(cache=False)(function)
