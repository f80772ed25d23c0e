"""Coordinates of units: reading and checking them, and the distances between them."""

import re
from collections.abc import Hashable, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.checks import check_positive
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.limits import check_dense
from bayespatial.base.precision import SINGLE, is_single
from bayespatial.tables.ids import ids_of
from bayespatial.tables.kinds import Table, as_pandas, plain
from bayespatial.tables.names import column
from bayespatial.weights.provenance import Places, Provenance, corners_of

EARTH_RADIUS_KM = 6371.0

# "planar" vouches for coordinates that would otherwise be suspected of being degrees.
LonLat: TypeAlias = bool | Literal["planar"]
Points: TypeAlias = Table | pd.Series | ArrayLike  # a table, its shapes, or an n x 2 array
Coords: TypeAlias = Sequence[Hashable] | None  # the names of two columns

_LONGITUDE = {"lon", "long", "lng", "longitude", "longitud", "intptlon"}
_LATITUDE = {"lat", "latitude", "latitud", "intptlat"}


def on_sphere(lonlat: LonLat) -> bool:
    if isinstance(lonlat, bool | np.bool_):
        return bool(lonlat)
    if isinstance(lonlat, str) and lonlat == "planar":
        return False
    raise BayespatialError(f'lonlat={lonlat!r} must be True, False or "planar".')


def located(data: Points, coords: Coords, id: Hashable) -> Points:
    """Another library's table as pandas's, unless it is to be read as an n x 2 array."""
    return data if coords is None and id is None else as_pandas(data)


def one_row_a_unit(data: Points, coords: Coords, id: Hashable) -> Points:
    """A long table's first row of each unit. Any other table stays as it is."""
    data = located(data, coords, id)
    if not isinstance(data, pd.DataFrame | pd.Series):
        return data
    table = data.to_frame() if isinstance(data, pd.Series) else data
    is_paired = id is None and table.index.nlevels == 2
    units = table.index.get_level_values(0) if is_paired else table.index
    units = units if id is None else pd.Index(column(table, id))
    if units.nlevels > 1 or units.is_unique or units.hasnans:
        return data
    if coords is None:
        places = corners_of(data)
    elif isinstance(coords, list | tuple | pd.Index) and len(coords) == 2:
        places = np.column_stack([numbers(column(table, name), name) for name in coords]) @ [1, 1j]
    else:
        places = None
    if places is None:
        return data
    codes, is_first = pd.factorize(units)[0], ~units.duplicated()
    moved = (places != places[is_first][codes]) & ~(
        np.isnan(places) & np.isnan(places[is_first][codes])
    )
    if not moved.any():
        return data[is_first].set_axis(units[is_first]) if id is None else data[is_first]
    if is_paired:
        return data
    raise BayespatialError(
        f"Some ids are repeated in the data, at several places ({listing(units[moved].unique())}). "
        "Each unit needs one place; pass id= to name a column that tells them apart. If the units "
        "of a panel move, build weights for each period."
    )


def points(
    data: Points, coords: Coords, lonlat: LonLat, id: Hashable = None
) -> tuple[pd.Index, Array]:
    """The ids and an n x 2 array of coordinates, from two columns, geometries or an array."""
    spherical = on_sphere(lonlat)
    geographic, names = None, ["", ""]
    data = located(data, coords, id)
    if not isinstance(data, pd.DataFrame | pd.Series):
        xy = _from_array(data, coords, id)
        ids = pd.RangeIndex(len(xy))
    elif coords is None:
        ids = ids_of(data.to_frame() if isinstance(data, pd.Series) else data, id)
        xy, geographic = _centroids(data, spherical)
    else:
        if not isinstance(coords, list | tuple | pd.Index) or len(coords) != 2:
            raise BayespatialError('coords= must name two columns, as in coords=("east", "north").')
        if coords[0] == coords[1]:
            raise BayespatialError(f"coords= names {coords[0]!r} twice. Name two columns.")
        data = data.to_frame() if isinstance(data, pd.Series) else data
        ids, names = ids_of(data, id), [str(name) for name in coords]
        xy = np.column_stack([numbers(column(data, name), name) for name in coords])
    bad = ~np.isfinite(xy).all(axis=1)
    if bad.any():
        raise BayespatialError(
            f"Coordinates are missing or infinite for {count(int(bad.sum()), 'unit')} (ids "
            f"{listing(ids[bad])}). Fill them in, or drop those rows first."
        )
    if len(xy) < 2:
        raise BayespatialError(f"Neighbours need at least 2 units, and the data have {len(xy)}.")
    if spherical:
        _check_degrees(ids, xy, names, geographic)
    elif lonlat != "planar" and geographic is not False:
        _check_planar(xy, names, geographic)
    return ids, xy


def built_from(data: Points, coords: Coords, xy: Array, how: str) -> Provenance:
    if not isinstance(data, pd.DataFrame | pd.Series):
        return Provenance(how)
    return Provenance(
        how, places=Places.of_points(xy, coords) if coords is not None else Places.of_shapes(data)
    )


def warn_of_units(data: Points, coords: Coords, **lengths: float | None) -> None:
    """Lengths are in the reference system's unit, which users mostly take to be the metre."""
    crs = getattr(getattr(data, "geometry", None), "crs", None) if coords is None else None
    given = listing(f"{name}={value:g}" for name, value in lengths.items() if value)
    if crs is None or not given or not crs.is_projected:
        return
    axis = crs.axis_info[0]
    if abs(axis.unit_conversion_factor - 1) > 1e-3:
        warn(
            f"The unit of the reference system is the {axis.unit_name}, so that is the unit of "
            f"{given}. For metres, project the data with data.to_crs(data.estimate_utm_crs())."
        )
    elif "Pseudo Mercator" in getattr(crs.coordinate_operation, "method_name", ""):
        stretch = np.cosh(data.geometry.total_bounds[1::2] / (1000 * EARTH_RADIUS_KM)).max()  # type: ignore[union-attr]
        if stretch > 1.05:
            warn(
                f"Web Mercator stretches lengths here by up to {stretch - 1:.0%}, so {given} is "
                "not in true metres. Project the data with data.to_crs(data.estimate_utm_crs())."
            )


def warn_of_repeats(ids: pd.Index, places: Array, what: str = "coordinates") -> None:
    """`places` has a row for each unit."""
    if repeats := _repeats(ids, places):
        warn(
            f"The same {what} recur in {repeats}, and such units count as each other's "
            "nearest neighbours. If they are one place in several periods, build the weights on "
            "one row a place."
        )


def _repeats(ids: pd.Index, places: Array) -> str:
    order = np.lexsort(places.T[::-1])
    same = np.flatnonzero((places[order[1:]] == places[order[:-1]]).all(axis=1))
    pairs = [f"{ids[order[i]]} and {ids[order[i + 1]]}" for i in same[:5]]
    more = "; ..." if len(same) > 5 else ""
    return f"{count(len(same), 'row')} (ids {'; '.join(pairs)}{more})" if pairs else ""


def pair_distances(
    xy: Array, lonlat: LonLat, cutoff: float | None = None, *, name: str = "cutoff"
) -> tuple[Array, Array, Array]:
    """Rows, columns and distances of the ordered pairs i != j, sorted by row and then column.

    Distances between degrees are great-circle kilometres. A pair at the cutoff is kept, and so
    is a pair at distance 0. `name` is what messages call the cutoff.
    """
    space, n = embedded(xy, lonlat), len(xy)
    if cutoff is None:
        check_dense(
            4 * n * (n - 1),
            f"The distances between all {n:,} units",
            f"Pass {name}= to keep only the pairs within some distance.",
        )
        apart = ~np.eye(n, dtype=bool)
        rows, columns = np.nonzero(apart)
        return rows, columns, along_surface(cdist(space, space)[apart], lonlat)
    check_positive(name, cutoff)
    reach = float(cutoff)
    if on_sphere(lonlat):
        reach = 2 * EARTH_RADIUS_KM * np.sin(min(reach / EARTH_RADIUS_KM, np.pi) / 2)
    reach += rounding(space, reach)
    tree = KDTree(space)
    sample = space[:: max(1, n // 2000)]
    expected = n * (tree.query_ball_point(sample, reach, return_length=True).mean() - 1)
    check_dense(4 * expected, f"The pairs within {cutoff:g}", f"Pass a smaller {name}=.")
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    rows, columns = np.divmod(np.sort(np.concatenate([first * n + second, second * n + first])), n)
    squares = sum((axis[rows] - axis[columns]) ** 2 for axis in space.T)
    return rows, columns, along_surface(np.sqrt(squares), lonlat)


def embedded(xy: Array, lonlat: LonLat) -> Array:
    """Points whose straight-line distances rank as the true ones do."""
    if not on_sphere(lonlat):
        return xy
    # One spelling for each place, so that 180 and -180, or two ways to a pole, coincide.
    lon = np.where(xy[:, 0] >= 180, xy[:, 0] - 360, xy[:, 0]) * (np.abs(xy[:, 1]) < 90)
    lon, lat = np.radians(lon), np.radians(xy[:, 1])
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS_KM * np.column_stack(unit)


def along_surface(chords: Array, lonlat: LonLat) -> Array:
    if not on_sphere(lonlat):
        return chords
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_KM), 1))


def rounding(space: Array, distance: Array | float) -> Array | float:
    """How far two equal distances can differ by rounding, as after a change of units."""
    size = np.abs(space).max()
    # Single precision may be so coarse that to allow for all of it would move a threshold.
    stored = np.minimum(2 * SINGLE * size, 1e-4 * distance) if is_single(space) else 0.0
    return 1e-12 * distance + 8 * np.finfo(float).eps * size + stored


def check_distinct(ids: pd.Index, space: Array, why: str, way_out: str) -> None:
    """Refuse units that share their coordinates."""
    if repeats := _repeats(ids, space):
        raise BayespatialError(f"Coordinates are repeated in {repeats}, and {why}. {way_out}")


def numbers(values: pd.Series, name: Hashable) -> Array:
    """A column as floats, with NaN for its gaps."""
    values = plain(values)
    if not pd.api.types.is_numeric_dtype(values.dtype) or values.dtype.kind == "c":
        text = values.dropna().astype(str)
        odd = text[pd.to_numeric(text, errors="coerce").isna()]
        shown = listing(map(repr, (odd if len(odd) else text).unique()), 4)
        raise BayespatialError(
            f"{name!r} must hold numbers, and it holds text or other objects ({shown}). Read the "
            "file with bayespatial.read_table, or convert the column with pandas.to_numeric."
        )
    return values.to_numpy(dtype=float, na_value=np.nan)


def _from_array(data: Points, coords: Coords, id: Hashable) -> Array:
    try:
        xy = np.array(data, dtype=float)
    except (TypeError, ValueError):
        xy = np.empty(0)
    if xy.ndim != 2 or xy.shape[1] != 2 or coords is not None or id is not None:
        raise BayespatialError(
            "Pass a DataFrame with coords= naming two columns, a GeoDataFrame, or an n x 2 array "
            "of coordinates (without coords= and id=)."
        )
    return xy


def _centroids(data: pd.DataFrame, spherical: bool) -> tuple[Array, bool | None]:
    geometry = getattr(data, "geometry", None)
    if not hasattr(geometry, "crs"):
        raise BayespatialError(
            'Name the two columns of coordinates, as in coords=("east", "north"), or pass a '
            "GeoDataFrame."
        )
    import shapely

    assert geometry is not None
    shapes, crs = np.asarray(geometry), geometry.crs
    is_geographic = None if crs is None else crs.is_geographic
    if is_geographic:
        degrees = np.degrees(crs.axis_info[0].unit_conversion_factor)  # a few systems use grads
        shapes = (
            shapes if np.isclose(degrees, 1) else shapely.transform(shapes, lambda p: p * degrees)
        )
    centres = shapely.centroid(_unwrapped(shapes) if is_geographic or spherical else shapes)
    centres[shapely.is_empty(centres)] = None
    xy = np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])
    xy[:, 0] -= 360 * (bool(is_geographic) & (xy[:, 0] > 360))
    return xy, is_geographic


def _unwrapped(shapes: Array) -> Array:
    """A shape that the antimeridian cuts is put together again, east of 180 degrees."""
    import shapely

    shapes, bounds = shapes.copy(), shapely.bounds(shapes)
    for j in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > 180):
        longitudes = np.unique(shapely.get_coordinates(shapes[j])[:, 0])
        widest = np.diff(longitudes).argmax()
        east = longitudes[widest + 1]
        if east - longitudes[widest] > 180 and longitudes[0] + 360 > east:
            shapes[j] = shapely.transform(
                shapes[j], lambda p, e=east: p + np.outer(p[:, 0] < e, [360, 0])
            )
    return shapes


def _named(name: str, words: set[str]) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return bool(words & set(re.findall(r"[a-z]+", spaced.lower())))


def _in_degree_range(xy: Array) -> Array:
    return (xy[:, 0] >= -180) & (xy[:, 0] <= 360) & (np.abs(xy[:, 1]) <= 90)


def _check_degrees(ids: pd.Index, xy: Array, names: list[str], geographic: bool | None) -> None:
    if geographic is False:
        raise BayespatialError("The geometry is projected, not in degrees. Leave lonlat=True out.")
    if _named(names[0], _LATITUDE) or _named(names[1], _LONGITUDE):
        raise BayespatialError(
            f"Longitude comes first and latitude second: pass coords=({names[1]!r}, {names[0]!r})."
        )
    outside = ~_in_degree_range(xy)
    if outside.any():
        x, y = xy[outside][0]
        raise BayespatialError(
            f"lonlat=True needs longitude (-180 to 360) and then latitude (-90 to 90), and some "
            f"units lie outside (ids {listing(ids[outside])}; the first is at {x:g}, {y:g}). "
            "Check the order of coords=, or leave lonlat=True out for projected coordinates."
        )


def _check_planar(xy: Array, names: list[str], geographic: bool | None) -> None:
    """Refuse degrees where the evidence is strong, and warn where it is only suggestive."""
    if not geographic and not (_in_degree_range(xy).all() or _in_degree_range(xy[:, ::-1]).all()):
        return
    low, high = xy.min(axis=0), xy.max(axis=0)
    extent = (high - low).max()
    # Simulated points and grids start at the origin or surround it. Places on Earth seldom do.
    offset = np.maximum(low, -high).max() if (xy != np.round(xy)).any() else 0.0
    worldwide = low[0] < -90 and high[0] > 110 and low[1] > -60 and high[1] > 30
    if geographic:
        evidence, sure = "their reference system is geographic", True
    elif any(_named(name, _LONGITUDE | _LATITUDE) for name in names):
        evidence, sure = f"the columns are named {names[0]!r} and {names[1]!r}", True
    elif len(xy) >= 10 and (worldwide or offset > max(extent / 2, 5)):
        evidence = f"they span {low[0]:g} to {high[0]:g} and {low[1]:g} to {high[1]:g}"
        sure = offset > 3 * extent
    else:
        return
    message = (
        f"The coordinates look like degrees of longitude and latitude: {evidence}. Distances in "
        "degrees are distorted. Pass lonlat=True, longitude first, for great-circle kilometres, "
        'or lonlat="planar" if they do lie on a plane.'
    )
    if sure:
        raise BayespatialError(message)
    warn(message)
