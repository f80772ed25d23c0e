"""AR(1) errors, against their dense covariance."""

import numpy as np
import pandas as pd
import pytest
from cases import natural_density, written
from panels import IDS, QUICK, panel, read, stacked
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
AR1 = {"serial": "ar1", **IDS}


def covariance(ids, W, p):
    """Of the errors: a stationary AR(1) for each unit, which then spreads in space."""
    units, years = (np.array(ids.get_level_values(j)) for j in (0, 1))
    in_time = (units[:, None] == units) * p["ar1"] ** np.abs(years[:, None] - years)
    spread = np.linalg.inv(np.eye(len(ids)) - p.get("lambda", 0) * W)
    return spread @ in_time @ spread.T * p["sigma"] ** 2 / (1 - p["ar1"] ** 2)


def moments(data, ids, matrix, p):
    """Of y, under y ~ x with a lag."""
    W = stacked(ids, matrix)
    S = np.linalg.inv(np.eye(len(ids)) - p.get("rho", 0) * W)
    return S @ (p["Intercept"] + p["x"] * read(data, ids, "x")), S @ covariance(ids, W, p) @ S.T


def roles_of(names, W):
    return dict.fromkeys(names.split(), W)


@pytest.mark.parametrize("roles", ["", "lag error"])
def test_the_graph_and_leave_one_out_have_the_dense_density_across_gaps(roles):
    data, W, matrix = panel(9, 7, missing=0.3)
    model = written("y ~ x", data, robust=False, **roles_of(roles, W), **AR1)
    fit, y = model.sample(**QUICK), read(data, model.ids, "y")
    p = fit.parameter_draws().iloc[0].to_dict()
    mean, variance = moments(data, model.ids, matrix, p)
    point = {name: value for name, value in p.items() if name != "x"} | {"beta": [p["x"]]}
    expected = multivariate_normal(mean, variance).logpdf(y)
    assert natural_density(model.pymc, ["y"])(point) == pytest.approx(expected)
    precision = np.linalg.inv(variance)
    given_the_rest = norm.logpdf(
        precision @ (y - mean) / precision.diagonal(), 0, precision.diagonal() ** -0.5
    )
    found = fit.add_log_likelihood().log_likelihood["y"].to_numpy()[0, 0]
    np.testing.assert_allclose(found, given_the_rest, rtol=1e-7)


@pytest.mark.parametrize(
    ("terms", "roles", "method"),
    [("x", "lag", "ml"), ("x + re(unit)", "error", "ml"), ("x + re(unit)", "error", "reml"),
     ("x + fe(unit)", "error", "ml")],
)  # fmt: skip
def test_the_likelihoods_peak_where_dense_ones_do(terms, roles, method):
    data, W, matrix = panel(16, 7, missing=0.15)
    model = written(f"y ~ {terms}", data, **roles_of(roles, W), **AR1)
    ids, name = model.ids, "rho" if roles == "lag" else "lambda"
    links, y = stacked(ids, matrix), read(data, ids, "y")
    D = pd.get_dummies(ids.get_level_values(0)).to_numpy(float)
    X = np.c_[read(data, ids, "x"), D if "fe" in terms else np.ones(len(y))]
    integrated = X[:, 1:] if "fe" in terms else X[:, : 2 * (method == "reml")]

    def loss(point):
        p = {name: np.tanh(point[0]), "ar1": np.tanh(point[1]), "sigma": np.exp(point[2])}
        G = np.eye(len(y)) - p.get("rho", 0) * links
        V = covariance(ids, links, p) + ("re(" in terms) * point[3] ** 2 * D @ D.T
        root = np.linalg.inv(np.linalg.cholesky(V))
        squares = np.linalg.lstsq(root @ X, root @ G @ y)[1][0]
        logdets = np.linalg.slogdet(root @ G)[1]
        flat = root @ integrated
        return squares / 2 - logdets + np.linalg.slogdet(flat.T @ flat)[1] / 2

    best = minimize(loss, [0.2, 0.2, -0.5, 1.0]).x
    found = model.estimate(method).summary()["estimate"][[name, "ar1", "sigma"]]
    np.testing.assert_allclose(found, [*np.tanh(best[:2]), np.exp(best[2])], atol=2e-4)


def test_forecasts_and_filled_cells_are_the_dense_conditional_ones(tmp_path):
    data, W, matrix = panel(10, 8)
    is_new = (data["year"] > 1995) | ((data["year"] == 1992) & (data["unit"] < 109))
    bsp.Model("y ~ x", data[~is_new], lag=W, error=W, **AR1).estimate("ml").save(tmp_path / "f.nc")
    fit, ids = bsp.load(tmp_path / "f.nc"), data.set_index(["unit", "year"]).index
    mean, variance = moments(data, ids, matrix, fit.summary()["estimate"])
    new, old = np.flatnonzero(is_new), np.flatnonzero(~is_new)
    pull = np.linalg.solve(variance[np.ix_(old, old)], (data["y"] - mean).iloc[old])
    expected = mean[new] + variance[np.ix_(new, old)] @ pull
    np.testing.assert_allclose(fit.predict(data[is_new], draws=20)["estimate"], expected, rtol=1e-6)


def test_a_forecast_without_weights_carries_the_last_error_forward():
    data = panel(10, 8)[0].sort_values(["year", "unit"])
    fit = bsp.Model("y ~ x", data[data["year"] < 1996], **AR1).estimate("ml")
    p, last, later = fit.summary()["estimate"], *(data[data["year"] == t] for t in (1995, 1997))
    error = (last["y"] - p["Intercept"] - p["x"] * last["x"]).to_numpy()
    expected = p["Intercept"] + p["x"] * later["x"] + p["ar1"] ** 2 * error
    np.testing.assert_allclose(fit.predict(later, draws=20)["estimate"], expected)


def test_simulated_errors_have_the_dense_covariance():
    data, W, matrix = panel(4, 5, missing=0.2)
    model = bsp.Model("y ~ x", data, error=W, **AR1)
    p = {"lambda": 0.4, "ar1": -0.7, "sigma": 1.0, "Intercept": 0.0, "x": 0.0}
    ys = np.array([s.response for s in bsp.simulate(model, p, replications=1500, seed=1)])
    root = np.linalg.cholesky(moments(data, model.ids, matrix, p)[1])
    white = np.linalg.solve(root, ys.T)
    np.testing.assert_allclose(
        white @ white.T / 1500, np.eye(len(root)), atol=4.5 * (2 / 1500) ** 0.5
    )


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + s(z, k=5) + fe(unit) + fe(year)", {}),
        ("x + W(x) + re(unit)", {"lag": "mixture"}),
        ("x + fe(unit)", {"noise": "student ~ z"}),
        ("x + L(x)", {"case_weights": "east"}),
    ],
)
def test_the_posterior_finds_them_beside_other_parts(terms, options):
    data, W, _ = panel(30, 8, missing=0.1)
    is_mixed = options.pop("lag", None)
    lag = bsp.Mixture({"a": W, "b": panel(30, 8, "asymmetric")[1]}) if is_mixed else W
    model = bsp.Model(f"y ~ {terms}", data, lag=lag, **options, **AR1)
    truth = {"rho": 0.3, "ar1": 0.6, "sigma": 1.0, "x": 1.0}
    truth |= {"nu": 5.0, "log_sd[z]": 0.3} if "noise" in options else {}
    fit = bsp.simulate(model, truth, seed=1).model.sample(**QUICK, method="collapsed")
    table = fit.summary().loc[["rho", "ar1", "x"]]
    assert ((table["estimate"] - [0.3, 0.6, 1.0]).abs() < 3.5 * table["sd"]).all()
    assert table["sd"]["ar1"] < 0.15 and np.isfinite(fit.predict(draws=20)).all(axis=None)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + L(y)", {}, "one more lag"),
        ("y ~ q", {"instruments": {"q": "w"}}, "Leave serial= out"),
        ("y ~ x", {"serial": "ar2"}, "not known"),
        ("y ~ x", {"id": None, "time": None}, "needs a panel"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(formula, panel()[0], **AR1 | options)


def test_moment_estimators_name_the_likelihoods():
    data, W, _ = panel()
    with pytest.raises(bsp.BayespatialError, match="Use 'ml' and 'reml'|Use 'ml', 'reml'"):
        bsp.Model("y ~ x", data, lag=W, **AR1).estimate("2sls")
