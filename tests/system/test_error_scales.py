"""The steps for a system's error scales, against quadrature and known truths."""

import numpy as np
import pytest
from scipy.special import softmax
from systems import TWO, short, two

import bayespatial as bsp
from bayespatial.system.sampling.scales import NoiseSteps

ONE = {"equations": {"y1": TWO["y1"]}, "instruments": {"y2": "x2"}}


@pytest.mark.parametrize("tails", ["normal", "student"])
def test_errors_far_smaller_than_the_response_are_reached_in_the_warm_up(tails):
    system = bsp.System(data=two(2000, noise=0.01), tails=tails, **ONE)
    found = short(system).summary()
    peer = system.estimate("2sls", covariance="classical").summary()
    ratio = found.loc["y1: y2", "sd"] / peer.loc["y1: y2", "sd"]
    assert ratio == pytest.approx(1, abs=4 / np.sqrt(2 * found.loc["y1: y2", "ess_bulk"]))
    assert found.loc["y1: sigma", "r_hat"] < 1.1


def test_a_scale_that_varies_greatly_is_reached_in_the_warm_up():
    rng, data = np.random.default_rng(0), two(3000)
    data["y"] = data["x1"] + np.exp(6 * data["z"] - 5) * rng.standard_normal(len(data))
    system = bsp.System({"y": "y ~ x1"}, data, noise="~ z", tails="normal")
    found = short(system, tune=200).summary().loc["y: x1"]
    weighted_sd = np.sum(data["x1"] ** 2 * np.exp(10 - 12 * data["z"])) ** -0.5
    assert found["sd"] == pytest.approx(weighted_sd, rel=4 / np.sqrt(2 * found["ess_bulk"]))


def test_the_step_for_the_level_draws_from_its_posterior():
    """Few rows and a prior that disagrees with them, so that both matter."""
    priors = {"y1: log_sigma: Intercept": "Normal(0.5, 0.3)"}
    system = bsp.System({"y1": "y1 ~ x1"}, two(8), noise="normal", priors=priors)
    chains, errors = 4000, np.linspace(-1.5, 1.5, 8)
    noise = NoiseSteps(
        [system.spec.parameters.structural[0].noise], None, chains, np.random.default_rng(0)
    )
    for _ in range(100):
        noise.update_levels(errors * np.exp(-noise.log_scale))
    grid = np.linspace(-2, 3, 2001)
    weights = softmax(
        -8 * grid - errors @ errors * np.exp(-2 * grid) / 2 - ((grid - 0.5) / 0.3) ** 2 / 2
    )
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    draws = noise.theta[0][:, 0]
    np.testing.assert_allclose(noise.log_scale[0, :, 0], draws)
    assert draws.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(chains))
    assert draws.std() == pytest.approx(sd, rel=4 / np.sqrt(2 * chains))
