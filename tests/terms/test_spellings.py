"""What a formula means: differences, leads, groupings, and lags that were made as columns."""

import numpy as np
import pandas as pd
import pytest
from panels import IDS, panel

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.DataWarning")
DATA, W, LINKS = panel(40, 7)
DATA = DATA.sort_values(["year", "unit"], ignore_index=True)


def back(values, steps=1):
    return values.groupby(DATA["unit"]).shift(steps)


def around(values):
    units = DATA["unit"].unique()
    wide = values.to_numpy().reshape(-1, len(units))
    return pd.Series((wide @ LINKS.loc[units, units].to_numpy().T).ravel())


def model(formula, data=DATA, **options):
    return bsp.Model(formula, data, **{"lag": W, **IDS, **options})


def estimates(formula, data=DATA, **options):
    return model(formula, data, **options).estimate("ml").summary()["estimate"]


@pytest.mark.parametrize(
    "term, values",
    [
        ("D(x)", DATA["x"] - back(DATA["x"])),
        ("D(D(x))", DATA["x"] - 2 * back(DATA["x"]) + back(DATA["x"], 2)),
        ("L(D(exp(x)))", np.exp(back(DATA["x"])) - np.exp(back(DATA["x"], 2))),
        ("L(x, -1)", back(DATA["x"], -1)),
        ("L(D(x), -2)", back(DATA["x"], -2) - back(DATA["x"], -1)),
    ],
)
def test_differences_and_leads_are_those_of_pandas(term, values):
    found = estimates(f"y ~ z + {term}", DATA.sample(frac=1, random_state=0))
    np.testing.assert_allclose(found, estimates("y ~ z + v", DATA.assign(v=values).dropna()), 1e-5)
    assert term in found.index


def test_a_lead_has_impacts_of_its_own_and_a_difference_has_no_long_run():
    fit = model("y ~ x + L(x) + L(x, -1) + D(z)", lag=None).estimate("ols")
    b = fit.summary()["estimate"]
    now, long = (fit.impacts(horizon=h).xs("total", level=1)["estimate"] for h in (0, "long"))
    np.testing.assert_allclose(now[["x", "L(x, -1)", "z"]], b[["x", "L(x, -1)", "D(z)"]])
    lasting = b["x"] + b["L(x)"]
    np.testing.assert_allclose(long[now.index[:2]], [lasting, lasting + b["L(x, -1)"]])
    assert long["z"] == pytest.approx(0)
    np.testing.assert_allclose(
        fit.predict(DATA, "trend").iloc[:, 0], fit.predict(kind="trend").iloc[:, 0]
    )


@pytest.mark.parametrize("lag, spatial", [(None, ""), (W, " + W(L(y))")])
def test_a_change_beside_its_lag_is_the_dynamic_model(lag, spatial):
    with pytest.warns(bsp.DataWarning, match="fitted in levels"):
        found = estimates("D(y) ~ L(y) + x + fe(unit)", lag=lag)
    pd.testing.assert_series_equal(found, estimates(f"y ~ L(y) + x + fe(unit){spatial}", lag=lag))


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ x + fe(unit + year)", r"write fe\(unit\) \+ fe\(year\)"),
        ("y ~ x + re(unit + year)", r"write re\(unit\) \+ re\(year\)"),
        ("y ~ x + fe(unit * year)", "combinations"),
        ("y ~ x + re(unit / year)", "combinations"),
        ("y ~ x + re(1 | unit)", r"write re\(unit\)"),
        ("y ~ x | unit + year", r'"y ~ x \+ fe\(unit\) \+ fe\(year\)"'),
        ("y ~ x | unit | q ~ w", r'"y ~ x \+ fe\(unit\)".*instruments='),
        ("y ~ x + (1 | unit)", r"re\(g\)"),
        ("I(100 * D(y)) ~ L(y)", r'"y ~ L\(y\) \+'),
        ("y ~ D(x, 2)", r"D\(D\(x\)\)"),
        ("y ~ D(x + z)", r"D\(a\) \+ D\(b\)"),
        ("y ~ x + L(y, -1)", "response's future"),
        ("y ~ L(x, -7)", "too few periods"),
    ],
)
def test_other_programs_spellings_are_refused_with_ours(formula, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        model(formula)


@pytest.mark.parametrize("groups", ["I(unit + year)", "year // 2", "(x > 0) & (z > 0)"])
def test_arithmetic_that_is_meant_makes_groups(groups):
    assert "x" in estimates(f"y ~ x + fe({groups})")


STORED = {
    "double": lambda v: v,
    "single": lambda v: v.astype("float32"),
    "decimals": lambda v: v.round(2),
    "digits": lambda v: v.map(lambda number: float(f"{number:.4g}")),
}


@pytest.mark.parametrize("store", STORED.values(), ids=STORED)
@pytest.mark.parametrize(
    "formula, values, advice",
    [
        ("y ~ x + v", back(DATA["y"]), r"Write L\(y\) in"),
        ("y ~ x + L(y) + v", back(DATA["y"], 2), r"Write L\(y, 2\) in"),
        ("y ~ x + v", around(back(DATA["y"])), r"Write W\(L\(y\)\) in"),
        ("y ~ x + v", around(DATA["y"]), "as lag="),
        ("y ~ x + v", around(DATA["x"]), r"Write W\(x\) in"),
        ("y ~ exp(x) + s(v)", around(np.exp(DATA["x"])), r"Write W\(exp\(x\)\) in"),
        ("y ~ x + v", back(DATA["x"]), r"Write L\(x\) in"),
        ("y ~ x + v", back(DATA["x"], -1), r"L\(x, -1\) in place of v"),
        ("y ~ I(x > 0) + v", back(1.0 * (DATA["x"] > 0)), r"Write L\(I\(x > 0\)\) in"),
        ("y ~ x + log(v)", np.exp(back(DATA["y"]) / 1), r"Write L\(y\) in place of log"),
        ("v ~ x + L(y)", DATA["y"] - back(DATA["y"]), r'"y ~ L\(y\) \+'),
        ("I(y - v) ~ x + v", back(DATA["y"]), r'"y ~ L\(y\) \+'),
        ("v ~ x + L(y)", 100 * np.expm1(DATA["y"] - back(DATA["y"])), r'"y ~ L\(y\) \+'),
    ],
)
def test_a_lag_made_as_a_column_is_refused_with_its_term(formula, values, advice, store):
    data = DATA.assign(v=store(values))
    data = data[data["v"] != 0] if "log" in formula else data
    with pytest.raises(bsp.BayespatialError, match=advice):
        model(f"{formula} + fe(unit)", data, missing="drop")


def test_a_spatial_lag_is_known_though_some_neighbours_were_dropped():
    data = DATA.assign(v=around(DATA["x"])).sample(frac=0.9, random_state=0)
    with pytest.raises(bsp.BayespatialError, match=r"Write W\(x\)"):
        model("y ~ x + v", data)


def test_the_textbook_model_fits_such_a_column_with_a_warning():
    with pytest.warns(bsp.IdentificationWarning, match=r"Write W\(x\)"):
        found = estimates("y ~ x + v", DATA.assign(v=around(DATA["x"])), adjust=False)
    np.testing.assert_allclose(found, estimates("y ~ x + W(x)", adjust=False), rtol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        "east + north + year + I((year - 1990)**2)",
        "x + I(east > 500) + I(year > 1992) + I(year > 1993) + I(year == 1991)",
        "x + event0 + event1 + event2",
        "x + sine + cosine",
        "x + rounded + near",
        "x + W(x) + W(wx)",
        "x + regime",
    ],
)
def test_columns_that_only_resemble_lags_are_fitted(terms):
    since, angle = DATA["year"] - 1990 - DATA["unit"] % 5, np.pi / 2 * DATA["year"]
    data = DATA.assign(
        **{f"event{k}": 1 * (since == k) for k in range(3)},
        sine=np.sin(angle),
        cosine=np.cos(angle),
        rounded=DATA["x"].round(1),
        near=back(DATA["x"]).fillna(0) + 0.05 * DATA["w"],
        wx=around(DATA["x"]),
        regime=around(DATA["x"]) * (DATA["east"] > 300),
    )
    assert np.isfinite(estimates(f"y ~ {terms}", data)).all()


@pytest.mark.parametrize(
    "formula, message",
    [
        ("east ~ x + fe(unit)", r"east, is absorbed by fe\(unit\)"),
        ("I(year**2) ~ x + fe(unit) + fe(year)", r"absorbed by fe\(year\)"),
        ("I(east + year) ~ x + fe(unit) + fe(year)", r"absorbed by fe\(unit\) and fe\(year\)"),
        ("total ~ x + z + w", "exact function of x, z, so"),
        ("I(total + east) ~ x + s(z) + fe(unit)", r"exact function of x, s\(z\), fe\(unit\)"),
        ("east ~ L(east) + x", r"exact function of L\(east\)"),
        ("y ~ x + fe(unit) + re(region)", r"re\(region\) is absorbed by fe\(unit\)"),
        ("y ~ x + re(unit) + re(east)", r"re\(east\) has the same groups as re\(unit\)"),
        ("y ~ x + C(region) + re(region)", r"repeats the dummies of C\(region\)"),
        ("y ~ x + re(z)", r"re\(z\) has one row a group"),
    ],
)
@pytest.mark.parametrize("copies", [1, 3])
def test_what_the_data_cannot_identify_is_refused_by_name(formula, message, copies):
    data = pd.concat(
        [DATA.assign(year=DATA["year"] + 7 * k, z=DATA["z"] + k) for k in range(copies)]
    )
    data = data.assign(total=3 + data["x"] - 2 * data["z"], region=data["unit"] % 4)
    with pytest.raises(bsp.BayespatialError, match=message):
        model(formula, data)


@pytest.mark.parametrize(
    "terms, options",
    [
        ("s(x, by=C(g))", {}),
        ("W(s(x, by=C(g)))", {}),
        ("C(g):C(h)", {}),
        ("C(g) + C(h)", {}),
        ("te(x, z, k=45) + te(x, w, k=45) + te(z, w, k=45)", {}),
        ("C(g % 600)", {"varying": "s(x)"}),
    ],
)
def test_too_many_coefficients_are_refused_before_a_smooth_is_built(terms, options, monkeypatch):
    rng, rows = np.random.default_rng(0), np.arange(6400)
    data = pd.DataFrame(rng.normal(size=(6400, 4)), columns=list("yxzw"))
    monkeypatch.delattr("bayespatial.terms.smooth.Smooth._learn_moments")
    with pytest.raises(bsp.BayespatialError, match="of them. The limit is 5,000"):
        bsp.Model(f"y ~ {terms}", data.assign(g=rows % 3100, h=rows // 2), **options)
