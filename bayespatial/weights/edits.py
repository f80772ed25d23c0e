"""New matrices from old: fewer units, scaled rows, and links for islands."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.tables.ids import ambiguity, checked, counts_from, positions
from bayespatial.weights.coordinates import numbers
from bayespatial.weights.neighbours import nearest
from bayespatial.weights.normalize import by_link, normalized, rows_sum_to_one, with_values
from bayespatial.weights.sources import from_links, taken


def located(wanted: pd.Index, ids: pd.Index) -> Array:
    """The rows of the weights that hold the wanted ids."""
    if not len(wanted):
        raise BayespatialError("There are no ids to keep.")
    found = positions(wanted, ids)
    if (found < 0).any():
        absent = wanted[found < 0]
        raise BayespatialError(
            f"The weights lack {count(len(absent), 'id')} ({listing(absent)}). "
            f"{ambiguity(absent, wanted, ids)}Choose among W.ids ({listing(ids[:4])}, ...)."
        )
    return found


def covering(ids: pd.Index, others: pd.Index, where: str) -> Array:
    """Where each unit of the weights stands among other ids, which may be more."""
    found = positions(ids, others)
    if (found < 0).any():
        absent = ids[found < 0]
        hint = "Its index only numbers its rows. " if counts_from(others, 0) else ""
        raise BayespatialError(
            f"There is no row in {where} for {count(len(absent), 'unit')} of the weights (ids "
            f"{listing(absent)}). {hint}{ambiguity(absent, ids, others)}Index it by the same ids."
        )
    return found


def subset(raw: Sparse, units: Array, shares: bool) -> Sparse:
    """With `shares`, each row's total is divided among the neighbours that remain."""
    part = taken(raw, units)
    if shares:
        part.data *= by_link(part, raw.sum(axis=1)[units]) / by_link(part, part.sum(axis=1))
    return part


def scaled(matrix: Sparse, by: pd.Series, ids: pd.Index) -> Sparse:
    if isinstance(by, Mapping):
        by = pd.Series(dict(by))
    if not isinstance(by, pd.Series):
        raise BayespatialError(
            'Rows are scaled by a Series indexed by id, such as data.set_index("id")["capital"].'
        )
    rows = covering(ids, checked(by.index, "the Series' index"), "the Series")
    factors = numbers(by, by.name or "by")[rows]
    bad = ~np.isfinite(factors)
    if bad.any():
        raise BayespatialError(
            f"The scale is missing or infinite for ids {listing(ids[bad])}. Fill it in, or leave "
            "those units out with W.subset(ids)."
        )
    result = with_values(matrix, matrix.data * by_link(matrix, factors)).copy()
    result.eliminate_zeros()
    return result


def further(raw: Sparse, order: int, cumulative: bool) -> Sparse:
    """Links to the units that are so many steps away by the shortest way, or also fewer."""
    steps, eye = 1.0 * (raw != 0), sp.eye_array(raw.shape[0], format="csr")
    before = reached = eye
    for _ in range(order):
        links = (reached @ steps.sum(axis=1)).sum()
        limits.check_dense(2.0 * links, "So many links", "Pass a lower order.")
        before, reached = reached, 1.0 * (reached + reached @ steps != 0)
        if reached.nnz == before.nnz:
            break
    out = sp.csr_array(reached - (eye if cumulative else before))
    out.eliminate_zeros()
    if not out.nnz:
        raise BayespatialError(
            f"No two units are {count(order, 'step')} apart. Pass a lower order."
        )
    return out.sorted_indices()


def islands_linked(raw: Sparse, ids: pd.Index, space: Array, shares: bool) -> Sparse:
    if shares:
        if not rows_sum_to_one(raw):
            raise BayespatialError("Link the islands first, and scale the rows afterwards.")
        # With each row's largest weight at 1, shares of a binary matrix are binary again.
        raw = with_values(raw, raw.data / by_link(raw, raw.max(axis=1).toarray().ravel()))
    rows, columns, _ = nearest(ids, space, 1, of=np.flatnonzero(np.diff(raw.indptr) == 0))
    new, pattern = from_links(rows, columns, 1.0, len(ids)), raw != 0
    if (pattern != pattern.T).nnz == 0:
        new = new.maximum(new.T)
    linked = raw + new * (np.abs(raw.data).min() if raw.nnz else 1.0)
    linked.sort_indices()
    return normalized(linked, "row", ids) if shares else linked
