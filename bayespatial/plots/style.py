"""What the plots share: their colours, their figures and their files."""

import os

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from bayespatial.base.atomic import atomic_path
from bayespatial.base.errors import BayespatialError
from bayespatial.base.foreign import OnAxes

# Okabe and Ito's colours, which stay apart for colour-blind readers and in grey.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]


def axes(ax: OnAxes, size: tuple[float, float] = (5.5, 3.8)) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise BayespatialError(f"ax= takes one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(number: int, title: str) -> list[Axes]:
    columns = min(3, number)
    rows = -(-number // columns)
    figure = plt.figure(figsize=(4 * columns, 3.4 * rows), layout="constrained")
    figure.suptitle(title)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(number)]


def write_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)
    plt.close(figure)


def with_dates(ax: Axes) -> Axes:
    """For an x axis in days since 1970."""
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return ax
