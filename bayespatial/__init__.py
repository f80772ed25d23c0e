"""Bayesian spatial econometrics on PyMC and ArviZ.

The names in ``__all__``, which are those of __init__.pyi, are the supported interface. They load
on first use, because importing PyMC takes seconds and many uses never need it.
"""

import ast
from importlib import import_module, resources
from typing import Any

_STUB = ast.parse(resources.files(__name__).joinpath("__init__.pyi").read_text("utf-8"))
_HOMES = {alias.name: line.module for line in _STUB.body for alias in line.names}
__all__ = sorted(_HOMES.keys() - {"__version__"})


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return import_module(f"{__name__}.{name}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
