"""Where a fit's units lie, for maps and semivariograms."""

import pandas as pd

from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.equation.spec import Spec
from bayespatial.prediction.new_units import by_id
from bayespatial.tables.ids import positions
from bayespatial.terms.smooth import Smooth
from bayespatial.weights.coordinates import Coords


def surfaces(spec: Spec) -> list[Smooth]:
    """The model's te(a, b) terms."""
    return [b for b in spec.design.smooths if len(b.margins) == 2]


def _rows(spec: Spec, data: pd.DataFrame | None, ids: pd.Index) -> pd.DataFrame:
    if data is None and ids.equals(spec.ids):
        return spec.fitted_rows()
    table = spec.given if data is None else by_id(spec, data)
    found = positions(ids, table.index)
    if (found < 0).any():
        raise BayespatialError(
            f"There is no place for {count(int((found < 0).sum()), 'unit')} (ids "
            f"{listing(ids[found < 0])}). Pass data= with a row for each, under the same ids."
        )
    return table.iloc[found].set_axis(ids)


def places(
    spec: Spec, data: pd.DataFrame | None, coords: Coords, ids: pd.Index
) -> tuple[pd.DataFrame, Coords]:
    """A row for each of the ids, and its coordinate columns, or None if it has shapes."""
    table = _rows(spec, data, ids)
    table = table if table.index.is_unique else table.reset_index(drop=True)
    if coords is not None or hasattr(getattr(table, "geometry", None), "crs"):
        return table, coords
    pairs = {tuple(surface.moderators) for surface in surfaces(spec)}
    if len(pairs) != 1:
        raise BayespatialError(
            'Name the coordinates, as in coords=("east", "north"). If the model\'s data lack '
            "them, as those of a loaded fit do, pass a table or a GeoDataFrame as data=."
        )
    frame = spec.design.frame if ids.equals(spec.ids) else spec.design.frame_for(table)
    axes = {axis.label: frame.numbers(axis) for axis in pairs.pop()}
    return pd.DataFrame(axes, index=table.index), list(axes)
