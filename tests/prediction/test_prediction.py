"""Predictions of the three kinds, for fitted units, new ones and missing outcomes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from pandas.testing import assert_frame_equal
from scipy.special import ndtr, softmax
from towns import (
    COORDS,
    NORMAL,
    STUDENT,
    along,
    case,
    dense,
    draws_of,
    few_draws,
    knn,
    sources,
    spread,
    town,
)

import bayespatial as bsp

KINDS = ["trend", "reduced", "conditional"]
DRAWS = 6000


def assert_tails(below_lower, below_upper, draws=DRAWS):
    """The true probabilities below each end, to 4.5 Monte Carlo errors."""
    error = 4.5 * np.sqrt(0.025 * 0.975 / draws)
    np.testing.assert_allclose(below_lower, 0.025, atol=error)
    np.testing.assert_allclose(below_upper, 0.975, atol=error)


def assert_normal_mixture(table, means, sds):
    np.testing.assert_allclose(table["estimate"], np.mean(means, axis=0), atol=1e-7)
    ends = (table[end].to_numpy() for end in ("lower", "upper"))
    assert_tails(*(ndtr((end - np.array(means)) / sds).mean(axis=0) for end in ends))


@pytest.mark.parametrize("name", NORMAL)
def test_new_units_against_the_dense_normal(name):
    own, moments = case(name), {"reduced": [], "conditional": []}
    for matrix, mean, sd, _ in own.equations(own.data):
        inverse = np.linalg.inv(matrix)
        centre, covariance = inverse @ mean, (inverse * sd**2) @ inverse.T
        gain = np.linalg.solve(covariance[:60, :60], covariance[:60, 60:]).T
        left = covariance[60:, 60:] - gain @ covariance[:60, 60:]
        given = centre[60:] + gain @ (own.train["y"].to_numpy() - centre[:60])
        moments["reduced"].append((centre[60:], np.sqrt(covariance.diagonal()[60:])))
        moments["conditional"].append((given, np.sqrt(left.diagonal())))
    new, weights = own.new.drop(columns="y"), sources(name, own.data.iloc[::-1])
    for kind, pairs in moments.items():
        table = own.fit.predict(new, kind, weights, draws=DRAWS)
        assert table.index.equals(new.index)
        assert_normal_mixture(table, *zip(*pairs))
        narrow = own.fit.predict(new, kind, weights, noise=False, draws=100)
        np.testing.assert_allclose(narrow["sd"], np.std([p[0] for p in pairs], 0, ddof=1), 1e-6)


@pytest.mark.parametrize("name", NORMAL)
def test_the_reduced_form_of_fitted_units_against_dense_solves(name):
    own = case(name)
    centres = [np.linalg.solve(matrix, mean) for matrix, mean, *_ in own.equations(own.train)]
    for noise in (True, False):
        table = own.fit.predict(kind="reduced", noise=noise, draws=DRAWS if noise else 100)
        np.testing.assert_allclose(table["estimate"], np.mean(centres, axis=0), atol=1e-6)


@pytest.mark.parametrize("name", ["sar", "variance formula"])
def test_fitted_units_against_the_dense_normal(name):
    own, means, sds = case(name), [], []
    y = own.train["y"].to_numpy()
    for matrix, mean, sd, _ in own.equations(own.train):
        precision = (matrix.T / sd**2) @ matrix
        means.append(y - precision @ (y - np.linalg.solve(matrix, mean)) / precision.diagonal())
        sds.append(precision.diagonal() ** -0.5)
    assert_normal_mixture(own.fit.predict(draws=DRAWS), means, sds)


def test_sweeps_and_a_factorisation_agree_and_it_stands_in_where_they_are_slow(monkeypatch):
    own = case("two matrices")
    arguments = own.new, "conditional", sources(own.name, own.data)
    factorised = own.fit.predict(*arguments, draws=100)
    monkeypatch.setattr("bayespatial.prediction.predict._FACTORISED", 0)
    for sweeps in (80, 1):
        monkeypatch.setattr("bayespatial.prediction.predict._MOST_SWEEPS", sweeps)
        assert_frame_equal(own.fit.predict(*arguments, draws=100), factorised, rtol=1e-7)


def test_the_trend_is_the_right_hand_side():
    own = case("sar")
    table = own.fit.predict(own.new, "trend", sources("sar", own.data))
    means = np.array([mean[60:] for _, mean, _, _ in own.equations(own.data)])
    np.testing.assert_allclose(table["estimate"], means.mean(axis=0))
    np.testing.assert_allclose(table["upper"], np.quantile(means, 0.975, axis=0))


@pytest.mark.parametrize("name", STUDENT)
@pytest.mark.parametrize("fitted", [True, False])
def test_student_noise_against_a_fine_grid(name, fitted):
    own = case(name)
    data = own.train if fitted else own.data.iloc[:61]
    y, grid = data["y"].to_numpy(), np.linspace(-40, 40, 641)
    row = data.iloc[[-1]]
    weights = None if fitted else sources(name, data)
    table = own.fit.predict(row, weights=weights, draws=4000).iloc[0]
    logs = [along(equation, y, len(y) - 1, grid) for equation in own.equations(data)]
    mass = softmax(logs, axis=1).mean(axis=0)
    below = np.interp([table["lower"], table["upper"]], grid, mass.cumsum() - mass / 2)
    assert_tails(*below, draws=4000)
    assert table["estimate"] == pytest.approx(mass @ grid, abs=4 * table["sd"] / np.sqrt(4000))


@pytest.fixture(scope="module")
def data():
    data = town(90, seed=3)
    signal = 1 + np.sin(data["x"]) + data["z"] + (data["g"] == "a")
    return data.assign(y=spread(knn(data), 0.5, signal + 0.5 * data["e"]))


@pytest.fixture(scope="module")
def ml(data):
    return bsp.Model("y ~ x + g", data[:80], lag=knn(data[:80])).estimate("ml")


@pytest.mark.parametrize("kind", KINDS)
def test_missing_outcomes_use_the_models_own_weights(data, kind):
    W, gaps = knn(data), data.index[[3, 40, 41]]
    holed = data.assign(y=data["y"].mask(data.index.isin(gaps)))
    with pytest.warns(bsp.DataWarning, match="Dropped 3 rows"):
        fit = bsp.Model("y ~ x + W(z)", holed, lag=W, missing="drop").estimate("ml")
    b, links = fit.summary()["estimate"], dense(W, data.index)
    mean = b["Intercept"] + b["x"] * data["x"].to_numpy() + b["W(z)"] * links @ data["z"]
    matrix, lost = np.eye(90) - b["rho"] * links, holed["y"].isna().to_numpy()
    expected = {
        "trend": mean[lost],
        "reduced": np.linalg.solve(matrix, mean)[lost],
        "conditional": np.linalg.lstsq(matrix[:, lost], mean - matrix @ holed["y"].fillna(0))[0],
    }[kind]
    np.testing.assert_allclose(fit.predict(holed[lost], kind)["estimate"], expected)
    everyone = fit.predict(holed.iloc[::-1], kind)
    assert everyone.index.equals(data.index[::-1])
    np.testing.assert_allclose(everyone.loc[gaps, "estimate"], expected)
    if kind == "conditional":
        alone = fit.predict()["estimate"]
        np.testing.assert_allclose(everyone.loc[alone.index, "estimate"], alone)
        with pytest.raises(bsp.BayespatialError, match="where the dropped rows stand"):
            fit.predict(holed[lost], weights=links)
        one = fit.predict(holed[lost].iloc[:1], kind)["estimate"]
        np.testing.assert_allclose(one, expected[:1])


def test_a_what_if_moves_the_mean_by_the_total_impact(data, ml):
    before = ml.predict(kind="reduced")["estimate"]
    after = ml.predict(data[:80].assign(x=data["x"] + 1), "reduced")["estimate"]
    assert (after - before).mean() == pytest.approx(ml.impacts().loc[("x", "total"), "estimate"])
    one = ml.predict(data[5:6].assign(x=data["x"] + 1), "reduced")["estimate"]
    direct = ml.unit_impacts("x", "direct")["estimate"]
    assert (one - before).dropna().item() == pytest.approx(direct.iloc[5])


def test_smooths_keep_their_knots_and_continue_linearly(data):
    fit = bsp.Model("y ~ s(x) + center(z) + g", data, lag=knn(data)).estimate("reml")
    assert_frame_equal(fit.predict(data[:3], "trend"), fit.predict(kind="trend")[:3])
    far = pd.DataFrame({"x": data["x"].max() + np.arange(4.0), "z": 0.0, "g": "b"})
    with pytest.warns(bsp.DataWarning, match="x lies beyond the fitted range.*3 points"):
        line = fit.predict(far, "trend")["estimate"]
    inside = fit.predict(far[:1].assign(x=data["x"].max() - 1e-5), "trend")["estimate"]
    np.testing.assert_allclose(np.diff(line), (line[0] - inside[0]) / 1e-5, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*beyond the fitted range")
def test_smooth_durbin_terms_use_the_new_weights(data):
    train, links = data[:80], dense(knn(data), data.index)

    def trend(term):
        fit = bsp.Model(f"y ~ {term}", train, durbin=knn(train)).estimate("reml")
        return fit, fit.predict(data, "trend", knn(data))["estimate"]

    lagged = train.assign(wx=dense(knn(train), train.index) @ train["x"])
    by_hand = bsp.Model("y ~ s(wx)", lagged).estimate("reml")
    expected = by_hand.predict(data.assign(wx=links @ data["x"]), "trend")["estimate"]
    np.testing.assert_allclose(trend("s(W(x))")[1], expected, rtol=1e-5)
    fit, found = trend("W(s(x))")
    expected = links @ fit.curve("x", "total", at=data["x"])["estimate"]
    np.testing.assert_allclose(found - found.mean(), expected - expected.mean(), atol=1e-8)


def test_one_seed_gives_one_table_and_the_input_stays(data, ml):
    new, W = data[80:].copy(), knn(data)
    first = ml.predict(new, weights=W, seed=3)
    assert_frame_equal(first, ml.predict(new, weights=W, seed=3))
    assert not first.equals(ml.predict(new, weights=W, seed=4))
    assert_frame_equal(new, data[80:])


def test_ids_from_a_column(data, ml):
    table = data.reset_index()
    fit = bsp.Model("y ~ x + g", table[:80], lag=knn(data[:80]), id="house").estimate("ml")
    found = fit.predict(table[80:].reset_index(drop=True), weights=knn(data))
    assert_frame_equal(found, ml.predict(data[80:], weights=knn(data)))


def test_a_loaded_fit_predicts_the_same(tmp_path):
    own = case("everything")
    own.fit.save(tmp_path / "fit.nc")
    loaded, weights = bsp.load(tmp_path / "fit.nc"), sources("everything", own.data)
    for kind in KINDS:
        pair = (fit.predict(own.data[58:], kind, weights, draws=100) for fit in (loaded, own.fit))
        assert_frame_equal(*pair)


def test_learned_weights_extend_to_new_units(data):
    def mixture(rows):
        return bsp.Mixture({"near": knn(rows, 2), "far": knn(rows, 8)})

    fit = few_draws(bsp.Model("y ~ z", data[:84], lag=mixture(data[:84])))
    values, means = draws_of(fit), []
    members = np.array([dense(w, data.index) for w in mixture(data).candidates.values()])
    for rho, share, level, (slope,) in zip(*map(values.get, ["rho", "share", "Intercept", "beta"])):
        matrix = np.eye(90) - rho * np.tensordot(share, members, 1)
        gap = level + slope * data["z"] - matrix[:, :84] @ data["y"][:84]
        means.append(np.linalg.lstsq(matrix[:, 84:], gap)[0])
    found = fit.predict(data[84:], weights=mixture(data))
    np.testing.assert_allclose(found["estimate"], np.mean(means, axis=0))


def test_an_unfitted_group_has_no_effect_and_says_so(data):
    fit = bsp.Model("y ~ z + re(g)", data).estimate("reml")
    with pytest.warns(bsp.DataWarning, match=r"groups that were not fitted \(k\)"):
        found = fit.predict(pd.DataFrame({"z": [0.0], "g": ["k"]}))
    assert found["estimate"].item() == pytest.approx(fit.summary().loc["Intercept", "estimate"])


def test_a_moment_estimate_says_that_it_has_no_noise_model(data):
    fit = bsp.Model("y ~ z", data, lag=knn(data), noise="student ~ x").estimate("2sls")
    plain = bsp.Model("y ~ z", data, lag=knn(data)).estimate("2sls", robust=True)
    for kind in KINDS[1:]:
        fit = fit.model.estimate("2sls")  # each fit says it once
        with pytest.warns(bsp.DataWarning, match="normal with one variance"):
            assert_frame_equal(
                fit.predict(None, kind, draws=99), plain.predict(None, kind, draws=99)
            )


def test_a_new_island_is_named(data):
    def band(rows):
        return bsp.Weights.distance(rows, coords=COORDS, threshold=250)

    fit = bsp.Model("y ~ x", data[:89], lag=band(data[:89])).estimate("ml")
    moved = data.assign(east=np.r_[data["east"][:89], 5000])
    with pytest.warns(
        bsp.DataWarning, match=f"1 new unit without neighbours .ids {data.index[89]}"
    ):
        fit.predict(moved[89:], weights=band(moved))


@pytest.mark.filterwarnings("ignore:Among the fitted units")
def test_weights_that_new_units_make_explosive_are_refused(data):
    def links(rows, k):
        return bsp.Weights.knn(rows, coords=COORDS, k=k, normalize="none")

    fit = bsp.Model("y ~ z", data[:80], lag=links(data[:80], 4)).estimate("ml")
    with pytest.raises(bsp.BayespatialError, match="explosive"):
        fit.predict(data[80:], weights=links(data, 30))
    rho, sd = fit.summary().loc["rho", ["estimate", "sd"]]
    pair = np.array([[0, 1], [1, 0]]) / (rho + 1.5 * sd)  # two new units, tied to each other
    nearly = bsp.Weights(sp.block_diag([links(data[:80], 4).sparse, pair]), ids=data.index[:82])
    with pytest.warns(bsp.DataWarning, match=r"explosive in \d\.\d% of the draws, which are left"):
        fit.predict(data[80:82], weights=nearly)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda f, d: f.predict(kind="total"), "kind='total' is not known"),
        (lambda f, d: f.predict(prob=95), "between 0 and 1"),
        (lambda f, d: f.predict(draws=1), "draws=1"),
        (lambda f, d: f.predict(weights=knn(d)), "goes with new units"),
        (lambda f, d: f.predict(d[80:]), "not in the model's weights"),
        (lambda f, d: f.predict(d[80:], weights=knn(d[80:])), "weights"),
        (lambda f, d: f.predict(d[80:], weights={"error": knn(d)}), "keys 'lag'"),
        (lambda f, d: f.predict(d[80:], weights=knn(d).renormalize("none")), "scaled otherwise"),
        (lambda f, d: f.predict(d[80:].drop(columns="x"), "trend"), "no column 'x'"),
        (lambda f, d: f.predict(d[80:].assign(x=np.nan), "trend"), "missing values in x"),
        (lambda f, d: f.predict(d[80:].assign(g="k"), "trend"), "does not know: k"),
        (lambda f, d: f.predict(d[:5].assign(x=0.0)), "reuses ids"),
        (lambda f, d: f.predict(d[:5].assign(x=0.0), "reduced", knn(d)), "reuses ids"),
        (lambda f, d: f.predict(d.iloc[[85, 85]], weights=knn(d)), "repeat ids"),
        (lambda f, d: f.predict(d[:0]), "no rows"),
        (lambda f, d: f.predict({"x": 1}), "must be a pandas DataFrame"),
    ],
)
def test_refusals(data, ml, call, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        call(ml, data)


def test_row_numbers_are_not_taken_for_the_ids_of_fitted_units(data):
    train = data[:80].reset_index(drop=True)
    fit = bsp.Model("y ~ x", train, lag=knn(train)).estimate("ml")
    with pytest.raises(bsp.BayespatialError, match="ids of their own"):
        fit.predict(data[80:].reset_index(drop=True), "reduced")


def test_two_matrices_need_two():
    own = case("two matrices")
    with pytest.raises(bsp.BayespatialError, match="keys 'lag', 'error', 'durbin'"):
        own.fit.predict(own.new, weights=knn(own.data))
