from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayespatial as bsp
from bayespatial.terms.expression import Expression
from benchmarks.panels.policy import simulated

PANEL = {"id": "id", "time": "year"}


def test_rings_give_the_published_figures():
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "spillover_rings.csv")
    by_unit = data.groupby("id")
    first = np.where(by_unit["treat"].transform("max") == 1, 1, np.nan)
    data = data.assign(first=first, east=by_unit["dist"].transform("max"), north=0.0)
    d = "distance_to(first, east, north, within=50)"
    rings = [f"I(({d} > {low}) & ({d} <= {low + 5}))" for low in range(0, 25, 5)]
    formula = f"y1 ~ time + event(first) + {' + '.join(rings)}"
    fit = bsp.Model(formula, data, id="id", time="time", adjust=False).estimate("ols")
    table = fit.summary().loc[["event(first)[1 in 1]", *rings]]
    published = [10.0450, 5.1403, 3.8498, 2.9615, 2.1430, 0.8046]
    np.testing.assert_allclose(table["estimate"], published, atol=6e-5)
    np.testing.assert_allclose(table["sd"], [0.1180] + [0.2360] * 5, atol=6e-5)
    spillover = fit.impacts()["estimate"]["event(first)", "indirect"]
    assert spillover == pytest.approx(20 * sum(published[1:]) / 100, abs=1e-4)


@pytest.fixture(scope="module")
def nearby():
    data, W = simulated({3: 6, 5: 6}, 0, spillover=0)
    places = data[["east", "north"]].to_numpy()[:100]
    treated = data["treated"].to_numpy().reshape(-1, 100) == 1
    nearest = [np.where(now, cdist(places, places), np.inf).min(axis=1) for now in treated]
    data["distance"] = np.where(treated, np.inf, nearest).ravel()
    push = 3 * np.maximum(1 - data["distance"].to_numpy() / 200, 0) ** 2
    data["y"] += (push.reshape(-1, 100) @ np.linalg.inv(np.eye(100) - 0.4 * W.sparse).T).ravel()
    formula = "y ~ event(first) + s(distance_to(first, within=250)) + x + fe(id) + fe(year)"
    bare = data.drop(columns=["east", "north"])
    return data, bsp.Model(formula, bare, lag=W, **PANEL).estimate("reml")


def test_the_curve_follows_the_spillover_and_ends_at_zero(nearby, tmp_path):
    data, fit = nearby
    name, at = "distance_to(first, within=250)", np.array([40, 100, 180, 250])
    found = fit.spec.design.frame.numbers(Expression.parse(name))
    np.testing.assert_allclose(found, data["distance"].clip(upper=250))
    curve = fit.curve(name, at=at)
    errors = curve["estimate"] - 3 * np.maximum(1 - at / 200, 0) ** 2
    assert (errors.abs() <= 3 * curve["sd"] + 1e-12).all()
    np.testing.assert_allclose(curve.loc[250], 0, atol=1e-12)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        bsp.load(tmp_path / "fit.nc").curve("distance_to(first)", at=at), curve
    )


def test_the_policys_impacts_hold_what_spills_over_by_distance(nearby):
    data, fit = nearby
    removed = fit.what_if(data[["id", "year"]].assign(first=np.nan))["estimate"]
    total = fit.impacts()["estimate"]["event(first)", "total"]
    assert total * data["treated"].sum() == pytest.approx(-removed.sum(), rel=1e-4)
    np.testing.assert_allclose(fit.unit_impacts("event(first)")["estimate"], -removed, atol=1e-4)
    study = fit.event_study().xs("total", level="effect")["estimate"]
    assert np.average(study, weights=data["since"].value_counts()[study.index]) == pytest.approx(
        total
    )
    with pytest.raises(bsp.BayespatialError, match="single units"):
        fit.unit_impacts("event(first)", "emitted")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(distance_to(first, east, north))", "Add event"),
        ("event(first) + s(distance_to(first))", "needs places"),
        ("event(first) + s(distance_to(first, east))", "perhaps two"),
        ("event(first) + s(distance_to(first, east, x))", "some units move"),
        ("event(first) + s(distance_to(first, east, north, within=1e6))", "both of its sides"),
    ],
)
def test_refusals(nearby, terms, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(f"y ~ {terms} + fe(id) + fe(year)", nearby[0], **PANEL)
