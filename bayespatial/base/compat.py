"""Every call that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import dataclasses
import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from bayespatial.base.arrays import Array

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

NEW_ARVIZ = not az.__version__.startswith("0.")


@contextmanager
def quiet() -> Iterator[None]:
    """Silence notices about the tool chain, which users cannot act on."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            for text in ("PyTensor could not link", "Numba will use object mode", "Cannot cache"):
                warnings.filterwarnings("ignore", text)
            yield
    finally:
        logger.setLevel(level)


def dataset(
    arrays: Mapping[str, Array],
    dims: Mapping[str, Iterable[str]],
    coords: Mapping[str, Any],
    sampled: bool = True,
    attrs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """`dims` names each array's own axes; with `sampled`, chain and draw come before them."""
    lead = ("chain", "draw") if sampled else ()
    variables = {name: ((*lead, *dims.get(name, ())), array) for name, array in arrays.items()}
    sizes = {d: size for axes, array in variables.values() for d, size in zip(axes, array.shape)}
    labels = {d: np.asarray(coords[d]) if d in coords else np.arange(n) for d, n in sizes.items()}
    return xr.Dataset(variables, coords=labels, attrs=dict(attrs or {}))


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """An InferenceData under ArviZ 0, and a DataTree under ArviZ 1."""
    return xr.DataTree.from_dict(dict(groups)) if NEW_ARVIZ else az.InferenceData(**groups)


def groups(idata: Any) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    if NEW_ARVIZ:
        idata[name] = group
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: group})


@contextmanager
def _plain_numpy() -> Iterator[None]:
    """ArviZ 0 would spend seconds compiling a variance with Numba."""
    was_on = not NEW_ARVIZ and az.Numba.numba_flag
    if was_on:
        az.Numba.numba_flag = False
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        if was_on:
            az.Numba.numba_flag = True


def ess_and_rhat(chains: Array) -> tuple[Array, Array]:
    """Bulk ESS and rank-normalised R-hat for an array of chains by draws by quantities."""
    columns = list(np.moveaxis(chains, -1, 0))
    with _plain_numpy():
        ess = np.array([float(az.ess(c, method="bulk")) for c in columns])
        # One chain is judged by its two halves.
        halves = [c if len(c) > 1 else c[0, : c.size // 2 * 2].reshape(2, -1) for c in columns]
        return ess, np.array([float(az.rhat(c)) for c in halves])


def pareto_k(log_weights: Array) -> float:
    """The tail shape of importance weights; above 0.7 their mean cannot be trusted."""
    log_weights = np.maximum(log_weights - log_weights.max(), -500.0)
    with _plain_numpy():
        if NEW_ARVIZ:
            from arviz_stats.base import array_stats

            return float(array_stats.psislw(-log_weights)[1])  # it takes log-likelihoods
        return float(az.psislw(log_weights)[1])


def nuts(
    model: Any,
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    target_accept: float = 0.9,
    progressbar: bool = False,
    start: Mapping[str, Array] | None = None,
) -> dict[str, xr.Dataset]:
    """NUTS by nutpie, which runs its chains in threads: there is no process to spawn or strand."""
    import pymc as pm

    options: dict[str, Any] = {}
    if start and NEW_ARVIZ:
        options["initvals"] = dict(start)
    elif start:
        model.rvs_to_initial_values.update({model[name]: value for name, value in start.items()})
    with quiet():
        idata = pm.sample(
            draws,
            tune=tune,
            chains=chains,
            random_seed=seed,
            model=model,
            nuts_sampler="nutpie",
            target_accept=target_accept,
            progressbar=progressbar,
            compute_convergence_checks=False,
            **options,
        )
    return _complete(groups(idata), chains, draws)


def _complete(found: dict[str, xr.Dataset], chains: int, draws: int) -> dict[str, xr.Dataset]:
    sizes = found["posterior"].sizes if "posterior" in found else {}
    if (sizes.get("chain"), sizes.get("draw")) != (chains, draws):
        raise KeyboardInterrupt  # nutpie answers an interrupt with what it has so far
    return found


def nuts_from(model: Any, start: Mapping[str, Array], **options: Any) -> dict[str, xr.Dataset]:
    """As `nuts`, with every chain at exactly `start`: pm.sample always adds jitter."""
    import nutpie

    options["progress_bar"] = options.pop("progressbar")
    with quiet():
        compiled = nutpie.compile_pymc_model(model, initial_points=dict(start), jitter_rvs=set())
        found = groups(nutpie.sample(compiled, save_warmup=False, **options))
    return _complete(found, options["chains"], options["draws"])


def gradient_methods(cls: Any) -> Any:
    """Give an Op that defines `backward(inputs, cotangents)` the name that PyTensor calls."""
    from pytensor.graph.op import Op

    name = "pullback" if hasattr(Op, "pullback") else "L_op"
    setattr(cls, name, lambda op, inputs, outputs, cotangents: op.backward(inputs, cotangents))
    return cls


def psis_loo(log_density_blocks: Iterable[Array], ids: Any, name: str = "y") -> Any:
    """ArviZ's ELPDData, from blocks of chains by draws by units that are never held together.

    It answers to both versions' names: elpd and elpd_loo, p and p_loo, elpd_i and loo_i.
    """
    pointwise, shapes, penalty = [], [], 0.0
    for block in log_density_blocks:
        group = dataset({name: block}, {name: ["unit"]}, {})
        some = container({"posterior": group.isel(unit=[0]), "log_likelihood": group})
        # Relative efficiency only sets the length of the smoothed tail.
        efficiency = ess_and_rhat(block.sum(axis=-1, keepdims=True))[0][0] / block[..., 0].size
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            part = az.loo(
                some, pointwise=True, reff=float(np.clip(np.nan_to_num(efficiency), 0.1, 1))
            )
        pointwise.append(np.asarray(part.elpd_i if NEW_ARVIZ else part.loo_i))
        shapes.append(np.asarray(part.pareto_k))
        penalty += float(part.p if NEW_ARVIZ else part.p_loo)
    elpd_i, k = (
        xr.DataArray(np.concatenate(pieces), {"unit": np.asarray(ids)}, "unit", label)
        for pieces, label in ((pointwise, "elpd_i"), (shapes, "pareto_k"))
    )
    old = {"elpd_loo": float(elpd_i.sum()), "p_loo": penalty, "loo_i": elpd_i}
    new = dict(zip(("elpd", "p", "elpd_i"), old.values()))
    shared = {
        "se": float(np.sqrt(len(elpd_i) * elpd_i.var())),
        "n_data_points": len(elpd_i),
        "warning": bool((k > part.good_k).any()),
        "pareto_k": k,
    }
    if NEW_ARVIZ:
        per_unit = ("log_weights", "p_loo_i", "influence_pareto_k", "n_eff_i")
        cleared = {field: None for field in per_unit if hasattr(part, field)}
        result, aliases = dataclasses.replace(part, **new, **shared, **cleared), old
    else:
        fields = {**part, **old, **shared}
        values = np.empty(len(fields), dtype=object)
        for position, value in enumerate(fields.values()):
            values[position] = value
        result, aliases = type(part)(values, index=list(fields)), new
    for alias, value in aliases.items():
        object.__setattr__(result, alias, value)
    return result


def stacked_comparison(loos: Mapping[str, Any]) -> Any:
    """ArviZ's table with stacking weights, under one set of names. elpd_diff is 0 or less."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"round_to": "none"} if NEW_ARVIZ else {}
        table = az.compare(dict(loos), method="stacking", **options)
    table = table.rename(columns={"elpd": "elpd_loo", "p": "p_loo"})
    table["elpd_diff"] = table["elpd_loo"] - table["elpd_loo"].max()
    columns = ["rank", "elpd_loo", "p_loo", "elpd_diff", "weight", "se", "dse"]
    return table[columns].astype(float).astype({"rank": int})


def weighted_loo(loos: list[Any], weights: list[float]) -> Any:
    """One ELPDData whose pointwise values are a weighted sum of others', with the worst k."""
    elpd_i: Any = sum(weight * loo.elpd_i for weight, loo in zip(weights, loos))
    k = loos[0].pareto_k.copy(data=np.max([loo.pareto_k for loo in loos], axis=0))
    penalty = float(np.dot(weights, [loo.p for loo in loos]))
    old = {"elpd_loo": float(elpd_i.sum()), "p_loo": penalty, "loo_i": elpd_i}
    new = dict(zip(("elpd", "p", "elpd_i"), old.values()))
    se, warning = float(np.sqrt(len(k) * elpd_i.var())), any(loo.warning for loo in loos)
    shared = {"se": se, "warning": warning, "pareto_k": k}
    if NEW_ARVIZ:
        result, aliases = dataclasses.replace(loos[0], **new, **shared), old
    else:
        result, aliases = loos[0].copy(), new
        for field, value in (old | shared).items():
            result.at[field] = value
    for alias, value in aliases.items():
        object.__setattr__(result, alias, value)
    return result


def with_pointwise(loo: Any, elpd_i: xr.DataArray, pareto_k: xr.DataArray) -> Any:
    """Set the pointwise values of an ELPDData."""
    if NEW_ARVIZ:
        return dataclasses.replace(loo, elpd_i=elpd_i, pareto_k=pareto_k)
    loo.at["loo_i"], loo.at["pareto_k"] = elpd_i, pareto_k
    return loo
