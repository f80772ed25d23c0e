"""The controls that a default model adds: row sums, the groups' means and first periods."""

import warnings

import numpy as np
import pandas as pd
import pytest
from panels import IDS, QUICK

import bayespatial as bsp

XY = ("east", "north")


def with_islands(n=120, seed=1, normalize="row"):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 2)), columns=XY)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        W = bsp.Weights.distance(data, XY, threshold=1 / np.sqrt(n), normalize=normalize)
    A = W.sparse.toarray()
    data["x"], data["q"], noise = rng.normal(size=(3, n))
    data["x"] += data["q"]
    rho = 0.5 / np.abs(np.linalg.eigvals(A)).max()
    data["y"] = np.linalg.solve(np.eye(n) - rho * A, data["x"] + 0.5 * A @ data["x"] + noise)
    return data.assign(sums=A.sum(axis=1), count=rng.poisson(np.exp(2 + data["y"] / 5))), W


def long_table(n, periods, **columns):
    cells = {"unit": np.tile(np.arange(n), periods), "year": np.repeat(np.arange(periods), n)}
    return pd.DataFrame(cells | {name: np.ravel(values) for name, values in columns.items()})


def neighbours(n, rng):
    W = bsp.Weights.knn(pd.DataFrame(rng.uniform(size=(n, 2)), columns=XY), XY, k=5)
    return W, W.sparse.toarray()


def correlated(n=200, periods=4, gamma=0.0, share=1.0, trend=0.0, seed=1):
    rng = np.random.default_rng(seed)
    (W, A), level, slope = neighbours(n, rng), *rng.normal(size=(2, n))
    S, effects = np.linalg.inv(np.eye(n) - 0.3 * A), share * level + rng.normal(size=n)
    x, y = level + rng.normal(size=(30 + periods, n)), np.zeros((30 + periods, n))
    for t in range(1, len(y)):
        trends = trend * slope * (t - 30 - periods / 2)
        y[t] = S @ (gamma * y[t - 1] + x[t] + effects + trends + rng.normal(size=n))
    return long_table(n, periods, y=y[30:], x=x[30:]), W, A


@pytest.mark.parametrize("normalize", ["row", "none"])
@pytest.mark.parametrize("method", ["ml", "reml", "2sls", "gmm"])
def test_the_row_sums_are_a_regressor_of_every_estimator(method, normalize):
    data, W = with_islands(normalize=normalize)
    data[["x", "y"]] += [20, 50]
    options = {"adjust": False} if method.endswith("ml") else {}
    ours = bsp.Model("y ~ x + W(x)", data, lag=W, robust=False).estimate(method, **options)
    written = bsp.Model("y ~ x + W(x) + sums", data, lag=W, adjust=False).estimate(method)
    rows = ["rho", "sigma", "x", "W(x)"]
    assert list(ours.summary().index.drop("Intercept")) == rows
    pd.testing.assert_frame_equal(ours.summary().loc[rows], written.summary().loc[rows], rtol=1e-4)
    assert list(ours.impacts().index.unique("variable")) == ["x"]
    for kind in ("reduced", "conditional"):
        first, second = (fit.predict(kind=kind)["estimate"] for fit in (ours, written))
        np.testing.assert_allclose(first, second, atol=2e-3)


def learned(data, W, kind):
    if kind == "mixture":
        return bsp.Mixture({"band": W, "nearest": bsp.Weights.knn(data, XY, k=3)})
    return bsp.Decay.from_coords(data, XY, k=1, scale=0.05) if kind == "decay" else W


@pytest.mark.parametrize(
    ("kind", "role", "options"),
    [
        ("fixed", "lag", {}),
        ("fixed", "lag", {"terms": "x + W(x) + fe(I(east > 0.5))"}),
        ("fixed", "durbin", {}),
        ("fixed", "error", {}),
        ("fixed", "lag", {"terms": "x", "instruments": {"x": ["q", "W(q)"]}}),
        ("mixture", "lag", {}),
        ("decay", "lag", {}),
    ],
)
def test_a_posterior_does_not_depend_on_the_zeros(kind, role, options):
    data, W = with_islands(60)
    options = options | {role: learned(data, W, kind)}
    formula = "y ~ " + options.pop("terms", "x + W(x)")
    moved = data.assign(y=data["y"] + 1e3, x=data["x"] - 300, q=data["q"] + 70)
    fits = [bsp.Model(formula, table, **options).sample(**QUICK) for table in (data, moved)]
    first, second = (fit.summary().filter(regex="^(?!.*Intercept)", axis=0) for fit in fits)
    assert ((first["estimate"] - second["estimate"]).abs() < 0.02 * first["sd"]).all()
    assert abs(fits[0].info["log_evidence"] - fits[1].info["log_evidence"]) < 0.01
    first, second = (fit.predict(kind="reduced", seed=1)["estimate"] for fit in fits)
    np.testing.assert_allclose(second - first, 1e3, atol=0.02)
    assert "row sums of W" in repr(fits[0])


@pytest.mark.long
def test_a_rate_does_not_depend_on_the_unit_of_its_exposure():
    data, W = with_islands(60)
    formula = "count ~ x + offset(log(people))"
    models = [bsp.Model(formula, data.assign(people=k), lag=W, family="poisson") for k in (1, 1e5)]
    first, second = (model.sample(**QUICK).summary().loc["rho"] for model in models)
    assert abs(first["estimate"] - second["estimate"]) < 0.5 * first["sd"]


def test_the_series_estimate_does_not_depend_on_the_zeros():
    data, W = with_islands()
    moved, decay = data.assign(y=data["y"] + 100, x=data["x"] - 30), learned(data, W, "decay")
    models = [bsp.Model("y ~ x + W(x) + q", table, lag=decay) for table in (data, moved)]
    first, second = (m.estimate("np2sls", bootstrap=20).summary().drop("Intercept") for m in models)
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


def test_a_model_gets_only_the_controls_that_it_needs():
    data, W = with_islands()
    for formula, options in [
        ("y ~ x", {"lag": bsp.Weights.knn(data, XY, k=4)}),
        ("y ~ x", {"error": W}),
        ("y ~ x + sums", {"lag": W}),
        ("y ~ x + W(1 + x)", {"lag": W}),
        ("y ~ 0 + x", {"lag": W}),
        ("I(y > 0) ~ x", {"lag": W, "family": "probit"}),
    ]:
        assert "controls" not in repr(bsp.Model(formula, data, **options))
    assert "controls" in repr(bsp.Model("y ~ 0 + C(q > 0) + x", data, lag=W))
    with pytest.warns(bsp.DataWarning, match="island"):
        assert "controls" not in repr(bsp.Model("y ~ x", data, lag=W, adjust=False))


def test_new_units_have_the_row_sums_of_their_weights():
    data, W = with_islands()
    old, ids = data.iloc[:100], list(range(100))
    options = {"lag": W.subset(ids), "robust": False}
    old = old.assign(sums=options["lag"].sparse.sum(axis=1), y=old["y"] + 50)
    fit = bsp.Model("y ~ x", old, **options).estimate("ml", adjust=False)
    b = bsp.Model("y ~ x + sums", old, **options).estimate("ml", adjust=False).summary()["estimate"]
    trend = b["Intercept"] + b["x"] * data["x"] + b["sums"] * data["sums"]
    expected = np.linalg.solve(np.eye(len(data)) - b["rho"] * W.sparse.toarray(), trend)
    found = fit.predict(data.iloc[100:], weights=W, kind="reduced")["estimate"]
    np.testing.assert_allclose(found, expected[100:], atol=1e-3)


def test_a_simulation_follows_the_formula_and_its_model_has_the_controls(tmp_path):
    data, W = with_islands()
    values = {"rho": 0.5, "sigma": 1e-6, "Intercept": 3.0, "x": 1.0}
    simulation = bsp.simulate(bsp.Model("y ~ x", data, lag=W), values, seed=1)
    y = simulation.response.to_numpy()
    np.testing.assert_allclose(y - 0.5 * W.sparse @ y, 3 + data["x"], atol=1e-4)
    assert "row sums" in repr(simulation.model)
    (fit := bsp.Model("y ~ x", data, lag=W).sample(**QUICK)).save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        bsp.load(tmp_path / "fit.nc").predict(seed=1), fit.predict(seed=1)
    )


def test_random_effects_may_follow_a_regressor():
    data, W, A = correlated()
    direct = np.trace(np.linalg.inv(np.eye(len(A)) - 0.3 * A)) / len(A)
    model = bsp.Model("y ~ x + re(unit)", data, lag=W, **IDS)
    assert "means, neighbours for re(unit)" in repr(model)
    for fit in (model.sample(**QUICK), model.estimate("reml")):
        row = fit.impacts().loc[("x", "direct")]
        assert abs(row["estimate"] - direct) < 3 * row["sd"] < 0.15
    with pytest.warns(bsp.IdentificationWarning, match="Hausman"):
        fit = bsp.Model("y ~ x + re(unit)", data, lag=W, adjust=False, **IDS).estimate("reml")
    assert fit.summary().loc["x", "lower"] > 1


def test_beside_the_means_a_slope_is_the_one_within_the_groups():
    data, _, _ = correlated(60)
    data = data.sample(frac=0.8, random_state=1)
    fit = bsp.Model("y ~ x + re(unit)", data, **IDS).estimate("reml")
    y, x = (data[name] - data.groupby("unit")[name].transform("mean") for name in "yx")
    np.testing.assert_allclose(fit.summary().loc["x", "estimate"], x @ y / (x @ x), rtol=1e-6)


def test_a_new_group_is_predicted_by_its_own_means():
    data, _, _ = correlated(150, share=3.0)
    fit = bsp.Model("y ~ x + re(unit)", data[data["unit"] < 100]).estimate("reml")
    new = data[data["unit"] >= 100]
    with pytest.warns(bsp.DataWarning, match="not fitted"):
        errors = fit.predict(new)["estimate"] - new["y"]
    assert errors.std() < 0.6 * (new["y"] - new["x"]).std()


def test_few_groups_keep_their_degrees_of_freedom():
    data, _, _ = correlated(8, 30)
    assert "controls" in repr(bsp.Model("y ~ x + re(unit)", data))
    assert "controls" not in repr(bsp.Model("y ~ x + re(unit)", data[data["unit"] < 4]))


def test_random_trends_are_refused_beside_a_lag_in_time_and_the_remedy_holds():
    data, W, _ = correlated(100, 10, gamma=0.5, share=0.0, trend=0.15)
    with pytest.raises(bsp.BayespatialError, match=r"re\(unit, by=year\).*fe\(unit, by=year\)"):
        bsp.Model("y ~ L(y) + x + fe(unit) + re(unit, by=year)", data, lag=W, **IDS)
    model = bsp.Model("y ~ L(y) + x + fe(unit) + C(unit):year", data, lag=W, **IDS)
    row = model.sample(**QUICK).summary().loc["L(y)"]
    assert abs(row["estimate"] - 0.5) < 3 * row["sd"] < 0.15


def test_random_effects_are_conditioned_on_the_first_period():
    data, W, _ = correlated(400, 6, gamma=0.5, share=0.0)
    model = bsp.Model("y ~ L(y) + x + re(unit)", data, lag=W, **IDS)
    table = model.sample(**QUICK).summary().loc[["rho", "L(y)", "x"]]
    assert ((table["estimate"] - [0.3, 0.5, 1.0]).abs() < 3 * table["sd"]).all()
    assert table["sd"]["L(y)"] < 0.04 and "first period" in repr(model)


def test_levels_that_fixed_effects_absorb_change_nothing():
    data, W, _ = correlated(40, 8)
    levels = 1e3 * np.random.default_rng(2).normal(size=40)[data["unit"]]
    tables = data, data.assign(x=data["x"] + levels)
    formula = "y ~ x + W(x) + fe(unit) + fe(year)"
    fits = [bsp.Model(formula, table, lag=W, **IDS).sample(**QUICK) for table in tables]
    first, second = (fit.summary() for fit in fits)
    pd.testing.assert_frame_equal(first.iloc[:, :4], second.iloc[:, :4], rtol=1e-3)
    assert abs(fits[0].info["log_evidence"] - fits[1].info["log_evidence"]) < 0.01
    first, second = (fit.predict(kind="reduced", seed=1)["estimate"] for fit in fits)
    np.testing.assert_allclose(first, second, atol=0.01)


@pytest.mark.parametrize(
    ("effects", "priors"),
    [("fe(unit)", {"fe": "Normal(0, 100)"}), ("C(unit)", {"beta": "Normal(0, 100)"})],
)
def test_a_vague_prior_on_effects_keeps_the_correction_of_a_lag_in_time(effects, priors):
    data, W, _ = correlated(80, 6, gamma=0.5)
    formula, options = f"y ~ L(y) + x + {effects}", {"lag": W, "robust": False, **IDS}
    usual, vague = (
        bsp.Model(formula, data, priors=given, **options).sample(**QUICK).summary().loc["L(y)"]
        for given in (None, priors)
    )
    assert abs(usual["estimate"] - vague["estimate"]) < 0.5 * usual["sd"]
    tight = bsp.Model("y ~ x + fe(unit)", data, priors={"fe": "Normal(0, 0.01)"}, **options)
    assert "follow" not in repr(tight.priors["fe"])


def test_a_few_large_groups_get_no_crowd_of_means():
    data, _, _ = correlated(40, 10)
    data[["a", "b", "c"]] = np.random.default_rng(0).normal(size=(len(data), 3))
    assert "controls" in repr(bsp.Model("y ~ x + re(year)", data))
    assert "controls" not in repr(bsp.Model("y ~ x + a + b + c + re(year)", data))
