"""The full likelihood, against scipy's densities and at known truths."""

import numpy as np
import pytest
from scipy import stats
from systems import THREE, TWO, three, two

import bayespatial as bsp
from bayespatial.system.full import Full


def full(data, equations=TWO, **options):
    return Full(bsp.System(equations, data, likelihood="full", **options).spec)


@pytest.mark.long
@pytest.mark.versions
def test_the_density_is_the_multivariate_t_with_its_jacobian():
    data = two(30)
    likelihood = full(data, varying="s(z, k=4) + re(t)", ordered="t", noise="~ w")
    model, rng = likelihood.graph(), np.random.default_rng(0)
    point = {n: x + 0.2 * rng.normal(size=x.shape) for n, x in model.initial_point().items()}
    names = ["beta", "u", "sigma", "corr", "nu", "partial", "log_sigma"]
    outputs = [*model.replace_rvs_by_values([model[n] for n in names]), model.observedlogp]
    *found, total = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    values = {name: value[None] for name, value in zip(names, found)}
    pairs = list(zip(likelihood.spec.equations, likelihood.structure.coefficients(values)))
    errors = np.column_stack([e.y - e.design.matrix() @ b[0] for e, b in pairs])
    links = [e.design.coefficient_columns(e.endogenous[0].label) @ b[0] for e, b in pairs]
    sds = np.exp(np.c_[np.ones(30), data["w"]] @ values["log_sigma"][0].T)
    r = values["corr"][0, 0]
    expected = stats.multivariate_t([0, 0], [[1, r], [r, 1]], values["nu"][0]).logpdf(errors / sds)
    expected += np.log(np.abs(1 - links[0] * links[1]) / sds.prod(axis=1))
    np.testing.assert_allclose(np.hstack(list(likelihood.log_densities(values)))[0], expected)
    np.testing.assert_allclose(values["sigma"][0], stats.gmean(sds))
    assert total == pytest.approx(expected.sum())
    assert likelihood.replicated(values, rng).shape == (1, 30, 2)


@pytest.mark.parametrize("links", [(0.4, -0.3), (-1.5, 1.2), (2.0, 0.495), (1.5, 1.5)])
def test_strong_instruments_leave_one_mode_which_is_the_true_one(links):
    data = two(300, links)
    modes = full(data).modes
    peer = bsp.System(TWO, data).estimate("3sls").summary().loc[modes.labels]
    assert (np.abs(modes.best() - peer["estimate"]) < peer["sd"]).all()
    assert (np.abs(modes.particles - links) < 10 * peer["sd"].to_numpy()).mean() > 0.975


def test_modes_that_the_draws_leave_out_are_named():
    likelihood = full(two(150, strength=0.0))
    modes, labels = likelihood.modes, likelihood.structure.coords["coefficient"]
    beta = np.zeros((len(modes.particles), len(labels)))
    beta[:, [labels.index(label) for label in modes.labels]] = modes.particles
    inside = beta[modes.regions(modes.particles) == modes.regions(modes.best()[None])]
    assert not likelihood.cautions({"beta": beta, "sigma": beta})
    assert "second mode" in likelihood.cautions({"beta": inside, "sigma": inside})[0]


def test_priors_go_by_their_names_and_kinds():
    given = {"beta": "Normal(0, 7)", "b: beta": "Normal(0, 6)", "tau": "HalfNormal(3)"}
    priors = full(three(60), THREE, varying="re(g)", noise="~ x1", priors=given).priors
    sds = [priors[name].parameters["sigma"] for name in ("a: y2", "b: x2", "c: tau[re(g)]")]
    assert sds == [7, 6, 3] and priors["a: log_sigma: x1"].parameters["sigma"] < 2
