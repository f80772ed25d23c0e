"""Each unit's density given the others, and the leave-one-out that rests on it."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import logsumexp
from towns import CASES, along, case, dense, draws_of, few_draws, kernel, knn, sample, spread, town

import bayespatial as bsp
from bayespatial.diagnostics.loo import psis_loo
from bayespatial.gaussian import conditional
from bayespatial.prediction.leave_one_out import conditionals_of

pytestmark = pytest.mark.filterwarnings("ignore:(Leave-one-out is|Estimated shape|The inplace)")


def log_likelihood(fit):
    values = fit.add_log_likelihood()["log_likelihood"]["y"].to_numpy()
    return values.reshape(-1, values.shape[-1])


def by_marginals(matrix, mean, sd, y):
    """log p(y) - log p(y without unit i), from the dense covariance."""
    inverse = np.linalg.inv(matrix)
    centre, covariance = inverse @ mean, (inverse * sd**2) @ inverse.T
    others = ~np.eye(len(y), dtype=bool)
    rest = [
        stats.multivariate_normal(centre[o], covariance[np.ix_(o, o)]).logpdf(y[o]) for o in others
    ]
    return stats.multivariate_normal(centre, covariance).logpdf(y) - np.array(rest)


def by_integration(equation, y, unit):
    here = along(equation, y, unit, y[[unit]])[0]

    def density(value):
        return np.exp(along(equation, y, unit, np.array([value]))[0] - here)

    return -np.log(quad(density, -np.inf, y[unit])[0] + quad(density, y[unit], np.inf)[0])


@pytest.mark.parametrize("name", CASES)
def test_conditional_densities_equal_dense_algebra(name):
    own = case(name)
    y, found = own.train["y"].to_numpy(), log_likelihood(own.fit)
    equation = next(islice(own.equations(own.train), 17, None))
    if equation[-1] is None:
        np.testing.assert_allclose(found[17], by_marginals(*equation[:3], y), atol=1e-8)
    else:
        worst = np.argmin(found[17])
        neighbours = np.flatnonzero(equation[0][worst])[:3]  # an outlier pulls on their densities
        for unit in {0, worst, *neighbours}:
            assert found[17, unit] == pytest.approx(by_integration(equation, y, unit), abs=1e-4)


@pytest.mark.parametrize("name", ["variance formula", "student"])
def test_blocks_and_caching_do_not_change_the_densities(name, monkeypatch):
    fit = case(name).fit
    whole, blocks = log_likelihood(fit), conditional.blocks
    monkeypatch.setattr(conditional, "_CACHED_NUMBERS", 0)
    monkeypatch.setattr(conditional, "blocks", lambda n, width, most: blocks(n, 1, 23))
    np.testing.assert_allclose(log_likelihood(fit), whole, atol=1e-10)


def test_densities_under_learned_weights():
    data = town(40)
    near, far = knn(data, 2), knn(data, 8)
    data["y"] = spread(near, 0.5, data["x"] + data["e"])
    fit = few_draws(bsp.Model("y ~ x", data, lag=bsp.Mixture({"near": near, "far": far})))
    own = {name: value[5] for name, value in draws_of(fit).items()}
    links = sum(share * dense(w, data.index) for share, w in zip(own["share"], (near, far)))
    mean = own["Intercept"] + own["beta"][0] * data["x"].to_numpy()
    matrix = np.eye(40) - own["rho"] * links
    expected = by_marginals(matrix, mean, own["sigma"], data["y"].to_numpy())
    np.testing.assert_allclose(log_likelihood(fit)[5], expected, atol=1e-8)


def test_densities_with_instruments_are_given_the_endogenous_regressor():
    data = town(40)
    W = knn(data)
    data["q"] = 2 * data["z"] + data["x"]
    data["y"] = spread(W, 0.5, data["q"] + data["x"] + data["e"])
    fit = few_draws(bsp.Model("y ~ q", data, lag=W, instruments={"q": "z"}))
    own = {name: value[5] for name, value in draws_of(fit).items()}
    first = data["q"] - own["first_stage1_Intercept"] - own["first_stage1_beta"][0] * data["z"]
    mean = own["Intercept"] + own["beta"][0] * data["q"] + own["control"][0] * first
    matrix = np.eye(40) - own["rho"] * dense(W, data.index)
    expected = by_marginals(matrix, mean.to_numpy(), own["sigma"], data["y"].to_numpy())
    np.testing.assert_allclose(log_likelihood(fit)[5], expected, atol=1e-8)


def refitted(fit, data, W, units, rng):
    """log p(y_i | the others) with y_i unknown, by a sampler that shares no code with ours.

    Metropolis chains run on the parameters and y_i together, a few hundred for each unit at once.
    Returns the estimates and their Monte Carlo errors.
    """
    y, x, links = data["y"].to_numpy(), data["x"].to_numpy(), dense(W, data.index)
    student, eigenvalues, chains = "nu" in fit.model.priors, np.linalg.eigvals(links), 150
    values = draws_of(fit)
    columns = [np.arctanh(values["rho"]), values["Intercept"], values["beta"][:, 0]]
    start = np.column_stack(columns + [np.log(values[n]) for n in ("sigma", "nu")[: 1 + student]])
    unit = np.repeat(units, chains)

    def innovations(point, outcomes):
        rho = np.tanh(point[:, [0]])
        return outcomes - rho * (outcomes @ links.T) - point[:, [1]] - point[:, [2]] * x

    def noise(e, point):
        standard, nu = e / np.exp(point[:, [3]]), np.exp(point[:, [4]])
        logs = kernel(standard, nu) + stats.t.logpdf(0, nu) if student else kernel(standard, None)
        return logs - point[:, [3]]

    def log_posterior(point):
        outcomes = np.tile(y, (len(point), 1))
        outcomes[np.arange(len(point)), unit] = point[:, -1]
        rho, sigma = np.tanh(point[:, 0]), np.exp(point[:, 3])
        out = noise(innovations(point, outcomes), point).sum(axis=1)
        out += np.log(np.abs(1 - np.outer(rho, eigenvalues))).sum(axis=1) + np.log(1 - rho**2)
        out += point[:, 3] - (sigma**2 + point[:, 1] ** 2 + point[:, 2] ** 2) / 18
        return out + (2 * point[:, 4] - 0.3 * np.exp(point[:, 4]) if student else 0)

    point = np.c_[start[rng.integers(0, len(start), len(unit))], y[unit]]
    root = np.linalg.cholesky(np.cov(np.c_[start, rng.normal(0, 1.2, len(start))].T))
    density, kept = log_posterior(point), []
    for step in range(360):
        proposal = point + 0.8 * rng.standard_normal(point.shape) @ root.T
        proposed = log_posterior(proposal)
        moves = np.log(rng.random(len(point))) < proposed - density
        point[moves], density[moves] = proposal[moves], proposed[moves]
        if step >= 200 and step % 50 == 0:
            kept.append(point.copy())
    grid, estimates = np.linspace(-15, 15, 61), []
    for point in kept:
        e = innovations(point, y[None])
        column = np.eye(len(y))[unit] - np.tanh(point[:, [0]]) * links.T[unit]
        joint = np.array([noise(e + move * column, point).sum(axis=1) for move in grid])
        estimates.append(np.exp(joint[30] - logsumexp(joint, axis=0)) / 0.5)
    by_chain = np.mean(estimates, axis=0).reshape(len(units), chains)
    means = by_chain.mean(axis=1)
    return np.log(means), by_chain.std(axis=1) / np.sqrt(chains) / means


@pytest.mark.parametrize("noise", ["normal", "student"])
def test_psis_agrees_with_refits(noise):
    data, rng = town(25, seed=2), np.random.default_rng(0)
    W = knn(data, 3)
    shocks = rng.standard_t(3, 25) if noise == "student" else data["e"]
    data["y"] = spread(W, 0.6, 1 + data["x"] + shocks)
    priors = {"Intercept": "Normal(0, 3)", "x": "Normal(0, 3)", "sigma": "HalfNormal(3)"}
    priors |= {"nu": "Gamma(2, 0.3)"} if noise == "student" else {}
    fit = sample(bsp.Model("y ~ x", data, lag=W, noise=noise, priors=priors), 1000)
    loo, logs = fit.loo(), log_likelihood(fit)
    elpd, in_sample = np.asarray(loo.elpd_i), logsumexp(logs, axis=0) - np.log(len(logs))
    # The units that gain most from being in the sample are the hardest for importance sampling.
    gain = np.where(np.asarray(loo.pareto_k) < 0.7, in_sample - elpd, -np.inf)
    units = np.argsort(-gain)[:5]
    exact, error = refitted(fit, data, W, units, rng)
    ratios = np.exp(elpd[units] - logs[:, units])
    error = np.hypot(error, ratios.std(axis=0) / np.sqrt(500))
    assert (np.abs(elpd[units] - exact) < 4 * error).all()
    assert (in_sample[units] - exact).sum() > 4 * np.linalg.norm(error)  # the test can tell


def test_arviz_works_on_the_container():
    import arviz as az

    fit = case("sar").fit
    rival = few_draws(bsp.Model("y ~ x", case("sar").train))
    ours, theirs = fit.loo(), az.loo(fit.add_log_likelihood(), pointwise=True)
    pointwise = theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i
    np.testing.assert_allclose(ours.elpd_i, pointwise, atol=0.02)  # the tails' lengths may differ
    assert list(pointwise["unit"].to_numpy()) == list(case("sar").train.index)
    assert ours.se == pytest.approx(theirs.se, rel=0.02)
    assert ours.elpd == pytest.approx(float(ours.elpd_i.sum()))
    assert "elpd_loo" in str(ours)
    table = az.compare({"plain": rival.add_log_likelihood(), "sar": fit.idata})
    assert list(table.index) == ["sar", "plain"]


def test_a_unit_that_decides_the_fit_is_named():
    data = town(40)
    data["y"] = data["x"] + data["e"]
    data.loc["h7", ["x", "y"]] = 30, -30
    with pytest.warns(bsp.ConvergenceWarning, match="Leave-one-out is unreliable.*h7"):
        sample(bsp.Model("y ~ x", data, lag=knn(data))).loo()


@pytest.mark.parametrize("name", list(CASES)[:3])
def test_the_order_of_the_work_does_not_show(name):
    fit = case(name).fit
    conditionals = conditionals_of(fit.spec, fit._working.values)
    assert (np.diff(conditionals.nearby_order()) < 0).any() or not fit.spec.operator.members
    densities = fit.draws.by_chain(np.hstack(list(conditionals.log_densities())))
    expected, found = psis_loo([densities], fit.spec.id_labels()), fit.loo()
    assert found.elpd_i["unit"].equals(expected.elpd_i["unit"])
    np.testing.assert_allclose(found.elpd_i, expected.elpd_i)
    np.testing.assert_allclose(found.pareto_k, expected.pareto_k, atol=1e-8)


def test_neighbours_are_worked_on_together():
    """A run of units needs the innovations of all their neighbours."""
    place = np.random.default_rng(0).permutation(200)
    links = 1.0 * (np.abs(place[:, None] - place) == 1)
    data = pd.DataFrame({"y": np.random.default_rng(1).normal(size=200)})
    spec = bsp.Model("y ~ 1", data, lag=bsp.Weights(links, ids=data.index)).spec
    values = {
        "rho": np.zeros(1),
        "sigma": np.ones(1),
        "coefficients": np.zeros((1, spec.design.size)),
    }
    order = conditional.NormalConditionals(spec, values).nearby_order()
    assert (np.abs(np.diff(place[order])) <= 2).all()
