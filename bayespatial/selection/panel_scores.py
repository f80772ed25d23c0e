"""Normal scores for serial correlation and for dependence between a panel's units."""

import numpy as np

from bayespatial.base.arrays import Array, Sparse, blocks
from bayespatial.base.errors import BayespatialError
from bayespatial.estimators.factor_count import PLAIN, Grid, excess
from bayespatial.terms.rows import Rows

_STRONGEST = 0.95  # persistence that is filtered out


def previous(rows: Rows) -> Array:
    """Each row's unit in the period before, or -1. Periods that L() refuses have none before."""
    try:
        return rows.earlier(1)
    except BayespatialError:
        return np.full(rows.n, -1)


def serial(rows: Rows, e: Array, fitted: Sparse, mix: Sparse) -> float:
    """Products of adjacent residuals, less the mean that the fit gives them at the unit's variance.

    `fitted @ mix` is an orthonormal basis of what was fitted. The variance is that of the units'
    own sums, as in Born and Breitung (2016).
    """
    before = previous(rows)
    has_pair, leverage, shared = before >= 0, np.zeros(rows.n), np.zeros(rows.n)
    width = int(np.diff(mix.indptr).max(initial=1))
    for some in blocks(rows.n, width, 2**17):
        now = fitted[some] @ mix
        leverage[some] = now.power(2).sum(axis=1)
        shared[some] = now.multiply(fitted[before[some]] @ mix).sum(axis=1)
    products, bias, squares, kept = (
        np.bincount(rows.unit, values)
        for values in (has_pair * e * e[before], has_pair * shared, e**2, 1 - leverage)
    )
    # One contrast of a unit, as two periods leave beside its effect, shows nothing.
    is_used = (np.bincount(rows.unit, has_pair) > 0) & (kept > 1 + 1e-6)
    scores = (products + bias * squares / np.maximum(kept, 1))[is_used]
    if len(scores) < 3:
        return np.nan
    return float(scores.sum() / np.sqrt(scores @ scores))


def whitened(rows: Rows, e: Array, has_unit_effects: bool) -> Array:
    """Net of AR(1) errors, by the correlation of adjacent residuals plus what the effects took."""
    before = previous(rows)
    if not (has_pair := before >= 0).any():
        return e
    now, last, sizes = e[has_pair], e[before[has_pair]], np.bincount(rows.unit)[rows.unit]
    ar1 = 2 * now @ last / (now @ now + last @ last + 1e-300)
    ar1 += has_unit_effects * (1 + ar1) / max(sizes.mean() - 1, 1)
    ar1 = np.clip(ar1, -_STRONGEST, _STRONGEST)
    root = np.sqrt(1 - ar1**2)
    out, ones = np.where(has_pair, e - ar1 * e[before], root * e), np.where(has_pair, 1 - ar1, root)
    if has_unit_effects:
        means = np.bincount(rows.unit, ones * out) / (np.bincount(rows.unit, ones**2) + 1e-300)
        out = out - ones * means[rows.unit]
    return out


def pesaran_cd(rows: Rows, e: Array, is_weighted: bool, lost: int = 0) -> float:
    """The sum of the correlations between units, each of which has `lost` so many periods.

    Period effects force that sum to a constant. Then the units get random signs (Juodis and Reese
    2022). That leaves little power, so a term is added that is 0 unless a factor is plain.
    """
    grid = Grid(rows)
    if not grid.is_small:
        return np.nan
    cells, is_there = grid(e), grid(np.ones(rows.n))
    lengths, sizes = np.linalg.norm(cells, axis=1), is_there.sum(axis=1)
    is_used = (lengths > 1e-8 * lengths.max()) & (sizes > 1)
    if (units := int(is_used.sum())) < 3:
        return np.nan
    cells, sizes = cells[is_used] / lengths[is_used, None], sizes[is_used]
    shares = is_there[is_used] / np.sqrt(sizes * (sizes - lost))[:, None]
    variance = 2 * ((shares.sum(axis=0) ** 2).sum() - (shares**2).sum())
    if not variance > 1e-9:
        return np.nan
    if not is_weighted:
        return float(((cells.sum(axis=0) ** 2).sum() - units) / np.sqrt(variance))
    # Dealt out by the data, so that no label or order of the units matters.
    order = np.argsort((cells**4).sum(axis=1).round(6), kind="stable")
    signs = np.random.default_rng(0).permutation(np.resize([1.0, -1.0], units))
    score = (((signs @ cells[order]) ** 2).sum() - units) / np.sqrt(variance)
    spike = excess(grid, e, np.zeros((grid.shape[1], 0)), levelled=True)
    return float(score + np.sqrt(units) * spike * (spike > PLAIN))
