"""adjust= and fe() in the reference estimators."""

import numpy as np
import pytest
from cases import reference, written
from grouped import PRODUC, dummies, projector, regions, share
from panels import produc
from scipy.optimize import minimize

import bayespatial as bsp

PANELS = reference("produc")
pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")


@pytest.mark.parametrize("key", PANELS)
def test_ml_on_produc_is_lee_and_yus_or_else_the_direct_one(key):
    (data, W), expected = produc(), PANELS[key]
    _, effects, kind, likelihood = key.split("_")
    formula = PRODUC + " + fe(id)" + " + fe(year)" * (effects == "twoways")
    formula += " + W(log(pcap) + log(pc) + log(emp) + unemp)" * (kind == "sdm")
    roles = {"error": ["error"], "sarar": ["lag", "error"]}.get(kind, ["lag"])
    data = data.sample(frac=1, random_state=0)
    model = bsp.Model(formula, data, id="id", time="year", **dict.fromkeys(roles, W))
    fit = model.estimate("ml", adjust=False if likelihood == "direct" else "fe", robust=False)
    summary = fit.summary()
    assert set(summary.index) == {"sigma", *expected["coef"]}
    for column, name in (("estimate", "coef"), ("sd", "se")):
        assert summary[column].drop("sigma").to_dict() == pytest.approx(expected[name], abs=1e-6)
    assert summary.loc["sigma", "estimate"] ** 2 == pytest.approx(expected["sigma2"], rel=1e-6)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert fit.n_effective == expected["n_effective"]
    for variable, impacts in expected.get("impacts_at_estimate", {}).items():
        found = fit.impacts().loc[variable, "estimate"].to_dict()
        assert found == pytest.approx(impacts, abs=1e-6)


@pytest.mark.parametrize("kind", ["row", "binary", "asymmetric"])
@pytest.mark.parametrize("has_error", [False, True])
def test_adjusted_ml_maximises_the_dense_adjusted_likelihood(kind, has_error):
    data, W, matrix = regions(kind=kind)
    columns = np.c_[dummies(data, "region"), data["x"]]
    identity, y, df = np.eye(len(data)), data["y"].to_numpy(), len(data) - 7

    def profile(point):
        lag, errors = point[0] * matrix, identity - point[1] * has_error * matrix
        filtered, sides = errors @ columns, errors @ (y - lag @ y)
        sse = np.sum((sides - projector(filtered) @ sides) ** 2)
        logdets = [np.linalg.slogdet(m)[1] for m in (identity - lag, errors, filtered.T @ filtered)]
        value = logdets[0] - share(projector(columns), lag) + logdets[1] - logdets[2] / 2
        return df / 2 * np.log(sse) - value, np.sqrt(sse / df)

    roles = {"lag": W, "error": W if has_error else None, "robust": False}
    fits = [
        written(f"y ~ x + {term}(region)", data, **roles).estimate(method, adjust=True).summary()
        for term, method in (("C", "ml"), ("fe", "ml"), ("C", "reml"))
    ]
    found = fits[0]["estimate"].reindex(["rho", "lambda"]).fillna(0).to_numpy()
    best = minimize(lambda p: profile(p)[0], 0.9 * found, method="BFGS", tol=1e-4).x
    np.testing.assert_allclose(found, best, atol=1e-4)
    for summary in fits:
        assert summary.loc["rho", "estimate"] == pytest.approx(found[0], abs=1e-5)
        assert summary.loc["sigma", "estimate"] == pytest.approx(profile(found)[1], rel=1e-5)
    np.testing.assert_allclose(fits[1]["sd"], fits[0]["sd"][fits[1].index], rtol=1e-4)


@pytest.mark.parametrize(
    "method, smooth, role", [("ml", "", "error"), ("reml", " + s(z, k=5)", "lag")]
)
def test_unadjusted_effects_are_dummies(method, smooth, role):
    data, W, _ = regions()
    absorbed, explicit = (
        bsp.Model(
            f"y ~ x{smooth} + {f}(region) + {f}(kind)", data, adjust=False, **{role: W}
        ).estimate(method)
        for f in ("fe", "C")
    )
    summary = absorbed.summary()
    np.testing.assert_allclose(summary, explicit.summary().loc[summary.index], rtol=5e-3, atol=1e-4)
    assert (absorbed.loglik, absorbed.aic) == pytest.approx(
        (explicit.loglik, explicit.aic), abs=1e-3
    )
    first, second = absorbed.predict(kind="trend"), explicit.predict(kind="trend")
    np.testing.assert_allclose(first["estimate"], second["estimate"], atol=1e-3)
    np.testing.assert_allclose(first["sd"], second["sd"], rtol=0.06)
    assert absorbed.pseudo_r2("structural") == pytest.approx(
        explicit.pseudo_r2("structural"), abs=1e-4
    )


@pytest.mark.filterwarnings("error::bayespatial.IdentificationWarning")
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_default_is_adjusted_only_where_that_moves_it(method):
    data, W, _ = regions(300)
    data["cell"] = data["east"] // 170 + 10 * (data["north"] // 170)
    model, small = (bsp.Model(f"y ~ x{more}", data, lag=W) for more in (" + C(cell)", ""))
    fit, plain = model.estimate(method), small.estimate(method)
    np.testing.assert_allclose(fit.summary(), model.estimate(method, adjust=True).summary())
    assert "biases rho" in repr(fit) and "biases" not in repr(plain)
    np.testing.assert_allclose(plain.summary(), small.estimate(method, adjust=False).summary())
    with pytest.warns(bsp.IdentificationWarning, match="would move rho"):
        textbook = bsp.Model("y ~ x + C(cell)", data, lag=W, adjust=False).estimate(method)
    assert textbook.summary().loc["rho", "estimate"] < fit.summary().loc["rho", "estimate"]
    assert (fit.loglik, fit.aic) == (textbook.loglik, textbook.aic)
    statistic = bsp.likelihood_ratio(plain, fit)["statistic"]
    assert statistic == pytest.approx(2 * (textbook.loglik - plain.loglik))
    with pytest.raises(bsp.BayespatialError, match="True or False"):
        bsp.Model("y ~ x", data, lag=W).estimate("ml", adjust="no")


@pytest.mark.parametrize("adjust", [False, True])
def test_two_stage_least_squares_lags_first_and_then_absorbs(adjust):
    data, W, matrix = regions()
    formula, options = "y ~ x + q + fe(region) + fe(kind)", {"lag": W, "instruments": {"q": "w"}}
    model = bsp.Model(formula, data, robust=False, adjust=adjust, **options)
    groups, own = np.delete(dummies(data, "region", "kind"), -1, 1), data[["x", "w"]].to_numpy()
    own = own - adjust * projector(groups) @ own  # by default no absorbed level is lagged
    y = data["y"].to_numpy()
    regressors = np.c_[matrix @ y, data[["x", "q"]], groups]
    fitted = projector(np.c_[groups, own, matrix @ own]) @ regressors
    b = np.linalg.lstsq(fitted, y)[0]
    variance = np.sum((y - regressors @ b) ** 2) / (len(y) - 9)
    summary = model.estimate("2sls", lags=1).summary().loc[["rho", "x", "q"]]
    np.testing.assert_allclose(summary["estimate"], b[:3], rtol=1e-8)
    sd = np.sqrt(variance * np.linalg.inv(fitted.T @ fitted).diagonal())
    np.testing.assert_allclose(summary["sd"], sd[:3], rtol=1e-8)
    control = model.estimate("control_function", control="linear", bootstrap=0).summary()
    np.testing.assert_allclose(control["estimate"][summary.index], b[:3], rtol=1e-7)
    np.testing.assert_allclose(control["sd"][summary.index], sd[:3], rtol=0.04)


@pytest.mark.long
@pytest.mark.parametrize("groups, kind", [(4, "pairs"), (100, "whole groups")])
def test_the_bootstrap_of_absorbed_effects_has_the_asymptotic_spread(groups, kind):
    data, _, _ = regions(300)
    data["group"] = np.arange(300) % groups
    model = bsp.Model("y ~ x + q + fe(group)", data, instruments={"q": "w"})
    exact = model.estimate("2sls").summary().loc[["x", "q"], "sd"]
    fit = model.estimate("control_function", control="linear", bootstrap=300, n_jobs=1)
    assert kind in repr(fit)
    # 300 resamples leave an error of 4%, and 100 groups one of 7%.
    np.testing.assert_allclose(fit.summary().loc[["x", "q"], "sd"], exact, rtol=0.25)


def test_the_series_estimator_absorbs_effects_whatever_they_are():
    data, _, _ = regions()
    decay = bsp.Decay.from_coords(data, ("east", "north"), k=1)
    fit = written("y ~ x + q + fe(region)", data, lag=decay).estimate("np2sls", bootstrap=0)
    links = fit.spec.lag.weights.matrices.dense(np.ones((1, 1)))[0]
    y, own, groups = data["y"].to_numpy(), data[["x", "q"]].to_numpy(), dummies(data, "region")
    lags = np.c_[links @ own, links @ links @ own, links @ own[:, 0] * own[:, 0]]
    fitted = projector(np.c_[groups, own, lags]) @ np.c_[links @ y, own, groups]
    expected = np.linalg.lstsq(fitted, y)[0]
    np.testing.assert_allclose(
        fit.summary()["estimate"][["g[1]", "x", "q"]], expected[:3], rtol=1e-7
    )
    np.testing.assert_allclose(fit.fixed_effects()["estimate"], expected[3:], rtol=1e-7)


def test_a_systems_equations_need_the_same_effects():
    data, _, _ = regions()
    with pytest.raises(bsp.BayespatialError, match="same fe"):
        bsp.System({"y": "y ~ q + x + fe(region)", "q": "q ~ y + w"}, data).sample(seed=1)


def test_a_likelihood_ratio_needs_one_adjustment():
    data, W, _ = regions()

    def fit(terms, lag=W, **options):
        return bsp.Model(f"y ~ {terms}", data, lag=lag).estimate("ml", **options)

    assert bsp.likelihood_ratio(fit("fe(region)", None), fit("x + fe(region)"))["df"] == 2
    with pytest.raises(bsp.BayespatialError, match="adjusted for different columns"):
        bsp.likelihood_ratio(fit("x"), fit("x + fe(region)"))
    with pytest.raises(bsp.BayespatialError, match=r"lacks fe\(region\)"):
        bsp.likelihood_ratio(fit("fe(region)"), fit("x + fe(kind)"))
    direct = bsp.likelihood_ratio(fit("x"), fit("x + fe(region)", adjust=False))
    np.testing.assert_allclose(
        direct, bsp.likelihood_ratio(fit("x"), fit("x + C(region)")), rtol=1e-6
    )
