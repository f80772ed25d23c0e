"""Building a System: identification, bad input and display."""

import numpy as np
import pandas as pd
import pytest
from systems import THREE, TWO, quietly, three, two

import bayespatial as bsp


@pytest.fixture(scope="module")
def data():
    return two(80)


def test_an_unidentified_equation_is_named_with_what_it_lacks(data):
    equations = {"demand": "y1 ~ y2 + x1 + x2", "supply": "y2 ~ y1 + x2"}
    with pytest.raises(
        bsp.BayespatialError, match=r"'demand'.*order condition.*lacks 1 instrument"
    ):
        bsp.System(equations, data)
    with pytest.raises(bsp.BayespatialError, match=r"'y1'.*x1 adds nothing"):
        bsp.System(TWO, data, instruments={"y2": ["x1"]})


def test_the_rank_condition_is_checked_in_the_equations_and_in_the_data(data):
    # x2 and x4 reach y3 only through y2, so they cannot tell the two effects apart.
    equations = THREE | {"c": "y3 ~ y2 + x1"}
    with pytest.raises(bsp.BayespatialError, match=r"'a'.*rank condition.*1 independent way"):
        bsp.System(equations, three(60))
    known = np.c_[np.ones(80), data[["x1", "y2"]]]
    idle = data["w"] - known @ np.linalg.lstsq(known, data["w"])[0]
    with pytest.raises(bsp.BayespatialError, match=r"'y1'.*rank condition.*nothing about y2"):
        bsp.System(TWO, data.assign(idle=idle), instruments={"y2": "idle"})


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        (list(TWO.values()), {}, "formulas by name"),
        ({"a": "y1 ~ x1", "b": "y1 ~ x2"}, {}, "same response"),
        ({"a": "y1 ~ y1 + x1"}, {}, "on its right-hand side"),
        ({"a: b": "y1 ~ x1"}, {}, "without ': '"),
        (TWO | {"y1": "y1 ~ I(y2**2) + x1"}, {}, "endogenous"),
        (TWO | {"y1": "y1 ~ s(y2) + x1"}, {}, "not linear"),
        (TWO | {"y1": "y1 ~ y2 + W(x1)"}, {}, "needs weights"),
        (TWO | {"y1": "y1 ~ y2 + x9"}, {}, "x9"),
        (TWO, {"varying": "s(y2)"}, "y2"),
        (TWO, {"varying": "z"}, "varying= takes"),
        (TWO, {"instruments": ["w"]}, "maps each endogenous regressor"),
        (TWO, {"instruments": {"y2": []}}, "maps each endogenous regressor"),
        (TWO, {"instruments": {"y2": ["y1"]}}, "cannot be an instrument"),
        (TWO, {"instruments": {"w": ["z"]}}, "no right-hand side"),
        (TWO, {"instruments": {"x1": ["w"]}, "likelihood": "full"}, "x1 has none"),
        (TWO, {"likelihood": "partial"}, "Choose from"),
        (TWO, {"noise": "cauchy"}, "is not known"),
        (TWO, {"noise": "~ y1"}, "exogenous variables only"),
        (TWO, {"noise": "normal", "tails": "student"}, "contradicts"),
        (TWO, {"varying": "re(g)", "ordered": "t"}, r"no re\(t\)"),
        (TWO, {"priors": {"y1: y3": "Normal(0, 1)"}}, "Did you mean"),
    ],
)
def test_bad_specifications_are_explained(data, equations, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.System(equations, data, **options)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ml", {}, "'2sls', '3sls', 'local_gmm'"),
        ("local_gmm", {"bandwidth": 1}, "Did you mean 'bandwidths'"),
        ("local_gmm", {"bandwidths": {"z": 1}}, "each of z, g"),
        ("local_gmm", {"bandwidths": {"z": 1, "g": 2}}, "between 0 and 1"),
        ("local_gmm", {"bandwidths": {"z": 1e-4, "g": 0}}, "singular"),
        ("local_gmm", {"seed": -1}, "seed"),
        ("2sls", {"covariance": "hc9"}, "Choose from"),
    ],
)
def test_bad_options_of_estimators_are_explained(data, method, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.System(TWO, data, varying="s(z) + re(g)").estimate(method, **options)


def test_methods_that_do_not_suit_say_so(data):
    with pytest.raises(bsp.BayespatialError, match="needs moderators"):
        bsp.System(TWO, data).estimate("local_gmm")
    with pytest.raises(bsp.BayespatialError, match=r"local_gmm.*constant=True"):
        bsp.System(TWO, data, varying="s(z)").estimate("2sls")
    pd.testing.assert_frame_equal(
        bsp.System(TWO, data, varying="s(z)").estimate("2sls", constant=True).summary(),
        bsp.System(TWO, data).estimate("2sls").summary(),
    )
    with pytest.raises(bsp.BayespatialError, match='Use method="nuts"'):
        bsp.System(TWO, data, likelihood="full").sample(method="gibbs")


def test_missing_rows_are_refused_or_reported_and_the_data_stay_as_they_were(data):
    gappy = data.copy()
    gappy.loc[1003, "x1"] = gappy.loc[1005, "w"] = np.nan
    before = gappy.copy()
    with pytest.raises(bsp.BayespatialError, match="1003"):
        bsp.System(TWO, gappy)
    with pytest.warns(bsp.DataWarning, match="Dropped 1 row"):
        fit = bsp.System(TWO, gappy, missing="drop").estimate("2sls")
    assert list(fit.coefficients("y1: y2").index) == [i for i in data.index if i != 1003]
    pd.testing.assert_frame_equal(gappy, before)


def test_instruments_are_the_named_ones_or_else_the_other_exogenous_variables(data):
    text = repr(bsp.System(TWO | {"y2": "y2 ~ y1 + x2 + z"}, data, instruments={"y1": ["x1", "w"]}))
    assert "y2 instrumented by x2, z" in text
    assert "y1 instrumented by x1, w" in text
    assert "y1: y2 ~ Normal(mu=0" in text


def test_an_ordered_categorical_is_an_ordered_moderator(data):
    options = {"bandwidths": {"t": 0.3}, "bootstrap": 9, "seed": 1}
    systems = [
        bsp.System(TWO, data.assign(t=pd.Categorical(data["t"], ordered=True)), varying="re(t)"),
        bsp.System(TWO, data, varying="re(t)", ordered="t"),
        bsp.System(TWO, data, varying="C(t)"),
    ]
    declared, named, unordered = (s.estimate("local_gmm", **options).summary() for s in systems)
    pd.testing.assert_frame_equal(declared, named)
    assert not np.allclose(named["estimate"], unordered["estimate"])


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({}, "Student-t, log scale ~ re(g)"),
        ({"tails": "normal"}, "normal, log scale ~ re(g)"),
        ({"noise": "student"}, "Student-t, constant scale"),
        ({"noise": "~ z"}, "Student-t, log scale ~ z"),
        ({"noise": "normal ~ z"}, "normal, log scale ~ z"),
    ],
)
def test_the_errors_are_as_asked(data, options, errors):
    assert f"  {errors}\n" in repr(bsp.System(TWO, data, varying="re(g)", **options))


def test_names_stay_text_in_html(data):
    hostile = data.rename(columns={"x1": "<b>x</b>"})
    system = bsp.System({"<i>": "y1 ~ y2 + `<b>x</b>`", "y2": TWO["y2"]}, hostile)
    with quietly():
        for shown in (system, system.estimate("2sls"), bsp.simulate(system, seed=1)):
            html = shown._repr_html_()
            assert "&lt;b&gt;x" in html and "<b>x" not in html and "<i>" not in html
