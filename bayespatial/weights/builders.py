"""The ways to build Weights from data: thin doors to the modules that find the links."""

import os
from abc import ABC, abstractmethod
from typing import Any, Self

import pandas as pd

from bayespatial.base.arrays import Sparse
from bayespatial.base.errors import check_choice
from bayespatial.tables.ids import checked
from bayespatial.weights import contiguity, neighbours, pairs
from bayespatial.weights.coordinates import LonLat, points
from bayespatial.weights.links import assembled


class Builders(ABC):
    """The alternative constructors of `Weights`.

    Those for points take a DataFrame with `coords` naming two columns, a GeoDataFrame (its
    centroids) or an n x 2 array. Ids come from the index, or the column that `id` names. With
    `lonlat=True` coordinates are longitude and latitude, and distances great-circle kilometres;
    `lonlat="planar"` vouches for planar coordinates that look like degrees.
    """

    @abstractmethod
    def __init__(self, source: Any, *, ids: Any = None, normalize: str | None = None) -> None: ...

    @classmethod
    def knn(
        cls,
        data: Any,
        coords: Any = None,
        k: int = 6,
        *,
        lonlat: LonLat = False,
        id: Any = None,
        ties: str = "break",
        normalize: str | None = "row",
    ) -> Self:
        """Link each unit to its `k` nearest.

        A tie for the last place goes to the lower coordinates and then the lower id, whatever
        the order of the rows. `ties="all"` keeps every tied unit instead.
        """
        ids, xy = points(data, coords, lonlat, id)
        return cls._of_points(neighbours.knn(ids, xy, lonlat, k, ties), data, ids, normalize)

    @classmethod
    def distance(
        cls,
        data: Any,
        coords: Any = None,
        *,
        threshold: float | None = None,
        power: float | None = None,
        scale: float | None = None,
        lonlat: LonLat = False,
        id: Any = None,
        normalize: str | None = "row",
    ) -> Self:
        """Weigh a pair at distance d by exp(-d / scale) / d**power, if d <= threshold.

        Give any of the three. `threshold` alone is a distance band; without it, every pair is
        linked.
        """
        ids, xy = points(data, coords, lonlat, id)
        matrix = neighbours.by_distance(ids, xy, lonlat, threshold, power, scale)
        return cls._of_points(matrix, data, ids, normalize)

    @classmethod
    def sphere_of_influence(
        cls,
        data: Any,
        coords: Any = None,
        *,
        lonlat: LonLat = False,
        id: Any = None,
        exact: bool = False,
        normalize: str | None = "row",
    ) -> Self:
        """Link Delaunay neighbours whose nearest-neighbour circles meet.

        By default a circle on the plane is the 40-sided polygon that spdep's soi.graph draws, so
        the links are spdep's. `exact=True` uses true circles, which adds a few links in 1,000.
        """
        ids, xy = points(data, coords, lonlat, id)
        matrix = neighbours.sphere_of_influence(ids, xy, lonlat, exact)
        return cls._of_points(matrix, data, ids, normalize)

    @classmethod
    def contiguity(
        cls,
        data: Any,
        kind: str = "queen",
        *,
        tolerance: float = 0.0,
        id: Any = None,
        normalize: str | None = "row",
    ) -> Self:
        """Link polygons that share a point ("queen") or an edge ("rook").

        Boundaries within `tolerance` of each other, in the geometry's units, count as touching.
        """
        matrix, ids = contiguity.contiguity(data, kind, tolerance, id)
        return cls(matrix, ids=ids, normalize=normalize)

    @classmethod
    def from_pairs(
        cls,
        table: pd.DataFrame,
        origin: Any,
        destination: Any,
        value: Any = None,
        *,
        ids: Any = None,
        gaps: str = "raise",
        symmetric: bool = False,
        normalize: str | None = "row",
    ) -> Self:
        """Weights from a table with a row for each pair. The origin is the unit affected.

        `value` is a column's name, or the values themselves; without it each row is a link of
        weight 1. `ids` chooses the units and their order. A pair that is absent or has no value
        is an error, unless `gaps="zero"`. `symmetric=True` mirrors pairs that are listed once.
        """
        matrix, ids = pairs.from_pairs(table, origin, destination, value, ids, gaps, symmetric)
        return cls(matrix, ids=ids, normalize=normalize)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike,
        *,
        ids: Any = None,
        normalize: str | None = None,
        format: str | None = None,
        values: str | None = None,
        symmetric: bool | None = None,
        diagonal: str = "raise",
        gaps: str = "raise",
        origin: str | None = None,
        destination: str | None = None,
        value: str | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """Read a GAL or GWT file, or a table that is a list of links or a square matrix.

        Links without values are row-normalised, and values are used as given, unless `normalize`
        says otherwise. If the values are distances, `values="binary"` ignores them and
        `"inverse"` inverts them; both are then row-normalised. `symmetric=True` mirrors pairs
        that are listed once, and `gaps="zero"` counts empty cells as zero.

        `ids` lists every unit: it supplies the islands that a list of links leaves out, and it
        labels, in order, the units of a file that only numbers them. `format` is "gal", "gwt",
        "edges" or "matrix". `origin`, `destination` and `value` name the columns of a list of
        links. The other options are those of `read_table`.
        """
        from bayespatial.weights.files import read_links

        check_choice("values", values, [None, "given", "binary", "inverse"])
        check_choice("diagonal", diagonal, ["raise", "drop"])
        check_choice("gaps", gaps, ["raise", "zero"])
        roles = {"origin": origin, "destination": destination, "value": value}
        links = read_links(path, format, roles, sep, decimal, encoding, sheet)
        ids = None if ids is None else checked(ids, "ids=")
        matrix, ids = assembled(links, ids, values, diagonal, gaps, symmetric)
        default = "row" if values in ("binary", "inverse") else links.normalize
        return cls(matrix, ids=ids, normalize=default if normalize is None else normalize)

    @classmethod
    def _of_points(cls, matrix: Sparse, data: Any, ids: pd.Index, normalize: str | None) -> Self:
        labelled = isinstance(data, pd.DataFrame | pd.Series)
        return cls(matrix, ids=ids if labelled else None, normalize=normalize)
