"""Loops that NumPy cannot vectorise. Numba compiles each on first use, and caches that."""

import numba

compiled = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"}
)
