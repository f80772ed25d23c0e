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


def _of_panel(sources: Sources, data: pd.DataFrame, every: Rows) -> dict[str, Periodic]:
    whole: dict[str, Periodic] = {}
    for role, source in sources.items():
        twins = (
            whole[r] for r in whole if sources[r] is source and not whole[r].distinct[0].learned
        )
        whole[role] = next(twins, None) or Periodic.of(source, unit_table(data, every), role)
    return whole


def _of_units(sources: Sources, data: pd.DataFrame, is_seen: Array) -> dict[str, Dependence]:
    if sources:
        check_unique(data.index)
    whole: dict[str, Dependence] = {}
    for role, source in sources.items():
        twin = next((r for r in whole if sources[r] is source), None)
        if twin and not whole[twin].learned:
            whole[role] = whole[twin]
            continue
        on_seen_rows = getattr(source, "n", None) == is_seen.sum() < len(data)
        on_seen_rows = on_seen_rows and getattr(source, "has_ids", False)
        whole[role] = bind(source, data[is_seen] if on_seen_rows else data, role)  # type: ignore[arg-type]
    return whole


def whole_weights(sources: Sources, data: pd.DataFrame, every: Rows, is_seen: Array) -> Whole:
    """Each role's weights as they were given."""
    return _of_panel(sources, data, every) if every.is_panel else _of_units(sources, data, is_seen)


def kept_weights(whole: Whole, rows: Rows) -> dict[str, Dependence]:
    """Over the rows that are fitted."""
    panel = {role: weights for role, weights in whole.items() if isinstance(weights, Periodic)}
    kept, subsets = over_rows(panel, rows), dict[Dependence, Dependence]()
    for role, weights in whole.items():
        if isinstance(weights, Dependence):
            if weights not in subsets:
                is_whole = len(weights.ids) == rows.n
                subsets[weights] = weights if is_whole else weights.subset(rows.ids)
            kept[role] = subsets[weights]
    unused = (i for p in panel.values() for i in p.unused(rows.units, list(rows.by_period)))
    if units := list(dict.fromkeys(unused)):
        warn(
            f"The panel has no row for {count(len(units), 'unit')} of the weights (ids "
            f"{listing(units)}). They are left out, as by W.subset."
        )
    if any(not weights.learned and not weights.matrices.pattern.nnz for weights in kept.values()):
        raise BayespatialError("The weights have no links. Build them with more neighbours.")
    return kept
