"""The partly centred coordinates of a noise formula's penalised terms."""

import numpy as np
import pandas as pd
import pytest

import bayespatial as bsp
from bayespatial.samplers.choice import modes_of, target_of
from bayespatial.samplers.density import Density


def grouped(groups, rows, tau):
    rng = np.random.default_rng(0)
    g, (x, z, e) = np.repeat(np.arange(groups), rows), rng.normal(size=(3, groups * rows))
    return pd.DataFrame({"g": g, "x": x, "z": z, "y": x + e * rng.lognormal(0, tau, groups)[g]})


@pytest.mark.parametrize(
    "noise, priors",
    [
        ("~ re(g)", {}),
        ("student ~ te(x, z, k=4)", {}),
        ("~ re(g) + s(z, k=5)", {"log_sd_tau[re(g)]": "HalfCauchy(1)"}),
    ],
)
def test_the_coordinates_change_neither_the_values_nor_their_prior(noise, priors):
    model = bsp.Model("y ~ x", grouped(5, 20, 0.5), noise=noise, priors=priors)
    target = target_of(model.spec, model._stack, 0)
    mode = modes_of(target)[0]
    ours, plain = target.prior, Density(target.parameters)
    assert not ours.retune(ours.constrain(target.whole(mode.point) + 1))
    for point in np.random.default_rng(1).normal(size=(3, 1, ours.size)):
        values, found = ours.at(point)
        np.testing.assert_allclose(ours.unconstrain(values), point, atol=1e-8)
        steps = 1e-5 * np.eye(ours.size)
        up, down = (plain.unconstrain(ours.constrain(point + step)) for step in (steps, -steps))
        log_jacobian = np.linalg.slogdet((up - down) / 2e-5)[1]
        assert found == pytest.approx(plain.at(plain.unconstrain(values))[1] + log_jacobian)


@pytest.mark.parametrize("tau", [0.0, 0.1, 1.0])
def test_one_proposal_fits_many_groups_however_much_their_variances_differ(tau):
    model = bsp.Model("y ~ x", grouped(30, 20, tau), noise="~ re(g)")
    fit = model.sample(method="collapsed", seed=0, progressbar=False)
    assert fit.info["thin"] <= 3
    draws = fit.idata.posterior["log_sd_tau"].to_numpy()
    assert abs(draws.mean() - tau) < 3 * draws.std()
