"""A family with an endogenous regressor."""

import numpy as np
import pytest
from scipy.stats import norm

import bayespatial as bsp
from bayespatial.equation.endogenous import error_variance
from benchmarks.outcomes.design import places
from benchmarks.outcomes.instrumented import simulated

QUIET = {"seed": 0, "progressbar": False}


def model_of(family, role, n=200):
    W = places(n)
    data = simulated(family, W, np.random.default_rng(0))[0]
    return (
        bsp.Model(
            "y ~ x + q", data, family=family, instruments={"q": ["w"]}, adjust=False, **{role: W}
        ),
        data,
        W,
    )


@pytest.mark.parametrize(
    ("family", "role"),
    [("probit", "error"), pytest.param("poisson", "lag", marks=pytest.mark.long)],
)
def test_the_exact_sampler_agrees(family, role):
    model = model_of(family, role)[0]
    fast = model.sample(500, method="ep", **QUIET).summary()
    exact = model.sample(100, method="collapsed", **QUIET).summary()
    error = np.sqrt(1 / fast["ess_bulk"] + 1 / exact["ess_bulk"]) * 1.25  # of a median, in sds
    assert (abs(fast["estimate"] - exact["estimate"]) / exact["sd"] < 0.15 + 3 * error).all()
    assert (abs(fast["sd"] / exact["sd"] - 1) < 0.07 + 3 * error).all()


def test_impacts_average_over_the_first_stage_errors():
    model, data, W = model_of("probit", "lag", 100)
    fit = model.sample(50, **QUIET)
    totals = []
    for _, draw in fit.parameter_draws().iterrows():
        S = np.linalg.inv(np.eye(W.n) - draw["rho"] * W.sparse.toarray())
        mean = S @ (draw["Intercept"] + draw["x"] * data["x"] + draw["q"] * data["q"])
        sd = np.hypot(1, draw["control[q]"] * draw["q: sigma"]) * np.linalg.norm(S, axis=1)
        totals.append(np.mean(norm.pdf(mean / sd) / sd * S.sum(axis=1)) * draw["q"])
    found = fit.impacts("q").loc[("q", "total"), "estimate"]
    assert found == pytest.approx(np.median(totals), rel=1e-3)


def test_the_variance_of_an_error_with_two_dependent_first_stages():
    values = {"sigma": [1.0], "control": [[0.5, -2.0]], "first_stage2_control": [[0.3]]}
    values |= {"first_stage1_sigma": [2.0], "first_stage2_sigma": [0.7]}
    stages = np.linalg.solve([[1, 0], [-0.3, 1]], np.diag([2.0, 0.7]))
    wanted = 1 + np.square([0.5, -2.0] @ stages).sum()
    assert error_variance({k: np.array(v) for k, v in values.items()}) == pytest.approx(wanted)


@pytest.mark.long
def test_the_graph_is_the_same_model():
    model, data, W = model_of("probit", "lag", 40)
    graph, rng, gaps = model.pymc, np.random.default_rng(0), []
    names = [
        "z",
        "rho",
        "Intercept",
        "beta",
        "control",
        "first_stage1_Intercept",
        "first_stage1_beta",
    ]
    outputs = [graph.logp(graph["y"]), *graph.replace_rvs_by_values([graph[n] for n in names])]
    at = graph.compile_fn(
        outputs, inputs=graph.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    start = graph.initial_point()
    for _ in range(3):
        point = {n: v + 0.3 * rng.normal(size=v.shape) * (v.size < 40) for n, v in start.items()}
        found, z, rho, level, beta, control, first_level, first = at(point)
        error = data["q"] - first_level - data[["x", "w"]] @ first
        lag = np.eye(40) - rho * W.sparse.toarray()
        noise = lag @ z - level - data[["x", "q"]] @ beta - control[0] * error
        gaps.append(found - norm.logpdf(noise).sum() - np.linalg.slogdet(lag)[1])
    assert np.ptp(gaps) < 1e-4
