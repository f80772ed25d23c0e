"""An effect passes through every term that holds its variable."""

import numpy as np
import pandas as pd
import pytest
from cases import world

import bayespatial as bsp

QUIET = {"seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")


def fitted(terms, method="ml"):
    data, W, _ = world()
    data["pop"] = data["z"] ** 2
    data["gdp"], data["cap"] = data["pop"] * np.exp(data["x"]), data["east"] + 1
    return bsp.Model(f"y ~ {terms}", data, lag=W).estimate(method), data


def predicted(fit, data, kind, **changed):
    return fit.predict(data.assign(**changed), kind, noise=False, draws=2)["estimate"]


@pytest.mark.parametrize(
    "terms",
    [
        "x * z",
        "x:z + g",
        "x * g",
        "x + I(x * z) + I(x**2)",
        "x + I(x / z)",
        "x + s(z, k=5, by=x) + x:g",
        "x + te(x, z, k=4)",
    ],
)
def test_a_coefficient_is_the_slope_of_the_trend(terms):
    fit, data = fitted(terms, "reml")
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(bsp.DataWarning)
        up, down = (predicted(fit, data, "trend", x=data["x"] + step) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(fit.coefficients("x")["estimate"], (up - down) / 2e-6, atol=1e-5)


def test_the_coefficients_of_a_level_and_of_an_interaction_pass_through_longer_ones():
    fit, data = fitted("x * z * g")
    b, change = fit.summary()["estimate"], predicted(fit, data, "trend", g="b")
    np.testing.assert_allclose(
        fit.coefficients("g[T.b]")["estimate"], change - predicted(fit, data, "trend", g="a")
    )
    expected = b["x:z"] + data["g"].map({"a": 0, "b": b["x:z:g[T.b]"], "c": b["x:z:g[T.c]"]})
    np.testing.assert_allclose(fit.coefficients("x:z")["estimate"], expected)


def test_a_systems_coefficient_passes_through_interactions():
    data = world()[0]
    fit = bsp.System({"y": "y ~ x * z"}, data).estimate("2sls")
    b = fit.summary()["estimate"]
    np.testing.assert_allclose(
        fit.coefficients("y: x")["estimate"], b["y: x"] + b["y: x:z"] * data["z"]
    )


def test_an_impact_along_a_moderator():
    fit, _ = fitted("x * z + g:z + g + W(x:z)")
    b, z = fit.summary()["estimate"], np.array([1.5, 2.0, 3.5])
    own = b["x"] + b["x:z"] * z
    for effect, expected in (("total", (own + b["W(x:z)"] * z) / (1 - b["rho"])), ("partial", own)):
        np.testing.assert_allclose(fit.curve("x", effect, z, over="z")["estimate"], expected)
    np.testing.assert_allclose(fit.curve("x", "coefficient", z)["estimate"], own)
    level = (b["g[T.b]"] + b["g[T.b]:z"] * z) / (1 - b["rho"])
    np.testing.assert_allclose(fit.curve("g[T.b]", "total", z, over="z")["estimate"], level)


@pytest.mark.parametrize(
    "terms, rows",
    [
        ("log(pop) + log(gdp/pop)", ["log(pop)", "log(gdp/pop)"]),
        ("log(gdp/pop) + log(cap/pop)", ["log(gdp/pop)", "log(cap/pop)"]),
        ("pop + I(gdp/pop)", ["pop", "gdp"]),
        ("x + I(x * z)", ["x", "z"]),
        ("x + I(x > 0)", ["x", "I(x > 0)"]),
        ("I(x > 0) + I(x > 1)", ["I(x > 0)", "I(x > 1)"]),
        ("z + I(z * (x > 0))", ["z", "x > 0"]),
        ("z + I((z - 2) * (z > 2))", ["z"]),
        ("z + floor(z)", ["z", "floor(z)"]),
        ("I(g == 'a')", ["I(g == 'a')"]),
        ("x + g + x:I(g == 'b')", ["x", "g[T.b]", "g[T.c]"]),
    ],
)
def test_the_rows_are_one_consistent_set(terms, rows):
    assert list(fitted(terms)[0].impacts().index.unique("variable")) == rows


def test_a_ratio_and_its_denominator_each_hold_the_other_still():
    fit, _ = fitted("log(pop) + log(gdp/pop)")
    b, total = fit.summary()["estimate"], fit.impacts().xs("total", level="effect")["estimate"]
    np.testing.assert_allclose(total, b[total.index] / (1 - b["rho"]))


def test_a_level_passes_through_every_spelling_of_its_category():
    fit, data = fitted("g + x + x:I(g == 'b') + z:C(g, contr.sum)")
    change = predicted(fit, data, "reduced", g="b") - predicted(fit, data, "reduced", g="a")
    assert fit.impacts().loc[("g[T.b]", "total"), "estimate"] == pytest.approx(change.mean())


@pytest.mark.parametrize("step", ["I(x > 0)", "C(x > 0)"])
def test_a_curve_takes_the_jump_that_a_slope_leaves_out(step):
    fit, _ = fitted(f"x + {step}")
    curve = fit.curve("x", at=[-1e-9, 1e-9])["estimate"]
    assert curve.diff().iloc[1] == pytest.approx(fit.summary()["estimate"].iloc[-1])
    with pytest.warns(bsp.DataWarning, match="leave out the jump"):
        fit.impacts("x")


def test_only_a_smooth_is_said_to_continue_linearly():
    fit, _ = fitted("poly(z, 2) + s(x, k=5)", "reml")
    for variable, ending in (("z", r"\d\.$"), ("x", r"linearly\.$")):
        with pytest.warns(bsp.DataWarning, match=ending):
            fit.curve(variable, at=[9])


def test_the_fit_that_select_weights_chooses_can_predict():
    data, xy = world(90)[0], ("east", "north")
    old, new = data[:80], data[80:]
    candidates = {k: bsp.Weights.knn(old, xy, k=k) for k in (4, 12)}
    selection = bsp.select_weights("y ~ x + g", old, candidates, robust=False, draws=500, **QUIET)
    fit = selection.fits[selection.choice]
    pd.testing.assert_frame_equal(fit.predict(old, "reduced"), fit.predict(kind="reduced"))
    rise = predicted(fit, old, "reduced", x=old["x"] + 1) - predicted(fit, old, "reduced")
    total = fit.impact_draws("x", draws=2).posterior["total"]
    assert rise.mean() == pytest.approx(float(total.mean()))
    table = fit.predict(new, weights=bsp.Weights.knn(data, xy, k=int(selection.choice)))
    assert ((table["lower"] < new["y"]) & (new["y"] < table["upper"])).sum() >= 8


@pytest.mark.parametrize("groups", [30, 150])
@pytest.mark.parametrize("method", ["sample", "reml", "system"])
def test_a_new_group_gets_the_spread_between_groups(groups, method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(groups), 4), "x": rng.normal(size=4 * groups)})
    data["y"] = data["x"] + 2 * rng.normal(size=groups)[data["g"]] + rng.normal(size=len(data))
    new, formula = pd.DataFrame({"g": [-1, -1, -2], "x": 0.0}), "y ~ x + re(g)"
    if method == "system":
        fit = bsp.System({"y": formula}, data, tails="normal").sample(250, **QUIET)
    else:
        model = bsp.Model(formula, data)
        fit = model.sample(**QUIET) if method == "sample" else model.estimate(method)
    with pytest.warns(bsp.DataWarning, match="groups that were not fitted"):
        table = fit.predict(new) if method == "system" else fit.predict(new, noise=False)
    rows = fit.summary().rename(lambda row: row.removeprefix("y: "))
    tau, level = rows.loc["tau[re(g)]"], rows.loc["Intercept"]
    spread = np.sqrt(tau["estimate"] ** 2 + (method != "reml") * tau["sd"] ** 2 + level["sd"] ** 2)
    np.testing.assert_allclose(table["sd"], spread, rtol=4.5 / np.sqrt(2000))
    np.testing.assert_array_equal(table.iloc[0], table.iloc[1])
