"""Where a fit's units lie, for maps and semivariograms."""

from collections.abc import Hashable

import pandas as pd

from bayespatial.base.checks import warn_of_idle
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.equation.binding import unit_table
from bayespatial.equation.spec import Spec
from bayespatial.equation.table import identified
from bayespatial.prediction.new_units import by_id
from bayespatial.tables.ids import positions
from bayespatial.tables.names import has_column
from bayespatial.terms.rows import Rows
from bayespatial.terms.smooth import Smooth
from bayespatial.weights.coordinates import Coords


def surfaces(spec: Spec) -> list[Smooth]:
    """The model's te(a, b) terms and, in a panel, its te(a, b, time) terms."""
    return [b for b in spec.design.smooths if len(b.margins) in (2, 2 + spec.rows.is_panel)]


def _by_unit(spec: Spec, data: pd.DataFrame | None) -> pd.DataFrame:
    """From a long table, or from one with a row a unit."""
    if data is None:
        return unit_table(spec.given, spec.table_rows)
    name = spec.ids.names[0]
    table = identified(data, name if name and has_column(data, name) else None)
    units = table.index.get_level_values(0)
    return table.set_axis(units)[~units.duplicated()]


def _rows(spec: Spec, data: pd.DataFrame | None, ids: pd.Index) -> pd.DataFrame:
    if data is None and ids.equals(spec.ids):
        return spec.fitted_rows()
    if spec.rows.is_panel:
        table = _by_unit(spec, data)
        found = positions(ids.get_level_values(0), table.index)
    else:
        table = spec.given if data is None else by_id(spec, data)
        found = positions(ids, table.index)
    if (found < 0).any():
        raise BayespatialError(
            f"There is no place for {count(int((found < 0).sum()), 'unit')} (ids "
            f"{listing(ids[found < 0])}). Pass data= with a row for each, under the same ids."
        )
    return table.iloc[found].set_axis(ids)


def of_period(spec: Spec, values: pd.Series, label: str, period: Hashable) -> tuple[pd.Series, str]:
    """What a map shows of some values by row, and its label."""
    if period is not None:
        spec.rows.check_panel("period=")
    if not spec.rows.is_panel or values.index.nlevels != 2:
        warn_of_idle("on a table by unit", period=period is not None)
        return values, label
    rows = Rows.of_panel(values.index)
    name, within = rows.in_period(rows.last_period() if period is None else period)
    return values.iloc[within], f"{label}, {name}".removeprefix(", ")


def places(
    spec: Spec, data: pd.DataFrame | None, coords: Coords, ids: pd.Index
) -> tuple[pd.DataFrame, Coords]:
    """A row for each of the ids, and its coordinate columns, or None if it has shapes."""
    table = _rows(spec, data, ids)
    table = table if table.index.is_unique else table.reset_index(drop=True)
    if coords is not None or hasattr(getattr(table, "geometry", None), "crs"):
        return table, coords
    pairs = {tuple(surface.moderators[:2]) for surface in surfaces(spec)}
    if len(pairs) != 1:
        raise BayespatialError(
            'Name the coordinates, as in coords=("east", "north"). If the model\'s data lack '
            "them, as those of a loaded fit do, pass a table or a GeoDataFrame as data=."
        )
    frame = spec.design.frame if ids.equals(spec.ids) else spec.design.frame_for(table)
    axes = {axis.label: frame.numbers(axis) for axis in pairs.pop()}
    return pd.DataFrame(axes, index=table.index), list(axes)
