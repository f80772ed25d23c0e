"""Every model of Basile et al., against R and the paper, and the kinds of noise."""

import numpy as np
import pytest
from cases import LUCAS_LINEAR, LUCAS_SMOOTH, ROOT, lucas, reference
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from towns import dense, kernel, knn, sample, spread, town

import bayespatial as bsp
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.whitened import Whitened

R = reference("lucas_1995")
DURBIN = f"{LUCAS_LINEAR} + W({LUCAS_LINEAR.partition('~')[2]})"
SMOOTHS = {
    "age": "edf[s(age)]",
    "log_lotsize": "edf[s(log(lotsize))]",
    "log_livingarea": "edf[s(log(livingarea))]",
    "trend": "edf[te(east, north)]",
}
YEARS = [1995, 1996, 1997, 1998]
# Tables 1 and 3: the formula, the weights' role, and by year AIC, BIC and rho or lambda.
PAPER = [
    (LUCAS_LINEAR, None, [5.170, 5.455, 5.595, 5.329], [5.181, 5.465, 5.604, 5.339], None),
    (DURBIN, "durbin", [5.033, 5.345, 5.482, 5.212], [5.052, 5.362, 5.498, 5.230], None),
    (DURBIN, "lag", [4.784, 5.116, 5.233, 5.019], [4.803, 5.132, 5.250, 5.038],
     [0.396, 0.387, 0.398, 0.358]),
    (LUCAS_LINEAR, "error", [4.916, 5.206, 5.326, 5.126], [4.926, 5.215, 5.335, 5.136],
     [0.444, 0.437, 0.448, 0.403]),
    (LUCAS_LINEAR, "lag", [4.831, 5.168, 5.295, 5.067], [4.841, 5.177, 5.304, 5.077],
     [0.334, 0.307, 0.320, 0.294]),
]  # fmt: skip


@pytest.mark.parametrize("key, roles, rtol", [("sem", [], 1e-5), ("sarar", ["lag"], 1e-4)])
def test_spatial_errors_match_r(key, roles, rtol):
    houses, W = lucas()
    fit = bsp.Model(LUCAS_LINEAR, houses, **dict.fromkeys(["error", *roles], W)).estimate("ml")
    found = fit.summary()["estimate"]
    pairs = [(found[name], value) for name, value in R[key]["coef"].items()]
    pairs += [(found["sigma"] ** 2, R[key]["sigma2"]), (fit.loglik, R[key]["loglik"])]
    np.testing.assert_allclose(*zip(*pairs), rtol=rtol, atol=1e-6)


def test_ps_sem_and_the_papers_criterion_match_mgcv():
    houses, W = lucas()
    fit = bsp.Model(LUCAS_SMOOTH, houses, error=W).estimate("reml")
    found, expected = fit.summary()["estimate"], R["ps_sem"]
    assert found["lambda"] == pytest.approx(expected["lambda"], abs=0.002)
    assert fit.edf == pytest.approx(expected["edf_total"], abs=0.1)
    assert found["baths"] == pytest.approx(expected["baths"], rel=1e-3)
    assert found["sigma"] ** 2 == pytest.approx(expected["sigma2"], rel=1e-3)
    for key, lag in (("ps_geoadditive", None), ("ps_sar", W)):
        fit = bsp.Model(LUCAS_SMOOTH, houses, lag=lag).estimate("reml")
        assert fit.aic_paper == pytest.approx(R[key]["aic_paper"], abs=1e-4)


@pytest.mark.parametrize(
    "key, first_stage",
    [
        ("ps_sar_control_function", None),
        ("ps_sar_control_function_table4", "W(baths) + s(W(log(lotsize))) + s(W(log(livingarea)))"),
    ],
)
def test_the_control_function_matches_mgcv(key, first_stage):
    houses, W = lucas()
    model, expected = bsp.Model(LUCAS_SMOOTH, houses, lag=W), R[key]
    fit = model.estimate("control_function", first_stage=first_stage, bootstrap=0)
    found = fit.summary()["estimate"]
    assert found["rho"] == pytest.approx(expected["rho"], abs=0.005)
    assert found["baths"] == pytest.approx(expected["baths"], rel=1e-3)
    edf = {name: found[row] for name, row in SMOOTHS.items()}
    edf["residual"] = fit.control_edf["W(log(price))"]
    assert edf == pytest.approx(expected["edf"], abs=0.1)
    for name, value in expected.get("first_stage", {}).items():
        found = fit.first_stage.loc[("W(log(price))", name), "estimate"]
        assert found == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("year", YEARS)
def test_the_parametric_rows_of_tables_1_and_3(year):
    houses, column = bsp.datasets.lucas(year), YEARS.index(year)
    W = bsp.Weights.read(ROOT / "tests" / "data" / f"soi_{year}.gal.gz")
    for formula, role, aic, bic, strength in PAPER:
        fit = bsp.Model(formula, houses, **({role: W} if role else {})).estimate("ml")
        assert fit.aic_paper == pytest.approx(aic[column], abs=0.003)
        assert fit.bic_paper == pytest.approx(bic[column], abs=0.003)
        if strength:
            found = fit.summary().loc["rho" if role == "lag" else "lambda", "estimate"]
            assert found == pytest.approx(strength[column], abs=0.003)


def test_table_2():
    houses, _ = lucas()
    smooths = ["s(age, k=8)", "s(log(lotsize))", "s(log(livingarea))"]
    formula = " + ".join(["log(price) ~ baths", *smooths])
    full = bsp.Model(formula, houses, adjust=False).estimate("reml")
    lines = ["age + I(age**2)", "log(lotsize)", "log(livingarea)"]
    for smooth, line, deviance in zip(smooths, lines, [11.453, 6.515, 1.621]):
        restricted = bsp.Model(formula.replace(smooth, line), houses, adjust=False).estimate("reml")
        test = bsp.likelihood_ratio(restricted, full)
        assert test["sse_difference"] == pytest.approx(deviance, rel=0.01)
        assert test["p_value"] < 0.0005


def test_two_matrices_maximise_the_dense_likelihood():
    data = town(120, seed=5)
    W, M = knn(data, 3), knn(data, 9)
    data["y"] = spread(W, 0.4, 2 * data["x"] + spread(M, 0.6, data["e"]))
    fit = bsp.Model("y ~ x + z + W(x)", data, lag=W, error=M).estimate("ml")
    lag, error, identity = dense(W, data.index), dense(M, data.index), np.eye(120)
    columns = np.c_[np.ones(120), data[["x", "z"]], lag @ data["x"]]

    def minus_loglik(point):
        a, b = identity - point[0] * lag, identity - point[1] * error
        sse = np.linalg.lstsq(b @ columns, b @ a @ data["y"])[1].item()
        return 60 * (np.log(2 * np.pi * sse / 120) + 1) - np.linalg.slogdet(b @ a)[1]

    best = minimize(minus_loglik, [0.4, 0.6], method="Nelder-Mead", tol=1e-7)
    np.testing.assert_allclose(fit.summary().loc[["rho", "lambda"], "estimate"], best.x, atol=1e-5)
    assert fit.loglik == pytest.approx(-best.fun)


CURVED = "y ~ z + s(x, k=6) + te(east, north, k=4)"
ACRONYMS = {
    "SLX": ("y ~ x + z + W(z)", ["durbin"]),
    "PS": (CURVED, []),
    "PS-SLX": (CURVED + " + W(z) + s(W(x), k=6)", ["durbin"]),
    "PS-SDM": ("y ~ z + s(x, k=6) + W(s(x, k=6))", ["lag"]),
    "PS-SEM": (CURVED, ["error"]),
    "PS-SARSAR": (CURVED, ["lag", "error"]),
}


@pytest.mark.parametrize("acronym", ACRONYMS)
def test_the_collapsed_posterior_agrees_with_the_reference(acronym):
    (formula, roles), data = ACRONYMS[acronym], town(400, seed=6)
    weights = {role: knn(data, 9 if role == "error" else 3) for role in roles}
    noise = spread(weights["error"], 0.5, data["e"]) if "error" in roles else data["e"]
    data["y"] = data["z"] + np.sin(2 * data["x"]) + np.cos(data["east"] / 250) + 0.5 * noise
    if "lag" in roles:
        data["y"] = spread(weights["lag"], 0.4, data["y"])
    model = bsp.Model(formula, data, **weights)
    fit, point = sample(model, 400), model.estimate("reml").summary()
    assert model.acronym == acronym and fit.converged
    rows = point.index.intersection(["rho", "lambda", "z", "W(z)"])
    table = fit.summary().loc[rows]
    assert (abs(table["estimate"] - point.loc[rows, "estimate"]) < 0.5 * table["sd"]).all()
    np.testing.assert_allclose(table["sd"], point.loc[rows, "sd"], rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("roles", [["durbin"], ["lag"], ["error"], ["lag", "error"]])
@pytest.mark.parametrize("lagged", [False, True])
def test_the_papers_smooth_models_converge_on_lucas(roles, lagged):
    houses, W = lucas()
    durbin = " + W(baths) + s(W(age), k=8) + s(W(log(lotsize))) + s(W(log(livingarea)))"
    weights = dict(zip(roles, [W, knn(houses, 10)])) if lagged or roles != ["durbin"] else {}
    model = bsp.Model(LUCAS_SMOOTH + durbin * lagged, houses, **weights)
    fit, point = model.sample(seed=1, progressbar=False), model.estimate("reml").summary()
    assert fit.converged and fit.method == "collapsed"
    rows = point.index.intersection(["rho", "lambda", "baths"])
    table = fit.summary().loc[rows]
    assert (abs(table["estimate"] - point.loc[rows, "estimate"]) < 0.5 * table["sd"]).all()


@pytest.mark.parametrize("noise", ["student", "~ z", "student ~ z"])
def test_each_noise_against_a_grid(noise):
    data, student, formula = town(40, seed=7), "student" in noise, "z" in noise
    shocks = np.random.default_rng(0).standard_t(3, 40) * np.exp(0.5 * data["z"] * formula)
    data["y"] = data["x"] + shocks
    priors = {"x": "Normal(0, 2)", "sigma": "HalfNormal(2)"}
    priors |= {"log_sd": "Normal(0, 1)"} if formula else {}
    fit = sample(bsp.Model("y ~ 0 + x", data, noise=noise, priors=priors), 500)
    axes = {
        "x": np.linspace(-1, 3, 31),
        "sigma": np.geomspace(0.3, 4, 25),
        "nu": np.geomspace(0.6, 200, 14) if student else np.ones(1),
        "log_sd[z]": np.linspace(-0.8, 1.8, 21) if formula else np.zeros(1),
    }
    grid = b, sigma, nu, slope = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    logs = stats.norm.logpdf(b, 0, 2) + stats.halfnorm.logpdf(sigma, 0, 2) + np.log(sigma)
    logs = logs + np.log(4 / 30 * np.log(4 / 0.3) / 24)
    if student:
        logs = logs + stats.gamma.logpdf(nu, 2, scale=10) + np.log(nu * np.log(200 / 0.6) / 13)
    if formula:
        logs = logs + stats.norm.logpdf(slope) + np.log(2.6 / 20)
    constant = stats.t.logpdf(0, nu) if student else stats.norm.logpdf(0)
    for y, x, z in zip(data["y"], data["x"], data["z"] - data["z"].mean()):
        sd = sigma * np.exp(slope * z)
        logs = logs + kernel((y - b * x) / sd, nu if student else None) + constant - np.log(sd)
    table = fit.summary()
    for name, values in zip(axes, grid):
        if name in table.index:
            estimate, sd, ess = table.loc[name, ["estimate", "sd", "ess_bulk"]]
            assert estimate == pytest.approx((softmax(logs) * values).sum(), abs=4 * sd / ess**0.5)
    assert fit.log_evidence == pytest.approx(logsumexp(logs), abs=4 * fit.log_evidence_se)


def test_the_student_gradient_that_nuts_uses():
    data = town(50)
    data["q"] = data["z"] + data["e"]
    data["y"] = data["q"] + np.random.default_rng(0).standard_t(2, 50)
    options = {"noise": "student ~ x", "instruments": {"q": "z"}}
    model = bsp.Model("y ~ q + s(x, k=5)", data, lag=knn(data), error=knn(data, 7), **options)
    likelihood = Whitened(model.spec, model._stack, model.spec.lag.weights)
    point = np.random.default_rng(0).uniform(0.2, 0.6, likelihood.layout.size)
    likelihood.retune(likelihood.layout.split(point[None]))
    assert likelihood.parameters[-1].name == STANDARD
    moves = 1e-5 * np.eye(len(point))[-likelihood.core.size :]
    rise = likelihood.log_density(point + moves) - likelihood.log_density(point - moves)
    np.testing.assert_allclose(likelihood.exact_slopes(point), rise[:, 0] / 2e-5, atol=1e-4)


@pytest.mark.parametrize(
    "noise, message",
    [
        ("cauchy", "is not known"),
        (3, "is not known"),
        ("y ~ x", "is not known"),
        ("~ w", "no column 'w'"),
        ("~ log(abs(y))", "holds the response"),
    ],
)
def test_noise_that_is_refused(noise, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model("y ~ x", town(30).eval("y = e"), noise=noise)
