"""Curves with their bands."""

from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.text import plot_label
from bayespatial.plots.style import COLOURS, axes


def plot_band(table: pd.DataFrame, ylabel: str, ax: Any = None, label: str | None = None) -> Any:
    """Each further call on the same axes takes the next colour."""
    ax, table = axes(ax), table.sort_index()
    drawn = sum(line.get_gid() == "curve" for line in ax.lines)
    colour, name = COLOURS[drawn % len(COLOURS)], None if label is None else plot_label(label)
    dashes = ["-", "--", ":", "-."][drawn % 4]  # so that a curve does not hide its twin
    ax.plot(table.index, table["estimate"], dashes, color=colour, label=name, gid="curve")
    ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.2, lw=0)
    if not drawn and table["lower"].min() <= 0 <= table["upper"].max():
        ax.axhline(0, color="0.6", lw=0.7, zorder=0)
    ax.set(xlabel=plot_label(table.index.name), ylabel=plot_label(ylabel))
    if label is not None:
        ax.legend(frameon=False)
    return ax


def plot_curve(
    fit: Any, variable: str, effect: str, at: Any, ax: Any, label: str | None, options: Any
) -> Any:
    table, spec = fit.curve(variable, effect, at, **options), fit._spec
    ylabel = f"{effect} effect on {spec.response.label}"
    if effect == "coefficient":
        ylabel = "coefficient" if variable == table.index.name else f"coefficient of {variable}"
    ax = plot_band(table, ylabel, ax, label)
    if sum(line.get_gid() == "curve" for line in ax.lines) == 1:
        # A rug shows where the curve rests on data.
        x = spec.design.frame.numbers(spec.design.variable(table.index.name, lags_too=True))
        x = np.sort(x[(x >= table.index.min()) & (x <= table.index.max())])
        x = x[np.linspace(0, len(x) - 1, min(len(x), 500)).astype(int)]
        style = {"color": "0.3", "alpha": 0.3, "ms": 6, "transform": ax.get_xaxis_transform()}
        ax.plot(x, np.full(len(x), 0.015), "|", **style)
    return ax


def plot_semivariogram(table: pd.DataFrame, kind: str, ax: Any) -> Any:
    ax = axes(ax)
    envelope = {"color": "0.85", "lw": 0, "label": "permutation envelope"}
    ax.fill_between(table.index, table["lower"], table["upper"], **envelope)
    ax.plot(
        table.index, table["semivariance"], "o-", ms=4, color=COLOURS[0], label=f"{kind} residuals"
    )
    ax.set(xlabel="distance", ylabel="semivariance", ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax
