"""Rows that acted on their neighbours, though their outcomes were not seen.

They stay among a model's rows, with the whole weights, and their outcomes are integrated out. A row
whose regressors are known existed. Whether a cell that a panel lacks did is in the options.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import count, listing, warn
from bayespatial.equation.binding import Whole
from bayespatial.equation.crossings import CROSSINGS, NOT_WITH_UNSEEN
from bayespatial.equation.imputation import read_by
from bayespatial.equation.table import read_columns, with_past
from bayespatial.operators.dependence.periodic import Periodic
from bayespatial.tables.ids import positions
from bayespatial.terms.absorbed import Absorbed
from bayespatial.terms.design import Design, is_absorbed
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, has_time_lags, reads_of
from bayespatial.terms.projection import Projection
from bayespatial.terms.rank import independent
from bayespatial.terms.rows import Rows

# Rows that lack only their outcomes; also the gaps within a unit's record; or every lacking cell.
Extent: TypeAlias = Literal["rows", "gaps", "cells"]
UNSEEN = "unseen"  # among the values: those outcomes
_TOO_WEAK = "the dependence and the spillovers come out too weak"


class Grid(NamedTuple):
    """A table's rows, followed by the cells that are added to it. The masks are over all those."""

    rows: Rows
    is_seen: Array
    is_fitted: Array
    is_imputed: Array


@dataclass(frozen=True, eq=False)
class Unseen:
    """`given` is the table as the user passed it, and `design` the model's on the seen rows."""

    grid: Grid
    given: pd.DataFrame
    design: Design
    precision: float  # of a row whose regressors are imputed

    @cached_property
    def seen(self) -> Array:
        """Among the fitted rows, as the next three are."""
        return np.flatnonzero(self.grid.is_seen[self.grid.is_fitted])

    @cached_property
    def positions(self) -> Array:
        return np.flatnonzero(~self.grid.is_seen[self.grid.is_fitted])

    @cached_property
    def is_imputed(self) -> Array:
        return self.grid.is_imputed[self.grid.is_fitted]

    @cached_property
    def roots(self) -> Array:
        return np.where(self.is_imputed, np.sqrt(self.precision), 1.0)

    def prior_factor(self, whole: Projection) -> float:
        """On the sd of the fe() terms' prior, which is then as dense as on the seen rows alone.

        Without it the evidence would depend on how many rows each group has.
        """
        assert (seen := self.design.projection) is not None
        is_met = np.all([np.isin(codes, codes[self.seen]) for codes in whole.codes], axis=0)
        met = whole.on(is_met)
        return float(np.exp((met.logdet - seen.logdet) / seen.rank / 2) * np.sqrt(seen.n / whole.n))


def _have_seen_levels(
    data: pd.DataFrame, is_seen: Array, regressors: Sequence[Expression], has_lag: bool
) -> Array:
    """A level that no seen row has cannot be estimated. Without a lag, fe() need not be."""
    coded = read_by(regressors, "C", *["fe"] * has_lag)
    plain = reads_of(e for e in regressors if e.column is not None)
    out = np.ones(len(data), dtype=bool)
    for name in coded | {name for name in plain if data[name].dtype.kind in "Ob"}:
        out &= data[name].isin(data[name][is_seen].unique()).to_numpy()
    return out


def _are_covered(whole: Whole, rows: Rows, is_seen: Array) -> Array:
    """Units by periods: whether all the weights have the unit, in a period with a seen row."""
    out = np.zeros((len(rows.units), len(rows.periods)), dtype=bool)
    out[:, periods := np.unique(rows.period[is_seen])] = True
    for weights in whole.values():
        if isinstance(weights, Periodic):
            out[:, periods] &= weights.covers(rows.units, list(rows.periods[periods]))
        else:
            out[:, 0] &= positions(rows.units, weights.ids) >= 0
    return out


def _have_regressors(table: pd.DataFrame, rows: Rows, regressors: Sequence[Expression]) -> Array:
    out = with_past(rows, reads := reads_of(regressors))
    out[out] = read_columns(table, rows, reads, np.flatnonzero(out)).notna().all(axis=1).to_numpy()
    return out


def lacking_cells(
    table: pd.DataFrame, rows: Rows, is_seen: Array, whole: Whole, regressors: Sequence[Expression]
) -> dict[Extent, Array]:
    """Units by periods: those that have neither an outcome nor all the regressors."""
    seen, known = np.zeros((2, len(rows.units), len(rows.periods)), dtype=bool)
    seen[rows.unit, rows.period] = is_seen
    known[rows.unit, rows.period] = _have_regressors(table, rows, regressors)
    cells = _are_covered(whole, rows, is_seen) & seen.any(axis=1, keepdims=True) & ~known
    is_inner = (seen.cumsum(axis=1) > 0) & (seen[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    return {"gaps": cells & is_inner, "cells": cells}


def obstacle(choices: set[str] | frozenset[str], options: Mapping[str, Any]) -> str | None:
    """The part of a model beside which no outcome can be integrated out."""
    found = (CROSSINGS[name].words for name in NOT_WITH_UNSEEN if name in choices)
    return next((words.format_map(options) for words in found), None)


def warn_of_unbalanced(rows: Rows, reason: str | None = None) -> None:
    sizes = np.bincount(rows.unit, minlength=len(rows.units))
    units = rows.units[(sizes > 0) & (sizes < len(rows.by_period))]
    warn(
        f"The panel is unbalanced: some periods lack {count(len(units), 'unit')} (ids "
        f"{listing(units)}), and their weights leave those out. If such a unit was only "
        f"unseen, and still acted on its neighbours, {_TOO_WEAK}. "
        + f"That cannot be allowed for, since {reason}. " * bool(reason)
        + "Compare with a fit to the units that have every period."
    )


def warn_of_lost(ids: pd.Index, reason: str) -> None:
    warn(
        f"The weights leave out {count(len(ids), 'row')} without an outcome (ids {listing(ids)}), "
        f"since {reason}. If those acted on their neighbours, {_TOO_WEAK}."
    )


def grid_of(
    table: pd.DataFrame,
    rows: Rows,
    is_seen: Array,
    whole: Whole,
    regressors: Sequence[Expression],
    choices: set[str],
    options: Mapping[str, Any],
) -> Grid:
    """The rows that a model fits. It is reported where some that may have existed are left out."""
    plain = Grid(rows, is_seen, is_seen, np.zeros(rows.n, dtype=bool))
    if not whole or (is_seen.all() and (not rows.is_panel or rows.is_balanced)):
        return plain
    seen_rows, extent = rows.taken(is_seen), options.get("unseen")
    is_known = _have_regressors(table, rows, regressors)
    is_known &= _are_covered(whole, rows, is_seen)[rows.unit, rows.period]
    if (part := obstacle(choices, options)) or not extent:
        reason = f"the model has {part}" if extent else None
        if not seen_rows.is_balanced:
            warn_of_unbalanced(seen_rows, reason)
        elif reason and (is_known & ~is_seen).any():
            warn_of_lost(rows.ids[is_known & ~is_seen], reason)
        return plain
    is_fitted, reads = is_known | is_seen, reads_of(regressors)
    data = read_columns(table, rows, reads, np.flatnonzero(is_fitted))
    is_fitted[is_fitted] = _have_seen_levels(data, is_seen[is_fitted], regressors, "lag" in whole)
    if (is_known & ~is_fitted).any():
        warn_of_lost(rows.ids[is_known & ~is_fitted], "no outcome of their groups was seen")
    if extent == "rows" or has_time_lags(reads):
        return plain._replace(is_fitted=is_fitted)
    cells = np.nonzero(lacking_cells(table, rows, is_seen, whole, regressors)[extent])
    ids = pd.MultiIndex([rows.units, rows.periods], cells, names=rows.ids.names)
    every, places = rows.joined(ids)
    is_imputed, more = np.isin(np.arange(every.n), places), (0, every.n - rows.n)
    return Grid(every, np.pad(is_seen, more), np.pad(is_fitted, more) | is_imputed, is_imputed)


def on_rows(design: Design, formula: Formula, data: pd.DataFrame, rows: Array) -> Design:
    """The design on some of its rows, whose `data` those are. Its spatial lags stay as they are."""
    frame, blocks = design.frame, design.blocks
    kept: dict[Any, Array] = {b: b.columns(frame, rows) for b in blocks if b.lagged or b.is_added}
    read = [e for block in blocks for e in block.inner_lags]
    read += [e for offset in formula.offsets for e in offset.walk() if e.function == "W"]
    kept |= {e: frame.value(e)[rows] for e in read}
    some = design.frame_for(data, frame.durbin).replacing(kept)
    calls = [term[0] for term in formula.terms if is_absorbed(term)]
    return Design(some, blocks, Absorbed(calls, some) if calls else None)


def unidentified(design: Design, seen: Design, rows: Array) -> Array:
    """Which columns the seen `rows` leave open. If that is so of the fe() terms, all are."""
    out, columns = np.zeros(design.size, dtype=bool), seen.within(seen.unpenalised_columns())
    is_added = np.repeat([b.is_added for b in seen.blocks], [b.size for b in seen.blocks])
    order = np.argsort(is_added[seen.unpenalised], kind="stable")
    out[np.flatnonzero(seen.unpenalised)[order]] = ~independent(columns[:, order], columns[:, :0])
    if projection := design.projection:
        is_met = abs(projection.columns[rows]).sum(axis=0)[projection.kept] > 0
        out |= is_met.sum() != seen.absorbed_rank
    return out
