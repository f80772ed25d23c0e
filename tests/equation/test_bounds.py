"""The range of rho comes from the model, and a fit says when a bound or a design decides it."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cases import median_and_sd, monte_carlo_error, natural_density, world, written
from scipy.sparse.linalg import ArpackError

import bayespatial as bsp
from bayespatial.numerics import spectrum

QUIET = {"seed": 1, "progressbar": False}
XY = ("east", "north")
pytestmark = pytest.mark.filterwarnings("ignore:The weights have")


def outcome(data, links, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(data))
    return data.assign(y=np.linalg.solve(np.eye(len(data)) - links, 1 + 2 * data["x"] + noise))


@pytest.mark.long
@pytest.mark.parametrize("n, sign", [(90, 1), (250, -1), (400, 1)])
def test_a_river_has_its_exact_radius_and_log_determinant(n, sign):
    flows = sp.diags_array([np.ones(n - 1), np.full(n - 1, 0.25)], offsets=[1, -1])
    W, roots = bsp.Weights(sign * flows), np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    assert W.spectral_radius == pytest.approx(roots[0], rel=1e-6)
    assert W.logdet(0.95) == pytest.approx(np.log(1 - 0.95 * roots).sum(), rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("n", [120, 600])
def test_without_cycles_rho_is_least_squares(n):
    data, _, matrix = world(n, "binary")
    earlier = np.tril(matrix, -1)
    data = outcome(data, 0.3 * earlier)
    columns = np.c_[earlier @ data["y"], np.ones(n), data["x"]]
    exact = np.linalg.lstsq(columns, data["y"])[0][0]
    model = written("y ~ x", data, lag=bsp.Weights(earlier, ids=data.index))
    assert model.estimate("ml").summary().loc["rho", "estimate"] == pytest.approx(exact, abs=1e-5)
    fit = model.sample(**QUIET)
    rho = fit.summary().loc["rho"]
    assert abs(rho["estimate"] - exact) < rho["sd"] / 2
    draws, found = fit.parameter_draws().iloc[-1], fit.impact_draws().posterior["total"][-1, -1]
    total = np.linalg.solve(np.eye(n) - draws["rho"] * earlier, np.ones(n)).mean() * draws["x"]
    assert found.item() == pytest.approx(total, rel=1e-5)


def test_ml_follows_a_chain_past_1():
    data = world(25)[0]
    chain = np.eye(25, k=-1)
    data = outcome(data, 1.2 * chain)
    exact = np.linalg.lstsq(np.c_[chain @ data["y"], np.ones(25), data["x"]], data["y"])[0][0]
    fit = written("y ~ x", data, lag=bsp.Weights(chain, ids=data.index)).estimate("ml")
    assert fit.summary().loc["rho", "estimate"] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("n", [120, 320])
def test_a_prior_may_take_rho_down_to_the_smallest_eigenvalue(n):
    data, W, matrix = world(n)
    data = outcome(data, -1.25 * matrix)
    with pytest.warns(bsp.IdentificationWarning, match=r'presses on -1.*"Uniform\(-1\.\d+, 1\)"'):
        assert "caution" in repr(bsp.Model("y ~ x", data, lag=W).sample(**QUIET))
    model = bsp.Model("y ~ x", data, lag=W, priors={"rho": "Uniform(-5, 1)"}, adjust=False)
    grid, columns = np.linspace(-1.42, -1, 300), np.c_[np.ones(n), data["x"]]
    pair = np.c_[data["y"], matrix @ data["y"]]
    left = pair - columns @ np.linalg.lstsq(columns, pair)[0]
    logdets = np.log(1 - grid[:, None] * np.linalg.eigvals(matrix)).sum(axis=1).real
    density = logdets - (n - 3) / 2 * np.log(((left[:, :1] - grid * left[:, 1:]) ** 2).sum(axis=0))
    summary = model.sample(**QUIET).summary()
    expected = np.average(grid, weights=np.exp(density - density.max()))
    assert abs(summary.loc["rho", "estimate"] - expected) < 4.5 * monte_carlo_error(summary)["rho"]
    point = {"rho": grid[100], "sigma": 1.0, "Intercept": 0.3, "beta": np.array([0.8])}
    errors = pair @ [1, -grid[100]] - point["Intercept"] - point["beta"] * data["x"]
    found = natural_density(model.pymc, ["y"])(point)
    assert found == pytest.approx(logdets[100] - (errors**2 + np.log(2 * np.pi)).sum() / 2)


@pytest.mark.parametrize("priors", [{"rho": "Uniform(0, 0.3)"}, {"x": "Uniform(-1, 0.5)"}])
def test_a_posterior_that_presses_on_its_priors_end_says_so(priors):
    data, W, _ = world()
    with pytest.warns(bsp.IdentificationWarning, match="where its prior ends"):
        bsp.Model("y ~ x", data, lag=W, priors=priors).sample(**QUIET)


def test_impacts_that_have_no_mean_are_summarised_by_quantiles():
    data = world(12)[0]
    W = bsp.Weights.knn(data, XY)
    data = outcome(data.assign(x=data["x"] / 2 + 4.5), 0.95 * W.sparse.toarray())
    with pytest.warns(bsp.IdentificationWarning, match="turns explosive"):
        fit = bsp.Model("y ~ x", data, lag=W).sample(**QUIET)
    total = fit.impact_draws().posterior["total"].to_numpy()
    median, sd = median_and_sd(total.ravel())
    assert total.std() > 4 * sd
    found = fit.impacts().loc[("x", "total"), ["estimate", "sd"]]
    np.testing.assert_allclose(found, [median, sd], rtol=1e-6)


@pytest.mark.parametrize("role, name", [("lag", "rho"), ("error", "lambda")])
@pytest.mark.parametrize("size, terms", [(6, "x + C(g)"), (6, "x + fe(g)"), (60, "x")])
def test_equal_groups_beside_their_dummies_identify_nothing(role, name, size, terms):
    data = world(60)[0].assign(g=np.arange(60) // size)
    same = data["g"].to_numpy()[:, None] == data["g"].to_numpy()
    W = bsp.Weights(same, ids=data.index, diagonal="drop", normalize="row")
    with pytest.raises(bsp.BayespatialError, match=f"does not identify {name}"):
        bsp.Model(f"y ~ {terms}", data, **{role: W})


@pytest.mark.filterwarnings("error")
def test_unequal_groups_do_identify_rho():
    data = world(60)[0].assign(g=np.sqrt(np.arange(60) + 4).astype(int))
    same = data["g"].to_numpy()[:, None] == data["g"].to_numpy()
    bsp.Model(
        "y ~ x + C(g)",
        data,
        lag=bsp.Weights(same, ids=data.index, diagonal="drop", normalize="row"),
    )


def test_as_many_instruments_as_rows_are_refused():
    data, W, _ = world()
    with pytest.raises(bsp.BayespatialError, match="as many instruments as rows"):
        bsp.Model("y ~ x + C(pair)", data.assign(pair=np.arange(80) // 2), lag=W).estimate("2sls")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayespatial.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")
@pytest.mark.parametrize("method", ["sample", "np2sls"])
def test_a_centred_decay_does_not_depend_on_the_zeros(method, tmp_path):
    data = world(45, rho=0.1)[0]
    moved = data.assign(y=data["y"] + 12, x=data["x"] - 7)

    def results(own):
        lag = bsp.Decay.from_coords(data[:42], XY, k=1, scale=60, center=True)
        model = bsp.Model("y ~ x + sin(2 * z) + g + W(x)", own[:42], lag=lag)
        fit = (
            model.sample(100, **QUIET)
            if method == "sample"
            else model.estimate(method, bootstrap=9)
        )
        fit.save(tmp_path / "fit.nc")
        fit, every = bsp.load(tmp_path / "fit.nc"), bsp.Decay.from_coords(data, XY)
        tables = [fit.predict(kind=kind) for kind in ("reduced", "conditional")]
        return (
            fit.impacts(),
            fit.residuals("raw"),
            pd.concat([*tables, fit.predict(own[42:], weights=every)]),
        )

    (*first, here), (*second, there) = results(data), results(moved)
    for one, other in zip([*first, here + [12, 0, 12, 12]], [*second, there]):
        np.testing.assert_allclose(one, other, atol=1e-3)


def test_shares_that_add_up_are_named():
    data = world()[0].assign(rest=lambda d: 1 - d["y"])
    system = bsp.System({"food": "y ~ x", "rest": "rest ~ x"}, data)
    assert system.estimate("2sls").summary().loc["corr[food, rest]", "estimate"] == pytest.approx(
        -1
    )
    for fit in (lambda: system.estimate("3sls"), lambda: system.sample(**QUIET)):
        with pytest.raises(bsp.BayespatialError, match="'food', 'rest' add up exactly"):
            fit()


def test_failures_of_the_libraries_are_explained(monkeypatch):
    pairs = sp.block_diag([[[0, 1], [1, 0]]] * 200)
    assert bsp.Weights(pairs).logdet(1.0) == -np.inf

    def fail(*arguments, error=np.linalg.LinAlgError("SVD did not converge"), **options):  # noqa: B008
        raise error

    monkeypatch.setattr(spectrum, "eigs", lambda *a, **k: fail(error=ArpackError(-9999)))
    data, W, matrix = world(150, "asymmetric")
    assert W.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max())
    model = bsp.Model("y ~ x", data, lag=W)
    monkeypatch.setattr(np.linalg, "svd", fail)
    with pytest.raises(bsp.BayespatialError, match="The linear algebra failed .SVD"):
        model.estimate("2sls")
