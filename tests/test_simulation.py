"""Random draws and densities of spatial processes, against their dense normal form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import GRAPHS, script, world
from scipy import stats

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.DataWarning")


def assert_standard_normal(draws):
    """Draws by units: no mean, variance or correlation is 5 Monte Carlo errors off."""
    size, n = draws.shape
    assert np.abs(draws.mean(axis=0)).max() < 5 / np.sqrt(size)
    excess = (draws.T @ draws / size - np.eye(n)) / np.sqrt((1 + np.eye(n)) / size)
    assert np.abs(excess).max() < 5


@pytest.mark.parametrize("kind", GRAPHS)
def test_the_sar_distribution_is_the_dense_normal(kind):
    data, W, matrix = world(15, kind)
    rho, mu, sd = 0.7 * W.rho_range[1], data["x"].to_numpy(), data["z"].to_numpy()
    operator, filtering = np.eye(15) - rho * matrix, np.eye(15) + 0.5 * rho * matrix
    root = np.linalg.inv(filtering @ operator) * sd
    mean = np.linalg.solve(operator, mu)
    process = bsp.SAR.dist(mu, rho, sd, W, error=W, lam=-0.5 * rho)
    found = pm.logp(process, data["y"].to_numpy()).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(stats.multivariate_normal(mean, root @ root.T).logpdf(data["y"]))
    draws = pm.draw(process, 400, random_seed=1, mode="FAST_COMPILE")
    assert_standard_normal(np.linalg.solve(root, (draws - mean).T).T)


@pytest.mark.parametrize("n", [30, 350])
def test_the_public_logdet_and_its_gradient(n):
    _, W, matrix = world(n, "asymmetric")
    rho = pt.dscalar()
    value = bsp.logdet(W, rho)
    function = pytensor.function([rho], [value, pt.grad(value, rho)], mode="FAST_COMPILE")
    for share in (-0.9, 0.1, 0.95):
        operator = np.eye(n) - share * W.rho_range[1] * matrix
        expected = np.linalg.slogdet(operator)[1], -np.linalg.solve(operator, matrix).trace()
        np.testing.assert_allclose(function(share * W.rho_range[1]), expected, rtol=1e-5)
    assert function(1.01 * W.rho_range[1])[0] == -np.inf


def test_observed_values_in_another_order_are_refused():
    data, W, _ = world(15)
    with pm.Model(), pytest.raises(bsp.BayespatialError, match=r"data.loc\[W.ids\]"):
        bsp.SAR("y", 0.0, 0.3, 1.0, W, observed=data["y"].sort_index())


def test_a_public_basis_spans_cubics_and_carries_over_to_new_values():
    x = np.random.default_rng(0).uniform(2, 5, 100)
    smooth = bsp.basis(x, k=7)
    columns = np.c_[np.ones(100), smooth.fixed, smooth.random]
    b = np.linalg.lstsq(columns, x**3)[0]
    new = smooth.at([2.5, 4.0])
    np.testing.assert_allclose(np.c_[[1, 1], new.fixed, new.random] @ b, [2.5**3, 64])
    # tau is the root mean square of the penalised part.
    assert np.mean((smooth.random * smooth.sd(np.array([3.0]))) ** 2) * 5 == pytest.approx(9)
    assert bsp.basis(x, x**2, k=(4, 5)).penalties.shape == (2, 16)
    with pytest.raises(bsp.BayespatialError, match="same length"):
        bsp.basis(x, x[:5])


def test_simulate_draws_from_the_stated_process():
    data, W, matrix = world(15)
    values = {"rho": 0.6, "lambda": -0.3, "sigma": 2.0, "Intercept": 1.0, "x": 0.5, "W(x)": -1.0}
    model = bsp.Model("y ~ x + W(x)", data, lag=W, error=W)
    simulations = bsp.simulate(model, values, replications=300, seed=1)
    y, x = np.array([s.response for s in simulations]), data["x"].to_numpy()
    errors = y - 0.6 * y @ matrix.T - (1 + 0.5 * x - matrix @ x)
    assert_standard_normal((errors + 0.3 * errors @ matrix.T) / 2)
    first = simulations[0]
    assert first.truth.to_dict() == values
    assert first.impacts()["x", "total"] == pytest.approx((0.5 - 1) / (1 - 0.6))
    assert repr(first.model.priors) == repr(model.priors)
    pd.testing.assert_frame_equal(first.data, data.assign(y=first.response))
    assert bsp.simulate(model, seed=2).response.equals(bsp.simulate(model, seed=2).response)


def test_frozen_priors_do_not_depend_on_the_response():
    data, W, _ = world()
    model = bsp.Model("log(z) ~ s(x) + te(east, north, k=4)", data, lag=W)
    simulation = bsp.simulate(model, {"rho": 0.3}, seed=1)
    np.testing.assert_allclose(np.log(simulation.data["z"]), simulation.response)
    again = bsp.Model(model.formula, simulation.data, lag=W, priors=model.priors)
    np.testing.assert_allclose(again.spec.main.fixed_precision, model.spec.main.fixed_precision)


def test_simulated_endogenous_regressors_move_with_the_noise():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 3)), columns=["x", "y", "z"])
    model = bsp.Model("y ~ x", data, instruments={"x": ["z"]})
    values = {"Intercept": 0, "x": 1, "sigma": 1, "control[x]": 2}
    values |= {"x: Intercept": 0, "x: z": 3, "x: sigma": 0.5}
    drawn = bsp.simulate(model, values, seed=1).data
    first = drawn["x"] - 3 * drawn["z"]
    assert_standard_normal(np.c_[first / 0.5, drawn["y"] - drawn["x"] - 2 * first])


@pytest.mark.parametrize("values", [{"rho": 1.5}, {"sigma": -1}, {"beta": 1}, {"x": "a"}, [0.5]])
def test_bad_values_are_refused(values):
    data, W, _ = world(15)
    with pytest.raises(bsp.BayespatialError):
        bsp.simulate(bsp.Model("y ~ x", data, lag=W), values)


def test_prior_predictive_draws_follow_the_pymc_model():
    data, W, _ = world(20)
    model = bsp.Model("y ~ x + s(z, k=5)", data, lag=W)
    ours = model.sample_prior_predictive(400, seed=1)
    theirs = pm.sample_prior_predictive(
        400, model=model.pymc, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    names = {"tau": "tau"} | {n: f"{n}_working" for n in ("rho", "Intercept", "beta", "u")}
    pairs = [(ours.prior[name], theirs.prior[in_graph]) for name, in_graph in names.items()]
    for first, second in [*pairs, (ours.prior_predictive["y"], theirs.prior_predictive["y"])]:
        assert first.dims == second.dims
        samples = [np.reshape(v.to_numpy(), (400, -1))[:, -1] for v in (first, second)]
        assert stats.ks_2samp(*samples).pvalue > 1e-4


def test_posterior_predictive_draws_follow_each_posterior_draw():
    data, W, matrix = world(20)
    fit = bsp.Model("y ~ x", data, lag=W).sample(seed=1)
    y = fit.sample_posterior_predictive(seed=1).posterior_predictive["y"].to_numpy().reshape(-1, 20)
    rho, sigma, level, slope = fit.parameter_draws().to_numpy().T[:, :, None]
    assert_standard_normal((y - rho * y @ matrix.T - level - slope * data["x"].to_numpy()) / sigma)


def test_the_check_of_ranks_passes_uniform_ones_and_fails_others():
    rng = np.random.default_rng(0)
    ranks = pd.DataFrame(rng.integers(0, 100, (500, 400)))
    uniformity = script("benchmarks/calibration/ranks.py").uniformity
    rejected = (uniformity(ranks, 99)["p_value"] < 0.1).mean()
    assert rejected == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 400))
    narrow = (100 * stats.norm.cdf(rng.normal(0, 1.5, (500, 3)))).astype(int).clip(0, 99)
    assert not uniformity(pd.DataFrame(narrow), 99)["uniform"].any()
