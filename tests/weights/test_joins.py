"""Rows meet the right units of the weights, or the join says that it may not."""

import warnings

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from cases import world, written
from hypothesis import given
from hypothesis import strategies as st

import bayespatial as bsp

XY = ("east", "north")
pytestmark = pytest.mark.filterwarnings("error::bayespatial.DataWarning")


def numbered(n=50):
    return world(n)[0].reset_index(drop=True)


def links(data, W, **options):
    """The model's lag, with its units in the order of their eastings."""
    lag, order = (
        bsp.Model("y ~ x", data, lag=W, **options).spec.lag.weights,
        np.argsort(data["east"]),
    )
    return lag.matrices.dense(np.arange(1.0, lag.matrices.size + 1))[order][:, order]


def by_file(data, path, **options):
    bsp.Weights.knn(data[list(XY)].to_numpy()).write(path)
    return bsp.Weights.read(path, **options)


def by_pairs(data):
    rows, columns = bsp.Weights.knn(data, XY).sparse.nonzero()
    return bsp.Weights.from_pairs(pd.DataFrame({"i": rows, "j": columns}), "i", "j")


def by_libpysal(data):
    w = libpysal.weights.KNN.from_array(data[list(XY)].to_numpy(), k=6, silence_warnings=True)
    w.transform = "r"
    return w


BUILDERS = {
    "knn": lambda d, _: bsp.Weights.knn(d, XY),
    "by column": lambda d, _: bsp.Weights.knn(d, XY, id="code"),
    "array": lambda d, _: bsp.Weights.knn(d[list(XY)].to_numpy()),
    "libpysal": lambda d, _: by_libpysal(d),
    "graph": lambda d, _: by_libpysal(d).to_WSP().to_W(silence_warnings=True),
    "pairs": lambda d, _: by_pairs(d),
    "gal": lambda d, folder: by_file(d, folder / "w.gal"),
    "csv": lambda d, folder: by_file(d, folder / "w.csv", ids=d.index),
    "Mixture": lambda d, _: bsp.Mixture({k: bsp.Weights.knn(d, XY, k=k) for k in (2, 6)}),
    "Decay": lambda d, _: bsp.Decay.from_coords(d, XY),
}
OF_THE_TABLE = ["knn", "by column", "libpysal", "Mixture", "Decay"]


@given(
    st.sampled_from(list(BUILDERS)),
    st.integers(0, 99),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_reordering_or_relabelling_changes_nothing_or_is_said(tmp_path_factory, kind, seed, steps):
    (before, after, renumbered, by_column), rng = steps, np.random.default_rng(seed)
    data, folder = numbered().assign(code=rng.permutation(50)), tmp_path_factory.mktemp("w")
    with warnings.catch_warnings(action="ignore"):
        column = "code" if kind == "by column" else None
        expected = links(data, BUILDERS[kind](data, folder), id=column)
    with warnings.catch_warnings(record=True, action="always") as said:
        data = data.sample(frac=1, random_state=seed) if before else data
        W = BUILDERS[kind](data, folder)
        data = data.sample(frac=1, random_state=seed + 1) if after else data
        # Weights that never saw the coordinates cannot tell a table that was numbered afresh.
        data = data.reset_index(drop=True) if renumbered and kind in OF_THE_TABLE else data
        try:
            found = links(data, W, id="code" if by_column else None)
        except bsp.BayespatialError:
            assert any(steps) or kind == "by column"
            return
    said = [notice for notice in said if notice.category is bsp.DataWarning]
    assert np.allclose(found, expected) or said


def test_libpysals_row_numbers_are_joined_by_position_where_the_coordinates_show_it():
    data = numbered().sort_values("x")
    expected = links(data, bsp.Weights.knn(data, XY))
    with pytest.warns(bsp.DataWarning, match="match by position"):
        np.testing.assert_allclose(links(data, by_libpysal(data)), expected)
    np.testing.assert_allclose(links(data, by_libpysal(numbered())), expected)


def test_row_numbers_without_coordinates_are_in_doubt_until_they_are_vouched_for():
    data = numbered()
    W, shuffled = by_pairs(data), data.sort_values("x")
    with pytest.warns(bsp.DataWarning, match="may only number the rows"):
        links(shuffled[5:], W.subset(shuffled.index[5:]))
    np.testing.assert_allclose(links(shuffled, W.relabel(W.ids)), links(data, W))


def test_a_column_of_ids_is_not_taken_for_the_index(tmp_path):
    data = numbered().assign(fid=np.random.default_rng(0).permutation(50))
    bsp.Weights.knn(data, XY, id="fid").write(tmp_path / "w.gal")
    W = bsp.Weights.read(tmp_path / "w.gal")
    with pytest.raises(bsp.BayespatialError, match="Pass id='fid'"):
        links(data, W)
    np.testing.assert_allclose(links(data, W, id="fid"), links(data, bsp.Weights.knn(data, XY)))


def test_a_filtered_table_that_was_numbered_afresh_is_refused():
    data = numbered()
    W, rest = bsp.Weights.knn(data, XY), data[data["x"] > -1].reset_index(drop=True)
    with pytest.raises(bsp.BayespatialError, match="under another id"):
        links(rest, W.subset(rest.index))


def test_ids_choose_among_labelled_distances():
    data = world(20)[0]
    xy = data[list(XY)].to_numpy()
    table = pd.DataFrame(np.linalg.norm(xy[:, None] - xy, axis=-1), data.index, data.index)
    decays = bsp.Decay(table, center=False), bsp.Decay(table, ids=data.index[::-1], center=False)
    np.testing.assert_allclose(*(links(data, decay) for decay in decays))


@pytest.mark.parametrize("normalize", ["spectral", "minmax"])
def test_new_units_leave_the_scale_of_the_weights_alone(normalize):
    data = world()[0]
    far = pd.DataFrame({"east": 9000 + np.arange(12.0), "north": 0.0, "x": 0.0})
    one = pd.DataFrame({"east": 500.0, "north": 500.0, "x": 0.0}, index=[50])

    def band(*parts):
        return bsp.Weights.distance(pd.concat(parts), XY, threshold=200, normalize=normalize)

    fit = written("y ~ x", data, lag=band(data)).estimate("ml")
    alone = fit.predict(one, weights=band(data, one))["estimate"]
    both = fit.predict(pd.concat([one, far]), weights=band(data, one, far))["estimate"]
    assert both[50] == pytest.approx(alone[50])
    extended = fit.spec.lag.weights.extended(band(data, one, far), pd.concat([data, one, far]))
    np.testing.assert_allclose(extended.matrix[:80, :80].toarray(), band(data).sparse.toarray())


def test_weights_for_prediction_are_checked_against_the_fitted_ones():
    data = numbered(100)
    old, new = data[:80], data[80:]
    for build in (bsp.Weights.knn, bsp.Weights.sphere_of_influence):
        fit = bsp.Model("y ~ x", old, lag=build(old, XY)).estimate("ml")
        fit.predict(new, weights=build(data, XY))
        with pytest.warns(bsp.DataWarning, match="differs from the fitted weights"):
            fit.predict(new, weights=bsp.Weights.knn(data, XY, k=15))
        with pytest.raises(bsp.BayespatialError, match="under another id"):
            fit.predict(new, weights=build(pd.concat([new, old], ignore_index=True), XY))


def test_distances_in_another_unit_are_converted():
    warnings.simplefilter("ignore")  # the fit is a rough one
    data = numbered(40)
    lag = bsp.Decay.from_coords(data[:35], XY, center=True)
    fit = bsp.Model("y ~ x", data[:35], lag=lag).sample(50, seed=1, method="collapsed")
    expected = fit.predict(data[35:], weights=bsp.Decay.from_coords(data, XY))
    with pytest.warns(bsp.DataWarning, match="in another unit"):
        found = fit.predict(data[35:], weights=bsp.Decay.from_coords(1000 * data[list(XY)], XY))
    pd.testing.assert_frame_equal(found, expected)


def boxes(*corners, crs=32617):
    return gpd.GeoDataFrame(geometry=[shapely.box(*box) for box in corners], crs=crs)


def row_of(lefts, crs=32617):
    return boxes(*((left, 0, left + 100, 100) for left in lefts), crs=crs)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: bsp.Weights.contiguity(row_of([0, 100, 0, 100])), "same shapes recur"),
        (lambda: bsp.Weights.distance(row_of([0, 100, 0]), threshold=150), "coordinates recur"),
        (lambda: bsp.Decay.from_coords(row_of([0, 100, 0, 300])), "coordinates recur"),
        (lambda: bsp.Weights.contiguity(row_of([0, 100, 200.5, 300.5])), "tolerance=1 "),
        (lambda: bsp.Weights.contiguity(row_of([0, 100, 300, 400])), "falls into 2 parts"),
        (lambda: bsp.Weights.distance(row_of([0, 100], 2263), threshold=150), "US survey foot"),
        (lambda: bsp.Decay.from_coords(row_of([0, 100], 2263), cutoff=150), "US survey foot"),
        (
            lambda: bsp.Weights.distance(
                boxes((0, 7e6, 1, 7e6 + 1), (2, 7e6, 3, 7e6 + 1), crs=3857), scale=2
            ),
            "by up to 67%",
        ),
        (
            lambda: bsp.Weights.contiguity(
                boxes((0, 0, 1, 1), (1, 0, 2, 1), crs=4326), tolerance=0.5
            ),
            "in degrees",
        ),
    ],
)
def test_builders_say_what_is_odd_about_a_map(build, message):
    with pytest.warns(bsp.DataWarning, match=message):
        build()


def test_the_antimeridian_is_no_border():
    shapes = boxes((179, 0, 180, 1), (-180, 0, -179, 1), (178, 0, 179, 1), crs=4326)
    for kind in ("queen", "rook"):
        found = bsp.Weights.contiguity(shapes, kind, normalize="none").sparse.toarray()
        np.testing.assert_array_equal(found, [[0, 1, 1], [1, 0, 0], [1, 0, 0]])
    cut = shapes.dissolve([0, 0, 1])
    inverse = bsp.Weights.distance(cut, power=1, lonlat=True, normalize="none").sparse[0, 1]
    assert 1 / inverse == pytest.approx(1.5 * 111.19, rel=1e-3)


def test_a_fit_prints_what_its_weights_are():
    data, W, _ = world(kind="binary")
    assert "(binary; row sums from 4 to" in repr(bsp.Model("y ~ x", data, error=W))
    printed = repr(bsp.Model("y ~ x", data, lag=bsp.Weights.knn(data, XY, k=1)).estimate("ml"))
    assert "(1 nearest neighbour; rows sum to 1; 2" in printed and " components)" in printed
