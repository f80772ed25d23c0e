"""factors(), against dense algebra and a direct search of the likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import bayespatial as bsp
from benchmarks.panels.design import places
from benchmarks.panels.factors import FORMULA, KEYS, noise_panel, simulated

W = places(40)
DATA = simulated(W, np.random.default_rng(0), 2, periods=12, strength=2.0)


def model(term=" + factors(2)", data=DATA, **options):
    return bsp.Model(FORMULA + term, data, **KEYS, **options)


def demeaned(column):
    cells = column.reshape(40, -1) - column.reshape(40, -1).mean(axis=0)
    return cells - cells.mean(axis=1, keepdims=True)


def test_least_squares_is_bais_estimator_with_his_variance():
    y, x = (demeaned(DATA[name].to_numpy()) for name in "yx")

    def squares(b):
        return (np.linalg.svd(y - b[0] * x, compute_uv=False)[2:] ** 2).sum()

    best = min((minimize(squares, [start]) for start in (0, 1, 2)), key=lambda run: run.fun)
    left, _, right = np.linalg.svd(y - best.x[0] * x)
    sd = np.sqrt(best.fun / (37 * 9 - 1)) / np.linalg.norm(left[:, 2:].T @ x @ right[2:].T)
    found = model().estimate("ols", robust=False).summary().loc["x", ["estimate", "sd"]]
    np.testing.assert_allclose(found, [best.x[0], sd], 1e-3)


def test_with_a_lag_the_shocks_are_those_of_the_greatest_likelihood():
    links, (y, x) = W.sparse.toarray(), (demeaned(DATA[name].to_numpy()) for name in "yx")
    lagged = demeaned(links @ y)

    def misfit(p):
        values = np.linalg.svd(y - p[0] * lagged - p[1] * x, compute_uv=False)
        return (
            np.log(values[2:] @ values[2:]) - np.linalg.slogdet(np.eye(40) - p[0] * links)[1] / 20
        )

    rho, b = minimize(misfit, [0.4, 1.0]).x
    known = np.linalg.svd(y - rho * lagged - b * x)[2][:2]
    found = model(lag=W).spec.options["factors"]["shocks"].to_numpy()
    np.testing.assert_allclose(found @ found.T / 12, known.T @ known, atol=1e-3)


def test_with_gaps_the_estimate_is_that_of_alternating_least_squares():
    data = DATA.sample(frac=0.9, random_state=0)
    units, years = (pd.get_dummies(data[name]).to_numpy(float) for name in ("unit", "year"))
    series = np.random.default_rng(0).normal(size=(12, 2))
    for groups, others in [(units, years), (years, units)] * 25:
        slopes = [groups * values[:, None] for values in (others @ series).T]
        columns = np.column_stack([data["x"], units, years, *slopes])
        b = np.linalg.solve(
            columns.T @ columns + 1e-8 * np.eye(len(columns.T)), columns.T @ data["y"]
        )
        series = b[53:].reshape(2, -1).T
    found = model(data=data).estimate("ols").summary().loc["x", "estimate"]
    assert found == pytest.approx(b[0], abs=1e-3)


def test_a_fit_says_how_many_it_found_and_opens_as_it_was(tmp_path):
    fit = model(" + factors()", lag=W).estimate("ml")
    assert "2, found in the residuals" in repr(fit) and "caution" not in repr(fit)
    fit.save(tmp_path / "fit.nc")
    again = bsp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.impacts(), fit.impacts())
    np.testing.assert_allclose(again.residuals(), fit.residuals())
    assert fit.residuals().to_numpy()[:, 0].std() < 1.2
    with pytest.raises(bsp.BayespatialError, match="not identified"):
        fit.fixed_effects("unit")
    with pytest.raises(bsp.BayespatialError, match="factors"):
        bsp.likelihood_ratio(model(" + factors(1)", lag=W).estimate("ml"), fit)


@pytest.mark.long
def test_the_posterior_agrees_with_the_estimate():
    fitted = model(lag=W)
    posterior, estimate = fitted.sample(seed=1).summary(), fitted.estimate("ml").summary()
    gaps = (posterior["estimate"] - estimate["estimate"]) / estimate["sd"]
    assert gaps[["rho", "x"]].abs().max() < 0.25


@pytest.mark.filterwarnings("error::bayespatial.BayespatialWarning")
@pytest.mark.parametrize("design", [{}, {"ar1": 0.7}, {"spatial": 0.6}])
def test_without_a_factor_nothing_changes_and_nothing_is_advised(design):
    data = noise_panel(W, np.random.default_rng(0), 12, **design)
    plain, fit = (model(term, data, lag=W).estimate("ml") for term in ("", " + factors()"))
    pd.testing.assert_frame_equal(plain.summary(), fit.summary())
    assert "none, found" in repr(fit)


def test_a_fit_that_overlooks_a_factor_names_the_term_once():
    data = noise_panel(W, np.random.default_rng(0), 20, factors=1)
    with pytest.warns(bsp.IdentificationWarning, match=r"Add factors\(\) to") as caught:
        fit = model("", data, lag=W).estimate("ml")
    assert len(caught) == 1 and "Add factors()" in repr(fit)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{FORMULA} + factors(0)", {}, "whole number"),
        (f"{FORMULA} + factors(x)", {}, "whole number"),
        (f"{FORMULA} + factors(11)", {}, "leave room for"),
        (f"{FORMULA} + factors(1) + factors()", {}, "Keep one"),
        (f"{FORMULA} + x:factors(1)", {}, "term of its own"),
        ("y ~ x + fe(unit) + factors()", {}, r"Add fe\(year\)"),
        (f"{FORMULA} + L(y) + factors()", {}, "lag of the response"),
        (f"{FORMULA} + factors()", {"error": W}, "spatial errors"),
        ("I(y > 0) ~ x + factors()", {"family": "probit"}, "normal outcome"),
    ],
)
def test_what_cannot_be_right_is_refused(formula, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(formula, DATA, **KEYS, **options)


def test_there_is_no_forecast():
    fit, last = model().estimate("ols"), DATA[DATA["year"] == 11]
    np.testing.assert_allclose(fit.predict(last)["estimate"], fit.predict()["estimate"][11::12])
    with pytest.raises(bsp.BayespatialError, match="12"):
        fit.predict(last.assign(year=12))
