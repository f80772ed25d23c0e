"""Coefficients that vary along a variable, over space or by group, and random effects."""

import numpy as np
import pytest
from cases import written
from scipy.optimize import minimize_scalar
from towns import dense, few_draws, knn, sample, spread, town

import bayespatial as bsp


@pytest.fixture(scope="module")
def data():
    data = town(400, seed=8)
    slope = 1 + np.sin(data["east"] / 250) + data["north"] / 1000
    y = spread(knn(data), 0.5, 1 + slope * data["x"] + 0.3 * data["e"])
    return data.assign(y=y, slope=slope)


def assert_recovers(table, truth):
    """Bands of smooths hold their level on average over the units (Nychka 1988)."""
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.8
    assert np.sqrt(np.mean((table["estimate"] - truth) ** 2)) < 0.25 * np.std(truth)


@pytest.mark.parametrize(
    "formula, varying",
    [
        ("y ~ te(east, north, k=5, by=x)", None),
        ("y ~ x + te(east, north, k=5, by=x)", None),
        ("y ~ x", "te(east, north, k=5)"),
    ],
)
def test_a_spatially_varying_coefficient_and_its_impacts(data, formula, varying):
    fit = bsp.Model(formula, data, lag=knn(data), varying=varying).estimate("reml")
    slopes = fit.coefficients("x")
    assert_recovers(slopes, data["slope"])
    rho = fit.summary().loc["rho", "estimate"]
    effects = np.linalg.inv(np.eye(400) - rho * dense(knn(data), data.index))
    effects *= slopes["estimate"].to_numpy()
    direct, total = effects.trace() / 400, effects.sum() / 400
    found = fit.impacts("x", draws=8)["estimate"]
    np.testing.assert_allclose(found, [direct, total - direct, total], rtol=1e-6)


def test_the_posterior_of_coefficients_that_vary_along_two_variables(data):
    options = {"lag": knn(data), "varying": "s(east, k=6) + s(north, k=5)"}
    fit = sample(bsp.Model("y ~ x", data, **options))
    assert_recovers(fit.coefficients("x"), data["slope"])
    grid = np.linspace(50, 950, 19)
    truth = 1 + np.sin(grid / 250) + data["north"].mean() / 1000
    assert_recovers(fit.curve("x", "coefficient", grid, over="east"), truth)
    total = fit.impacts("x").loc[("x", "total")]
    expected = spread(knn(data), 0.5, data["slope"]).mean()
    assert total["estimate"] == pytest.approx(expected, abs=3.5 * total["sd"])
    # In the likelihood's own draws, each unit's intercept and slope add up to the right-hand side.
    fit = few_draws(bsp.Model("y ~ x", data, robust=False, **options))
    parts = (
        fit.coefficients("Intercept")["estimate"] + fit.coefficients("x")["estimate"] * data["x"]
    )
    np.testing.assert_allclose(parts, fit.predict(kind="trend")["estimate"], atol=1e-9)


def test_a_smooth_by_category_has_a_curve_for_each_level(data):
    truth = np.sin(2 * data["z"]) * (data["g"] == "a") + data["z"] * (data["g"] == "b")
    fit = bsp.Model("y ~ g + s(z, by=g)", data.assign(y=truth + 0.1 * data["e"])).estimate("reml")
    assert_recovers(fit.predict(kind="trend"), truth)
    edf = fit.summary()["estimate"].filter(like="edf").to_numpy()
    assert len(edf) == 4 and edf[0] > 4 > edf[1:].max()


@pytest.mark.parametrize("slopes", [False, True])
def test_random_effects_against_dense_reml(data, slopes):
    rng = np.random.default_rng(0)
    data = data[:120].assign(group=rng.integers(0, 12, 120))
    indicators = np.eye(12)[data["group"]]
    z = indicators * data[["x"]].to_numpy() if slopes else indicators
    x = np.c_[np.ones(120), data["x"]]
    y = x.sum(axis=1) + z @ rng.standard_normal(12) + data["e"].to_numpy()

    def gls(log_ratio):
        precision = np.linalg.inv(np.eye(120) + np.exp(log_ratio) * z @ z.T)
        b = np.linalg.solve(x.T @ precision @ x, x.T @ precision @ y)
        weighted = precision @ (y - x @ b)
        logdets = np.linalg.slogdet(x.T @ precision @ x)[1] - np.linalg.slogdet(precision)[1]
        return 118 * np.log(weighted @ y) + logdets, b, np.exp(log_ratio) * z.T @ weighted

    _, b, effects = gls(minimize_scalar(lambda u: gls(u)[0], bounds=(-6, 6)).x)
    formula = "y ~ x + re(group, by=x)" if slopes else "y ~ x + re(group)"
    fit = written(formula, data.assign(y=y)).estimate("reml")
    found = fit.coefficients("x" if slopes else "Intercept")["estimate"]
    np.testing.assert_allclose(found, b[int(slopes)] + indicators @ effects, atol=1e-3)
    direct = fit.impacts().loc[("x", "direct"), "estimate"]
    assert direct == pytest.approx(b[1] + slopes * (indicators @ effects).mean(), abs=1e-3)


@pytest.mark.parametrize("varying", ["z", "s(z, by=x)", "W(z)"])
def test_varying_takes_only_smooths(data, varying):
    with pytest.raises(bsp.BayespatialError, match="varying= takes"):
        bsp.Model("y ~ x", data, lag=knn(data), varying=varying)
