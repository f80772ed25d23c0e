"""Links between polygons that touch."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.checks import check_choice, check_positive
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.ids import ids_of
from bayespatial.weights.coordinates import warn_of_repeats, warn_of_units
from bayespatial.weights.sources import from_links


def contiguity(
    data: pd.DataFrame, kind: str, tolerance: float, id: Hashable
) -> tuple[Sparse, pd.Index]:
    import shapely

    check_choice("kind", kind, ["queen", "rook"])
    check_positive("tolerance", tolerance, zero=True)
    if not hasattr(getattr(data, "geometry", None), "crs"):
        raise BayespatialError(
            "Contiguity needs a GeoDataFrame of polygons, such as read_table gives for a "
            "shapefile. For points, use Weights.knn or Weights.sphere_of_influence."
        )
    ids = ids_of(data.to_frame() if isinstance(data, pd.Series) else data, id)
    shapes = np.array(data.geometry, dtype=object)
    bad = (shapely.get_dimensions(shapes) != 2) | shapely.is_empty(shapes)
    if bad.any():
        raise BayespatialError(
            f"Contiguity needs polygons, and there is none in {count(int(bad.sum()), 'row')} (ids "
            f"{listing(ids[bad])}). Drop those rows; for points, use Weights.knn or "
            "Weights.sphere_of_influence."
        )
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    measures = shapely.bounds(shapes), shapely.area(shapes), shapely.length(shapes)
    warn_of_repeats(ids, np.column_stack(measures), "shapes")
    warn_of_units(data, None, tolerance=tolerance)
    units, crs = np.arange(len(ids)), data.geometry.crs
    if crs is not None and crs.is_geographic:
        _warn_of_degrees(tolerance)
        # A copy of each shape at the antimeridian meets its neighbours on the other side.
        west = np.flatnonzero(measures[0][:, 0] <= -180 + tolerance + 1e-9)
        copies = shapely.transform(shapes[west], lambda points: points + [360, 0])
        shapes, units = np.append(shapes, copies), np.append(units, west)
    tree = shapely.STRtree(shapes)
    first, second = _pairs_within(tree, tolerance)
    _warn_of_gaps(tree, ids, units, _linked(units, first, second), tolerance)
    if kind == "rook":
        edge = _share_an_edge(shapes[first], shapes[second], tolerance)
        first, second = first[edge], second[edge]
    return _linked(units, first, second), ids


def _linked(units: Array, first: Array, second: Array) -> Sparse:
    """Both ways, between the units that pairs of shapes belong to."""
    apart = units[first] != units[second]
    links = from_links(units[first][apart], units[second][apart], 1.0, units.max(initial=-1) + 1)
    return ((links + links.T) > 0).astype(float)


def _warn_of_degrees(tolerance: float) -> None:
    if tolerance >= 0.01:
        warn(
            f"The reference system is geographic, so tolerance={tolerance:g} is in degrees: about "
            f"{111 * tolerance:,.0f} km. Project the data to give it in metres."
        )


def _pairs_within(tree: Any, distance: float) -> tuple[Array, Array]:
    if distance:
        first, second = tree.query(tree.geometries, predicate="dwithin", distance=distance)
    else:
        first, second = tree.query(tree.geometries, predicate="intersects")
    return first[first < second], second[first < second]


def _share_an_edge(first: Array, second: Array, tolerance: float) -> Array:
    import shapely

    if tolerance == 0:
        return shapely.get_dimensions(shapely.intersection(first, second)) >= 1
    overlap = shapely.intersects(*(shapely.buffer(s, -tolerance / 2) for s in (first, second)))
    lengths = []
    for one, other in ((first, second), (second, first)):  # snapping is not symmetric
        one = shapely.snap(shapely.boundary(one), shapely.boundary(other), tolerance)
        other = shapely.snap(shapely.boundary(other), one, tolerance)
        lengths.append(shapely.length(shapely.intersection(one, other)))
    return overlap | (np.maximum(*lengths) > 2 * tolerance)


def _warn_of_gaps(tree: Any, ids: pd.Index, units: Array, links: Sparse, tolerance: float) -> None:
    """Gaps far narrower than a polygon are faults of digitising, and cost links unseen."""
    import shapely

    if not len(ids):
        return
    parts, part = connected_components(links, directed=False)
    size = np.sqrt(np.median(shapely.area(tree.geometries)))
    # A wider gap is suspect too, where it is all that splits the map.
    for share in (1e-5, 3e-4, 1e-2)[: 2 + (parts > 1)]:
        if (hair := float(f"{share * size:.0e}")) <= tolerance or (tolerance and share < 1e-2):
            continue
        near, far = (units[ends] for ends in _pairs_within(tree, hair))
        missed = (
            part[near] != part[far] if share == 1e-2 else (near != far) & _absent(links, near, far)
        )
        if missed.any():
            pairs = [f"{ids[i]} and {ids[j]}" for i, j in zip(near[missed][:4], far[missed])]
            warn(
                f"Polygons come within {hair:g} of each other without touching, in "
                f"{count(int(missed.sum()), 'pair')} (such as {'; '.join(pairs)}). Pass "
                f"tolerance={hair:g} to count them as neighbours."
            )
            return
    sizes = np.sort(np.bincount(part))[::-1]
    if (sizes > 1).sum() > 1:
        warn(
            f"The map falls into {parts:,} parts with no link between them (of "
            f"{listing(sizes)} polygons). If they should touch, pass tolerance=."
        )


def _absent(links: Sparse, rows: Array, columns: Array) -> Array:
    return links[rows, columns] == 0 if len(rows) else np.zeros(0, dtype=bool)
