"""Simulation-based calibration (Talts et al. 2018) of every kind of Model.

Each replication draws parameters from the frozen default priors and data from the model, samples
with robust=False, and ranks the truth among the draws. If the sampler is right, the ranks
are uniform. The last case drops the log-determinant, and must fail.
"""

import contextlib
import copy
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.calibration.ranks import rank, verdict
from benchmarks.study import Run, table

UNITS, KEPT, BATCH = 60, 99, 25
# A wrong Jacobian pushes these away from 0. Over a symmetric prior, only their sizes show that.
STRENGTHS = ["rho", "lambda"]
OPTIONS = {"PS-SAR by NUTS": {"method": "nuts", "draws": 300, "chains": 1, "tune": 200}}
# NUTS is slow on a Decay's ridges. A run that would fall back warns, and is ranked with the others.
OPTIONS |= dict.fromkeys(["Decay", "Decay with W(x)", "monotone Decay"], {"method": "collapsed"})
FAMILIES = ["probit", "tobit", "poisson"]
OPTIONS |= dict.fromkeys(FAMILIES, {"draws": 200})
BROKEN = "SAR without its log-determinant"
TIMES = dict.fromkeys(["SEM", "PS", "PS-SEM", BROKEN], 500) | {"PS-SAR by NUTS": 40}
LABELS = dict(zip(FAMILIES, [f"{name}, with a smooth" for name in ("probit", "Tobit", "Poisson")]))


def with_latent(data, W, family):
    """Its priors are narrower than the defaults, whose data are mostly constant or overflow."""
    y = {"probit": data["y"] > 0, "tobit": data["y"].clip(0), "poisson": np.exp(data["y"]).round()}
    data, formula = data.assign(y=y[family]), "y ~ x + s(z, k=6) + offset(w / 2)"
    priors = copy.deepcopy(dict(bsp.Model(formula, data, lag=W, family=family).priors))
    for prior in (p for p in priors.values() if p.family == "Normal"):
        prior.parameters["sigma"] /= 10
    priors |= {"rho": "Uniform(-0.8, 0.8)", "tau[s(z)]": "HalfNormal(0.7)"}
    return bsp.Model(formula, data, lag=W, family=family, priors=priors)


@cache
def models():
    rng = np.random.default_rng(0)
    columns = ["east", "north", "x", "z", "w", "y"]
    data = pd.DataFrame(rng.normal(size=(UNITS, len(columns))), columns=columns)
    data["g"], data["half"] = np.arange(UNITS) % 6, data["east"] > 0
    data["e"] = data["w"] + rng.normal(size=UNITS)
    coords = ("east", "north")
    W, M = bsp.Weights.knn(data, coords=coords, k=4), bsp.Weights.knn(data, coords=("x", "w"), k=3)
    decay = bsp.Decay.from_coords(data, coords=coords)
    falling = bsp.Decay.from_coords(data, coords=coords, basis="spline", monotone=True, cutoff=1.5)
    specifications = {
        "SAR": ("y ~ x + z", {"lag": W}),
        "SEM": ("y ~ x + z", {"error": W}),
        "SDM": ("y ~ x + W(x)", {"lag": W}),
        "SARSAR": ("y ~ x + z", {"lag": W, "error": M}),
        "PS": ("y ~ x + s(z, k=6)", {}),
        "PS-SAR": ("y ~ x + s(z, k=6) + te(east, north, k=4)", {"lag": W}),
        "PS-SEM": ("y ~ x + s(z, k=6)", {"error": W}),
        "PS-SDM": ("y ~ s(z, k=6) + s(W(z), k=5)", {"lag": W}),
        "varying coefficients": ("y ~ s(z, k=6, by=x) + re(g)", {"lag": W}),
        "variance formula": ("y ~ x + z", {"lag": W, "noise": "~ x"}),
        "Student-t noise": ("y ~ x + z", {"lag": W, "noise": "student"}),
        "instruments": ("y ~ x + e", {"lag": W, "instruments": {"e": ["w"]}}),
        "Mixture": ("y ~ x + z", {"lag": bsp.Mixture({"near": W, "alike": M})}),
        "Decay": ("y ~ x + z", {"lag": decay}),
        "PS-SAR by NUTS": ("y ~ x + s(z, k=6)", {"lag": W}),
        "SAR, weak regressors": ("y ~ x + z", {"lag": W, "priors": {"beta": "Normal(0, 0.3)"}}),
        BROKEN: ("y ~ x + z", {"lag": W}),
        "Decay with W(x)": ("y ~ s(z, k=5, by=x) + W(x)", {"lag": decay}),
        "monotone Decay": ("y ~ x + z", {"lag": falling}),
        "fixed effects": ("y ~ x + fe(g) + fe(half)", {"lag": W, "error": M}),
        "fixed effects and instruments": ("y ~ e + fe(g)", {"lag": W, "instruments": {"e": ["w"]}}),
    }
    panel = data.assign(unit=data.index % 15, year=data.index // 15)
    among = {"lag": bsp.Weights.knn(data[:15], coords, k=3), "id": "unit", "time": "year"}
    panels = {
        "static panel": ("y ~ x + W(x) + fe(unit) + fe(year)", panel[3:]),
        "static panel, random effects": ("y ~ x + s(z, k=5) + re(unit)", panel),
        "dynamic panel": ("y ~ L(y) + W(L(y)) + x + fe(unit) + fe(year)", panel),
        "dynamic panel, pooled": ("y ~ L(y) + W(L(y)) + x + L(x)", panel[3:]),
    }
    panels = {
        name: partial(bsp.Model, f, table, robust=False, **among)
        for name, (f, table) in panels.items()
    }
    plain = {
        name: partial(bsp.Model, f, data, robust=False, **options)
        for name, (f, options) in specifications.items()
    }
    return plain | panels | {family: partial(with_latent, data, W, family) for family in FAMILIES}


def replicate(case, simulation, seed):
    without_logdet = mock.patch.object(bsp.Weights, "logdet", lambda self, rho: 0.0 * rho)
    with without_logdet if case == BROKEN else contextlib.nullcontext():
        fit = simulation.model.sample(seed=seed, progressbar=False, **OPTIONS.get(case, {}))
    truth, table = simulation.truth, fit.parameter_draws()
    out = dict(zip(truth.index, rank(truth.to_numpy(), table[truth.index].to_numpy(), KEPT)))
    for name in truth.index.intersection(STRENGTHS):
        out[f"|{name}|"] = rank(abs(truth[name]), table[name].abs().to_numpy(), KEPT)
    impacts = fit.impact_draws(draws=4 * KEPT).posterior
    for (variable, effect), value in simulation.impacts().items():
        draws = impacts[effect].sel(variable=variable).to_numpy().ravel()
        if effect == "direct" or "rho" in truth:  # without a lag the others repeat it, or are 0
            out[f"{effect} impact of {variable}"] = rank(value, draws, KEPT)
    for (variable, effect), value in (
        simulation.impacts(horizon="long").items() if "L(y)" in truth else []
    ):
        draws = fit.impact_draws(horizon="long", draws=4 * KEPT).posterior[effect]
        out[f"long-run {effect} impact"] = rank(
            value, draws.sel(variable=variable).to_numpy().ravel(), KEPT
        )
    return out | {"Warned": not fit.converged}


def batch(case, start, size):
    seed = list(models()).index(case) * 10**6 + start
    simulations = bsp.simulate(
        models()[case](), replications=size * (1 + (case in FAMILIES)), seed=seed
    )
    # A choice by the data alone leaves the ranks uniform.
    least = 2 if case == "probit" else 3
    simulations = [s for s in simulations if s.response.nunique() >= least][:size]
    return [replicate(case, s, seed + 500_000 + k) for k, s in enumerate(simulations)]


@table
def ranks(run: Run) -> pd.DataFrame:
    cases, rows = sorted(run.some(models()), key=BROKEN.__eq__), {}
    truths = [bsp.simulate(models()[case](), seed=0) for case in cases if case != BROKEN]
    checks = sum(len(s.truth) + len(s.impacts()) // (1 if "rho" in s.truth else 3) for s in truths)
    checks += sum(s.truth.index.isin(STRENGTHS).sum() for s in truths)
    for case in cases:
        total = run.size(run.times or TIMES.get(case, 300 if "panel" in case else 200), 2)
        found = [r for k in range(0, total, BATCH) for r in batch(case, k, min(BATCH, total - k))]
        rows[LABELS.get(case, case)] = verdict(pd.DataFrame(found), KEPT, checks)
    return pd.DataFrame(rows).T.rename_axis("Model")
