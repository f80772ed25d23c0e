"""The reference estimators on panels, and the warnings about random effects."""

import re
import warnings

import numpy as np
import pytest
from cases import reference, written
from grouped import PRODUC, projector
from panels import IDS, QUICK, panel, produc, read, stacked

import bayespatial as bsp

FIGURES = reference("produc_random")
pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")


@pytest.mark.parametrize("key", FIGURES)
def test_ml_with_random_effects_on_produc(key):
    (data, W), expected = produc(), FIGURES[key]
    roles = {key.split("_")[1]: W}
    fit = bsp.Model(
        PRODUC + " + re(id)", data, id="id", time="year", adjust=False, **roles
    ).estimate("ml")
    found = fit.summary()["estimate"]
    assert found[list(expected["coef"])].to_dict() == pytest.approx(expected["coef"], abs=1e-5)
    assert found["sigma"] ** 2 == pytest.approx(expected["sigma2"], rel=1e-5)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert found["tau[re(id)]"] ** 2 == pytest.approx(expected["sigma2_unit"], rel=1e-5)
    for variable, impacts in expected.get("impacts_at_estimate", {}).items():
        assert fit.impacts().loc[variable, "estimate"].to_dict() == pytest.approx(impacts, abs=1e-5)


@pytest.mark.parametrize("n", [30, 120])
def test_ml_with_random_effects_is_statsmodels(n):
    from statsmodels.formula.api import mixedlm

    data = panel(n, 4, missing=0.2)[0]
    expected = mixedlm("y ~ x", data, groups="unit").fit(reml=False, gtol=1e-9)
    fit = bsp.Model("y ~ x + re(unit)", data, adjust=False, **IDS).estimate("ml")
    np.testing.assert_allclose(
        fit.summary().loc[["Intercept", "x"], "estimate"], expected.fe_params, rtol=1e-4
    )
    assert (fit.loglik, fit.aic) == pytest.approx((expected.llf, expected.aic), abs=1e-5)


def test_the_dynamic_estimate_is_yu_de_jong_and_lees():
    n, T = 25, 9
    data, W, matrix = panel(n, T + 1)
    model = bsp.Model("y ~ L(y) + W(L(y)) + x + fe(unit)", data, lag=W, **IDS)
    ids, w, identity = model.ids, matrix.to_numpy(), np.eye(n)
    links, units = stacked(ids, matrix), np.array(ids.get_level_values(0))
    before = read(data, ids, "y", 1)
    Z = np.c_[before, links @ before, read(data, ids, "x")]
    Z -= projector(1.0 * (units[:, None] == np.unique(units))) @ Z
    rows = ["L(y)", "W(L(y))", "x", "rho", "sigma"]
    *delta, rho, sigma = model.estimate("ml", adjust=False).summary().loc[rows, "estimate"]
    G = w @ np.linalg.inv(identity - rho * w)
    H = np.c_[Z, links @ np.linalg.solve(np.eye(n * T) - rho * links, Z @ delta)]
    information = np.pad(H.T @ H / (n * T * sigma**2), (0, 1))
    across = np.trace(G) / (n * sigma**2)
    information[3:, 3:] += [[np.trace(G @ G + G.T @ G) / n, across], [across, 0.5 / sigma**4]]
    long_run = np.linalg.inv((1 - delta[0]) * identity - (rho + delta[1]) * w)
    bias = [
        np.trace(long_run) / n,
        np.trace(w @ long_run) / n,
        0,
        np.trace(w @ long_run) / n,
        0.5 / sigma**2,
    ]
    expected = np.r_[delta, rho, sigma**2] + np.linalg.solve(information, bias) / T
    found = model.estimate("ml", adjust="fe").summary().loc[rows, "estimate"] ** [1, 1, 1, 1, 2]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("method, options", [("ml", {"adjust": True}), ("reml", {}), ("2sls", {})])
def test_dynamic_estimates_find_the_truth_that_the_plain_maximum_misses(method, options):
    data, W, _ = panel(900, 5)
    data = data[data["year"] < 1993 + data["unit"] % 5] if method == "reml" else data
    model = bsp.Model("y ~ L(y) + W(L(y)) + x + sin(z) + fe(unit)", data, lag=W, **IDS)
    own = model.estimate(method, **options).summary().loc["L(y)"]
    plain = model.estimate("ml", adjust=False).summary().loc["L(y)"]
    assert abs(own["estimate"] - 0.4) < 3.5 * own["sd"] and plain["upper"] < 0.39


def test_dummies_beside_a_lag_of_the_response_get_the_exact_correction():
    data, W, _ = panel(60, 4)
    model = bsp.Model("y ~ L(y) + x + C(unit)", data, lag=W, **IDS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bsp.IdentificationWarning)
        fit = model.estimate("ml")
    np.testing.assert_allclose(fit.summary(), model.estimate("ml", adjust=True).summary())
    assert re.search(r"biases .*L\(y\)", repr(fit))
    with pytest.warns(bsp.IdentificationWarning, match=r"would move .*L\(y\)"):
        model.estimate("ml", adjust=False)


def test_an_unstable_estimate_has_no_long_run():
    data, W, _ = panel(gamma=0.7, eta=0.05)
    with pytest.warns(bsp.IdentificationWarning, match="unstable"):
        fit = bsp.Model("y ~ L(y) + W(L(y)) + x + sin(z) + fe(unit)", data, lag=W, **IDS).estimate(
            "ml"
        )
    with pytest.raises(bsp.BayespatialError, match="long run does not exist"):
        fit.impacts(horizon="long")
    assert np.isfinite(fit.impacts(horizon=4)).all(axis=None)


@pytest.mark.parametrize("method", ["gmm", "control_function"])
def test_the_other_estimators_refuse_a_dynamic_model(method):
    data, W, _ = panel()
    with pytest.raises(bsp.BayespatialError, match="lags of the response"):
        bsp.Model("y ~ L(y) + x", data, lag=W, **IDS).estimate(method)


@pytest.mark.parametrize("n", [50, 150])
@pytest.mark.parametrize("fitted", [lambda m: m.estimate("reml"), lambda m: m.sample(**QUICK)])
def test_effects_that_are_correlated_with_a_regressor_are_named(n, fitted):
    data, W, _ = panel(n, gamma=0.0, eta=0.0)
    data["v"] = data["w"] + data.groupby("unit")["y"].transform("mean")
    with pytest.warns(
        bsp.IdentificationWarning, match=r"re\(unit\) are correlated .* v .* fe\(unit\)"
    ):
        assert "Hausman" in repr(fitted(written("y ~ x + v + re(unit)", data, lag=W, **IDS)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", bsp.IdentificationWarning)
        fitted(written("y ~ x + w + re(unit)", data, lag=W, **IDS))


def test_random_effects_beside_a_lag_of_the_response_warn():
    data, W, _ = panel()
    with pytest.warns(bsp.IdentificationWarning, match="first period"):
        bsp.Model("y ~ L(y) + x + re(unit)", data, lag=W, adjust=False, **IDS)


def test_units_effects_leave_no_bias_in_an_estimates_serial_correlation():
    data, W, _ = panel(150, 4, gamma=0.0, eta=0.0)
    fit = bsp.Model("y ~ x + sin(z) + fe(unit)", data, lag=W, **IDS).estimate("ml")
    row = fit.serial_correlation().loc[1]
    assert row["lower"] < row["estimate"] < row["upper"]
    assert abs(row["estimate"]) < 4 / np.sqrt(3 * 150)  # within residuals have -1/3
