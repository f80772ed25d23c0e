"""A column's dtype, its table's library and the case of its name change nothing."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import world
from hypothesis import given, settings
from hypothesis import strategies as st

import bayespatial as bsp

FORMULA = "y ~ x + count + flag + g + C(k) + sold + wait + I(grade > 'low')"
GRADES = ["low", "mid", "high"]
pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")


def arrow(kind):
    return lambda values: values.astype(pd.ArrowDtype(kind))


def by_arrow(values):
    array = pa.Array.from_pandas(values)
    return pd.Series(pd.arrays.ArrowExtensionArray(array), values.index)


def first_seen(values):
    array = pa.array(values.to_numpy(object)).dictionary_encode()
    return pd.Series(pd.arrays.ArrowExtensionArray(array), values.index)


def sparse(values):
    return values.astype(pd.SparseDtype(values.dtype))


WHOLE = ["int8", "uint64", "Int64", "UInt8", object, sparse, arrow(pa.int16())]
DTYPES = {
    "x": ["float16", "float32", "Float64", object, sparse, by_arrow, lambda v: v.map(Decimal)],
    "count": [*WHOLE, float],
    "flag": ["boolean", object, "int8", sparse, by_arrow],
    "g": [object, "string", "category", by_arrow, first_seen, lambda v: v.str.encode("ascii")],
    "k": [*WHOLE, "category", first_seen],
    "sold": [
        "datetime64[s]",
        object,
        by_arrow,
        arrow(pa.date32()),
        lambda v: v.dt.date,
        lambda v: v.dt.strftime("%Y-%m-%d"),
        lambda v: v.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
    ],
    "wait": ["timedelta64[s]", object, by_arrow, lambda v: v.dt.days],
    "grade": [by_arrow],
}


def table():
    data, W, _ = world(60)
    rng = np.random.default_rng(0)
    data["x"] = (data["x"] * 8).round() / 8  # exact in every float
    data["count"], data["k"] = rng.integers(0, 9, 60), rng.integers(0, 3, 60)
    data["flag"] = rng.random(60) < 0.5
    data["sold"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 400, 60), "D")
    data["wait"] = pd.to_timedelta(rng.integers(0, 30, 60), "D")
    data["grade"] = pd.Categorical(rng.choice(GRADES, 60), GRADES, ordered=True)
    return data, W


def summary(data, W, formula=FORMULA, **options):
    return bsp.Model(formula, data, lag=W, **options).estimate("ml").summary()


@st.composite
def recast(draw):
    data, W = table()
    for name, kinds in DTYPES.items():
        kind = draw(st.sampled_from([*kinds, data[name].dtype]))
        is_function = callable(kind) and not isinstance(kind, type)
        data[name] = kind(data[name]) if is_function else data[name].astype(kind)
    index = draw(st.sampled_from(["int64", "Int32", "int64[pyarrow]", "category", object]))
    return data.set_axis(data.index.astype(index)), W


@pytest.mark.long
@settings(max_examples=40)
@given(recast())
def test_a_dtype_changes_nothing(case):
    pd.testing.assert_frame_equal(summary(*case), summary(*table()), rtol=1e-6)


@pytest.mark.long
@settings(max_examples=20)
@given(recast(), st.sampled_from(list(DTYPES)), st.sampled_from(["C(flag)", "re(k)", "C(wait)"]))
def test_a_fit_that_saves_loads_to_the_same_tables(tmp_path_factory, case, gapped, term):
    (data, W), path = case, tmp_path_factory.mktemp("fit") / "fit.nc"
    data[gapped] = data[gapped].reset_index(drop=True).drop(3).reindex(range(60)).array
    formula = f"y ~ x + count + g + sold + I(grade > 'low') + {term}"
    fit = bsp.Model(formula, data, lag=W, missing="drop").estimate("reml")
    fit.save(path)
    loaded = bsp.load(path)
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.impacts(), fit.impacts())
    pd.testing.assert_frame_equal(loaded.predict(draws=8), fit.predict(draws=8))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda d: pl.from_pandas(d).lazy()])
def test_polars_and_arrow_tables_give_the_same_fits(convert):
    data = table()[0].reset_index()
    data["k"] = data["k"].astype("Int64").mask(data.index == 3)
    data["g"] = data["g"].astype("category")

    def fits(table):
        W = bsp.Weights.knn(table, ("east", "north"), id="id")
        fit = bsp.Model("y ~ x + g + C(k) + sold", table, lag=W, id="id", missing="drop")
        system = bsp.System({"y": "y ~ z + x", "z": "z ~ count"}, table).estimate("2sls")
        return fit.estimate("ml").summary(), system.summary(), system.predict(table)

    for found, expected in zip(fits(convert(data)), fits(data)):
        pd.testing.assert_frame_equal(found, expected)


def test_a_date_is_elapsed_days():
    data, W = table()
    days = data.assign(sold=(data["sold"] - pd.Timestamp("1970-01-01")).dt.days)
    fit, plain = (bsp.Model("y ~ s(sold)", table, lag=W).estimate("reml") for table in (data, days))
    pd.testing.assert_frame_equal(fit.impacts(), plain.impacts())
    assert "sold, in days since 1970-01-01" in repr(fit)
    found = fit.curve("sold", at=[datetime.date(2021, 6, 1), pd.Timestamp("2021-07-01")])
    pd.testing.assert_frame_equal(found, plain.curve("sold", at=[18779, 18809]))
    late = summary(data, W, "y ~ I(sold >= '2021-06-01')")
    np.testing.assert_allclose(late, summary(days, W, "y ~ I(sold >= 18779)"))


def test_text_that_spells_dates_says_how_it_is_read():
    data, W = table()
    data["quarter"] = np.resize(["2021-01-01", "2021-04-01", "2021-07-01"], 60)
    with pytest.warns(bsp.DataWarning, match="3 dates, and is read as categories"):
        assert "quarter[T.2021-04-01]" in summary(data, W, "y ~ quarter").index
    with pytest.warns(bsp.DataWarning, match="is read as elapsed days"):
        assert "sold" in summary(data.assign(sold=data["sold"].astype(str)), W, "y ~ sold").index


def test_ordered_levels_compare_in_their_order_in_new_rows_too():
    data, _ = table()
    fit = bsp.Model("y ~ I(grade > 'low')", data).estimate("ml")
    means = data.groupby(data["grade"] > "low")["y"].mean()
    found = fit.predict(pd.DataFrame({"grade": GRADES}))["estimate"]
    np.testing.assert_allclose(found, means.iloc[[0, 1, 1]])
    with pytest.raises(bsp.BayespatialError, match="'top' is not among the ordered levels"):
        bsp.Model("y ~ I(grade > 'top')", data)
    with pytest.warns(bsp.DataWarning, match="not an ordered category"):
        bsp.Model("y ~ I(grade > 'low')", data.assign(grade=data["grade"].cat.as_unordered()))


def test_a_name_matches_one_column_whatever_its_case():
    data = table()[0].reset_index()
    capitals = data.rename(columns=str.upper)

    def predicted(fitted, new):
        W = bsp.Weights.knn(fitted, ("east", "north"), id="id")
        model = bsp.Model("y ~ x + z", fitted, lag=W, id="id", instruments={"z": "count"})
        return model.estimate("2sls").predict(new[::-1], "trend")

    np.testing.assert_array_equal(predicted(capitals, data), predicted(data, capitals))
    with pytest.raises(bsp.BayespatialError, match="2 columns 'Sold'"):
        bsp.Model("y ~ Sold", data.assign(SOLD=1))
    with pytest.raises(bsp.BayespatialError, match="x and X both stand for"):
        bsp.Model("y ~ x + I(X**2)", data)


def test_a_constant_is_no_column():
    data, W = table()
    expected = summary(data.assign(wave=np.sin(np.pi * data["z"])), W, "y ~ wave")
    np.testing.assert_allclose(summary(data, W, "y ~ sin(np.pi * z)"), expected)


def test_a_typed_intercept_is_lagged():
    data, W, matrix = world(kind="binary")
    expected = summary(data.assign(links=matrix.sum(axis=1)), W, "y ~ x + links + W(x)")
    for formula in ("y ~ x + W(1 + x)", "y ~ x + W(1) + W(x)"):
        np.testing.assert_allclose(summary(data, W, formula), expected, rtol=1e-6)
    with pytest.warns(bsp.DataWarning, match="the intercept stands for it"):
        assert len(summary(data, W.renormalize("row"), "y ~ x + W(1 + x)")) == 5
