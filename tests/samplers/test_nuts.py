"""The way into nutpie, on a model that is small enough to compile on every version of PyMC."""

import numpy as np
import pymc as pm
import pytest

from bayespatial.base import compat
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.samplers.nuts import nuts


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("jitter", [True, False])
def test_nuts_draws_from_the_mode_in_which_it_starts(jitter):
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("modes", -0.5 * pm.math.minimum((x + 1000) ** 2, x**2))
    options = {"draws": 500, "tune": 300, "chains": 2, "progressbar": False}
    found = nuts(model, {"x": np.array(-999.0)}, seed=1, jitter=jitter, **options)
    draws = found["posterior"]["x"].to_numpy()
    assert draws.shape == compat.sampler_statistics(found)["diverging"].shape == (2, 500)
    error = 1 / np.sqrt(ess_and_rhat(draws[..., None])[0][0])
    assert draws.mean() == pytest.approx(-1000, abs=4 * error)
    assert draws.std() == pytest.approx(1, abs=4 * error)
