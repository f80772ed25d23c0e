"""The priors' densities and transforms against PyMC's."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate

from bayespatial import Prior
from bayespatial.base import compat
from bayespatial.graph.variables import variable
from bayespatial.numerics.psis import pareto_k
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import FAMILIES
from bayespatial.samplers.density import Density

ARGUMENTS = {"mu": 0.3, "sigma": 1.7, "nu": 4.5, "alpha": 2.5, "beta": 1.4, "b": 0.6, "lam": 2.2}
ARGUMENTS |= {"lower": -0.5, "upper": 2.0}
NAMED = [Prior(f, *map(ARGUMENTS.get, keys)) for f, keys in FAMILIES.items() if f != "Dirichlet"]
RANGES = [(-np.inf, np.inf), (0.2, 0.9), (0.1, np.inf), (-np.inf, 0.8)]


def assert_as_in_pymc(parameters):
    density = Density(parameters)
    with compat.quiet(), pm.Model() as graph:
        for parameter in parameters:
            variable(parameter)
        outputs = [*graph.replace_rvs_by_values(graph.free_RVs), graph.logp()]
        function = graph.compile_fn(outputs, inputs=graph.value_vars, mode="FAST_COMPILE")
        points = np.random.default_rng(0).normal(0, 2, (3, density.size))
        values, found = density.at(points)
        assert list(values) == [rv.name for rv in graph.free_RVs]
        assert density.untransformed == {v.name for v in graph.value_vars} & values.keys()
        for k, point in enumerate(points):
            pairs = zip(graph.value_vars, density.slices.values())
            *natural, logp = function({v.name: point[s if v.ndim else s.start] for v, s in pairs})
            assert found[k] == pytest.approx(logp, rel=1e-7)
            for ours, theirs in zip(values.values(), natural):
                np.testing.assert_allclose(ours[k], theirs, atol=1e-12)
    np.testing.assert_allclose(density.unconstrain(density.constrain(points)), points, atol=1e-9)


@pytest.mark.parametrize("prior", NAMED, ids=lambda prior: prior.family)
def test_a_named_prior_has_pymc_s_density_and_transform(prior):
    assert_as_in_pymc([Parameter("a", [prior], 0.5)])


@pytest.mark.parametrize("prior", NAMED, ids=lambda prior: prior.family)
@pytest.mark.parametrize("bounds", RANGES[1:])
def test_a_cut_prior_keeps_its_shape_and_integrates_to_one(prior, bounds):
    whole, cut = (Density([Parameter("a", [prior], 0.5, bounds=b)]) for b in (RANGES[0], bounds))
    grid = np.linspace(-40, 40, 400_001 if prior.family == "Laplace" else 4001)  # for its kink
    assert integrate.trapezoid(np.exp(cut.at(grid[:, None])[1]), grid) == pytest.approx(1, abs=1e-8)

    def of_values(density, x=np.array([0.3, 0.5, 0.7])):  # noqa: B008
        low, here, high = (density.unconstrain({"a": x + step}) for step in (-1e-6, 0, 1e-6))
        return density.at(here)[1] + np.log(np.abs(high - low)[:, 0])

    assert np.ptp(of_values(cut) - of_values(whole)) < 1e-7


def test_a_prior_cut_far_in_its_tail_integrates_to_one():
    grid = np.linspace(-40, 10, 4001)
    for prior in Prior("Normal", -60, 1), Prior("Laplace", -9, 0.01), Prior("Exponential", 900):
        found = Density([Parameter("a", [prior], 2.0, bounds=(1, np.inf))]).at(grid[:, None])[1]
        assert integrate.trapezoid(np.exp(found), grid) == pytest.approx(1, abs=1e-8)


def test_vectors_simplexes_cuts_and_pymc_distributions_together():
    weibull, flat = Prior._of(pm.Weibull.dist(1.5, 2)), Prior._of(pm.HalfFlat.dist())
    normals, labels = [Prior("Normal", j, j + 1) for j in range(3)], list("xyz")
    parameters = [
        Parameter("a", normals, np.zeros(3), "a_dim", labels),
        Parameter("b", [Prior("Dirichlet", [0.7, 2, 3])], np.ones(3) / 3, "b_dim", labels),
        Parameter("c", [weibull, Prior("Gamma", 2, 3), weibull], np.ones(3), "c_dim", labels),
        Parameter("d", [flat], 1.0),
        *(Parameter(f"e{j}", normals[1:2], 0.5, bounds=b) for j, b in enumerate(RANGES)),
        Parameter("f", [weibull], 0.5, bounds=RANGES[1]),
    ]
    assert_as_in_pymc(parameters)


def test_a_value_that_fails_a_distribution_s_check_spoils_no_other():
    def logp(value):
        return pm.distributions.dist_math.check_parameters(-value, value > 0)

    prior = Prior._opaque("Checked()")
    prior._variable = pm.CustomDist.dist(logp=logp)
    found = Density([Parameter("a", [prior], 1.0)]).at(np.array([[1.0], [-1.0], [2.0]]))[1]
    np.testing.assert_array_equal(found, [-1, np.nan, -2])


@pytest.mark.parametrize("spread", [0.3, 3])
def test_the_tail_shape_of_weights_is_arviz_s(spread):
    log_weights = np.random.default_rng(0).normal(0, spread, 2500)
    if compat.NEW_ARVIZ:
        from arviz_stats.base import array_stats

        expected = array_stats.psislw(-log_weights)[1]
    else:
        expected = compat.arviz().psislw(log_weights)[1]
    assert pareto_k(log_weights) == pytest.approx(float(expected), abs=1e-6)
