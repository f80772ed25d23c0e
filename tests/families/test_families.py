"""What each family makes of a normal z, what it refuses, and what it warns of."""

import warnings
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from latents import FAMILIES, LIMITS, expected, model, towns
from scipy import stats
from scipy.special import logsumexp

import bayespatial as bsp
from bayespatial.families.registry import FAMILIES as REGISTERED
from bayespatial.families.registry import FamilyName, family_of, family_options


def outcome(family):
    return family_of(family_options(family, LIMITS if family == "tobit" else None))


@given(st.sampled_from(FAMILIES), st.floats(-3, 3), st.floats(0.1, 2))
def test_the_expected_response_and_its_slope(family, mean, sd):
    own, mean, sd = outcome(family), np.array([mean]), np.array([sd])
    np.testing.assert_allclose(own.expected(mean, sd), expected(family, mean, sd), atol=1e-12)
    slope = (expected(family, mean + 1e-6, sd) - expected(family, mean - 1e-6, sd)) / 2e-6
    np.testing.assert_allclose(own.slope(mean, sd), slope, rtol=1e-6, atol=1e-8)


@given(st.sampled_from([0, 1, 2, 7, 300]), st.floats(-5, 6), st.floats(0.01, 2))
def test_a_counts_probability_is_the_integral_over_z(y, mean, sd):
    z = np.linspace(-20, 12, 40_001)
    logs = y * z - np.exp(z) - np.log(np.arange(1, y + 1)).sum() + stats.norm.logpdf(z, mean, sd)
    found = outcome("poisson").log_predictive(*(np.array([x], float) for x in (y, mean, sd)))
    assert found[0] == pytest.approx(logsumexp(logs) + np.log(z[1] - z[0]), abs=2e-3)


def test_a_tobits_priors_are_scaled_by_the_latent_spread():
    y = np.random.default_rng(0).normal(-1, 3, 500).clip(*LIMITS)
    parts = {"uncensored": y[(y > 0) & (y < 2.5)], "left": y[y == 0], "right": y[y == 2.5]}
    fitted = stats.norm.fit(stats.CensoredData(**parts))
    np.testing.assert_allclose(outcome("tobit").moments(y, 0 * y), fitted, rtol=1e-3)


@pytest.mark.parametrize(
    "coded",
    [
        lambda y: y,
        lambda y: y.astype("boolean"),
        lambda y: y.map({True: "Yes", False: "no"}),
        lambda y: pd.Categorical(y.map({True: "a", False: "b"}), ["unused", "b", "a"]),
    ],
)
def test_a_probit_takes_booleans_and_two_categories(coded):
    data = towns("probit")[0]
    built = model("probit", "y ~ x", data.assign(y=coded(data["y"] > 0)))
    np.testing.assert_array_equal(built.spec.y, data["y"])
    assert "for the probability that y is" in repr(built)
    assert "sigma" not in built.priors


@pytest.mark.parametrize(
    ("family", "formula", "options", "message"),
    [
        ("probit", "g ~ x", {}, "has the values 'a', 'b'"),
        ("probit", "I(y + d) ~ x", {}, "takes 0 and 1"),
        ("probit", "I(y + 1) ~ x", {}, "Say which is the event"),
        ("poisson", "I(y - 1) ~ x", {}, "is negative in"),
        ("poisson", "I(y / 2) ~ x", {}, "not a whole number"),
        ("poisson", "y ~ x + offset(log(d))", {}, "log of a non-positive number"),
        ("poisson", "y ~ x + offset(1000 * o)", {}, r"offset\(log"),
        ("tobit", "I(2 * y) ~ x", {}, "beyond the limits"),
        ("tobit", "I(2.5 * d) ~ x", {}, "fewer than two values"),
        *((family, "I(0 * y) ~ x", {}, "same value in every row") for family in FAMILIES),
        ("probit", "y ~ x", {"censor": (0, 1)}, "goes with"),
        ("gamma", "y ~ x", {}, "is not known"),
        ("probit", "y ~ x", {"noise": "student"}, "Student-t"),
        ("tobit", "y ~ x", {"noise": "~ v"}, "formula for the variance"),
        ("probit", "y ~ x + fe(g)", {}, "13.3 rows a group"),
        ("tobit", "I(y * d) ~ x + fe(d)", {}, r"one value throughout 1 group"),
        ("probit", "y ~ x", {"priors": {"sigma": "HalfNormal(1)"}}, "no parameter 'sigma'"),
        ("normal", "y ~ x:offset(o)", {}, "term of its own"),
        ("normal", "y ~ x + offset(o, v)", {}, "takes one variable"),
        ("normal", "y ~ x + offset(y)", {}, "holds the response"),
    ],
)
def test_bad_input_gets_a_clear_error(family, formula, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        model(family, formula, towns(family)[0], **options)


@pytest.mark.parametrize("censor", [0, (0,), (1, 0), (None, None), ([0], 1), (np.nan, 1), "01"])
def test_limits_must_be_two_in_order(censor):
    with pytest.raises(bsp.BayespatialError, match="a lower and a higher limit"):
        bsp.Model("y ~ x", towns("tobit")[0], family="tobit", censor=censor)


def test_what_cannot_be_done_right_is_refused_by_name():
    data, W, _ = towns("probit")
    with pytest.raises(bsp.BayespatialError, match="a Decay"):
        model(
            "probit",
            "y ~ x",
            data,
            lag=bsp.Decay.from_coords(data, ("east", "north"), lonlat="planar"),
        )
    with pytest.raises(bsp.BayespatialError, match="Only sample"):
        model("probit", "y ~ x + s(v)", data, lag=W).estimate("ml")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_normal_model_of_such_a_response_names_the_family(family):
    data = towns(family, 100)[0]
    data["y"] = towns("normal", 100)[0]["y"].clip(0) if family == "tobit" else data["y"]
    with pytest.warns(bsp.DataWarning, match=f'family="{family}"'):
        bsp.Model("y ~ x", data)


@pytest.mark.parametrize("family", ["normal", *FAMILIES])
def test_plain_data_of_the_right_family_get_no_warning(family):
    data, W, _ = towns(family, 1200)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(family, "y ~ x + d + g + s(v)", data, lag=W)


@pytest.mark.parametrize(
    ("family", "response", "culprits"),
    [
        ("probit", lambda t: t["v"] > 0.3, "v"),
        ("probit", lambda t: t["v"] + t["x"] > 0, "x, v"),
        ("probit", lambda t: np.maximum(t["y"], t["d"]), "d"),
        ("poisson", lambda t: t["y"] * (t["g"] != "b"), r"g\[T.b\]"),
        ("tobit", lambda t: t["y"] * (1 - t["d"]), "d"),
    ],
)
def test_separation_names_the_regressor(family, response, culprits):
    data = towns(family, 1500)[0]
    with pytest.warns(bsp.IdentificationWarning, match=f"separation: {culprits} can"):
        model(family, "y ~ x + v + d + g + o", data.assign(y=response(data)))


def test_one_row_against_it_undoes_a_separation():
    data = towns("probit", 1500)[0]
    data["y"] = data["v"] > 0
    data.loc[data["v"][1::3].idxmax(), "y"] = False
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model("probit", "y ~ v", data)


@pytest.mark.parametrize("name", ["normal", "probit", "tobit", "poisson"])
def test_only_a_counts_offset_is_an_exposure_and_slopes_are_those_of_the_mean(name):
    family = family_of(family_options(name, None))
    x, sd = np.linspace(-1, 2, 4), np.full(4, 0.7)
    np.testing.assert_array_equal(
        family.offsets(x), (0 * x, x) if name == "poisson" else (x, 0 * x)
    )
    rise = family.expected(x + 1e-6, sd) - family.expected(x - 1e-6, sd)
    np.testing.assert_allclose(family.slope(x, sd), rise / 2e-6, rtol=1e-6)


def test_the_type_of_family_lists_the_registry():
    assert get_args(FamilyName) == tuple(REGISTERED)
