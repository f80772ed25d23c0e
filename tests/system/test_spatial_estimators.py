"""Spatial 2SLS and 3SLS, against spreg, dense algebra and a Model of one equation."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from systems import TWO, quietly

import bayespatial as bsp

N = 60
PANEL = {"id": "unit", "time": "year"}
ABSORBING = {name: f"{text} + fe(unit)" for name, text in TWO.items()}


def world(periods=1, seed=0):
    """Cross-effects of 0.4 and -0.3, and lags of 0.3 and 0.2. A panel has effects of its units."""
    places = np.random.default_rng(0).random((N, 2))
    nearest = np.linalg.norm(places[:, None] - places, axis=2).argsort(axis=1)[:, 1:4]
    links, n, rng = np.eye(N)[nearest].mean(axis=1), N * periods, np.random.default_rng(seed)
    effects = np.tile(rng.normal(size=(N, 2)), (periods, 1)) * (periods > 1)
    x = 2 * rng.normal(size=(n, 2)) + effects
    shocks = x + effects + rng.normal(size=(n, 2)) @ [[1, 0.6], [0, 0.8]]
    A = np.kron([[1, -0.4], [0.3, 1]], np.eye(N)) - np.kron(np.diag([0.3, 0.2]), links)
    y = np.linalg.solve(A, shocks.reshape(periods, N, 2).T.reshape(2 * N, periods))
    y = y.reshape(2, N, periods).T.reshape(n, 2)
    data = pd.DataFrame(np.c_[y, x], columns=["y1", "y2", "x1", "x2"])
    data["unit"], data["year"] = np.tile(np.arange(N), periods), np.repeat(np.arange(periods), N)
    return data, bsp.Weights(links, ids=range(N))


# spreg 1.9.0: ThreeSLS given W y as a regressor and [X, WX, WWX] as instruments, and
# SURlagIV(w_lags=2). By label: the estimate and its standard error.
THREE_SLS = {
    "y1: Intercept": (-0.001095672, 0.139102713),
    "y1: x1": (1.029325992, 0.065331802),
    "y1: y2": (0.454978258, 0.066797956),
    "y1: rho": (0.2968494, 0.085481349),
    "y2: Intercept": (-0.154944235, 0.141251303),
    "y2: x2": (1.009612303, 0.072624555),
    "y2: y1": (-0.404453096, 0.076969055),
    "y2: rho": (0.245861941, 0.086187614),
}
SUR_LAG = {
    "y1: x1": (0.837539011, 0.07268461),
    "y1: x2": (0.4034306, 0.06770204),
    "y1: rho": (0.369863908, 0.102481466),
    "y2: x1": (-0.371990884, 0.047185015),
    "y2: x2": (0.860028651, 0.043727577),
    "y2: rho": (0.153575321, 0.065255282),
}


@pytest.mark.parametrize(
    ("equations", "peer"),
    [(TWO, THREE_SLS), ({"y1": "y1 ~ x1 + x2", "y2": "y2 ~ x1 + x2"}, SUR_LAG)],
)
def test_spatial_three_stage_least_squares_is_spregs(equations, peer):
    data, W = world()
    with quietly():
        found = bsp.System(equations, data, lag=W, adjust=False).estimate("3sls").summary()
    np.testing.assert_allclose(
        found.loc[list(peer), ["estimate", "sd"]], list(peer.values()), atol=1e-8
    )


@pytest.mark.parametrize("is_linked", [True, False])
def test_fixed_effects_are_dummies_among_the_regressors_and_the_instruments(is_linked):
    data, W = world(3)
    links, dummies = np.kron(np.eye(3), W.sparse.toarray()), np.eye(N)[data["unit"]]
    x, y = data[["x1", "x2"]].to_numpy(), data[["y1", "y2"]].to_numpy()
    H = np.linalg.qr(np.c_[x, links @ x, links @ links @ x, dummies]).Q
    Z = [np.c_[y[:, [1 - j] * is_linked], x[:, j], links @ y[:, j], dummies] for j in (0, 1)]
    fitted = [H @ (H.T @ z) for z in Z]
    errors = np.array([v - z @ np.linalg.lstsq(f, v)[0] for v, z, f in zip(y.T, Z, fitted)])
    weight = np.kron(np.linalg.inv(errors @ errors.T / (2 * N)), np.eye(3 * N))
    covariance = np.linalg.inv((X := block_diag(*fitted)).T @ weight @ X)
    expected = np.c_[covariance @ X.T @ weight @ y.T.ravel(), np.sqrt(covariance.diagonal())]
    unrelated = {"y1": "y1 ~ x1 + fe(unit)", "y2": "y2 ~ x2 + fe(unit)"}
    system = bsp.System(ABSORBING if is_linked else unrelated, data, lag=W, **PANEL)
    with quietly():
        found = system.estimate("3sls", robust=False).summary()[["estimate", "sd"]]
    for j, part in enumerate(np.split(expected, 2)):
        terms = [f"y{2 - j}"] * is_linked + [f"x{j + 1}", "rho"]
        np.testing.assert_allclose(found.loc[[f"y{j + 1}: {t}" for t in terms]], part[:-N])


@pytest.mark.parametrize("terms", ["fe(unit)", "W(x1) + fe(unit) + fe(year)", "1"])
@pytest.mark.parametrize("options", [{}, {"robust": False}, {"covariance": "driscoll-kraay"}])
def test_each_equation_has_the_two_stage_estimate_of_a_model(terms, options):
    data, W = world(5)
    formula, shared = f"y1 ~ y2 + x1 + {terms}", {"lag": W, "instruments": {"y2": "x2"}, **PANEL}
    system = bsp.System({"b": "y2 ~ x2 + fe(year)", "a": formula}, data, **shared)
    with quietly():
        one = bsp.Model(formula, data, **shared).estimate("2sls", **options)
        fit = system.estimate("2sls", **options)
    rows, columns = ["y2", "x1", "rho"], ["estimate", "sd"]
    found = fit.summary().loc[[f"a: {row}" for row in rows], columns]
    np.testing.assert_allclose(found, one.summary().loc[rows, columns], rtol=1e-6)
    assert fit.summary()["estimate"]["a: sigma"] == pytest.approx(
        one.summary()["estimate"]["sigma"]
    )
    assert fit._intervals == one._intervals


def test_the_default_is_consistent_where_an_instrument_suits_one_equation_alone():
    x1, x2, w, shared, e = np.random.default_rng(0).normal(size=(5, 20_000))
    data = pd.DataFrame({"x1": x1, "x2": x2, "w": w, "y2": x2 + w + shared})
    data["y1"] = 0.5 * data["y2"] + x1 + shared + e
    system = bsp.System(TWO | {"y2": "y2 ~ x2"}, data, instruments={"y2": "w"})
    found = system.estimate("3sls").summary().loc["y1: y2"]
    assert abs(found["estimate"] - 0.5) < 4 * found["sd"]
    with pytest.warns(bsp.IdentificationWarning, match="not consistent"):
        other = system.estimate("3sls", form="traditional").summary().loc["y1: y2"]
    assert abs(other["estimate"] - 0.5) > 10 * other["sd"]


def test_what_cannot_be_right_under_a_lag_or_fixed_effects_is_refused():
    data, W = world(4)
    for equations, lag, cause in ((TWO, W, "lag="), (ABSORBING, None, r"fe\(unit\)")):
        system = bsp.System(equations, data, lag=lag, varying="re(year)", **PANEL)
        with pytest.raises(bsp.BayespatialError, match=cause):
            system.estimate("local_gmm")
        with pytest.raises(bsp.BayespatialError, match="held out"):
            system.estimate("2sls", constant=True).goodness_of_fit()
    with pytest.raises(bsp.BayespatialError, match="do not move the lag"):
        bsp.System({"a": "y1 ~ 1"}, data, lag=W, **PANEL).estimate("2sls")
