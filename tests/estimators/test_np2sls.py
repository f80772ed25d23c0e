"""The series estimator, against its formulas written out, linearmodels and the paper's table."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import written
from decay_cases import GROWTH, countries, hollow, matrix_of, simulated, theta
from scipy.special import eval_laguerre

import bayespatial as bsp
from bayespatial.equation.specify import with_response
from bayespatial.estimators.local_linear import cross_validated, local_linear
from bayespatial.model import model_of

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")
FORMULA, N = "y ~ w + s(d, by=x) + W(x)", 120
DATA, Z, G = simulated(N)


def model(formula=FORMULA, distances=Z, data=DATA, **options):
    return written(formula, data, lag=bsp.Decay(distances, **{"k": 2, "scale": 0.6, **options}))


@pytest.fixture(scope="module")
def fit():
    return model().estimate("np2sls", bootstrap=100, terms=3)


def phi(z, k):
    return [np.exp(-z / 2) * eval_laguerre(order, z) for order in range(k)]


def by_hand(z):
    """Endogenous and exogenous regressors, and excluded instruments, as the paper lists them."""
    y, x, w, d = (DATA[name].to_numpy() for name in "yxwd")
    matrices = [hollow(own) for own in phi(np.asarray(z) / 0.6, 2)]

    def lag(column):
        return np.column_stack([matrix @ column for matrix in matrices])

    series = np.column_stack(phi(d / np.ptp(d), 3)) * x[:, None]
    excluded = np.c_[lag(x) * x[:, None], lag(np.ones(N)), lag(w), lag(d)]
    return lag(y), np.c_[lag(x), np.ones(N), w, series], excluded


def weighted_fit(d, x, y, bandwidth, point, keep=slice(None)):
    root = np.exp(-(((d - point) / bandwidth) ** 2) / 4)[keep]
    columns = np.c_[x, x * (d - point)[:, None]][keep]
    return np.linalg.lstsq(columns * root[:, None], y[keep] * root)[0][: x.shape[1]]


@pytest.mark.parametrize("symmetric", [True, False])
def test_the_first_step_is_the_two_stage_least_squares_of_linearmodels(symmetric):
    iv = pytest.importorskip("linearmodels.iv")
    z = Z if symmetric else Z * np.random.default_rng(0).uniform(0.8, 1.2, Z.shape)
    endogenous, exogenous, excluded = by_hand(z)
    b = iv.IV2SLS(DATA["y"].to_numpy(), exogenous, endogenous, excluded).fit().params.to_numpy()
    fit = model(distances=z).estimate("np2sls", bootstrap=0, terms=3)
    rows = ["W(x)[1]", "W(x)[2]", "Intercept", "w", "g[1]", "g[2]"]
    np.testing.assert_allclose(fit.summary().loc[rows, "estimate"], [*b[:4], *b[-2:]], rtol=1e-7)
    np.testing.assert_allclose(fit.first_step["x"] * DATA["x"], exogenous[:, 4:] @ b[4:7])
    radius = np.abs(np.linalg.eigvals(matrix_of(fit, z))).max()
    assert fit.spectral_radius == pytest.approx(radius)


@pytest.mark.parametrize("names", ["x", ["x", "Intercept"], ["w"], ["Intercept", "w", "x"]])
def test_only_chosen_regressors_are_lagged_among_the_instruments(names, tmp_path):
    iv = pytest.importorskip("linearmodels.iv")
    endogenous, exogenous, every = by_hand(Z)
    by_x, of_1, of_w, of_d = np.split(every, 4, axis=1)
    product = by_x if "x" in names else of_w * DATA[["w"]].to_numpy()
    lags = [own for name, own in {"Intercept": of_1, "w": of_w}.items() if name in names]
    excluded = np.column_stack([product, of_d, *lags])
    b = iv.IV2SLS(DATA["y"].to_numpy(), exogenous, endogenous, excluded).fit().params.to_numpy()
    fit = model().estimate("np2sls", bootstrap=0, terms=3, instrument_lags=names)
    fit.save(tmp_path / "fit.nc")
    for own in (fit, bsp.load(tmp_path / "fit.nc")):
        found = own.summary().loc[["W(x)[1]", "W(x)[2]", "w", "g[1]", "g[2]"], "estimate"]
        np.testing.assert_allclose(found, b[[0, 1, 3, -2, -1]], rtol=1e-7)
        assert 2 * len(own.instruments) == excluded.shape[1]
        assert ", ".join(fit.instruments) in repr(own)


def test_chosen_regressors_have_second_lags_where_no_coefficient_varies():
    fit = model("y ~ w + x + W(x)").estimate("np2sls", bootstrap=0, instrument_lags="x")
    assert fit.instruments == ["W(x):x", "W(W(x))"]


def test_the_second_step_is_weighted_least_squares_on_what_the_lags_leave(fit):
    y, x, w, d = (DATA[name].to_numpy() for name in "yxwd")
    level, slope = fit.summary().loc[["Intercept", "w"], "estimate"]
    rest = y - matrix_of(fit, Z) @ y - matrix_of(fit, Z, "x") @ x - level - slope * w
    expected = [weighted_fit(d, x[:, None], rest, fit.bandwidth, point)[0] for point in d]
    np.testing.assert_allclose(fit.coefficients("x")["estimate"], expected, atol=1e-4)
    curve = fit.curve("x", "coefficient", at=d[:5])
    np.testing.assert_allclose(curve["estimate"], expected[:5], atol=1e-4)
    np.testing.assert_allclose(fit.residuals()["estimate"], rest - expected * x, atol=1e-3)
    assert fit.summary().loc["x", "estimate"] == pytest.approx(np.mean(expected), abs=1e-4)


def test_the_bandwidth_minimises_the_leave_one_out_error():
    rng = np.random.default_rng(1)
    d, x = rng.random(50), np.c_[np.ones(50), 8 + rng.standard_normal(50)]
    y = np.sin(5 * d) * x[:, 1] + rng.standard_normal(50)

    def loss(h):
        fits = [weighted_fit(d, x, y, h, d[i], np.arange(50) != i) for i in range(50)]
        return np.mean((y - (x * fits).sum(axis=1)) ** 2)

    best = cross_validated(d, x, y)
    assert loss(best) <= 1.0001 * min(map(loss, np.geomspace(0.03, 3, 25)))
    found = local_linear(d, x, y[:, None], best, np.array([0.3]))[0, :, 0]
    np.testing.assert_allclose(found, weighted_fit(d, x, y, best, 0.3), rtol=1e-6)


def test_impacts_and_predictions_are_those_of_the_dense_multiplier(fit):
    multiplier = np.linalg.inv(np.eye(N) - matrix_of(fit, Z))
    effects = multiplier @ (matrix_of(fit, Z, "x") + np.diag(fit.coefficients("x")["estimate"]))
    direct, total = effects.trace() / N, effects.sum() / N
    np.testing.assert_allclose(fit.impacts("x")["estimate"], [direct, total - direct, total])
    np.testing.assert_allclose(fit.unit_impacts("x")["estimate"], effects.sum(axis=1))
    np.testing.assert_allclose(fit.unit_impacts("x", "direct")["estimate"], effects.diagonal())
    trend = fit.predict(kind="trend")["estimate"]
    np.testing.assert_allclose(fit.predict(kind="reduced")["estimate"], multiplier @ trend)


def test_the_bootstrap_has_the_spread_of_new_samples(fit):
    """The regressors stay, and the noise is drawn again from the truth."""
    rng, true, found = np.random.default_rng(3), hollow(G(Z)), []
    mean = 1 + true @ DATA["x"] + theta(DATA["d"]) * DATA["x"] + 2 * DATA["w"]
    for _ in range(40):
        y = np.linalg.solve(np.eye(N) - true, mean + rng.normal(0, 0.3, N))
        model = model_of(with_response(fit.model.spec, y))
        again = model.estimate("np2sls", bootstrap=0, terms=3, bandwidth=0.1)
        found.append(again.summary()["estimate"])
    rows = ["g[1]", "w", "x", "W(x)[1]"]
    ratio = fit.summary().loc[rows, "sd"] / pd.DataFrame(found)[rows].std()
    # The errors of two sds, from 40 and 100 draws, and of sigma itself, from N residuals.
    assert np.abs(np.log(ratio)).max() < 3 * np.sqrt(1 / 80 + 1 / 200 + 1 / (2 * N))
    assert fit.oversmoothed_bandwidth == pytest.approx(fit.bandwidth * N ** (4 / 45))
    band = fit.weight_curve([0.5, 1.0])
    assert (np.abs(band["estimate"] - G(band.index)) < 3 * band["sd"]).all()


def test_one_seed_gives_one_bootstrap_whatever_the_workers(fit):
    from joblib import parallel_config

    with parallel_config(backend="threading"):
        again = model().estimate("np2sls", bootstrap=100, terms=3, n_jobs=2)
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    other = model().estimate("np2sls", bootstrap=100, terms=3, seed=5)
    assert (other.summary()["sd"] != fit.summary()["sd"]).all()


@pytest.mark.parametrize("basis", ["laguerre", "spline"])
def test_the_units_of_distance_and_of_the_moderator_change_nothing(basis):
    first, second = (
        model(distances=Z * unit, data=DATA.assign(d=DATA["d"] * unit + 7), scale=None, basis=basis)
        .estimate("np2sls", bootstrap=0)
        .impacts(["x", "w"])
        for unit in (1.0, 1609.344)
    )
    np.testing.assert_allclose(first["estimate"], second["estimate"], rtol=1e-6)
    assert first[["sd", "lower", "upper"]].isna().all(axis=None)


def growth(scale):
    data = countries()
    lag = bsp.Decay.from_coords(data, ("lon", "lat"), lonlat=True, k=2, scale=scale)
    return bsp.Model(GROWTH, data, lag=lag, varying="s(log(openness))", adjust=False)


def test_the_direct_impacts_on_growth_are_near_the_papers():
    with pytest.warns(bsp.ConvergenceWarning, match="unstable in .* of the bootstrap"):
        fit = growth(100).estimate("np2sls", bootstrap=200, moderator_scale=1)
    direct = fit.impacts().xs("direct", level="effect").iloc[:3]
    # Its openness and coordinates are not ours, so agreement is judged by its own intervals.
    printed, widths = np.array([-0.0050, 0.0208, -0.0381]), np.array([0.0117, 0.0252, 0.0728])
    assert (np.abs(direct["estimate"] - printed) < widths / 8).all()
    assert (direct["lower"] * direct["upper"] > 0).all()


def test_an_unstable_estimate_is_flagged_and_has_no_impacts():
    with pytest.warns(bsp.ConvergenceWarning, match="G is unstable: its spectral radius"):
        fit = growth(500).estimate("np2sls")
    assert fit.spectral_radius > 1
    assert not fit.stable
    assert "NO: the spectral radius" in repr(fit)
    assert fit.weight_curve()["estimate"].notna().all()
    assert fit.coefficients("log(y60)")["lower"].isna().all()
    refused = [fit.impacts, fit.impact_draws, fit.predict, lambda: fit.unit_impacts("log(y60)")]
    for call in [*refused, lambda: fit.curve("log(y60)", "total"), lambda: fit.residuals("raw")]:
        with pytest.raises(bsp.BayespatialError, match="unstable"):
            call()


def test_weak_instruments_are_reported():
    noise = DATA.assign(y=np.random.default_rng(0).standard_normal(N))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsp.ConvergenceWarning)
        with pytest.warns(bsp.IdentificationWarning, match="weak"):
            model(data=noise).estimate("np2sls", bootstrap=0)


def test_constant_coefficients_fixed_durbin_weights_and_new_units():
    old, W = DATA.iloc[:-5], bsp.Weights.knn(DATA, coords=("east", "north"), k=4)
    fit = model("y ~ w + x + W(x)", Z.iloc[:-5, :-5], old).estimate("np2sls", bootstrap=50)
    assert fit.bandwidth is None
    assert abs(fit.summary().loc["w", "estimate"] - 2) < 3 * fit.summary().loc["w", "sd"]
    new = fit.predict(DATA.iloc[-5:], "reduced", bsp.Decay(Z))
    b = fit.summary()["estimate"]
    trend = b["Intercept"] + DATA[["w", "x"]] @ b[["w", "x"]] + matrix_of(fit, Z, "x") @ DATA["x"]
    expected = np.linalg.solve(np.eye(N) - matrix_of(fit, Z), trend)
    np.testing.assert_allclose(new["estimate"], expected[-5:])
    mixed = bsp.Model(FORMULA, DATA, lag=bsp.Decay(Z, k=1), durbin=W)
    assert "W(x)" in mixed.estimate("np2sls", bootstrap=0).summary().index


def test_it_is_saved_plotted_and_set_beside_other_fits(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bsp.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    for table in (lambda f: f.impacts(), lambda f: f.weight_curve(term="W(x)")):
        pd.testing.assert_frame_equal(table(loaded), table(fit))
    pd.testing.assert_frame_equal(loaded.first_step, fit.first_step)
    line = fit.plot_weight_curve(term="x").lines[0]
    np.testing.assert_allclose(line.get_ydata(), fit.weight_curve(term="x")["estimate"])
    both = bsp.side_by_side({"fit": fit, "loaded": loaded}, "impacts")
    pd.testing.assert_frame_equal(both["fit"], both["loaded"])


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: bsp.Model("y ~ x", DATA), {}, "not a Decay"),
        (lambda: model(basis="spline", monotone=True), {}, "monotone"),
        (lambda: model("y ~ s(d, by=x) + s(w)"), {}, "one variable"),
        (lambda: model("y ~ x + W(s(x))"), {}, "one variable"),
        (lambda: model("y ~ x", k=6, scale=1e4), {}, "not identified"),
        (model, {"terms": 70}, "too many"),
        (model, {"bandwidth": -1}, "bandwidth"),
        (model, {"bootstrap": 1.5}, "bootstrap"),
        (model, {"instrument_lags": ["x", "d"]}, "'d', which the model does not have"),
        (model, {"instrument_lags": []}, "is empty"),
        (lambda: model("y ~ w + x"), {"instrument_lags": 1}, "must be a name"),
    ],
)
def test_what_it_cannot_fit_is_refused(build, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        build().estimate("np2sls", **options)
