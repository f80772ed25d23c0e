"""Several lags against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import logm
from scipy.optimize import minimize
from scipy.stats import norm

import bayespatial as bsp
from bayespatial.numerics.radii import Radii
from bayespatial.operators.projected import PolynomialTraces

RHOS, ROWS = np.array([0.6, -0.45]), ["rho[near]", "rho[trade]"]


def world(n=80, periods=1, seed=0):
    rng = np.random.default_rng(seed)
    near, trade = (bsp.Weights.knn(rng.random((n, 2)), k=k) for k in (4, 3))
    near, trade = (bsp.Weights(w.sparse, ids=range(n)) for w in (near, trade))
    dense = np.array([np.kron(np.eye(periods), w.sparse.toarray()) for w in (near, trade)])
    x, z, noise = rng.standard_normal((3, n * periods))
    right = 3 + x - z + 0.5 * dense[0] @ x + 0.7 * noise
    y = np.linalg.solve(np.eye(len(x)) - np.tensordot(RHOS, dense, 1), right)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "id": np.tile(np.arange(n), periods)})
    data = data.assign(t=np.repeat(np.arange(periods), n), side=np.where(data.id % 3, "s", "n"))
    return data, {"near": near, "trade": trade}, dense


def dense_ml(y, X, W, basis=None):
    """rho, b, sigma and the log-likelihood, of the data in an orthonormal basis if there is one."""
    if basis is not None:
        y, X, W = basis.T @ y, basis.T @ X, basis.T @ W @ basis

    def profile(rho):
        G = np.eye(n := len(y)) - np.tensordot(rho, W, 1)
        b, (sse,) = np.linalg.lstsq(X, G @ y)[:2]
        loglik = np.linalg.slogdet(G)[1] - n / 2 * (np.log(2 * np.pi * sse / n) + 1)
        return rho, b, np.sqrt(sse / n), loglik

    found = minimize(lambda rho: -profile(rho)[3], [0.1, 0.1], method="Nelder-Mead", tol=1e-8)
    return profile(found.x)


@pytest.mark.parametrize("regimes", [False, True])
def test_ml_equals_dense_algebra(regimes):
    data, layers, W = world()
    lag, rows, lagged = bsp.Layers(layers), ROWS, 'W(x, "near")'
    if regimes:
        lag, rows = bsp.Layers.by_group(layers["near"], data.side), ["rho[n]", "rho[s]"]
        W, lagged = np.array([W[0] * data[["side"]].eq(g).to_numpy() for g in "ns"]), 'W(x, "n")'
    shuffled = data.sample(frac=1, random_state=1)
    fit = bsp.Model(f"y ~ x + z + {lagged}", shuffled, lag=lag, id="id", adjust=False).estimate(
        "ml"
    )
    X, n = np.c_[np.ones(len(data)), data.x, data.z, W[0] @ data.x], len(data)
    rho, b, sigma, loglik = dense_ml(data.y.to_numpy(), X, W)
    table = fit.summary().loc[[*rows, "Intercept", "x", "z", lagged, "sigma"]]
    np.testing.assert_allclose(table["estimate"], [*rho, *b, sigma], atol=1e-5)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)

    S = np.linalg.inv(np.eye(n) - np.tensordot(rho, W, 1))
    means, operators = np.c_[(W @ S @ X @ b).T, X, np.zeros(n)], [*(W @ S), np.eye(n) / sigma]
    information = means.T @ means / sigma**2
    traces = [[np.trace(a @ c + a.T @ c) for a in operators] for c in operators]
    information[np.ix_([0, 1, 6], [0, 1, 6])] += traces
    np.testing.assert_allclose(table["sd"], np.linalg.inv(information).diagonal() ** 0.5, rtol=1e-4)

    J = S @ (b[1] * np.eye(n) + b[3] * W[0])
    expected = np.array([J.trace(), J.sum() - J.trace(), J.sum()]) / n
    np.testing.assert_allclose(fit.impacts("x", draws=50)["estimate"], expected, atol=1e-4)
    np.testing.assert_allclose(
        fit.predict(kind="reduced")["estimate"].sort_index(), S @ X @ b, atol=1e-3
    )


def test_a_panel_equals_the_likelihood_of_the_transformed_data():
    data, layers, W = world(40, 4)
    model = bsp.Model(
        "y ~ x + z + fe(id) + fe(t)", data, lag=bsp.Layers(layers), id="id", time="t", robust=False
    )
    within = [np.linalg.svd(np.ones((size, 1)))[0][:, 1:] for size in (4, 40)]
    rho, b, *_ = dense_ml(data.y.to_numpy(), data[["x", "z"]].to_numpy(), W, np.kron(*within))
    table = model.estimate("ml", adjust="fe").summary()
    np.testing.assert_allclose(table.loc[[*ROWS, "x", "z"], "estimate"], [*rho, *b], atol=1e-5)


def test_two_stage_least_squares_equals_dense_algebra():
    data, layers, W = world()
    fit = bsp.Model("y ~ x + z", data, lag=bsp.Layers(layers), id="id", adjust=False).estimate(
        "2sls"
    )
    X, y = data[["x", "z"]].to_numpy(), data.y.to_numpy()
    Z = np.column_stack([np.ones(len(y)), X, *(W @ X), *(a @ b @ X for a in W for b in W)])
    fitted = Z @ np.linalg.lstsq(Z, np.c_[(W @ y).T, X])[0]
    expected = np.linalg.lstsq(np.c_[fitted, np.ones(len(y))], y)[0]
    np.testing.assert_allclose(
        fit.summary().loc[[*ROWS, "x", "z", "Intercept"], "estimate"], expected
    )


def test_named_matrices_lag_the_regressors():
    data, layers, W = world()
    options = {"durbin": bsp.Layers(layers), "id": "id", "adjust": False}
    fit = bsp.Model("y ~ x + W(x) + W(z, 'trade')", data, **options).estimate("ols")
    X = np.c_[np.ones(len(data)), data.x, W[0] @ data.x, W[1] @ data.x, W[1] @ data.z]
    b, rows = np.linalg.lstsq(X, data.y)[0], ['W(x, "near")', 'W(x, "trade")', 'W(z, "trade")']
    np.testing.assert_allclose(fit.summary().loc[rows, "estimate"], b[2:])
    np.testing.assert_allclose(fit.impacts("x")["estimate"], [b[1], b[2:4].sum(), b[1:4].sum()])
    curve = fit.curve("z", "total", at=[0, 1])["estimate"]
    assert curve.diff().iloc[1] == pytest.approx(b[4])


def test_no_result_depends_on_the_zeros_of_the_variables():
    data, layers, _ = world()
    lag = bsp.Layers.by_group(layers["near"], data.side)
    tables = [
        bsp.Model("y ~ x + z + W(x)", table, lag=lag, id="id").estimate("ml").summary()
        for table in (data, data.assign(y=data.y + 100, x=data.x - 50))
    ]
    np.testing.assert_allclose(*(table.drop("Intercept") for table in tables), atol=1e-3)


@pytest.mark.parametrize("n", [50, pytest.param(130, marks=pytest.mark.long)])
def test_the_posterior_equals_a_grid(n, tmp_path):
    data, layers, W = world(n)
    priors = dict.fromkeys(["Intercept", "x", "z"], "Normal(0, 5)") | {"sigma": "HalfNormal(2)"}
    model = bsp.Model(
        "y ~ x + z", data, lag=bsp.Layers(layers), id="id", priors=priors, adjust=False
    )
    fit = model.sample(seed=1)
    y, X, axis = data.y.to_numpy(), np.c_[np.ones(n), data.x, data.z], np.linspace(-0.98, 0.98, 50)
    grid, variances = np.reshape(np.meshgrid(axis, axis), (2, -1)).T, np.linspace(0.3, 2, 100) ** 2
    grid = grid[(grid[:, 0] > 0.2) & (grid[:, 1] < 0.1)]
    scales, axes = np.linalg.eigh(25 * X @ X.T)
    spreads = scales + variances[:, None]
    logs = -(((y - grid @ (W @ y)) @ axes) ** 2 @ (1 / spreads).T + np.log(spreads).sum(1)) / 2
    logs += [[np.linalg.slogdet(np.eye(n) - np.tensordot(rho, W, 1))[1]] for rho in grid]
    mass = np.exp(logs - variances / 8 - logs.max()).sum(axis=1)
    for j in np.flatnonzero((mass > 1e-5 * mass.max()) & (np.abs(grid).sum(axis=1) > 1)):
        mass[j] *= np.abs(np.linalg.eigvals(np.tensordot(grid[j], W, 1))).max() < 1
    mean = np.average(grid, 0, mass)
    sd, table = np.average((grid - mean) ** 2, 0, mass) ** 0.5, fit.summary().loc[ROWS]
    assert (np.abs(table["estimate"] - mean) < 4 * sd / np.sqrt(1000)).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=4 / np.sqrt(2000))
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        *(f.impacts(draws=20) for f in (fit, bsp.load(tmp_path / "fit.nc")))
    )


def test_a_long_run_passes_through_one_layer():
    data, layers, _ = world(30, 4)
    options = {"lag": layers["near"], "durbin": bsp.Layers(layers), "id": "id", "time": "t"}
    fit = bsp.Model('y ~ L(y) + x + W(x, "trade")', data, **options).estimate("ml")
    b = fit.summary()["estimate"]
    total = fit.impacts("x", horizon="long", draws=20).loc[("x", "total"), "estimate"]
    assert total == pytest.approx((b["x"] + b['W(x, "trade")']) / (1 - b["rho"] - b["L(y)"]))


@pytest.mark.long
def test_the_pymc_model_has_the_dense_likelihood():
    data, layers, W = world(30)
    graph = bsp.Model("y ~ x", data, lag=bsp.Layers(layers), id="id", adjust=False).pymc
    point = {name: value + 0.3 for name, value in graph.initial_point().items()}
    point["rho_interval__"] = np.array([1.5, -1.0])
    outputs = [graph[name] for name in ("rho", "Intercept", "beta", "sigma")]
    outputs = [*graph.replace_rvs_by_values(outputs), graph.observedlogp]
    function = graph.compile_fn(outputs, inputs=graph.value_vars, mode="FAST_COMPILE")
    rho, intercept, (slope,), sigma, found = function(point)
    G = np.eye(30) - np.tensordot(rho, W, 1)
    of_errors = norm.logpdf(G @ data.y - intercept - slope * data.x, scale=sigma).sum()
    assert found == pytest.approx(of_errors + np.linalg.slogdet(G)[1])


def test_the_stable_region_is_that_of_the_spectral_radius():
    _, layers, W = world()
    theta = np.random.default_rng(0).uniform(-1.2, 1.2, (60, 2))
    found = Radii([w.sparse for w in layers.values()], np.ones(2))(theta)
    exact = np.abs(np.linalg.eigvals(np.tensordot(theta, W, 1))).max(axis=1)
    np.testing.assert_allclose(found[found > 0.99], exact[found > 0.99], rtol=0.02)
    assert (found > 0.98 * exact).all() and (found[np.abs(theta).sum(axis=1) > 1] < 1).any()


def test_the_adjustment_equals_the_matrix_logarithm():
    data, layers, W = world()
    basis = np.linalg.qr(np.c_[np.ones(len(data)), W[0] @ W[0] @ data.x, data.z])[0]
    traces = PolynomialTraces([w.sparse for w in layers.values()], np.ones(2), [basis])
    for rho in np.array([[0.7, -0.4], [0.5, 0.45], [-0.3, -0.4]]):
        exact = np.trace(basis.T @ logm(np.eye(len(data)) - np.tensordot(rho, W, 1)) @ basis)
        assert traces(rho[None], np.zeros(1))[0, 0] == pytest.approx(exact.real, abs=1e-3)


def test_bad_input_is_named():
    data, layers, _ = world(30)
    near, both = layers["near"], bsp.Layers(layers)
    for formula, options, words in [
        ('y ~ W(x, "far")', {"lag": both}, "no layer 'far'"),
        ('y ~ W(x, "near")', {"lag": near}, "Pass Layers"),
        ("y ~ x", {"lag": bsp.Layers({"a": near, "b": near})}, "cannot tell their rhos apart"),
        ("y ~ x", {"lag": both, "error": near}, "Layers as lag= cannot be fitted with spatial"),
        ('y ~ z:W(x, "near")', {"lag": both}, "must be a whole term"),
        ("y ~ x", {"error": both}, "Layers in lag="),
    ]:
        with pytest.raises(bsp.BayespatialError, match=words):
            bsp.Model(formula, data, id="id", **options)
    for groups, words in [
        (data.side[:-1], "lacks 1 unit"),
        (data.side.mask(data.id == 3), "missing"),
        (["a"] * 30, "two or more"),
        ("side", "one label for each unit"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=words):
            bsp.Layers.by_group(near, groups)
    with pytest.raises(bsp.BayespatialError, match="explosive"):
        bsp.simulate(bsp.Model("y ~ x", data, lag=both, id="id"), dict.fromkeys(ROWS, 0.6))
