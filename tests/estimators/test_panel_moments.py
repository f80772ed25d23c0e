"""GMM and the J tests beside fe(), and effects that spread as the spatial errors do."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cases import natural_density, written
from grouped import PRODUC
from panels import IDS, QUICK, panel, produc, stacked
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal

import bayespatial as bsp
from bayespatial.estimators.lag_moments import centring
from bayespatial.terms.projection import Projection
from benchmarks.panels import moments

pytestmark = pytest.mark.filterwarnings("ignore:The weights have no ids")
SPREADING, TWO_WAY = "y ~ x + re(unit, spatial=True)", "y ~ x + fe(unit) + fe(year)"
ROWS = ["Intercept", "log(pcap)", "log(pc)", "log(emp)", "unemp", "lambda"]


def states_model():
    states, W = produc()
    formula = f"{PRODUC} + re(id, spatial=True)"
    return bsp.Model(formula, states, error=W, id="id", time="year", adjust=False)


def dense_normal(model, matrix, at, ids=None, x=None):
    """The mean and covariance of y."""
    ids, x = (model.spec.ids, model.spec.data["x"]) if ids is None else (ids, x)
    links, units = stacked(ids, matrix), np.array(ids.get_level_values(0))
    lag, errors = (np.linalg.inv(np.eye(len(ids)) - at[n] * links) for n in ("rho", "lambda"))
    inner = np.eye(len(ids)) + at["icc"] / (1 - at["icc"]) * (units[:, None] == units)
    covariance = at["sigma"] ** 2 * lag @ errors @ inner @ errors.T @ lag.T
    return lag @ (at["Intercept"] + at["x"] * np.asarray(x)), covariance


def test_ml_is_splms():
    fit = states_model().estimate("ml")
    table = fit.summary()
    found = [2.32467073, 0.0445475103, 0.246112408, 0.742631925, -0.00360450948, 0.526464761]
    np.testing.assert_allclose(table.loc[ROWS, "estimate"], found, rtol=1e-5)
    np.testing.assert_allclose(table.loc["log(pcap)", "sd"], 0.0220377159, rtol=1e-5)
    np.testing.assert_allclose(table.loc["icc", "estimate"], 1 - 1 / 7.62477473, rtol=1e-6)
    assert fit.details["loglik"] == pytest.approx(1491.91156, abs=1e-4)


def test_the_textbook_gmm_is_spregs():
    """GM_KKP of 1.9.0, on 100 log(gsp). Its own figures move by 0.03 sds from 30 log(gsp)."""
    table = states_model().estimate("gmm").summary().loc[ROWS]
    found = [2.21624, 0.05314172, 0.2592065, 0.7267559, -0.003952794, 0.5271348]
    assert (abs(table["estimate"] - found) < 0.04 * table["sd"]).all()


def test_the_textbook_gmm_solves_the_six_moments():
    data, W, matrix = panel(30, 4, gamma=0, eta=0)
    model = bsp.Model(SPREADING, data, error=W, adjust=False, **IDS)
    ids, y, X = model.spec.ids, model.spec.y, np.c_[np.ones(120), model.spec.data["x"]]
    M, units = stacked(ids, matrix), np.array(ids.get_level_values(0))
    between, u = (units[:, None] == units) / 4, y - X @ np.linalg.lstsq(X, y)[0]

    def gaps(lam, variance, Q):
        e = Q @ (u - lam * M @ u)
        found = np.array([e @ e, e @ M.T @ M @ e, e @ M @ e]) / Q.trace()
        return found - variance * np.array([1, (M * M).sum() / 120, 0])

    within, tight = np.eye(120) - between, {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    lam, noise = least_squares(lambda p: gaps(*p, within), [0, 1], **tight).x
    total = gaps(lam, 0, between)[0]
    lam, noise, total = least_squares(
        lambda p: np.r_[gaps(*p[:2], within) * 3**0.5 / noise, gaps(*p[::2], between) / total],
        [lam, noise, total],
        **tight,
    ).x
    F = (within + np.sqrt(noise / total) * between) @ (np.eye(120) - lam * M)
    expected = [lam, noise**0.5, *np.linalg.lstsq(F @ X, F @ y)[0]]
    table = model.estimate("gmm").summary()["estimate"]
    np.testing.assert_allclose(table[["lambda", "sigma", "Intercept", "x"]], expected, rtol=1e-5)


def test_the_likelihood_of_an_unbalanced_panel_is_the_dense_one():
    data, W, matrix = panel(20, 4, kind="row", missing=0.1)
    with pytest.warns(bsp.DataWarning):
        model = bsp.Model(SPREADING, data, lag=W, error=W, adjust=False, **IDS)
    fit = model.estimate("ml", adjust=False)
    normal = multivariate_normal(*dense_normal(model, matrix, fit.summary()["estimate"]))
    assert fit.details["loglik"] == pytest.approx(normal.logpdf(model.spec.y), abs=1e-6)


@pytest.mark.long
def test_a_forecast_holds_the_units_effects(tmp_path):
    data, W, matrix = panel(30, 5, gamma=0, eta=0)
    old, new = data[data["year"] < 1994], data[data["year"] == 1994]
    model = written(SPREADING, old, lag=W, error=W, **IDS)
    fit, both = model.estimate("ml"), new.set_index(["unit", "year"])
    ids, x = model.spec.ids.append(both.index), np.r_[model.spec.data["x"], both["x"]]
    mean, V = dense_normal(model, matrix, fit.summary()["estimate"], ids, x)
    expected = mean[120:] + V[120:, :120] @ np.linalg.solve(
        V[:120, :120], model.spec.y - mean[:120]
    )
    found = fit.predict(new.drop(columns="y"), seed=1)["estimate"]
    np.testing.assert_allclose(found[both.index], expected, atol=1e-6)
    posterior = bsp.Model(SPREADING, old, lag=W, error=W, **IDS).sample(**QUICK | {"draws": 400})
    posterior.save(tmp_path / "fit")
    forecasts = [
        f.predict(new.drop(columns="y"), seed=1) for f in (posterior, bsp.load(tmp_path / "fit"))
    ]
    pd.testing.assert_frame_equal(*forecasts)
    assert "re(unit)" in posterior.spec.description()["controls"]


TRUTH = {"rho": 0.3, "lambda": 0.5, "icc": 0.6, "sigma": 0.7, "Intercept": 1.0, "x": 2.0}


def test_simulated_outcomes_have_the_dense_covariance():
    data, W, matrix = panel(40, 5)
    model = written(SPREADING, data, lag=W, error=W, **IDS)
    mean, covariance = dense_normal(model, matrix, TRUTH)
    drawn = bsp.simulate(model, TRUTH, replications=10, seed=1)
    gaps = np.array([one.model.spec.y for one in drawn]) - mean
    white = np.linalg.solve(np.linalg.cholesky(covariance), gaps.T)
    assert abs((white**2).mean() - 1) < 4 * np.sqrt(2 / white.size)


@pytest.mark.long
def test_the_graph_has_the_dense_likelihood():
    data, W, matrix = panel(10, 3)
    model = bsp.Model(SPREADING, data, lag=W, error=W, adjust=False, **IDS)
    graph = model.pymc
    density = natural_density(graph, [graph.observed_RVs[0].name])
    expected = multivariate_normal(*dense_normal(model, matrix, TRUTH)).logpdf(model.spec.y)
    assert density(TRUTH | {"beta": np.array([2.0])}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("re(unit, spatial=True)", {"error": None}, "needs error="),
        ("re(year, spatial=True)", {}, "must be the panel's units"),
        ("re(unit, spatial=True) + fe(unit)", {}, "Keep one"),
        ("re(unit, spatial=True) + re(unit)", {}, "Keep one"),
        ("re(unit, spatial=True, by=z)", {}, "no other option"),
        ("re(unit, spatial=True) + L(y)", {}, "Leave spatial=True out"),
        ("re(unit, spatial=True)", {"noise": "student"}, "Leave spatial=True out"),
        ("W(re(unit, spatial=True))", {}, "no option"),
    ],
)
def test_bad_uses_are_refused(terms, options, words):
    data, W, _ = panel()
    with pytest.raises(bsp.BayespatialError, match=words):
        bsp.Model(f"y ~ x + {terms}", data, **{"error": W} | options, **IDS)


def test_a_centred_moment_has_mean_zero_beside_effects():
    rng = np.random.default_rng(0)
    form, codes = rng.random((60, 60)) * (1 - np.eye(60)), rng.permutation(60)
    projection = Projection([codes % 12, codes % 7])
    D = projection.columns.toarray()
    Q = np.eye(60) - D @ np.linalg.pinv(D)
    centred = form + centring(sp.csr_array(form), projection).toarray()
    assert abs(np.trace(form @ Q)) > 1 and abs(np.trace(centred @ Q)) < 1e-9


@pytest.mark.parametrize("name", ["lag", "lag, regions by year", "errors", "both", "random, lag"])
def test_gmm_finds_fixed_truths(name):
    effects, rho, lam = moments.CASES[name]
    roles = {"lag": moments.NEAR if rho else None, "error": moments.NEAR if lam else None}
    truth, scores = pd.Series({"rho": rho, "lambda": lam, "x": 1.0}).loc[lambda v: v > 0], []
    for seed in range(8):
        data = moments.data_set(effects, rho, lam, np.random.default_rng(seed))
        table = bsp.Model(f"y ~ x + {effects}", data, **roles, **IDS).estimate("gmm").summary()
        scores.append(((table["estimate"] - truth) / table["sd"])[truth.index])
    assert (np.abs(np.mean(scores, axis=0)) < 4 / np.sqrt(8)).all()
    assert 0.1 < np.mean(np.square(scores)) < 3


@pytest.mark.parametrize("roles", [["lag"], ["error"], ["lag", "error"]])
def test_gmm_does_not_depend_on_the_fixed_effects(roles):
    data, W, _ = panel(40, 4, gamma=0, eta=0)
    moved = data.assign(
        y=data["y"] + 9 * data["east"] + data["year"] % 3, x=data["x"] + data["north"]
    )
    fits = [bsp.Model(TWO_WAY, d, **dict.fromkeys(roles, W), **IDS) for d in (data, moved)]
    np.testing.assert_allclose(*(fit.estimate("gmm").summary() for fit in fits), rtol=1e-5)


def test_gmm_of_errors_refuses_effects_that_the_filter_does_not_keep():
    data, W, _ = panel(40, 4)
    data["cell"] = 2 * data["year"] + (data["east"] > 500)
    with pytest.raises(bsp.BayespatialError, match="neighbours' fixed effects"):
        bsp.Model("y ~ x + fe(cell)", data, error=W, **IDS).estimate("gmm")


def test_j_tells_weights_apart_whatever_the_fixed_effects():
    data = moments.data_set(moments.TWO_WAY, 0.6, 0, np.random.default_rng(0))
    moved = data.assign(y=data["y"] + data["unit"] % 7 + data["year"] ** 2)
    candidates = {"near": moments.NEAR, "wide": moments.WIDE}
    first, second = (
        bsp.j_test(TWO_WAY, d, candidates, "wide", bootstrap=19, seed=1, n_jobs=1, **IDS)
        for d in (data, moved)
    )
    np.testing.assert_allclose(first, second, rtol=1e-4)
    assert first["p_value"] <= 0.05 and first["p_asymptotic"] <= 0.05
    with pytest.raises(bsp.BayespatialError, match="independent rows"):
        bsp.j_test(TWO_WAY, data, candidates, predictor="structural", **IDS)
