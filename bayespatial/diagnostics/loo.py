"""Pareto-smoothed leave-one-out, as ArviZ's own result."""

from collections.abc import Iterable

import numpy as np

from bayespatial.base import compat
from bayespatial.base.arrays import ALL, Array, ArrayLike, Positions
from bayespatial.base.foreign import ELPDData
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import Progress
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.numerics.psis import leave_one_out


def _with_efficiency(block: Array) -> tuple[Array, float]:
    """It only sets the length of the smoothed tail."""
    ess = ess_and_rhat(block.sum(axis=-1, keepdims=True))[0][0]
    return block, float(np.clip(np.nan_to_num(ess / block[..., 0].size), 0.1, 1))


def _smoothed_block(task: tuple[Array, float]) -> tuple[Array, float, Array | None]:
    block, efficiency = task
    by_unit = block.reshape(-1, block.shape[-1]).T
    tail = compat.tail_length(by_unit.shape[1], efficiency)
    return *task, leave_one_out(by_unit, tail) if by_unit.shape[1] >= 100 else None


def psis_loo(
    log_density_blocks: Iterable[Array], ids: ArrayLike, order: Positions = ALL
) -> ELPDData:
    """ArviZ's ELPDData, from blocks of chains by draws by units that are never held together.

    They run through `ids[order]`.
    """
    import xarray as xr

    pointwise, shapes, penalty, part = [], [], 0.0, None
    tasks = map(_with_efficiency, log_density_blocks)
    with Progress("Leave-one-out", len(np.asarray(ids))) as progress:
        for block, efficiency, found in threaded(_smoothed_block, tasks):
            found = np.full((3, block.shape[-1]), np.nan) if found is None else found
            # ArviZ takes the odd units, and the first one so that the result has its form.
            odd = ~np.isfinite(found).all(axis=0)
            odd[0] |= part is None
            if odd.any():
                part, found[0, odd], more = compat.arviz_loo(block[..., odd], efficiency)
                found[1, odd], penalty = part.pareto_k, penalty + more
            pointwise.append(found[0])
            shapes.append(found[1])
            penalty += float(found[2, ~odd].sum())
            progress(block.shape[-1])
    units = {"unit": np.asarray(ids)}
    back = np.argsort(np.arange(len(units["unit"]))[order])
    elpd_i = xr.DataArray(np.concatenate(pointwise)[back], units, "unit", "elpd_i")
    k = xr.DataArray(np.concatenate(shapes)[back], units, "unit", "pareto_k")
    return compat.loo_result(part, elpd_i, k, penalty)
