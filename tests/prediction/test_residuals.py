"""Residuals, Moran's I, the semivariogram, and maps."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import pdist
from towns import COORDS, case, dense, knn, spread, town

import bayespatial as bsp
from bayespatial.diagnostics import residuals


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    data = town(200, seed=4)
    return data.assign(y=spread(knn(data), 0.7, 1 + data["x"] + data["e"]))


@pytest.fixture(scope="module")
def ols(data):
    return bsp.Model("y ~ x", data).estimate("ml")


@pytest.fixture(scope="module")
def sar(data):
    return bsp.Model("y ~ x", data, lag=knn(data)).estimate("ml")


@pytest.fixture(scope="module")
def smooth(data):
    formula = "y ~ s(x, k=5) + te(east, north, k=4) + s(east, k=4, by=z)"
    return bsp.Model(formula, data, lag=knn(data)).estimate("reml")


def morans_i(values, links):
    centred = values - values.mean()
    return len(values) / links.sum() * (centred @ links @ centred) / (centred @ centred)


def test_residuals_and_their_moran_against_dense_algebra():
    own = case("everything")
    y, links = own.train["y"].to_numpy(), dense(knn(own.train, 7), own.train.index)
    equations, table = list(own.equations(own.train)), own.fit.moran()
    expected = {
        "raw": [y - np.linalg.solve(matrix, mean) for matrix, mean, _, _ in equations],
        "filtered": [matrix @ y - mean for matrix, mean, _, _ in equations],
    }
    for kind, draws in expected.items():
        found = own.fit.residuals(kind)
        assert found.index.equals(own.train.index)
        np.testing.assert_allclose(found["estimate"], np.mean(draws, axis=0), atol=1e-6)
        statistics = [morans_i(draw, links) for draw in draws]
        assert table.loc[kind, "estimate"] == pytest.approx(np.mean(statistics))


def test_morans_check_tells_a_missing_lag_from_a_fitted_one(data, ols, sar):
    W, rng = knn(data), np.random.default_rng(0)
    missing, fitted = ols.moran(W), sar.moran()
    assert (missing["p_value"] == 0).all()
    assert fitted["p_value"].between(0.01, 0.99).all()
    assert fitted.loc["raw", "replicated_lower"] > fitted.loc["filtered", "replicated_upper"]
    links = dense(W, data.index)
    null = np.array([morans_i(noise, links) for noise in rng.standard_normal((4000, 200))])
    below = (null < missing.loc["filtered", "replicated_upper"]).mean()
    assert below == pytest.approx(0.975, abs=4 * np.sqrt(0.025 * (1 / 1000 + 1 / 4000)))


def test_morans_weights(data, ols):
    with pytest.raises(bsp.BayespatialError, match="no fixed weights"):
        ols.moran()
    with pytest.warns(bsp.DataWarning, match="Dropped 1 row"):
        fit = bsp.Model("y ~ x", data.assign(y=data["y"][1:]), missing="drop").estimate("ml")
    assert_frame_equal(fit.moran(knn(data)), fit.moran(knn(data).subset(data.index[1:])))


def by_brute_force(data, values, reach, bins):
    distance, halves = pdist(data[list(COORDS)]), pdist(values[:, None]) ** 2 / 2
    pairs = pd.DataFrame({"distance": distance, "half": halves})[distance <= reach]
    return pairs.groupby(pairs["distance"] // (reach / bins))


def test_the_semivariogram_against_all_pairs(data, ols, sar):
    table = ols.semivariogram("raw", COORDS, bins=6, max_distance=300)
    groups = by_brute_force(data, ols.residuals("raw")["estimate"].to_numpy(), 300, 6)
    np.testing.assert_allclose(table["semivariance"], groups["half"].mean())
    np.testing.assert_allclose(table.index, groups["distance"].mean())
    np.testing.assert_array_equal(table["pairs"], groups.size())
    nearest = {
        kind: sar.semivariogram(kind, COORDS, bins=6, max_distance=300).iloc[0]
        for kind in ("raw", "filtered")
    }
    assert nearest["raw"]["semivariance"] < nearest["raw"]["lower"]
    assert nearest["filtered"]["lower"] < nearest["filtered"]["semivariance"]
    shuffled = bsp.Model("y ~ x", data.sample(frac=1, random_state=0)).estimate("ml")
    assert_frame_equal(shuffled.semivariogram("raw", COORDS, bins=6, max_distance=300), table)


def test_many_pairs_are_sampled(data, ols, monkeypatch):
    groups = by_brute_force(data, ols.residuals()["estimate"].to_numpy(), 500, 4)["half"]
    monkeypatch.setattr(residuals, "MOST_PAIRS", 1500)
    table = ols.semivariogram(coords=COORDS, bins=4, max_distance=500)
    assert table["pairs"].sum() == 1500
    errors = groups.std().to_numpy() / np.sqrt(table["pairs"].to_numpy())
    assert (abs(table["semivariance"].to_numpy() - groups.mean()) < 4 * errors).all()


def test_distances_on_the_sphere_are_in_kilometres(data, ols):
    degrees = data.assign(lon=data["east"] / 111_195, lat=data["north"] / 111_195)
    found = ols.semivariogram(coords=("lon", "lat"), data=degrees, lonlat=True, max_distance=0.5)
    expected = ols.semivariogram(coords=COORDS, max_distance=500)
    np.testing.assert_allclose(found.index * 1000, expected.index, rtol=1e-3)


def test_the_semivariograms_plot_takes_its_places_from_the_trend(smooth):
    ax = smooth.plot_semivariogram("raw")
    expected = smooth.semivariogram("raw", COORDS)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected["semivariance"].reset_index())
    assert "raw residuals" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_map_shows_its_table_at_its_places(data, smooth):
    for arguments, table, label in [
        ((), smooth.term(), "spatial trend"),
        (("coefficient", "z"), smooth.coefficients("z"), "coefficient of z"),
        (("indirect", "x"), smooth.unit_impacts("x", "indirect"), "indirect impact of x"),
        (("raw",), smooth.residuals("raw"), "raw residual"),
    ]:
        ax = smooth.plot_map(*arguments)
        np.testing.assert_allclose(ax.collections[0].get_array(), table["estimate"])
        np.testing.assert_allclose(ax.collections[0].get_offsets(), data[list(COORDS)])
        assert ax.figure.axes[-1].get_ylabel() == label


def test_a_surface_has_the_trend_between_the_units_and_is_blank_far_from_them(data):
    east, north = (data[name] / data[name].max() for name in COORDS)
    data = data.assign(y=np.sin(3 * east) * north + 0.05 * data["e"])[east + north < 1.3]
    fit = bsp.Model("y ~ te(east, north, k=5)", data).estimate("reml")
    ax = fit.plot_map(surface=True)
    contours, level = ax.collections[0], fit.summary().loc["Intercept", "estimate"]
    assert ax.figure.axes[-1].get_ylabel() == "spatial trend"
    new = (data[list(COORDS)][:40] + data[list(COORDS)].mean() / 50) / 1.02
    heights = fit.predict(new, "trend")["estimate"] - level
    inside = np.array([path.contains_points(new) for path in contours.get_paths()])
    shown, step = inside.sum(axis=0) == 1, np.diff(contours.levels)[0]
    middles = np.clip(contours.layers, contours.levels[0], contours.levels[-1])
    assert shown.sum() > 30
    assert np.abs(middles[inside.argmax(axis=0)] - heights)[shown].max() < 0.55 * step
    corner = 0.98 * data[list(COORDS)].max().to_numpy()
    assert not any(path.contains_point(corner) for path in contours.get_paths())


def test_a_map_of_any_table_goes_by_id(data, smooth):
    new = data[:5].rename("new {}".format)
    table = smooth.predict(new, "trend").iloc[::-1]
    ax = plt.subplots()[1]
    assert smooth.plot_map(table, data=new, column="sd", ax=ax) is ax
    np.testing.assert_allclose(ax.collections[0].get_array(), table["sd"])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), new[list(COORDS)].iloc[::-1])
    with pytest.raises(bsp.BayespatialError, match="no place for 5 units"):
        smooth.plot_map(table)
    with pytest.warns(bsp.DataWarning, match="leaves out 3 units"):
        smooth.plot_map(data["x"].mask(np.arange(200) < 3))


def test_a_constant_is_drawn_in_one_colour(sar):
    points = sar.plot_map("total", "x", coords=COORDS).collections[0]
    assert np.ptp(points.to_rgba(points.get_array()), axis=0).max() < 0.02


def test_polygons(data, tmp_path):
    cells = [shapely.box(i % 6, i // 6, i % 6 + 1, i // 6 + 1) for i in range(36)]
    regions = geopandas.GeoDataFrame(data[:36], geometry=cells, crs=2834)
    fit = bsp.Model("y ~ x", regions, lag=bsp.Weights.contiguity(regions)).estimate("ml")
    fit.save(tmp_path / "fit.nc")
    values = fit.residuals()["estimate"].to_numpy()
    expected = plt.get_cmap("RdBu_r")((1 + values / np.abs(values).max()) / 2)
    loaded = bsp.load(tmp_path / "fit.nc")
    for ax in (fit.plot_map("filtered"), loaded.plot_map("filtered", data=regions.iloc[::-1])):
        np.testing.assert_allclose(ax.collections[0].get_facecolor(), expected, atol=0.02)
        corners = [path.vertices.min(axis=0) for path in ax.collections[0].get_paths()]
        np.testing.assert_allclose(corners, regions.bounds[["minx", "miny"]])
    assert fit.semivariogram(max_distance=1.1)["pairs"].sum() == 60  # between the centroids
    with pytest.raises(bsp.BayespatialError, match="loaded fit"):
        loaded.plot_map("raw")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda fit: fit.residuals("pearson"), "kind='pearson'"),
        (lambda fit: fit.semivariogram(), "Name the coordinates"),
        (lambda fit: fit.semivariogram(coords=COORDS, max_distance=-1), "above 0"),
        (lambda fit: fit.semivariogram(coords=COORDS, max_distance=1e-6), "No two places"),
        (lambda fit: fit.semivariogram(coords=COORDS, bins=0), "bins=0"),
        (lambda fit: fit.plot_map(coords=COORDS), "no single te"),
        (lambda fit: fit.plot_map("direct", coords=COORDS), "Name the variable"),
        (lambda fit: fit.plot_map(surface=True), "no single te"),
        (lambda fit: fit.plot_map("raw", surface=True), 'is for "trend"'),
        (lambda fit: fit.plot_map("trend", "x", surface=True), "needs a te"),
        (lambda fit: fit.plot_map("price", coords=COORDS), "what='price'"),
        (lambda fit: fit.plot_map("raw", coords=("x", "lat")), "lat"),
    ],
)
def test_refusals(sar, call, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        call(sar)
