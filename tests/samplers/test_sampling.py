"""The collapsed sampler against the explicit model, quadrature, NUTS and the plain program."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from cases import (
    LUCAS_SMOOTH,
    assert_same_posterior,
    lucas,
    monte_carlo_error,
    natural_density,
    world,
    written,
)
from scipy.special import logsumexp
from scipy.stats import halfnorm, multivariate_normal

import bayespatial as bsp
from bayespatial.base import compat
from bayespatial.base.draws import take
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.numerics.optimize import Mode
from bayespatial.prediction.prior import draw_coefficients, draw_hyperparameters
from bayespatial.priors.parameter import free_values
from bayespatial.samplers.choice import modes_of, target_of
from bayespatial.samplers.independence import Independence
from bayespatial.samplers.modes import missed_modes


@pytest.fixture(scope="module")
def lucas_fit():
    houses, W = lucas()
    with warnings.catch_warnings():
        warnings.simplefilter("error", bsp.BayespatialWarning)
        return bsp.Model(LUCAS_SMOOTH, houses, lag=W).sample(seed=1)


def test_the_lucas_posterior_converges_at_default_settings(lucas_fit):
    summary = lucas_fit.summary()
    assert lucas_fit.method == "collapsed"
    assert summary.loc["rho", "estimate"] == pytest.approx(0.278, abs=0.002)
    assert float(lucas_fit.idata.posterior["rho_working"].std()) == pytest.approx(0.010, abs=0.001)
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 1000
    assert "beta[baths]" in az.summary(lucas_fit.idata, ["beta"]).index


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize(
    "options",
    [
        {"lag": True},
        {"lag": True, "error": True, "noise": "~ x"},
        {"priors": {"x": "Normal(2, 1)"}},
        {"lag": "Mixture", "terms": "W(x) + s(z, k=4)", "priors": {"W(x)": "Normal(0, 1)"}},
        {"lag": "Decay", "terms": "W(x) + g"},
        {"lag": True, "error": True, "terms": "x + fe(g) + fe(I(z > 2))"},
        {"lag": True, "terms": "x + fe(g)", "instruments": {"x": "east"}},
    ],
)
def test_the_collapsed_density_is_the_explicit_one_integrated(options):
    """The explicit density is quadratic in the coefficients, so its integral is exact."""
    data, W, _ = world(40, "asymmetric")
    options = {name: W if value is True else value for name, value in options.items()}
    if options.get("lag") == "Mixture":
        options["lag"] = bsp.Mixture({"a": W, "b": bsp.Weights.knn(data, ("east", "north"), k=2)})
    elif options.get("lag") == "Decay":
        options["lag"] = bsp.Decay.from_coords(data, ("east", "north"))
    formula = "y ~ " + options.pop("terms", "x + s(z, k=5)")
    model, rng = bsp.Model(formula, data, robust=False, **options), np.random.default_rng(0)
    values = draw_hyperparameters(model.spec, 1, {"sigma": 0.7}, rng)
    values |= draw_coefficients(model._stack, values, {}, rng)
    values = take(values | free_values(model.spec.explicit_parameters, values), 0)
    hyper = {rv.name: values[rv.name] for rv in model.pymc_collapsed.free_RVs}
    sizes = {rv.name: rv.type.shape for rv in model.pymc.free_RVs if rv.name not in hyper}
    assert set(sizes) <= {"Intercept", "beta", "u_unit", "fe_contrast", "first_stage1_beta"}
    explicit, edges = natural_density(model.pymc), np.cumsum([np.prod(s) for s in sizes.values()])

    def at(b):
        parts = np.split(b, edges[:-1].astype(int))
        return explicit(hyper | {n: part.reshape(s) for (n, s), part in zip(sizes.items(), parts)})

    units = np.eye(int(edges[-1]))
    zero, up = at(0 * units[0]), np.array([at(u) for u in units])
    hessian = np.array([[at(u + v) for v in units] for u in units]) - up - up[:, None] + zero
    gradient = up - zero - hessian.diagonal() / 2
    integral = zero - gradient @ np.linalg.solve(hessian, gradient) / 2
    integral -= np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2
    assert natural_density(model.pymc_collapsed)(hyper) == pytest.approx(integral, abs=1e-6)


def test_the_sampler_runs_on_the_density_of_the_pymc_model():
    data, W, _ = world(40)
    priors = {"rho": "Normal(0.2, 0.5)", "x": "Laplace(0, 1)", "tau[s(z)]": "HalfCauchy(1)"}
    model = bsp.Model("y ~ x + s(z, k=5) + re(g)", data, lag=W, priors=priors)
    target, graph = target_of(model.spec, model._stack, 1), model.pymc_collapsed
    logp = graph.compile_logp(mode="FAST_COMPILE")
    points = np.random.default_rng(0).normal(size=(5, target.prior.size))
    expected = [logp({v.name: x for v, x in zip(graph.value_vars, point)}) for point in points]
    np.testing.assert_allclose(target.density(points), expected, rtol=1e-9)


@pytest.mark.parametrize("kind", ["row", "binary", "triangular"])
@pytest.mark.filterwarnings("ignore::bayespatial.DataWarning")
def test_the_posterior_and_evidence_match_quadrature(kind):
    data, W, matrix = world(30, kind)
    priors = {"Intercept": "Normal(1, 3)", "x": "Normal(0, 2)", "sigma": "HalfNormal(1)"}
    fit = written("y ~ x", data, lag=W, priors=priors).sample(seed=3)
    x, y, high = data["x"].to_numpy(), data["y"].to_numpy(), W.rho_range[1]
    rhos, sigmas = np.linspace(-high, high, 402)[1:-1], np.linspace(0.2, 2.5, 120)
    residuals = y - rhos[:, None] * (matrix @ y)
    jacobian = np.array([np.linalg.slogdet(np.eye(30) - rho * matrix)[1] for rho in rhos])
    grid = np.array(
        [
            multivariate_normal(np.ones(30), 9 + 4 * np.outer(x, x) + s**2 * np.eye(30)).logpdf(
                residuals
            )
            + halfnorm.logpdf(s)
            for s in sigmas
        ]
    ) + (jacobian - np.log(2 * high))
    evidence = logsumexp(grid) + np.log(np.diff(rhos)[0] * np.diff(sigmas)[0])
    assert fit.log_evidence == pytest.approx(evidence, abs=4 * fit.log_evidence_se)
    weights, summary = np.exp(grid - logsumexp(grid)), fit.summary()
    for name, values, mass in (("rho", rhos, weights.sum(0)), ("sigma", sigmas, weights.sum(1))):
        mean, error = mass @ values, monte_carlo_error(summary)[name]
        assert summary.loc[name, "estimate"] == pytest.approx(mean, abs=4 * error)
        sd = np.sqrt(mass @ (values - mean) ** 2)
        assert summary.loc[name, "sd"] == pytest.approx(sd, abs=4 * error)


@pytest.mark.long
def test_poor_weights_fall_back_to_nuts_which_agrees(monkeypatch):
    data, W, _ = world(60)
    model = bsp.Model("y ~ x + s(z, k=6)", data, lag=W)
    fast = model.sample(seed=1)
    monkeypatch.setattr(Independence, "has_heavy_weights", lambda self: True)
    with pytest.warns(bsp.ConvergenceWarning, match="failed its checks"):
        assert not model.sample(seed=1, method="collapsed").converged
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsp.ConvergenceWarning)  # the chains are short
        slow = model.sample(300, chains=2, tune=200, seed=1, progressbar=False)
    assert (fast.method, slow.method) == ("collapsed", "nuts")
    assert "Pareto k" in repr(slow)
    first, second = compat.groups(fast.idata), compat.groups(slow.idata)
    assert set(first) == set(second) == {"posterior", "sample_stats", "observed_data"}
    assert set(first["posterior"]) == set(second["posterior"])
    assert second["posterior"].attrs["sampling_method"] == "nuts"
    assert_same_posterior(fast.summary(), slow.summary())
    error = np.hypot(fast.log_evidence_se, slow.log_evidence_se)
    assert slow.log_evidence == pytest.approx(fast.log_evidence, abs=4 * error)


def summary_of(idata, rows):
    posterior = idata.posterior
    chains = np.stack([posterior[name].to_numpy().reshape(4, -1, 1)[:, :, 0] for name in rows], -1)
    columns = {"estimate": chains.mean((0, 1)), "sd": chains.std((0, 1))}
    return pd.DataFrame(columns | {"ess_bulk": ess_and_rhat(chains)[0]}, list(rows.values()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespatial.ConvergenceWarning")
def test_nuts_agrees_on_lucas(lucas_fit):
    nuts = lucas_fit.model.sample(500, seed=2, method="nuts", progressbar=False)
    assert nuts.converged
    assert_same_posterior(lucas_fit.summary(), nuts.summary())


def test_one_seed_gives_one_result():
    data, W, _ = world()
    model = bsp.Model("y ~ x + s(z)", data, lag=W)
    first, again, other = (model.sample(seed=seed).summary() for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert not first.equals(other)


def test_short_chains_say_that_they_have_not_converged():
    data, W, _ = world()
    with pytest.warns(bsp.ConvergenceWarning, match="too few effective draws"):
        fit = bsp.Model("y ~ x", data, lag=W).sample(20, seed=1)
    assert not fit.converged
    assert "NO." in repr(fit)


def test_both_modes_of_lag_plus_error_are_visited():
    """With no regressors the likelihood is symmetric in rho and lambda."""
    data, W, matrix = world(300)
    noise = np.random.default_rng(5).normal(size=300)
    y = np.linalg.solve((np.eye(300) - 0.8 * matrix) @ (np.eye(300) + 0.5 * matrix), noise)
    fit = bsp.Model("y ~ 0", data.assign(y=y), lag=W, error=W).sample(seed=1)
    above = (fit.idata.posterior["rho"] > fit.idata.posterior["lambda"]).to_numpy()
    assert above.mean() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(az.ess(above * 1.0)))


def test_nuts_that_misses_a_mode_says_so():
    data, W, _ = world()
    model = bsp.Model("y ~ x", data, lag=W)
    target = target_of(model.spec, model._stack, 1)
    modes, points = modes_of(target), target.unconstrain(model.sample(seed=1).draws.values)
    elsewhere = Mode(modes[0].point + 5, modes[0].value, modes[0].covariance)
    assert not missed_modes(points, modes)
    assert "second mode" in missed_modes(points, [*modes, elsewhere])[0]
