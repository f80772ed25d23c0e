"""Each family's PyMC model against dense algebra, and its Gibbs sampler against weighted draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from latents import LIMITS, model, quickly, towns
from scipy import special, stats

import bayespatial as bsp
from bayespatial.gaussian.transported import Transported

FAMILIES = ["probit", "tobit", "ordered", "poisson", "negbin", "logit"]
COUNTED = FAMILIES[3:]
TRIALS = 3


def outcomes(family, n):
    """A table, two Weights and the family's options."""
    data, W, M = towns("normal", n, sigma=0.7)
    z, rng = data["y"].to_numpy(), np.random.default_rng(1)
    y = {
        "probit": 1.0 * (z > 0),
        "tobit": z.clip(*LIMITS),
        "ordered": 1.0 * np.digitize(z, np.quantile(z, [0.25, 0.5, 0.75])),
        "logit": rng.binomial(TRIALS, special.expit(z)),
    }.get(family, rng.poisson(np.exp(z)))
    return data.assign(y=y, m=TRIALS), W, M, {"trials": "m"} if family == "logit" else {}


def log_counts(family, y, z, dispersion):
    if family == "logit":
        return stats.binom.logpmf(y, TRIALS, special.expit(z))
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(z))
    return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(z)))


def evaluator(graph):
    """From a point to the named variables, and the log density of y and of any free z."""
    names = [name for name in graph.named_vars if name != "y"]
    outputs = graph.replace_rvs_by_values([graph[name] for name in names])
    outputs.append(graph.logp([graph[name] for name in ("y", "z_unit") if name in graph]))
    options = {"inputs": graph.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
    function = graph.compile_fn(outputs, **options)
    return lambda point: dict(zip([*names, "logp"], function(point)))


def somewhere(graph):
    rng, sizes = np.random.default_rng(0), {"z_unit": 25, "gap_log__": 2}
    return {v.name: rng.normal(size=[sizes.get(v.name, 1)] * v.ndim) for v in graph.value_vars}


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("family", FAMILIES)
def test_the_pymc_model_has_the_joint_density_of_whatever_it_observes(family):
    data, W, M, options = outcomes(family, 25)
    built = model(family, "y ~ x + offset(o)", data, lag=W, error=M, adjust=False, **options)
    y, offset = data["y"].to_numpy()[::-1].copy(), data["o"].to_numpy()
    graph = pm.observe(built.pymc, {"y": y})
    function, point = evaluator(graph), somewhere(graph)
    at = function(point)
    z, is_exposure = at["z"], family in ("poisson", "negbin")
    A, B = (np.eye(25) - at[k] * w.sparse.toarray() for k, w in (("rho", W), ("lambda", M)))
    left = A @ z - at["Intercept"] - at["beta"] * data["x"] - offset * (not is_exposure)
    joint = stats.norm.logpdf(B @ left, 0, at.get("sigma", 1)).sum() + np.linalg.slogdet(B @ A)[1]
    slopes = (function(point | {"z_unit": point["z_unit"] + 1e-7})["z"] - z) / 1e-7
    joint += np.log(abs(slopes[slopes != 0])).sum()
    joint += stats.norm.logpdf(point["z_unit"][slopes == 0]).sum()
    if family in COUNTED:
        joint += log_counts(family, y, z + offset * is_exposure, at.get("dispersion")).sum()
    else:
        cuts = np.r_[0, np.cumsum(at.get("gap", []))]
        np.testing.assert_allclose(
            z.clip(*LIMITS) if family == "tobit" else np.digitize(z, cuts), y
        )
    assert at["logp"] == pytest.approx(joint, abs=1e-4)
    drawn = pm.draw(graph["y"], 5, random_seed=1, mode="FAST_COMPILE")
    assert drawn.shape == (5, 25) and drawn.min() >= 0
    assert drawn.dtype.kind == ("i" if family in COUNTED else "f")


@pytest.mark.versions
def test_without_noise_the_pymc_model_is_an_ordinary_regression():
    data = outcomes("negbin", 25)[0]
    graph = model("negbin", "y ~ x + offset(o)", data).pymc
    at = evaluator(graph)(somewhere(graph))
    z = at["Intercept"] + at["beta"] * data["x"]
    assert "z_unit" not in at
    np.testing.assert_allclose(at["z"], z)
    expected = log_counts("negbin", data["y"], z + data["o"], at["dispersion"]).sum()
    assert at["logp"] == pytest.approx(expected)


def weighted_prior(family, y, x, links, rng, size=150_000):
    """Draws of PRIORS, with unbiased estimates of their likelihood, by GHK where z is truncated.

    The errors of z have the precision R'R / sigma^2, and `links` gives R and the lag from a number.
    """
    draws = pd.DataFrame({"x": rng.normal(0.5, 0.5, size), "strength": rng.uniform(0, 0.8, size)})
    draws["sigma"], draws["dispersion"] = rng.gamma(8, 1 / 12, size), rng.gamma(4, 1 / 8, size)
    draws["gap[1]"], draws["gap[2]"] = rng.gamma(4, 1 / 6, (2, size))
    sigma = np.where(family in ("probit", "ordered"), 1.0, draws["sigma"])
    grid, place = np.linspace(0.002, 0.798, 200), (draws["strength"].to_numpy() * 250).astype(int)
    roots, lags = (np.array(parts) for parts in zip(*map(links, grid)))
    draws["Intercept"] = rng.normal(0.3, 0.5, size)
    effects = (np.linalg.inv(lags) @ np.c_[np.ones(len(x)), x])[place]
    mean = np.einsum("dik,dk->di", effects, draws[["Intercept", "x"]].to_numpy())
    roots = np.linalg.cholesky(np.linalg.inv(roots.mT @ roots))
    cuts = np.c_[np.zeros(size), draws[["gap[1]", "gap[2]"]].cumsum(axis=1)].T
    cuts = [-np.inf, *cuts[: 3 if family == "ordered" else 1], np.inf]
    shocks, logs = rng.normal(size=(size, len(y))), np.zeros(size)
    for i, seen in enumerate(y):
        centre = mean[:, i] + sigma * (roots[place, i, :i] * shocks[:, :i]).sum(axis=1)
        sd = sigma * roots[place, i, i]
        if family in COUNTED:
            z = centre + sd * shocks[:, i]
            logs += log_counts(family, seen, z, draws["dispersion"].to_numpy())
        elif family == "tobit" and seen > 0:
            shocks[:, i] = (seen - centre) / sd
            logs += stats.norm.logpdf(seen, centre, sd)
        else:
            low, high = (special.ndtr((cuts[int(seen) + k] - centre) / sd) for k in (0, 1))
            shocks[:, i] = special.ndtri(low + (high - low) * rng.random(size)).clip(-8, 8)
            logs += np.log(high - low + 1e-300)
    return draws, special.softmax(logs)


PRIORS = {
    "Intercept": "Normal(0.3, 0.5)",
    "x": "Normal(0.5, 0.5)",
    "sigma": "Gamma(8, 12)",
    "dispersion": "Gamma(4, 8)",
    "gap": "Gamma(4, 6)",
}
SAMPLED = {"probit": "", "ordered": "gap", "negbin": "sigma dispersion"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "strength"), [*((f, "rho") for f in FAMILIES), ("probit", "ar1"), ("poisson", "ar1")]
)
def test_the_sampler_agrees_with_weighted_draws_of_the_prior(family, strength, monkeypatch):
    monkeypatch.setattr(Transported, "pays", lambda *_: True)  # so that every move is made
    data, W, _, options = outcomes(family, 8)
    priors = {
        name: PRIORS[name] for name in ["Intercept", "x", *SAMPLED.get(family, "sigma").split()]
    }
    options |= {"priors": priors | {strength: "Uniform(0, 0.8)"}, "adjust": False}
    if strength == "rho":
        options["lag"] = W
    else:
        data = data.assign(unit=np.arange(8) // 4, year=np.arange(8) % 4)
        options |= {"id": "unit", "time": "year", "serial": "ar1"}

    def links(number):
        if strength == "rho":
            return [np.eye(8) - number * W.sparse.toarray()] * 2
        root = np.eye(4) - number * np.eye(4, k=-1)
        root[0, 0] = np.sqrt(1 - number**2)
        return np.kron(np.eye(2), root), np.eye(8)

    built = bsp.Model("y ~ x", data, family=family, **options)
    found = quickly(built, draws=120, chains=16, method="collapsed").summary()
    y, x = data["y"].to_numpy(), data["x"].to_numpy()
    draws, weights = weighted_prior(family, y, x, links, np.random.default_rng(0))
    draws = draws.rename(columns={"strength": strength})
    found = found[~found.index.str.startswith("cut")]
    mean = weights @ draws[found.index]
    sd = np.sqrt(weights @ (draws[found.index] - mean) ** 2)
    error = np.sqrt(1 / found["ess_bulk"] + weights @ weights)
    assert (abs(found["estimate"] - mean) < 4 * error * sd).all()
    assert (abs(found["sd"] / sd - 1) < 4 * error).all()


@pytest.mark.long
@pytest.mark.parametrize("family", ["probit", "logit"])
def test_under_separation_the_chains_agree_with_quadrature(family):
    x = np.random.default_rng(0).normal(size=200)
    data, slopes = pd.DataFrame({"x": x, "y": 1 * (x > 0)}), np.linspace(0, 100, 2001)
    built = bsp.Model("y ~ 0 + x", data, family=family, priors={"x": "Normal(0, 10)"})
    found = quickly(built, draws=250, chains=4, method="collapsed").summary().loc["x"]
    link = special.log_ndtr if family == "probit" else special.log_expit
    weights = special.softmax(link(np.outer(slopes, abs(x))).sum(axis=1) - slopes**2 / 200)
    mean = weights @ slopes
    sd, error = np.sqrt(weights @ (slopes - mean) ** 2), found["ess_bulk"] ** -0.5
    assert found["ess_bulk"] > 100
    assert abs(found["estimate"] - mean) < 4 * error * sd and abs(found["sd"] / sd - 1) < 4 * error
