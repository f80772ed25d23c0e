"""Opens a saved fit: checks the file, builds its model again, and hands that to the result."""

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayespatial.base import compat
from bayespatial.base.arrays import Array
from bayespatial.base.encoding import State, decode
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, warn
from bayespatial.base.notices import silenced
from bayespatial.equation.specify import specify
from bayespatial.estimators.solution import Solution
from bayespatial.migration import readings
from bayespatial.model import Model, model_of
from bayespatial.old_systems import OldPosterior
from bayespatial.operators.dependence.periodic import restored
from bayespatial.priors.chooser import Priors
from bayespatial.priors.prior import Prior
from bayespatial.results.estimate import Estimate
from bayespatial.results.posterior import Posterior
from bayespatial.results.result import Result
from bayespatial.results.series_estimate import SeriesEstimate
from bayespatial.results.storage import FORMAT_VERSION, GROUP, file_digest, spec_fingerprint
from bayespatial.selection.models import ModelSelection
from bayespatial.selection.weights import Selection
from bayespatial.system.model import System, system_of
from bayespatial.system.reference.three_stage import ConstantSolution
from bayespatial.system.reference.varying import LocalSolution
from bayespatial.system.results.estimate import LocalEstimate, SystemEstimate
from bayespatial.system.results.fit import system_fingerprint
from bayespatial.system.results.posterior import SystemPosterior
from bayespatial.system.spec import specify_system
from bayespatial.system.structure import Structure
from bayespatial.tables.decode import existing

_Built = TypeVar("_Built", Model, System)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `fit.save` wrote. No code from the file is run.

    Parameters
    ----------
    path
        The file. One that is truncated, edited or of a newer format is refused.

    Returns
    -------
    Posterior, Estimate or another result
        Of the kind that was saved, with the same tables as before.

    Examples
    --------
    >>> ml.save("ml.nc")
    >>> loaded = bsp.load("ml.nc")
    >>> loaded.method, loaded.model.formula
    ('ml', 'log(price) ~ log(livingarea) + age')
    """
    path = existing(path)
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
    except Exception as error:  # HDF5 fails in many ways
        raise BayespatialError(
            f"{path} is truncated, damaged or not a saved fit. Copy it again, or refit the model."
        ) from error
    if GROUP not in groups:
        raise BayespatialError(f"{path} was not written by fit.save. ArviZ may open it.")
    ours = groups.pop(GROUP)
    try:
        if (version := int(ours.attrs["format_version"])) <= FORMAT_VERSION:
            return _rebuild(ours, groups)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise BayespatialError(f"Cannot open the fit in {path}: {error}") from error
    raise BayespatialError(
        f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that this "
        "release reads. Upgrade bayespatial."
    )


def _rebuild(ours: xr.Dataset, groups: dict[str, xr.Dataset]) -> Result:
    arrays = [ours[f"array{j}"].to_numpy() for j in range(len(ours.data_vars))]
    if file_digest(arrays, groups) != ours.attrs["sha256"]:
        raise ValueError("it was damaged or edited after it was saved.")
    if ours.attrs["kind"] not in RESULTS:
        raise ValueError(f"its kind, {ours.attrs['kind']!r}, needs a newer bayespatial.")
    state = decode(json.loads(arrays[-1].tobytes()), arrays)
    state["format"] = int(ours.attrs["format_version"])
    fit = RESULTS[ours.attrs["kind"]](state, {n: g.drop_encoding() for n, g in groups.items()})
    if isinstance(fit, Posterior) and _may_lack_a_mode(groups["posterior"]):
        warn(
            "This posterior of a Decay was sampled by bayespatial 0.1.0, which could miss a mode "
            "without saying so. Sample it again before you report it.",
            ConvergenceWarning,
        )
    return fit


def _may_lack_a_mode(posterior: xr.Dataset) -> bool:
    is_decay = "alpha" in posterior or "distance_scale" in posterior
    return is_decay and posterior.attrs.get("inference_library_version") == "0.1.0"


def _check_columns(saved: Array, rebuilt: Array) -> None:
    if saved.shape != rebuilt.shape or (np.abs(saved - rebuilt) > 1e-7 * saved[1] + 1e-12).any():
        raise BayespatialError(
            "its formula and data no longer give the columns that it was fitted on"
        )


def _check_labels(saved: Iterable[str], rebuilt: list[str]) -> None:
    """A system's draws are read by position, which is right only under the same labels."""
    for old, new in zip_longest(map(str, saved), rebuilt):
        if old != new:
            raise BayespatialError(
                f"it holds the parameter {old!r} where its formulas now give {new!r}. Open it "
                "with the release that saved it, or fit the system again."
            )


def _priors(state: State) -> dict[str, Prior]:
    return {name: Prior._from_state(saved) for name, saved in state["priors"].items()}


def _migrating(build: Callable[[State], _Built]) -> Callable[[State], _Built]:
    """Build from the first reading of a state that gives the fitted columns."""

    def built(state: State) -> _Built:
        errors = []
        for reading in readings(state):
            try:
                return build(reading)
            except BayespatialError as error:
                errors.append(error)
        raise errors[0]

    return built


@_migrating
def _model(state: State) -> Model:
    sources = {role: restored(saved) for role, saved in state["weights"].items()}
    priors, options = _priors(state), state["options"].copy()
    options.setdefault("adjust", False)  # format 1 has only the textbook posterior
    with silenced():
        spec = specify(options, state["table"], sources, priors, None, state["response"])
    _check_columns(state["fingerprint"], spec_fingerprint(spec))
    # The table has the ids as its index already.
    return model_of(replace(spec, id=state["id"], time=state.get("time")))


@_migrating
def _system(state: State) -> System:
    sources = {role: restored(saved) for role, saved in state.get("weights", {}).items()}
    arguments = state["arguments"].copy()
    if arguments["likelihood"] == "limited":  # of formats 1 to 3
        arguments["likelihood"] = "joint"
    with silenced():
        spec = specify_system(arguments, state["table"], None, sources=sources)
    _check_columns(state["fingerprint"], system_fingerprint(spec))
    # Their names are checked only on sampling, since a file may be of another likelihood.
    return system_of(replace(spec, given_priors=_priors(state)))


def _posterior(state: State, groups: dict[str, xr.Dataset]) -> Posterior:
    idata = compat.container(groups)
    return Posterior(_model(state["model"]), idata, state["info"], state["diagnostics"])


def _estimate(kind: type[Estimate], state: State, groups: dict[str, xr.Dataset]) -> Estimate:
    return kind(_model(state["model"]), state["method"], Solution(**state["solution"]))


def _rivals(state: State) -> dict[str, Posterior]:
    return {
        name: _posterior(saved, {group: xr.Dataset.from_dict(d) for group, d in plain.items()})
        for name, (saved, plain) in state["fits"].items()
    }


def _system_posterior(state: State, groups: dict[str, xr.Dataset]) -> SystemPosterior:
    system, posterior = _system(state["system"]), groups["posterior"]
    spec, info, is_current = system.spec, state["info"], "sigma" in posterior
    for dim, labels in Structure(spec.equations).coords.items() if is_current else []:
        _check_labels(
            posterior[dim].to_numpy() if dim in posterior.dims else [], np.ravel(labels).tolist()
        )
    if info.get("is_old") or not is_current:
        old = {"likelihood": state["system"]["arguments"]["likelihood"], "format": state["format"]}
        return OldPosterior(spec, groups, old | info)
    chosen = {name: Prior._from_state(saved) for name, saved in state["system"]["chosen"].items()}
    with silenced():
        if repr(Priors(chosen)) != repr(system.priors):  # a default has changed since
            system = system_of(replace(spec, given_priors=chosen))
        return SystemPosterior(system, compat.container(groups), info)


def _system_estimate(is_local: bool, state: State, groups: dict[str, xr.Dataset]) -> SystemEstimate:
    system, method = _system(state["system"]), state["method"]
    rhos = [f"{e.name}: rho" for e in system.spec.equations if system.spec.lag]
    if "labels" in state:  # the earliest files have only the columns' fingerprint
        _check_labels(state["labels"], system.spec.coefficient_labels() + rhos)
    if is_local:
        return LocalEstimate(system, method, LocalSolution(system.spec, method, state["state"]))
    return SystemEstimate(system, method, ConstantSolution(system.spec, method, state["state"]))


# The only results that a file can ask for, by their `_kind`.
RESULTS: dict[str, Callable[[State, dict[str, xr.Dataset]], Result]] = {
    "posterior": _posterior,
    "estimate": partial(_estimate, Estimate),
    "series_estimate": partial(_estimate, SeriesEstimate),
    "selection": lambda state, _: Selection(_rivals(state), state["unlagged"]),
    "model_selection": lambda state, _: ModelSelection(_rivals(state)),
    "system_posterior": _system_posterior,
    "system_estimate": partial(_system_estimate, False),
    "system_local_estimate": partial(_system_estimate, True),
}
