"""Least squares, its standard errors, GMM for spatial errors, and case weights."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from cases import columbus, reference
from latents import quickly, towns
from scipy import optimize, stats

import bayespatial as bsp
from bayespatial.samplers.choice import likelihood_of

KNOWN, FORMULA = reference("columbus"), "CRIME ~ INC + HOVAL"
NAMES = {"(Intercept)": "Intercept", "lambda_error": "lambda"}
pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")


def matches(fit, column, known):
    found = fit.summary().loc[[NAMES.get(name, name) for name in known], column]
    np.testing.assert_allclose(found, list(known.values()), 1e-5)


def test_least_squares_and_conleys_errors_are_the_peers():
    model = bsp.Model(FORMULA, columbus()[0])
    matches(model.estimate("ols"), "estimate", KNOWN["ols"]["coef"])
    matches(model.estimate("ols", robust=False), "sd", KNOWN["ols"]["se"])
    matches(model.estimate("ols", robust=True), "sd", KNOWN["ols"]["se_HC0"])
    for kernel, known in KNOWN["conley"].items():
        matches(
            model.estimate("ols", covariance="hac", coords=("X", "Y"), cutoff=5, kernel=kernel),
            "sd",
            known,
        )


@pytest.mark.parametrize(("key", "roles"), [("error", ["error"]), ("both", ["lag", "error"])])
def test_gmm_for_spatial_errors_is_spregs(key, roles):
    data, W = columbus()
    fit = bsp.Model(FORMULA, data, **dict.fromkeys(roles, W)).estimate("gmm")
    matches(fit, "estimate", KNOWN[key]["coef"])
    matches(fit, "sd", KNOWN[key]["se"])


def test_clustered_and_weighted_fits_are_those_of_statsmodels():
    data, W, _ = towns("normal", 90)
    data["c"], data["w"], columns = data.index % 30, np.exp(data["v"]), sm.add_constant(data[["x"]])
    peer, rows = sm.WLS(data["y"], columns, data["w"]), ["Intercept", "x"]
    model = bsp.Model("y ~ x", data, case_weights="w")
    for ours, theirs in (
        ({"robust": False}, {}),
        ({}, {"cov_type": "HC0"}),
        ({"cluster": "c"}, {"cov_type": "cluster", "cov_kwds": {"groups": data["c"]}}),
    ):
        fit, known = model.estimate("ols", **ours), peer.fit(**theirs)
        np.testing.assert_allclose(
            fit.summary().loc[rows, ["estimate", "sd"]], np.c_[known.params, known.bse]
        )
        assert fit.loglik == pytest.approx(known.llf)
    lagged = bsp.Model("y ~ x", data.assign(own=data.index), lag=W)
    white, alone = (
        lagged.estimate("2sls", **o).summary()["sd"] for o in ({"robust": True}, {"cluster": "own"})
    )
    np.testing.assert_allclose(alone[["rho", *rows]], white[["rho", *rows]] * np.sqrt(90 / 87))


def test_ml_with_case_weights_maximises_the_dense_likelihood():
    data, W, _ = towns("normal")
    data["w"], links = np.exp(data["v"] + 3), W.sparse.toarray()

    def loss(point):
        A = np.eye(40) - point[0] * links
        logs = stats.norm.logpdf(
            A @ data["y"], point[2] + point[3] * data["x"], point[1] / data["w"] ** 0.5
        )
        return -logs.sum() - np.linalg.slogdet(A)[1]

    best = optimize.minimize(loss, [0.3, 4, 0, 0])
    fit = bsp.Model("y ~ x", data, lag=W, case_weights="w").estimate("ml")
    np.testing.assert_allclose(fit.summary()["estimate"], best.x, atol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun)


@pytest.mark.parametrize(
    ("terms", "noise"), [("x", "normal"), ("x + fe(g)", "normal"), ("x", "student")]
)
def test_case_weights_are_a_variance_formula_with_a_known_slope(terms, noise):
    data, W, M = towns("normal")
    data["w"], options = np.exp(data["v"]), {"lag": W, "error": M, "adjust": False}
    weighted = bsp.Model(f"y ~ {terms}", data, case_weights="w", noise=noise, **options)
    formula = bsp.Model(f"y ~ {terms}", data, noise=f"{noise} ~ v", **options)
    values = {
        "rho": [0.3],
        "lambda": [0.2],
        "sigma": [1.5],
        "nu": [1e9],
        "log_sd": [[-0.5]],
        "whitened": [[0, 0]],
    }
    values = {name: np.array(own, dtype=float) for name, own in values.items()}
    moved = values | {"sigma": values["sigma"] * np.exp(-data["v"].mean() / 2)}
    found = []
    for model, own in ((weighted, values), (formula, moved)):
        likelihood = likelihood_of(model.spec, model._stack)
        likelihood.retune(dict(own))
        found.append(likelihood.log_density(likelihood.layout.join(own))[0, 0])
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_the_pymc_model_has_the_case_weights_too():
    data = towns("normal")[0].assign(w=np.arange(1.0, 41))
    graph = bsp.Model("y ~ 1", data, case_weights="w", noise="~ x", robust=False).pymc
    point = {"sigma": np.array(1.5), "log_sd": np.array([0.2]), "Intercept": np.array(0.3)}
    sd = 1.5 * np.exp(0.2 * (data["x"] - data["x"].mean())) / np.sqrt(data["w"])
    density = pm.logp(graph["y"], data["y"].to_numpy())
    found = density.eval({graph[name]: own for name, own in point.items()}, mode="FAST_COMPILE")
    assert found == pytest.approx(stats.norm.logpdf(data["y"], 0.3, sd).sum())


def test_a_heavier_new_unit_has_a_narrower_interval():
    data = towns("normal")[0].assign(w=2.0)
    fit = quickly(bsp.Model("y ~ x", data, case_weights="w"), draws=500)
    new = data[:2].assign(x=0.0, w=[0.02, 2.0]).set_axis([100, 101])
    assert np.divide(*fit.predict(new)["sd"]) == pytest.approx(10, rel=0.15)


def test_compare_ranks_estimates_by_their_criteria():
    data, W = columbus()
    fits = {
        "OLS": bsp.Model(FORMULA, data).estimate("ols"),
        "SAR": bsp.Model(FORMULA, data, lag=W).estimate("ml"),
    }
    table = bsp.compare(fits)
    assert list(table.index) == ["SAR", "OLS"]
    np.testing.assert_allclose(table["aic"], [376.3366, 382.7545], atol=1e-3)
    with pytest.raises(bsp.BayespatialError, match="no likelihood"):
        bsp.compare(fits | {"2SLS": fits["SAR"].model.estimate("2sls")})


@pytest.mark.parametrize(
    ("building", "options", "message"),
    [
        ({}, {"cutoff": 1}, "go with"),
        ({}, {"covariance": "hac", "coords": ("east", "north")}, "cutoff=None"),
        ({}, {"cluster": "g", "robust": False}, "contradicts"),
        ({}, {"cluster": "nowhere"}, "nowhere"),
        ({"case_weights": "x"}, {}, "x is not positive"),
        ({"lag": towns("normal")[1]}, {}, "it has a lag"),
    ],
)
def test_bad_input_is_refused(building, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model("y ~ x", towns("normal")[0], **building).estimate("ols", **options)
