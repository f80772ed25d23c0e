"""A system's posterior, against known truths, dense algebra and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax
from systems import LINKS, THREE, TWO, quietly, short, three, two, within

import bayespatial as bsp


def wave(z):
    return 0.5 * np.sin(2 * np.pi * z), 0 * z - 0.3


@pytest.fixture(scope="module")
def varying():
    data = two(250, wave, noise=0.4)
    return data, short(bsp.System(TWO, data, varying="s(z, k=7)"))


def test_three_equations_are_recovered_where_least_squares_is_not():
    data = three()
    summary = short(bsp.System(THREE, data)).summary()
    truth = {"a: y2": LINKS[0, 1], "a: y3": LINKS[0, 2], "b: y1": LINKS[1, 0], "c: y2": LINKS[2, 1]}
    assert within(summary, truth | {"a: sigma": 1, "corr[a, b]": 0.5, "corr[b, c]": 0.5})
    naive = np.linalg.lstsq(np.c_[data[["y1", "x2", "x4"]], np.ones(300)], data["y2"])[0][0]
    assert not within(summary, {"b: y1": naive}, 3)


def test_strong_instruments_give_the_posterior_of_two_stage_least_squares():
    system = bsp.System(TWO, two(400), noise="normal")
    fit = system.sample(250, chains=8, tune=50, seed=1, progressbar=False)
    rows = ["y1: Intercept", "y1: y2", "y1: x1", "y2: y1"]
    found, peer = (
        fit.summary().loc[rows],
        system.estimate("2sls", covariance="classical").summary().loc[rows],
    )
    assert fit.converged and (fit.prior_shares() < 0.1).all()
    assert ((found["estimate"] - peer["estimate"]).abs() < 4 * peer["sd"] / np.sqrt(400)).all()
    np.testing.assert_allclose(found["sd"], peer["sd"], rtol=4 / np.sqrt(2 * 400))


def test_supply_and_demand_is_recovered_and_not_its_mirror():
    summary = short(bsp.System(TWO, two(300, (-1.5, 1.2)))).summary()
    assert within(summary, {"y1: y2": -1.5, "y2: y1": 1.2})
    assert summary.loc["y1: y2", "upper"] < 0 < summary.loc["y2: y1", "lower"]


def test_irrelevant_instruments_give_wide_intervals_and_say_why():
    system = bsp.System(TWO, two(150, strength=0.0))
    with pytest.warns(bsp.BayespatialWarning) as caught:
        fit = system.sample(200, chains=8, tune=50, seed=1, progressbar=False)
    said = " ".join(str(w.message) for w in caught if w.category is bsp.IdentificationWarning)
    assert "weak for y1: y2" in said and "mostly its prior" in said
    assert "weak for y1: y2" in repr(fit) and "second mode" not in said
    table = fit.summary().loc[["y1: y2", "y2: y1"]]
    assert (table["upper"] - table["lower"] > 2).all()
    assert (table["lower"] < [0.4, -0.3]).all() and (table["upper"] > [0.4, -0.3]).all()
    with pytest.warns(bsp.IdentificationWarning, match="changes its sign"):
        fit.impacts()


@pytest.mark.slow
def test_the_full_likelihood_warns_of_a_second_mode_when_instruments_are_weak():
    system = bsp.System(TWO, two(150, strength=0.0), likelihood="full")
    with pytest.warns(bsp.IdentificationWarning, match="second mode"):
        fit = system.sample(20, chains=2, tune=20, seed=1, progressbar=False)
    assert "second mode" in repr(fit)


def test_the_share_of_the_prior_is_its_share_of_the_precision():
    data = two(120)
    sd = bsp.System(TWO, data).estimate("2sls").summary().loc["y1: y2", "sd"]
    system = bsp.System(
        {"y1": TWO["y1"]},
        data,
        instruments={"y2": "x2"},
        noise="normal",
        priors={"y1: y2": ("Normal", 0.4, sd / 2)},
    )
    assert short(system, 150, chains=16, thin=1).prior_shares()["y1: y2"] == pytest.approx(
        0.8, abs=0.25
    )
    other = bsp.System(TWO, data, priors={"y1: y2": ("Laplace", 0.4, sd / 2)})
    assert not other.spec.likelihood.has_gibbs


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(bsp.ConvergenceWarning, match="too few effective draws"):
        fit = bsp.System(TWO, two(60)).sample(10, tune=5, seed=1, progressbar=False)
    assert not fit.converged and "NO." in repr(fit)


def test_a_varying_effect_and_its_derivative_are_recovered(varying, monkeypatch):
    data, fit = varying
    found = fit.coefficients("y1: y2")
    assert found.index.equals(data.index)
    assert ((found["lower"] < data["true1"]) & (data["true1"] < found["upper"])).mean() > 0.8
    assert (found["estimate"] - data["true1"]).std() < data["true1"].std() / 3
    assert fit.coefficients("y2: y1")["estimate"].std() < data["true1"].std() / 8
    np.testing.assert_allclose(fit.curve("y1: y2", at=data["z"].iloc[:5]), found.iloc[:5])
    z = data["z"].iloc[:5].to_numpy()
    monkeypatch.setattr(fit, "_has_medians", False)  # only means commute with a derivative
    for term in ("y1: y2", "y1: Intercept"):
        up, down = (fit.curve(term, at=z + step)["estimate"].to_numpy() for step in (1e-6, -1e-6))
        slope = fit.coefficients(term, derivative="z")["estimate"].iloc[:5]
        np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5)


def test_impacts_pass_through_the_inverse_at_each_row(varying):
    _, fit = varying
    first, second, own = (fit._row_draws(term) for term in ("y1: y2", "y2: y1", "y1: x1"))
    total = (own / (1 - first * second)).mean(axis=1)
    onward = (second * own / (1 - first * second)).mean(axis=1)
    found = fit.impacts()["estimate"]
    assert found["y1: x1", "direct"] == pytest.approx(np.median(own.mean(axis=1)))
    assert found["y1: x1", "total"] == pytest.approx(np.median(total))
    assert found["y2: x1", "direct"] == 0
    assert found["y2: x1", "indirect"] == pytest.approx(np.median(onward))


def test_leave_one_out_prefers_the_varying_effect(varying):
    data, fit = varying
    constant = short(bsp.System(TWO, data.iloc[::-1]))
    with quietly():
        table = bsp.compare({"constant": constant, "varying": fit})
        assert len(fit.loo().elpd_i) == len(data)
    assert table.loc["constant", "elpd_diff"] < -4 * table.loc["constant", "dse"]
    with pytest.raises(bsp.BayespatialError, match="no leave-one-out"):
        bsp.compare({"a": fit, "b": constant.system.estimate("2sls")})


def test_leave_one_out_is_the_exact_joint_predictive_density():
    """With the same regressors in both equations and flat priors, that is a multivariate t."""
    data = two(150)
    fit = short(bsp.System({"y1": "y1 ~ x1", "y2": "y2 ~ x1"}, data, noise="normal"), 250)
    X, Y, exact = np.c_[np.ones(150), data["x1"]], data[["y1", "y2"]].to_numpy(), []
    for i in range(150):
        x, y = np.delete(X, i, axis=0), np.delete(Y, i, axis=0)
        b, df = np.linalg.lstsq(x, y)[0], 149 - 2 - 1
        spread = (y - x @ b).T @ (y - x @ b) / df * (1 + X[i] @ np.linalg.solve(x.T @ x, X[i]))
        exact.append(stats.multivariate_t(X[i] @ b, spread, df).logpdf(Y[i]))
    assert np.abs(np.asarray(fit.loo().elpd_i) - exact).mean() < 0.015
    assert fit.loo().elpd == pytest.approx(sum(exact), abs=0.6)


def test_a_nonparametric_system_finds_its_curves():
    data = two(200).assign(
        y1=lambda d: np.sin(6 * d["z"]) + 0.3 * d["x1"], y2=lambda d: d["x1"] + d["x2"]
    )
    fit = short(bsp.System({"y1": "y1 ~ s(z)", "y2": "y2 ~ s(z)"}, data))
    curve = fit.curve("y1: z", at=[0.25, 0.5, 0.75])
    assert within(curve, {z: np.sin(6 * z) - np.sin(6 * data["z"]).mean() for z in curve.index})
    assert within(fit.summary(), {"corr[y1, y2]": np.sqrt(0.5)})


def test_units_and_workers_change_nothing():
    from joblib import parallel_config

    data = two(60)
    options = {"draws": 5, "tune": 3}
    fit = short(bsp.System(TWO, data, varying="s(z, k=5) + re(g)"), **options)
    with parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(
            short(fit.system, n_jobs=2, **options).summary(), fit.summary()
        )
    moved = data.assign(y1=1e4 * data["y1"] + 7, x1=data["x1"] / 1e3 + 5, z=100 * data["z"])
    other = short(bsp.System(TWO, moved, varying="s(z, k=5) + re(g)"), **options)
    np.testing.assert_allclose(
        other.coefficients("y1: y2") / 1e4, fit.coefficients("y1: y2"), rtol=1e-5
    )


def test_weak_instruments_give_the_posterior_that_quadrature_does():
    """Under flat priors on the intercepts and on kappa, only the effect and the pull are left."""
    data = two(200, strength=0.15)
    priors = {"a: y2": "Normal(1, 1)"}
    options = {"instruments": {"y2": "x2"}, "noise": "normal", "priors": priors}
    fit = short(bsp.System({"a": "y1 ~ y2"}, data, **options), 500, thin=2)
    y1, y2, w = (data[name].to_numpy() - data[name].mean() for name in ("y1", "y2", "x2"))
    effect, pull = np.meshgrid(np.linspace(-4, 6, 401), np.linspace(-0.6, 0.8, 401))

    def product(a, slope_a, b, slope_b):
        return a @ b - slope_a * (w @ b) - slope_b * (w @ a) + slope_a * slope_b * (w @ w)

    first, second = (y1, effect * pull), (y2, pull)
    squares = product(*first, *first)
    left = product(*second, *second) - product(*first, *second) ** 2 / squares
    weights = softmax(-100 * np.log(squares) - 99 * np.log(left) - (effect - 1) ** 2 / 2)
    mean = (weights * effect).sum()
    sd = np.sqrt((weights * (effect - mean) ** 2).sum())
    found, size = fit.parameter_draws()["a: y2"], fit.summary().loc["a: y2", "ess_bulk"]
    assert size > 500
    assert found.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(size))
    assert found.std() == pytest.approx(sd, rel=4 / np.sqrt(size))


@pytest.mark.slow
def test_the_full_likelihood_recovers_supply_and_demand():
    fit = short(bsp.System(TWO, two(300, (-1.5, 1.2)), likelihood="full"), 500, tune=400)
    assert fit.method == "nuts" and fit.converged
    assert within(fit.summary(), {"y1: y2": -1.5, "y2: y1": 1.2, "corr[y1, y2]": 0.6})
    assert fit.summary().loc["y1: y2", "sd"] < 0.3
    assert np.isfinite(fit.loo().elpd)


@pytest.mark.slow
def test_the_full_likelihood_recovers_a_varying_effect():
    data = two(250, wave, noise=0.4)
    fit = short(bsp.System(TWO, data, varying="s(z, k=7)", likelihood="full"), 500, tune=500)
    for term, truth in (("y1: y2", "true1"), ("y2: y1", "true2")):
        assert within(fit.coefficients(term), data[truth].to_dict())
    # Bands that are wide enough for a constant would hold any truth.
    assert not within(fit.coefficients("y1: y2"), dict.fromkeys(data.index, 0.0))


def test_a_smooth_instrument_finds_what_its_straight_line_cannot():
    data = two(300).assign(w=np.linspace(-2, 2, 300))
    data["y2"] = data["w"] ** 2 + 0.6 * data["x2"]
    data["y1"] = (
        0.4 * data["y2"] + data["x1"] + data["x2"] + np.random.default_rng(1).normal(size=300)
    )
    curved, straight = (
        bsp.System({"y1": TWO["y1"]}, data, instruments={"y2": text}, noise="student")
        for text in ("s(w, k=6)", "w")
    )
    assert "y2 instrumented by s(w)" in repr(curved)
    model = bsp.Model(TWO["y1"], data, instruments={"y2": "s(w, k=6)"}, tails="student")
    assert not model.spec.noise.is_normal
    peer, found = (
        short(model, 500, tune=500).summary().loc["y2"],
        short(curved, 200).summary().loc["y1: y2"],
    )
    assert found["estimate"] == pytest.approx(peer["estimate"], abs=4 * peer["sd"] / np.sqrt(200))
    assert found["sd"] == pytest.approx(peer["sd"], rel=4 / np.sqrt(2 * 200))
    assert within(curved.estimate("2sls").summary(), {"y1: y2": 0.4})
    assert (
        curved.instrument_strength()["F"].iloc[0] > 20 * straight.instrument_strength()["F"].iloc[0]
    )


@pytest.mark.parametrize(
    "instrument", ["s(w, k=5)", ["w", "s(w, k=5)"], "te(w, x2, k=4)", "re(t)", "C(t)"]
)
@pytest.mark.parametrize("varying", [None, "s(z, k=4) + re(g)"])
def test_any_instrument_of_a_model_serves_a_system(instrument, varying):
    data = two(120)
    system = bsp.System(TWO, data, instruments={"y2": instrument}, varying=varying)
    assert np.isfinite(short(system, 10, tune=5).summary()["estimate"]).all()
    assert len(bsp.System(TWO, data, instruments={"y2": instrument}, likelihood="full").priors) > 8


def test_beta_names_the_slopes_as_in_a_model():
    priors = {"beta": "Normal(0, 7)", "y2: beta": "Normal(0, 6)", "beta[y2: y1]": "Normal(0, 5)"}
    data, options = two(60), {"varying": "s(z, k=4)", "noise": "~ w"}
    found, usual = (bsp.System(TWO, data, priors=own, **options).priors for own in (priors, None))
    changed = {
        name: p.parameters["sigma"] for name, p in found.items() if str(p) != str(usual.get(name))
    }
    assert changed == {"y1: y2": 7, "y1: x1": 7, "y2: x2": 6, "y2: y1": 5}
    tight = short(bsp.System(TWO, data, priors={"beta": "Normal(0.2, 0.001)"})).summary()
    np.testing.assert_allclose(tight.loc[list(changed), "estimate"], 0.2, atol=0.004)


def test_residuals_are_the_responses_less_their_predictions(varying):
    data, fit = varying
    b = {term: fit._row_draws(f"y1: {term}") for term in ("Intercept", "y2", "x1")}
    y1, y2, x1 = (data[name].to_numpy() for name in ("y1", "y2", "x1"))
    errors, found = y1 - b["Intercept"] - b["y2"] * y2 - b["x1"] * x1, fit.residuals().loc["y1"]
    assert found.index.equals(data.index)
    np.testing.assert_allclose(found["estimate"], np.median(errors, axis=0), atol=1e-8)
    np.testing.assert_allclose(
        found[["lower", "upper"]].T, np.quantile(errors, [0.025, 0.975], 0), atol=1e-8
    )
    reduced = fit.residuals("raw")["estimate"] + fit.predict()["estimate"]
    np.testing.assert_allclose(reduced, np.r_[y1, y2])
