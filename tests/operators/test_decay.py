"""Weights learned from distance, against quadrature, dense algebra and a known truth."""

import numpy as np
import pandas as pd
import pytest
from cases import written
from decay_cases import hollow, sampled, simulated, theta
from scipy import stats
from scipy.special import eval_laguerre, logsumexp

import bayespatial as bsp
from bayespatial.base.progress import Progress
from bayespatial.numerics.optimize import find_mode
from bayespatial.operators.dependence import shapes
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.operators.multipliers import nodes
from bayespatial.samplers.choice import likelihood_of, modes_of, target_of
from bayespatial.samplers.decay.branching import Branching
from bayespatial.samplers.decay.ridge import Ridge, is_thin
from bayespatial.samplers.target import Target

FORMULA, N = "y ~ w + s(d, by=x, k=6) + W(x)", 100
DATA, Z, G = simulated(N)
SMALL, SMALL_Z, _ = simulated(30)


@pytest.fixture(scope="module")
def fit():
    return sampled(written(FORMULA, DATA, lag=bsp.Decay(Z)))


def drawn_matrices(fit, draws):
    spec = fit.spec
    return spec.lag.weights.matrices.dense(spec.theta(fit.draws.values)[draws])


def test_the_bases_are_what_they_say():
    z = np.linspace(0, 60, 500)
    exact = np.exp(-z[:, None] / 2) * eval_laguerre(np.arange(12), z[:, None])
    np.testing.assert_allclose(shapes.laguerre(z, 12), exact, atol=1e-12)
    falling = shapes.monotone(z, 6)
    assert (np.diff(falling, axis=0) <= 1e-15).all()
    np.testing.assert_allclose(falling[[0, -1]], [np.ones(6), np.zeros(6)], atol=1e-9)
    assert np.linalg.matrix_rank(np.c_[shapes.spline(z, 6), falling]) == 6


def test_the_posterior_and_evidence_are_those_of_quadrature():
    """One Laguerre term, so that rho, the scale and sigma fit on a grid."""
    data, z, _ = simulated(60, seed=2, noise=1.0)
    y, x = data["y"].to_numpy(), data[["x", "w"]].to_numpy()
    priors = {"beta": "Normal(0, 3)", "sigma": "HalfNormal(2)", "distance_scale": "LogNormal(0, 1)"}
    model = bsp.Model("y ~ 0 + x + w", data, lag=bsp.Decay(z, k=1), priors=priors, robust=False)
    fit = sampled(model, 1000)
    rho, scale, sigma = (
        np.linspace(-0.995, 0.995, 200),
        np.linspace(-4, 4, 60),
        np.arange(1, 3, 0.04),
    )
    variances, axes = np.linalg.eigh(9 * x @ x.T)
    variances = variances + sigma[:, None] ** 2
    log_density = np.empty((len(scale), len(rho), len(sigma)))
    for out, log_scale in zip(log_density, scale):
        shape = hollow(np.exp(-z.to_numpy() / np.exp(log_scale) / 2))
        roots = np.linalg.eigvalsh(shape)
        rest = (y - rho[:, None] * (shape @ y) / roots[-1]) @ axes
        out[:] = -(rest**2 @ (1 / variances.T) + np.log(2 * np.pi * variances).sum(axis=1)) / 2
        out += np.log1p(-rho[:, None] * roots / roots[-1]).sum(axis=1)[:, None]
        out += np.log(0.5) + stats.norm.logpdf(log_scale) + stats.halfnorm.logpdf(sigma, scale=2)
    cell = np.prod([grid[1] - grid[0] for grid in (scale, rho, sigma)])
    error = fit.info["logdet_error"]
    assert 0 < error < 0.03
    assert fit.log_evidence == pytest.approx(
        logsumexp(log_density) + np.log(cell), abs=4 * fit.log_evidence_se + error
    )
    weights, summary = np.exp(log_density - logsumexp(log_density)), fit.summary()
    grids = np.meshgrid(np.exp(scale), rho, sigma, indexing="ij")
    for name, grid in zip(["distance_scale", "rho", "sigma"], grids):
        mean, sd, ess = summary.loc[name, ["estimate", "sd", "ess_bulk"]]
        assert mean == pytest.approx((weights * grid).sum(), abs=sd * (4 / ess**0.5 + error))


def test_the_truth_lies_in_the_bands(fit):
    assert fit.converged
    at = np.array([0.3, 0.7, 1.5, 3.0])
    for table, truth in [
        (fit.weight_curve(at), G(at)),
        (fit.weight_curve(at, "W(x)"), G(at)),
        (fit.curve("x", "coefficient", at=[0.2, 0.5, 0.8]), theta([0.2, 0.5, 0.8])),
    ]:
        assert (np.abs(table["estimate"] - truth) < 3.5 * table["sd"]).all()
        assert table["lower"].iloc[0] > 0


def test_impacts_are_those_of_each_draws_dense_multiplier(fit):
    found, spec = fit.impact_draws("x")["posterior"], fit.spec
    (part,) = (part for part in spec.main.parts if part.through)
    b = spec.weights_on_columns(fit.draws.values)
    for s, lag in zip([0, 77], drawn_matrices(fit, [0, 77])):
        own = spec.design.coefficient_columns("x") @ b[s]
        right = spec.lag.weights.matrices.dense(b[s, part.columns]) + np.diag(own)
        effects = np.linalg.solve(np.eye(N) - lag, right)
        assert found["direct"].to_numpy()[0, s, 0] == pytest.approx(effects.trace() / N)
        assert found["total"].to_numpy()[0, s, 0] == pytest.approx(effects.sum() / N)


@pytest.mark.long
def test_every_draw_is_stable_even_at_the_edge():
    data, z, _ = simulated(60, radius=0.999, noise=1.0)
    fit = sampled(bsp.Model("y ~ x + w", data, lag=bsp.Decay(z, k=2)))
    rho = fit.draws.values["rho"]
    highest = np.argsort(-np.abs(rho))[:300]
    radii = np.abs(np.linalg.eigvalsh(drawn_matrices(fit, highest))).max(axis=1)
    assert 0.99 < radii.max() < 1
    np.testing.assert_allclose(radii, np.abs(rho[highest]), rtol=1e-3)


@pytest.mark.parametrize("kind", ["symmetric", "one-way", "cutoff"])
def test_the_emulator_knows_its_own_error(kind):
    rng = np.random.default_rng(0)
    data, z, _ = simulated(200 if kind == "cutoff" else 40)
    z = z * rng.uniform(0.7, 1.3, z.shape) if kind == "one-way" else z
    lag = bsp.Decay(z, cutoff=2 if kind == "cutoff" else None)._bind(data)

    def draws(size):
        scale, alpha = rng.lognormal(-0.5, 0.2, size), rng.normal(0, 0.1, (size, 3))
        return {"rho": rng.uniform(0.3, 0.8, size), "distance_scale": scale, "alpha": alpha}

    emulator, new = Emulator(lag), draws(12)
    emulator.learn(emulator.measure(draws(48)))
    errors = []
    for method in (emulator.evaluate, lag.evaluate):
        direction, logdet = method(new, new["rho"])
        matrices = lag.matrices.dense(direction)
        radius = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
        exact = np.linalg.slogdet(np.eye(len(z)) - new["rho"][:, None, None] * matrices)[1]
        errors.append(np.sqrt(np.mean((logdet - exact - np.log(radius)) ** 2)))
    assert errors[1] < 1e-9 < errors[0] < 0.1
    assert emulator.error(emulator.measure(new)) == pytest.approx(errors[0], rel=0.2)


def test_a_thin_curved_ridge_is_sampled_with_its_exact_mass():
    def density(points):
        s, x, other = points.T
        bent = stats.norm.logpdf(x, np.sin(s) + s, 0.002 * np.exp(s / 2))
        return stats.norm.logpdf(s) + bent + stats.norm.logpdf(other)

    mode = find_mode(density, np.zeros(3), np.ones(3))
    assert is_thin(mode, 0)
    ridge = Ridge(density, mode, 0, np.array([1]))
    chains = Branching([ridge], density, [mode], 3, np.random.default_rng(0), Progress("", 1))
    chains.adapt()
    points, values, _ = chains.walk(1, 4000, 2)
    evidence, error = chains.log_evidence()
    assert abs(evidence) < 4 * error < 0.1
    assert abs(points[0, :, 0].mean()) < 4 / np.sqrt(chains.kept_size)
    np.testing.assert_allclose(values[0], density(points[0]))


@pytest.mark.long
def test_no_mode_is_missed_when_rho_is_negative():
    """The truth cannot lie above the highest mode. A climb from one start often ends below it."""
    model = bsp.Model("y ~ x + w", SMALL, lag=bsp.Decay(SMALL_Z))
    for simulation in bsp.simulate(model, {"rho": -0.9, "sigma": 0.3}, replications=8, seed=0):
        target = target_of(simulation.model.spec, simulation.model._stack, 0)
        truth = target.density(target.unconstrain(simulation._values))[0]
        assert max(mode.value for mode in modes_of(target)) > truth - 0.01


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayespatial.ConvergenceWarning")
def test_the_impacts_of_a_large_decay_are_interpolated_between_a_few_draws():
    data, z, _ = simulated(520)
    fit = sampled(bsp.Model("y ~ w + x", data, lag=bsp.Decay(z, cutoff=3.0)), draws=100)
    values = fit._for_multipliers(None)
    assert len(list(nodes(fit.spec.lag.weights, values))) < 80
    found, slopes = fit.impact_draws("w").posterior, fit.parameter_draws()["w"]
    for s in [*np.argsort(values["rho"])[[0, -1]], *range(0, 400, 50)]:
        S = slopes.iloc[s] * np.linalg.inv(np.eye(520) - drawn_matrices(fit, s))
        for effect, exact in (("direct", np.trace(S) / 520), ("total", S.sum() / 520)):
            draws = found[effect].to_numpy().ravel()
            assert abs(draws[s] - exact) < 0.005 * draws.std()


@pytest.mark.parametrize("options", [{}, {"basis": "spline", "cutoff": 3.0}, {"scale": 0.5}])
def test_the_unit_of_distance_leaves_the_posterior_density_as_it_is(options):
    found = []
    for unit in (1.0, 1609.344):
        scaled = {n: v * unit if isinstance(v, float) else v for n, v in options.items()}
        model = bsp.Model(FORMULA, SMALL, lag=bsp.Decay(SMALL_Z * unit, **scaled))
        target = Target(model.spec, likelihood_of(model.spec, model._stack), 0)
        first = target.unconstrain(target.start)
        points = first + np.random.default_rng(0).normal(0, 0.5, (10, first.size))
        curve = model.spec.lag.weights.at_distances(np.array([0.3, 1.5]) * unit)[1]
        found.append(np.r_[target.density(points), curve.ravel()])
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, atol=1e-8)


@pytest.mark.long
def test_a_monotone_spline_falls_in_every_draw_and_ends_at_the_cutoff():
    lag = bsp.Decay(SMALL_Z, "spline", monotone=True, cutoff=2.5)
    fit = sampled(bsp.Model("y ~ x + w", SMALL, lag=lag, priors={"rho": "Uniform(0, 1)"}))
    spec = fit.spec
    curves = (
        spec.theta(fit.draws.values) @ spec.lag.weights.at_distances(np.linspace(0, 3, 61))[1].T
    )
    assert (np.diff(curves) <= 1e-12).all()
    assert (curves[:, :10] > 0).all()
    assert (curves[:, 51:] == 0).all()
    assert len(spec.lag.weights.matrices.rows) == (hollow(SMALL_Z <= 2.5) > 0).sum(axis=None).sum()


def test_it_beats_a_wrong_fixed_matrix_and_is_saved(fit, tmp_path):
    W = bsp.Weights.knn(DATA, coords=("east", "north"), k=15)
    wrong = sampled(bsp.Model(FORMULA, DATA, lag=W))
    assert fit.log_evidence > wrong.log_evidence + 3
    fit.save(tmp_path / "fit.nc")
    loaded = bsp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.weight_curve(term="x"), fit.weight_curve(term="x"))
    line = loaded.plot_weight_curve().lines[0]
    np.testing.assert_allclose(line.get_ydata(), fit.weight_curve()["estimate"])


@pytest.mark.long
@pytest.mark.versions
def test_the_priors_band_is_that_of_the_priors_written_out():
    priors = {"rho": "Uniform(0, 1)", "tau[W(x)]": "Exponential(2)"}
    lag, at = bsp.Decay(SMALL_Z, k=2, center=False), np.array([0.5, 2.0])
    fit = sampled(bsp.Model("y ~ x + W(x)", SMALL, lag=lag, priors=priors, adjust=False))
    rng, z, size = np.random.default_rng(5), SMALL_Z.to_numpy(), 4000
    nearest = np.median(np.sort(z, axis=1)[:, 1])
    scale, alpha = nearest * np.exp(rng.normal(size=size)), rng.normal(0, 0.5, size)

    def shape(distances, second):
        u = distances / scale[:, None, None]
        return np.exp(-u / 2) * (1 + second[:, None, None] * (1 - u))

    radius = np.abs(np.linalg.eigvalsh(shape(z, alpha) * (z > 0))).max(axis=1)
    g = (rng.random(size) / radius)[:, None] * shape(at, alpha)[:, 0]
    first, second = rng.exponential(0.5, size) * rng.normal(0, [[1], [0.5]], (2, size))
    row_sum = (shape(z, 0 * alpha) * (z > 0)).sum(axis=2).mean(axis=1)
    m = (first / row_sum)[:, None] * shape(at, second / first)[:, 0]
    for term, draws in ((None, g), ("W(x)", m)):
        band = fit.weight_curve(at, term, prior=True, prob=0.8)
        tails = [(draws < band["lower"].to_numpy()), (draws > band["upper"].to_numpy())]
        error = np.sqrt(0.09 * (1 / size + 1 / 2000))
        np.testing.assert_allclose(np.mean(tails, axis=1), 0.1, atol=3.5 * error)
    ax = fit.plot_weight_curve(at, "W(x)", prior=True, prob=0.8)
    heights = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(heights, np.unique(band[["lower", "upper"]]))
    assert ax.get_legend_handles_labels()[1] == ["80% of the prior", "posterior"]
    with pytest.raises(bsp.BayespatialError, match="has no prior"):
        fit.model.estimate("np2sls", bootstrap=0).plot_weight_curve(prior=True)


def test_distances_meet_the_data_by_id():
    shuffled = SMALL_Z.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    one_way = SMALL_Z + np.triu(np.ones(SMALL_Z.shape), 1)
    sources = [
        (bsp.Decay(shuffled), SMALL_Z),
        (bsp.Decay.from_coords(SMALL[::-1], ("east", "north")), SMALL_Z),
        (bsp.Decay(one_way), one_way),
    ]
    for decay, table in sources:
        pairs = decay._bind(SMALL).distances
        np.testing.assert_allclose(pairs.values, table.to_numpy()[pairs.rows, pairs.cols])
    for unlabelled in (SMALL_Z.to_numpy(), pd.DataFrame(SMALL_Z.to_numpy())):
        with pytest.warns(bsp.DataWarning, match="by position"):
            bsp.Model("y ~ x", SMALL, lag=bsp.Decay(unlabelled))
    with pytest.raises(bsp.BayespatialError, match="u0"):
        bsp.Model("y ~ x", SMALL, lag=bsp.Decay(SMALL_Z.iloc[1:, 1:]))


def edited(value):
    table = SMALL_Z.copy()
    table.loc["u3", "u7"] = value
    return table


@pytest.mark.parametrize(
    ("distances", "options", "message"),
    [
        (edited(-1), {}, r"negative for 1 pair \(u3 to u7\)"),
        (edited(np.nan), {}, r"missing for 1 pair \(u3 to u7\)"),
        (edited(np.inf), {}, "cutoff="),
        (np.broadcast_to(1.0, (50_000, 50_000)), {}, "memory.*cutoff="),
        (SMALL_Z.iloc[:, 1:], {}, "square"),
        (SMALL_Z * 0, {}, "positive distance"),
        (SMALL_Z, {"cutoff": 1e-6}, "cutoff="),
        (SMALL_Z * 1000, {"scale": 1}, "unit of the distances"),
        (SMALL_Z, {"scale": -1}, "scale"),
        (SMALL_Z, {"monotone": True}, "spline"),
        (SMALL_Z, {"basis": "fourier"}, "laguerre"),
        (SMALL_Z, {"k": 40}, "limit"),
    ],
)
def test_bad_distances_and_options_are_refused(distances, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Decay(distances, **options)


def test_many_coordinates_need_a_cutoff():
    places = pd.DataFrame(np.random.default_rng(0).random((20_000, 2)), columns=["a", "b"])
    with pytest.raises(bsp.BayespatialError, match="cutoff="):
        bsp.Decay.from_coords(places, ("a", "b"))
    assert len(bsp.Decay.from_coords(places, ("a", "b"), cutoff=0.005).ids) == 20_000


def test_a_curve_that_cannot_be_drawn_is_refused(fit):
    for options in ({"at": [-1]}, {"at": "far"}, {"term": "w"}):
        with pytest.raises(bsp.BayespatialError):
            fit.weight_curve(**options)
    with pytest.warns(bsp.DataWarning, match="beyond the longest distance"):
        fit.weight_curve([1000])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + te(east, north, k=4) + re(group) + W(x) + W(w)", {}),
        ("x + W(s(x, k=5))", {}),
        ("s(d, by=x, k=3, basis='laguerre') + W(x)", {"noise": "student"}),
        ("x + W(x)", {"noise": "~ x", "varying": "s(d, k=5)"}),
        ("x + W(x)", {"error": True}),
        ("x + W(d)", {"instruments": {"x": ["near_x"]}}),
        ("x + s(W(x), k=5)", {"durbin": True}),
    ],
)
def test_other_terms_work_with_a_decay(terms, options):
    W = bsp.Weights.knn(DATA, coords=("east", "north"), k=4)
    options = {name: W if value is True else value for name, value in options.items()}
    data = DATA.assign(group=np.arange(N) % 5, near_x=DATA["x"] + np.cos(np.arange(N)))
    model = bsp.Model(f"y ~ w + {terms}", data, lag=bsp.Decay(Z, "spline"), **options)
    found = sampled(model, 1000).impacts("w", draws=200)["estimate"]
    multiplier = 2 * np.linalg.inv(np.eye(N) - hollow(G(Z)))
    assert found["w", "direct"] == pytest.approx(np.trace(multiplier) / N, abs=4 * 0.5 / N**0.5)
