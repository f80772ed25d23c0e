"""robust=, cluster= and covariance= of the reference estimators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM

import bayespatial as bsp
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.standard_errors import intervals_of
from bayespatial.gaussian.covariance import between_clusters, influence_of, of_quadratic_moments

IDS, INSTRUMENTS = {"id": "unit", "time": "year"}, {"q": ["z", "w", "v"]}
pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")


@pytest.fixture(scope="module")
def data():
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(480), 12)
    columns = ["x", "z", "w", "v", "e", "east", "north"]
    data = pd.DataFrame(rng.normal(size=(480, 7)), columns=columns)
    data = data.assign(unit=unit, year=year, g=unit % 6, one=1.0)
    data["z"] += rng.normal(size=40)[unit]
    data["q"] = data["z"] + data["w"] + data["e"] + rng.normal(size=40)[unit]
    error = data["e"] * (1 + abs(data["x"])) + rng.normal(size=40)[unit] + rng.normal(size=12)[year]
    return data.assign(y=data["x"] + data["q"] + error)


def test_a_panel_is_clustered_by_unit_unless_told_otherwise(data):
    peer, model = sm.OLS(data["y"], data[["one", "x"]]), bsp.Model("y ~ x", data, **IDS)
    by_unit = peer.fit(cov_type="cluster", cov_kwds={"groups": data["unit"]})
    for fit, known, words in [
        (model.estimate("ols"), by_unit, "clustered by unit (40 clusters)"),
        (model.estimate("ols", robust=False), peer.fit(), "the textbook's"),
        (bsp.Model("y ~ x", data, adjust=False, **IDS).estimate("ols"), peer.fit(), "textbook"),
        (bsp.Model("y ~ x", data, cluster="unit").estimate("ols"), by_unit, "by unit"),
    ]:
        np.testing.assert_allclose(fit.summary().loc[["Intercept", "x"], "sd"], known.bse)
        assert words in fit._intervals and words in repr(fit)


def test_two_way_clusters_are_those_of_linearmodels_with_the_smaller_ones_factor(data):
    peer = IV2SLS(data["y"], data[["one", "x"]], None, None)
    known = peer.fit(cov_type="clustered", clusters=data[["unit", "year"]]).std_errors
    found = bsp.Model("y ~ x", data).estimate("ols", cluster=["unit", "year"]).summary()
    np.testing.assert_allclose(found["sd"][1:], known * np.sqrt(12 / 11 * 479 / 478))


@pytest.mark.parametrize("lags", [None, 0, 4])
def test_driscoll_and_kraays_errors_are_statsmodels_with_an_allowance(data, lags):
    model = bsp.Model("y ~ x", data.sample(frac=1, random_state=0), **IDS)
    settings = {"time": data["year"].to_numpy(), "maxlags": 2 if lags is None else lags}
    known = sm.OLS(data["y"], data[["one", "x"]]).fit(
        cov_type="hac-groupsum", cov_kwds=settings | {"use_correction": False}
    )
    options, columns = (
        {"covariance": "driscoll-kraay", "time_lags": lags},
        model.spec.design.matrix(),
    )
    residuals = model.spec.y - columns @ known.params.to_numpy()
    plain = ErrorOptions(**options).of(model.spec).plain(influence_of(columns), residuals)
    np.testing.assert_allclose(plain, known.cov_params())
    fit = model.estimate("ols", **options)
    assert fit.summary().loc["x", "sd"] > known.bse["x"]
    assert fit.impacts().loc[("x", "direct"), "sd"] == pytest.approx(
        fit.summary().loc["x", "sd"], rel=0.03
    )


@pytest.mark.parametrize("kind", ["unadjusted", "robust", "clustered"])
def test_the_first_stage_and_hansens_j_are_those_of_linearmodels(data, kind):
    ours = {"unadjusted": {"robust": False}, "robust": {}, "clustered": {"cluster": "unit"}}[kind]
    theirs = {"clusters": data["unit"]} if kind == "clustered" else {}
    sides = data["y"], data[["one", "x"]], data["q"], data[["z", "w", "v"]]
    model = bsp.Model("y ~ x + q", data, instruments=INSTRUMENTS)
    fit, known = model.estimate("2sls", **ours), IV2SLS(*sides).fit().sargan
    if kind != "unadjusted":
        known = IVGMM(*sides, weight_type=kind, **theirs).fit().j_stat
    assert (fit.j_statistic, fit.j_df, fit.j_p_value) == pytest.approx((known.stat, 2, known.pval))
    first = IV2SLS(data["q"], data[["one", "x", "z", "w", "v"]], None, None)
    first = first.fit(cov_type=kind, debiased=True, **theirs)
    b, V = first.params[2:], first.cov.iloc[2:, 2:]
    control = model.estimate("control_function", control="linear", bootstrap=0, **ours)
    for found in (fit, control):
        assert found.strength.loc["q", "F"] == pytest.approx(b @ np.linalg.solve(V, b) / 3)
    if kind != "unadjusted":
        np.testing.assert_allclose(control.summary()[1:], fit.summary()[1:], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"robust": False},
        {"cluster": "g"},
        {"cluster": ["unit", "year"]},
        {"covariance": "hac", "coords": ("east", "north"), "cutoff": 0.3},
    ],
)
def test_one_equation_has_the_same_errors_in_a_system(data, options):
    one = bsp.Model("y ~ x + q", data, instruments=INSTRUMENTS).estimate("2sls", **options)
    system = bsp.System({"e": "y ~ x + q"}, data, instruments=INSTRUMENTS)
    other = system.estimate("2sls", **options)
    np.testing.assert_allclose(other.summary()[:3], one.summary()[1:], rtol=1e-6)
    found = other.summary().loc["e: first-stage F[q]", "estimate"]
    assert found == pytest.approx(one.strength.loc["q", "F"]) and one._intervals == other._intervals


def test_a_repaired_kernel_serves_the_summary_and_the_impacts():
    names, fitted = list("abcdefgh"), 0
    options = {"covariance": "hac", "coords": ("east", "north"), "cutoff": 0.16}
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(100, 9)), columns=[*names, "y"])
        data[["east", "north"]] = rng.uniform(size=(100, 2))
        model = bsp.Model("y ~ " + " + ".join(names), data)
        try:
            fit, fitted = model.estimate("ols", kernel="uniform", **options), fitted + 1
        except bsp.BayespatialError as error:
            assert "negative variance" in str(error)
            continue
        direct = fit.impacts().xs("direct", level=1)["sd"]
        np.testing.assert_allclose(direct, fit.summary().loc[names, "sd"], rtol=0.03)
    assert fitted > 6


@pytest.mark.parametrize(("clusters", "treated"), [(6, 3), (30, 1), (30, 3)])
def test_few_clusters_and_few_treated_ones_cover(clusters, treated):
    rng, g = np.random.default_rng(0), np.arange(8 * clusters) // 8
    table = pd.DataFrame({"g": g, "d": 1.0 * (g < treated), "y": rng.normal(size=len(g))})
    spec = bsp.Model("y ~ d", table).spec
    errors, columns = ErrorOptions(cluster="g").of(spec), spec.design.matrix()
    influence, basis, covered = influence_of(columns), np.linalg.qr(columns).Q, []
    for _ in range(600):
        b = influence @ (y := rng.normal(size=clusters)[g] + rng.normal(size=len(g)))
        covered.append(
            b[1] ** 2 < 3.84 * errors.covariances(influence, y - columns @ b, basis)[1][1, 1]
        )
    assert abs(np.mean(covered) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 600)


def test_a_clustered_quadratic_moment_has_its_simulated_variance():
    rng, codes = np.random.default_rng(0), np.arange(60) // 3
    form = between_clusters(rng.random((60, 60)), codes)
    errors, twice = (
        rng.normal(size=(1500, 20))[:, codes] + rng.normal(size=(1500, 60)),
        form + form.T,
    )
    squares = ((errors @ form) * errors).sum(axis=1) ** 2
    gaps = squares - [of_quadratic_moments(e, twice, twice, codes) for e in errors]
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(1500)


@pytest.mark.parametrize(
    ("method", "role"),
    [
        ("ml", "lag"),
        ("reml", "error"),
        ("gmm", "lag"),
        ("gmm", "error"),
        ("control_function", "lag"),
    ],
)
def test_clusters_widen_what_varies_only_between_them(data, method, role):
    data = data.assign(
        d=data["unit"] % 2, y=data["x"] + data.groupby("unit")["y"].transform("mean")
    )
    model = bsp.Model(
        "y ~ x + d", data, **{role: bsp.Weights.knn(data, coords=("east", "north"), k=4)}
    )
    more = {"bootstrap": 40, "control": "linear"} if method == "control_function" else {}
    plain, fit = model.estimate(method, **more), model.estimate(method, cluster="unit", **more)
    assert (plain._intervals, fit._intervals[:17]) == (
        "robust to heteroskedasticity",
        "clustered by unit",
    )
    assert fit.summary().loc["d", "sd"] > 2 * plain.summary().loc["d", "sd"]  # 12 rows: up to 3.5


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("2sls", {"cluster": "one"}, "one has 1 value"),
        ("ml", {"covariance": "driscoll-kraay"}, "needs a panel"),
        ("ml", {"time_lags": 2}, "goes with"),
        ("ml", {"covariance": "hac", "cluster": "g"}, "Choose one"),
        ("ml", {"covariance": "robust", "robust": False}, "Choose one"),
        ("gmm", {"cluster": ["g", "year"]}, "'gmm'.*two columns"),
        ("control_function", {"cluster": ["g", "year"]}, "bootstrap=0"),
    ],
)
def test_options_that_are_refused(data, method, options, message):
    model = bsp.Model("y ~ x", data, lag=bsp.Weights.knn(data, coords=("east", "north"), k=4))
    with pytest.raises(bsp.BayespatialError, match=message):
        model.estimate(method, **options)


def test_a_saved_estimate_keeps_its_intervals(data, tmp_path):
    fit = bsp.Model("y ~ x", data).estimate("ols", cluster="g")
    fit.save(path := tmp_path / "fit.bsp")
    pd.testing.assert_frame_equal(bsp.load(path).summary(), fit.summary())
    assert intervals_of({"standard errors": "expected information"}) == "the textbook's"
    assert intervals_of({"standard errors": "399 wild bootstrap draws, by g"}) == "clustered by g"
