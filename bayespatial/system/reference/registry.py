"""The reference estimators of a System, by name, and their options."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import (
    BayespatialError,
    IdentificationWarning,
    check_choice,
    check_count,
    listing,
    suggestion,
    warn,
)
from bayespatial.base.parallel import one_thread, parallel_map, spawn_seeds
from bayespatial.system.model import System
from bayespatial.system.reference.bandwidths import cross_validate
from bayespatial.system.reference.kernels import Moderators
from bayespatial.system.reference.local_gmm import LocalGMM
from bayespatial.system.reference.moments import moderators_of, moments_of, share_instruments
from bayespatial.system.reference.three_stage import stacked_least_squares
from bayespatial.system.results.estimate import LocalEstimate, SystemEstimate
from bayespatial.system.results.groups import groups_of


def _least_squares(
    system: System,
    method: str,
    covariance: str = "robust",
    cluster: str | None = None,
    form: str | None = None,
) -> SystemEstimate:
    check_choice(
        "covariance", covariance, ["robust", "classical"] if cluster is None else ["robust"]
    )
    check_choice("form", form, [None, "gmm"] if method == "3sls" else [None])
    moments = [moments_of(equation, method) for equation in system._equations]
    facts = {"standard errors": covariance if cluster is None else f"clustered by {cluster}"}
    if system._varying:
        facts["varying"] = "not used: these coefficients are constant"
        warn(
            f"{method!r} holds the coefficients constant. To let them vary, use "
            '"local_gmm" or sample().'
        )
    endogenous = any(equation.endogenous for equation in system._equations)
    if method == "3sls" and form is None and endogenous and not share_instruments(moments):
        warn(
            "The equations have different instruments, and then the usual 3SLS formula is not "
            'consistent in general. estimate("3sls", form="gmm") is.',
            IdentificationWarning,
        )
    clusters = None if cluster is None else groups_of(system, cluster)[1]
    coefficients, robust, classical = stacked_least_squares(moments, form or method, clusters)
    chosen = robust if covariance == "robust" else classical
    state = {
        "coefficients": coefficients,
        "covariance": chosen,
        "form": form or method,
        "facts": facts,
    }
    return SystemEstimate(system, method, state)


def _given_bandwidths(given: Any, names: list[str], moderators: Moderators) -> Array:
    """By moderator, or by equation and then moderator."""
    given = given.to_dict("index") if isinstance(given, pd.DataFrame) else given
    nested = isinstance(given, Mapping) and set(given) == set(names)
    nested = nested and all(isinstance(value, Mapping) for value in given.values())
    out = []
    for own in [given[name] for name in names] if nested else [given] * len(names):
        if not isinstance(own, Mapping) or set(own) != set(moderators.names):
            raise BayespatialError(
                f"bandwidths= takes a number for each of {listing(moderators.names)}, in a dict, "
                f"or such a dict for each of the equations {listing(names)}."
            )
        for name, continuous in zip(moderators.names, moderators.continuous):
            h = own[name]
            number = isinstance(h, int | float | np.number)
            if not number or not (h > 0 if continuous else 0 <= h <= 1):
                allowed = "positive" if continuous else "between 0 and 1"
                raise BayespatialError(f"The bandwidth of {name} must be {allowed}, not {h!r}.")
        out.append([own[name] for name in moderators.names])
    return np.array(out, dtype=float)


def _local_gmm(
    system: System,
    method: str,
    bandwidths: Any = None,
    bootstrap: int = 399,
    cluster: str | None = None,
    weighting: str = "instruments",
    seed: int | None = None,
    n_jobs: int | None = None,
) -> LocalEstimate:
    check_count("bootstrap", bootstrap, 2)
    check_choice("weighting", weighting, ["instruments", "identity"])
    equations, clusters = system._equations, groups_of(system, cluster)[1]
    moments = [moments_of(equation, method) for equation in equations]
    moderators = moderators_of(equations, system._ordered)[1]
    if bandwidths is None:
        singles = [LocalGMM([m], moderators, weighting=weighting) for m in moments]
        h = np.array(parallel_map(cross_validate, singles, n_jobs))
    else:
        h = _given_bandwidths(bandwidths, [e.name for e in equations], moderators)
    shown = [", ".join(f"{n} {value:.3g}" for n, value in zip(moderators.names, own)) for own in h]
    facts = {
        "bandwidths": "\n".join(
            f"{equation.name}: {text}" for equation, text in zip(equations, shown)
        ),
        "standard errors": f"{bootstrap} wild bootstrap draws"
        + (f", by {cluster}" if cluster else ""),
    }
    state = {"bandwidths": h, "weighting": weighting, "precision": None, "facts": facts}
    state |= {"bootstrap": bootstrap, "clusters": clusters, "seed": spawn_seeds(seed, 1)[0]}
    fit = LocalEstimate(system, method, state)
    errors = fit._errors()
    if method == "local_gmm_gls":
        held = {name for e in equations for name in e.constant.names}
        if outside := [name for e in equations for name in e.instrument_names if name not in held]:
            warn(
                f"GMM-GLS takes each instrument to be uncorrelated with every equation's error, "
                f"but no formula holds {listing(outside)}. Add each to the equation of the "
                'variable that it moves, or use "local_gmm".',
                IdentificationWarning,
            )
        precision = np.linalg.inv(errors.T @ errors / len(errors))
        fit = LocalEstimate(system, method, state | {"precision": precision})
    _ = fit._draws
    return fit


METHODS: dict[str, Any] = {
    "2sls": _least_squares,
    "3sls": _least_squares,
    "local_gmm": _local_gmm,
    "local_gmm_gls": _local_gmm,
}


def estimate(system: System, method: str, options: dict[str, Any]) -> SystemEstimate:
    if not isinstance(method, str) or method not in METHODS:
        raise BayespatialError(
            f"{method!r} does not suit a System. Use {listing(map(repr, METHODS))}."
        )
    known = list(inspect.signature(METHODS[method]).parameters)[2:]
    # Any estimator accepts these two, so that one call serves a loop over methods.
    options = {k: v for k, v in options.items() if k in known or k not in ("seed", "n_jobs")}
    for name in (name for name in options if name not in known):
        raise BayespatialError(f"{method!r} has no option {name}=. {suggestion(name, known)}")
    if options.get("seed") is not None:
        check_count("seed", options["seed"], 0)
    with one_thread():
        fit = METHODS[method](system, method, **options)
    if weak := fit._weak_instruments():
        warn(weak, IdentificationWarning)
    return fit
