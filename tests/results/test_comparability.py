"""What can be compared, that each remedy leads to a right result, and the test for effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import script
from panels import IDS, QUICK, panel, stacked
from scipy import stats

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
DATA, W, MATRIX = panel(20, 5, gamma=0.0, eta=0.0)
DUMMIES = pd.get_dummies(DATA["unit"], prefix="d", drop_first=True, dtype=float)
DATA = DATA.join(DUMMIES).assign(twin=DATA["unit"] + 1)
EFFECTS = {"fe": "fe(unit)", "C": "C(unit)", "columns": " + ".join(DUMMIES)}


def model(terms, data=DATA, **options):
    return bsp.Model(f"y ~ {terms}", data, **({"lag": W} | IDS | options))


def ml(terms, data=DATA, **options):
    return model(terms, data, **options).estimate("ml")


@pytest.mark.parametrize("spelling", EFFECTS)
def test_no_evidence_judges_effects_and_the_remedies_find_them(spelling):
    terms = {"without": "x", "with": f"x + {EFFECTS[spelling]}"}
    fits = {name: model(text).sample(**QUICK) for name, text in terms.items()}
    with pytest.warns(bsp.IdentificationWarning, match="different effects.*effects_test"):
        table = bsp.compare(fits)
    assert table[["log_evidence", "probability"]].isna().all(axis=None)
    assert table.index[0] == "with" and bsp.effects_test(*fits.values())["p_value"] < 1e-4
    text = bsp.side_by_side(fits).to_markdown()
    assert "| Log evidence" not in text and "not comparable, since the effects differ" in text
    for adjust in (True, False):
        with pytest.raises(bsp.BayespatialError, match="different effects.*effects_test"):
            bsp.compare({name: ml(text, adjust=adjust) for name, text in terms.items()})


def test_the_same_effects_compare_however_they_are_named_but_not_under_other_priors():
    first = model("x + fe(unit) + fe(year)").sample(**QUICK)
    second = model("x + fe(year) + fe(twin)", DATA[::-1]).sample(**QUICK)
    np.testing.assert_allclose(bsp.compare({"a": first, "b": second})["probability"], 0.5, atol=0.1)
    for options in ({"adjust": False}, {"priors": {"fe": "Normal(0, 1000)"}}):
        other = model("x + fe(unit) + fe(year)", **options).sample(**QUICK)
        assert bsp.compare({"a": first, "b": other})["probability"].isna().all()


def test_a_table_keeps_other_rows_apart_and_the_remedy_joins_them():
    fits = {"static": ml("x + fe(unit)"), "dynamic": ml("L(y) + x + fe(unit)")}
    table = bsp.side_by_side(fits)
    assert "AIC" not in table.attrs["footer"] and "the rows differ" in table.to_latex()
    footer = bsp.side_by_side(fits, statistics=["aic"]).attrs["footer"]
    assert footer["AIC (static)"] == [f"{fits['static'].aic:.1f}", ""]
    with pytest.raises(bsp.BayespatialError, match="different rows.*shorter lags only"):
        bsp.compare(fits)
    fits["static"] = ml("x + fe(unit)", DATA[DATA["year"] > 1990])
    assert all(bsp.side_by_side(fits).attrs["footer"]["AIC"])
    assert bsp.likelihood_ratio(*fits.values())["df"] == pytest.approx(1)


def test_dummies_and_absorbed_effects_give_one_test_of_a_slope():
    def p_value(effects, **options):
        fits = (ml(f"{terms} + {effects}", robust=False, **options) for terms in ("x", "x + w"))
        return bsp.likelihood_ratio(*fits)["p_value"]

    right = p_value("fe(unit)")
    assert p_value("fe(unit)", adjust=False) == pytest.approx(right, rel=1e-3)
    assert p_value("C(unit)") == pytest.approx(right, rel=1e-3)


def test_the_remedy_for_mixed_adjustments():
    small, large = model("x + fe(unit)"), model("x + w + fe(unit)", adjust=False)
    with pytest.raises(bsp.BayespatialError, match='adjust="fe"'):
        bsp.likelihood_ratio(small.estimate("ml"), large.estimate("ml"))
    found = bsp.likelihood_ratio(*(m.estimate("ml", adjust="fe") for m in (small, large)))
    right = bsp.likelihood_ratio(small.estimate("ml"), ml("x + w + fe(unit)"))
    assert found["statistic"] == pytest.approx(right["statistic"])


def dense_f(y, held, added):
    columns = (held, np.c_[held, added])
    sums = [((y - c @ np.linalg.lstsq(c, y)[0]) ** 2).sum() for c in columns]
    small, large = map(np.linalg.matrix_rank, columns)
    df = large - small, len(y) - large
    return (sums[0] - sums[1]) / df[0] / (sums[1] / df[1]), *df


@pytest.mark.parametrize("effects", ["fe(year)", "re(year)"])
def test_without_dependence_it_is_the_exact_f_test(effects):
    units, years = (pd.get_dummies(DATA[name], dtype=float) for name in ("unit", "year"))
    f, *df = dense_f(DATA["y"], np.c_[DATA["x"], units], years)
    small = ml("x + fe(unit)", lag=None, robust=False)
    large = ml(f"x + fe(unit) + {effects}", DATA[::-1], lag=None)
    np.testing.assert_allclose(bsp.effects_test(small, large), [f, *df, stats.f.sf(f, *df)], 1e-5)


def test_the_statistic_under_a_lag_spatial_errors_and_unseen_outcomes():
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 11 == 0))
    small, large = (ml(t, data, error=W, missing="drop") for t in ("x", "x + fe(unit)"))
    links = stacked(pd.MultiIndex.from_frame(data[["unit", "year"]]), MATRIX)
    G, F = (np.eye(100) - small.summary().loc[p, "estimate"] * links for p in ("rho", "lambda"))
    held = F @ np.c_[np.ones(100), data["x"], G[:, data["y"].isna()]]
    added = F @ pd.get_dummies(data["unit"], dtype=float).to_numpy()
    expected = dense_f(F @ G @ data["y"].fillna(0), held, added)
    np.testing.assert_allclose(bsp.effects_test(small, large)[:3], expected, 1e-5)


def test_fits_compare_on_their_seen_rows():
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 11 == 0))
    fits = {"none": ml("x + fe(unit)", data, lag=None, missing="drop")}
    fits["lag"] = ml("x + fe(unit)", data, missing="drop")
    assert bsp.likelihood_ratio(*fits.values())["df"] == pytest.approx(1)
    fits["seen"] = model("x + W(x) + fe(unit)", data, missing="drop", adjust=False).estimate(
        "ml", adjust="fe"
    )
    assert bsp.compare(fits)["aic"].notna().all()
    with pytest.raises(bsp.BayespatialError, match="different unseen outcomes"):
        bsp.likelihood_ratio(fits["lag"], fits["seen"])
    table = bsp.compare({name: fits[name].model.sample(**QUICK) for name in ("lag", "none")})
    assert table["probability"].sum() == pytest.approx(1)


def test_the_p_value_depends_on_no_order_spelling_or_call():
    data = DATA.assign(y=DATA["w"])
    first = bsp.effects_test(ml("x", data), ml("x + fe(unit)", data))["p_value"]
    moved = data[::-1].assign(x=data["x"] + 1e6)
    for effects in ("C(unit)", "re(unit)"):
        found = bsp.likelihood_ratio(ml("x", moved), ml(f"x + {effects}", data))
        assert found["p_value"] == pytest.approx(first, rel=1e-3)


def test_what_the_test_refuses():
    student = model("x + fe(unit)", noise="student").estimate("2sls")
    for small, large, message in [
        (ml("x + fe(unit)"), ml("x"), r"lacks fe\(unit\)"),
        (ml("x", lag=None), ml("x + fe(unit)"), "also adds rho"),
        (ml("x"), ml("x + w"), "adds no fe"),
        (ml("x + C(unit)"), ml("x + fe(unit)"), "nothing to test"),
        (ml("x"), student, "does not suit the full fit"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            bsp.effects_test(small, large)


@pytest.mark.long
@pytest.mark.parametrize("design", ["unequal", "dynamic"])
def test_its_size_with_a_lag_and_three_periods(design):
    p_value = script("benchmarks/calibration/effects.py").DESIGNS[design].p_value
    null = [p_value(0.0, seed) for seed in range(60)]
    assert abs(np.mean(null) - 0.5) < 3 / np.sqrt(12 * 60)
    assert np.mean(np.less(null, 0.1)) < 0.1 + 3 * np.sqrt(0.09 / 60)


def test_beside_the_past_it_needs_some_periods_and_says_so():
    design = script("benchmarks/calibration/effects.py").DESIGNS["dynamic"]
    assert replace(design, periods=10).p_value(1.0, 0) < 0.01
    with pytest.warns(bsp.IdentificationWarning, match="often misses even large ones"):
        design.p_value(1.0, 0)
