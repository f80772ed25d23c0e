"""fit.cov() and fit.test(), against dense algebra and the fits' own intervals."""

import numpy as np
import pandas as pd
import pytest
from cases import world
from scipy import stats

import bayespatial as bsp
from bayespatial.diagnostics.restrictions import parse, wald_test

LABELS = ["x", "W(x)", "x:z", "I(x - z)", "g[New York, NY]", "growth: fdi", "x2", "x-x2"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = 0, W( x ) == 1", [({"x": 1}, 0), ({"W(x)": 1}, 1)]),
        ("1 + 2 x = 3e-1 - W(x)/4", [({"x": 2, "W(x)": 0.25}, -0.7)]),
        ("-(x + x:z) * 2 = I(x-z)", [({"x": -2, "x:z": -2, "I(x - z)": -1}, 0)]),
        ("g[New York, NY], growth:fdi", [({"g[New York, NY]": 1}, 0), ({"growth: fdi": 1}, 0)]),
        ("x = x2 = .5", [({"x": 1, "x2": -1}, 0), ({"x2": 1}, 0.5)]),
        ("`x`-`x2` = `x-x2`", [({"x": 1, "x2": -1, "x-x2": -1}, 0)]),
        ("x - x2 = 1", [({"x": 1, "x2": -1}, 1)]),
    ],
)
def test_restrictions_are_read_in_the_summarys_labels(text, expected):
    found = parse([text], LABELS)
    assert [{n: w for n, w in zip(LABELS, r.weights) if w} for r in found] == [
        weights for weights, _ in expected
    ]
    assert [r.value for r in found] == pytest.approx([value for _, value in expected])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("W(z) = 0", r"'W\(z\)' is no row of the summary. Did you mean 'W\(x\)'"),
        ("print(1) = 0", "is no row"),
        ("x = 0, W(x) = 0, x + W(x) = 0", r"follows from 'x = 0', 'W\(x\) = 0'"),
        ("x = 1, 2 x = 1", "contradicts 'x = 1'"),
        ("x = x", "restricts no parameter"),
        ("x * x2 = 0", "not linear"),
        ("1 / x = 2", "not linear"),
        ("x ** 2 = 2", "not linear"),
        ("x / 0 = 2", "divides by 0"),
        ("x >= 0", "equalities only"),
        ("x =", "missing at the end"),
        ("(x = 0", "not closed"),
        ("x = 1 2", "missing before '2'"),
    ],
)
def test_bad_restrictions_are_refused(text, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        parse([text], LABELS)


def test_a_singular_covariance_is_refused():
    with pytest.raises(bsp.BayespatialError, match="rank 1"):
        wald_test(np.ones(2), np.ones((2, 2)))


@pytest.mark.parametrize("cluster", [None, "state"])
def test_least_squares_equals_dense_algebra(cluster):
    n, rng = 4000, np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x", "z"])
    data = (data + np.repeat(rng.normal(size=(n // 4, 3)), 4, axis=0)).assign(state=data.index // 4)
    fit = bsp.Model("y ~ x + z", data, adjust=False).estimate("ols", cluster=cluster)
    X, y, names = np.c_[np.ones(n), data[["x", "z"]]], data["y"].to_numpy(), ["Intercept", "x", "z"]
    b, squares = np.linalg.lstsq(X, y, rcond=None)[:2]
    V = np.linalg.inv(X.T @ X) * squares[0] / (n - 3)
    if cluster:  # the jackknife, with so many clusters that there is no allowance for few
        others = (data["state"] != state for state in range(n // 4))
        shifts = np.array([np.linalg.lstsq(X[k], y[k], rcond=None)[0] - b for k in others])
        V = shifts.T @ shifts
    np.testing.assert_allclose(fit.cov().loc[names, names], V, rtol=1e-8)
    R = np.array([[0, 1, 2], [1, 0, -1]])
    gaps = R @ b - [0.1, 0.02]
    statistic = gaps @ np.linalg.solve(R @ V @ R.T, gaps)
    expected = [statistic, 2, stats.chi2.sf(statistic, 2)]
    np.testing.assert_allclose(
        fit.test("x + 2 * z = 0.1, Intercept - 0.02 = z"), expected, rtol=1e-7
    )


def assert_rejects_at_the_ends(fit, tolerance=1e-6):
    table = fit.summary().loc[fit.cov().index]
    for label, row in table[~table.index.str.contains("sigma|corr|tau")].iterrows():
        for end in row[["lower", "upper"]]:
            z = np.sqrt(fit.test(f"{label} = {end}")["statistic"])
            assert z == pytest.approx(stats.norm.isf(0.025), abs=tolerance), label


@pytest.mark.parametrize("method", ["ml", "2sls"])
def test_an_estimates_test_agrees_with_its_clustered_intervals(method):
    data, W, _ = world(120)
    model = bsp.Model("y ~ x * z + g", data.assign(s=np.arange(120) // 8), lag=W, cluster="s")
    assert_rejects_at_the_ends(model.estimate(method))


def test_draws_outside_the_lags_range_still_count():
    data, W, matrix = world(40, rho=0.9, sigma=2.0, seed=1)
    with pytest.warns(bsp.ConvergenceWarning, match="reaches outside"):
        fit = bsp.Model("y ~ x", data, lag=W, adjust=False).estimate("2sls")
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    H = np.c_[np.ones(40), x, matrix @ x, matrix @ matrix @ x]
    Z = H @ np.linalg.lstsq(H, np.c_[matrix @ y, np.ones(40), x], rcond=None)[0]
    V, names = np.linalg.inv(Z.T @ Z), ["rho", "Intercept", "x"]
    found = fit.cov().loc[names, names].to_numpy()
    np.testing.assert_allclose(
        *(v / np.sqrt(np.outer(v.diagonal(), v.diagonal())) for v in (found, V)), atol=0.03
    )


def test_a_posterior_uses_its_reported_draws():
    data, W, _ = world(120)
    fit = bsp.Model("y ~ x + W(x)", data, lag=W).sample(seed=1)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov())), fit.summary()["sd"])
    total = fit.parameter_draws()[["x", "W(x)"]].sum(axis=1)
    expected = ((total.mean() - 1) / total.std()) ** 2
    assert fit.test(["x + W(x) = 1"])["statistic"] == pytest.approx(expected)


def test_a_system():
    a, b, u, v = np.random.default_rng(0).normal(size=(4, 150))
    y = (0.5 * (b + v) + a + u) / 0.85
    data = pd.DataFrame({"y": y, "q": 0.3 * y + b + v, "a": a, "b": b})
    system = bsp.System({"y": "y ~ q + a", "q": "q ~ y + b"}, data, noise="normal")
    estimate, fit = system.estimate("3sls"), system.sample(seed=1)
    assert_rejects_at_the_ends(estimate)
    with pytest.raises(bsp.BayespatialError, match="no interval for y: sigma"):
        estimate.test("y: sigma = 1")
    gap = fit.parameter_draws().eval("`y: q` - `q: y`")
    centre = fit.summary()["estimate"][["y: q", "q: y"]] @ [1, -1]
    assert fit.test("y: q = q: y")["statistic"] == pytest.approx((centre / gap.std()) ** 2)


def test_a_series_estimate_needs_its_bootstrap():
    data = world(120)[0]
    decay = bsp.Decay.from_coords(data, ("east", "north"), k=1, scale=50, center=True)
    model = bsp.Model("y ~ x + z", data, lag=decay)
    fit = model.estimate("np2sls", bootstrap=19, seed=1)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov())), fit.summary()["sd"])
    with pytest.raises(bsp.BayespatialError, match="no intervals"):
        model.estimate("np2sls", bootstrap=0).test("x = 0")
