"""Fixed effects that are drawn after the fit, against their conditional by dense algebra."""

import numpy as np
import pandas as pd
import pytest

import bayespatial as bsp
from bayespatial.gaussian.absorbed import with_absorbed
from bayespatial.terms import projection

DRAWS = 3000


@pytest.mark.parametrize("factorised", [0, 100])
@pytest.mark.parametrize("terms", ["fe(a)", "fe(a) + fe(b)", "fe(a) + fe(a, by=v) + fe(b)"])
def test_drawn_effects_have_their_mean_and_covariance(terms, factorised, monkeypatch):
    monkeypatch.setattr(projection, "FACTORISED_GROUPS", factorised)
    rng, draws = np.random.default_rng(0), DRAWS if factorised else DRAWS // 6
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=["y", "x", "v"])
    data = data.assign(a=rng.integers(5, size=60), b=rng.integers(3, size=60))
    spec = bsp.Model(f"y ~ x + {terms}", data, adjust=False).spec
    ones = np.ones(draws)
    values = {  # the last digits of sigma give each draw a seed of its own
        "sigma": 2 + 1e-12 * np.arange(draws),
        "fe_sd": 0.3 * ones,
        "coefficients": np.full((draws, spec.design.size), 0.5),
    }
    columns, ridge = spec.design.absorbed.columns(spec.design.frame).toarray(), (2 / 0.3) ** 2 / 60
    hat = columns @ np.linalg.pinv(columns)
    prior = spec.design.projection.columns @ spec.absorbed_mean(values)[0]
    mean = hat @ (data["y"] - 0.5 * data["x"] + ridge * prior) / (1 + ridge)
    first = {name: value[:1] for name, value in values.items()}
    np.testing.assert_allclose(
        columns @ with_absorbed(spec, first, False)["fe"][0], mean, atol=1e-8
    )
    basis = np.linalg.eigh(hat)[1][:, -round(hat.trace()) :]
    standard = (
        (with_absorbed(spec, values)["fe"] @ columns.T - mean) @ basis * np.sqrt(1 + ridge) / 2
    )
    error = standard.T @ standard / draws - np.eye(basis.shape[1])
    assert np.abs(error).max() < 4 * np.sqrt(2 / draws)
