"""Moran's scatterplot, and the map of local clusters."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

from bayespatial.base.foreign import OnAxes
from bayespatial.base.text import plot_label
from bayespatial.diagnostics.local_moran import ISLAND, NONE, QUADRANTS
from bayespatial.plots.maps import paint_units, shown_units
from bayespatial.plots.style import COLOURS, axes
from bayespatial.weights.coordinates import Coords

_CLUSTERS = dict(zip(QUADRANTS, ["#B2182B", "#F4A582", "#92C5DE", "#2166AC"]))
_CLUSTERS |= {NONE: "#E8E8E8", ISLAND: "#555555"}


def plot_moran(table: pd.DataFrame, morans_i: float, label: str, ax: OnAxes) -> Axes:
    ax, x, y = axes(ax, (4.8, 4.2)), table["value"].to_numpy(), table["lag"].to_numpy()
    for through_zero in (ax.axhline, ax.axvline):
        through_zero(0, color="0.7", linewidth=0.8, zorder=0)
    size = float(np.clip(5000 / len(x), 1, 20))
    ax.scatter(x, y, s=size, color=COLOURS[0], alpha=0.6, linewidths=0)
    ends = np.array([x.min(), x.max()])
    line = y.mean() + ends * (x @ y) / (x @ x)
    ax.plot(ends, line, color=COLOURS[1], label=f"Moran's I = {morans_i:.2f}")
    ax.set(xlabel=f"{plot_label(label)} (standardised)", ylabel="its spatial lag")
    ax.legend(frameon=False)
    return ax


def plot_clusters(
    clusters: pd.Series, title: str, table: pd.DataFrame, coords: Coords, ax: OnAxes
) -> Axes:
    shown = shown_units(clusters.index, np.ones(len(clusters), dtype=bool), table, coords)
    # The clusters come last, so that other points do not hide them.
    order = np.flatnonzero(shown)[np.argsort(clusters.to_numpy()[shown] != NONE, kind="stable")]
    colours = to_rgba_array([_CLUSTERS[name] for name in clusters.iloc[order]])
    ax, counts = paint_units(table.iloc[order], coords, ax, colours), clusters[shown].value_counts()
    keys = [
        Patch(facecolor=colour, edgecolor="0.5", linewidth=0.3, label=f"{name} ({counts[name]:,})")
        for name, colour in _CLUSTERS.items()
        if counts[name] or name != ISLAND
    ]
    ax.legend(handles=keys, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set_title(plot_label(title), fontsize="medium")
    return ax
