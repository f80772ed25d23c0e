"""Impacts between units, against finite differences of the dense reduced form."""

from functools import partial

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from cases import median_and_sd, world
from matplotlib.patches import FancyArrowPatch
from rivals import FORMULA, dense, outcome, rivals

import bayespatial as bsp
from bayespatial.plots.network import force_layout

N = 40


@pytest.fixture(scope="module")
def case():
    data, candidates = rivals(N)
    data = outcome(data, 0.5 * dense(candidates["A"]), sd=0.3)
    return data.assign(club=np.resize(["north", "south", "south"], N)), candidates


@pytest.fixture(scope="module")
def posterior(case):
    return bsp.Model(FORMULA, case[0], lag=case[1]["A"]).sample(seed=1, progressbar=False)


@pytest.fixture(scope="module", params=["lag", "durbin", "no lag"])
def known(request, case):
    """An estimate, the impacts of x1 at it by finite differences, and those before the lag."""
    data, candidates = case
    a, b, x = dense(candidates["A"]), dense(candidates["B"]), data["x1"].to_numpy()
    terms = {"x1": lambda x: x, "I(x1**2)": lambda x: x**2}
    if request.param != "lag":
        terms |= {"W(I(x1**2))": lambda x: b @ x**2, "I(W(x1)**2)": lambda x: (b @ x) ** 2}
    fit = bsp.Model(
        "y ~ x2 + " + " + ".join(terms),
        data,
        lag=None if request.param == "no lag" else candidates["A"],
        durbin=None if request.param == "lag" else candidates["B"],
    ).estimate("ml")
    at = fit.summary()["estimate"].rename(lambda name: name.replace(" ", ""))
    jacobian = sum(
        at[name] * (f(x[:, None] + np.eye(N)) - f(x[:, None] - np.eye(N))) / 2  # exact for squares
        for name, f in terms.items()
    )
    return fit, np.linalg.solve(np.eye(N) - at.get("rho", 0) * a, jacobian), jacobian


def test_the_matrix_and_its_parts(known):
    fit, matrix, _ = known
    ids = fit.model.ids
    whole = fit.pairwise_impacts("x1", draws=50)["estimate"].unstack()
    assert list(whole.index) == list(whole.columns) == list(ids)
    np.testing.assert_allclose(whole, matrix, atol=1e-8)
    for rows, columns in [([7, 2], range(N)), (range(N), [5]), ([3, 30, 1], [30, 4])]:
        part = fit.pairwise_impacts("x1", ids[rows], ids[columns], draws=50)["estimate"]
        np.testing.assert_allclose(part.unstack(), matrix[np.ix_(rows, columns)], atol=1e-8)


def test_feedback_and_what_is_emitted_and_received(known):
    fit, matrix, jacobian = known
    off = matrix - np.diag(matrix.diagonal())
    found = [fit.feedback("x1"), *(fit.unit_impacts("x1", e) for e in ("emitted", "received"))]
    for table, wanted in zip(found, [np.diag(matrix - jacobian), off.sum(0), off.sum(1)]):
        np.testing.assert_allclose(table["estimate"], wanted, atol=1e-8)


def test_the_total_that_a_unit_emits_is_the_sum_of_its_column(known):
    fit, matrix, _ = known
    found = fit.unit_impacts("x1", "total_emitted")["estimate"]
    np.testing.assert_allclose(found, matrix.sum(axis=0), atol=1e-8)


def test_averages_by_group(known, case):
    fit, matrix, _ = known
    club, off = case[0]["club"], np.where(np.eye(N), np.nan, matrix)
    tables = {
        per: fit.group_impacts("x1", groups, per, draws=50)["estimate"]
        for per, groups in {"source": "club", "affected": club[::-1], "pair": dict(club)}.items()
    }
    for affected, source in tables["pair"].index:
        block = off[np.ix_(club == affected, club == source)]
        wanted = [np.nansum(block, 0).mean(), np.nansum(block, 1).mean(), np.nanmean(block)]
        assert [t[affected, source] for t in tables.values()] == pytest.approx(wanted, abs=1e-8)


def test_intervals_are_those_of_the_draws(posterior, case):
    draws, w, ids = posterior.idata.posterior, dense(case[1]["A"]), case[0].index
    rho, beta = (np.ravel(v) for v in (draws["rho"], draws["beta"].sel(term="x1")))
    cell = beta * np.linalg.inv(np.eye(N) - rho[:, None, None] * w)[:, 3, 8]
    found = posterior.pairwise_impacts("x1", ids[3], ids[8], prob=0.8).loc[ids[3], ids[8]]
    wanted = [*median_and_sd(cell), *np.quantile(cell, [0.1, 0.9])]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)
    column = beta * np.linalg.inv(np.eye(N) - rho[:, None, None] * w)[:, :, 8].sum(axis=1)
    found = posterior.unit_impacts("x1", "total_emitted", prob=0.8).loc[ids[8]]
    wanted = [*median_and_sd(column), *np.quantile(column, [0.1, 0.9])]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_a_large_model_gives_chosen_columns_and_refuses_the_whole():
    houses = bsp.datasets.lucas(1995)
    w = bsp.Weights.knn(houses, ("east", "north"), k=4)
    fit = bsp.Model("log(price) ~ age", houses, lag=w).estimate("ml")
    one, at = houses.index[17], fit.summary()["estimate"]
    column = fit.pairwise_impacts("age", columns=one, draws=100)["estimate"].to_numpy()
    pushed = column - at["rho"] * (w.sparse @ column)
    np.testing.assert_allclose(
        pushed, at["age"] * (houses.index == one), atol=1e-5 * abs(at["age"])
    )
    with pytest.raises(bsp.BayespatialError, match="rows= and columns="):
        fit.pairwise_impacts("age")
    with pytest.raises(bsp.BayespatialError, match="units="):
        fit.plot_network("age")


def test_bad_requests_are_explained(posterior, case):
    club = case[0]["club"]
    for call, message in [
        (lambda: posterior.pairwise_impacts("x1", rows=["nowhere"]), "not fitted .nowhere"),
        (lambda: posterior.pairwise_impacts("x1", columns=[]), "is empty"),
        (lambda: posterior.pairwise_impacts("x1", rows=["u1", "u1"]), "repeated"),
        (lambda: posterior.pairwise_impacts("x3"), "no variable"),
        (lambda: posterior.group_impacts("x1", "clubs"), "Did you mean 'club'"),
        (lambda: posterior.group_impacts("x1", club[1:]), club.index[0]),
        (lambda: posterior.group_impacts("x1", club.where(club == "north")), "missing"),
        (lambda: posterior.group_impacts("x1", "club", per="unit"), "'pair'"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            call()


def test_arrows_run_from_the_source_to_the_unit_affected(posterior, case):
    places = pd.DataFrame(np.random.default_rng(0).random((N, 2)), case[0].index, ["a", "b"])
    ax = posterior.plot_network("x1", ("a", "b"), data=places[::-1], links=1, groups="club")
    (arrow,) = ax.findobj(FancyArrowPatch)
    impacts = posterior.pairwise_impacts("x1")["estimate"]
    affected, source = impacts[[a != b for a, b in impacts.index]].idxmax()
    np.testing.assert_allclose(arrow._posA_posB, places.loc[[source, affected]])
    own = plt.subplots()[1]
    assert posterior.plot_network("x1", units=places.index[:9], ax=own) is own
    assert len(own.collections[0].get_offsets()) == 9
    plt.close("all")


def test_an_outline_lies_behind_the_network_and_leaves_the_view_alone(posterior, case):
    lon, lat = np.random.default_rng(0).uniform(40, 50, (2, N))
    points = geopandas.points_from_xy(lon, lat, crs=4326)
    places = geopandas.GeoDataFrame({"lon": lon, "lat": lat}, case[0].index, geometry=points)
    land = geopandas.GeoSeries([shapely.box(0, 10, 80, 70)], crs=4326)
    draw = partial(posterior.plot_network, "x1", data=places, links=1, draws=20)
    plain = draw(("lon", "lat"))
    for ax in (draw(("lon", "lat"), outline=land), draw("geometry", outline=land.to_crs(3857))):
        units, shapes = ax.collections
        assert shapes.zorder < units.zorder
        np.testing.assert_allclose(shapes.get_paths()[0].get_extents().extents, [0, 10, 80, 70])
        np.testing.assert_allclose(ax.viewLim.extents, plain.viewLim.extents, atol=1)
    with pytest.raises(bsp.BayespatialError, match="No unit lies within"):
        draw(("lon", "lat"), outline=land.to_crs(3857))
    with pytest.raises(bsp.BayespatialError, match="GeoDataFrame or a GeoSeries"):
        draw(("lon", "lat"), outline="land.shp")
    with pytest.warns(bsp.BayespatialWarning, match="outline= has no effect"):
        draw(data=None, outline=land)
    plt.close("all")


def test_the_force_layout_keeps_linked_units_together():
    club = np.arange(20) % 2
    xy = force_layout(1.0 * (club[:, None] == club), seed=0)
    distance = np.linalg.norm(xy[:, None] - xy, axis=-1)
    assert distance[club[:, None] == club].max() < distance[club[:, None] != club].min()


def test_a_network_under_a_lag_that_may_be_0_says_what_its_arrows_are():
    data, W, _ = world(40, rho=0.0)
    fit = bsp.Model("y ~ x", data, lag=W).estimate("ml")
    with pytest.warns(bsp.BayespatialWarning, match="through a third unit"):
        fit.plot_network("x", ("east", "north"))
