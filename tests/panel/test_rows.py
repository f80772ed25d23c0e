"""Units, periods and lags: how a long table is read, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from panels import DYNAMIC, IDS, QUICK, panel, read, stacked

import bayespatial as bsp

DATA, W, MATRIX = panel()
pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")


def estimates(data=DATA, formula=DYNAMIC + " + fe(unit)", **options):
    return bsp.Model(formula, data, **{"lag": W, **IDS, **options}).estimate("ml").summary()


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.2, 0.4]), st.integers(1, 2))
def test_a_lag_is_the_same_units_earlier_row_and_bridges_no_gap(seed, missing, steps):
    data, weights, matrix = panel(periods=7, seed=seed, missing=missing)
    model = bsp.Model(f"y ~ 0 + L(x, {steps}) + W(L(z, {steps}))", data, lag=weights, **IDS)
    every = pd.MultiIndex.from_frame(data[["unit", "year"]])
    assert model.ids.equals(every[~np.isnan(read(data, every, "x", steps))])
    expected = (
        read(data, model.ids, "x", steps),
        stacked(model.ids, matrix) @ read(data, model.ids, "z", steps),
    )
    np.testing.assert_allclose(model.spec.design.matrix(), np.transpose(expected), atol=1e-12)


def test_gaps_warn_and_first_periods_are_counted():
    gapped = DATA[(DATA["unit"] != 100) | (DATA["year"] != 1992)]
    with pytest.warns(bsp.DataWarning) as caught:
        model = bsp.Model("y ~ L(y) + x", gapped, lag=W, **IDS)
    said = " ".join(str(warning.message) for warning in caught)
    assert "without a lag (ids (100, 1993))" in said and "1 unit (ids 100)" in said
    assert "68 (15 more serve as lags)" in repr(model)


@pytest.mark.filterwarnings("error::bayespatial.BayespatialWarning")
def test_a_first_period_needs_only_what_is_lagged():
    data = DATA.assign(z=DATA["z"].mask(DATA["year"] == 1990))
    assert len(bsp.Model("y ~ L(y) + z", data, lag=W, **IDS).ids) == 70


def test_a_dropped_row_still_serves_as_a_lag():
    data = DATA.assign(z=DATA["z"].mask((DATA["year"] == 1992) & (DATA["unit"] == 100)))
    with pytest.raises(bsp.BayespatialError, match=r"\(100, 1992\)"):
        bsp.Model("y ~ L(y) + z", data, lag=W, **IDS)
    ids = bsp.Model("y ~ L(y) + z", data, lag=W, missing="drop", **IDS).ids
    assert (100, 1993) in ids and (100, 1992) not in ids


STEPS = (DATA["year"] - 1990).to_numpy()
PERIODS = {
    "fives": 1950 + 5 * STEPS,
    "decimal years": np.round(2000 + STEPS / 12, 3),
    "numbers as text": (STEPS + 8).astype(str),
    "month ends": pd.date_range("2001-01-31", periods=6, freq="ME")[STEPS],
    "years as dates": pd.date_range("1999", periods=6, freq="YS")[STEPS].date,
    "four weeks": pd.date_range("2001-01-02", periods=6, freq="28D")[STEPS],
    "days in a zone": pd.date_range("2021-03-26", periods=6, tz="Europe/Rome")[STEPS],
    "quarters": pd.period_range("2000Q3", periods=6, freq="Q")[STEPS],
    "quarters as text": pd.period_range("2000Q3", periods=6, freq="Q")[STEPS].astype(str),
    "months as text": np.array(["2000m10", "2000m11", "2000m12", "2001m1", "2001m2", "2001m3"])[
        STEPS
    ],
    "ordered": pd.Categorical.from_codes(STEPS, list("zebras"), ordered=True),
    "unordered": pd.Categorical.from_codes(5 - STEPS, [6, 5, 4, 3, 2, 1]),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", PERIODS)
def test_periods_of_any_kind_give_one_fit_that_saves_and_forecasts(kind, tmp_path):
    def forecast(data):
        model = bsp.Model("y ~ L(y) + x + fe(unit)", data[STEPS < 5], lag=W, **IDS)
        model.estimate("ml").save(tmp_path / "fit.nc")
        return bsp.load(tmp_path / "fit.nc").predict(data[STEPS == 5], draws=2)["estimate"]

    np.testing.assert_allclose(forecast(DATA.assign(year=PERIODS[kind])), forecast(DATA), rtol=1e-6)


def test_every_way_to_name_the_panel_gives_one_fit():
    expected, indexed = estimates(), DATA.set_index(["unit", "year"])
    others = [
        estimates(indexed, id=None, time=None),
        estimates(indexed, time=None),
        estimates(indexed.swaplevel(), id=None),
        estimates(DATA.set_index("unit"), id=None),
        estimates(DATA.astype({"unit": str})),
        estimates(lag=dict.fromkeys(range(1991, 1996), W)),
        estimates(lag=bsp.Weights.knn(DATA, ("east", "north"), k=4, id="unit")),
        estimates(lag=bsp.Weights.knn(indexed, ("east", "north"), k=4)),
        estimates(lag=MATRIX.sort_index().sort_index(axis=1).to_numpy()),
    ]
    for other in others:
        pd.testing.assert_frame_equal(other, expected, rtol=1e-5)


def test_weights_over_the_pairs_still_make_a_cross_section():
    indexed = DATA.set_index(["unit", "year"])
    by_hand = bsp.Weights(stacked(indexed.index, MATRIX), ids=indexed.index)
    model = bsp.Model("y ~ x + fe(unit)", indexed, lag=by_hand, cluster="unit")
    assert "periods" not in repr(model)
    expected = estimates(formula="y ~ x + fe(unit)")
    pd.testing.assert_frame_equal(model.estimate("ml").summary(), expected, rtol=1e-5)


def test_builders_take_the_long_table():
    import geopandas
    import shapely

    boxes = [shapely.box(unit, 0, unit + 3, 1) for unit in DATA["unit"]]
    shapes = geopandas.GeoDataFrame(DATA, geometry=boxes, crs=3035)
    chain = bsp.Weights.contiguity(shapes, id="unit")
    assert (chain.n, chain.sparse.nnz) == (14, 26)
    assert len(bsp.Decay.from_coords(DATA, ("east", "north"), id="unit").ids) == 14
    with pytest.raises(bsp.BayespatialError, match="at several places"):
        bsp.Weights.knn(DATA, ("x", "z"), id="unit")


@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_shuffling_the_rows_changes_nothing(missing):
    data, weights, _ = panel(20, missing=missing)
    formula = DYNAMIC + " + s(z, k=5) + fe(unit) + fe(year)"
    first, second = (
        bsp.Model(formula, own, lag=weights, **IDS).sample(**QUICK)
        for own in (data, data.sort_values(["year", "unit"]))
    )
    for table in (
        lambda f: f.summary().iloc[:, :4],
        lambda f: f.impacts(horizon=3),
        lambda f: f.residuals().sort_index(),
    ):
        pd.testing.assert_frame_equal(table(first), table(second), rtol=1e-4, atol=1e-6)
    assert first.residuals().index.equals(first.model.ids)


def test_labels_read_as_typed_and_a_variable_is_one_with_its_lags():
    data = DATA.assign(y=np.exp(DATA["y"]), g=np.where(DATA["w"] > 0, "a", "b"))
    formula = "log(y) ~ L(log(y)) + L(W(log(y))) + x + L(x,2) + g + L(g) + s(L(z), k=5)"
    fit = bsp.Model(formula, data, lag=W, **IDS).estimate("reml")
    assert {"L(log(y))", "L(W(log(y)))", "L(x,2)", "L(g)[T.b]", "edf[s(L(z))]"} < set(
        fit.summary().index
    )
    assert list(fit.impacts().index.unique(0)) == ["x", "L(z)", "g[T.b]"]


@pytest.mark.parametrize(
    "formula, change, options, message",
    [
        (
            "y ~ x",
            lambda d: pd.concat([d, d[d["unit"] == 103].query("year == 1991")]),
            {},
            r"\(103, 1991\)",
        ),
        ("y ~ x", lambda d: d.replace({"unit": {103: 7}}), {}, r"lack 1 unit .* \(7\), in 6 rows"),
        ("y ~ x", None, {"lag": {1990: W, 1991: W}}, r"no matrix for 4 periods \(1992"),
        (
            "y ~ x",
            lambda d: d.assign(year=d["year"].mask(d.index == 0)),
            {},
            "period is missing in 1 row",
        ),
        (
            "y ~ x",
            lambda d: d.astype({"year": object}).replace({1992: "n/a"}),
            {},
            "cannot be ordered",
        ),
        (
            "y ~ L(x)",
            lambda d: d.assign(year=np.array(list("zebras"))[STEPS]),
            {},
            "cannot be ordered",
        ),
        ("y ~ L(x)", lambda d: d.assign(year=np.array([0, 2, 4, 7, 9, 11])[STEPS]), {}, "unevenly"),
        ("y ~ L(x, 6)", None, {}, "too few periods"),
        ("y ~ L(y) + fe(unit)", lambda d: d[d["year"] < 1992], {}, "too few periods for fe"),
        ("y ~ x", None, {"time": None}, "For a panel"),
        ("y ~ x", None, {"id": None}, "needs id= too"),
        ("y ~ x", None, {"id": "year"}, "two columns"),
        ("y ~ L(x)", None, {"id": None, "time": None, "lag": None}, "needs a panel"),
        ("y ~ L(x, 0)", None, {}, "whole number"),
        ("y ~ L(x + z)", None, {}, r"L\(a\) \+ L\(b\)"),
        ("y ~ s(L(y))", None, {}, "response's past"),
        ("y ~ x:L(y)", None, {}, "response's past"),
        ("exp(y) ~ L(y)", None, {}, r"L\(exp\(y\)\)"),
        ("I(y - L(y)) ~ L(y)", None, {}, "in levels"),
        ("y ~ x", None, {"noise": "~ L(y)"}, "into noise="),
        ("y ~ q", None, {"instruments": {"q": "L(y)"}}, "first stage"),
        ("y ~ q + L(q)", None, {"instruments": {"q": "w"}}, "lag of an endogenous"),
        ("y ~ L(W(x))", lambda d: d.iloc[3:], {}, r"Write W\(L"),
        ("y ~ W(L(y))", None, {"durbin": bsp.Weights(MATRIX.T)}, "own weights"),
        (
            "y ~ L(y)",
            None,
            {"priors": {"L(y)": "Uniform(1.5, 2)", "rho": "Uniform(0, 1)"}},
            "no stable",
        ),
    ],
)
def test_bad_input_is_named(formula, change, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        model = bsp.Model(formula, change(DATA) if change else DATA, **{"lag": W, **IDS, **options})
        model.sample(**QUICK)
