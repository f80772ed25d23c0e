"""What the plots share."""

from typing import Any

import matplotlib.pyplot as plt

# Okabe and Ito's colours, which stay apart for colour-blind readers and in grey.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]


def axes(ax: Any, size: tuple[float, float] = (5.5, 3.8)) -> Any:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax
