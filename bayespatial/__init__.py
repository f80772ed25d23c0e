"""Bayesian spatial econometrics on PyMC and ArviZ.

The names in ``__all__`` are the supported interface. They load on first use, because importing
PyMC takes seconds and many uses never need it.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.1"

_HOMES = {
    "BayespatialError": "base.errors",
    "BayespatialWarning": "base.errors",
    "ConvergenceWarning": "base.errors",
    "DataWarning": "base.errors",
    "IdentificationWarning": "base.errors",
    "Weights": "weights.weights",
    "Decay": "dependence.decay",
    "Mixture": "dependence.mixture",
    "Model": "model",
    "System": "system.model",
    "Prior": "priors",
    "Estimate": "results.estimate",
    "Posterior": "results.posterior",
    "compare": "results.comparison",
    "likelihood_ratio": "results.comparison",
    "load": "results.storage",
    "j_test": "selection.j_test",
    "mj_test": "selection.j_test",
    "select_weights": "selection.weights",
    "side_by_side": "results.journal",
    "SAR": "likelihood.graph.distributions",
    "logdet": "likelihood.graph.distributions",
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
