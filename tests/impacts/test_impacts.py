"""Impacts against a dense multiplier and finite differences of the right-hand side."""

import numpy as np
import pytest
from cases import GRAPHS, world

import bayespatial as bsp
from bayespatial.base.draws import take

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")

FORMULAS = [
    "y ~ x + I(x**2) + x:z + z + W(x)",
    "y ~ s(z, k=6) + s(W(x), k=5) + W(s(z, k=5)) + x",
    "y ~ te(x, z, k=4) + C(g):x + W(log(z))",
    "y ~ s(z, k=5, by=x) + s(z, k=5, basis='laguerre')",
]


def right_hand_side(fit, values, data):
    design = fit.spec.design
    columns = design.columns(design.frame_for(data, design.frame.durbin))
    return columns @ fit.spec.weights_on_columns(values)[0]


def dense_effects(fit, values, data, matrix, column):
    """The n x n matrix of dy_i / dx_j."""
    n, step = len(data), 1e-7
    moves = [
        [data.assign(**{column: data[column] + sign * step * unit}) for sign in (1, -1)]
        for unit in np.eye(n)
    ]
    slopes = [np.subtract(*(right_hand_side(fit, values, d) for d in pair)) for pair in moves]
    return np.linalg.solve(np.eye(n) - values["rho"][0] * matrix, np.transpose(slopes) / (2 * step))


def averages(effects):
    direct, total = effects.trace() / len(effects), effects.sum() / len(effects)
    return [direct, total - direct, total]


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", GRAPHS)
def test_impacts_equal_finite_differences(kind, formula):
    data, W, matrix = world(36, kind, rho=0.4)
    fit = bsp.Model(formula, data, lag=W).estimate("reml")
    for column in ("x", "z"):
        effects = dense_effects(fit, fit._point, data, matrix, column)
        found = fit.impacts(column)["estimate"]
        np.testing.assert_allclose(found, averages(effects), rtol=1e-5, atol=1e-6)
        by_unit = {"direct": effects.diagonal(), "total": effects.sum(axis=1)}
        by_unit["emitted"] = effects.sum(axis=0) - effects.diagonal()
        for effect, expected in by_unit.items():
            found = fit.unit_impacts(column, effect, draws=8)["estimate"]
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", GRAPHS)
def test_linear_impacts_follow_the_textbook_formula_draw_by_draw(kind):
    data, W, matrix = world(200, kind)
    fit = bsp.Model("y ~ x + W(x) + g + log(z)", data, lag=W).sample(100, seed=1)
    draws, posterior = fit.impact_draws().posterior, fit.idata.posterior
    assert list(draws["variable"].values) == ["x", "log(z)", "g[T.b]", "g[T.c]"]
    for draw in (0, 57):
        own = {"chain": 2, "draw": draw}
        S = np.linalg.inv(np.eye(200) - float(posterior["rho"].isel(own)) * matrix)
        beta = posterior["beta"].isel(own).to_series()
        expected = {name: S * beta[name] for name in ("x", "log(z)", "g[T.b]")}
        expected["x"] += beta["W(x)"] * S @ matrix
        for name, effects in expected.items():
            found = [draws[e].isel(own).sel(variable=name) for e in ("direct", "indirect", "total")]
            np.testing.assert_allclose(found, averages(effects), rtol=1e-7)


def test_posterior_impacts_pass_through_smooths():
    data, W, matrix = world(40)
    fit = bsp.Model(FORMULAS[1], data, lag=W).sample(100, seed=1)
    effects = dense_effects(fit, take(fit.draws.values, slice(7, 8)), data, matrix, "z")
    draws = fit.impact_draws("z").posterior
    found = [draws[effect].sel(variable="z")[0, 7] for effect in ("direct", "indirect", "total")]
    np.testing.assert_allclose(found, averages(effects), rtol=1e-5)


def test_an_impact_is_per_variable():
    data, W, _ = world()
    fit = bsp.Model("y ~ x + I(x**2) + log(z) + W(log(z))", data, lag=W).estimate("ml")
    assert list(fit.impacts().index.unique(0)) == ["x", "log(z)"]
    assert list(fit.impacts().columns) == ["estimate", "sd", "lower", "upper"]
    with pytest.raises(bsp.BayespatialError, match="no variable 'w'"):
        fit.impacts("w")


def test_without_a_lag_nothing_spills_over():
    data, _, _ = world()
    fit = bsp.Model("y ~ x + z", data).estimate("ml")
    slope = np.linalg.lstsq(np.c_[np.ones(80), data[["x", "z"]]], data["y"])[0][1]
    np.testing.assert_allclose(fit.impacts("x")["estimate"], [slope, 0, slope], atol=1e-10)


def test_curves_are_the_partial_curve_times_the_average_multiplier():
    data, W, matrix = world(300, "asymmetric", sigma=0.2)
    fit = bsp.Model("y ~ x + g + s(z)", data, lag=W).estimate("reml")
    S = np.linalg.inv(np.eye(300) - fit.summary().loc["rho", "estimate"] * matrix)
    partial = fit.curve("z")
    truth = np.sin(2 * partial.index) - np.sin(2 * data["z"]).mean()
    assert ((partial["estimate"] - truth).abs() < 4 * partial["sd"]).all()
    for effect, multiplier in zip(("direct", "indirect", "total"), averages(S)):
        found = fit.curve("z", effect)["estimate"]
        np.testing.assert_allclose(found, multiplier * partial["estimate"], atol=1e-7)
    with pytest.warns(bsp.DataWarning, match="continues linearly"):
        beyond = fit.curve("z", at=[5, 6, 7])["estimate"]
    assert np.diff(beyond, 2) == pytest.approx(0, abs=1e-9)
