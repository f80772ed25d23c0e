"""Independence chains in many coordinates, against densities whose margins are known."""

import numpy as np
import pytest
from scipy.stats import loggamma

from bayespatial.base.progress import Progress
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.numerics.optimize import find_mode
from bayespatial.samplers.independence import Independence
from bayespatial.samplers.proposal import regressed


def test_least_squares_find_a_normal_from_draws_of_another():
    rng = np.random.default_rng(0)
    means, sds = rng.uniform(-0.5, 0.5, 30), rng.uniform(0.9, 1.2, 30)
    scores = rng.normal(size=(3000, 30))
    values, weights = -(((scores - means) / sds) ** 2).sum(axis=1) / 2, np.ones(3000)
    values[:5], weights[:5] = -np.inf, 0.0
    *found, misfit = regressed(scores, weights, values)
    np.testing.assert_allclose(found, [means, sds], atol=0.01)  # moments would err by 0.02 or more
    assert misfit < 1e-3


@pytest.mark.parametrize("leading", [40, 3])
def test_many_skewed_coordinates_take_few_evaluations(leading):
    """As the log variances of groups are. The first has the long left tail of a log tau."""
    shapes, evaluated = np.r_[2.0, np.full(39, 15.0)], []
    margins = loggamma(shapes, -np.log(shapes) * shapes**0.5, shapes**0.5)

    def density(points):
        evaluated.append(len(points))
        return margins.logpdf(np.pad(points, ((0, 0), (0, 40 - points.shape[1])))).sum(axis=1)

    mode = find_mode(density, np.zeros(leading), np.ones(leading))
    kernel = Independence(density, [mode], 40, np.random.default_rng(0), Progress("", 1))
    kernel.adapt()
    chains = kernel.advance(4, 1000, 2)
    assert chains.shortfall < 1 and not chains.fault and sum(evaluated) < 20_000
    assert chains.evidence[0] == pytest.approx(0, abs=4 * chains.evidence[1])
    for level in (0.025, 0.5, 0.975):
        below = 1.0 * (chains.points < margins.ppf(level))
        errors = np.sqrt(level * (1 - level) / ess_and_rhat(below)[0])
        assert (np.abs(below.mean(axis=(0, 1)) - level) < 4.5 * errors).all()
