"""Values on points or polygons, a surface between them, and an outline behind."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.foreign import OnAxes
from bayespatial.base.text import plot_label
from bayespatial.plots.style import axes
from bayespatial.weights.coordinates import Coords, numbers, points

_CELLS, _REACH = 100, 0.04  # along a surface's longer side; the share of it that a unit shows


def _colours(values: Array) -> ScalarMappable:
    # A few extreme units must not use up the colours; the bar's arrows say that they are cut.
    low, high = np.quantile(values, [0.005, 0.995] if len(values) > 200 else [0, 1])
    size = max(-low, high)
    if high - low <= 1e-5 * size:  # a constant, whose rounding errors are no pattern
        low, high = low - (size or 1) / 10, high + (size or 1) / 10
    if low < 0 < high:
        return ScalarMappable(Normalize(-max(-low, high), max(-low, high)), "RdBu_r")
    return ScalarMappable(Normalize(low, high), "viridis")


def _cut(values: Array, low: float, high: float) -> str:
    """The ends of a colour bar that get an arrow."""
    return ["neither", "min", "max", "both"][int(values.min() < low) + 2 * int(values.max() > high)]


def _is_to_scale(xy: Array) -> bool:
    spans = np.ptp(xy, axis=0)
    return bool(spans.max() < 10 * spans.min())


def _set_plane(ax: Axes, xy: Array, names: Sequence[Hashable]) -> None:
    ax.set(xlabel=plot_label(names[0]), ylabel=plot_label(names[1]))
    ax.set_aspect("equal" if _is_to_scale(xy) else "auto")
    ax.locator_params(nbins=5)


def shown_units(ids: pd.Index, has_value: Array, table: pd.DataFrame, coords: Coords) -> Array:
    """Which have both a value and a place. The others are reported."""
    shown = has_value.copy()
    if coords is None:
        shown &= ~(table.geometry.isna() | table.geometry.is_empty).to_numpy()
    if not shown.any():
        raise BayespatialError("No unit has both a value and a place, so there is nothing to map.")
    if not shown.all():
        warn(
            f"The map leaves out {count(int((~shown).sum()), 'unit')} without a value or a shape "
            f"(ids {listing(ids[~shown])})."
        )
    return shown


def paint_units(
    table: pd.DataFrame,
    coords: Coords,
    ax: OnAxes,
    values: Array,
    scale: ScalarMappable | None = None,
) -> Axes:
    """Shapes or points. Without a scale, the values are colours."""
    size = float(np.clip(20_000 / len(values), 1, 40))
    if coords is None:
        ax, edges = axes(ax, (6.5, 4.5)), 0.2 * (len(values) < 3000)
        style = {"markersize": size, "edgecolor": "0.5", "linewidth": edges}
        table.geometry.plot(color=scale.to_rgba(values) if scale else values, ax=ax, **style)
        ax.set_axis_off()
    else:
        xy, ax = points(table, coords, "planar")[1], axes(ax, (6.5, 4.5))
        style = {"s": size, "edgecolors": "0.5", "linewidths": 0.1}
        style |= {"cmap": scale.cmap, "norm": scale.norm} if scale else {}
        ax.scatter(*xy.T, c=values, **style)
        _set_plane(ax, xy, coords)
    return ax


def plot_map(
    series: pd.Series,
    label: str,
    table: pd.DataFrame,
    coords: Coords,
    ax: OnAxes,
    is_probability: bool = False,
) -> Axes:
    """`table` has a row for each value, with the columns `coords` or else with shapes."""
    values = numbers(series, label)
    shown = shown_units(series.index, np.isfinite(values), table, coords)
    table, values = table[shown], values[shown]
    colours = _colours(values)
    if is_probability:  # even odds are white, on every map
        colours = ScalarMappable(Normalize(0, 1), "RdBu_r")
    ax = paint_units(table, coords, ax, values, colours)
    extend = _cut(values, colours.norm.vmin, colours.norm.vmax)
    ax.figure.colorbar(colours, ax=ax, label=plot_label(label), shrink=0.7, extend=extend)
    return ax


def plot_surface(
    function: Callable[[Array], Array], label: str, xy: Array, names: Sequence[str], ax: OnAxes
) -> Axes:
    """Contours of a function of places, left blank far from the units at `xy`."""
    low, spans = xy.min(axis=0), np.ptp(xy, axis=0)
    unit = np.full(2, spans.max()) if _is_to_scale(xy) else spans
    sides = map(np.linspace, low, xy.max(axis=0), np.ceil(_CELLS * spans / unit).astype(int))
    grid = np.stack(np.meshgrid(*sides), axis=-1)
    tree = KDTree(places := np.unique(xy, axis=0) / unit)
    spacing = np.median(tree.query(places, 2)[0][:, 1])
    near = tree.query(grid / unit)[0] <= max(_REACH, 2 * spacing)
    ax, heights = axes(ax, (6.5, 4.5)), np.full(near.shape, np.nan)
    heights[near] = function(grid[near])
    # The colours are those of the units' own map, which the surface's fringes would use up.
    colours = _colours(heights.ravel()[near.ravel()][KDTree(grid[near] / unit).query(places)[1]])
    levels = MaxNLocator(14).tick_values(colours.norm.vmin, colours.norm.vmax)
    extend = _cut(heights[near], levels[0], levels[-1])
    east, north = np.moveaxis(grid, -1, 0)
    filled = ax.contourf(east, north, heights, levels, cmap=colours.cmap, extend=extend)
    size = float(np.clip(1500 / len(places), 0.05, 6))
    ax.scatter(*(places * unit).T, s=size, color="0.15", alpha=0.5, linewidths=0)
    _set_plane(ax, xy, names)
    ax.figure.colorbar(filled, ax=ax, label=plot_label(label), shrink=0.7)
    return ax


def add_outline(ax: Axes, outline: pd.DataFrame | pd.Series, xy: Array) -> None:
    """Shapes behind the units at `xy`, which alone set the view."""
    shapes = outline.geometry
    west, south, east, north = shapes.total_bounds
    if not ((xy >= [west, south]) & (xy <= [east, north])).all(axis=1).any():
        raise BayespatialError(
            "No unit lies within the bounds of outline=. Give it in the coordinates of the units, "
            "with to_crs(), and name those east first, as in coords=('lon', 'lat')."
        )
    view, labels, drawn = ax.dataLim.frozen(), (ax.get_xlabel(), ax.get_ylabel()), ax.collections[:]
    shapes.plot(ax=ax, color="0.9", edgecolor="white", linewidth=0.5, zorder=0, aspect=None)
    for collection in set(ax.collections) - set(drawn):
        collection.set(gid="outline", in_layout=False)
    ax.dataLim.set(view)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.autoscale_view()
