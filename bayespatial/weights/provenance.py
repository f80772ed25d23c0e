"""What weights remember of their source, and how that checks their join to a table.

Equal ids do not prove equal units: row numbers look like ids, and a table that was sorted and
numbered afresh has the old ids on other rows.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.ids import counts_from, matched, positions
from bayespatial.tables.kinds import plain
from bayespatial.tables.names import column, matching


def are_row_numbers(ids: pd.Index) -> bool:
    """Whether they count from 0 or from 1, as numbers or as text."""
    steps = np.arange(len(ids))
    if ids.nlevels > 1 or not len(ids) or str(ids[0]).removesuffix(".0") not in ("0", "1"):
        return False
    return any((positions(pd.Index(steps + start), ids) == steps).all() for start in (0, 1))


def corners_of(data: pd.DataFrame | pd.Series) -> Array | None:
    """A point that stands for each shape, and is cheap."""
    geometry = getattr(data, "geometry", None)
    if not hasattr(geometry, "crs"):
        return None
    bounds = np.asarray(geometry.bounds)  # type: ignore[union-attr]
    return bounds[:, 0] + bounds[:, 2] + 1j * (bounds[:, 1] + bounds[:, 3])


@dataclass(frozen=True, eq=False)
class Places:
    """Points as complex numbers. `every` also has those of units that a subset left out."""

    points: Array
    every: Array
    names: Sequence[Hashable] | None  # of two columns; None for shapes, and empty if not known

    @classmethod
    def of_points(cls, xy: Array, names: Sequence[Hashable]) -> "Places":
        points = xy[:, 0] + 1j * xy[:, 1]
        return cls(points, points, list(names))

    @classmethod
    def of_shapes(cls, data: pd.DataFrame | pd.Series) -> "Places | None":
        corners = corners_of(data)
        return None if corners is None else cls(corners, corners, None)

    def in_table(self, data: pd.DataFrame) -> Iterator[Array]:
        """Each way in which the table may hold these places."""
        if self.names is None:
            yield from (corners for corners in [corners_of(data)] if corners is not None)
            return
        if self.names:
            found = [matching(data.columns, name) for name in self.names]
            axes = [[plain(data[matches[0]])] if len(matches) == 1 else [] for matches in found]
        else:
            numeric = [values for _, values in data.items() if values.dtype.kind in "iuf"]
            axes = [
                [v for v in numeric if np.array_equal(np.sort(v.to_numpy(float)), np.sort(axis))]
                for axis in (self.points.real, self.points.imag)
            ]
        for east, north in product(*axes):
            if east is not north and east.dtype.kind in "iuf" and north.dtype.kind in "iuf":
                yield east.to_numpy(float) + 1j * north.to_numpy(float)


@dataclass(frozen=True, eq=False)
class Provenance:
    how: str = ""  # how the links were made, in a few words
    numbers: Array | None = None  # each unit's row in its source, if the ids may be no more
    id_column: Hashable = None  # the column that the ids are said to come from
    places: Places | None = None
    is_vouched: bool = False

    @classmethod
    def of_ids(cls, ids: pd.Index | None, how: str = "") -> "Provenance":
        """For ids that a file or another library gave, and which nobody has vouched for."""
        numbers = np.arange(len(ids)) if ids is not None and are_row_numbers(ids) else None
        return cls(how, numbers)

    def taken(self, units: Array) -> "Provenance":
        numbers = None if self.numbers is None else self.numbers[units]
        places = self.places and replace(self.places, points=self.places.points[units])
        return replace(self, numbers=numbers, places=places)

    def settled(self) -> "Provenance":
        """For units that have been given the ids of a table."""
        return Provenance(self.how, is_vouched=True)

    def order(self, ids: pd.Index, data: pd.DataFrame) -> Array:
        """For each row of the table, its unit among those that have these ids."""
        order = matched(data.index, ids)
        readings = list(self.places.in_table(data)) if self.places else []
        if self.places and any(_agree(xy, self.places.points[order]) for xy in readings):
            return order
        by_position = self.places and any(_agree(xy, self.places.points) for xy in readings)
        if by_position and self.numbers is not None:
            warn(
                "The weights' ids only number the rows that they were built from, and the data's "
                "ids are in another order. The coordinates show that the rows match by position, "
                "so they were joined so. Weights(w, ids=data.index) says the same."
            )
            return np.arange(len(ids))
        name = ids.name if self.id_column is None else self.id_column
        self._check_column(name, ids, order, data)
        for xy in readings:
            self._check_places(xy, order, data.index)
        numbers = self.numbers
        if numbers is None and not self.is_vouched and name is None and data.index.name:
            numbers = np.arange(len(ids)) if counts_from(ids, 0) else None  # a default index
        is_named = name is not None and matching(data.index.names, name)
        if numbers is not None and not is_named and (np.diff(numbers[order]) < 0).any():
            warn(
                f"The weights' ids ({listing(ids[:3])}, ...) may only number the rows that they "
                "were built from, and the data's ids are in another order. They were joined by id. "
                "If the weights follow the rows of this very table, use W.relabel(ids) with the "
                "table's ids; if they are true ids, say so with W.relabel(W.ids)."
            )
        return order

    @staticmethod
    def _check_column(name: Hashable, ids: pd.Index, order: Array, data: pd.DataFrame) -> None:
        if name is None or matching(data.index.names, name):
            return
        if len(matching(data.columns, name)) != 1:
            return
        values = column(data, name)
        by_column = order if values.hasnans else positions(pd.Index(values), ids)
        if (by_column != order).any() and np.array_equal(np.sort(by_column), np.sort(order)):
            message = (
                f"The weights' ids come from the column {name!r}, which gives the data's rows "
                f"other ids than their {data.index.name or 'index'} does. Pass id={name!r}."
            )
            if data.index.name is None:
                raise BayespatialError(message)
            warn(message)

    def _check_places(self, xy: Array, order: Array, ids: pd.Index) -> None:
        assert self.places is not None
        moved = np.isfinite(xy) & (xy != self.places.points[order])
        if moved.sum() > 1 and np.isin(xy[moved], self.places.every).all():
            raise BayespatialError(
                f"In {count(int(moved.sum()), 'row')} (ids {listing(ids[moved])}) the data have "
                "the place that the weights have under another id. That happens when a table is "
                "sorted or filtered and then numbered afresh, or when id= is given on one side "
                "only. Build the weights from this table, with the same id=."
            )


def _agree(first: Array, second: Array) -> bool:
    """Rows whose place the table lacks do not count."""
    known = np.isfinite(first)
    return bool(known.any() and (first[known] == second[known]).all())
