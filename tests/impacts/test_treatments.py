"""Impacts of treatments: dummies in products, exposures to neighbours, and numbered levels."""

import numpy as np
import pandas as pd
import pytest

import bayespatial as bsp

rng = np.random.default_rng(1)
DATA = pd.DataFrame(rng.uniform(size=(150, 3)), columns=["e", "n", "x"])
W = bsp.Weights.knn(DATA, coords=("e", "n"), k=4)
LINKS = W.sparse.toarray()
DATA = DATA.assign(d=1 * (rng.uniform(size=150) < 0.2), post=np.arange(150) % 2)
DATA = DATA.assign(g=rng.integers(0, 3, 150), dose=DATA["d"] * DATA["x"])
DATA["kind"] = np.where(DATA["d"], "treated", "control")
sides = DATA["d"] + 2 * (LINKS @ DATA["d"] > 0) + DATA["g"] + rng.normal(size=150)
DATA["y"] = np.linalg.solve(np.eye(150) - 0.4 * LINKS, sides)


def fitted(terms):
    fit = bsp.Model(f"y ~ {terms}", DATA, lag=W).estimate("ml")
    b = fit.summary()["estimate"]
    return fit, b, np.linalg.inv(np.eye(150) - b["rho"] * LINKS)


def averages(jacobian):
    direct, total = np.trace(jacobian) / 150, jacobian.sum() / 150
    return [direct, total - direct, total]


@pytest.mark.parametrize(
    "terms, row",
    [
        ("d + I(W(d) > 0)", "d"),
        ("d + I(W(d) >= 0.5)", "d"),
        ("d + C(W(d) > 0)", "d"),
        ("C(d) + I(W(d) > 0)", "C(d)[T.1]"),
        ("kind + I(W(kind == 'treated') > 0)", "kind[T.treated]"),
        ("kind + I(W(kind == 'treated'))", "kind[T.treated]"),
        ("d:post + I(W(d * post) > 0)", "d:post"),
        ("d:post + W(post:d)", "d:post"),
    ],
)
def test_a_treatment_spills_over_through_an_exposure(terms, row):
    fit, b, multiplier = fitted(terms)
    table = fit.impacts()
    assert list(table.index.unique("variable")) == [row]
    expected = averages(multiplier @ (b.iloc[-2] * np.eye(150) + b.iloc[-1] * LINKS))
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5)


def test_the_total_is_that_of_treating_all_against_none():
    fit = fitted("d + I(W(d) > 0) + I(W(d) > 0.3)")[0]
    every, none = (fit.what_if(DATA[[]].assign(d=d))["estimate"].mean() for d in (1, 0))
    assert fit.impacts("d")["estimate"].iloc[-1] == pytest.approx(every - none, rel=1e-5)


def test_an_exposure_to_a_dose_has_a_row_that_is_a_spillover():
    fit, b, multiplier = fitted("dose + I(W(dose) > 0)")
    found = fit.impacts().loc["I(W(dose) > 0)", "estimate"]
    np.testing.assert_allclose(found, averages(multiplier @ LINKS * b.iloc[-1]), rtol=1e-5)


@pytest.mark.parametrize(
    "terms, rows",
    [
        ("d:post + fe(g)", ["d:post"]),
        ("d * post", ["d", "post", "d:post"]),
        ("x:post", ["x", "post"]),
    ],
)
def test_a_product_has_the_impacts_of_its_coefficient(terms, rows):
    fit, b, multiplier = fitted(terms)
    assert list(fit.impacts().index.unique("variable")) == rows
    found = fit.impacts(b.index[-1])["estimate"]
    np.testing.assert_allclose(found, averages(multiplier * b.iloc[-1]), rtol=1e-5)


@pytest.mark.long
def test_a_product_is_one_dummy_on_the_scale_of_a_probit():
    data = DATA.assign(both=DATA["d"] * DATA["post"], y=DATA["y"] + 9 * DATA["x"] > 9)
    tables = []
    for term in ("d:post", "both"):
        model = bsp.Model(f"y ~ x + {term}", data, lag=W, family="probit")
        truth = {"rho": 0.4, "Intercept": -0.5, "x": 1.0, term: 0.7}
        tables.append(bsp.simulate(model, truth, seed=1).impacts(term))
    np.testing.assert_allclose(*tables)


@pytest.mark.parametrize("name", ["g", "C(g)"])
def test_a_number_inside_c_has_impacts_by_level(name):
    fit = fitted("C(g)")[0]
    pd.testing.assert_frame_equal(fit.impacts(name), fit.impacts())
    with pytest.raises(bsp.BayespatialError, match=r"Name one: C\(g\)\[T.1\]"):
        fit.unit_impacts(name)
    curve = fit.curve("g", "total")["estimate"]
    levels = fit.impacts().xs("total", level="effect")["estimate"]
    np.testing.assert_allclose(curve.iloc[1:] - curve.iloc[0], levels, rtol=1e-5)
