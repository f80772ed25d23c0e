"""Local Moran's I against dense formulas and a full enumeration, and its plots."""

from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cases import world

import bayespatial as bsp
from bayespatial.diagnostics.local_moran import local_moran


@pytest.mark.parametrize("values", [[3, 1, 4, 1.5, 9, 2, 6, 5], [1, 0, 0, 1, 1, 0, 0, 0]])
def test_p_values_are_those_of_every_permutation(values):
    rng, x, trials = np.random.default_rng(0), np.array(values, float), 9999
    matrix = np.zeros((8, 8))
    for i in range(1, 8):  # the first is an island
        others = rng.choice(np.delete(range(8), i), 1 + i % 4, replace=False)
        matrix[i, others] = rng.uniform(0.2, 1, len(others))
    table = local_moran(pd.Series(x), sp.csr_array(matrix), trials, 0.05, 1)
    for i in range(1, 8):
        weights = matrix[i][matrix[i] > 0]
        lags = np.array(list(permutations(np.delete(x, i), len(weights)))) @ weights
        gaps = (lags - matrix[i] @ x).round(9)
        tail = min((gaps >= 0).mean(), (gaps <= 0).mean())
        error = 2 * np.sqrt(tail * (1 - tail) / trials)
        assert table["p_value"][i] == pytest.approx(min(2 * tail, 1), abs=4 * error + 2 / trials)
    assert table["cluster"][0] == "no neighbours" and np.isnan(table["q_value"][0])


@pytest.fixture(scope="module")
def fitted():
    data, W, matrix = world(150, rho=0.9)
    return data, matrix, bsp.Model("y ~ x", data, lag=W).estimate("ml")


def test_the_table_follows_the_formulas(fitted):
    data, matrix, fit = fitted
    table, z = fit.local_moran("y"), data["y"] - data["y"].mean()
    np.testing.assert_allclose(table["local_i"], 150 * z * (matrix @ z) / (z @ z))
    p = table["p_value"].to_numpy()
    q = [min(150 * other / (p <= other).sum() for other in p[p >= each]) for each in p]
    np.testing.assert_allclose(table["q_value"], q)
    is_hot = (z > 0) & (matrix @ z > 0) & (table["q_value"] <= 0.05)
    assert is_hot.any() and is_hot.equals(table["cluster"] == "high-high")
    for same in (data["y"].iloc[::-1], "2 * y + 1"):
        pd.testing.assert_frame_equal(fit.local_moran(same), table)
    assert fit.local_moran()["local_i"].mean() == pytest.approx(fit.moran()["estimate"]["filtered"])


def test_the_plots_draw_the_table(fitted):
    data, _, fit = fitted
    table, ax = fit.local_moran("y"), fit.plot_moran("y")
    np.testing.assert_allclose(ax.collections[0].get_offsets(), table[["value", "lag"]])
    rise = np.diff(ax.lines[-1].get_xydata(), axis=0)[0]
    assert rise[1] / rise[0] == pytest.approx(table["local_i"].mean())
    dots = fit.plot_local_moran(table, coords=("east", "north")).collections[0]
    is_red = np.isclose(dots.get_facecolors()[:, 0], 0xB2 / 255)
    hot = data.loc[table["cluster"] == "high-high", "east"]
    assert sorted(dots.get_offsets()[is_red, 0]) == sorted(hot)
    plt.close("all")


def test_a_panel_shows_one_period():
    units, W, matrix = world(40)
    cells = pd.MultiIndex.from_product([units.index, [1, 2, 3]], names=["id", "year"])
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), cells, ["x", "y"])
    fit = bsp.Model("y ~ x", data.sample(frac=1, random_state=0), lag=W).estimate("ml")
    table = fit.local_moran("D(x)", period=2, permutations=99).droplevel("year").loc[units.index]
    change = (data["x"].xs(2, level="year") - data["x"].xs(1, level="year")).to_numpy()
    np.testing.assert_allclose(table["lag"], matrix @ (change - change.mean()) / change.std())


def test_bad_input_is_refused_and_too_few_permutations_are_reported(fitted):
    data, _, fit = fitted
    for what, message in [
        ("nothing", "no column"),
        (data["x"].iloc[1:], "what="),
        (data["x"].mask(data["x"] > 1), "missing"),
        (0 * data["x"], "same in every unit"),
        (data["x"].to_numpy(), "Series by id"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            fit.local_moran(what)
    with pytest.warns(bsp.BayespatialWarning, match="permutations=6000"):
        fit.local_moran("y", permutations=19)
