"""New rows of a panel: missing cells and later periods, with the lags that they read."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.equation.binding import over_rows, unit_table
from bayespatial.equation.spec import Spec
from bayespatial.equation.table import read_columns, used_columns, with_past
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.periodic import Periodic
from bayespatial.prediction import new_units
from bayespatial.prediction.new_units import Sources
from bayespatial.tables.kinds import Table
from bayespatial.tables.names import has_column
from bayespatial.terms.adoption import with_never
from bayespatial.terms.expression import Expression, Read
from bayespatial.terms.formula import reads_of
from bayespatial.terms.history import holds_past
from bayespatial.terms.rows import Rows


class Extension(NamedTuple):
    """The fitted rows, then any others whose outcomes are known, and then those to predict."""

    rows: Rows
    data: pd.DataFrame
    known: Array  # outcomes
    lags: dict[Expression, Array]  # of the response; 0 where that outcome is to be predicted
    wanted: Array
    labels: pd.Index


def updated(
    spec: Spec, given: pd.DataFrame, every: Rows, place: Array, columns: list[str]
) -> pd.DataFrame:
    """The model's table on all the rows, with the regressors of `given`."""
    fresh, source = used_columns(given, columns), np.arange(every.n)
    source[place] = len(spec.table) + np.arange(len(place))
    changed = pd.concat([spec.table[columns], fresh], ignore_index=True).iloc[source]
    rest = spec.table.drop(columns=columns).reset_index(drop=True).reindex(range(every.n))
    return pd.concat([changed.reset_index(drop=True), rest], axis=1).set_axis(every.ids)


def _are_complete(table: pd.DataFrame, every: Rows, reads: Mapping[str, Read]) -> Array:
    out = with_past(every, reads)
    for read in reads.values():
        is_there = table[read.column].notna().to_numpy()
        out &= is_there[every.earlier(read.steps)] if read.steps else is_there
    return out


def _have_lags(spec: Spec, table: pd.DataFrame, every: Rows, is_open: Array) -> Array:
    """Whether each lag of the response is observed, or is among the rows to predict."""
    out = np.ones(every.n, dtype=bool)
    for steps in spec.past.steps if spec.past else []:
        earlier, reads = every.earlier(steps), spec.response.shifted(steps).reads
        out &= _are_complete(table, every, reads) | (is_open[earlier] & (earlier >= 0))
    return out


def _response_lags(
    spec: Spec, table: pd.DataFrame, every: Rows, used: Array, known: Array
) -> dict[Expression, Array]:
    if spec.lag.has_latent_past:  # none is known
        return {spec.response.shifted(1): np.zeros(len(used))}
    out, outcomes = {}, np.pad(known, (0, len(used) - len(known)))
    for steps in spec.past.steps if spec.past else []:
        lag, earlier = spec.response.shifted(steps), every.taken(used).earlier(steps)
        data = read_columns(table, every, lag.reads, used[earlier < 0])
        out[lag] = outcomes[earlier]
        out[lag][earlier < 0] = spec.design.frame_for(data).numbers(lag)
    return out


def _observed_lags(spec: Spec, every: Rows, place: Array) -> dict[str, Read]:
    """The past outcomes that a family's terms read. They must be in the model's own table."""
    if spec.past:
        return {}
    lags = reads_of(e for e in spec.formula.factors if holds_past(e, spec.response))
    outcomes = {read.column for read in spec.response.reads.values()}
    for read in lags.values():
        if read.column in outcomes and (every.earlier(read.steps)[place] >= len(spec.table)).any():
            spec.check_result("A forecast of several periods")
    return lags


def _have_effects(
    spec: Spec, table: pd.DataFrame, every: Rows, reads: Mapping[str, Read], which: Array
) -> Array:
    frame = spec.design.frame_for(read_columns(table, every, reads, which))
    margins = spec.design.absorbed.margins if spec.design.absorbed else []
    return np.all([np.ones(len(which)), *(margin.inputs(frame) >= 0 for margin in margins)], axis=0)


def with_new_rows(spec: Spec, new: Table, kind: str) -> Extension:
    """A fitted row takes its regressors from `new`, which makes the prediction a what-if."""
    given = with_never(new_units.by_id(spec, new), spec.formula.factors)
    every, place = spec.table_rows.joined(given.index)
    reads, ranks = new_units.needed(spec, given, kind)
    reads = {name: read for name, read in reads.items() if name not in ranks}
    lagged = [read.column for read in reads.values() if has_column(given, read.column)]
    columns = list(dict.fromkeys([*(r.column for r in reads.values() if not r.steps), *lagged]))
    table = updated(spec, given, every, place, columns)
    reads |= _observed_lags(spec, every, place)
    fitted = np.flatnonzero(spec.is_fitted)
    is_open = np.isin(np.arange(every.n), np.setdiff1d(place, fitted))
    # First periods and rows after a gap have no prediction, though their outcomes serve as lags.
    is_first = ~(with_past(every, reads) & _have_lags(spec, table, every, is_open))
    is_first[len(spec.table) :] = False
    if 0 < len(idle := given.index[is_first[place]]) < len(place):
        warn(
            f"No prediction is made for {count(len(idle), 'row')} that only serve as lags (ids "
            f"{listing(idle)})."
        )
        kept, is_open = ~is_first[place], is_open & ~is_first
        given, place = given[kept], place[kept]
    new_units.check_complete(used_columns(given, [r.column for r in reads.values() if not r.steps]))
    is_ready = _are_complete(table, every, reads) & _have_lags(spec, table, every, is_open)
    if len(lacking := every.ids[place[~is_ready[place]]]):
        raise BayespatialError(
            f"The lags of {count(len(lacking), 'row')} of new= (ids {listing(lacking)}) are in "
            "neither the model's data nor new=. Add the periods before them."
        )
    is_changed = new_units.differ(spec.table[columns].iloc[fitted], table[columns].iloc[fitted])
    is_changed &= spec.is_seen[fitted]
    if is_changed.any() and (kind == "conditional" or is_open.any()):
        raise new_units.reused(spec.ids[is_changed])
    # A filled cell is the lag that the row after it lacked, whose outcome is known.
    revived = np.zeros(0, dtype=int)
    if kind == "conditional" and spec.past and not spec.family.is_latent:
        is_known = is_ready & _are_complete(table, every, spec.response.reads) & ~is_open
        revived = np.setdiff1d(np.flatnonzero(is_known), fitted)
        revived = revived[_have_effects(spec, table, every, reads, revived)]
    known = spec.y
    if len(revived):
        outcomes = read_columns(table, every, spec.response.reads, revived)
        known = np.r_[known, spec.design.frame_for(outcomes).numbers(spec.response)]
    used = np.r_[fitted, revived, place[is_open[place]]]
    data = read_columns(table, every, reads, used)
    data = data.assign(**{name: new_units.ranks(spec, name, data) for name in ranks})
    lags = _response_lags(spec, table, every, used, known)
    wanted = pd.Index(used).get_indexer(place)
    return Extension(every.taken(used), data, known, lags, wanted, given.index)


def extended(spec: Spec, weights: Sources, rows: Rows) -> dict[str, Dependence]:
    """The model's dependence on these rows, with any weights for new units or periods."""
    whole = {
        role: periodic for role, periodic in spec.whole.items() if isinstance(periodic, Periodic)
    }
    if weights is not None:
        units = unit_table(pd.DataFrame(index=rows.ids), rows)
        sources = new_units.by_role(spec, weights)
        whole = {
            role: periodic.extended(sources[role], units, role) for role, periodic in whole.items()
        }
    try:
        out = over_rows(whole, rows)
    except BayespatialError as error:
        raise BayespatialError(f"{error} For new rows, pass them as weights=.") from None
    new_units.warn_of_islands(spec, out, rows.ids[spec.n :])
    return out
