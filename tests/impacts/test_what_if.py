"""what_if, and impacts at held values and by group, against dense algebra."""

import decay_cases
import numpy as np
import pandas as pd
import pytest
from latents import expected, model, quickly, towns
from panels import IDS, panel

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
N = 40


def responses_of(fit, family, links):
    """Each draw's expected response, for any table."""
    smooth = bsp.basis(fit.spec.data["v"], k=5)
    draws, u = (
        fit.parameter_draws(),
        fit.idata.posterior["u"].to_numpy().reshape(len(fit.draws), -1),
    )
    scale = fit.spec.design.matrix()[:, -4].std()

    def responses(t):
        at, out = smooth.at(t["v"]), []
        for (_, d), own in zip(draws.iterrows(), u):
            S = np.linalg.inv(np.eye(N) - d["rho"] * links(d))
            trend = (
                d["Intercept"]
                + t["x"] * (d["x"] + d["x:v"] * t["v"])
                + d["W(x)"] * links(d) @ t["x"]
            )
            mean = S @ (
                trend + np.c_[at.fixed * scale, at.random] @ own + t["o"] * (family != "poisson")
            )
            sd = d.get("sigma", 1.0) * np.linalg.norm(S, axis=1)
            out.append(
                mean
                if family == "normal"
                else expected(family, mean + t["o"] * (family == "poisson"), sd)
            )
        return np.array(out)

    return responses


@pytest.mark.parametrize(
    ("family", "is_mixed"), [("normal", False), ("normal", True), ("poisson", False)]
)
def test_they_equal_dense_algebra(family, is_mixed):
    data, W, M = towns(family)
    lag, formula = (
        bsp.Mixture({"a": W, "b": M}) if is_mixed else W,
        "y ~ x + x:v + W(x) + s(v, k=5) + offset(o)",
    )
    fit = quickly(
        model(family, formula, data, lag=lag, priors={"rho": "Uniform(0, 0.6)"}),
        draws=4,
        method="collapsed",
    )
    first, second = W.sparse.toarray(), M.sparse.toarray()
    responses = responses_of(
        fit, family, lambda d: second + d.get("share[a]", 1.0) * (first - second)
    )
    changed = data.loc[[7, 2, 30], ["x", "v", "o"]] / 2
    wanted = responses(changed.combine_first(data)) - responses(data)
    np.testing.assert_allclose(fit.what_if(changed)["estimate"], np.median(wanted, 0), 1e-5, 1e-8)
    summed = fit.what_if(changed, summed=True)["estimate"].item()
    assert summed == pytest.approx(np.median(wanted.sum(axis=1)), 1e-5)
    held = data.assign(v=0.4)
    totals = (responses(held.assign(x=held["x"] + 1e-7)) - responses(held)) / 1e-7
    found = fit.impacts("x", at={"v": 0.4}).loc[("x", "total"), "estimate"]
    assert found == pytest.approx(np.median(totals.mean(axis=1)), 1e-4)
    by_group = fit.impacts("x", at={"v": 0.4}, by="g").xs("total", level="effect")["estimate"]
    means = pd.DataFrame(totals.T).groupby(data["g"]).mean()
    np.testing.assert_allclose(by_group, means.median(axis=1), 1e-4)
    # The median of two draws is their mean, and so adds up.
    groups, whole = (fit.impacts(by=by, draws=2)["estimate"] for by in ("g", None))
    weighted = groups.unstack("g") @ data["g"].value_counts(normalize=True)
    np.testing.assert_allclose(weighted[whole.index], whole, 1e-6)


@pytest.mark.long
def test_they_equal_dense_algebra_under_a_decay():
    data, distances, _ = decay_cases.simulated(N)
    own = bsp.Model("y ~ x + x:d + W(x)", data, lag=bsp.Decay(distances, center=False))
    one = decay_cases.sampled(own, 4, chains=1).idata.isel(draw=[0, 0, 0, 0])
    fit = own.posterior_from(one)
    b, (G, M) = (
        fit.summary()["estimate"],
        (decay_cases.matrix_of(fit, distances, term) for term in (None, "W(x)")),
    )
    S, changed = np.linalg.inv(np.eye(N) - G), data[["x"]].iloc[[3, 8]] + 1
    wanted = S @ (np.diag(b["x"] + b["x:d"] * data["d"]) + M)[:, [3, 8]].sum(axis=1)
    np.testing.assert_allclose(fit.what_if(changed)["estimate"], wanted, atol=1e-8)
    held, half = S @ ((b["x"] + b["x:d"] * 0.4) * np.eye(N) + M), data["w"] > 0
    table = fit.impacts("x", at={"d": 0.4}, by=half).loc[True, "estimate"]
    wanted = held.diagonal()[half].mean(), held.sum(axis=1)[half].mean()
    np.testing.assert_allclose(table.iloc[[0, 2]], wanted, 1e-7)


@pytest.mark.parametrize("options", [{"at": {"v": 0.0}}, {"by": "g"}])
def test_held_and_grouped_impacts_are_not_moved_by_one_draw_at_the_edge(options):
    data, W, _ = towns("normal")
    fit = bsp.Model("y ~ x * v", data, lag=W).sample(100, seed=1)
    before = fit.impacts("x", **options)
    fit.idata.posterior["rho"][0, 0] = 0.9999
    after = fit.model.posterior_from(fit.idata).impacts("x", **options)
    for column in ("estimate", "sd"):
        assert ((after - before)[column].abs() < 0.1 * before["sd"]).all()


def test_in_a_dynamic_panel_a_change_carries_on():
    data, W, dense = panel()
    fit = bsp.Model("y ~ L(y) + x + L(x) + x:z + fe(unit)", data, lag=W, **IDS).estimate("ml")
    b, table = fit.summary()["estimate"], data.set_index(["unit", "year"])
    changed = table.loc[[(dense.index[0], 1992)], ["x"]] + 1
    S, push = np.linalg.inv(np.eye(14) - b["rho"] * dense), np.eye(14)[0]
    now = S @ push * (b["x"] + b["x:z"] * table.loc[changed.index, "z"].item())
    wanted = np.c_[0 * now, now, S @ (b["L(y)"] * now + b["L(x)"] * push)]
    found = fit.what_if(changed)["estimate"].unstack().loc[dense.index, [1991, 1992, 1993]]
    np.testing.assert_allclose(found, wanted, atol=1e-7)
    long = (b["x"] + b["L(x)"] + b["x:z"] / 2) * np.linalg.inv(
        (1 - b["L(y)"]) * np.eye(14) - b["rho"] * dense
    )
    table = fit.impacts("x", horizon="long", at={"z": 0.5})
    assert table.loc[("x", "total"), "estimate"] == pytest.approx(long.sum() / 14, 1e-6)


def test_row_numbers_do_not_pass_for_ids():
    data, W, _ = towns("normal")
    data["code"] = data.index + 1
    fit = bsp.Model("y ~ x", data, lag=W.relabel(data["code"]), id="code").estimate("ml")
    with pytest.raises(bsp.BayespatialError, match="need their ids"):
        fit.what_if(data.loc[[5], ["x"]] + 1)
    assert fit.what_if(data.set_index("code").loc[[6], "x"] + 1)["estimate"].idxmax() == 6


def test_a_number_that_codes_a_category_can_be_held_too():
    data, W, _ = towns("normal")
    fits = [bsp.Model(f"y ~ x * {d}", data, lag=W).estimate("ml") for d in ("d", "C(d)")]
    first, second = (fit.impacts(at={"d": 1})["estimate"] for fit in fits)
    np.testing.assert_allclose(first, second, 1e-6)


def test_bad_changes_are_refused_or_reported():
    data, W, _ = towns("normal")
    fit = bsp.Model("y ~ x * g + fe(d)", data, lag=W).estimate("ml")
    assert fit.impacts("x", at={"g": "a"}).loc[("x", "total"), "estimate"] == pytest.approx(
        fit.summary().loc["x", "estimate"] / (1 - fit.summary().loc["rho", "estimate"])
    )
    for changed, message in [
        (data[:2].set_axis([0, 99]), "ids that the model lacks"),
        (data[["v"]], "none of the regressors"),
        (data.assign(x=np.nan), "missing values"),
        (data.assign(d=0), "stands in fe"),
        (data.assign(g="z"), "levels that the model does not know"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            fit.what_if(changed)
    with pytest.warns(bsp.DataWarning, match="y is no regressor"):
        fit.what_if(data.assign(x=0.0, y=1.0))
    for at in ({"g": "z"}, {"nothing": 1}, {"x": [1, 2]}):
        with pytest.raises(bsp.BayespatialError):
            fit.impacts(at=at)
    ax = fit.plot_map(fit.what_if(data.assign(x=0.0)), coords=("east", "north"))
    assert "change in y" in {own.get_ylabel() for own in ax.figure.axes + ax.child_axes}
