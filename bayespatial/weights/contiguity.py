"""Links between polygons that touch."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.checks import check_choice, check_positive
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.ids import ids_of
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
    tree = shapely.STRtree(shapes)
    first, second = _pairs_within(tree, tolerance)
    if tolerance == 0 and len(shapes):
        _warn_of_slivers(tree, ids, first, second)
    if kind == "rook":
        edge = _share_an_edge(shapes[first], shapes[second], tolerance)
        first, second = first[edge], second[edge]
    return from_links(np.append(first, second), np.append(second, first), 1.0, len(ids)), ids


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


def _warn_of_slivers(tree: Any, ids: pd.Index, first: Array, second: Array) -> None:
    """Gaps far narrower than any polygon are faults of digitising, and cost links unseen."""
    import shapely

    hair = float(f"{1e-5 * np.sqrt(np.median(shapely.area(tree.geometries))):.0e}")
    near, far = _pairs_within(tree, hair)
    missed = ~np.isin(near * len(ids) + far, first * len(ids) + second)
    if missed.any():
        pairs = [f"{ids[i]} and {ids[j]}" for i, j in zip(near[missed][:4], far[missed])]
        warn(
            f"Polygons come within {hair:g} of each other without touching, in "
            f"{count(int(missed.sum()), 'pair')} (such as {'; '.join(pairs)}). Pass "
            f"tolerance={hair:g} to count them as neighbours."
        )
