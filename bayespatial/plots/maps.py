"""One value a unit, on points or polygons."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, check_choice, count, listing, warn
from bayespatial.base.summaries import COLUMNS
from bayespatial.base.text import plot_label
from bayespatial.plots.style import axes
from bayespatial.prediction.places import places
from bayespatial.weights.coordinates import numbers, points

_BY_VARIABLE = ["coefficient", "direct", "indirect", "total", "emitted"]


def _values(fit: Any, what: Any, variable: str | None, column: str) -> tuple[pd.Series, str]:
    if isinstance(what, pd.Series):
        return what, "" if what.name is None else str(what.name)
    if isinstance(what, pd.DataFrame):
        check_choice("column", column, what.columns)
        return what[column], column
    check_choice("what", what, ["trend", *_BY_VARIABLE, "raw", "filtered"])
    check_choice("column", column, COLUMNS)
    if what in _BY_VARIABLE and variable is None:
        raise BayespatialError(f'Name the variable too, as in plot_map("{what}", "x").')
    if what == "trend":
        table, label = fit.term(variable), variable or "spatial trend"
    elif what == "coefficient":
        table, label = fit.coefficients(variable), f"coefficient of {variable}"
    elif what in _BY_VARIABLE:
        table, label = fit.unit_impacts(variable, what), f"{what} impact of {variable}"
    else:
        table, label = fit.residuals(what), f"{what} residual"
    return table[column], label if column == "estimate" else f"{label} ({column})"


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
    fit: Any, what: Any, variable: str | None, coords: Any, data: Any, column: str, ax: Any
) -> Any:
    series, label = _values(fit, what, variable, column)
    table, coords = places(fit._spec, data, coords, series.index)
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
