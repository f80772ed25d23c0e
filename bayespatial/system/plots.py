"""Plots of a system's coefficients, which have one estimate for each row of the data."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import count
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.base.text import plot_label
from bayespatial.plots.style import COLOURS, axes
from bayespatial.system.reference.density_test import rule_of_thumb

if TYPE_CHECKING:
    from matplotlib.artist import Artist

_WILD = 2.0  # times the width of the middle 70%, so 5 sds out if the values are normal


def _legend_above(ax: Axes, handles: list[Artist], names: list[str]) -> None:
    """These plots fill their axes, so the legend gets room of its own."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.12 * min(len(names), 5) * (high - low))
    ax.legend(handles, names, frameon=False, fontsize="small", markerscale=2, loc="upper left")


def _view(samples: Iterable[Array]) -> tuple[float, float]:
    """A range that holds every sample but for its wild values, which lie far beyond its bulk."""
    ends = []
    for values in samples:
        low, high = np.quantile(values, [0.15, 0.85])
        reach = _WILD * (high - low) if high - low > 1e-9 * np.abs(values).max() else np.inf
        tame = values[(low - reach <= values) & (values <= high + reach)]
        ends += [tame.min(), tame.max()]
    margin = 0.05 * (np.ptp(ends) or abs(ends[0]) or 1.0)
    return min(ends) - margin, max(ends) + margin


def _note_the_unseen(
    ax: Axes, values: Array, view: tuple[float, float], height: float = 0.02
) -> None:
    """`values` has a row for each row of the data."""
    beyond = ((values < view[0]) | (values > view[1])).reshape(len(values), -1).any(axis=1)
    if beyond.any():
        farthest = values.flat[np.abs(values - np.mean(view)).argmax()]
        text = (
            f"{count(int(beyond.sum()), 'row')} off the axes, out to {float(f'{farthest:.3g}'):,g}"
        )
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        ax.text(
            0.98,
            height,
            text,
            transform=ax.transAxes,
            ha="right",
            va="bottom",
            size="small",
            bbox=box,
        )


def plot_diagonal(table: pd.DataFrame, label: str, prob: float, ax: OnAxes = None) -> Axes:
    """The 45-degree plot of Henderson, Kumbhakar and Parmeter (2012)."""
    ax, estimate = axes(ax), table["estimate"]
    clear = ((table["lower"] > 0) | (table["upper"] < 0)).to_numpy()
    for chosen, colour, verb in ((~clear, COLOURS[5], "holds"), (clear, COLOURS[1], "excludes")):
        name = f"{100 * prob:g}% interval {verb} 0 ({chosen.sum():,} rows)"
        ax.plot(estimate[chosen], table["upper"][chosen], "v", color=colour, ms=2.5, label=name)
        ax.plot(estimate[chosen], table["lower"][chosen], "^", color=colour, ms=2.5)
    ax.plot(estimate, estimate, ".", color="black", ms=2.5)
    ax.axhline(0, color="0.4", lw=0.7, ls=":")
    ax.axline((0, 0), slope=1, color="0.4", lw=0.7)
    values = table[["estimate", "lower", "upper"]].to_numpy()
    view = _view([*values.T, np.zeros(1)])
    ax.set(xlabel=plot_label(label), ylabel="estimate and interval", xlim=view, ylim=view)
    ax.set_aspect("equal")
    options = {"fontsize": "small", "markerscale": 2, "borderaxespad": 0.2, "handletextpad": 0.2}
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.22), **options)
    _note_the_unseen(ax, values, view)
    return ax


def plot_densities(samples: dict[str, Array], label: str, ax: OnAxes = None) -> Axes:
    ax = axes(ax)
    for (name, values), colour in zip(samples.items(), cycle(COLOURS)):
        if not np.ptp(values) > 1e-10 * np.abs(values).max():
            ax.axvline(values[0], color=colour, label=plot_label(name))
            continue
        width = rule_of_thumb(values)
        centres = np.quantile(values, np.linspace(0, 1, 60))[:, None]
        around = centres + width * np.linspace(-3, 3, 13)
        grid = np.unique(around)
        density = [np.exp(-0.5 * ((point - values) / width) ** 2).mean() for point in grid]
        ax.plot(grid, density / (width * np.sqrt(2 * np.pi)), color=colour, label=plot_label(name))
    ax.set(xlabel=plot_label(label), ylabel="density of the rows' estimates", ylim=(0, None))
    every, view = np.concatenate(list(samples.values())), _view(samples.values())
    if not view[0] <= every.min() <= every.max() <= view[1]:
        ax.set_xlim(view)
        _note_the_unseen(ax, every, view, 0.92)
    _legend_above(ax, ax.lines[-len(samples) :], [plot_label(name) for name in samples])
    return ax


def plot_boxes(samples: dict[str, Array], label: str, quartiles: bool, ax: OnAxes = None) -> Axes:
    ax, size, handles = axes(ax), len(samples), []
    for k, (values, colour) in enumerate(zip(samples.values(), cycle(COLOURS))):
        pieces = np.array_split(np.sort(values), 4) if quartiles else [values]
        drawn = ax.boxplot(
            pieces,
            positions=np.arange(4) + 0.8 * ((k + 0.5) / size - 0.5) if quartiles else [k],
            widths=0.7 / size if quartiles else 0.5,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": colour, "alpha": 0.7},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
        handles.append(drawn["boxes"][0])
    names = [plot_label(name) for name in samples]
    if quartiles:
        ax.set_xticks(range(4), ["first", "second", "third", "fourth"])
        ax.set_xlabel("quartile within the group")
        ax.legend(handles, names, frameon=False, fontsize="small")
    else:
        ax.set_xticks(range(size), names, rotation=90 if size > 4 else 0)
    ax.axhline(0, color="0.4", lw=0.7, ls=":")
    view = _view([*samples.values(), np.zeros(1)])
    ax.set(ylabel=plot_label(label), ylim=view)
    _note_the_unseen(ax, np.concatenate(list(samples.values())), view)
    return ax
