"""A real impact among made-up ones."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayespatial.base.arrays import Array
from bayespatial.base.foreign import OnAxes
from bayespatial.base.text import plot_label
from bayespatial.plots.style import COLOURS, axes


def plot_placebo(real: pd.Series, made_up: Array, label: str, ax: OnAxes) -> Axes:
    """`made_up` are estimates over their sds, which are standard normal if the sds are right."""
    ax, reach = axes(ax), max(np.abs(made_up).max(), 3.5)
    edges = np.linspace(-reach, reach, 1 + 2 * int(np.clip(np.sqrt(len(made_up)), 6, 25)))
    found = f"{len(made_up):,} made up ({real['found']:.0%} found)"
    ax.hist(made_up, list(edges), color=COLOURS[0], alpha=0.6, edgecolor="white", label=found)
    grid = np.linspace(-reach, reach, 200)
    normal = len(made_up) * (edges[1] - edges[0]) * np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    ax.plot(grid, normal, color="0.3", linewidth=1, linestyle="--", label="if the sds were right")
    ratio, words = real["estimate"] / real["sd"], f"real (p = {real['p_value']:.2g})"
    ax.axvline(ratio, ymax=0.75, color=COLOURS[1], linewidth=2, label=words)
    ax.set(xlabel=f"{plot_label(label)}, over its sd", ylabel="refits")
    ax.set_ylim(top=ax.get_ylim()[1] / 0.75)  # room for the legend
    ax.locator_params(axis="y", integer=True)
    ax.legend(frameon=False, loc="upper left", fontsize="small")
    return ax
