"""Formulas give formulaic's columns, and any text gives a result or one of our own errors."""

import contextlib

import formulaic
import numpy as np
import pytest
from cases import world
from hypothesis import given, settings
from hypothesis import strategies as st

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
DATA, W, MATRIX = world(50)
DATA["flag"], DATA["lot size"] = DATA["x"] > 0, DATA["z"] ** 3

ATOMS = st.sampled_from(
    [
        "x",
        "z",
        "g",
        "y",
        "flag",
        "east",
        "`lot size`",
        "w",
        "0",
        "1",
        "-2.5",
        "1e400",
        "'a'",
        "None",
    ]
)
CALLS = ["s", "te", "re", "W", "C", "I", "log", "exp", "poly", "bs", "scale", "Q", "where", "eval"]
CALLS += ["L"]
OPTIONS = [
    "",
    "",
    ", k=4",
    ", k=-1",
    ", k=(4, 5)",
    ", by=x",
    ", by=g",
    ", basis='laguerre'",
    ", df=4",
]
SIGNS = ["+", "+", "-", "*", ":", "/", "**", "^", "|", ">", "==", ",", "%in%"]


def grown(inner):
    return st.one_of(
        st.builds("{}({}{})".format, st.sampled_from(CALLS), inner, st.sampled_from(OPTIONS)),
        st.builds("{} {} {}".format, inner, st.sampled_from(SIGNS), inner),
        st.builds("({})".format, inner),
    )


TERMS = st.recursive(ATOMS, grown, max_leaves=5)


def fits_or_is_refused(formula, **options):
    with contextlib.suppress(bsp.BayespatialError):
        fit = bsp.Model(formula, DATA, lag=W, **options).estimate("reml")
        assert np.isfinite(fit.summary()["estimate"]).all()
        assert np.isfinite(fit.impacts()).all(axis=None)


@pytest.mark.long
@settings(max_examples=300)
@given(TERMS)
def test_any_terms_fit_or_are_refused(terms):
    fits_or_is_refused(f"y ~ {terms}")


@settings(max_examples=150)
@given(st.sampled_from(["formula", "noise", "varying", "instruments"]), TERMS)
def test_any_response_or_option_is_taken_or_refused(where, terms):
    options = {"noise": f"~ {terms}", "varying": terms, "instruments": {"x": [terms]}}
    if where == "formula":
        fits_or_is_refused(f"{terms} ~ x")
    else:
        fits_or_is_refused("y ~ x", **{where: options[where]})


@pytest.mark.long
@settings(max_examples=300)
@given(st.text() | st.text("xyzgsW()[]{}+-*:~,.=`'\"01 \\\n\0#").map("y ~ {}".format))
def test_any_text_fits_or_is_refused(text):
    fits_or_is_refused(text)


@pytest.mark.parametrize(
    "terms",
    [
        "x * z",
        "0 + g + x",
        "C(g) * x - x",
        "g / x",
        "(x + z + east) ** 2",
        "C(g, contr.treatment('b')) + np.log(z)",
        "poly(z, 3) + bs(x, df=5)",
        "center(x):scale(z) + {x * 2}",
        "flag + I(z > 2):x",
    ],
)
def test_columns_are_those_of_formulaic(terms):
    design = bsp.Model(f"y ~ {terms}", DATA).spec.design
    expected = formulaic.model_matrix(terms, DATA).to_numpy(dtype=float)
    assert design.size == expected.shape[1]
    gaps = np.abs(design.matrix()[:, :, None] - expected[:, None]).max(axis=0)
    assert (gaps.min(axis=0) < 1e-9).all()


def test_a_durbin_term_is_the_lag_of_its_column():
    design = bsp.Model("y ~ W(log(z)) + W(g)", DATA, lag=W).spec.design
    columns = np.c_[np.log(DATA["z"]), DATA["g"] == "b", DATA["g"] == "c"]
    np.testing.assert_allclose(design.matrix()[:, 1:], MATRIX @ columns)
