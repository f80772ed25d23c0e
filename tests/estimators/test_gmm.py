"""Robust GMM and the J tests, against the paper's formulas written out with dense matrices."""

import json
import warnings

import numpy as np
import pytest
from cases import ROOT, written
from rivals import FORMULA, TFP, countries, dense, groups, outcome, rivals, shuffled
from scipy.linalg import block_diag, orth
from scipy.optimize import least_squares

import bayespatial as bsp
from bayespatial.estimators.gmm import robust_covariance, robust_gmm
from bayespatial.estimators.lag_moments import LagMoments, SeriesMoments
from bayespatial.selection.j_test import Contest

undecided = pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")


def written_out(y, x, w):
    """Equations 10 to 13: (rho, b), its covariance and the residuals."""
    z, n = np.c_[w @ y, x], len(y)

    def step(p, q, omega, start):
        root = np.linalg.inv(np.linalg.cholesky(omega))

        def moments(theta):
            e = y - z @ theta
            return root @ np.r_[e @ p @ e, q.T @ e]

        return least_squares(moments, start, xtol=1e-15, ftol=1e-15, gtol=1e-15, jac="3-point").x

    def variance(p, q, s):
        return block_diag(np.trace(s @ p @ s @ (p + p.T)), q.T @ s @ q)

    start = np.linalg.lstsq(z, y)[0]
    q = orth(np.c_[x, w @ x, w @ w @ x], 1e-10)
    first = step(w, q, variance(w, q, np.var(y - z @ start) * np.eye(n)), start)

    def at(theta):
        g, s = w @ np.linalg.inv(np.eye(n) - theta[0] * w), np.diag((y - z @ theta) ** 2)
        p, q = g - np.diag(g.diagonal()), np.c_[g @ x @ theta[1:], x]
        d = np.vstack([np.r_[np.trace(s @ (p + p.T) @ g), np.zeros(x.shape[1])], q.T @ q])
        return p, q, variance(p, q, s), d

    theta = step(*at(first)[:3], first)
    omega, d = at(theta)[2:]
    return theta, np.linalg.inv(d.T @ np.linalg.solve(omega, d)), y - z @ theta


def written_out_j(y, x, null, others, predictor="reduced"):
    predictions = []
    for w in others:
        theta, _, e = written_out(y, x, w)
        s = np.linalg.inv(np.eye(len(y)) - theta[0] * w)
        prediction = s @ x @ theta[1:]
        if predictor == "structural":
            covariance = np.diag(w @ s @ np.diag(e**2))
            variance = np.diag(w @ s @ np.diag(e**2) @ s.T @ w.T)
            prediction = y - e + covariance / variance * (w @ y - w @ prediction)
        predictions.append(prediction)
    theta, covariance, _ = written_out(y, np.column_stack([x, *predictions]), null)
    m = len(others)
    return theta[-m:] @ np.linalg.solve(covariance[-m:, -m:], theta[-m:])


def design(data):
    return np.c_[np.ones(len(data)), data[["x1", "x2"]]]


@pytest.fixture(scope="module")
def case():
    data, candidates = rivals(90)
    return outcome(data, 0.6 * dense(candidates["B"]), sd=0.2 + 0.3 * data["x1"]), candidates


@pytest.mark.parametrize("name", ["genetic", "language", "trade"])
def test_ml_on_the_countries_matches_r(name):
    wanted = json.loads((ROOT / "tests" / "data/growth.json").read_text())["tfp_sar"][name]
    data, candidates = countries()
    fit = bsp.Model(TFP, data, lag=candidates[name], adjust=False).estimate("ml")
    found = fit.summary()["estimate"]
    assert found[list(wanted["coef"])].to_dict() == pytest.approx(wanted["coef"], abs=1e-5)
    assert found["sigma"] ** 2 == pytest.approx(wanted["sigma2"], rel=1e-6)
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-5)


@pytest.mark.parametrize("scaled", [False, True])
def test_gmm_follows_the_papers_equations(case, scaled):
    data, candidates = case
    w = candidates["B"].scale_rows(2 + data["x1"] ** 2 / 20) if scaled else candidates["B"]
    theta, covariance, residuals = written_out(data["y"].to_numpy(), design(data), dense(w))
    fit = written(FORMULA, data, lag=shuffled(w)).estimate("gmm")
    found = fit.summary().loc[["rho", "Intercept", "x1", "x2"]]
    np.testing.assert_allclose(found["estimate"], theta, rtol=1e-5)
    np.testing.assert_allclose(found["sd"], np.sqrt(covariance.diagonal()), rtol=1e-5)
    y, reduced = data["y"], np.linalg.solve(np.eye(90) - theta[0] * dense(w), design(data))
    assert fit.pseudo_r2() == pytest.approx(np.corrcoef(y, reduced @ theta[1:])[0, 1] ** 2)
    assert fit.pseudo_r2("structural") == pytest.approx(np.corrcoef(y, y - residuals)[0, 1] ** 2)


def test_units_and_origins_change_nothing(case):
    data, candidates = case
    moved = data.assign(y=1e6 * (data["y"] + 1e3), x1=1e-5 * data["x1"], x2=data["x2"] + 2000)
    tables = [
        bsp.Model(FORMULA, d, lag=candidates["B"]).estimate("gmm").summary() for d in (data, moved)
    ]
    for row, factor in {"rho": 1, "x1": 1e11, "x2": 1e6}.items():
        np.testing.assert_allclose(tables[1].loc[row], factor * tables[0].loc[row], rtol=1e-6)
    tests = [bsp.j_test(FORMULA, d, candidates, "B", bootstrap=19, seed=1) for d in (data, moved)]
    np.testing.assert_allclose(*tests, rtol=1e-5)


@pytest.mark.parametrize("kind", [LagMoments, SeriesMoments])
@pytest.mark.parametrize("slope", [0, 1])
def test_gmm_is_calibrated_where_variance_grows_with_neighbours(kind, slope):
    """With no slope, only the quadratic moment identifies rho."""
    n, sets, rng = 320, 100, np.random.default_rng(3)
    w, neighbours = groups(n)
    x = np.c_[np.ones(n), rng.standard_normal(n)][:, : 1 + slope]
    right = x.sum(axis=1) + np.sqrt(neighbours) / 2 * rng.standard_normal((sets, n))
    y = np.linalg.solve(np.eye(n) - 0.4 * w, right.T).T
    moments, basis = kind(bsp.Weights(w).sparse), np.linalg.qr(x)[0]
    fit = robust_gmm(moments, y, basis)
    z = (fit.rho - 0.4) / np.sqrt(robust_covariance(moments, fit, basis)[0][:, 0, 0])
    assert fit.converged.all()
    assert abs(z.mean()) < 3.5 / np.sqrt(sets)
    assert abs(z.std() - 1) < 3.5 / np.sqrt(2 * sets)


def test_neighbourhoods_too_wide_for_the_theory_get_a_warning(case):
    data, candidates = case
    wide = rivals(90, k=45)[1]["A"]
    data = outcome(data, 0.5 * dense(wide), sd=5)
    with pytest.warns(bsp.BayespatialWarning) as notices:
        bsp.Model(FORMULA, data, lag=wide).estimate("gmm")
    assert notices[0].category is bsp.IdentificationWarning
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bsp.Model(FORMULA, case[0], lag=candidates["B"]).estimate("gmm")


def test_a_large_sparse_model_stays_sparse():
    houses = bsp.datasets.lucas(1995)
    w = bsp.Weights.knn(houses, ("east", "north"), k=4)
    fit = bsp.Model("log(price) ~ age + log(livingarea)", houses, lag=w).estimate("gmm")
    assert "series" in repr(fit)
    assert fit.converged and 0 < fit.summary().loc["rho", "lower"] < 1


def test_interpolation_is_as_good_as_inversion(case):
    w = case[1]["A"]
    rho, v = np.r_[np.linspace(-0.995, 0.995, 41), -1.3, 1.2], np.ones((43, 1)) * np.arange(90)
    wanted = [np.linalg.solve(np.eye(90) - r * dense(w), dense(w) @ v[0]) for r in rho]
    np.testing.assert_allclose(LagMoments(w.sparse).lagged(rho, v), wanted, rtol=1e-7, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The structural predictor")
@pytest.mark.parametrize("predictor", ["reduced", "structural"])
def test_j_follows_the_papers_equations(case, predictor):
    data, candidates = case
    a, b, c = map(dense, candidates.values())
    wanted = written_out_j(data["y"].to_numpy(), design(data), b, [a, c], predictor)
    found = bsp.j_test(FORMULA, data, candidates, "B", predictor=predictor, bootstrap=0)
    assert found["statistic"] == pytest.approx(wanted, rel=1e-4)
    assert found["p_asymptotic"] == pytest.approx(np.exp(-wanted / 2), rel=1e-3)
    assert found["df"] == 2 and np.isnan(found["p_value"])


def test_the_bootstrap_refits_every_model_on_samples_from_the_null(case):
    data, candidates = case
    y, x, (a, b, _) = data["y"].to_numpy(), design(data), map(dense, candidates.values())
    specs = {name: bsp.Model(FORMULA, data, lag=candidates[name]).spec for name in "AB"}
    contest = Contest(specs, "reduced")
    found = contest.replicated(("B", ["A"], contest.fit("B", y[None]), y[None], 4, 9))
    theta, _, e = written_out(y, x, b)
    signs = np.random.default_rng(9).choice([-1.0, 1.0], (4, 90))
    samples = np.linalg.solve(np.eye(90) - theta[0] * b, (x @ theta[1:] + signs * e).T).T
    np.testing.assert_allclose(found, [written_out_j(s, x, b, [a]) for s in samples], rtol=1e-3)


def test_mj_picks_the_true_matrix_and_rejects_the_others(case):
    data, candidates = case
    result = bsp.mj_test(FORMULA, data, candidates, bootstrap=99, seed=2)
    assert result.choice == "B" and list(result.table.index) == ["A", "B", "C"]
    assert (result.table.loc[["A", "C"], "p_value"] <= 0.05).all()
    alone = bsp.j_test(FORMULA, data, candidates, "B", bootstrap=99, seed=2)
    np.testing.assert_array_equal(alone, result.table.loc["B"])
    assert "'B'" in repr(result) and "p_value" in result._repr_html_()


@undecided
def test_workers_do_not_change_the_result():
    from joblib import parallel_config

    options = {"bootstrap": 230, "seed": 4}
    alone = bsp.j_test(TFP, *countries(), **options)
    with parallel_config("threading"):
        assert bsp.j_test(TFP, *countries(), n_jobs=2, **options).equals(alone)


def test_mj_says_when_it_cannot_choose(case):
    data, candidates = case
    twins = {"B": candidates["B"], "copy": shuffled(candidates["B"])}
    for given in (twins, twins | {"A": candidates["A"]}):
        with pytest.warns(bsp.IdentificationWarning, match="cannot tell 'B' and 'copy' apart"):
            result = bsp.mj_test(FORMULA, data, given, bootstrap=19, seed=1)
        assert not result.decisive and result.table.loc["B"].equals(result.table.loc["copy"])
    with pytest.warns(bsp.IdentificationWarning, match="cannot tell .* apart"):
        assert not bsp.mj_test(FORMULA, outcome(data, 0), candidates, bootstrap=39, seed=1).decisive


@undecided
def test_each_candidate_lags_its_own_regressors(case):
    data, candidates = case
    y, (a, b, _) = data["y"].to_numpy(), map(dense, candidates.values())
    own, other = (np.c_[design(data), w @ data["x1"]] for w in (b, a))
    theta = written_out(y, other, a)[0]
    prediction = np.linalg.solve(np.eye(90) - theta[0] * a, other @ theta[1:])
    theta, covariance, _ = written_out(y, np.c_[own, prediction], b)
    pair = {name: candidates[name] for name in "BA"}
    found = bsp.j_test(FORMULA + " + W(x1)", data, pair, bootstrap=9, seed=0)["statistic"]
    assert found == pytest.approx(theta[-1] ** 2 / covariance[-1, -1], rel=1e-4)


def test_bad_requests_are_explained(case):
    data, candidates = case
    fewer = candidates | {"C": bsp.Weights(dense(candidates["C"])[1:, 1:], ids=data.index[1:])}
    for formula, given, options, message in [
        (FORMULA, fewer, {}, f"'A' and 'C' have different ids: only 'A' has {data.index[0]}"),
        (FORMULA, {"A": candidates["A"]}, {}, "two or more"),
        (FORMULA, candidates, {"null": "D"}, "not a candidate"),
        (FORMULA, candidates, {"predictor": "best"}, "'structural'"),
        (FORMULA, candidates, {"bootstrap": -1}, "whole number"),
        ("y ~ s(x1)", candidates, {}, "smooth terms. Use select_weights"),
        ("y ~ 1", candidates, {}, "predict nothing"),
        ("y ~ 0", candidates, {}, "no regressor"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message), warnings.catch_warnings():
            warnings.simplefilter("error")
            bsp.j_test(formula, data, given, **options)
    exact = outcome(data, 0.5 * dense(candidates["A"]), sd=0)
    with pytest.raises(bsp.BayespatialError, match="exactly"):
        bsp.Model(FORMULA, exact, lag=candidates["A"]).estimate("gmm")
    with pytest.raises(bsp.BayespatialError, match="it has no lag"):
        bsp.Model(FORMULA, data).estimate("gmm")
