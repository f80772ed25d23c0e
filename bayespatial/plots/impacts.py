"""Average impacts with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.errors import BayespatialError
from bayespatial.base.text import plot_label
from bayespatial.plots.style import COLOURS, axes


def plot_impacts(table: pd.DataFrame, response: str, prob: float, ax: Any = None) -> Any:
    if table.empty:
        raise BayespatialError("The model has no regressors, so it has no impacts to plot.")
    variables, effects = (table.index.unique(level) for level in (0, 1))
    ax, rows = axes(ax, (6, 1.3 + 0.6 * len(variables))), np.arange(len(variables))
    for k, (effect, colour, marker) in enumerate(zip(effects, COLOURS, "os^")):
        own, y = table.xs(effect, level=1), rows + 0.22 * (k - 1)
        ax.hlines(y, own["lower"], own["upper"], color=colour)
        ax.plot(own["estimate"], y, marker, color=colour, ms=4.5, label=effect)
    ax.axvline(0, color="0.6", lw=0.7, zorder=0)
    ax.set_yticks(rows, [plot_label(variable) for variable in variables])
    ax.set_ylim(len(variables) - 0.5, -0.5)
    ax.set_xlabel(plot_label(f"impact on {response}, with {100 * prob:g}% intervals"))
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
