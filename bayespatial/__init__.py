"""Bayesian spatial econometrics on PyMC and ArviZ.

The names in ``__all__`` are the supported interface. They load on first use, because importing
PyMC takes seconds and many uses never need it.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.1"

_HOMES = {
    "BayespatialError": "errors",
    "BayespatialWarning": "errors",
    "ConvergenceWarning": "errors",
    "DataWarning": "errors",
    "IdentificationWarning": "errors",
    "Weights": "weights.weights",
    "Decay": "dependence.decay",
    "Mixture": "dependence.mixture",
    "Model": "model",
    "System": "system",
    "Prior": "priors",
    "Estimate": "results.estimate",
    "Posterior": "results.posterior",
    "compare": "results.comparison",
    "likelihood_ratio": "results.comparison",
    "load": "results.saving",
    "j_test": "reference.j_test",
    "mj_test": "reference.j_test",
    "select_weights": "results.selecting",
    "side_by_side": "results.journal",
    "SAR": "distributions",
    "logdet": "distributions",
    "basis": "terms.public",
    "simulate": "simulation",
    "read_table": "tables.read",
}
_MODULES = ["datasets"]

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
