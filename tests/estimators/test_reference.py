"""ML, REML and 2SLS against R's spatialreg and mgcv, and against dense algebra."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import GRAPHS, LUCAS_LINEAR, LUCAS_SMOOTH, ROOT, lucas, reference, world, written
from scipy.optimize import minimize_scalar

import bayespatial as bsp

DURBIN = " + W(age) + W(I(age**2)) + W(log(lotsize)) + W(log(livingarea)) + W(baths)"
SMOOTHS = {
    "age": "edf[s(age)]",
    "log_lotsize": "edf[s(log(lotsize))]",
    "log_livingarea": "edf[s(log(livingarea))]",
    "trend": "edf[te(east, north)]",
}


def assert_matches_r(fit, expected, rtol, variables):
    summary, impacts = fit.summary()["estimate"], fit.impacts()["estimate"]
    pairs = [(summary[name], value) for name, value in expected["coef"].items()]
    pairs += [(summary["sigma"] ** 2, expected["sigma2"]), (fit.loglik, expected["loglik"])]
    pairs += [(impacts[v, e], expected[e][v]) for v in variables for e in ("direct", "indirect")]
    np.testing.assert_allclose(*zip(*pairs), rtol=rtol, atol=1e-6)


@pytest.mark.parametrize(("key", "extra"), [("sar", ""), ("sdm", DURBIN)])
def test_ml_matches_spatialreg_on_lucas(key, extra):
    houses, W = lucas()
    fit = bsp.Model(LUCAS_LINEAR + extra, houses, lag=W).estimate("ml")
    assert fit.model.acronym == key.upper()
    variables = ["log(lotsize)", "log(livingarea)", "baths"]
    assert_matches_r(fit, reference("lucas_1995")[key], 1e-5, variables)


def test_ml_matches_spatialreg_on_the_growth_data():
    folder = ROOT / "models" / "data" / "growth"
    countries = pd.read_csv(folder / "countries.csv", index_col="iso3")
    pairs = pd.read_csv(folder / "pairs.csv").assign(weight=lambda t: t["distance_km"] ** -2.0)
    pairs = pairs[
        pairs["origin"].isin(countries.index) & pairs["destination"].isin(countries.index)
    ]
    W = bsp.Weights.from_pairs(pairs, "origin", "destination", "weight", normalize="row")
    terms = ["log(y60)", "log(saving)", "log(labour_growth + 0.05)"]
    formula = "growth ~ " + " + ".join(terms + [f"W({term})" for term in terms])
    fit = bsp.Model(formula, countries, lag=W, adjust=False).estimate("ml")
    assert_matches_r(fit, reference("growth")["ertur_koch_sdm"], 1e-4, terms)


@pytest.mark.parametrize("key", ["ps_geoadditive", "ps_sar"])
def test_reml_matches_mgcv(key):
    (houses, W), expected = lucas(), reference("lucas_1995")[key]
    fit = bsp.Model(LUCAS_SMOOTH, houses, lag=W if key == "ps_sar" else None).estimate("reml")
    summary = fit.summary()["estimate"]
    for name, row in SMOOTHS.items():
        assert summary[row] == pytest.approx(expected["edf"][name], abs=0.1)
    assert summary["baths"] == pytest.approx(expected["baths"], rel=1e-3)
    assert summary["sigma"] ** 2 == pytest.approx(expected["sigma2"], rel=1e-3)
    if key == "ps_sar":
        assert summary["rho"] == pytest.approx(expected["rho"], abs=0.002)
        curve = fit.curve("age", "partial", expected["age_curve"]["age"])["estimate"]
        np.testing.assert_allclose(curve, expected["age_curve"]["value"], atol=1e-3)


@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
@pytest.mark.parametrize("n", [60, 400])
@pytest.mark.parametrize("kind", GRAPHS)
def test_ml_maximises_the_dense_likelihood(kind, n):
    data, W, matrix = world(n, kind)
    X, y = np.c_[np.ones(n), data[["x", "z"]]], data["y"].to_numpy()

    def loss(rho):
        sse = np.linalg.lstsq(X, y - rho * matrix @ y)[1][0]
        jacobian = np.linalg.slogdet(np.eye(n) - rho * matrix)[1]
        return n / 2 * (np.log(2 * np.pi * sse / n) + 1) - jacobian

    best = minimize_scalar(loss, bounds=W.rho_range, options={"xatol": 1e-9})
    fit = bsp.Model("y ~ x + z", data, lag=W, adjust=False).estimate("ml")
    assert fit.summary().loc["rho", "estimate"] == pytest.approx(best.x, abs=1e-5)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.long
def test_ml_standard_errors_match_the_spread_over_simulations():
    data, W, matrix = world(150)
    multiplier, rng = np.linalg.inv(np.eye(150) - 0.5 * matrix), np.random.default_rng(1)
    tables = []
    for _ in range(150):
        y = multiplier @ (1 + data["x"].to_numpy() + rng.normal(size=150))
        tables.append(bsp.Model("y ~ x", data.assign(y=y), lag=W).estimate("ml").summary())
    estimates, errors = (np.array([t[column] for t in tables]) for column in ("estimate", "sd"))
    ratio = estimates.std(axis=0, ddof=1) / errors.mean(axis=0)
    np.testing.assert_allclose(ratio, 1, atol=4 / np.sqrt(2 * 150))


@pytest.mark.parametrize("robust", [False, True])
def test_2sls_matches_linearmodels_and_prints_its_instruments(robust):
    from linearmodels.iv import IV2SLS

    data, W, matrix = world(120)
    X = data[["x", "z"]].to_numpy()
    instruments = np.c_[matrix @ X, matrix @ matrix @ X]
    y = data["y"].to_numpy()
    peer = IV2SLS(y, np.c_[np.ones(120), X], matrix @ y, instruments)
    peer = peer.fit(cov_type="robust" if robust else "unadjusted")
    fit = bsp.Model("y ~ x + z", data, lag=W).estimate("2sls", robust=robust)
    ours = fit.summary().loc[["Intercept", "x", "z", "rho"]]
    np.testing.assert_allclose(ours["estimate"], peer.params, rtol=1e-8)
    np.testing.assert_allclose(ours["sd"], peer.std_errors, rtol=1e-8)
    assert "x, z, W(x), W(z), W(W(x)), W(W(z))" in repr(fit)


def test_a_method_that_does_not_suit_says_which_do():
    data, W, _ = world()
    with pytest.raises(bsp.BayespatialError, match="smooth terms.*'reml'"):
        bsp.Model("y ~ s(z)", data, lag=W).estimate("ml")
    with pytest.raises(bsp.BayespatialError, match="no such method.*'ml'"):
        bsp.Model("y ~ z", data, lag=W).estimate("mle")


def test_reference_estimators_and_help_do_without_pymc():
    program = f"""
import sys, bayespatial as bsp, bayespatial.cli
houses = bsp.datasets.lucas(1995).iloc[:500]
W = bsp.Weights.knn(houses, coords=("east", "north"), k=4)
model = bsp.Model({LUCAS_LINEAR!r}, houses, lag=W)
for method in ("ml", "reml", "2sls"):
    model.estimate(method).impacts()
assert not {{"pymc", "pytensor", "arviz"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("groups", [6, 150])
def test_groups_that_do_not_differ_leave_least_squares(groups, method):
    rng, g = np.random.default_rng(groups), np.arange(4 * groups) % groups
    data = pd.DataFrame(rng.normal(size=(len(g), 2)), columns=["x", "y"])
    data = (data - 0.9 * data.groupby(g).transform("mean")).assign(g=g)
    found = written("y ~ x + re(g)", data).estimate(method).summary()["estimate"]
    assert found["tau[re(g)]"] == 0
    expected = np.polyfit(data["x"], data["y"], 1)
    np.testing.assert_allclose(found[["x", "Intercept"]], expected, rtol=0, atol=1e-12)
