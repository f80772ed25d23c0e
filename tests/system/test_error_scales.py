"""The steps for a system's error scales, against known truths."""

import numpy as np
import pytest
from systems import TWO, short, two

import bayespatial as bsp

ONE = {"equations": {"y1": TWO["y1"]}, "instruments": {"y2": "x2"}}


@pytest.mark.parametrize("tails", ["normal", "student"])
def test_errors_far_smaller_than_the_response_are_reached_in_the_warm_up(tails):
    system = bsp.System(data=two(2000, noise=0.01), tails=tails, **ONE)
    found = short(system, 240).summary()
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
