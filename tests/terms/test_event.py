import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import bayespatial as bsp
from benchmarks.panels.policy import DESIGNS, simulated

PANEL, TWO_WAY = {"id": "id", "time": "year"}, "y ~ event(first) + fe(id) + fe(year)"
FULL = "y ~ event(first, before=2) + W(event(first)) + x + fe(id) + fe(year)"
DATA, W = simulated(DESIGNS["cohorts of 15"], 0)


def plain(data, formula=TWO_WAY):
    return bsp.Model(formula, data, **PANEL).estimate("ols")


def direct(fit):
    return fit.event_study().xs("direct", level="effect")["estimate"]


def imputed(data):
    """Each treated row's outcome, less what the untreated rows' two-way effects predict."""
    dummies, is_treated = pd.get_dummies(data[["id", "year"]].astype(str)) * 1.0, data["since"] >= 0
    effects = np.linalg.lstsq(dummies[~is_treated], data["y"][~is_treated])[0]
    return (data["y"] - dummies @ effects)[is_treated]


@pytest.fixture(scope="module")
def fit():
    return bsp.Model(FULL, DATA, lag=W, **PANEL).estimate("ml")


def test_without_a_lag_it_equals_pyfixest():
    fit = plain(simulated(DESIGNS["cohorts of 15"], 0, rho=0, spillover=0)[0])
    # did2s of pyfixest 0.60, with first_stage="~ 0 | id + year"
    assert fit.impacts()["estimate"].iloc[0] == pytest.approx(1.7733381, abs=1e-6)
    np.testing.assert_allclose(
        direct(fit), [0.7541553, 1.640697, 1.8299707, 2.9671583, 3.7890835], atol=1e-6
    )


def test_impacts_equal_dense_algebra(fit):
    b, links, rows = fit.summary()["estimate"], W.sparse.toarray(), DATA[DATA["treated"] == 1]
    multiplier = np.linalg.inv(np.eye(100) - b["rho"] * links)
    cells = [f"event(first)[{g:.0f} in {t}]" for g, t in zip(rows["first"], rows["year"])]
    columns = multiplier[:, rows["id"]] * b[cells].to_numpy()
    columns += (multiplier @ links)[:, rows["id"]] * b[[f"W({c})" for c in cells]].to_numpy()
    each = pd.DataFrame({"direct": columns[rows["id"], range(len(rows))], "total": columns.sum(0)})
    np.testing.assert_allclose(fit.impacts("event(first)")["estimate"].iloc[::2], each.mean(), 1e-5)
    study = fit.event_study()["estimate"].unstack().loc[0:, ["direct", "total"]]
    np.testing.assert_allclose(study, each.groupby(rows["since"].to_numpy()).mean(), 1e-5)


SPELLINGS = {
    "dates": lambda t: pd.to_datetime(
        (2000 + t).astype("Int64").astype(str), format="%Y", errors="coerce"
    ),
    "text": lambda t: t.map(lambda x: f"{2000 + x // 4:.0f}Q{x % 4 + 1:.0f}", na_action="ignore"),
    "whole numbers": lambda t: (2000 + 5 * t).astype("Int64"),
    "categories": lambda t: pd.Categorical(
        t.map(dict(enumerate("zyxwvutsrq", -1))), list("zyxwvutsrq"), ordered=True
    ),
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_adoption_before_and_after_the_sample_in_any_spelling(kind, tmp_path):
    data = DATA.assign(first=DATA["first"].mask(DATA["id"] < 5, -1).mask(DATA["id"] > 90, 8))
    data["since"] = data["year"] - data["first"]
    spelled = data.assign(**{name: SPELLINGS[kind](data[name]) for name in ("year", "first")})
    with pytest.warns(bsp.IdentificationWarning, match="40 treated rows.*from the start"):
        fit = plain(spelled.sample(frac=1, random_state=0))
    assert fit.spec.n == len(data)
    expected = imputed(data[data["id"] >= 5]).groupby(data["since"]).mean()
    np.testing.assert_allclose(direct(fit), expected)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bsp.load(tmp_path / "fit.nc").event_study(), fit.event_study())


def test_a_date_within_a_period_counts_from_the_next():
    early = plain(DATA.assign(first=DATA["first"] - 0.4))
    pd.testing.assert_series_equal(direct(early), direct(plain(DATA)))


def test_without_never_treated_units_the_last_cohort_is_the_control():
    data = simulated(DESIGNS["none is never treated"], 0)[0]
    with pytest.warns(bsp.IdentificationWarning, match=r"100 treated rows.*\(in 7\)"):
        fit = plain(data)
    assert fit.impacts()["estimate"].iloc[0] == pytest.approx(
        imputed(data[data["year"] < 7]).mean()
    )


@pytest.mark.parametrize("method", ["ols", "ml"])
def test_a_mean_over_cohorts_of_one_unit_has_its_true_variance(method):
    """Such cohorts leave no residuals, and random walks make the textbook's variance wrong."""
    data, rng = simulated(dict.fromkeys(range(3, 7), 1), 0, units=400)[0], np.random.default_rng(0)
    data["y"] = rng.standard_normal((8, 400)).cumsum(axis=0).ravel()
    cells = data["treated"].to_numpy().reshape(8, 400)
    cells, shocks = cells[:, cells.any(axis=0)], np.tri(8)
    contrasts = (cells - (1 - cells) * cells.sum(axis=0) / (1 - cells).sum(axis=0)) / cells.sum()
    found = bsp.Model(TWO_WAY, data, **PANEL).estimate(method).impacts()["sd"].iloc[0]
    assert found == pytest.approx(np.linalg.norm(shocks.T @ contrasts), rel=3 / np.sqrt(2 * 400))


def test_the_test_of_trends(fit):
    trending = simulated(DESIGNS["cohorts of 15"], 0, trend=0.6)[0]
    found = plain(trending, "y ~ event(first, before=1) + x + fe(id) + fe(year)")
    row = found.event_study().loc[-1, "direct"]
    assert found.trend_test()["statistic"] == pytest.approx(
        (row["estimate"] / row["sd"]) ** 2, 0.01
    )
    assert found.trend_test()["p_value"] < 0.001 < fit.trend_test()["p_value"]
    with pytest.raises(bsp.BayespatialError, match="before=3"):
        plain(DATA).trend_test()


def test_predictions_simulation_and_plot(fit):
    without = DATA.assign(first=np.nan)
    change = fit.what_if(without)["estimate"]
    before, after = (fit.predict(new, kind="reduced")["estimate"] for new in (DATA, without))
    np.testing.assert_allclose(after - before, change, atol=1e-8)
    with pytest.raises(bsp.BayespatialError, match="not for the adopters of 4 in 4"):
        fit.what_if(DATA.assign(first=4))
    simulation = bsp.simulate(fit.model, fit.summary()["estimate"].to_dict(), seed=1)
    np.testing.assert_allclose(simulation.impacts(), fit.impacts()["estimate"], rtol=1e-5)
    assert simulation.data["first"].isna().sum() == DATA["first"].isna().sum()
    points = fit.plot_event_study().lines[0]
    np.testing.assert_allclose(points.get_ydata(), direct(fit))


@pytest.mark.long
def test_a_probit_has_the_change_in_the_treated_rows_probability():
    data = DATA.assign(y=1 * (DATA["y"] + 3 * np.random.default_rng(0).standard_normal(800) > 2))
    formula = "y ~ event(first) + x + C(year)"
    fit = bsp.Model(formula, data, family="probit", **PANEL).estimate("ml")
    b, rows = fit.summary()["estimate"], data[data["treated"] == 1]
    years = b[[f"C(year)[T.{t}]" for t in rows["year"]]].to_numpy()
    z = b["Intercept"] + b["x"] * rows["x"] + years
    cells = b[[f"event(first)[{g:.0f} in {t}]" for g, t in zip(rows["first"], rows["year"])]]
    change = ndtr(z + cells.to_numpy()) - ndtr(z)
    assert fit.impacts("event(first)")["estimate"].iloc[0] == pytest.approx(change.mean())
    np.testing.assert_allclose(direct(fit), change.groupby(rows["since"]).mean())


@pytest.mark.parametrize(
    ("terms", "first", "message"),
    [
        (
            "event(first)",
            DATA["first"].fillna(0) - 10 * DATA["treated"],
            "differs between the rows",
        ),
        ("event(first)", np.nan, "No unit adopts"),
        ("event(first)", 4, "identify no effect"),
        ("event(first)", DATA["first"].map({3: "soon", 5: "late"}), "cannot be placed"),
        ("event(first) + treated", DATA["first"], "identify no effect"),
        ("event(first):x", DATA["first"], "term of its own"),
        ("event(first, after=2)", DATA["first"], "how many earlier periods"),
        ("L(event(first))", DATA["first"], "lagged in time"),
        ("event(first) + L(y)", DATA["first"], "hold the policy's dynamics"),
    ],
)
def test_refusals(terms, first, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(f"y ~ {terms} + fe(id) + fe(year)", DATA.assign(first=first), **PANEL)


def test_zero_for_never_is_refused():
    with pytest.raises(bsp.BayespatialError, match="0 is no period"):
        plain(DATA.assign(year=DATA["year"] + 1, first=DATA["first"].fillna(0)))


@pytest.mark.parametrize("method", ["impacts", "unit_impacts"])
def test_the_column_of_dates_points_to_the_policy(fit, method):
    with pytest.raises(bsp.BayespatialError, match=r"name 'event\(first\)'"):
        getattr(fit, method)("first")
