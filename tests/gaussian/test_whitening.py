"""What a sampler sees of model.pymc and of a hand-written model, and draws made elsewhere."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from cases import natural_density, world, written
from pytensor.graph.traversal import toposort
from scipy.stats import norm

import bayespatial as bsp
from bayespatial.base import compat
from bayespatial.graph import coefficients
from bayespatial.graph.ops import VectorFunction
from bayespatial.terms import smooth

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.DataWarning")
PLAIN = {"mode": "FAST_COMPILE"}
COORDS = ("east", "north")


def in_python(inputs, outputs):
    with compat.quiet():
        function = pytensor.function(inputs, outputs, on_unused_input="ignore", **PLAIN)
    return compat.quiet()(function.__call__)


def evaluator(graph, output):
    function = in_python(graph.value_vars, [output])
    return lambda point: float(function(*(point[own.name] for own in graph.value_vars))[0])


def random_point(graph, rng):
    """Near the priors' centres, with no compilation."""
    start = pm.initial_point.make_initial_point_expression(
        free_rvs=graph.free_RVs,
        rvs_to_transforms=graph.rvs_to_transforms,
        initval_strategies={},
        return_transformed=True,
    )
    pairs = zip(graph.value_vars, in_python([], start)())
    return {own.name: value + rng.normal(0, 0.3, np.shape(value)) for own, value in pairs}


def departure(graph):
    """How far the whitened variables are from standard normal, given the others."""
    rng, logp = np.random.default_rng(0), evaluator(graph, graph.logp())
    point, gaps = random_point(graph, rng), []
    names = [name for name in point if name.endswith("_whitened__")]
    for _ in range(8):
        z = {name: rng.normal(size=point[name].shape) for name in names}
        gaps.append(logp(point | z) + sum((own**2).sum() for own in z.values()) / 2)
    return np.ptp(gaps), set(names)


def model_of(terms="x + g + s(z, k=5)", n=60, **options):
    data, W, _ = world(n, "asymmetric")
    near = bsp.Weights.knn(data, COORDS, k=2)
    kinds = {
        "Mixture": bsp.Mixture({"a": W, "b": near}),
        "Decay": bsp.Decay.from_coords(data, COORDS),
    }
    options = {k: W if v is True else kinds.get(str(v), v) for k, v in options.items()}
    return bsp.Model(f"y ~ {terms}", data, **options)


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize(
    "options",
    [
        {"lag": True},
        {"lag": True, "error": True, "terms": "x + te(east, north, k=4) + re(g)"},
        {"lag": True, "priors": {"x": "Laplace(0, 1)", "Intercept": "Normal(3, 0.1)"}},
        {"priors": {"beta": "Normal(1, 0.01)", "Intercept": "StudentT(3, 0, 5)"}},
        {"priors": {"beta": "Laplace(0, 1)"}},
        {"lag": "Mixture", "terms": "x + W(x) + W(s(z, k=4))"},
        {"lag": "Decay", "terms": "x + W(x)"},
        {"lag": True, "terms": "0 + x"},
    ],
    ids=str,
)
def test_under_normal_noise_the_coefficients_are_exactly_standard(options):
    gap, names = departure(model_of(**options).pymc)
    assert names and gap < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"lag": True, "terms": "x + s(z, k=5) + fe(g) + fe(I(z > 2))"},
        {"lag": True, "terms": "x + z", "instruments": {"x": "east"}},
    ],
    ids=str,
)
def test_each_block_is_standard_given_those_before_it(options):
    graph, rng = model_of(**options).pymc, np.random.default_rng(0)
    logp, point = evaluator(graph, graph.logp()), random_point(graph, rng)
    names = [n for n in point if n.endswith("_whitened__") and "first_stage" not in n]
    names = [name for name in names if "fe_" in name] or names
    draws = [{name: rng.normal(size=point[name].shape) for name in names} for _ in range(4)]
    gaps = [logp(point | z) + sum((own**2).sum() for own in z.values()) / 2 for z in draws]
    assert np.ptp(gaps) < 1e-6


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("is_large", [False, True])
def test_the_change_of_variables_has_the_right_determinant_and_gradient(is_large, monkeypatch):
    """A difference of the natural values gives the Jacobian that the two densities differ by."""
    monkeypatch.setattr(smooth, "SPARSE_GROUPS", 2)
    monkeypatch.setattr(coefficients, "WHITENED_TOGETHER", 0 if is_large else 400)
    graph = model_of("x + s(z, k=4) + re(g)", lag=True, noise="student ~ x").pymc
    point, logp = random_point(graph, np.random.default_rng(1)), evaluator(graph, graph.logp())
    natural = in_python(graph.value_vars, graph.replace_rvs_by_values(graph.free_RVs))
    edges = np.cumsum([own.size for own in point.values()])

    def at(vector):
        pairs = zip(point.items(), np.split(vector, edges))
        return {name: part.reshape(own.shape) for (name, own), part in pairs}

    def slopes(function):
        centre, steps = np.hstack([*point.values()]), 1e-6 * np.eye(edges[-1])
        return np.array([function(at(centre + s)) - function(at(centre - s)) for s in steps]) / 2e-6

    jacobian = slopes(lambda own: np.hstack(natural(*own.values())))
    values = dict(zip((rv.name for rv in graph.free_RVs), natural(*point.values())))
    expected = natural_density(graph)(values) + np.linalg.slogdet(jacobian)[1]
    assert logp(point) == pytest.approx(expected, abs=1e-5)
    gradient = pytensor.function(graph.value_vars, graph.dlogp(), **PLAIN)(*point.values())
    np.testing.assert_allclose(gradient, slopes(logp), rtol=1e-4, atol=1e-5)
    assert not any(isinstance(node.op, VectorFunction) for node in toposort([graph.logp()]))


def by_hand(W, data, adjust, links=None):
    y, x, basis = data["y"].to_numpy(), data["x"].to_numpy(), bsp.basis(data["z"], k=5)
    with pm.Model() as graph:
        rho, sigma = pm.Uniform("rho", *W.rho_range), pm.HalfNormal("sigma", y.std())
        tau = pm.Exponential("tau", 1 / y.std(), shape=1)
        terms = {"level": (1, 10 * y.std()), "x": (x - x.mean(), 5 * y.std() / x.std())}
        terms |= {"slope": (basis.fixed, 5 * y.std()), "curve": (basis.random, basis.sd(tau))}
        offset = y.mean() * (1 - rho * W.sparse.sum() / W.n)
        lag = W if links is None else links()
        mu = bsp.linear_predictor(terms, y, sigma, rho=rho, W=lag, offset=offset, adjust=adjust)
        bsp.SAR("y", mu, rho, sigma, lag, observed=y)
    return graph


@pytest.mark.parametrize(("adjust", "is_symbolic"), [(True, False), (False, False), (False, True)])
def test_a_hand_written_model_has_the_geometry_and_the_posterior_of_a_model(adjust, is_symbolic):
    data, W, matrix = world(60, "asymmetric")
    data = data.loc[W.ids]
    graph = by_hand(W, data, adjust, (lambda: pm.Data("W", matrix)) if is_symbolic else None)
    assert departure(graph)[0] < 1e-6
    collapsed = written("y ~ x + s(z, k=5)", data, lag=W, adjust=adjust).pymc_collapsed
    point = random_point(graph, np.random.default_rng(2))
    standard = norm.logpdf(point["coefficients_whitened__"]).sum()
    expected = collapsed.compile_logp(**PLAIN)(
        {own.name: point[own.name] for own in collapsed.value_vars}
    )
    assert evaluator(graph, graph.logp())(point) - standard == pytest.approx(expected, abs=1e-6)


def test_priors_are_drawn_as_written_and_new_data_keep_the_posterior():
    rng = np.random.default_rng(0)
    with pm.Model() as graph:
        x, sigma = pm.Data("x", rng.normal(size=30)), pm.HalfNormal("sigma", 1)
        mu = bsp.linear_predictor({"a": (1, 2.0), "b": (x, 0.5)}, y := rng.normal(size=30), sigma)
        pm.Normal("y", mu, sigma, observed=y)
        prior = pm.draw(graph["coefficients"], 2000, random_seed=1, **PLAIN)
        assert prior.std(axis=0) == pytest.approx([2.0, 0.5], rel=4 / np.sqrt(2 * 2000))
        trace = {"sigma": np.full((1, 5), 1e-9), "coefficients": np.tile([7.0, 3.0], (1, 5, 1))}
        idata = compat.container({"posterior": compat.dataset(trace, {"coefficients": ["k"]}, {})})
        pm.set_data({"x": np.arange(30.0)})
        found = pm.sample_posterior_predictive(idata, progressbar=False, compile_kwargs=PLAIN)
    expected = np.broadcast_to(7 + 3 * np.arange(30), (1, 5, 30))
    np.testing.assert_allclose(found.posterior_predictive["y"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({}, "must be a dict"),
        ({"b": np.ones(9)}, "must be a pair"),
        ({"b": (np.ones(8), 1)}, "9 rows"),
        ({"b": (np.ones((9, 2)), [1, 1, 1])}, "one sd or one for each"),
        ({"b": (np.full(9, np.nan), 1)}, "finite"),
        ({"b": (1, 0)}, "positive"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pm.Model(), pytest.raises(bsp.BayespatialError, match=message):
        bsp.linear_predictor(terms, np.arange(9.0))


def container(posterior, y=None):
    observed = {} if y is None else {"observed_data": xr.Dataset({"y": ("unit", y)})}
    return compat.container({"posterior": posterior, **observed})


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize(
    "options",
    [
        {"lag": True, "noise": "student ~ x", "priors": {"x": "Laplace(0, 3)"}},
        {"lag": "Mixture", "terms": "x + W(x) + fe(g)", "n": 25},
    ],
    ids=str,
)
def test_draws_under_the_names_of_the_graph_give_the_same_results(options, tmp_path):
    model = model_of(**options)
    fit = model.sample(seed=1, method="collapsed")
    names = [own.name for own in model.pymc.free_RVs + model.pymc.deterministics]
    posterior = compat.groups(fit.idata)["posterior"]
    trace = posterior[[name for name in names if name in posterior]].isel(
        term=slice(None, None, -1)
    )
    model.posterior_from(container(trace, model.spec.y)).save(tmp_path / "fit.nc")
    found = bsp.load(tmp_path / "fit.nc")
    assert found.converged and not found.info["added"] and np.isnan(found.log_evidence)
    np.testing.assert_allclose(found.impacts(), fit.impacts())
    np.testing.assert_allclose(found.predict(draws=50), fit.predict(draws=50))


def test_draws_under_the_names_of_terms_give_the_same_impacts_and_faults_are_named():
    model = model_of("x + s(z, k=5)", lag=True)
    fit = written(model.formula, model.spec.given, **model.spec.sources()).sample(seed=1)
    posterior, y = compat.groups(fit.idata)["posterior"], model.spec.y
    values = posterior["u"].to_numpy() @ fit.spec.design.matrix()[:, 2:].T
    trace = posterior[["rho", "sigma", "Intercept"]].assign(
        x=posterior["beta"][..., 0].drop_vars("term")
    )
    trace = trace.assign({"s(z)": (("chain", "draw", "row"), values), "latent": trace["rho"] * 2})
    found = model.posterior_from(container(trace))
    np.testing.assert_allclose(found.impacts(), fit.impacts(), atol=1e-9)
    assert "latent" in repr(found)
    with pytest.warns(bsp.DataWarning, match="also has latent"):
        found.loo()
    faults = {
        "lack sigma": container(trace.drop_vars("sigma")),
        r"lack beta \(or x\)": container(trace.drop_vars("x")),
        "not functions": container(trace.isel(row=slice(None, None, -1))),
        "another y": container(trace, y[::-1]),
        "Expected what": trace,
    }
    for message, idata in faults.items():
        with pytest.raises(bsp.BayespatialError, match=message):
            model.posterior_from(idata)


def test_the_radius_of_a_computed_matrix_and_its_gradient():
    points = np.random.default_rng(0).random(12)
    apart, exact = np.abs(points[:, None] - points), []
    for own in (0.3, 0.3 + 1e-6):
        exact.append(np.linalg.eigvalsh(np.eye(12) - np.exp(-apart / own))[0])
    with pm.Model():
        scale = pm.LogNormal("scale")
        radius = bsp.spectral_radius(np.eye(12) - pt.exp(-apart / scale))
        with pytest.raises(bsp.BayespatialError, match="must be symmetric"):
            bsp.spectral_radius(np.triu(apart) * scale)
    found = pytensor.function([scale], [radius, pt.grad(radius, scale)], mode="FAST_COMPILE")(0.3)
    np.testing.assert_allclose(found, [-exact[0], (exact[0] - exact[1]) / 1e-6], rtol=1e-4)
