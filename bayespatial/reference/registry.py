"""The reference estimators of a Model, by name.

Each is a module of the reference package with `unsuitable(spec)`, which gives a reason or None,
and `estimate(spec, stack, **options)`.
"""

import inspect
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.parallel import one_thread

if TYPE_CHECKING:
    from bayespatial.model import Model

_USUAL = "estimate.Estimate"
# name: (its module under reference, its class under results)
ESTIMATORS = {
    "ml": ("ml", _USUAL),
    "reml": ("reml", _USUAL),
    "2sls": ("two_stage", _USUAL),
    "gmm": ("gmm", _USUAL),
    "control_function": ("control_function", _USUAL),
    "np2sls": ("np2sls", "series_estimate.SeriesEstimate"),
}


def _module(method: str) -> Any:
    return import_module(f"bayespatial.reference.{ESTIMATORS[method][0]}")


def estimate(model: "Model", method: str, options: dict[str, Any]) -> Any:
    spec, known = model._spec, isinstance(method, str) and method in ESTIMATORS
    reason = _module(method).unsuitable(spec) if known else "there is no such method"
    if reason:
        suited = [repr(name) for name in ESTIMATORS if not _module(name).unsuitable(spec)]
        way_out = f"Use {listing(suited)}, or sample()." if suited else "Only sample() fits it."
        raise BayespatialError(f"{method!r} does not suit this model: {reason}. {way_out}")
    function = _module(method).estimate
    allowed = list(inspect.signature(function).parameters)[2:]
    # Seeds and workers mean nothing to some methods, but a loop over methods may pass them.
    options = {k: v for k, v in options.items() if k in allowed or k not in ("seed", "n_jobs")}
    if unknown := set(options) - set(allowed):
        raise BayespatialError(
            f"{method!r} has no option {listing(unknown)}. It takes {listing(allowed) or 'none'}."
        )
    with one_thread():
        solution = function(spec, model._stack, **options)
    home, name = ESTIMATORS[method][1].split(".")
    return getattr(import_module(f"bayespatial.results.{home}"), name)(model, method, solution)
