"""Lags in time under a family, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from scipy.stats import norm

import bayespatial as bsp
from bayespatial.gaussian.stack import Stack
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.prediction.predict import PredictionSample
from bayespatial.prediction.scales import scale_of
from benchmarks.outcomes.dynamics import panel

UNITS, PERIODS = 24, 4
RHO, GAMMA, ETA = 0.3, 0.4, 0.1
SD, SPREAD = np.sqrt(0.6 / 1.4), -np.tanh((GAMMA * RHO + ETA) / (1 - GAMMA**2))
BOTH = "y ~ L(y) + W(L(y)) + x"


@pytest.fixture(scope="module")
def data():
    table, W, _ = panel("probit", "latent", 0.5, 1, UNITS, PERIODS + 2)
    return table[table["year"] < PERIODS], table[table["year"] >= PERIODS], W


def model(formula, table, W, family="probit", **options):
    return bsp.Model(formula, table, lag=W, id="id", time="year", family=family, **options)


def point(spec):
    """One draw, with a z that agrees with the outcomes."""
    rng, named = np.random.default_rng(0), {"L(y)": GAMMA, "W(L(y))": ETA}
    beta = [named.get(spec.main.names[j], rng.normal(0.4, 0.2)) for j in spec.main.beta]
    values = {"rho": RHO, "sigma": 1.0}
    values |= {"Intercept": 0.1, "beta": beta, "z": (2 * spec.y - 1) * rng.random(spec.n)}
    return {name: np.array([value]) for name, value in values.items()}


def dense(spec, values, W, periods=PERIODS):
    """G, F, and the terms other than the lags, for rows in the order of the periods."""
    W, one, first = W.sparse.toarray(), np.eye(UNITS), np.diag(np.arange(periods) == 0) * 1.0
    G = np.kron(np.eye(periods), one - RHO * W)
    G -= np.kron(np.eye(periods, k=-1) + first, GAMMA * one + ETA * W)
    F = np.kron(np.eye(periods) - first, one) + np.kron(first, (one - SPREAD * W) / SD)
    b = spec.weights_on_columns(values)[0] * ["L(y)" not in name for name in spec.design.names]
    return G, F, spec.design.matrix() @ b


def test_the_operators_and_the_innovations_are_those_of_dense_algebra(data):
    spec = model(BOTH, data[0], data[2]).spec
    values = point(spec)
    (G, F, terms), z = dense(spec, values, data[2]), values["z"][0]
    assert np.allclose(spec.operator.matrix(values).toarray(), F @ G)
    assert np.isclose(spec.operator.logdet(values)[0], np.linalg.slogdet(F @ G)[1])
    assert np.allclose(spec.operator.solve(values, z[None])[0], np.linalg.solve(F @ G, z))
    assert np.allclose(spec.innovations(values)[0], F @ (G @ z - terms))


def test_the_order_of_the_rows_does_not_matter(data):
    spec, order = model(BOTH, data[0], data[2]).spec, np.random.default_rng(0).permutation(96)
    other, values = model(BOTH, data[0].iloc[order], data[2]).spec, point(spec)
    shuffled = values | {"z": values["z"][:, order]}
    assert np.allclose(other.innovations(shuffled), spec.innovations(values)[:, order])
    solved = other.operator.solve(values, shuffled["z"])
    assert np.allclose(solved, spec.operator.solve(values, values["z"])[:, order])


@pytest.mark.parametrize("family", ["probit", "tobit", "poisson", "negbin", "logit", "ordered"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_design_holds_the_lag_of_the_start(data, family):
    table = data[0].assign(
        y=data[0]["y"] * (1 + (data[0]["x"] > 0) * (family not in "probit logit"))
    )
    spec = bsp.Model("y ~ L(y) + x", table, id="id", time="year", family=family).spec
    column = spec.design.matrix()[:, spec.design.names.index("L(y)")]
    assert np.allclose(column, np.r_[spec.z[:UNITS], spec.z[:-UNITS]])


def test_the_stack_follows_z_through_its_lags(data):
    spec = model(BOTH, data[0], data[2]).spec
    values, stack = point(spec), Stack(spec)
    values |= {
        name: values["beta"][:, spec.main.beta.index(j)] for j, name in stack.sampled.items()
    }
    columns = stack.columns()
    columns[:, -stack.n_moving :] = stack.of_latent(values["z"].T)[0]
    mapped = columns[:, stack.n_plain :] @ stack.maps(values)[0][0]
    left = np.c_[columns[:, : stack.n_plain], mapped] @ np.r_[-stack.integrated(values)[0], 1]
    G, _, terms = dense(spec, values, data[2])
    assert np.allclose(left, G @ values["z"][0] - terms)


def test_impacts_on_the_response_are_given_the_last_z(data):
    spec = model(BOTH, data[0], data[2]).spec
    values, W = point(spec), data[2].sparse.toarray()
    S, z = np.linalg.inv(np.eye(UNITS) - RHO * W), values["z"].reshape(PERIODS, UNITS)
    terms, sd = dense(spec, values, data[2])[2].reshape(z.shape), np.sqrt((S**2).sum(axis=1))
    mean = (terms[1:] + GAMMA * z[:-1] + ETA * z[:-1] @ W.T) @ S.T
    slopes = (
        norm.pdf(mean / sd) / sd * spec.weights_on_columns(values)[0, spec.design.names.index("x")]
    )
    found = scale_of(spec).impacts(Multipliers(spec), values).averages(["x"], [0])[0].ravel()
    assert np.allclose(found[[0, 2]], [(slopes * np.diag(S)).mean(), (slopes * S.sum(1)).mean()])


def test_forecasts_and_replicates_follow_the_process(data):
    table, later, W = data
    spec, rng, size = model(BOTH, table, W).spec, np.random.default_rng(0), 2000
    one = point(spec)
    values = {name: np.repeat(value, size, axis=0) for name, value in one.items()}
    G, F, terms = dense(spec, one, W, PERIODS + 2)
    slope, n = spec.weights_on_columns(one)[0, spec.design.names.index("x")], spec.n
    inverse = np.linalg.inv(G[n:, n:])
    mean = inverse @ (0.1 + slope * later["x"].to_numpy() - G[n:, :n] @ one["z"][0])
    drawn = PredictionSample(spec, later, kind="conditional").conditional(values, rng)[1]
    sd = np.sqrt((inverse**2).sum(axis=1))
    assert np.abs((drawn.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(size)
    sd = np.sqrt((np.linalg.inv((F @ G)[:n, :n]) ** 2).sum(axis=1))
    shares = PredictionSample(spec).replicate(values, rng).mean(axis=0)
    expected = norm.cdf(np.linalg.solve(G[:n, :n], terms) / sd)
    assert np.abs(shares - expected).max() < 4.5 * 0.5 / np.sqrt(size)


@pytest.mark.long
def test_the_pymc_model_has_the_density_of_dense_algebra(data):
    built = model(BOTH, data[0], data[2], robust=False)
    graph, spec, values = built.pymc, built.spec, point(built.spec)
    of_process = graph["y"].owner.op.dist_params(graph["y"].owner)[:7]
    given = {"rho": RHO}
    given |= dict(zip(map(spec.main.sampled_name, spec.main.of_past), (GAMMA, ETA)))
    fixed = {graph[name]: pt.constant(value, dtype="float64") for name, value in given.items()}
    wanted = graph_replace([*of_process, graph["Intercept"], graph["beta"]], fixed, strict=False)
    mean, theta, jacobian, _, _, phi, _, intercept, beta = pm.draw(
        wanted, random_seed=0, mode="FAST_COMPILE"
    )
    values |= {"Intercept": intercept[None], "beta": beta[None]}
    G, F, terms = dense(spec, values, data[2])
    assert np.allclose(np.eye(spec.n) - spec.lag.links(np.ravel(theta)), G)
    assert np.allclose(np.eye(spec.n) - spec.filter.links(np.ravel(phi)), F)
    assert np.allclose(mean, terms)
    assert np.allclose(jacobian, np.linalg.slogdet(F @ G)[1])


def test_a_model_says_which_lag_it_has(data):
    latent, observed = (
        model(f"y ~ {lag} + x + re(id)", data[0], data[2]) for lag in ("L(y)", "L(I(y > 0))")
    )
    assert "the past of the latent z" in str(latent)
    assert "the past of the observed y" in str(observed)
    assert (latent.spec.n, observed.spec.n) == (UNITS * PERIODS, UNITS * (PERIODS - 1))
    controls = observed.spec.design.added[0].levels_by_group
    assert np.allclose(controls["first L(I(y > 0))"], data[0]["y"][:UNITS])
    assert not [name for name in latent.spec.design.names if name.startswith("first L")]


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("L(y) + fe(id)", {}, r"Write re\(id\)"),
        ("L(I(y > 0)) + fe(year)", {}, r"C\(year\)"),
        ("L(y) + L(y, 2)", {}, "longer lag"),
        ("L(y) + L(y):x", {}, "one of the two kinds"),
        ("L(y)", {"adjust": False}, "first period needs controls"),
        ("L(I(y > 0))", {"serial": "ar1"}, "first error"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(data, terms, options, words):
    with pytest.raises(bsp.BayespatialError, match=words):
        model(f"y ~ x + {terms}", data[0], data[2], **options)


def test_a_latent_lag_needs_three_periods_without_gaps(data):
    table, _, W = data
    with pytest.raises(bsp.BayespatialError, match="without gaps"):
        model(BOTH, table.drop(index=UNITS + 3), W)
    with pytest.raises(bsp.BayespatialError, match="needs 3 periods"):
        model(BOTH, table[table["year"] < 2], W)


def test_an_observed_lag_is_not_followed_through(data):
    table, later, W = data
    built = model("y ~ L(I(y > 0)) + x", table, W)
    with pytest.raises(bsp.BayespatialError, match="simulate cannot"):
        bsp.simulate(built, seed=1)
    with pytest.raises(bsp.BayespatialError, match="several periods"):
        PredictionSample(built.spec, later, kind="conditional")
    sample = PredictionSample(built.spec, later[:UNITS], kind="conditional")
    lags = built.spec.design.columns(sample.frame)[sample.wanted, 1]
    assert np.array_equal(lags, table["y"][-UNITS:])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayespatial.ConvergenceWarning")
def test_a_fit_forecasts_simulates_and_is_saved(tmp_path):
    table, W, _ = panel("probit", "latent", 0.0, 0)
    built = model("y ~ L(y) + x", table[table["year"] < 4], W)
    fit = built.sample(100, seed=1, method="ep", progressbar=False)
    fit.save(tmp_path / "fit")
    assert np.allclose(bsp.load(tmp_path / "fit").impacts(), fit.impacts())
    last = table[table["year"] == 4]
    assert np.corrcoef(fit.predict(last, seed=1)["estimate"], last["y"])[0, 1] > 0.3
    simulation = bsp.simulate(built, {"rho": RHO, "L(y)": GAMMA, "x": 1, "Intercept": 0}, seed=1)
    total = simulation.impacts(horizon="long", scale="latent")["x", "total"]
    assert np.isclose(total, 1 / (1 - RHO - GAMMA))
    assert np.array_equal(simulation.model.spec.y, simulation.response)
    for refused in (lambda: fit.predict(kind="reduced"), lambda: fit.what_if(table[:60])):
        with pytest.raises(bsp.BayespatialError, match="beside a lag of the latent z"):
            refused()
