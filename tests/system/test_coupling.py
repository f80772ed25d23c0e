"""The default posterior's dependence between equations, against 2SLS and known truths."""

import runpy

import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import THREE, TWO, quietly, short, three, two

import bayespatial as bsp
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.samplers.nuts import nuts
from bayespatial.system.sampling.coupling import coupled

MULTIPLIER = np.linalg.inv([[1, -0.5], [-0.5, 1]])


def feedback(correlation, n=400):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    errors = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)
    return pd.DataFrame(np.c_[(x + errors) @ MULTIPLIER.T, x], columns=["y1", "y2", "x1", "x2"])


def many(system):
    return short(system, 150, chains=16, thin=1)


def assert_same_correlations(fit, covariance):
    """Within four Monte Carlo errors, on Fisher's scale."""
    sds, pairs = np.sqrt(np.diag(covariance)), np.triu_indices(len(covariance), 1)
    found = fit.parameter_draws()[covariance.index].corr().to_numpy()[pairs]
    gaps = np.arctanh(found) - np.arctanh((covariance / sds / sds[:, None]).to_numpy()[pairs])
    assert np.abs(gaps).max() < 4 / np.sqrt(fit.diagnostics["ess_bulk"].min())


@pytest.mark.long
@pytest.mark.parametrize("correlation", [pytest.param(-0.8, marks=pytest.mark.slow), 0.8])
def test_impacts_and_predictions_have_the_spread_of_three_stage_least_squares(correlation):
    system = bsp.System(TWO, feedback(correlation, 1600), tails="normal")  # the peer is asymptotic
    fit, peer = many(system), system.estimate("3sls", covariance="classical")
    # These sds come from two quantiles, whose Monte Carlo error is 0.96 / sqrt(n), on both sides.
    error = 4 * 0.96 * np.sqrt(1 / fit.diagnostics["ess_bulk"].min() + 1 / 2000)
    for name in ("impacts", "predict"):
        found, expected = (getattr(own, name)()["sd"] for own in (fit, peer))
        np.testing.assert_allclose(found, expected, rtol=error)
    assert_same_correlations(fit, peer.covariance)
    apart = fit._apart.impacts()["sd"]["y1: x1", "total"] / fit.impacts()["sd"]["y1: x1", "total"]
    assert apart > 1.4 if correlation < 0 else apart < 0.85


@pytest.mark.long
@pytest.mark.parametrize(
    "equations",
    [THREE, {"a": THREE["a"], "b": "y2 ~ x1 + x2 + x3 + x4", "c": "y3 ~ x1 + x2 + x3 + x4"}],
)
def test_three_equations_have_the_correlations_of_two_stage_least_squares(equations):
    system = bsp.System(equations, three(600), tails="normal")
    assert_same_correlations(
        many(system), system.estimate("2sls", covariance="classical").covariance
    )


@pytest.mark.long
@pytest.mark.parametrize("correlation", [-0.8, 0.8])
def test_groups_effects_join_the_equations_as_clustered_errors_do(correlation):
    """The regressors are constant within balanced groups, where 2SLS is the efficient estimator."""
    rng, between = np.random.default_rng(1), feedback(correlation, 200)
    data = between.loc[between.index.repeat(3)].rename_axis("g").reset_index()
    data[["y1", "y2"]] += 0.3 * rng.normal(size=(600, 2)) @ MULTIPLIER.T
    equations = {name: f"{text} + re(g)" for name, text in TWO.items()}
    fit = short(bsp.System(equations, data, noise="normal"), 200, chains=8, thin=1)
    means = data.groupby("g").mean()
    peer = bsp.System(TWO, means).estimate("2sls", covariance="classical").covariance
    rows = ["y1: y2", "y2: x2"]
    assert abs(peer.loc["y1: y2", "y2: x2"]) > 0.5 * np.sqrt(np.diag(peer.loc[rows, rows]).prod())
    assert_same_correlations(fit, peer.loc[rows, rows])


@pytest.mark.long
@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from([0.0, 0.3, 1.0]),
    st.sampled_from([None, "s(z, k=4) + re(g)"]),
)
def test_joining_only_reorders_the_cross_effects_and_leaves_each_density(seed, strength, varying):
    data = two(50, strength=strength, seed=seed)
    joint, apart = (
        short(bsp.System(TWO, data, varying=varying, likelihood=kind), 15, tune=10)
        for kind in ("joint", "limited")
    )
    for term in ("y1: y2", "y2: y1"):
        np.testing.assert_allclose(
            *(np.sort(fit.parameter_draws()[term]) for fit in (joint, apart)), atol=1e-8
        )
    assert not np.allclose(joint.parameter_draws()["y1: x1"], apart.parameter_draws()["y1: x1"])
    np.testing.assert_allclose(joint.diagnostics, apart.diagnostics, rtol=0.02)
    np.testing.assert_allclose(
        *(fit.add_log_likelihood().log_likelihood["y"] for fit in (joint, apart)), atol=1e-6
    )


def test_a_weakly_identified_equation_leaves_the_other_as_it_was():
    data = feedback(0.8).assign(idle=np.random.default_rng(1).normal(size=400))
    fit = many(bsp.System(TWO, data, instruments={"y2": "idle"}, tails="normal"))
    rows = ["y2: Intercept", "y2: y1", "y2: x2"]
    joint, apart = (own.parameter_draws()[rows].std() for own in (fit, fit._apart))
    np.testing.assert_allclose(joint, apart, rtol=4 / np.sqrt(2 * 2400))
    assert fit.summary().loc["y1: y2", "sd"] > 10 * joint["y2: y1"]


def test_a_prior_of_another_family_keeps_its_bounds_and_its_hold():
    """A narrow normal prior stands in for it while sampling, since NUTS is slow."""
    data, options = feedback(0.8), {"tails": "normal", "likelihood": "limited"}
    normal = bsp.System(TWO, data, priors={"y1: x1": "Normal(1, 0.002)"}, **options)
    bounded = bsp.System(TWO, data, priors={"y1: x1": "Uniform(0.99, 1.01)"}, **options)
    values, labels = (
        many(normal).draws.values | {"u": np.empty((2400, 0))},
        normal.spec.parameters.coords["coefficient"],
    )
    found, expected = (
        pd.DataFrame(coupled(own.spec.parameters, values, 1)["beta"], columns=labels)
        for own in (bounded, normal)
    )
    before = values["beta"][:, labels.index("y1: x1")]
    np.testing.assert_allclose(np.sort(found["y1: x1"]), np.sort(before))
    np.testing.assert_allclose(found.std(), expected.std(), rtol=4 / np.sqrt(2 * 2400))
    np.testing.assert_allclose(found.corr(), expected.corr(), atol=4 / np.sqrt(2400))


@pytest.mark.long
def test_varying_coefficients_keep_their_spread_at_each_row():
    fit = short(bsp.System(TWO, two(200), varying="s(z, k=5) + re(g)"), 150, chains=8, tune=80)
    for term in ("y1: y2", "y1: x1", "y2: Intercept"):
        joint, apart = (own.coefficients(term)["sd"].mean() for own in (fit, fit._apart))
        assert joint == pytest.approx(apart, rel=4 / np.sqrt(2 * 1200))
    with quietly():
        draws = [own._right_hand_sides(own._frames(own.spec.data)) for own in (fit, fit._apart)]
    joint, apart = (
        np.mean([np.corrcoef(row.T)[0, 1] for row in own.swapaxes(0, 1)]) for own in draws
    )
    assert abs(apart) < 0.1 and joint > 0.2


@pytest.mark.slow
def test_the_plain_program_of_the_reduced_form_has_the_same_joint_posterior():
    """Correlated instruments make the two cross-effects err together."""
    rng, n = np.random.default_rng(0), 300
    x, errors = (rng.multivariate_normal([0, 0], [[1, c], [c, 1]], n) for c in (0.8, 0.8))
    data = pd.DataFrame(np.c_[(3 * x + errors) @ MULTIPLIER.T, x], columns=["y1", "y2", "x1", "x2"])
    data = data.assign(corruption=rng.random(n), iso3=np.arange(n) % 50, period=np.arange(n) // 75)
    model = runpy.run_path(str(ROOT / "models" / "mccloud.py"))["build"](
        data, ("y1", "y2"), ("x1", "x2"), []
    )
    plain = nuts(model, {}, 1, draws=400, tune=400, chains=2, progressbar=False)["posterior"][
        "average_effect"
    ].to_numpy()
    varying = {"varying": "s(corruption) + re(iso3) + re(period)", "ordered": "period"}
    fit, rows = short(bsp.System(TWO, data, **varying), 500, tune=200), ["y1: y2", "y2: y1"]
    sizes = ess_and_rhat(plain)[0].min(), fit.diagnostics.loc[rows, "ess_bulk"].min()
    plain, ours = plain.reshape(-1, 2), fit.parameter_draws()[rows].to_numpy()
    error = 4 * np.sqrt(np.reciprocal(sizes).sum())
    assert (np.abs(plain.mean(axis=0) - ours.mean(axis=0)) < error * plain.std(axis=0)).all()
    np.testing.assert_allclose(ours.std(axis=0), plain.std(axis=0), rtol=error)
    found, expected = (np.arctanh(np.corrcoef(own.T)[0, 1]) for own in (ours, plain))
    assert abs(found - expected) < error < abs(expected)


@pytest.mark.slow
def test_draws_of_nuts_are_joined_within_their_bounds_and_saved(tmp_path):
    priors = {"y1: x1": "Uniform(0.9, 1.1)"}
    system = bsp.System(TWO, feedback(0.8), tails="normal", priors=priors)
    fit = short(system, 500, tune=400, chains=2)
    draws = fit.parameter_draws()
    assert fit.method == "nuts" and draws["y1: x1"].between(0.9, 1.1).all()
    assert draws["y1: Intercept"].corr(draws["y2: Intercept"]) > 0.6
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bsp.load(tmp_path / "fit.nc").summary(), fit.summary())
