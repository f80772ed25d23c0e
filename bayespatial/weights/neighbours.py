"""Links between points: nearest neighbours, distance weights and the sphere of influence."""

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay, KDTree, QhullError

from bayespatial.base.arrays import Array, Sparse, blocks
from bayespatial.base.checks import check_choice, check_count, check_positive
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.limits import check_dense
from bayespatial.weights import coordinates
from bayespatial.weights.coordinates import LonLat
from bayespatial.weights.sources import from_links


def knn(ids: pd.Index, xy: Array, lonlat: LonLat, k: int, ties: str) -> Sparse:
    check_count("k", k)
    check_choice("ties", ties, ["break", "all"])
    n = len(ids)
    if k >= n:
        raise BayespatialError(f"k={k} is too large: each of {n:,} units has {n - 1:,} others.")
    check_dense(3 * n * int(k), f"{k:,} neighbours for each of {n:,} units", "Pass a smaller k=.")
    space = coordinates.embedded(xy, lonlat)
    coordinates.warn_of_repeats(ids, space)
    rows, columns, tied = nearest(ids, space, int(k), keep_ties=ties == "all")
    if len(tied) and ties == "break":
        warn(
            f"For {count(len(tied), 'unit')} (ids {listing(ids[tied])}) several others tie for "
            f"the last of the {k} places. Ties went to the lower coordinates, then the lower id. "
            'Pass ties="all" to keep them all.'
        )
    return from_links(rows, columns, 1.0, n)


def nearest(
    ids: pd.Index, space: Array, k: int, keep_ties: bool = False, of: Array | None = None
) -> tuple[Array, Array, Array]:
    """Links from units to their k nearest, and the units with a tie for the last place."""
    order, rank_at_place = _canonical_order(ids, space)
    # Of many units at one place only the first few can win a tie.
    candidates = order if keep_ties else order[rank_at_place < k + 2]
    tree = KDTree(space[candidates], balanced_tree=False)
    relative, floor = coordinates.rounding(np.zeros(1), 1.0), coordinates.rounding(space, 0.0)
    pending = order if of is None else of
    rows, columns, tied, links, width = [], [], [], 0, k + 2
    while len(pending):
        width, unsettled = min(width, tree.n), []
        for block in blocks(len(pending), width, 2**20):
            units = pending[block]
            distance, found = tree.query(space[units], k=width)
            farthest = distance[:, -1].copy()
            distance[candidates[found] == units[:, None]] = np.inf
            last = np.partition(distance, k - 1, axis=1)[:, k - 1 : k]
            slack = relative * last + floor
            settled = (farthest > (last + slack)[:, 0]) | (width == tree.n)
            chosen = (distance <= last + slack) & settled[:, None]
            over = np.flatnonzero(chosen.sum(axis=1) > k)
            if not keep_ties:
                priority = np.where(chosen[over], found[over], tree.n)
                priority[distance[over] < (last - slack)[over]] = -1
                chosen[over] = priority <= np.sort(priority, axis=1)[:, k - 1 : k]
            links += int(chosen.sum())
            check_dense(3 * links, "Keeping every tied neighbour", 'Pass ties="break".')
            rows.append(np.repeat(units, chosen.sum(axis=1)).astype(np.int32))
            columns.append(candidates[found[chosen]].astype(np.int32))
            tied.append(units[over])
            unsettled.append(units[~settled])
        pending, width = np.concatenate(unsettled), 2 * width
    return np.concatenate(rows), np.concatenate(columns), np.sort(np.concatenate(tied))


def by_distance(
    ids: pd.Index,
    xy: Array,
    lonlat: LonLat,
    threshold: float | None,
    power: float | None,
    scale: float | None,
) -> Sparse:
    if threshold is None and power is None and scale is None:
        raise BayespatialError(
            "Say how weight depends on the distance d: threshold= for a band, power= for "
            "1 / d**power, or scale= for exp(-d / scale)."
        )
    if scale is not None:
        check_positive("scale", scale)
    if power is not None:
        check_positive("power", power, zero=True)
    space = coordinates.embedded(xy, lonlat)
    if power:
        way_out = "Use scale= or threshold= without power=, or Weights.knn."
        coordinates.check_distinct(ids, space, "1 / 0 is infinite", way_out)
    coordinates.warn_of_repeats(ids, space)
    rows, columns, distances = coordinates.pair_distances(xy, lonlat, threshold, name="threshold")
    values = distances ** -float(power or 0)
    if scale is not None:
        values *= np.exp(-distances / scale)
    if not values.any():
        gaps = coordinates.along_surface(KDTree(space).query(space, k=2)[0][:, 1], lonlat)
        raise BayespatialError(
            f"No unit has a neighbour: the nearest lies {gaps.min():.4g} to {gaps.max():.4g}"
            f"{' km' if coordinates.on_sphere(lonlat) else ''} away. Raise threshold= or scale=."
        )
    return from_links(rows, columns, values, len(ids))


def sphere_of_influence(ids: pd.Index, xy: Array, lonlat: LonLat, exact: bool) -> Sparse:
    """Delaunay edges whose ends' nearest-neighbour circles meet, as in spdep's soi.graph."""
    space, n = coordinates.embedded(xy, lonlat), len(ids)
    way_out = "Keep one row a place, or use Weights.knn or Weights.distance."
    coordinates.check_distinct(ids, space, "a triangulation needs distinct points", way_out)
    order = np.lexsort(space.T[::-1])
    space = space[order]
    chords, closest = (part[:, 1] for part in KDTree(space).query(space, k=2))
    radius = coordinates.along_surface(chords, lonlat)
    flat = _stereographic(space) if coordinates.on_sphere(lonlat) else space
    first, second = _delaunay_edges(flat)
    length = coordinates.along_surface(np.linalg.norm(space[first] - space[second], axis=1), lonlat)
    reach = radius[first] + radius[second]
    if not exact and not coordinates.on_sphere(lonlat):
        reach *= _polygon_radius(space[first] - space[second])
    cross = length <= reach + coordinates.rounding(space, reach)
    # Qhull leaves out a point that almost coincides with another; its nearest is always an edge.
    first, second = np.append(first[cross], np.arange(n)), np.append(second[cross], closest)
    links = from_links(order[first], order[second], 1.0, n)
    return ((links + links.T) > 0).astype(float)


def _polygon_radius(direction: Array) -> Array:
    """How far the regular 40-gon that spdep draws for a unit circle extends in each direction.

    Two such polygons meet when one centre lies in the polygon with the sum of their radii.
    """
    side = 2 * np.pi / 40
    angle = np.arctan2(direction[:, 1], direction[:, 0]) % side
    return np.cos(side / 2) / np.cos(angle - side / 2)


def _canonical_order(ids: pd.Index, space: Array) -> tuple[Array, Array]:
    """Units by coordinates and then id, and how many at the same place come before each."""
    order = np.lexsort(space.T[::-1])
    new_place = np.append(True, (space[order[1:]] != space[order[:-1]]).any(axis=1))
    if not new_place.all():
        by_id = id_order(ids)
        order = by_id[np.lexsort(space[by_id].T[::-1])]
    steps = np.arange(len(order))
    return order, steps - np.maximum.accumulate(np.where(new_place, steps, 0))


def id_order(ids: pd.Index) -> Array:
    """The order that sorts ids, as text if they are of mixed kinds."""
    try:
        return ids.argsort()
    except TypeError:
        return np.argsort([str(id) for id in ids])


def _stereographic(space: Array) -> Array:
    """A map of the sphere that keeps circles, and so keeps the Delaunay triangulation."""
    unit = space / np.linalg.norm(space, axis=1, keepdims=True)
    centres = np.vstack([unit.mean(axis=0) + 1e-9, np.random.default_rng(0).normal(size=(8, 3))])
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    centre = max(centres, key=lambda direction: (unit @ direction).min())
    plane = np.linalg.svd(centre[None])[2][1:]
    return unit @ plane.T / (1 + unit @ centre)[:, None]


def _delaunay_edges(plane: Array) -> tuple[Array, Array]:
    # On a grid either diagonal of a cell will do; rounding makes the choice the same in any unit.
    plane = plane - plane.min(axis=0)
    plane = np.round(plane / plane.max() * 2**36) / 2**36 - 0.5
    centred = plane - plane.mean(axis=0)
    _, spread, axes = np.linalg.svd(centred, full_matrices=False)
    if spread[1] < 1e-9 * spread[0]:
        line = np.argsort(centred @ axes[0])
        return line[:-1], line[1:]
    try:
        starts, neighbours = Delaunay(plane).vertex_neighbor_vertices
    except QhullError as error:
        raise BayespatialError("These points cannot be triangulated. Use Weights.knn.") from error
    return np.repeat(np.arange(len(plane)), np.diff(starts)), neighbours
