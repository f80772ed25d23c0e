"""The sums of a what-if by group, against dense algebra on each draw."""

import numpy as np
import pandas as pd
import pytest
from cases import median_and_sd, world

import bayespatial as bsp


@pytest.fixture(scope="module")
def fitted():
    data, W, matrix = world(40)
    data["side"] = pd.Categorical(np.where(data["east"] < 500, "w", "e"), ["w", "none", "e"])
    fit = bsp.Model("y ~ x", data, lag=W).sample(200, seed=1)
    draws, step = fit.parameter_draws(), 1.0 * (data["north"] > 500)
    spread = np.linalg.inv(np.eye(40) - draws["rho"].to_numpy()[:, None, None] * matrix)
    changes = pd.DataFrame((spread @ step.to_numpy()).T * draws["x"].to_numpy(), data.index)
    return data, fit, (data["x"] + step).rename("x"), changes


@pytest.mark.parametrize("by", ["g", "side", ["side", "g"]])
def test_totals_have_the_intervals_of_their_own_draws(fitted, by):
    data, fit, changed, changes = fitted
    keys = [data[name] for name in np.atleast_1d(by)]
    totals = changes.mul(data["z"], axis=0).groupby(keys, observed=True).sum()
    expected = np.c_[*median_and_sd(totals.T), np.quantile(totals, [0.025, 0.975], axis=1).T]
    for weights in ("z", data["z"].iloc[::-1]):
        table = fit.what_if(changed, by=by, weights=weights)
        assert list(table.index) == list(totals.index) and table.index.names == totals.index.names
        np.testing.assert_allclose(table, expected, rtol=1e-5)


def test_weights_serve_one_sum_and_bad_ones_are_refused(fitted):
    data, fit, changed, changes = fitted
    found = fit.what_if(changed, summed=True, weights="z").loc["sum", "estimate"]
    assert found == pytest.approx((data["z"] @ changes).median(), rel=1e-5)
    for options, message in [
        ({"by": "g", "summed": True}, "not both"),
        ({"by": "g", "weights": data["z"].mask(data["x"] > 0)}, "weights= is missing"),
        ({"by": "region"}, "no column"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            fit.what_if(changed, **options)
