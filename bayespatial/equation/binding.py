"""A model's weights, joined to the rows of a cross-section or of a panel."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.equation.table import check_unique
from bayespatial.operators.dependence.base import Dependence, Learnable, Source
from bayespatial.operators.dependence.periodic import Periodic, units_of
from bayespatial.operators.dependence.sources import bind
from bayespatial.tables.names import matching
from bayespatial.terms.rows import Rows
from bayespatial.weights.sources import ByPeriod
from bayespatial.weights.weights import Weights

Sources: TypeAlias = Mapping[str, Source | ByPeriod]  # by role
Whole: TypeAlias = dict[str, Dependence] | dict[str, Periodic]  # by role, before rows are left out


def indexes_panel(index: pd.Index, id: str | None, sources: Sources, has_lags: bool) -> bool:
    """Whether it holds units and periods. Weights over its pairs make each pair a unit."""
    if index.nlevels != 2 or not (id is None or matching(index.names[:1], id)):
        return False
    if id is not None and index.get_level_values(0).is_unique:
        return False
    return has_lags or any(_covers_units(source, len(index)) for source in sources.values())


def _covers_units(source: Source | ByPeriod, rows: int) -> bool:
    if isinstance(source, Mapping | str):
        return isinstance(source, Mapping)
    if (ids := units_of(source)) is None:
        return len((source if isinstance(source, Learnable) else Weights(source)).ids) != rows
    return not isinstance(ids[0], tuple)


def unit_table(data: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """Each unit's first row."""
    order = np.lexsort((rows.period, rows.unit))
    units, firsts = np.unique(rows.unit[order], return_index=True)
    return data.iloc[order[firsts]].set_axis(rows.units[units])


def over_rows(whole: Mapping[str, Periodic], rows: Rows) -> dict[str, Dependence]:
    stacked = {
        periodic: periodic.over(rows.ids, rows.by_period)
        for periodic in dict.fromkeys(whole.values())
    }
    return {role: stacked[periodic] for role, periodic in whole.items()}


def _of_panel(
    sources: Sources, data: pd.DataFrame, every: Rows, rows: Rows
) -> tuple[dict[str, Periodic], dict[str, Dependence]]:
    whole: dict[str, Periodic] = {}
    for role, source in sources.items():
        twins = (
            whole[r] for r in whole if sources[r] is source and not whole[r].distinct[0].learned
        )
        whole[role] = next(twins, None) or Periodic.of(source, unit_table(data, every), role)
    kept, periods = over_rows(whole, rows), list(rows.by_period)
    if unused := list(
        dict.fromkeys(i for p in whole.values() for i in p.unused(every.units, periods))
    ):
        warn(
            f"The panel has no row for {count(len(unused), 'unit')} of the weights (ids "
            f"{listing(unused)}). They are left out, as by W.subset."
        )
    if whole and not rows.is_balanced:
        sizes = np.bincount(rows.unit, minlength=len(rows.units))
        units = rows.units[(sizes > 0) & (sizes < len(periods))]
        warn(
            f"The panel is unbalanced: some periods lack {count(len(units), 'unit')} (ids "
            f"{listing(units)}), and their weights leave those out. If such a unit was only "
            "unseen, and still acted on its neighbours, the dependence comes out too weak. "
            "Compare with a fit to the units that have every period."
        )
    return whole, kept


def _of_units(
    sources: Sources, data: pd.DataFrame, is_kept: Array
) -> tuple[dict[str, Dependence], dict[str, Dependence]]:
    ids = data.index[is_kept]
    if sources:
        check_unique(data.index)
    whole: dict[str, Dependence] = {}
    kept: dict[str, Dependence] = {}
    for role, source in sources.items():
        twin = next((r for r in whole if sources[r] is source), None)
        if twin and not whole[twin].learned:
            whole[role], kept[role] = whole[twin], kept[twin]
            continue
        on_kept_rows = getattr(source, "n", None) == len(ids) < len(data)
        on_kept_rows = on_kept_rows and getattr(source, "has_ids", False)
        weights = whole[role] = bind(source, data[is_kept] if on_kept_rows else data, role)  # type: ignore[arg-type]
        kept[role] = weights if len(weights.ids) == len(ids) else weights.subset(ids)
    return whole, kept


def bound(
    sources: Sources, data: pd.DataFrame, every: Rows, is_fitted: Array
) -> tuple[Whole, dict[str, Dependence]]:
    """Each role's weights as they were given, and over the rows that are fitted."""
    whole: Whole
    if every.is_panel:
        whole, kept = _of_panel(sources, data, every, every.taken(is_fitted))
    else:
        whole, kept = _of_units(sources, data, is_fitted)
    if any(not weights.learned and not len(weights.matrices.rows) for weights in kept.values()):
        raise BayespatialError("The weights have no links. Build them with more neighbours.")
    return whole, kept
