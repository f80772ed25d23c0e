"""A fit as one NetCDF file: ArviZ's groups, and a group of ours. docs/saving.md has the format."""

import hashlib
import json
import os
from collections.abc import Mapping

import numpy as np

from bayespatial.base import compat
from bayespatial.base.arrays import Array
from bayespatial.base.atomic import atomic_path
from bayespatial.base.encoding import State, encode
from bayespatial.base.foreign import Container, Dataset
from bayespatial.base.version import __version__
from bayespatial.equation.spec import Spec
from bayespatial.equation.table import used_columns
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.periodic import Periodic
from bayespatial.operators.dependence.sources import saved

FORMAT_VERSION = 4
GROUP = "bayespatial"


def file_digest(arrays: list[Array], groups: dict[str, Dataset]) -> str:
    """Of every number that results are computed from. HDF5 does not notice a flipped bit."""
    digest, posterior = hashlib.sha256(), groups.get("posterior", {})
    for array in [*arrays, *(posterior[name].to_numpy() for name in sorted(posterior))]:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def write(path: str | os.PathLike[str], kind: str, state: State, idata: Container | None) -> None:
    import h5netcdf  # noqa: F401  (these two are the engine that xarray is asked for)
    import h5py  # noqa: F401
    import xarray as xr

    groups: dict[str, Dataset] = {}
    arrays: list[Array] = []
    if idata is not None:
        groups = compat.groups(idata)
    manifest = json.dumps(encode(state, arrays)).encode()
    arrays.append(np.frombuffer(manifest, dtype=np.uint8))
    attrs = {"format_version": FORMAT_VERSION, "kind": kind, "written_by": __version__}
    attrs["sha256"] = file_digest(arrays, groups)
    variables = {f"array{j}": (f"length{j}", array) for j, array in enumerate(arrays)}
    tree = xr.DataTree.from_dict({**groups, GROUP: xr.Dataset(variables, attrs=attrs)})
    with atomic_path(path) as temporary:
        # In memory first: HDF5 crashes the process after a write that the disk refuses.
        temporary.write_bytes(tree.to_netcdf(engine="h5netcdf"))


def fingerprint(columns: Array) -> Array:
    """Each column against a fixed vector, and the size of that sum's terms."""
    return np.array([np.cos(np.arange(len(columns))) @ columns, np.abs(columns).sum(axis=0)])


def spec_fingerprint(spec: Spec) -> Array:
    return fingerprint(spec.design.matrix(np.linspace(0, spec.n - 1, min(spec.n, 200)).astype(int)))


def weights_state(by_role: Mapping[str, Periodic | Dependence]) -> State:
    return {r: w.saved() if isinstance(w, Periodic) else saved(w) for r, w in by_role.items()}


def spec_state(spec: Spec) -> State:
    """A model as plain data, from which it is built again."""
    return {
        "options": spec.options,
        "id": spec.id,
        "time": spec.time,
        "table": used_columns(spec.as_given, spec.table.columns),
        "response": spec.replaced_response,
        "weights": weights_state(spec.given_weights),
        "priors": {name: prior._to_state() for name, prior in spec.priors.items()},
        "fingerprint": spec_fingerprint(spec),
    }
