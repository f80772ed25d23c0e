"""LAPACK on stacks of matrices. SciPy's wrappers hold the interpreter's lock, and these do not."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from bayespatial.base.arrays import Array

_INVERTED_WHOLE = 48
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str) -> Callable[..., None]:
    """From the table that SciPy exports for compiled callers. Every argument is a pointer."""
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    signature = _name_of(capsule)
    pointers = [ctypes.c_void_p] * (signature.count(b",") + 1)
    return ctypes.CFUNCTYPE(None, *pointers)(_pointer_of(capsule, signature))


def _addresses(stack: Array) -> range:
    assert stack.flags.c_contiguous and stack.dtype == np.float64 and stack.size
    return range(stack.ctypes.data, stack.ctypes.data + stack.nbytes, stack[0].nbytes)


def factorise(symmetric: Array) -> Array:
    """Lower Cholesky factors, or NaN. Upper triangles hold leftovers, and the input may be lost."""
    stack, failed = np.require(symmetric, np.float64, ["C", "W"]), ctypes.c_int64()
    routine, size = _routine("dpotrf"), ctypes.byref(ctypes.c_int64(stack.shape[-1]))
    for k, address in enumerate(_addresses(stack)):
        routine(b"L", size, address, size, ctypes.byref(failed))
        if failed.value:
            stack[k] = np.nan
    return stack.mT  # LAPACK reads by columns


@cache
def _upper(size: int) -> Array:
    return ~np.tri(size, k=-1, dtype=bool)


def invert(factors: Array) -> Array:
    """L^-T for each lower triangle L. By halves, since products are much faster than solves."""
    stack = np.where(_upper(size := factors.shape[-1]), factors.mT, 0.0)
    stack = np.ascontiguousarray(stack)
    whole, times = _routine("dtrtri"), _routine("dtrmm")
    signs = [ctypes.byref(ctypes.c_double(sign)) for sign in (-1, 1)]

    def number(value: int) -> object:
        return ctypes.byref(ctypes.c_int64(value))

    def in_place(address: int, n: int) -> None:
        if n <= _INVERTED_WHOLE:
            return whole(b"L", b"N", number(n), address, stride, number(0))
        half = n // 2
        corner, edge = address + 8 * half * (size + 1), address + 8 * half
        in_place(address, half)
        in_place(corner, n - half)
        for side, sign, triangle in zip((b"R", b"L"), signs, (address, corner)):
            shape = number(n - half), number(half)
            times(side, b"L", b"N", b"N", *shape, sign, triangle, stride, edge, stride)
        return None

    stride = number(size)
    for address in _addresses(stack):
        in_place(address, size)
    return stack
