"""Every call that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1.

Those libraries and xarray take seconds to import, so each waits for the call that needs it.
"""

from __future__ import annotations

import dataclasses
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Coordinates, Dims, Values, log_sum
from bayespatial.base.foreign import Container, ELPDData

if TYPE_CHECKING:
    import xarray as xr

NEW_ARVIZ = not version("arviz").startswith("0.")
_TOOL_CHAIN = (
    "PyTensor could not link",
    "Numba will use object mode",
    "Cannot cache",
    "Loop fusion failed",
)


@cache
def arviz() -> ModuleType:
    """Imported without its notice of the next version, which we support."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


@contextmanager
def quiet() -> Iterator[None]:
    """Use no C compiler, and silence notices about the tool chain, which users cannot act on."""
    from bayespatial.base.compiler import without_compiler

    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with without_compiler(), warnings.catch_warnings():
            for text in _TOOL_CHAIN:
                warnings.filterwarnings("ignore", text)
            yield
    finally:
        logger.setLevel(level)


def dataset(
    arrays: Values, dims: Dims, coords: Coordinates, sampled: bool = True, **attrs: str
) -> xr.Dataset:
    """`dims` names each array's own axes; with `sampled`, chain and draw come before them."""
    import xarray as xr

    lead = ("chain", "draw") if sampled else ()
    variables = {name: ((*lead, *dims.get(name, ())), array) for name, array in arrays.items()}
    sizes = {d: size for axes, array in variables.values() for d, size in zip(axes, array.shape)}
    labels = {d: np.asarray(coords[d]) if d in coords else np.arange(n) for d, n in sizes.items()}
    return xr.Dataset(variables, coords=labels, attrs=attrs)


def with_variable_axis(group: xr.Dataset) -> xr.Dataset:
    """ArviZ 1 has its own use for a dimension called "variable", so there that is only an index."""
    if not NEW_ARVIZ:
        return group
    labels = "regressor", group["variable"].to_numpy()
    return group.rename(variable="regressor").assign_coords(variable=labels).set_xindex("variable")


def container(groups: Mapping[str, xr.Dataset]) -> Container:
    """An InferenceData under ArviZ 0, and a DataTree under ArviZ 1."""
    import xarray as xr

    return xr.DataTree.from_dict(dict(groups)) if NEW_ARVIZ else arviz().InferenceData(**groups)


def groups(idata: Container) -> dict[str, xr.Dataset]:
    import xarray as xr

    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: Container, name: str, group: xr.Dataset) -> None:
    if NEW_ARVIZ:
        idata[name] = group
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: group})


def sampler_statistics(found: Mapping[str, xr.Dataset]) -> Values:
    """Those that are one number for each draw."""
    stats = {str(name): x.to_numpy() for name, x in found.get("sample_stats", {}).items()}
    return {name: x for name, x in stats.items() if x.ndim == 2 and x.dtype.kind in "biuf"}


def gradient_methods(cls: type) -> type:
    """Give an Op that defines `backward(inputs, cotangents)` the name that PyTensor calls."""
    from pytensor.graph.op import Op

    name = "pullback" if hasattr(Op, "pullback") else "L_op"
    setattr(cls, name, lambda op, inputs, outputs, cotangents: op.backward(inputs, cotangents))
    return cls


def cholesky_class() -> type:
    """PyTensor 3 keeps it in another module."""
    import pytensor.tensor as pt

    return type(pt.linalg.cholesky(pt.matrix()).owner.op.core_op)


def _unsmoothed_loo(block: Array) -> tuple[ELPDData, Array, float]:
    """What ArviZ 0 gives for draws too few to have a tail, which ArviZ 1 refuses."""
    draws, units = block[..., 0].size, block.shape[-1]
    like = arviz_loo(np.tile(np.linspace(-1, 0, 100)[:, None], (1, 1, units)), 1.0)[0]
    like.n_samples, like.pareto_k = draws, like.pareto_k * 0 + np.inf
    fitted, inverse = (
        log_sum(sign * block.reshape(draws, units)) - np.log(draws) for sign in (1, -1)
    )
    return like, -inverse, float((fitted + inverse).sum())


def arviz_loo(block: Array, efficiency: float) -> tuple[ELPDData, Array, float]:
    """With its pointwise values, and its effective number of parameters."""
    if NEW_ARVIZ and tail_length(block[..., 0].size, efficiency) < 5:
        return _unsmoothed_loo(block)
    group = dataset({"y": block}, {"y": ["unit"]}, {})
    some = container({"posterior": group.isel(unit=[0]), "log_likelihood": group})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        loo = arviz().loo(some, pointwise=True, reff=efficiency)
    return (loo, loo.elpd_i, float(loo.p)) if NEW_ARVIZ else (loo, loo.loo_i, float(loo.p_loo))


def tail_length(draws: int, efficiency: float) -> int:
    """The installed ArviZ's rule: the two versions round in opposite directions."""
    fifth, by_root = draws / 5, 3 * np.sqrt(draws / efficiency)
    if NEW_ARVIZ:
        return int(by_root if draws * efficiency > 225 else fifth)
    return int(np.ceil(min(fifth, by_root)))


def loo_result(like: ELPDData, elpd_i: xr.DataArray, k: xr.DataArray, penalty: float) -> ELPDData:
    """It has ArviZ 1's elpd, p and elpd_i under either version."""
    named = {"elpd": float(elpd_i.sum()), "p": penalty, "elpd_i": elpd_i}
    se, warning = float(np.sqrt(len(k) * elpd_i.var())), bool((k > like.good_k).any())
    shared = {"se": se, "n_data_points": len(k), "warning": warning, "pareto_k": k}
    if NEW_ARVIZ:
        per_unit = ("log_weights", "p_loo_i", "influence_pareto_k", "n_eff_i")
        cleared = {field: None for field in per_unit if hasattr(like, field)}
        return dataclasses.replace(like, **named, **shared, **cleared)
    fields = {**like, **dict(zip(("elpd_loo", "p_loo", "loo_i"), named.values())), **shared}
    result = type(like)(np.fromiter(fields.values(), object), index=list(fields))
    for name, value in (named | {"_metadata": [*result._metadata, *named]}).items():  # to pickle
        object.__setattr__(result, name, value)
    return result


def stacked_comparison(loos: Mapping[str, ELPDData]) -> pd.DataFrame:
    """ArviZ's table with stacking weights, under one set of names. elpd_diff is 0 or less."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"round_to": "none"} if NEW_ARVIZ else {}
        table = arviz().compare(dict(loos), method="stacking", **options)
    table = table.rename(columns={"elpd": "elpd_loo", "p": "p_loo"})
    table["elpd_diff"] = table["elpd_loo"] - table["elpd_loo"].max()
    columns = ["rank", "elpd_loo", "p_loo", "elpd_diff", "weight", "se", "dse"]
    return table[columns].astype(float).astype({"rank": int})


def with_pointwise(loo: ELPDData, elpd_i: xr.DataArray, pareto_k: xr.DataArray) -> ELPDData:
    """A copy with the same pointwise values in another order."""
    return loo_result(loo, elpd_i, pareto_k, loo.p)
