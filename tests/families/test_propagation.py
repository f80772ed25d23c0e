"""Expectation propagation and its ML, against importance sampling and plain optimisers."""

import numpy as np
import pandas as pd
import pytest
from latents import QUICK, model, towns
from scipy import optimize, sparse, special, stats

import bayespatial as bsp
from bayespatial.gaussian.draw_map import Charts, charts_of
from bayespatial.gaussian.interpolated import STEP, around, slopes_of
from bayespatial.gaussian.propagation import Propagated, first_sites
from bayespatial.gaussian.sparse_field import GivenParameters, SparseField

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")


def run_at(field, values):
    given = GivenParameters(field, field.spec.completed(values))
    return Propagated(given, first_sites(field, values), 1e-7)


@pytest.mark.parametrize("family", ["probit", "tobit", "poisson"])
def test_the_gradient_is_that_of_the_evidence(family):
    data, W, M = towns(family, 60)
    data["h"] = np.arange(60) // 2
    built = model(family, "y ~ x + s(v, k=5) + re(h)", data, lag=W, error=M)
    spec, field = built.spec, SparseField(built._stack)
    charts = Charts(charts_of(spec.parameters))
    values = {p.name: np.array([p.start], float) for p in spec.parameters} | spec.noise.constants(1)
    near = around(charts, values, STEP * np.eye(charts.size))
    found = slopes_of(run_at(field, values).expected_log_density(spec.completed(near)))
    each = [run_at(field, {n: v[[j]] for n, v in near.items()}) for j in range(len(near["rho"]))]
    expected = slopes_of(np.array([run.log_evidence for run in each]))
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_posterior_and_the_evidence_are_those_of_importance_sampling():
    """From the prior, with z drawn and only the counts weighed."""
    data, W, _ = towns("poisson", 14, seed=3, sigma=0.4)
    priors = {"Intercept": "Normal(0, 0.5)", "x": "Normal(0.5, 0.4)", "sigma": "HalfNormal(0.4)"}
    fit = model("poisson", "y ~ x", data, lag=W, priors=priors, adjust=False).sample(seed=1)
    rng, size = np.random.default_rng(0), 600_000
    rho, sigma = rng.uniform(-1, 1, size), np.abs(rng.normal(0, 0.4, size))
    a, b = rng.normal(0, 0.5, size), rng.normal(0.5, 0.4, size)
    sides = a[:, None] + np.outer(b, data["x"]) + sigma[:, None] * rng.normal(size=(size, 14))
    roots, vectors = np.linalg.eig(W.sparse.toarray() + 1e-9 * rng.normal(size=(14, 14)))
    z = ((sides @ np.linalg.inv(vectors).T / (1 - np.outer(rho, roots))) @ vectors.T).real.clip(
        -30, 30
    )
    y = data["y"].to_numpy()
    logs = z @ y - np.exp(z).sum(axis=1) - special.gammaln(y + 1).sum()
    weights, table = special.softmax(logs), fit.summary()
    error = np.sqrt((weights**2).sum() + 1 / table["ess_bulk"].min())
    assert fit.method == "ep"
    assert error < 0.06
    for name, draws in {"rho": rho, "sigma": sigma, "Intercept": a, "x": b}.items():
        sd = np.sqrt(np.cov(draws, aweights=weights))
        assert abs(table["estimate"][name] - weights @ draws) < 3.5 * error * sd
        assert abs(table["sd"][name] / sd - 1) < 3.5 * error
    assert abs(fit.log_evidence - special.logsumexp(logs) + np.log(size)) < 3.5 * error


def test_too_few_events_hand_over_to_the_exact_chains():
    data, W, _ = towns("probit", 30)
    data["y"] = 1.0 * np.isin(np.arange(30), [3, 20])
    built = model("probit", "y ~ x", data)
    fit = built.sample(**QUICK)
    assert fit.method == "collapsed"
    assert "too few events" in fit.info["fallback"]
    assert np.isnan(fit.log_evidence)
    with pytest.raises(bsp.BayespatialError, match="cannot be trusted here: too few events"):
        built.sample(method="ep")


def test_links_without_geometry_are_refused_before_any_sweep():
    rng, n = np.random.default_rng(0), 5000
    links = pd.DataFrame({"from": np.repeat(np.arange(n), 6)})
    links["to"] = (
        links["from"] + np.concatenate([1 + rng.choice(n - 1, 6, False) for _ in range(n)])
    ) % n

    W = bsp.Weights(sparse.csr_array((np.ones(6 * n), links.to_numpy().T), (n, n)), normalize="row")
    data = pd.DataFrame({"x": rng.normal(size=n), "y": rng.integers(0, 2, n)})
    with pytest.raises(bsp.BayespatialError, match="no geometry"):
        bsp.Model("y ~ x", data, lag=W, family="probit", adjust=False).sample(method="ep")


def test_drawn_z_respect_the_outcomes_and_survive_saving(tmp_path):
    data, W, _ = towns("probit", 120)
    fit = model("probit", "y ~ x", data, lag=W).sample(100, seed=1, method="ep")
    z = fit._paired(None)["z"]
    assert ((z > -1e-6) == (data["y"] == 1).to_numpy())[np.abs(z) > 1e-6].all()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bsp.load(tmp_path / "fit.nc").residuals(), fit.residuals())


def test_the_evidence_finds_the_true_weights():
    data, W, M = towns("tobit", 300)
    selection = bsp.select_weights(
        "y ~ x", data, {"true": W, "other": M}, family="tobit", censor=(0, 2.5), **QUICK
    )
    gap = np.subtract(*(selection.fits[name].log_evidence for name in ("true", "other")))
    assert selection.choice == "true"
    assert selection.probabilities["true"] == pytest.approx(special.expit(gap))
    assert bsp.compare(selection.fits)["probability"]["true"] == pytest.approx(special.expit(gap))


def _log_likelihood(family, y, mean, more):
    if family == "probit":
        return stats.norm.logcdf((2 * y - 1) * mean)
    if family == "logit":
        return stats.bernoulli.logpmf(y, special.expit(mean))
    if family == "negbin":
        return stats.nbinom.logpmf(y, 1 / more, 1 / (1 + more * np.exp(mean)))
    inside = stats.norm.logpdf(y, mean, more)
    return np.where(y == 0, stats.norm.logcdf(0, mean, more), inside)


@pytest.mark.parametrize(
    ("family", "like", "more"),
    [("probit", "probit", []), ("logit", "probit", []), ("negbin", "poisson", ["dispersion"]),
     ("tobit", "normal", ["sigma"])],
)  # fmt: skip
def test_ml_without_weights_is_the_ordinary_regression(family, like, more):
    data = towns(like, 200)[0]
    y = data["y"] = data["y"].clip(lower=0).to_numpy()
    fit = bsp.Model("y ~ x", data, family=family).estimate("ml")

    def loss(p):
        return -_log_likelihood(family, y, p[0] + p[1] * data["x"].to_numpy(), p[-1]).sum()

    best = optimize.minimize(loss, [0.0, 0.0, 1.0][: 2 + len(more)], method="Nelder-Mead", tol=1e-9)
    steps = 1e-3 * np.eye(len(best.x))
    signs = [(1, 1, 1), (-1, -1, 1), (1, -1, -1), (-1, 1, -1)]
    hessian = [
        [sum(s * loss(best.x + a * i + b * j) for a, b, s in signs) / 4e-6 for i in steps]
        for j in steps
    ]
    table, sds = (
        fit.summary().loc[["Intercept", "x", *more]],
        np.linalg.inv(hessian).diagonal() ** 0.5,
    )
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose((table["estimate"] - best.x) / sds, 0, atol=0.01)
    np.testing.assert_allclose(table["sd"], sds, rtol=0.01)


def test_a_spatial_probits_likelihood_is_an_orthant_probability(tmp_path):
    data, W, _ = towns("probit", 30, seed=2)
    fit = model("probit", "y ~ x", data, lag=W, adjust=False).estimate("ml")
    rho, a, b = fit.summary()["estimate"][["rho", "Intercept", "x"]]
    signed = (1 - 2 * data[["y"]].to_numpy()) * np.linalg.inv(np.eye(30) - rho * W.sparse.toarray())
    mean, root = signed @ (a + b * data["x"]), np.linalg.cholesky(signed @ signed.T)
    shocks, weights = np.random.default_rng(0).random((30, 20_000)), 1.0
    for i in range(30):  # Geweke, Hajivassiliou and Keane's simulator
        share = special.ndtr(-(mean[i] + root[i, :i] @ shocks[:i]) / root[i, i])
        shocks[i], weights = special.ndtri(shocks[i] * share), weights * share
    error = weights.std() / weights.mean() / np.sqrt(len(weights))
    assert fit.loglik == pytest.approx(np.log(weights.mean()), abs=0.01 + 3.5 * error)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        bsp.load(tmp_path / "fit.nc").predict(seed=1), fit.predict(seed=1)
    )


def test_clustered_ml_errors_of_copied_rows_are_those_of_the_originals():
    data = towns("probit", 300)[0].assign(town=np.arange(300))
    once = bsp.Model("y ~ x", data, family="probit").estimate("ml").summary()["sd"]
    copied = pd.concat([data] * 4, ignore_index=True)
    fit = bsp.Model("y ~ x", copied, family="probit").estimate("ml", cluster="town")
    np.testing.assert_allclose(fit.summary()["sd"], once, rtol=0.15)
