"""The reference estimators by name, and the one way to call them."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Literal, TypeAlias, TypeVar

from bayespatial.base.errors import BayespatialError, listing, suggestion
from bayespatial.base.parallel import check_workers, generator
from bayespatial.equation.spec import Spec
from bayespatial.estimators import (
    control_function,
    error_gmm,
    gmm,
    latent_ml,
    ml,
    np2sls,
    ols,
    reml,
    two_stage,
)
from bayespatial.estimators.adjustment import Adjust
from bayespatial.estimators.error_options import ErrorKeywords, ErrorOptions
from bayespatial.estimators.solution import Solution
from bayespatial.gaussian.stack import Stack

Method: TypeAlias = Literal["ols", "ml", "reml", "2sls", "gmm", "control_function", "np2sls"]
Specified = TypeVar("Specified")
Solved = TypeVar("Solved")


class EstimateOptions(ErrorKeywords, total=False):
    """Those of all the methods together. Each method refuses the others'."""

    adjust: Adjust
    lags: int
    first_stage: str | None
    control: Literal["smooth", "linear"]
    bootstrap: int
    bandwidth: float | None
    terms: int | None
    moderator_scale: float | None
    instrument_lags: str | Iterable[str] | None
    seed: int | None
    n_jobs: int | None


@dataclass(frozen=True)
class Estimator(Generic[Specified, Solved]):
    """The arguments of `estimate` that have defaults are the method's options.

    Those of the errors, which every method takes, come as its argument `options`.
    """

    estimate: Callable[..., Solved]
    unsuitable: Callable[[Specified], str | None] = lambda spec: None  # the reason, if it is


def _gmm(spec: Spec, stack: Stack, options: ErrorOptions) -> Solution:
    return (error_gmm if spec.filter.weights else gmm).estimate(spec, options)


def _ml(spec: Spec, stack: Stack, options: ErrorOptions, adjust: Adjust = None) -> Solution:
    if spec.family.is_latent:
        return latent_ml.estimate(spec, options, adjust)
    return ml.estimate(spec, stack, options, adjust)


def _crossed(method: str) -> Callable[[Spec], str | None]:
    return lambda spec: spec.unfit_for(method)


ESTIMATORS: dict[str, Estimator[Spec, Solution]] = {
    "ml": Estimator(
        _ml, lambda s: s.unfit_for("ml") or s.family.is_latent and s.unfit_for("latent_ml") or None
    ),
    "reml": Estimator(reml.estimate, _crossed("reml")),
    "2sls": Estimator(two_stage.estimate, _crossed("2sls")),
    "gmm": Estimator(
        _gmm,
        lambda spec: (error_gmm if spec.filter.weights else gmm).unsuitable(spec),
    ),
    "control_function": Estimator(control_function.estimate, _crossed("control_function")),
    "np2sls": Estimator(np2sls.estimate, lambda s: s.unfit_for("np2sls") or np2sls.unsuitable(s)),
    "ols": Estimator(ols.estimate, _crossed("ols")),
}


def chosen(
    estimators: Mapping[str, Estimator[Specified, Solved]],
    method: str,
    options: Mapping[str, Any],
    spec: Specified,
    owner: str = "this model",
) -> Callable[..., Solved]:
    """The method's function with its options, having checked that both suit the specification."""
    known = isinstance(method, str) and method in estimators
    if reason := estimators[method].unsuitable(spec) if known else "there is no such method":
        suited = [repr(name) for name, other in estimators.items() if not other.unsuitable(spec)]
        way_out = f"Use {listing(suited)}, or sample()." if suited else "Only sample() fits it."
        raise BayespatialError(f"{method!r} does not suit {owner}: {reason}. {way_out}")
    function = estimators[method].estimate
    parameters = inspect.signature(function).parameters.values()
    allowed = [p.name for p in parameters if p.default is not p.empty]
    allowed += (of_errors := list(ErrorKeywords.__annotations__))
    # Seeds and workers cannot change some methods' results, but a loop over methods may pass them.
    generator(options.get("seed"))
    check_workers(options.get("n_jobs"))
    given = {k: v for k, v in options.items() if k in allowed or k not in ("seed", "n_jobs")}
    if unknown := [name for name in given if name not in allowed]:
        hint = suggestion(unknown[0], allowed)
        raise BayespatialError(f"{method!r} has no option {listing(unknown)}. {hint}")
    errors = ErrorOptions(**{name: given.pop(name) for name in of_errors if name in given})
    return partial(function, options=errors, **given)
