"""The matrix exponential against R and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from cases import columbus, monte_carlo_error, natural_density
from cases import world as lag_world
from scipy.linalg import expm
from scipy.stats import norm

import bayespatial as bsp


def world(kind="row", alpha=-0.8, n=80, seed=0):
    data, W, matrix = lag_world(n, kind, seed)
    noise = 0.5 * np.random.default_rng(seed).standard_normal(n)
    data["y"] = expm(-alpha * matrix) @ (2 + data["x"] + 0.5 * matrix @ data["x"] + noise)
    return data, W, matrix


def test_ml_is_that_of_lagmess():
    """spatialreg 1.2-6, with use_expm=TRUE."""
    data, W = columbus()
    fit = bsp.Model("CRIME ~ INC + HOVAL", data, lag=bsp.MESS(W), adjust=False).estimate("ml")
    found = fit.summary().loc[["alpha", "Intercept", "INC", "HOVAL"], "estimate"]
    assert found.tolist() == pytest.approx([-0.47923708, 48.089608, -1.0946243, -0.2718687], 1e-6)
    assert fit.loglik == pytest.approx(-183.0437998)


@pytest.mark.parametrize("kind, alpha", [("row", -3.0), ("asymmetric", 0.7), ("islands", -0.8)])
def test_impacts_are_those_of_the_dense_exponential(kind, alpha):
    data, W, matrix = world(kind, alpha)
    are_unequal = kind == "asymmetric"
    fit = bsp.Model("y ~ x + W(x)", data, lag=bsp.MESS(W), adjust=not are_unequal).estimate("ml")
    found, b, lagged = fit.summary().loc[["alpha", "x", "W(x)"], "estimate"]
    assert abs(found - alpha) < 4 * fit.summary().loc["alpha", "sd"]
    effects = expm(-found * matrix) @ (b * np.eye(len(data)) + lagged * matrix)
    direct, total = effects.trace() / len(data), effects.sum() / len(data)
    assert fit.impacts()["estimate"].tolist() == pytest.approx([direct, total - direct, total])
    assert fit.unit_impacts("x")["estimate"].tolist() == pytest.approx(effects.sum(axis=1))


def test_the_posterior_is_that_of_quadrature_and_reopens(tmp_path):
    data, W, matrix = world()
    priors = {"Intercept": "Normal(0, 100)", "beta": "Normal(0, 100)", "sigma": "HalfNormal(100)"}
    fit = bsp.Model("y ~ x", data, lag=bsp.MESS(W), priors=priors, adjust=False).sample(seed=1)
    grid, X = np.linspace(-2, 0.5, 300), np.c_[np.ones(len(data)), data["x"]]
    squares = np.array([np.linalg.lstsq(X, expm(a * matrix) @ data["y"])[1][0] for a in grid])
    density = (squares / squares.min()) ** (-(len(data) - 3) / 2) * norm.pdf(grid, 0, 1.5)
    row = fit.summary().loc["alpha"]
    assert abs(row["estimate"] - grid @ density / density.sum()) < 4 * monte_carlo_error(row)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bsp.load(tmp_path / "fit.nc").impacts(), fit.impacts())


def test_the_pymc_model_has_the_dense_likelihood():
    data, W, matrix = world(n=30)
    graph = bsp.Model("y ~ 0 + x", data, lag=bsp.MESS(W), adjust=False).pymc
    point = {"alpha": -1.3, "sigma": 0.7, "beta": np.array([0.9])}
    errors = expm(-1.3 * matrix) @ data["y"] - 0.9 * data["x"]
    found = natural_density(graph, ["y"])(point)
    assert found == pytest.approx(norm.logpdf(errors, 0, 0.7).sum())


def test_the_zero_of_the_response_changes_nothing_or_is_refused():
    data, W, _ = world("islands")
    first, second = (
        bsp.Model("y ~ x", data.assign(y=data["y"] + shift), lag=bsp.MESS(W)).estimate("ml")
        for shift in (0, 50)
    )
    pd.testing.assert_frame_equal(first.impacts(), second.impacts(), rtol=1e-4)
    data, W, _ = world("binary", -0.1)
    with pytest.raises(bsp.BayespatialError, match="unequal sums"):
        bsp.Model("y ~ x", data, lag=bsp.MESS(W)).estimate("ml")


def test_it_nests_no_lag_of_the_same_weights():
    data, W, _ = world()
    small = bsp.Model("y ~ x", data, lag=W).estimate("ml")
    large = bsp.Model("y ~ x + z", data, lag=bsp.MESS(W)).estimate("ml")
    with pytest.raises(bsp.BayespatialError, match="its lag"):
        bsp.likelihood_ratio(small, large)
