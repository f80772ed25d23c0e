"""The default sampler on hard posteriors, against quadrature or a long run of NUTS.

The judge shares no code with the collapsed likelihood. Quadrature uses the dense normal density of
y on a grid of the hyperparameters, and NUTS runs on the explicit PyMC model. A fit is right if,
for each parameter, the share of its draws below the judge's 2.5, 25, 50, 75 and 97.5% points is
within 4 Monte Carlo errors of that.
"""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

import bayespatial as bsp
from benchmarks.study import Run, table

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
FINE = 400


def world(n, rng, mean, rho=0.0, lam=0.0):
    data = pd.DataFrame(
        rng.random((n, 14)), columns=["east", "north", *map("x{}".format, range(12))]
    )
    W = bsp.Weights.knn(data, coords=("east", "north"), k=4)
    links, eye = W.sparse.toarray(), np.eye(n)
    errors = np.linalg.solve(eye - lam * links, 0.5 * rng.normal(size=n))
    return data.assign(y=np.linalg.solve(eye - rho * links, mean(data) + errors)), W


def small(rng):
    data, W = world(30, rng, lambda d: 1 + d["x0"], rho=0.5)
    return bsp.Model("y ~ x0", data, lag=W, adjust=False)


def near_unit_root(rng):
    data, W = world(200, rng, lambda d: 1 + d["x0"], rho=0.98)
    return bsp.Model("y ~ x0", data, lag=W, adjust=False)


def straight_line(rng):
    data, W = world(200, rng, lambda d: 2 * d["x0"], rho=0.5)
    return bsp.Model("y ~ s(x0)", data, lag=W, adjust=False)


def two_modes(rng):
    data, W = world(200, rng, lambda d: 0.1 * d["x0"], rho=0.7, lam=-0.4)
    return bsp.Model("y ~ x0", data, lag=W, error=W, adjust=False)


def twelve_smooths(rng):
    def mean(d):
        return sum(np.sin((j % 4) * 2 * d[f"x{j}"]) for j in range(12))

    data, W = world(300, rng, mean, rho=0.5)
    return bsp.Model(
        "y ~ " + " + ".join(f"s(x{j}, k=6)" for j in range(12)), data, lag=W, adjust=False
    )


def by_quadrature(model, fit):
    """Quantiles of rho, sigma and a third hyperparameter, lambda or tau, if there is one."""
    spec, priors = model.spec, model.priors
    y, links, n = spec.y, spec.lag.weights.matrix.toarray(), spec.n
    roots = np.linalg.eigvals(links)
    edges = {"rho": np.tanh(np.linspace(-4, 5.5, 2 * FINE))}
    edges["sigma"] = fit.summary().loc["sigma", "estimate"] * np.exp(np.linspace(-1, 1, FINE))
    third = (
        "lambda" if spec.filter.weights else next((p for p in priors if p.startswith("tau")), None)
    )
    if third:
        edges[third] = (
            edges["rho"][::4] if spec.filter.weights else y.std() * np.geomspace(1e-5, 20, 200)
        )
    rho, sigma, *other = ((e[1:] + e[:-1]) / 2 for e in edges.values())
    columns = spec.design.matrix()
    columns = np.c_[np.ones(n), columns[:, 1:] - columns[:, 1:].mean(axis=0)]
    known = [name in priors for name in spec.design.names]
    sds = np.array(
        [priors[name].parameters["sigma"] for name in spec.design.names if name in priors]
    )
    # The intercept's prior is centred on the mean response, so y is taken from its mean.
    targets = (y - y.mean())[:, None] - rho * (links @ y - y.mean())[:, None]
    log_density = []
    for value in other[0] if third else [None]:
        scales, filtering, extra = np.empty(len(known)), np.eye(n), 0.0
        scales[known] = sds
        if spec.filter.weights:
            filtering, extra = np.eye(n) - value * links, np.log(np.abs(1 - value * roots)).sum()
        elif third:
            scales[np.logical_not(known)] = value / np.sqrt(
                spec.design.penalties[0][np.logical_not(known)]
            )
            extra = -value * priors[third].parameters["lam"]
        axes, singular, _ = np.linalg.svd(filtering @ columns * scales, full_matrices=False)
        filtered = filtering @ targets
        along = (axes.T @ filtered) ** 2
        variances = singular**2 + sigma[:, None] ** 2
        squares = (1 / variances) @ along + np.outer(sigma**-2, (filtered**2).sum(0) - along.sum(0))
        volume = np.log(variances).sum(axis=1) / 2 + (n - len(singular)) * np.log(sigma)
        prior = -((sigma / priors["sigma"].parameters["sigma"]) ** 2) / 2
        log_density.append(extra - squares.T / 2 - volume + prior)
    log_density = np.moveaxis(log_density, 0, -1)
    log_density += np.log(np.abs(1 - rho[:, None] * roots)).sum(axis=1)[:, None, None]
    for axis, own in enumerate(edges.values()):
        log_density += np.expand_dims(np.log(np.diff(own)), [a for a in range(3) if a != axis])
    mass, out = softmax(log_density), {}
    for axis, (name, own) in enumerate(edges.items()):
        cumulative = np.r_[0, mass.sum(axis=tuple(a for a in range(3) if a != axis)).cumsum()]
        out[name] = np.interp(LEVELS, cumulative, own), np.inf
    return out


def by_nuts(model, fit):
    options = {"target_accept": 0.95, "random_seed": 1, "progressbar": False}
    idata = pm.sample(3000, tune=600, chains=2, model=model.pymc, nuts_sampler="nutpie", **options)
    draws = {name: idata.posterior[name].to_numpy() for name in ("rho", "sigma")}
    for label in idata.posterior["penalty"].to_numpy():
        draws[f"tau[{label}]"] = idata.posterior["tau"].sel(penalty=label).to_numpy()
    return {
        name: (points := np.quantile(own, LEVELS), effective_sizes(own, points))
        for name, own in draws.items()
    }


def effective_sizes(chains, points):
    return np.array([float(az.ess(1.0 * (chains < point), method="mean")) for point in points])


def worst_gap(fit, judge):
    """In Monte Carlo errors."""
    gaps, table = [], fit.parameter_draws()
    for name, (points, judges_size) in judge.items():
        chains = table[name].to_numpy().reshape(4, -1)
        variance = LEVELS * (1 - LEVELS) * (1 / effective_sizes(chains, points) + 1 / judges_size)
        gaps.append(np.abs((chains[..., None] < points).mean(axis=(0, 1)) - LEVELS) / variance**0.5)
    return np.max(gaps)


CASES = {
    "30 units": (small, by_quadrature),
    "ρ = 0.98": (near_unit_root, by_quadrature),
    "a smooth that is a straight line": (straight_line, by_quadrature),
    "lag and error on one W, with a weak regressor": (two_modes, by_quadrature),
    "12 smooths": (twelve_smooths, by_nuts),
}


def replicate(build, judge, seed):
    model = build(np.random.default_rng(seed))
    fit = model.sample(seed=seed, progressbar=False)
    return worst_gap(fit, judge(model, fit)), not fit.converged, fit.method == "nuts"


@table
def gaps(run: Run) -> pd.DataFrame:
    rows = {}
    for name, (build, judge) in run.some(CASES).items():
        found = run.replicated(partial(replicate, build, judge), 2 if judge is by_nuts else 20)
        worst, warned, fell_back = map(np.array, zip(*found))
        rows[name] = {
            "Judge": "NUTS" if judge is by_nuts else "quadrature",
            "Data sets": len(worst),
            "Right": (worst < 4).sum(),
            "Warned": warned.sum(),
            "Fell back": fell_back.sum(),
            "Worst gap, in errors": worst.max(),
        }
    return pd.DataFrame(rows).T.rename_axis("Case")
