"""select_model: its rivals, their probabilities and their average."""

import numpy as np
import pandas as pd
import pytest
from latents import QUICK, towns
from panels import IDS, panel
from scipy.special import softmax

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
OPTIONS = QUICK | {"draws": 100}


@pytest.mark.long
def test_it_finds_a_durbin_error_model_and_averages_by_the_evidence(tmp_path):
    (data, W, _), noise = towns("normal", 300), np.random.default_rng(1).normal(size=300)
    errors = np.linalg.solve(np.eye(300) - 0.6 * W.sparse.toarray(), noise)
    data["y"] = data["x"] + 1.5 * (W.sparse @ data["x"]) + errors
    chosen = bsp.select_model("y ~ x + g", data, W, priors={"rho": "Uniform(0, 1)"}, **OPTIONS)
    assert list(chosen.table.index) == ["OLS", "SLX", "SAR", "SEM", "SDM", "SDEM"]
    assert [fit.model.acronym for fit in chosen.fits.values()][1:] == list(chosen.fits)[1:]
    assert chosen.choice == "SDEM" and chosen.fits["SAR"].parameter_draws()["rho"].min() > 0
    textbook = softmax(chosen.table["log_evidence"])
    np.testing.assert_allclose(chosen.table["probability"], textbook, atol=0.05)  # on clean data
    compared = bsp.compare(chosen.fits)["probability"]
    np.testing.assert_allclose(compared[list(chosen.fits)], chosen.probabilities)
    changed = data.loc[[3], ["x"]] + 1
    for call in (
        lambda f: f.impacts(),
        lambda f: f.impacts("x", by="g"),
        lambda f: f.what_if(changed),
    ):
        # A mixture's median lies among those of its parts.
        likely = chosen.probabilities.index[chosen.probabilities > 0.01]
        each, found = [call(chosen.fits[name])["estimate"] for name in likely], call(chosen)
        nearest = found["estimate"].clip(np.min(each, 0), np.max(each, 0))
        # A part without a lag reports its mean, which is this far from its draws' median.
        error = found["sd"] * np.sqrt((np.pi / 2 - 1) / len(chosen.fits["SDEM"].draws))
        assert ((found["estimate"] - nearest).abs() <= 4 * error + 1e-12).all()
    assert chosen.summary().loc["W(x)", "lower"] < 1.5 < chosen.summary().loc["W(x)", "upper"]
    chosen.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bsp.load(tmp_path / "fit.nc").table, chosen.table)


@pytest.mark.long
def test_several_matrices_share_each_models_prior_probability():
    data, W, _ = towns("normal")
    one = bsp.select_model("y ~ s(x, k=5)", data, W, **OPTIONS)
    two = bsp.select_model("y ~ s(x, k=5)", data, {"a": W, "b": W}, **OPTIONS)
    assert "W(s(x, k=5))" in one.fits["SDM"].model.formula
    summed = two.probabilities.groupby(lambda name: name.partition(":")[0], sort=False).sum()
    np.testing.assert_allclose(summed, one.probabilities)


def test_terms_of_the_period_alone_are_not_lagged():
    data, W, _ = panel()
    chosen = bsp.select_model(
        "y ~ x + C(year) + fe(unit)", data, W.renormalize("row"), **IDS, **OPTIONS
    )
    assert chosen.fits["SLX"].model.formula.endswith("fe(unit) + W(x)")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ W(x)", {}, "adds the W"),
        ("y ~ x", {"lag": 1}, "no option"),
        ("y ~ x", {"priors": {"q": "Normal(0, 1)"}}, "no parameter 'q'"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.select_model(formula, *towns("normal")[:2], **options)


def test_a_dynamic_durbin_model_lags_the_past_in_space():
    data, W, _ = panel(30, 10, rho=0.1, gamma=0.3, eta=0.35)
    chosen = bsp.select_model("y ~ L(y) + x + fe(unit)", data, W, **IDS, **OPTIONS)
    assert chosen.fits["SDM"].model.formula.endswith("W(L(y)) + W(x)")
    total = chosen.impacts("x", horizon="long").loc["x", "total"]
    assert abs(total["estimate"] - 4) < 2.5 * total["sd"]


@pytest.mark.long
def test_a_space_time_lag_in_the_formula_is_in_every_model():
    data, W, _ = panel()
    chosen = bsp.select_model("y ~ L(y) + W(L(y)) + x + fe(unit)", data, W, **IDS, **OPTIONS)
    assert [fit.model.formula.count("W(L(y))") for fit in chosen.fits.values()] == [1] * 6
