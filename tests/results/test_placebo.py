"""Made-up variables keep what they should, and a placebo's table follows from its refits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import world

import bayespatial as bsp
from bayespatial.base.parallel import generator, spawn_seeds
from bayespatial.diagnostics.placebo import MadeUpTables

KEYS = {"id": "id", "time": "year"}


def made_up(model, name, number=40, clusters=()):
    rng = np.random.default_rng(0)
    tables = MadeUpTables(model.spec, name, None, clusters, rng)
    return [tables.draw(rng)[name] for _ in range(number)]


def moran(values, matrix):
    centred = np.asarray(values, float) - np.mean(np.asarray(values, float), axis=0)
    return (centred * (matrix @ centred)).sum() / (centred**2).sum()


def assert_typical(real, others):
    """The real map is one more draw, so the made-up ones' own spread is the yardstick."""
    assert abs(real - np.mean(others)) < 2 * np.std(others) + 0.02


def panel(n=60, periods=8, seed=0):
    """x is smooth in space and persists in time. `first` is the start of `law`."""
    (units, W, matrix), rng = world(n), np.random.default_rng(seed)
    shocks = np.linalg.solve(np.eye(n) - 0.8 * matrix, rng.normal(size=(n, periods)))
    cells = pd.MultiIndex.from_product([units.index, range(periods)], names=["id", "year"])
    x = (shocks.cumsum(axis=1) + 20 * rng.normal(size=(n, 1))).ravel()
    first = np.repeat(rng.choice([3, 5, np.nan], n), periods)
    data = pd.DataFrame({"x": x, "first": first}, cells).reset_index()
    data["law"] = data["year"] >= data["first"]
    return data.assign(y=3 * data["law"] + rng.normal(size=len(data))), W, matrix


@pytest.mark.parametrize("rho", [-0.8, 0, 0.6, 0.95])
@pytest.mark.parametrize("is_binary", [False, True])
def test_a_map_keeps_its_values_and_its_smoothness(rho, is_binary):
    data, W, matrix = world(400)
    x = np.linalg.solve(np.eye(400) - rho * matrix, data["x"])
    data["x"] = x > np.quantile(x, 0.7) if is_binary else x
    maps = made_up(bsp.Model("y ~ x", data, lag=W), "x")
    assert all(sorted(each) == sorted(data["x"]) for each in maps)
    for links in (matrix, np.linalg.matrix_power(matrix, 6)):
        assert_typical(moran(data["x"], links), [moran(each, links) for each in maps])
    alike = [np.corrcoef(each, data["x"])[0, 1] for each in maps]
    assert abs(np.mean(alike)) < 4 * np.std(alike) / np.sqrt(len(alike))


def test_a_panel_keeps_its_variation_within_units():
    data, W, matrix = panel()
    model = bsp.Model("y ~ x + fe(id)", data.sample(frac=1, random_state=0), lag=W, **KEYS)

    def features(x):
        wide = x.unstack().loc[W.ids].to_numpy()
        rest = wide - wide.mean(axis=0) - wide.mean(axis=1, keepdims=True) + wide.mean()
        return moran(rest, matrix), moran(rest.T, np.eye(8, k=1)), np.log(rest.std())

    found = np.array([features(each) for each in made_up(model, "x")])
    for real, others in zip(features(model.spec.given["x"]), found.T):
        assert_typical(real, others)


def test_a_variable_under_log_stays_positive_and_keeps_its_gaps():
    data, W, _ = panel()
    data["x"] = np.exp(data["x"] / 5).mask(data.index % 37 == 0)
    with pytest.warns(bsp.BayespatialWarning):
        model = bsp.Model("y ~ log(x) + fe(id)", data, lag=W, missing="drop", **KEYS)
    for each in made_up(model, "x", 5):
        assert each.min() > 0
        assert each.isna().equals(model.spec.as_given["x"].isna())


@pytest.mark.parametrize(("term", "name"), [("law", "law"), ("event(first)", "first")])
def test_a_policy_keeps_its_histories(term, name):
    data, W, _ = panel()
    model = bsp.Model(f"y ~ {term} + fe(id) + fe(year)", data, lag=W, **KEYS)
    real = model.spec.given[name]
    for each in made_up(model, name, 5):
        histories = [sorted(map(tuple, v.fillna(-1).unstack().to_numpy())) for v in (each, real)]
        assert histories[0] == histories[1]
        assert each.dtype == real.dtype and not each.equals(real)


def test_a_policy_of_states_is_shuffled_among_states():
    data, W, _ = world(120)
    data["state"] = data["east"].rank().astype(int) // 8
    data["law"] = data["state"] % 2
    model = bsp.Model("y ~ law", data, lag=W, cluster="state")
    for each in made_up(model, "law", 5, ["state"]):
        assert (each.groupby(data["state"]).nunique() == 1).all()
        assert each.groupby(data["state"]).first().sum() == 8


@pytest.fixture(scope="module")
def small():
    data, W, _ = world(60)
    data = data.assign(state=np.arange(60) // 3, noise=np.random.default_rng(1).normal(size=60))
    fit = bsp.Model("y ~ x + noise", data).estimate("ols", cluster="state")
    return data, W, fit


def test_the_table_follows_from_refits_with_the_same_options(small):
    data, W, fit = small
    table = fit.placebo("noise", 19, weights=W, seed=3)
    first, *seeds = spawn_seeds(3, 20)
    tables = MadeUpTables(fit.spec, "noise", W, [], generator(first))
    models = (bsp.Model("y ~ x + noise", tables.draw(generator(seed))) for seed in seeds)
    refits = pd.DataFrame(
        [m.estimate("ols", cluster="state").impacts("noise").iloc[0] for m in models]
    )
    row = table.loc["noise", "direct"]
    strength = (refits["estimate"] / refits["sd"]).abs()
    assert row["p_value"] == (1 + (strength >= abs(row["estimate"] / row["sd"])).sum()) / 20
    assert row["found"] == (refits["lower"] * refits["upper"] > 0).mean()
    np.testing.assert_allclose(table.attrs["sds"]["noise", "direct"], refits["sd"])
    assert list(table.index.unique("effect")) == ["direct", "total"]
    assert fit.spec.given["noise"].equals(data["noise"])
    ax = fit.plot_placebo(table)
    assert sum(bar.get_height() for bar in ax.patches) == 19
    assert ax.lines[-1].get_xdata()[0] == row["estimate"] / row["sd"]
    plt.close("all")


def test_failures_are_counted(small, monkeypatch):
    _, W, fit = small
    refit, calls = fit._refit(), iter(range(99))

    def sometimes(model, seed):
        if next(calls) % 5 == 0:
            raise bsp.BayespatialError("No luck.")
        return refit(model, seed)

    monkeypatch.setattr(fit, "_refit", lambda: sometimes)
    with pytest.warns(bsp.ConvergenceWarning, match="4 of 20 refits failed.*No luck"):
        row = fit.placebo("x", 20, weights=W).iloc[0]
    assert (row["refits"], row["failed"], row["p_value"]) == (16, 4, 1 / 17)


def test_what_cannot_be_made_up_is_refused(small, tmp_path):
    data, W, fit = small
    fit.save(tmp_path / "fit.nc")
    with_instrument = bsp.Model("y ~ x", data.assign(v=data.x + data.noise), instruments={"x": "v"})
    common = bsp.Model("y ~ post", panel()[0].eval("post = year > 3"), **KEYS)
    for call, message in [
        (lambda: fit.placebo("y"), "no regressor"),
        (lambda: fit.placebo("x"), "Pass some as weights="),
        (lambda: fit.placebo("x", 5), "refits"),
        (lambda: bsp.load(tmp_path / "fit.nc").placebo("x", weights=W), "had options"),
        (lambda: with_instrument.estimate("2sls").placebo("x"), "endogenous"),
        (lambda: common.estimate("ols").placebo("post"), "same history"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            call()


@pytest.mark.long
def test_a_posterior_finds_a_real_policy():
    data, W, _ = panel(40, 6)
    fit = bsp.Model("y ~ event(first) + fe(id) + fe(year)", data, lag=W, **KEYS).sample(seed=1)
    row = fit.placebo("first", 19).loc["event(first)", "direct"]
    assert (row["p_value"], row["failed"]) == (0.05, 0)


@pytest.mark.long
def test_workers_change_nothing(small):
    _, W, fit = small
    pd.testing.assert_frame_equal(*(fit.placebo("x", 19, weights=W, n_jobs=n) for n in (1, 2)))
