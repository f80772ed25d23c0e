"""Fits one model under each of several weights matrices."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.errors import BayespatialError, IdentificationWarning, suggestion, warn
from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.dependence.candidates import (
    Notices,
    checked_candidates,
    for_each,
    joined,
    noticing,
    twins_sentence,
    warn_by_candidate,
)
from bayespatial.model import Model
from bayespatial.results.posterior import Posterior
from bayespatial.selection.averaged import Selection
from bayespatial.selection.safe_noise import SLOPE_PRIOR, variance_columns


def select_weights(
    formula: str,
    data: pd.DataFrame,
    candidates: Mapping[str, Any],
    *,
    noise: str = "auto",
    seed: int | None = None,
    n_jobs: int | None = None,
    **options: Any,
) -> Selection:
    """The posterior probability of each candidate as `lag=`, all being equally likely beforehand.

    `noise` is any that a Model takes, or "auto": normal, with a log sd that may move with each
    regressor and with each unit's feedback. Other options go to `Model` (priors=, id=, error= and
    so on) or to `Model.sample` (draws=, method= and so on). W(x) terms use each candidate in turn.
    """
    weights = checked_candidates(candidates)
    building, sampling = _sorted_options(options)
    is_auto = isinstance(noise, str) and noise == "auto"
    building["noise"] = "normal" if is_auto else noise
    priors = building.pop("priors", None)
    first: dict[str, Any] = building | {"priors": None if is_auto else priors}
    models = for_each(weights, lambda w: Model(formula, data, lag=w, **first))
    if is_auto:
        data, building["noise"], priors = _with_variance_columns(data, models, priors)
        for name, w in weights.items():
            models[name] = noticing(Model, formula, data, lag=w, priors=priors, **building)[0]
    # One seed for all: equal candidates then get equal evidence, in whatever order they come.
    sampling["seed"] = spawn_seeds(None, 1)[0] if seed is None else seed
    runs = parallel_map(_sample, [(model, sampling) for model in models.values()], n_jobs)
    warn_by_candidate({name: notices for name, (_, notices) in zip(models, runs)})
    fits = {name: fit for name, (fit, _) in zip(models, runs)}
    if failed := [name for name, fit in fits.items() if not np.isfinite(fit.log_evidence)]:
        raise BayespatialError(
            f"There are too few draws to estimate the evidence of {joined(failed)}. Raise draws=."
        )
    result = Selection(fits, None)
    if result.decisive:
        # With no dependence at all, the candidate that says least about rho can still win.
        unlagged = noticing(_without_lag, fits[result.choice].model, data, building)[0]
        result = Selection(fits, _sample((unlagged, sampling))[0].log_evidence)
    if not result.decisive or twins_sentence(result._twins):
        warn(result.verdict, IdentificationWarning)
    return result


def _sample(task: tuple[Model, dict[str, Any]]) -> tuple[Posterior, Notices]:
    return noticing(task[0].sample, **task[1])


def _sorted_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for Model, and those for Model.sample."""
    building, sampling = (list(inspect.signature(f).parameters) for f in (Model, Model.sample))
    known = [n for n in building + sampling if n not in ("self", "formula", "data", "lag")]
    if unknown := [name for name in options if name not in known]:
        hint = "The candidates are the lag." if "lag" in unknown else suggestion(unknown[0], known)
        raise BayespatialError(f"select_weights has no option {joined(unknown)}. {hint}")
    return (
        {name: value for name, value in options.items() if name in building},
        {name: value for name, value in options.items() if name in sampling},
    )


def _with_variance_columns(
    data: pd.DataFrame, models: dict[str, Model], priors: Any
) -> tuple[pd.DataFrame, str, Any]:
    """The data, noise and priors that noise="auto" stands for."""
    specs = {name: model._spec for name, model in models.items()}
    columns = variance_columns(specs)
    if columns.columns.empty:
        return data, "normal", priors
    every = columns.reindex(next(iter(specs.values())).table.index, fill_value=0.5)
    data = data.assign(**{name: column.to_numpy() for name, column in every.items()})
    if priors is None or isinstance(priors, Mapping):
        priors = {"log_sd": SLOPE_PRIOR, **(priors or {})}
    return data, "~ " + " + ".join(f"`{name}`" for name in columns), priors


def _without_lag(model: Model, data: pd.DataFrame, options: dict[str, Any]) -> Model:
    """The same model and priors, less the lag and the W(x) terms that use it."""
    spec, formula = model._spec, model.formula
    if spec.has_durbin_terms and options.get("durbin") is None:
        terms = [
            ":".join(factor.text for factor in term) or "1"
            for term in spec.formula.terms
            if all(e.function != "W" for factor in term for e in factor.walk())
        ]
        formula = f"{spec.response.text} ~ {' + '.join(['0', *terms])}"
    sources = spec.sources()
    options = options | {"durbin": sources.get("durbin", sources["lag"])}
    needed = Model(formula, data, **options).priors
    priors = {name: prior for name, prior in model.priors.items() if name in needed}
    return Model(formula, data, priors=priors, **options)
