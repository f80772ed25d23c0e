"""A panel's posterior against exact ones and dense algebra."""

from unittest import mock

import numpy as np
import pytest
from cases import monte_carlo_error, natural_density, reference
from grouped import PRODUC, projector
from panels import DYNAMIC, IDS, QUICK, dense_model, panel, produc, read, shift, stacked
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import bayespatial as bsp
from bayespatial.numerics import logdet
from bayespatial.operators.past import Past, PastTraces
from bayespatial.terms.history import ResponseLag

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
EXACT = reference("produc")


@pytest.mark.parametrize("effects", ["individual", "twoways"])
@pytest.mark.parametrize("kind", ["lag", "error", "sdm"])
def test_the_posterior_on_produc_is_the_exact_one(effects, kind):
    (data, W), expected = (
        produc(),
        EXACT[f"fe_{effects}_{kind}_transformed"]["flat_prior_posterior"],
    )
    formula = PRODUC + " + fe(id)" + " + fe(year)" * (effects == "twoways")
    formula += " + W(log(pcap) + log(pc) + log(emp) + unemp)" * (kind == "sdm")
    roles = {"error" if kind == "error" else "lag": W}
    # The exact one has flat slopes, and default priors would adjust rho for the regressors too.
    model = bsp.Model(
        formula,
        data,
        id="id",
        time="year",
        priors={"beta": "Normal(0, 100)"},
        robust=False,
        **roles,
    )
    summary = model.sample(seed=1, progressbar=False).summary()
    for row, mean in expected["mean"].items():
        error = 4.5 * monte_carlo_error(summary)[row]
        assert summary.loc[row, "estimate"] == pytest.approx(mean, abs=error)
        assert summary.loc[row, "sd"] == pytest.approx(expected["sd"][row], abs=error)


@pytest.mark.parametrize("kind", ["row", "binary", "asymmetric", "triangular"])
def test_each_period_has_its_own_weights_among_its_own_units(kind):
    data, W, matrix = panel(kind=kind, missing=0.2)
    other = matrix.iloc[::-1, ::-1].set_axis(matrix.index).set_axis(matrix.index, axis=1)
    by_year = {year: other if year % 2 else matrix for year in range(1990, 1996)}
    lag = bsp.Model(
        "y ~ x", data, lag={y: bsp.Weights(m) for y, m in by_year.items()}, **IDS
    ).spec.lag.weights
    links = stacked(lag.ids, by_year)
    np.testing.assert_allclose(lag.matrix.toarray(), links, atol=1e-12)
    rho = 0.7 * lag.bound
    assert lag.weights.logdet(rho) == pytest.approx(
        np.linalg.slogdet(np.eye(len(links)) - rho * links)[1], abs=1e-9
    )


def test_one_matrix_is_factorised_once_for_all_periods():
    data, W, _ = panel(320, 3)
    sizes, original = [], logdet.exact_logdet

    def counted(links, *arguments, **options):
        sizes.append(links.shape[0])
        return original(links, *arguments, **options)

    with mock.patch("bayespatial.numerics.logdet.exact_logdet", counted):
        bsp.Model("y ~ x + fe(unit)", data, lag=W, **IDS).estimate("reml")
        first = len(sizes)
        bsp.Model("y ~ x", data[data["year"] == 1990], lag=W, id="unit").estimate("reml")
    assert set(sizes) == {320} and len(sizes) - first < first


@pytest.mark.parametrize("kind, missing", [("row", 0), ("binary", 0), ("row", 0.2)])
@pytest.mark.parametrize("terms", ["L(y) + W(L(y))", "L(y) + L(y, 2)"])
def test_the_adjustment_cancels_the_mean_of_the_dense_score(kind, missing, terms):
    data, W, matrix = panel(40, 8, kind, missing=missing)
    spec = bsp.Model(f"y ~ {terms} + fe(unit)", data, lag=W, **IDS).spec
    links, L = stacked(spec.ids, matrix), shift(spec.ids)
    members = np.array([links, L, links @ L if "W" in terms else shift(spec.ids, 2)])
    point = np.array(
        [0.4 / spec.lag.weights.scale, 0.45, -0.2 / spec.lag.weights.scale if "W" in terms else 0.1]
    )
    (basis,), identity = spec.design.projection.bases(), np.eye(spec.n)
    P, pulls = (
        projector(basis.toarray()),
        members @ np.linalg.inv(identity - np.tensordot(point, members, 1)),
    )
    static = np.trace(P @ links @ np.linalg.inv(identity - point[0] * links))
    expected = np.trace(P @ pulls, axis1=1, axis2=2) - [static, 0, 0]
    points = point + 1e-5 * np.r_[np.eye(3), -np.eye(3)]
    shares = PastTraces(spec.past, spec.rows.shift(1), [basis])
    up, down = shares(points[:, 0], points[:, 1:], np.ones(1)).reshape(2, 3)
    # Where the weights change no function has that slope, and a tenth of a score's sd may remain.
    sds = np.linalg.norm((identity - P) @ pulls, axis=(1, 2))
    assert (np.abs((down - up) / 2e-5 - expected) < (0.1 if missing else 1e-3) * sds).all()
    assert expected[1] > sds[1]


def test_a_mixture_of_one_matrix_is_adjusted_as_that_matrix_is():
    data, W, _ = panel(40)
    values = {
        "rho": np.array([0.0, 0.2, 0.5]),
        "beta": np.array([[0.6, 0.3], [0.4, 0.2], [0.4, -0.2]]),
    }
    logs = []
    for lag in (W, bsp.Mixture({"a": W, "b": W})):
        spec = bsp.Model("y ~ L(y) + W(L(y)) + fe(unit)", data, lag=lag, **IDS).spec
        completed = spec.completed(values | {"share": np.full((3, 2), 0.5)})
        logs.append(np.log(completed["scales"][:, -2]))
    np.testing.assert_allclose(*logs, rtol=0.01)


def test_the_stable_region_is_that_of_the_companion_matrix():
    data, W, matrix = panel(kind="binary")
    lag, links, rng = (
        bsp.Model("y ~ x", data, lag=W, **IDS).spec.lag.weights,
        matrix.to_numpy(),
        np.random.default_rng(0),
    )
    past = Past([ResponseLag(1, False), ResponseLag(1, True), ResponseLag(2, False)], lag)
    rho, own = (
        rng.uniform(-1, 1, 200) / lag.scale,
        rng.uniform(-1, 1, (200, 3)) * [1, 1 / lag.scale, 0.5],
    )
    identity, radii = np.eye(len(links)), []
    for r, (gamma, eta, second) in zip(rho, own):
        top = np.linalg.solve(
            identity - r * links, np.c_[gamma * identity + eta * links, second * identity]
        )
        radii.append(
            np.abs(np.linalg.eigvals(np.vstack([top, np.c_[identity, 0 * identity]]))).max()
        )
    assert 30 < (np.array(radii) < 1).sum() < 170
    np.testing.assert_array_equal(past.margin(rho, own) > 0, np.array(radii) < 1)


def test_the_dynamic_posterior_is_the_adjusted_likelihoods_on_a_grid():
    data, W, matrix = panel(30, 6, eta=0.0)
    model = bsp.Model("y ~ L(y) + x + fe(unit)", data, lag=W, priors={"x": "Normal(0, 50)"}, **IDS)
    ids, eigenvalues, T = model.ids, np.linalg.eigvals(matrix), 5
    y, before, x = read(data, ids, "y"), read(data, ids, "y", 1), read(data, ids, "x")
    units = np.array(ids.get_level_values(0))
    columns = np.c_[y, stacked(ids, matrix) @ y, before]
    columns -= projector(np.c_[units[:, None] == np.unique(units), x]) @ columns
    rho, gamma = (
        own.ravel() for own in np.meshgrid(np.linspace(-0.3, 0.8, 80), np.linspace(0, 0.9, 80))
    )
    phi, mix = gamma[:, None] / (1 - rho[:, None] * eigenvalues), np.c_[1 + 0 * rho, -rho, -gamma]
    terms = (T - 1) * np.log(1 - rho[:, None] * eigenvalues) + sum(
        (T - t) * phi**t / (T * t) for t in range(1, T)
    )
    logs = terms.sum(axis=1).real - (len(y) - 32) / 2 * np.log(((mix @ columns.T) ** 2).sum(axis=1))
    weights = softmax(np.where(np.abs(phi).max(axis=1) < 1, logs, -np.inf))
    summary = model.sample(seed=1, progressbar=False).summary()
    for name, grid in (("rho", rho), ("L(y)", gamma)):
        own = summary.loc[name]
        assert abs(own["estimate"] - weights @ grid) < 4.5 * monte_carlo_error(own)


def test_the_evidence_counts_only_the_stable_part_of_the_prior():
    data, W, matrix = panel(6, 3)
    priors = {"sigma": "Uniform(1, 2)"}
    model = bsp.Model("y ~ 0 + L(y)", data, lag=W, priors=priors, **IDS)
    ids, eigenvalues, rng = model.ids, np.linalg.eigvals(matrix), np.random.default_rng(0)
    rho, gamma, sigma = rng.uniform([-1, -1, 1], [1, 1, 2], (200_000, 3)).T
    is_stable = (np.abs(gamma[:, None]) < np.abs(1 - rho[:, None] * eigenvalues)).all(axis=1)
    y = read(data, ids, "y")
    noise = y - rho[:, None] * (stacked(ids, matrix) @ y) - gamma[:, None] * read(data, ids, "y", 1)
    logs = norm.logpdf(noise, 0, sigma[:, None]).sum(axis=1) + 2 * np.log(
        np.abs(1 - rho[:, None] * eigenvalues)
    ).sum(axis=1)
    fit, weights = model.sample(seed=1, progressbar=False), softmax(logs[is_stable])
    error = np.hypot(fit.log_evidence_se, np.linalg.norm(weights))
    assert (
        abs(fit.log_evidence - logsumexp(logs[is_stable]) + np.log(is_stable.sum()))
        < 4.5 * error
        < 0.2
    )
    assert (fit.spec.lag.stability(fit.draws.values) > 0).all()


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("kind", ["weights", "mixture", "none"])
def test_the_graph_has_the_same_priors_and_the_dense_likelihood(kind):
    data, W, matrix = panel()
    lag = {"weights": W, "mixture": bsp.Mixture({"a": W, "b": W}), "none": None}[kind]
    model = bsp.Model(
        DYNAMIC, data, lag=lag, error=W if kind == "none" else None, robust=False, **IDS
    )
    fit = model.sample(method="collapsed", **QUICK)
    point = {name: own[0] for name, own in fit.draws.values.items()}
    p = {"rho": 0.0, **fit.parameter_draws().iloc[0]}
    R, mean = dense_model(data, model.ids, matrix, p)
    expected = norm.logpdf(R @ read(data, model.ids, "y") - mean, 0, p["sigma"]).sum()
    assert natural_density(model.pymc, ["y"])(point) == pytest.approx(
        expected + np.linalg.slogdet(R)[1]
    )
    spec, values = model.spec, {name: own[:1] for name, own in fit.draws.values.items()}
    sd = spec.main.precision(spec.completed(values))[0, spec.main.names.index("x")] ** -0.5
    name = spec.main.sampled_name(spec.main.names.index("x"))
    assert natural_density(model.pymc, [name])(point) == pytest.approx(norm.logpdf(p["x"], 0, sd))
    unstable = point | {spec.main.sampled_name(j): 0.95 for j in spec.main.of_past}
    assert natural_density(model.pymc)(unstable) == -np.inf


@pytest.mark.parametrize("effects", ["fe(unit)", "fe(unit) + fe(year)"])
def test_spatial_errors_need_no_factorisation_over_a_balanced_panels_units(effects):
    data, W, _ = panel(120, 4)

    def fits():
        model = bsp.Model(f"y ~ x + {effects}", data, error=W, **IDS)
        return model._stack.products.is_pooled, model.estimate("ml"), model.sample(**QUICK)

    fast = fits()
    with mock.patch("bayespatial.effects.sparse._FEW_GROUPS", 1000):
        slow = fits()
    assert fast[0] and not slow[0]
    assert fast[1].loglik == pytest.approx(slow[1].loglik, abs=1e-6)
    np.testing.assert_allclose(fast[1].summary(), slow[1].summary(), rtol=1e-5)
    assert fast[2].log_evidence == pytest.approx(slow[2].log_evidence, abs=0.01)


@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_leave_one_out_conditions_on_the_past_and_the_future(missing):
    data, W, matrix = panel(missing=missing)
    fit = bsp.Model(DYNAMIC, data, lag=W, error=W, robust=False, **IDS).sample(
        method="collapsed", **QUICK
    )
    p, ids = fit.parameter_draws().iloc[0], fit.model.ids
    R, mean = dense_model(data, ids, matrix, p)
    squares, score = (R**2).sum(axis=0), R.T @ (R @ read(data, ids, "y") - mean)
    expected = norm.logpdf(score / squares, 0, p["sigma"] / np.sqrt(squares))
    np.testing.assert_allclose(
        fit.add_log_likelihood().log_likelihood["y"][0, 0], expected, atol=1e-8
    )


def test_a_posterior_that_presses_on_the_stable_region_says_so():
    data, W, _ = panel(30, 8, rho=0.3, gamma=0.72, eta=0.0)
    with pytest.warns(bsp.IdentificationWarning, match="edge of the stable region"):
        fit = bsp.Model("y ~ L(y) + x + fe(unit)", data, lag=W, **IDS).sample(
            seed=1, progressbar=False
        )
    assert fit.converged and fit.method == "collapsed"
