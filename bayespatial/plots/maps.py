"""One value a unit, on points or polygons."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.foreign import OnAxes
from bayespatial.base.text import plot_label
from bayespatial.plots.style import axes
from bayespatial.weights.coordinates import Coords, numbers, points


def _colours(values: Array) -> ScalarMappable:
    # A few extreme units must not use up the colours; the bar's arrows say that they are cut.
    low, high = np.quantile(values, [0.005, 0.995] if len(values) > 200 else [0, 1])
    size = max(-low, high)
    if high - low <= 1e-5 * size:  # a constant, whose rounding errors are no pattern
        low, high = low - (size or 1) / 10, high + (size or 1) / 10
    if low < 0 < high:
        return ScalarMappable(Normalize(-max(-low, high), max(-low, high)), "RdBu_r")
    return ScalarMappable(Normalize(low, high), "viridis")


def plot_map(
    series: pd.Series, label: str, table: pd.DataFrame, coords: Coords, ax: OnAxes
) -> Axes:
    """`table` has a row for each value, with the columns `coords` or else with shapes."""
    values = numbers(series, label)
    shown = np.isfinite(values)
    if coords is None:
        shown &= ~(table.geometry.isna() | table.geometry.is_empty).to_numpy()
    if not shown.any():
        raise BayespatialError("No unit has both a value and a place, so there is nothing to map.")
    if not shown.all():
        warn(
            f"The map leaves out {count(int((~shown).sum()), 'unit')} without a value or a shape "
            f"(ids {listing(series.index[~shown])})."
        )
    table, values = table[shown], values[shown]
    colours, size = _colours(values), float(np.clip(20_000 / len(values), 1, 40))
    if coords is None:
        ax, edges = axes(ax, (6.5, 4.5)), 0.2 * (len(values) < 3000)
        style = {"markersize": size, "edgecolor": "0.5", "linewidth": edges}
        table.geometry.plot(color=colours.to_rgba(values), ax=ax, **style)
        ax.set_axis_off()
    else:
        xy, ax = points(table, coords, "planar")[1], axes(ax, (6.5, 4.5))
        style = {"s": size, "edgecolors": "0.5", "linewidths": 0.1}
        ax.scatter(*xy.T, c=values, cmap=colours.cmap, norm=colours.norm, **style)
        ax.set(xlabel=plot_label(coords[0]), ylabel=plot_label(coords[1]))
        spans = np.ptp(xy, axis=0)
        ax.set_aspect("equal" if spans.max() < 10 * spans.min() else "auto")
        ax.locator_params(nbins=5)
    cut = int(values.min() < colours.norm.vmin) + 2 * int(values.max() > colours.norm.vmax)
    extend = ["neither", "min", "max", "both"][cut]
    ax.figure.colorbar(colours, ax=ax, label=plot_label(label), shrink=0.7, extend=extend)
    return ax
