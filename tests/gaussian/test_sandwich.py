"""Robust intervals, against the jackknife, dense algebra and simulations at fixed truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from panels import IDS, QUICK, panel, produc, shift, stacked

import bayespatial as bsp
from bayespatial.gaussian import clustered, linearised
from bayespatial.gaussian.linearised import Expansion
from bayespatial.gaussian.quadratic import Derivatives

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
SHORT = QUICK | {"draws": 250}


def spread(fit, row):
    """The sd that the map gives a row, free of the draws' own noise."""
    working = fit._working.values
    mapped = fit.parameter_draws()[row].std()
    names = [fit.spec.main.names[j] for j in fit.spec.main.beta]
    before = working["beta"][:, names.index(row)] if row in names else working[row]
    return mapped / before.std(ddof=1)


def units(n, seed=1):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
    W = bsp.Weights.knn(table, ("east", "north"), k=5)
    return table, W, np.linalg.inv(np.eye(n) - 0.4 * W.sparse.toarray()), rng


def long_table(**columns):
    periods, n = next(iter(columns.values())).shape
    ids = {"unit": np.tile(np.arange(n), periods), "year": np.repeat(np.arange(periods), n)}
    return pd.DataFrame(ids | {name: column.ravel() for name, column in columns.items()})


def test_a_regression_gets_the_hc3_errors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400)})
    data["y"] = data["x"] * (1 + rng.normal(size=400))
    ols = smf.ols("y ~ x", data)
    expected = ols.fit(cov_type="HC3").bse["x"]
    assert bsp.Model("y ~ x", data).estimate("reml").summary()["sd"]["x"] == pytest.approx(
        expected, rel=2e-3
    )
    found = spread(bsp.Model("y ~ x", data).sample(**SHORT), "x")
    assert found == pytest.approx(expected / ols.fit().bse["x"], rel=0.01)


@pytest.mark.parametrize("effects", ["fe(unit)", "C(unit)"])
def test_a_panel_gets_the_errors_of_leaving_out_each_unit(effects):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 8, 120)).cumsum(axis=1)
    data = long_table(x=x, y=x + noise)
    x, y = (v - v.mean(axis=0) for v in (x, x + noise))
    without = ((x * y).sum() - (x * y).sum(axis=0)) / ((x * x).sum() - (x * x).sum(axis=0))
    found = bsp.Model(f"y ~ x + {effects}", data, **IDS).estimate("reml").summary()["sd"]["x"]
    assert found == pytest.approx(without.std() * np.sqrt(120), rel=0.02)


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_quadratic_forms_are_those_of_dense_algebra(dynamic):
    data, W, matrix = panel(9, 5, missing=0.1)
    terms, options = ("L(y)", {}) if dynamic else ("x", {"serial": "ar1"})
    spec = bsp.Model(f"y ~ {terms}", data, lag=W, error=W, **options, **IDS).spec
    names, point = ["rho", "lambda", "beta_0" if dynamic else "ar1"], np.array([0.3, -0.2, 0.5])
    links, eye = stacked(spec.ids, matrix), np.eye(spec.n)
    unit, year = (spec.ids.get_level_values(j).to_numpy() for j in (0, 1))

    def operator(rho, lam, third):
        spatial = (eye - lam * links) @ (eye - rho * links - dynamic * third * shift(spec.ids))
        if dynamic:
            return spatial
        order = np.argsort(year, kind="stable")
        covariance = (
            (unit[:, None] == unit) * third ** np.abs(year[:, None] - year) / (1 - third**2)
        )
        root = np.empty_like(eye)
        root[np.ix_(order, order)] = np.linalg.cholesky(covariance[np.ix_(order, order)])
        return np.linalg.solve(root, spatial)

    around = point + np.vstack([np.zeros(3), np.kron(1e-5 * np.eye(3), [[1], [-1]])])
    values = spec.completed(dict(zip(names, around.T)))
    found = Derivatives(spec, Expansion(values, *[None] * 4, point, np.full(3, 1e-5)))
    pull, errors = np.random.default_rng(0).normal(size=(2, spec.n))
    codes = pd.factorize(unit)[0]
    within = found.within(codes, np.eye(codes.max() + 1)[codes], pull[:, None], errors[:, None])
    for k in range(3):
        slope = (operator(*around[2 * k + 2]) - operator(*around[2 * k + 1])) / 2e-5
        gamma = slope @ np.linalg.inv(operator(*point))
        np.testing.assert_allclose(found.times(eye)[k], gamma, atol=1e-6)
        np.testing.assert_allclose(found.transposed_times(pull)[:, k], pull @ gamma, atol=1e-6)
        expected = pull * (gamma * (codes[:, None] == codes) @ errors)
        np.testing.assert_allclose(within[:, k], expected, atol=1e-6)
        assert found.mean[k] == pytest.approx(gamma.trace() / spec.n, abs=1e-5)


def test_intervals_hold_when_errors_are_random_walks():
    (_, W, S, rng), scores = units(48), []
    for _ in range(15):
        x, noise = rng.normal(size=(2, 17, 48)).cumsum(axis=1)
        model = bsp.Model(
            "y ~ x + fe(unit) + fe(year)", long_table(x=x, y=(x + noise) @ S.T), lag=W, **IDS
        )
        for fit in (model.sample(**QUICK), model.estimate("ml")):
            table = pd.concat([fit.summary().loc[["rho"]], fit.impacts().loc["x"].loc[["direct"]]])
            scores.append((table["estimate"] - [0.4, S.trace() / 48]) / table["sd"])
    # The textbook's are over 2. Thirty standard scores stay within these in 999 of 1,000 tries.
    assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_intervals_hold_when_the_sd_follows_a_regressor():
    (table, W, S, rng), scores = units(300), []
    for _ in range(20):
        x = np.exp(0.6 * rng.normal(size=300))
        data = table.assign(x=x, y=S @ (x + x * rng.normal(size=300)))
        row = bsp.Model("y ~ x", data, lag=W).sample(**QUICK).impacts().loc[("x", "direct")]
        scores.append((row["estimate"] - S.trace() / 300) / row["sd"])
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.55


@pytest.mark.parametrize("role", ["lag", "error"])
def test_variances_that_follow_the_links_leave_rho_unbiased(role):
    rng, n = np.random.default_rng(1), 1600
    xy = np.vstack([rng.normal(0.5, 0.1, (n // 2, 2)), rng.uniform(size=(n // 2, 2))])
    data = pd.DataFrame(xy, columns=(XY := ("east", "north"))).assign(x=rng.normal(size=n))
    W = bsp.Weights.distance(data, XY, threshold=0.022).link_islands(data, XY)
    links, S = np.diff(W.sparse.indptr), np.linalg.inv(np.eye(n) - 0.5 * W.sparse.toarray())
    noise = S @ (1.5 * np.sqrt(links / links.mean()) * rng.normal(size=n))
    data["y"] = noise + (S @ data["x"] if role == "lag" else data["x"])
    models = [bsp.Model("y ~ x", data, robust=robust, **{role: W}) for robust in (False, True)]
    rows = [model.sample(**SHORT).summary().iloc[0] for model in models]
    textbook, robust, ml = (
        abs(row["estimate"] - 0.5) / row["sd"]
        for row in (*rows, models[1].estimate("ml").summary().iloc[0])
    )
    assert robust < 3 < textbook and ml < 3


def test_a_law_in_one_state_is_judged_by_the_other_states():
    """Its own cluster has no residual left to show the variance."""
    states, found = produc()[0], []
    for state in range(1, 49, 2):
        data = states.assign(law=(states["id"] == state) & (states["year"] >= 1979))
        model = bsp.Model("log(gsp) ~ I(law * 1) + fe(id) + fe(year)", data, id="id", time="year")
        row = model.estimate("reml").summary().iloc[-1]
        found.append(row["lower"] > 0 or row["upper"] < 0)
    assert sum(found) <= 4  # 1.2 are expected, and the textbook's intervals find half


@pytest.mark.parametrize("row", ["x", "rho"])
def test_an_informative_prior_weighs_against_what_the_data_truly_know(row):
    _, W, S, rng = units(48)
    x, noise = rng.normal(size=(2, 30, 48)).cumsum(axis=1)
    data = long_table(x=x, y=(x + noise) @ S.T)

    def fitted(priors):
        model = bsp.Model("y ~ x + fe(unit)", data, lag=W, priors=priors, **IDS)
        return model.sample(**QUICK | {"draws": 1000}).summary().loc[row]

    vague = fitted(None)
    found = fitted({row: f"Normal({vague['estimate'] + vague['sd']}, {vague['sd']})"})
    assert found["estimate"] == pytest.approx(
        vague["estimate"] + vague["sd"] / 2, abs=vague["sd"] / 6
    )
    assert found["sd"] == pytest.approx(vague["sd"] / np.sqrt(2), rel=0.12)


def test_a_prior_in_conflict_with_clean_data_keeps_the_exact_posterior():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400)})
    data["y"] = data["x"] + rng.normal(size=400)
    priors = {"x": "Normal(2, 0.03)", "sigma": "Uniform(0.999, 1.001)"}
    textbook, robust = (
        bsp.Model("y ~ x", data, priors=priors, robust=robust).sample(**SHORT).summary().loc["x"]
        for robust in (False, True)
    )
    assert (
        textbook["sd"] <= robust["sd"] < 0.03 and robust["estimate"] > textbook["estimate"] - 1e-6
    )


def test_neither_the_order_of_the_rows_nor_their_streaming_matters(monkeypatch):
    data, W, _ = panel(300, 3, missing=0.1)

    def sds(table):
        model = bsp.Model("y ~ x + s(z, k=5) + fe(unit)", table, lag=W, error=W, **IDS)
        return model.estimate("reml").summary()["sd"][["rho", "lambda", "x"]]

    first = sds(data)
    monkeypatch.setattr(linearised, "_HELD_NUMBERS", 0)
    np.testing.assert_allclose(sds(data.iloc[::-1]), first, rtol=1e-3)


def test_two_groupings_give_no_less_than_either():
    data, W, _ = panel(30, 12)
    sds = [
        bsp.Model("y ~ x + z", data, cluster=cluster, **IDS).estimate("reml").summary()["sd"]
        for cluster in ("unit", "year", ["unit", "year"])
    ]
    assert (sds[2] >= 0.99 * np.maximum(sds[0], sds[1])).all() and sds[0]["Intercept"] > 2 * sds[1][
        "Intercept"
    ]


def test_a_dynamic_posterior_stays_stable_and_its_effects_follow():
    states, W = produc()
    model = bsp.Model(
        "log(gsp) ~ L(log(gsp)) + W(L(log(gsp))) + unemp + fe(id)",
        states,
        lag=W,
        id="id",
        time="year",
    )
    fit = model.sample(**SHORT)
    assert (model.spec.lag.stability(fit.draws.values) > 0).all() and spread(fit, "rho") > 1.2
    means = [
        model.spec.innovations(draws.values).mean(axis=1) for draws in (fit.draws, fit._working)
    ]
    np.testing.assert_allclose(*means, atol=1e-5)


def test_a_floor_keeps_what_collinear_coefficients_tell_together():
    textbook = np.array([[1, -0.999], [-0.999, 1]])
    found = clustered.raised(0.5 * textbook, textbook, np.eye(2), np.array([1.0, 0.9]))
    assert found[0, 0] == pytest.approx(1, rel=0.02) and found.sum() < 1.01 * textbook.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "half"}, "half has 2 values"),
        ({"cluster": "gappy"}, "gappy"),
        ({"cluster": "uni"}, "no column 'uni'"),
        ({"cluster": ["unit", "year", "half"]}, "list of two"),
        ({"cluster": "unit", "robust": False}, "contradicts"),
        ({"cluster": "unit", "robust": False, "family": "tobit"}, "contradicts"),
        ({"robust": "yes"}, "robust"),
    ],
)
def test_refusals(options, message):
    data = panel()[0].assign(half=lambda d: d["unit"] % 2, gappy=lambda d: d["unit"].where(d.x > 0))
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model("y ~ x", data, **options, **IDS)


def test_a_panel_of_too_few_units_is_refused_by_their_column():
    model = bsp.Model("y ~ x", panel()[0].query("unit < 109"), **IDS)
    for call in (model.sample, lambda: model.estimate("ml")):
        with pytest.raises(bsp.BayespatialError, match="unit has 3 values"):
            call()
