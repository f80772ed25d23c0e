"""Each unit's share of Moran's I (Anselin 1995), tested by conditional permutation."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Sparse, blocks
from bayespatial.base.checks import check_share
from bayespatial.base.errors import BayespatialError
from bayespatial.base.parallel import generator

QUADRANTS = ["high-high", "high-low", "low-high", "low-low"]  # the unit, and its neighbours
NONE, ISLAND = "not significant", "no neighbours"


def scatter(values: pd.Series, matrix: Sparse) -> pd.DataFrame:
    """The values in sds from their mean, and their lag."""
    x = values.to_numpy(float)
    if np.ptp(x) <= 1e-12 * np.abs(x).max():
        raise BayespatialError(f"{values.name} is the same in every unit, so it has no Moran's I.")
    if not matrix.count_nonzero():
        raise BayespatialError("The weights link none of these units.")
    z = (x - x.mean()) / x.std()
    return pd.DataFrame({"value": z, "lag": matrix @ z}, values.index)


def _p_values(z: Array, matrix: Sparse, permutations: int, rng: np.random.Generator) -> Array:
    """Two-sided, with each unit's value held and its neighbours drawn from all the others.

    All the units share one table of draws from the first n - 1. A unit that draws itself takes
    the last one instead.
    """
    n, counts, lags = len(z), np.diff(matrix.indptr), matrix @ z
    most = int(counts.max())
    limits.check_repetitions("permutations", permutations, 4 * most)
    drawn = np.array([rng.choice(n - 1, most, replace=False) for _ in range(permutations)])
    slots = np.arange(matrix.nnz) - np.repeat(matrix.indptr[:-1], counts)
    by_slot, neighbours = sp.csr_array((matrix.data, slots, matrix.indptr), (n, most)), z[drawn].T
    out = np.empty(n)
    for rows in blocks(n, permutations + most):
        weights, (start, stop, _) = by_slot[rows].toarray(), rows.indices(n)
        gaps = weights @ neighbours - lags[rows, None]
        trial, slot = np.nonzero((drawn >= start) & (drawn < stop))
        unit = drawn[trial, slot]
        gaps[unit - start, trial] += weights[unit - start, slot] * (z[-1] - z[unit])
        tie = 1e-9 * np.abs(weights).sum(axis=1, keepdims=True)
        out[rows] = np.minimum((gaps >= -tie).sum(axis=1), (gaps <= tie).sum(axis=1))
    return np.minimum(2 * (out + 1) / (permutations + 1), 1)


def local_moran(
    values: pd.Series, matrix: Sparse, permutations: int, fdr: float, seed: int | None
) -> pd.DataFrame:
    check_share("fdr", fdr, 0.05)
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    table, is_linked = scatter(values, matrix), np.diff(matrix.indptr) > 0
    z, lag = table["value"].to_numpy(), table["lag"].to_numpy()
    p_value = np.where(is_linked, _p_values(z, matrix, permutations, generator(seed)), np.nan)
    q_value = p_value.copy()
    from scipy.stats import false_discovery_control  # slow to import, and no fit needs it

    q_value[is_linked] = false_discovery_control(p_value[is_linked])
    quadrant = np.array(QUADRANTS)[2 * (z < 0) + (lag < 0)]
    cluster = np.select([~is_linked, q_value <= fdr], [ISLAND, quadrant], NONE)
    return table.assign(
        local_i=z * lag,
        p_value=p_value,
        q_value=q_value,
        cluster=pd.Categorical(cluster, [*QUADRANTS, NONE, ISLAND]),
    )
