"""A few wild rows leave a system's plots readable, and are counted."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from bayespatial.system.plots import plot_boxes, plot_densities, plot_diagonal

TAME = np.random.default_rng(0).normal(size=200)


def diagonal(values):
    return plot_diagonal(
        pd.DataFrame({"estimate": values, "lower": values - 3, "upper": values + 3}), "x", 0.95
    )


PLOTS = {
    "diagonal": (diagonal, "get_ylim"),
    "density": (lambda values: plot_densities({"all": values}, "x"), "get_xlim"),
    "boxes": (lambda values: plot_boxes({"all": values}, "x", True), "get_ylim"),
}


@pytest.mark.parametrize("name", PLOTS)
def test_wild_rows_are_left_off_the_axes_and_counted(name):
    plot, limits = PLOTS[name]
    tame, wild = plot(TAME), plot(np.r_[TAME, 900, -75_000])
    assert not tame.texts
    assert np.ptp(getattr(wild, limits)()) < 1.5 * np.ptp(getattr(tame, limits)())
    assert wild.texts[0].get_text().startswith("2 rows off the axes, out to -75,00")
    plt.close("all")


def test_the_diagonal_is_at_45_degrees():
    ax = diagonal(0.01 * TAME)
    assert ax.get_xlim() == ax.get_ylim() and ax.get_aspect() == 1
    plt.close("all")
