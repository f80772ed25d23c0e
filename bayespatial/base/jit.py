"""Loops that NumPy cannot vectorise. Numba compiles each on first use, and caches that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.core import event

from bayespatial.base.progress import say_once

_njit = partial(
    numba.njit,
    nogil=True,
    error_model="numpy",
    fastmath={"contract", "reassoc", "nsz"},
    no_cfunc_wrapper=True,
)


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return _njit(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it can write to
        return _njit(cache=False)(function)


def inner(function: Callable[..., Any]) -> Any:
    """For a function that Python never calls. Its compiled callers hold it in their caches."""
    return _njit(no_cpython_wrapper=True)(function)


class _Notice(event.Listener):
    """Numba reports a compilation only if its cache lacks the function."""

    def on_start(self, started: event.Event) -> None:
        if (started.data["dispatcher"].py_func.__module__ or "").startswith("bayespatial."):
            say_once("Compiling loops for this machine. Later runs reuse them.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
