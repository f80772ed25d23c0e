"""Endogenous regressors: the control function, and the posterior's joint first stage."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from linearmodels.iv import IV2SLS, IVLIML
from pandas.testing import assert_frame_equal
from scipy.linalg import lstsq
from towns import dense, few_draws, knn, sample, spread, town

import bayespatial as bsp


def endogenous(n, seed=0):
    """q and p share their errors with u. The instruments z and w are correlated, and move both."""
    data, rng = town(n, seed), np.random.default_rng([seed, 1])
    v, other, own = rng.standard_normal((3, n))
    data["w"] = 0.5 * data["z"] + own
    data["q"] = data["z"] + 0.6 * data["w"] + 0.5 * data["x"] + v
    data["p"] = data["w"] - 0.5 * data["z"] + 0.5 * v + other
    return data.assign(u=v + 0.5 * data["e"], one=1.0)


@pytest.fixture(scope="module")
def data():
    data = endogenous(400)
    return data.assign(y=1 + data["x"] + data["q"] + data["u"])


def two_step(model, **options):
    return model.estimate("control_function", **{"control": "linear", "bootstrap": 0} | options)


def test_both_methods_remove_the_bias_of_the_naive_fit(data):
    W = knn(data)
    data = data.assign(y=spread(W, 0.4, 1 + np.sin(2 * data["x"]) + data["q"] + data["u"]))
    model = bsp.Model("y ~ s(x) + q", data, lag=W, instruments={"q": ["z", "w"]})
    naive = bsp.Model("y ~ s(x) + q", data, lag=W).estimate("reml").summary().loc["q"]
    assert naive["estimate"] - 1 > 8 * naive["sd"]
    for fit in (sample(model), model.estimate("control_function", bootstrap=40)):
        table = fit.summary().loc[["q", "rho"]]
        assert (abs(table["estimate"] - [1, 0.4]) < 3 * table["sd"]).all()
        assert table.loc["q", "sd"] < (naive["estimate"] - 1) / 5


def test_linear_controls_give_two_stage_least_squares(data):
    fit = two_step(bsp.Model("y ~ x + q", data, instruments={"q": ["z", "w"]}), robust=False)
    peer = IV2SLS(data["y"], data[["one", "x"]], data["q"], data[["z", "w"]]).fit(
        cov_type="unadjusted"
    )
    table, correction = fit.summary(), 400 / 396  # the second stage has four columns
    np.testing.assert_allclose(table.loc[["Intercept", "x", "q"], "estimate"], peer.params)
    np.testing.assert_allclose(
        table.loc[["Intercept", "x", "q"], "sd"], peer.std_errors * correction**0.5
    )
    assert table.loc["sigma", "estimate"] ** 2 == pytest.approx(peer.s2 * correction)
    # With one instrument to spare, footnote 14's check is Sargan's test.
    np.testing.assert_allclose(fit.instrument_check["wald"] * correction, peer.sargan.stat)
    first = peer.first_stage
    np.testing.assert_allclose(fit.first_stage.loc["q", "estimate"], first.individual["q"].params)
    assert fit.strength.loc["q", "partial_r2"] == pytest.approx(
        first.diagnostics.loc["q", "partial.rsquared"]
    )


def test_the_lag_is_instrumented_by_lagged_regressors(data):
    W = knn(data)
    links = dense(W, data.index)
    data = data.assign(y=spread(W, 0.5, 2 * data["x"] + data["z"] + data["e"]))
    lags = pd.DataFrame(links @ data[["y", "x", "z"]].to_numpy(), data.index, ["Wy", "Wx", "Wz"])
    lags["WWx"] = links @ lags["Wx"]
    table = data.join(lags)
    for formula, first_stage, included, instruments in [
        ("y ~ x + z", None, ["x", "z"], ["Wx", "Wz"]),
        ("y ~ x + z", "W(x) + east", ["x", "z"], ["Wx", "east"]),
        ("y ~ x + z + W(x)", None, ["x", "z", "Wx"], ["Wz", "WWx"]),
    ]:
        fit = two_step(bsp.Model(formula, data, lag=W), first_stage=first_stage)
        peer = IV2SLS(data["y"], table[["one", *included]], lags["Wy"], table[instruments]).fit()
        assert fit.summary().loc["rho", "estimate"] == pytest.approx(peer.params["Wy"])


def test_a_lag_that_repeats_its_variable_is_no_instrument(data):
    apart = data.assign(east=data["east"] + 10_000 * (data["g"] == "a"), far=data["g"] == "a")
    W = knn(apart)
    apart["y"] = spread(W, 0.5, 2 * data["x"] + data["e"])
    assert two_step(bsp.Model("y ~ x + far", apart, lag=W)).instruments == ["W(x)"]


def test_a_smooth_control_takes_up_a_curved_dependence(data):
    v = data["u"] - 0.5 * data["e"]
    curved = data.assign(y=data["q"] + v + v**2 + 0.3 * data["e"])
    model = bsp.Model("y ~ x + q", curved, instruments={"q": ["z", "w"]})
    smooth, linear = two_step(model, control="smooth"), two_step(model)
    assert smooth.control_edf["q"] > 2.5 and linear.control_edf["q"] == pytest.approx(1)
    assert smooth.sse < linear.sse / 5


def test_the_bootstrap_matches_robust_errors_whatever_the_workers(data):
    wide = data.assign(y=0.08 * data["x"] + data["q"] + data["u"] * np.abs(data["z"]))
    model = bsp.Model("y ~ x + q", wide, instruments={"q": ["z", "w"]})
    fit = two_step(model, bootstrap=400, seed=1)
    peer = IV2SLS(wide["y"], wide[["one", "x"]], wide["q"], wide[["z", "w"]]).fit()
    table = fit.summary().loc[["Intercept", "x", "q"]]
    np.testing.assert_allclose(table["sd"], peer.std_errors, rtol=4 / np.sqrt(2 * 400))
    np.testing.assert_allclose(table["p_value"], peer.pvalues, atol=4 / np.sqrt(400))
    assert table.loc["q", "p_value"] == fit.first_stage.loc[("q", "z"), "p_value"] == 0

    with parallel_config("threading"):
        pair = [two_step(model, bootstrap=10, n_jobs=jobs).summary() for jobs in (1, 2)]
    assert_frame_equal(*pair)


def test_resamples_that_lose_a_category_are_counted(data):
    rare = data.assign(g=np.r_[["a"], data["g"][1:].replace("a", "b")])
    with pytest.warns(bsp.DataWarning, match=r"Only \d+ of 60 resamples"):
        fit = two_step(bsp.Model("y ~ g + q", rare, instruments={"q": "z"}), bootstrap=60)
    assert fit.summary().loc["Intercept", "sd"] < 1


def test_the_check_finds_an_instrument_with_an_effect_of_its_own(data):
    model = bsp.Model("y ~ x + q", data.eval("y = y + w"), instruments={"q": ["z", "w"]})
    assert two_step(model).instrument_check.loc["w", "p_value"] < 1e-4
    alone = bsp.Model("y ~ x + q", data, instruments={"q": "z"})
    assert alone.estimate("control_function", bootstrap=0).instrument_check["wald"].isna().all()


def test_every_first_stage_holds_every_instrument(data):
    """So the posterior is that of LIML, though q depends on the instrument named for p."""
    both = data.assign(y=data["y"] - data["p"])
    fit = sample(bsp.Model("y ~ x + q + p", both, instruments={"q": "z", "p": "w"}))
    peer = IVLIML(both["y"], both[["one", "x"]], both[["q", "p"]], both[["z", "w"]]).fit(
        cov_type="unadjusted"
    )
    table = fit.summary().loc[["x", "q", "p"]]
    assert (abs(table["estimate"] - peer.params[1:]) < 0.25 * table["sd"]).all()
    np.testing.assert_allclose(table["sd"], peer.std_errors[1:], rtol=0.15)
    two_stage = fit.model.estimate("2sls").strength
    assert_frame_equal(fit.info["strength"], two_stage, check_dtype=False)
    assert_frame_equal(two_step(fit.model).strength, two_stage, check_dtype=False)


def test_the_first_stage_holds_the_terms_of_varying(data):
    wave = 2 * np.sin(data["east"] / 200)
    moved = data.assign(z=data["z"] + wave, q=data["q"] - 2 * wave)
    moved["y"] = moved["q"] + wave + data["u"]
    fit = two_step(bsp.Model("y ~ q", moved, varying="s(east, k=6)", instruments={"q": "z"}))
    assert "edf[s(east)]" in fit.first_stage.loc["q"].index
    assert fit.instruments == ["z"]
    slope = fit.impacts("q").loc[("q", "total")]
    assert abs(slope["estimate"] - 1) < 3 * slope["sd"] < 0.2


def test_strength_is_that_of_each_regressor_given_the_others(data):
    """One strong instrument moves both regressors alike, so it cannot tell them apart."""
    alike = data.assign(p=data["q"] + data["e"])
    model = bsp.Model("y ~ x + q + p", alike, instruments={"q": "z", "p": "w"})
    with pytest.warns(bsp.IdentificationWarning, match="instruments are weak.*for q.*for p"):
        two_step(model)


@pytest.mark.filterwarnings("ignore:The default prior")
def test_weak_instruments_are_reported_by_the_posterior(data):
    with pytest.warns(bsp.IdentificationWarning, match="instruments are weak"):
        fit = few_draws(bsp.Model("y ~ q", data, instruments={"q": "north"}, robust=False))
    sums = [lstsq(data[terms], data["q"])[1] for terms in (["one"], ["one", "north"])]
    assert fit.info["strength"].loc["q", "F"] == pytest.approx(398 * (sums[0] / sums[1] - 1))


def test_a_smooth_instrument_counts_by_its_effective_df(data):
    def strength(term):
        return two_step(bsp.Model("y ~ q", data, instruments={"q": term})).strength.loc["q"]

    assert strength("s(z)")["df"] < 4 and strength("s(z)")["F"] > strength("z")["F"] / 4


def test_predictions_with_instruments(data):
    """Observed, q reveals its first-stage error; set from outside, it does not."""
    model = bsp.Model("y ~ x + q", data[:300], instruments={"q": ["z", "w"]})
    fit, new = sample(model), data[300:]
    observed, chosen = fit.predict(new), fit.predict(new[["x", "q"]], "reduced")
    assert np.std(observed["estimate"] - new["y"]) < 0.5 * (1 + 4 / np.sqrt(200))
    np.testing.assert_allclose(observed["sd"], 0.5, rtol=0.25)
    np.testing.assert_allclose(chosen["sd"], np.hypot(1, 0.5), rtol=0.25)
    np.testing.assert_allclose(two_step(model).predict(new)["sd"], np.hypot(1, 0.5), rtol=0.25)


def test_a_column_that_enters_in_logs_has_the_first_stage_of_its_log(data):
    model = bsp.Model("y ~ log(r)", data.assign(r=np.exp(data["q"])), instruments={"r": "z"})
    expected = two_step(bsp.Model("y ~ q", data, instruments={"q": "z"})).summary()
    np.testing.assert_allclose(two_step(model).summary()["estimate"], expected["estimate"])


def test_the_levels_of_a_category_count_as_instruments(data):
    shifted = data.assign(
        q=data["q"] + 3 * (data["g"] == "a"), p=data["p"] + 3 * (data["g"] == "b")
    )
    fit = two_step(bsp.Model("y ~ q + p", shifted, instruments={"q": "g", "p": "g"}))
    assert list(fit.strength["df"]) == [2, 2]


@pytest.mark.parametrize(
    "formula, instruments, message",
    [
        ("y ~ q", ["z"], "takes a dict"),
        ("y ~ q", {"q": 3}, "takes a dict"),
        ("y ~ q", {"q": []}, "has no instruments"),
        ("y ~ q", {"p": "z"}, "not a numeric regressor"),
        ("y ~ q + g", {"g": "z"}, "not a numeric regressor"),
        ("y ~ q", {"q": "zz"}, "no column 'zz'"),
        ("y ~ q", {"q": "I(y**2)"}, "hold y, which is endogenous"),
        ("y ~ q + z", {"q": "z"}, "not identified"),
        ("y ~ q + s(z)", {"q": "z"}, "not identified"),
        ("y ~ q + te(east, north)", {"q": "east"}, "not identified"),
        ("y ~ q + p", {"q": "z", "p": "z"}, "at least 2 instruments"),
    ],
)
def test_models_that_are_refused(data, formula, instruments, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(formula, data, instruments=instruments)


@pytest.mark.parametrize(
    "formula, role, options, message",
    [
        ("y ~ x", "error", {}, "does not suit"),
        ("y ~ 1", "lag", {}, "not identified"),
        ("y ~ x", "lag", {"first_stage": "x"}, "not identified"),
        ("y ~ x", "lag", {"first_stage": "W(y)"}, "holds y"),
        ("y ~ x", "lag", {"control": "cubic"}, "control='cubic'"),
        ("y ~ x", "lag", {"bootstrap": -1}, "whole number"),
    ],
)
def test_estimates_that_are_refused(data, formula, role, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        two_step(bsp.Model(formula, data, **{role: knn(data)}), **options)
