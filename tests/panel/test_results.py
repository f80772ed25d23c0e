"""Predictions, simulations and the other results of a panel."""

import numpy as np
import pandas as pd
import pytest
from panels import DYNAMIC, IDS, QUICK, dense_model, panel, read

import bayespatial as bsp
from bayespatial.cli import main

DATA, W, MATRIX = panel(periods=8)
EARLY, LATE = DATA[DATA["year"] < 1995], DATA[DATA["year"] >= 1995]
pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")


def cells(table):
    return pd.MultiIndex.from_frame(table[["unit", "year"]])


def dense_prediction(data, new, p):
    """The mean and sd of the new rows given all the others that have a lag."""
    ids = cells(data[data["year"] > 1990])
    (R, mean), is_new = dense_model(data, ids, MATRIX, p), ids.isin(cells(new))
    own, y = R[:, is_new], read(data, ids, "y")[~is_new]
    found = np.linalg.lstsq(own, mean - R[:, ~is_new] @ y)[0]
    sd = p["sigma"] * np.sqrt(np.linalg.inv(own.T @ own).diagonal())
    return pd.DataFrame({"estimate": found, "sd": sd}, ids[is_new]).loc[cells(new)]


@pytest.mark.long
@pytest.mark.parametrize("error", [None, W])
@pytest.mark.parametrize("kind", ["conditional", "reduced"])
def test_forecasts_carry_the_predictions_forward_and_never_read_the_outcomes(kind, error):
    fit = bsp.Model(DYNAMIC, EARLY, lag=W, error=error, **IDS).estimate(
        "ml", robust=False, adjust="fe"
    )
    expected = dense_prediction(DATA, LATE, fit.summary()["estimate"])
    found = fit.predict(LATE.assign(y=1e6), kind)
    assert found.index.equals(cells(LATE))
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-8)
    mean = fit.predict(LATE.drop(columns="y"), kind, noise=False)
    assert (found["sd"] > 0.9 * expected["sd"]).all() and (found["sd"] > mean["sd"]).all()


def test_a_missing_cell_is_filled_from_its_neighbours_its_past_and_its_future():
    gaps = DATA[(DATA["unit"] < 105) & DATA["year"].isin([1992, 1993, 1996])]
    for data in (DATA.drop(gaps.index), DATA.assign(y=DATA["y"].drop(gaps.index))):
        fit = bsp.Model(DYNAMIC, data, lag=W, missing="drop", **IDS).estimate("ml")
        expected = dense_prediction(DATA, gaps, fit.summary()["estimate"])
        np.testing.assert_allclose(fit.predict(gaps)["estimate"], expected["estimate"], atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["conditional", "reduced"])
def test_forecast_intervals_have_the_models_own_spread(kind):
    data, weights, matrix = panel(12, 203)
    early, late = data[data["year"] < 2190], data[data["year"] >= 2190]
    fit = bsp.Model(DYNAMIC, early, lag=weights, **IDS).sample(seed=1, progressbar=False)
    p = fit.summary()["estimate"]
    R = dense_model(data, cells(late), matrix, p)[0]
    expected = p["sigma"] * np.linalg.norm(np.linalg.inv(R), axis=1)
    np.testing.assert_allclose(
        fit.predict(late, kind, draws=4000)["sd"], expected, rtol=4.5 / np.sqrt(8000)
    )


def test_the_whole_table_gives_the_fitted_rows_predictions():
    fit = bsp.Model(DYNAMIC + " + fe(unit)", DATA, lag=W, **IDS).estimate("ml")
    with pytest.warns(bsp.DataWarning, match="14 rows that only serve as lags"):
        pd.testing.assert_frame_equal(fit.predict(DATA), fit.predict())
    raised = DATA.assign(x=DATA["x"] + (DATA["year"] == 1993))
    change = (
        (fit.predict(raised, "reduced") - fit.predict(kind="reduced"))["estimate"]
        .groupby(level=1)
        .mean()
    )
    assert change[1993] == pytest.approx(fit.impacts().loc[("x", "total"), "estimate"])
    assert change[1992] == pytest.approx(0, abs=1e-10)


def test_later_periods_and_new_units_take_weights():
    own = dict.fromkeys(range(1990, 1995), W)
    fits = [
        bsp.Model("y ~ x + re(year)", EARLY, lag=lag, **IDS).estimate("reml") for lag in (own, W)
    ]
    with pytest.raises(bsp.BayespatialError, match=r"no matrix for 3 periods.*weights="):
        fits[0].predict(LATE)
    for weights in (W, dict.fromkeys([1995, 1996, 1997], W)):
        pd.testing.assert_frame_equal(fits[0].predict(LATE, weights=weights), fits[1].predict(LATE))
    old, new = DATA[DATA["unit"] > 100], DATA[DATA["unit"] == 100]
    part, whole = (
        bsp.Model("y ~ x", old, lag=w, **IDS).estimate("ml")
        for w in (W.subset(old["unit"].unique()), W)
    )
    np.testing.assert_allclose(
        part.predict(new, weights=W)["estimate"], whole.predict(new)["estimate"], atol=1e-6
    )


@pytest.mark.parametrize(
    "formula, new, kind, message",
    [
        (DYNAMIC, LATE[LATE["year"] > 1995], "reduced", r"lags of 14 rows .*1996"),
        (DYNAMIC, LATE, "trend", "every lag"),
        (DYNAMIC, LATE.drop(columns="year"), "reduced", "their period"),
        (DYNAMIC, LATE.assign(x=np.nan), "reduced", "missing values in x"),
        (DYNAMIC, DATA.assign(x=0.0), "conditional", "reuses"),
        ("y ~ x + fe(year)", LATE, "reduced", r"re\(year\)"),
    ],
)
def test_what_cannot_be_predicted_is_named(formula, new, kind, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(formula, EARLY, lag=W, **IDS).estimate("ml").predict(new, kind)


@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_a_simulation_runs_forward_from_the_first_period(missing):
    data = panel(missing=missing)[0]
    model = bsp.Model(DYNAMIC, data, lag=W, **IDS)
    truth = bsp.simulate(model, {"rho": 0.3, "L(y)": 0.4, "sigma": 1e-9}, seed=1)
    R, mean = dense_model(data, model.ids, MATRIX, truth.truth)
    np.testing.assert_allclose(truth.response, np.linalg.solve(R, mean), atol=1e-6)
    again = bsp.Model(DYNAMIC, truth.data, lag=W, **IDS).spec.design.matrix()
    np.testing.assert_allclose(truth.model.spec.design.matrix(), again)
    with pytest.raises(bsp.BayespatialError, match="explosive"):
        bsp.simulate(model, {"rho": 0.6, "L(y)": 0.6, "W(L(y))": 0.0})


NEAR = bsp.Weights.knn(DATA, ("east", "north"), k=2, id="unit")
CHOICES = {
    "errors": ("y ~ L(y) + x + W(x) + fe(unit) + fe(year)", {"error": NEAR}),
    "random": ("y ~ x + s(z, k=5) + re(unit) + re(year)", {}),
    "varying": ("y ~ L(y) + x + fe(unit)", {"varying": "s(z, k=4)", "noise": "~ w"}),
    "student": ("y ~ L(y) + x + fe(year)", {"noise": "student"}),
    "instruments": ("y ~ L(y) + q + fe(unit)", {"instruments": {"q": ["w", "L(w)"]}}),
    "mixture": ("y ~ L(y) + W(L(y)) + x + fe(unit)", {"lag": bsp.Mixture({"a": W, "b": NEAR})}),
    "decay": (
        "y ~ x + fe(unit)",
        {"lag": bsp.Decay.from_coords(DATA, ("east", "north"), id="unit", k=1, scale=100)},
    ),
    "trend": (
        "y ~ x + te(east, north, year, k=4)",
        {"lag": {y: W if y % 2 else NEAR for y in range(1990, 1998)}},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CHOICES)
def test_any_choice_gives_every_result_and_saves(name, tmp_path):
    (formula, options), data = CHOICES[name], DATA.iloc[6:]
    model = bsp.Model(formula, data, **{"lag": W, **IDS, **options})
    fit, variable = model.sample(method="collapsed", **QUICK), "q" if "q" in formula else "x"
    fit.save(tmp_path / "fit.nc")
    loaded, new = bsp.load(tmp_path / "fit.nc"), DATA.iloc[:6].query("year > 1990")
    results = [
        lambda f: f.impacts(horizon=2, draws=20),
        lambda f: f.impacts(horizon="long", draws=20),
        lambda f: f.unit_impacts(variable, draws=20),
        lambda f: f.pairwise_impacts(variable, period=1993, draws=20),
        lambda f: f.predict(new, draws=20),
        lambda f: f.predict(new, "reduced", draws=20),
        lambda f: f.serial_correlation(),
    ]
    for result in results:
        assert np.isfinite(table := result(fit)).all(axis=None)
        pd.testing.assert_frame_equal(table, result(loaded))
    assert np.isfinite(fit.loo().elpd_i).all()
    assert bsp.simulate(loaded.model, seed=1).model.ids.equals(model.ids)


def test_weights_are_selected_in_a_dynamic_panel():
    data, weights, matrix = panel(80)
    candidates = {
        "true": dict.fromkeys(range(1990, 1996), weights),
        "other": bsp.Weights(matrix.to_numpy(), ids=matrix.index[::-1]),
    }
    found = bsp.select_weights(DYNAMIC + " + sin(z) + fe(unit)", data, candidates, **IDS, **QUICK)
    assert found.choice == "true" and found.decisive
    long_run = found.impacts("x", horizon="long").loc[("x", "total")]
    assert long_run["lower"] < 1 / (1 - 0.3 - 0.4 - 0.1) < long_run["upper"]


def test_residuals_are_checked_by_period_and_over_time():
    data, weights, matrix = panel(60, rho=0.0, gamma=0.6, eta=0.0)
    is_odd = data["year"] == 1993
    data.loc[is_odd, "y"] += data["east"] / 150
    fit = bsp.Model("y ~ x + sin(z) + fe(unit) + fe(year)", data, **IDS).estimate("ml")
    table = fit.moran(weights, by_period=True).xs("filtered", level="residuals")
    residual = fit.residuals()["estimate"].xs(1993, level="year")[matrix.index]
    assert table["estimate"].idxmax() == 1993 and table.loc[1993, "p_value"] < 0.01
    assert table.loc[1993, "estimate"] == pytest.approx(
        residual @ matrix @ residual / (residual @ residual)
    )
    assert fit.serial_correlation().loc[1, "p_value"] < 0.01
    pooled, one = (fit.semivariogram(coords=("east", "north"), period=p) for p in (None, 1993))
    assert (pooled["pairs"].to_numpy() == 6 * one["pairs"].to_numpy()).all()


def test_a_map_shows_one_period_and_says_which():
    fit = bsp.Model("y ~ x + fe(unit)", DATA, lag=W, **IDS).estimate("ml")
    ax = fit.plot_map("filtered", coords=("east", "north"), period=1993)
    shown = pd.Series(
        np.asarray(ax.collections[0].get_array()), np.asarray(ax.collections[0].get_offsets()[:, 0])
    )
    own = DATA[DATA["year"] == 1993]
    np.testing.assert_allclose(shown[own["east"]], fit.residuals()["estimate"][cells(own)])
    assert ax.figure.axes[-1].get_ylabel().endswith("1993")
    assert (
        len(fit.plot_map(fit.fixed_effects(), coords=("east", "north")).collections[0].get_array())
        == 14
    )
    with pytest.raises(bsp.BayespatialError, match="period 2050"):
        fit.plot_map("raw", coords=("east", "north"), period=2050)


def test_a_surface_in_time_is_that_of_one_period():
    data, _, _ = panel(n=40, periods=5)
    data["y"] += 3 * (data["year"] - 1992) * (1 + data["east"] / data["east"].max())
    fit = bsp.Model("y ~ x + te(east, north, year, k=4)", data, **IDS).estimate("reml")
    for year in (1990, 1994):
        ax = fit.plot_map(surface=True, period=year)
        levels, own = ax.collections[0].levels, fit.term()["estimate"].xs(year, level="year")
        np.testing.assert_allclose(levels[[0, -1]], own.agg(["min", "max"]), atol=np.ptp(own) / 5)
        assert ax.figure.axes[-1].get_ylabel() == f"spatial trend, {year}"
    turned = bsp.Model("y ~ te(year, east, north, k=4)", data, **IDS).estimate("reml")
    with pytest.raises(bsp.BayespatialError, match="varies within a period"):
        turned.plot_map(surface=True)


def test_groups_of_a_panel_pair_only_within_periods():
    fit = bsp.Model("y ~ x", DATA, lag=W, **IDS).estimate("ml")
    groups = pd.Series(W.ids % 2, W.ids)
    pairs = fit.pairwise_impacts("x")["estimate"].unstack().loc[groups == 0, groups == 1]
    assert fit.group_impacts("x", groups, "pair").loc[(0, 1), "estimate"] == pytest.approx(
        pairs.mean(axis=None)
    )


def test_the_command_takes_a_panel(tmp_path, capsys):
    DATA.to_csv(tmp_path / "panel.csv", index=False)
    W.write(tmp_path / "w.gal")
    options = ["--lag", tmp_path / "w.gal", "--id", "unit", "--time", "year", "--out", tmp_path]
    assert (
        main(["fit", *map(str, [tmp_path / "panel.csv", "y ~ L(y) + x + fe(unit)", *options])]) == 0
    )
    assert "in the long run" in capsys.readouterr().out
    saved = bsp.load(tmp_path / "fit.nc").impacts(horizon="long")["estimate"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "long_run.csv")["estimate"], saved)


def test_the_command_takes_serial_errors(tmp_path, capsys):
    DATA.to_csv(tmp_path / "panel.csv", index=False)
    command = ["fit", str(tmp_path / "panel.csv"), "y ~ x", "--id", "unit", "--time", "year"]
    assert main([*command, "--serial", "ar1", "--out", str(tmp_path)]) == 0
    expected = bsp.Model("y ~ x", DATA, serial="ar1", **IDS).sample(seed=1).summary()
    written = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    np.testing.assert_allclose(written.loc["ar1"], expected.loc["ar1"], rtol=1e-5)
    assert main([*command, "--serial", "ar2"]) == 1
    assert "'ar1'" in capsys.readouterr().err
