"""offset() in a normal model: a term whose coefficient is 1."""

import numpy as np
import pandas as pd
import pytest
from latents import quickly, towns
from scipy import optimize

import bayespatial as bsp


@pytest.mark.parametrize("terms", ["x", "x + fe(g)", "x + re(g)"])
def test_without_a_lag_it_is_taken_off_the_response(terms):
    data, W, _ = towns("normal")
    data["o"] += 5
    models = [
        bsp.Model(f, data, error=W) for f in (f"y ~ {terms} + offset(o)", f"I(y - o) ~ {terms}")
    ]
    for first, second in ([own.estimate("reml") for own in models], map(quickly, models)):
        pd.testing.assert_frame_equal(
            first.summary(), second.summary(), rtol=1e-4, check_names=False
        )
        for kind in ("trend", "reduced"):
            gap = first.predict(kind=kind)["estimate"] - second.predict(kind=kind)["estimate"]
            np.testing.assert_allclose(gap, data["o"], 1e-5)


def test_under_a_lag_it_passes_through_the_multiplier():
    data, W, _ = towns("normal")
    model = bsp.Model("y ~ x + offset(o) + offset(2 * d)", data, lag=W, robust=False)
    links = W.sparse.toarray()
    y, X, offset = (
        data["y"].to_numpy(),
        np.c_[np.ones(40), data["x"]],
        (data["o"] + 2 * data["d"]).to_numpy(),
    )

    def loss(rho):
        squares = np.linalg.lstsq(X, y - rho * links @ y - offset)[1][0]
        return 20 * np.log(squares) - np.linalg.slogdet(np.eye(40) - rho * links)[1]

    rho = optimize.minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-9}).x
    assert model.estimate("ml").summary().loc["rho", "estimate"] == pytest.approx(rho, abs=1e-5)
    instruments = np.c_[X, links @ X[:, 1], links @ links @ X[:, 1]]
    fitted = instruments @ np.linalg.lstsq(instruments, np.c_[links @ y, X])[0]
    found = model.estimate("2sls").summary().loc[["rho", "Intercept", "x"], "estimate"]
    np.testing.assert_allclose(found, np.linalg.lstsq(fitted, y - offset)[0])
    fit = quickly(model)
    means = [
        np.linalg.solve(np.eye(40) - d["rho"] * links, X @ d[["Intercept", "x"]] + offset)
        for _, d in fit.parameter_draws().iterrows()
    ]
    np.testing.assert_allclose(
        fit.predict(kind="reduced")["estimate"], np.mean(means, axis=0), 1e-6
    )
    with pytest.raises(bsp.BayespatialError, match="it has an offset"):
        model.estimate("gmm")


def test_a_variable_in_an_offset_and_a_term_gets_a_warning():
    with pytest.warns(bsp.DataWarning, match="x stands in an offset and in a term"):
        bsp.Model("y ~ s(x) + offset(x)", towns("normal")[0])
