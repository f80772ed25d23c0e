"""Estimates with their intervals: curves with bands, and impacts with bars."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.base.text import plot_label
from bayespatial.plots.style import COLOURS, axes

_UNEQUAL, _MANY_LEVELS = 12.0, 8


def plot_band(
    table: pd.DataFrame, ylabel: str, ax: OnAxes = None, label: str | None = None
) -> Axes:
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


def add_prior(ax: OnAxes, table: pd.DataFrame, prob: float) -> Axes:
    """A grey band behind the curves. Its edges show where they cover it."""
    ax, table, label = axes(ax), table.sort_index(), f"{100 * prob:g}% of the prior"
    style = {"facecolor": "0.92", "edgecolor": "0.55", "lw": 0.7, "zorder": -1, "gid": "prior"}
    ax.fill_between(table.index, table["lower"], table["upper"], label=label, **style)
    return ax


def add_rug(ax: Axes, x: Array, table: pd.DataFrame) -> Axes:
    """It shows where the first curve on the axes rests on data."""
    if sum(line.get_gid() == "curve" for line in ax.lines) == 1:
        x = np.sort(x[(x >= table.index.min()) & (x <= table.index.max())])
        x = x[np.linspace(0, len(x) - 1, min(len(x), 500)).astype(int)]
        style = {"color": "0.3", "alpha": 0.3, "ms": 6, "transform": ax.get_xaxis_transform()}
        ax.plot(x, np.full(len(x), 0.015), "|", **style)
    return ax


def plot_over_time(
    table: pd.DataFrame, variable: str, response: str, prob: float, ax: OnAxes
) -> Axes:
    ax = axes(ax)
    for effect in table.index.unique("effect"):
        path = table.xs(effect, level="effect").rename_axis(
            f"periods since a lasting rise in {variable}"
        )
        plot_band(path, f"impact on {response}, with {100 * prob:g}% bands", ax, effect)
    ax.axhline(0, color="0.6", lw=0.7, zorder=0)
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_event_study(
    table: pd.DataFrame, effects: list[str], response: str, prob: float, ax: OnAxes
) -> Axes:
    ax = axes(ax)
    for k, (effect, colour, marker) in enumerate(zip(effects, COLOURS, "os^")):
        path = table.xs(effect, level="effect")
        x = path.index + 0.16 * (k - (len(effects) - 1) / 2)
        ax.vlines(x, path["lower"], path["upper"], color=colour)
        ax.plot(x, path["estimate"], marker, color=colour, ms=4.5, label=effect)
    ax.axhline(0, color="0.6", lw=0.7, zorder=0)
    ax.axvline(-0.5, color="0.6", lw=0.7, ls="--", zorder=0)
    ax.locator_params(axis="x", integer=True)
    ylabel = plot_label(f"impact on {response}, with {100 * prob:g}% intervals")
    ax.set(xlabel="periods since adoption", ylabel=ylabel)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_semivariogram(table: pd.DataFrame, kind: str, ax: OnAxes) -> Axes:
    ax = axes(ax)
    envelope = {"color": "0.85", "lw": 0, "label": "permutation envelope"}
    ax.fill_between(table.index, table["lower"], table["upper"], **envelope)
    name = f"{kind} residuals"
    ax.plot(table.index, table["semivariance"], "o-", ms=4, color=COLOURS[0], label=name)
    ax.set(xlabel="distance", ylabel="semivariance", ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def _steps(table: pd.DataFrame, spreads: pd.Series) -> pd.Series:
    """Where the variables' impacts are far apart, the power of 10 nearest to each one's spread."""
    sizes = table[["estimate", "lower", "upper"]].abs().max(axis=1).groupby(level=0).max()
    powers = np.log10(spreads.where(spreads > 0, 1.0)).round()
    return 10 ** (powers * (sizes.max() > _UNEQUAL * sizes.min()))


def without_many_levels(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Less the categories whose levels would crowd the rest out, and a line that says so."""
    owners = table.index.get_level_values(0).str.partition("[T.").get_level_values(0)
    sizes = owners.value_counts(sort=False) // 3
    many = sizes[sizes > _MANY_LEVELS]
    if many.empty or len(many) == len(sizes):
        return table, ""
    names = listing(f"the {size} levels of {name}" for name, size in many.items())
    return table[~owners.isin(many.index)], f"Not shown: {names}"


def plot_impacts(
    table: pd.DataFrame,
    spreads: pd.Series,
    response: str,
    prob: float,
    ax: OnAxes = None,
    note: str = "",
) -> Axes:
    if table.empty:
        raise BayespatialError("The model has no regressors, so it has no impacts to plot.")
    variables, effects = (table.index.unique(level) for level in (0, 1))
    steps, rows = _steps(table, spreads), np.arange(len(variables))
    ax = axes(ax, (6, 1.3 + min(0.6 * len(rows), 4 + 0.25 * len(rows))))
    table = table.mul(steps, axis=0, level=0)
    labels = [name if step == 1 else f"{name}, per {step:,.12g}" for name, step in steps.items()]
    for k, (effect, colour, marker) in enumerate(zip(effects, COLOURS, "os^")):
        intervals, y = table.xs(effect, level=1), rows + 0.22 * (k - 1)
        ax.hlines(y, intervals["lower"], intervals["upper"], color=colour)
        ax.plot(intervals["estimate"], y, marker, color=colour, ms=4.5, label=effect)
    ax.axvline(0, color="0.6", lw=0.7, zorder=0)
    ax.set_yticks(rows, list(map(plot_label, labels)))
    ax.set_ylim(len(variables) - 0.5, -0.5)
    ax.set_xlabel(
        plot_label(f"impact on {response}, with {100 * prob:g}% intervals\n{note}".strip())
    )
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
