"""One value a unit, on points or polygons."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bayespatial.errors import BayespatialError, check_choice
from bayespatial.plots.style import axes
from bayespatial.text import plot_label
from bayespatial.weights.coordinates import points
from bayespatial.weights.edits import covering

_BY_VARIABLE = ["coefficient", "direct", "indirect", "total", "emitted"]


def _values(fit: Any, what: Any, variable: str | None, column: str) -> tuple[pd.Series, str]:
    if isinstance(what, pd.Series | pd.DataFrame):
        values = what[column] if isinstance(what, pd.DataFrame) else what
        return values.iloc[covering(fit._spec.ids, values.index, "the table")], str(values.name)
    check_choice("what", what, ["trend", *_BY_VARIABLE, "raw", "filtered"])
    check_choice("column", column, ["estimate", "sd", "lower", "upper"])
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


def plot_map(
    fit: Any, what: Any, variable: str | None, coords: Any, data: Any, column: str, ax: Any
) -> Any:
    places, coords = fit._places(data, coords)
    series, label = _values(fit, what, variable, column)
    values, ax = series.to_numpy(dtype=float), axes(ax, (6.5, 4.5))
    # A few extreme units must not use up the colours; the bar's arrows say that they are cut.
    low, high = np.quantile(values, [0.005, 0.995] if len(values) > 200 else [0, 1])
    cmap = "RdBu_r" if low < 0 < high else "viridis"
    norm = Normalize(-max(-low, high), max(-low, high)) if low < 0 < high else Normalize(low, high)
    size = float(np.clip(20_000 / len(values), 1, 40))
    if coords is None:
        edges = {"edgecolor": "0.5", "linewidth": 0.2 * (len(values) < 3000)}
        places.geometry.plot(
            color=ScalarMappable(norm, cmap).to_rgba(values), ax=ax, markersize=size, **edges
        )
        ax.set_axis_off()
    else:
        x, y = points(places, coords, "planar")[1].T
        ax.scatter(x, y, c=values, s=size, cmap=cmap, norm=norm, edgecolors="0.5", linewidths=0.1)
        ax.set(xlabel=plot_label(coords[0]), ylabel=plot_label(coords[1]), aspect="equal")
        ax.locator_params(nbins=5)
    cut = (values.min() < norm.vmin) + 2 * (values.max() > norm.vmax)
    extend = ["neither", "min", "max", "both"][cut]
    bar = {"label": plot_label(label), "shrink": 0.7, "extend": extend}
    ax.figure.colorbar(ScalarMappable(norm, cmap), ax=ax, **bar)
    return ax
