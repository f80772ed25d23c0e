"""A fit as one NetCDF file: ArviZ's groups, and a group of ours. docs/saving.md has the format."""

import hashlib
import json
import os
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayespatial import __version__
from bayespatial.base.arrays import Array
from bayespatial.base.atomic import atomic_path
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, warn
from bayespatial.results.encoding import decode, encode

FORMAT_VERSION = 1
GROUP = "bayespatial"
# The only classes that a file can ask for, as module.Class under results.
KINDS = {
    "posterior": "results.posterior.Posterior",
    "estimate": "results.estimate.Estimate",
    "series_estimate": "results.series_estimate.SeriesEstimate",
    "selection": "selection.averaged.Selection",
    "system_posterior": "system.results.posterior.SystemPosterior",
    "system_estimate": "system.results.estimate.SystemEstimate",
    "system_local_estimate": "system.results.estimate.LocalEstimate",
}


def _digest(arrays: list[Array], groups: dict[str, xr.Dataset]) -> str:
    """Of every number that results are computed from. HDF5 does not notice a flipped bit."""
    digest, posterior = hashlib.sha256(), groups.get("posterior", xr.Dataset())
    for array in [*arrays, *(posterior[name].to_numpy() for name in sorted(posterior.data_vars))]:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    groups, arrays = {}, []  # type: ignore[var-annotated]
    if getattr(fit, "idata", None) is not None:
        from bayespatial.base import compat

        groups = compat.groups(fit.idata)
    manifest = json.dumps(encode(fit._to_state(), arrays)).encode()
    arrays.append(np.frombuffer(manifest, dtype=np.uint8))
    attrs = {
        "format_version": FORMAT_VERSION,
        "kind": fit._kind,
        "written_by": __version__,
        "sha256": _digest(arrays, groups),
    }
    variables = {f"array{j}": (f"length{j}", array) for j, array in enumerate(arrays)}
    tree = xr.DataTree.from_dict({**groups, GROUP: xr.Dataset(variables, attrs=attrs)})
    with atomic_path(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `fit.save` wrote. No code from the file is run."""
    if not Path(path).is_file():
        raise BayespatialError(f"There is no file {os.fspath(path)!r}.")
    try:
        with xr.open_datatree(Path(path), engine="h5netcdf") as tree:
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


def _rebuild(ours: xr.Dataset, groups: dict[str, xr.Dataset]) -> Any:
    arrays = [ours[f"array{j}"].to_numpy() for j in range(len(ours.data_vars))]
    if _digest(arrays, groups) != ours.attrs["sha256"]:
        raise ValueError("it was damaged or edited after it was saved.")
    if ours.attrs["kind"] not in KINDS:
        raise ValueError(f"its kind, {ours.attrs['kind']!r}, needs a newer bayespatial.")
    state, idata = decode(json.loads(arrays[-1].tobytes()), arrays), None
    if groups:
        from bayespatial.base import compat

        idata = compat.container({name: group.drop_encoding() for name, group in groups.items()})
    home, name = KINDS[ours.attrs["kind"]].rsplit(".", 1)
    fit = getattr(import_module(f"bayespatial.{home}"), name)._from_state(state, idata)
    if name == "Posterior" and _may_lack_a_mode(groups["posterior"]):
        warn(
            "This posterior of a Decay was sampled by bayespatial 0.1.0, which could miss a mode "
            "without saying so. Sample it again before you report it.",
            ConvergenceWarning,
        )
    return fit


def _may_lack_a_mode(posterior: xr.Dataset) -> bool:
    is_decay = "alpha" in posterior or "distance_scale" in posterior
    return is_decay and posterior.attrs.get("inference_library_version") == "0.1.0"
