import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from bayespatial import BayespatialError, DataWarning, Weights, datasets
from bayespatial.weights.coordinates import pair_distances

pytestmark = pytest.mark.filterwarnings("error::bayespatial.base.errors.DataWarning")

XY = ("x", "y")
RANDOM = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=XY)
WORLD = pd.read_csv(ROOT / "models/data/growth/countries.csv", index_col="iso3")


def links(W):
    matrix = W.sparse.tocoo()
    return set(zip(W.ids[matrix.row], W.ids[matrix.col]))


def haversine(data):
    lon, lat = np.radians(data[["lon", "lat"]].to_numpy().T)
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat - lat[:, None]) / 2) ** 2 + across))


@pytest.mark.parametrize("year", [1995, 1996, 1997, 1998, None])
def test_sphere_of_influence_reproduces_the_graphs_from_r(year):
    """The yearly files come from spdep 1.2-7. That of all sales is spData's LO_nb."""
    path = ROOT / f"tests/data/soi_{year or 'all'}.gal.gz"
    lines = gzip.decompress(path.read_bytes()).decode().splitlines()[1:]
    expected = {
        (int(unit.split()[0]), int(j))
        for unit, others in zip(lines[::2], lines[1::2])
        for j in others.split()
    }
    houses = datasets.lucas(year, trimmed=year is not None)
    W = Weights.sphere_of_influence(houses, coords=("east", "north"), exact=year is None)
    assert links(W) == expected == links(Weights.read(path))


@pytest.mark.parametrize("factor", [1e-7, 0.3048, 1e6])
def test_links_do_not_depend_on_units_or_order(factor):
    grid = pd.DataFrame(np.mgrid[:7, :7].reshape(2, -1).T, columns=XY)
    builders = [
        lambda data, unit: Weights.sphere_of_influence(data, XY),
        lambda data, unit: Weights.knn(data, XY, k=3),
        lambda data, unit: Weights.distance(data, XY, threshold=unit),
    ]
    for data in (RANDOM * 5, grid):
        moved = (data * factor).sample(frac=1, random_state=1)
        for build in builders:
            with warnings.catch_warnings(action="ignore"):
                assert links(build(data, 1)) == links(build(moved, factor))


def test_sphere_of_influence_on_a_line_and_on_the_globe():
    line = Weights.sphere_of_influence(np.outer([0, 1, 5, 6], [1, 2]))
    assert links(line) == {(0, 1), (1, 0), (2, 3), (3, 2)}
    patch = (RANDOM - 0.5) * 1e-3
    flat = Weights.sphere_of_influence(patch, XY, exact=True)
    across_the_date_line = patch.assign(x=patch.x % 360 - 180)
    assert links(Weights.sphere_of_influence(across_the_date_line, XY, lonlat=True)) == links(flat)


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 2), min_size=5, max_size=30), st.integers(1, 4))
def test_knn_with_ties_and_repeats_equals_brute_force(places, k):
    d, n = cdist(places, places), len(places)
    ranked = [sorted((d[i, j], places[j], j) for j in range(n) if j != i) for i in range(n)]
    data = pd.DataFrame(places, columns=XY)[::-1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        broken = links(Weights.knn(data, XY, k=k))
    assert broken == {(i, j) for i in range(n) for *_, j in ranked[i][:k]}
    kept = {(i, j) for i in range(n) for far, _, j in ranked[i] if far <= ranked[i][k - 1][0]}
    with warnings.catch_warnings(action="ignore"):
        assert links(Weights.knn(data, XY, k=k, ties="all")) == kept
    said = " ".join(str(warning.message) for warning in caught)
    assert ("tie for" in said, "recur" in said) == (kept != broken, len(set(places)) < n)


def test_great_circle_weights():
    d = haversine(WORLD) + np.diag(np.full(len(WORLD), np.inf))
    options = {"coords": ("lon", "lat"), "lonlat": True, "normalize": "none"}
    for given_, expected in [
        ({"power": 2}, d**-2.0),
        ({"threshold": 3000}, d <= 3000),
        ({"threshold": 1e5}, d < np.inf),
        ({"scale": 900, "power": 1, "threshold": 5000}, (d <= 5000) * np.exp(-d / 900) / d),
    ]:
        assert_allclose(Weights.distance(WORLD, **given_, **options).sparse.toarray(), expected)
    nearest = d <= np.sort(d, axis=1)[:, [3]]
    assert_array_equal(Weights.knn(WORLD, k=4, **options).sparse.toarray(), nearest)


def test_too_many_pairs_are_refused():
    xy = np.random.default_rng(0).random((30_000, 2))
    for cutoff in (None, 2.0):
        with pytest.raises(BayespatialError, match="GB of memory.*cutoff="):
            pair_distances(xy, False, cutoff)


@pytest.mark.parametrize(
    "data, options, message",
    [
        (WORLD, {"coords": ("lon", "lat")}, "named 'lon'.*lonlat=True"),
        (WORLD, {"coords": ("lat", "lon"), "lonlat": True}, "Longitude comes first"),
        (RANDOM * 0.3 + [-83.7, 41.5], {"coords": XY}, "look like degrees"),
        (RANDOM * 1e4, {"coords": XY, "lonlat": True}, "lie outside"),
        (RANDOM.mask(RANDOM.x[7] == RANDOM), {"coords": XY}, r"missing .*\(ids 7\)"),
        (RANDOM.iloc[[0, 1, 2, 1]].reset_index(), {"coords": XY}, "ids 1 and 3"),
        (RANDOM.iloc[:4].set_axis([0, 1, 2, 1]), {"coords": XY}, "ids are repeated"),
        (RANDOM.astype(str), {"coords": XY}, "must hold numbers"),
        (RANDOM, {"coords": ("x", "yy")}, "Did you mean 'y'"),
        (RANDOM, {}, "coords="),
    ],
)
def test_bad_coordinates(data, options, message):
    with pytest.raises(BayespatialError, match=message):
        Weights.sphere_of_influence(data, **options)


def test_small_planar_coordinates_are_accepted():
    expected = links(Weights.knn(RANDOM, XY))
    for data in (RANDOM * 100, RANDOM * 10 + 1, RANDOM * 6 - 3):
        assert links(Weights.knn(data, XY)) == expected
    assert links(Weights.knn(RANDOM + 50, XY, lonlat="planar")) == expected
    with pytest.warns(DataWarning, match="look like degrees"):
        Weights.knn(WORLD.rename(columns={"lon": "x", "lat": "y"}), XY)


def squares(gap=0.0):
    import geopandas
    import shapely

    boxes = [shapely.box(i, j, i + 1 - gap, j + 1 - gap) for i in range(4) for j in range(4)]
    return geopandas.GeoDataFrame({"code": range(100, 116)}, geometry=boxes, crs=3857)


@pytest.mark.parametrize("kind, metric", [("queen", "chebyshev"), ("rook", "cityblock")])
def test_contiguity(kind, metric):
    cells = np.mgrid[:4, :4].reshape(2, -1).T
    expected = cdist(cells, cells, metric) == 1
    for gap, tolerance in [(0, 0), (0, 0.01), (0.003, 0.01), (-0.003, 0.01)]:
        W = Weights.contiguity(squares(gap), kind, tolerance=tolerance, id="code")
        assert_array_equal(W.sparse.toarray() > 0, expected)
    assert W.ids[0] == 100
    with pytest.warns(DataWarning, match="tolerance=1e-05"):
        Weights.contiguity(squares(1e-8), kind)


def test_a_reference_system_settles_degrees():
    with pytest.raises(BayespatialError, match="geographic"):
        Weights.knn(squares().to_crs(4326))
    with pytest.raises(BayespatialError, match="projected"):
        Weights.knn(squares(), lonlat=True)
    assert links(Weights.distance(squares(), threshold=1)) == links(
        Weights.contiguity(squares(), "rook")
    )


def test_pairs_equal_a_pivot_table():
    pairs = pd.read_csv(ROOT / "models/data/growth/pairs.csv")
    ids = WORLD.index[::-2]
    square = pairs.pivot(index="origin", columns="destination", values="imports").loc[ids, ids]
    arguments = pairs, "origin", "destination", "imports"
    W = Weights.from_pairs(*arguments, ids=ids, gaps="zero", normalize="none")
    assert_array_equal(W.sparse.toarray(), square.fillna(0))
    gaps = square.isna().sum().sum() - len(ids)
    with pytest.raises(BayespatialError, match=f"no value for {gaps} pairs"):
        Weights.from_pairs(*arguments, ids=ids)


def test_pairs_listed_once_twice_or_with_themselves():
    table = pd.DataFrame({"o": list("aab"), "d": list("bcc"), "v": [1, 2, 3]})
    with pytest.raises(BayespatialError, match=r"\(b, a\), \(c, a\), \(c, b\).*symmetric=True"):
        Weights.from_pairs(table, "o", "d", "v")
    with pytest.raises(BayespatialError, match=r"repeats 1 pair, such as \(a, c\)"):
        Weights.from_pairs(table.iloc[[0, 1, 1]], "o", "d", "v")
    table.loc[3] = ["a", "a", 9]
    with pytest.warns(DataWarning, match="with itself"):
        W = Weights.from_pairs(table, "o", "d", "v", symmetric=True, normalize="none")
    assert_array_equal(W.sparse.toarray(), [[0, 1, 2], [1, 0, 3], [2, 3, 0]])
