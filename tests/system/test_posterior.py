"""A system's posterior, against known truths, dense algebra and NUTS."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax
from systems import LINKS, THREE, TWO, quietly, short, three, two, within

import bayespatial as bsp
from bayespatial.base import compat
from bayespatial.base.draws import Draws
from bayespatial.system.sampling.nuts import two_stage_start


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


def test_nuts_starts_at_two_stage_least_squares_when_feedback_inflates_the_responses():
    priors = {"y1: x1": "Normal(0, 2)", "y2: x2": "Normal(0, 2)"}
    system = bsp.System(TWO, two(300, (2.0, 0.495)), likelihood="full", priors=priors)
    parameters, rows = system.spec.parameters, ["y1: y2", "y1: x1", "y2: y1", "y2: x2"]
    found = pd.Series(two_stage_start(parameters), parameters.vectors["beta"].labels)[rows]
    peer = system.estimate("2sls").summary().loc[rows]
    assert ((found - peer["estimate"]).abs() < peer["sd"]).all()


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
    assert not other.spec.parameters.conjugate


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(bsp.ConvergenceWarning, match="too few effective draws"):
        fit = bsp.System(TWO, two(60)).sample(10, tune=5, seed=1, progressbar=False)
    assert not fit.converged and "NO." in repr(fit)


def test_a_varying_effect_and_its_derivative_are_recovered(varying):
    data, fit = varying
    found = fit.coefficients("y1: y2")
    assert found.index.equals(data.index)
    assert ((found["lower"] < data["true1"]) & (data["true1"] < found["upper"])).mean() > 0.8
    assert (found["estimate"] - data["true1"]).std() < data["true1"].std() / 3
    assert fit.coefficients("y2: y1")["estimate"].std() < data["true1"].std() / 8
    np.testing.assert_allclose(fit.curve("y1: y2", at=data["z"].iloc[:5]), found.iloc[:5])
    z = data["z"].iloc[:5].to_numpy()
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


@pytest.mark.parametrize(
    "formula", ["y1 ~ y2 + y3 + x1", "y1 ~ 0 + y2 + y3", "y1 ~ s(x1, k=4, by=y2) + y3 + re(g)"]
)
def test_the_sampler_keeps_track_of_its_errors(formula):
    from bayespatial.system.sampling.gibbs import Gibbs

    instruments = {"y2": ["x2", "x4"], "y3": "x3"}
    varying = "s(x1, k=4) + re(g)" if formula.endswith("x1") else None
    options = {"instruments": instruments, "varying": varying}
    defaults = bsp.System({"a": formula}, three(90), **options).priors
    priors = {name: "Normal(1, 2)" for name, prior in defaults.items() if prior.family == "Normal"}
    priors["a: control[y3]"] = "Normal(-1, 2)"
    system = bsp.System({"a": formula}, three(90), priors=priors, **options)
    (factor,) = system.spec.parameters.factors
    sampler = Gibbs(factor, 2, 0)
    assert len(sampler.ridges) == 2
    for _ in range(10):
        sampler.sweep()
    thetas = [theta.T for theta in sampler.state()[0][::2]]
    residuals = [r.y[:, None] - r.mean.matrix() @ t for r, t in zip(factor.regressions, thetas)]
    for r, theta, own, tracked in zip(factor.regressions, thetas, residuals, sampler.errors):
        controls = sum(r.mean.matrix(c.slopes) @ theta * residuals[c.source] for c in r.controls)
        np.testing.assert_allclose(tracked.T, own - controls, atol=1e-8)


def test_weak_instruments_give_the_posterior_that_quadrature_does():
    """The coefficients of y1 given y2 integrate out, which leaves pi and the two scales."""
    data = two(40, strength=0.3).assign(y1=lambda d: d["y1"] + 3 * d["y2"] - d["x2"])
    y, e, w = (data[name].to_numpy() for name in ("y1", "y2", "x2"))
    priors = {
        "a: y2": "Normal(1, 3)",
        "a: control[y2]": "Normal(0, 4)",
        "a: Intercept": "Normal(0, 5)",
    }
    priors |= {f"a: first stage[y2]: {name}": "Normal(0.2, 1)" for name in ("Intercept", "x2")}
    priors |= {f"a: {s}log_sigma: Intercept": "Normal(0, 1e-4)" for s in ("", "first stage[y2]: ")}
    system = bsp.System(
        {"a": "y1 ~ y2"}, data, instruments={"y2": "x2"}, noise="normal", priors=priors
    )
    prior_mean, prior_precision = np.array([0, 1, 0]), np.diag([1 / 25, 1 / 9, 1 / 16])
    grid = np.stack(
        np.meshgrid(e.mean() + np.linspace(-0.8, 0.8, 21), np.linspace(-1, 1, 201)), -1
    ).reshape(-1, 2)
    v = e - grid[:, :1] - grid[:, 1:] * (w - w.mean())
    X = np.stack([np.ones_like(v), e - e.mean() - v, v], axis=-1)
    precision, pull = X.mT @ X + prior_precision, X.mT @ y + prior_precision @ prior_mean
    means = np.linalg.solve(precision, pull[..., None])[..., 0]
    log = (
        (means * pull).sum(1)
        - np.linalg.slogdet(precision)[1]
        - (v**2).sum(1)
        - ((grid - 0.2) ** 2).sum(1)
    )
    weights = softmax(log / 2)
    mean = weights @ means[:, 1]
    sd = np.sqrt(weights @ (np.linalg.inv(precision)[:, 1, 1] + means[:, 1] ** 2) - mean**2)
    found = short(system, 120, chains=32, thin=1).summary().loc["a: y2"]
    assert found["ess_bulk"] > 1000
    assert found["estimate"] == pytest.approx(mean, abs=4 * sd / np.sqrt(found["ess_bulk"]))
    assert found["sd"] == pytest.approx(sd, rel=4 / np.sqrt(found["ess_bulk"]))


def point_and_density(system):
    """A point of the PyMC model, its named variables, and its log likelihood."""
    model, rng = system.pymc, np.random.default_rng(0)
    outputs = [model["beta"], model["u"], model["nu"], model.datalogp]
    outputs += [model["partial"]] if "partial" in model.named_vars else []
    point = {
        name: 0.1 * rng.standard_normal(value.shape)
        for name, value in model.initial_point().items()
    }
    with compat.quiet():
        function = model.compile_fn(
            model.replace_rvs_by_values(outputs),
            inputs=model.value_vars,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
    beta, u, nu, density, *partial = function(point)
    values = {"beta": beta, "u": u, "nu": nu} | dict(zip(["partial"], partial))
    return {name: value[None] for name, value in values.items()}, density


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("likelihood", ["full", "limited"])
def test_the_pymc_model_is_the_multivariate_t_with_its_jacobian(likelihood):
    from bayespatial.system.densities import Errors
    from bayespatial.system.results.drawn import SystemDraws

    data = two(30)
    system = bsp.System(TWO, data, varying="re(g)", noise="student", likelihood=likelihood)
    values, density = point_and_density(system)
    layout = system.spec.parameters
    every = [Errors(layout, f, values).log_density(slice(None), 2).sum() for f in layout.factors]
    assert sum(every) == pytest.approx(density)
    if likelihood == "full":
        fit, beta = (
            SystemDraws(system.spec, layout, Draws(values), 0),
            dict(zip(layout.coords["coefficient"], values["beta"][0])),
        )
        b = {
            f"{e}: {t}": fit._row_draws(f"{e}: {t}")[0]
            for e, ts in (("y1", ["y2", "x1"]), ("y2", ["y1", "x2"]))
            for t in ["Intercept", *ts]
        }
        errors = [
            data[y]
            - b[f"{y}: Intercept"]
            - b[f"{y}: {other}"] * data[other]
            - b[f"{y}: {x}"] * data[x]
            for y, other, x in (("y1", "y2", "x1"), ("y2", "y1", "x2"))
        ]
        sd, r = (
            np.exp([beta[f"{y}: log_sigma: Intercept"] for y in TWO]),
            2 * values["partial"][0, 0] - 1,
        )
        t = stats.multivariate_t([0, 0], np.outer(sd, sd) * [[1, r], [r, 1]], values["nu"][0, 0])
        jacobian = np.log(np.abs(1 - b["y1: y2"] * b["y2: y1"]))
        assert density == pytest.approx((t.logpdf(np.column_stack(errors)) + jacobian).sum())


def assert_same_posterior(one, other):
    """Means and sds agree within four Monte Carlo errors."""
    error = np.sqrt(1 / one["ess_bulk"] + 1 / other["ess_bulk"])
    assert ((one["estimate"] - other["estimate"]).abs() < 4 * error * one["sd"]).all()
    assert (np.abs(np.log(one["sd"] / other["sd"])) < 4 * error).all()


@pytest.mark.slow
def test_gibbs_and_nuts_draw_from_one_posterior():
    data = two(120, wave, noise=0.6)
    system = bsp.System(
        {"y1": TWO["y1"]}, data, instruments={"y2": "x2"}, varying="s(z, k=5) + re(g)"
    )
    gibbs = short(system, 600, tune=200).summary().dropna()
    assert_same_posterior(
        gibbs, short(system, 500, tune=400, chains=2, method="nuts").summary().dropna()
    )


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
        bsp.System({"y1": TWO["y1"]}, data, instruments={"y2": text}) for text in ("s(w, k=6)", "w")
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
        name: p.parameters["sigma"] for name, p in found.items() if str(p) != str(usual[name])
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
    np.testing.assert_allclose(found["estimate"], errors.mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(
        found[["lower", "upper"]].T, np.quantile(errors, [0.025, 0.975], 0), atol=1e-8
    )
    reduced = fit.residuals("raw")["estimate"] + fit.predict()["estimate"]
    np.testing.assert_allclose(reduced, np.r_[y1, y2])
