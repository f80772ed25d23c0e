"""Coverage and error of the cross-effects on simulated panels of the paper's size.

    python -m benchmarks.mccloud.simulation [DESIGN ...]
    python -m benchmarks.mccloud.simulation smooth --local-gmm

Each posterior is one short chain. The coefficients of x1 and x2 are constant, so a slope that is
reported for them is a false one.
"""

import argparse
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import bayespatial as bsp
from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.system.results.base import effect_columns
from benchmarks.study import markdown

ROWS, COUNTRIES, PERIODS = 463, 114, 9
EQUATIONS = {"y1": "y1 ~ y2 + x1", "y2": "y2 ~ y1 + x2"}
VARYING = "s(z) + re(country) + re(period)"
TERMS, INSTRUMENTS = ["y1: y2", "y2: y1"], ["y1: x1", "y2: x2"]
DESIGNS = ["smooth", "grouped", "constant", "hostile", "weak", "spatial"]
RHO = np.array([0.3, 0.2])


def panel(design, seed, n=ROWS):
    """A system, and the truth."""
    rng = np.random.default_rng(seed)
    first = np.arange(COUNTRIES) * PERIODS + rng.integers(PERIODS, size=COUNTRIES)
    others = rng.choice(
        np.setdiff1d(np.arange(COUNTRIES * PERIODS), first), n - COUNTRIES, n > COUNTRIES * PERIODS
    )
    country, period = np.divmod(np.sort(np.r_[first, others]), PERIODS)
    z = 0.8 * rng.random(COUNTRIES)[country] + 0.2 * rng.random(n)
    x = np.sqrt(0.5) * (rng.normal(size=(n, 2)) + rng.normal(size=(COUNTRIES, 2))[country])

    def correlated(rows):
        return rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], rows)

    errors = correlated(n)
    if design != "constant":
        slopes = np.c_[0.6 * np.pi * np.cos(2 * np.pi * z), 1.8 * z]
        links = np.c_[0.4 + 0.3 * np.sin(2 * np.pi * z), -0.5 + 0.9 * z**2]
    else:
        links = np.tile([0.4, -0.3], (n, 1))
        slopes = 0 * links
        # Each equation has outliers of its own, which is not the model's multivariate t.
        errors /= np.sqrt(rng.chisquare(3, (n, 2)) / 3)
        spread = 0.5 * rng.normal(size=(COUNTRIES, 2))[country] + np.outer(z - 0.5, [1.5, -1.5])
        errors *= 0.6 * np.exp(spread)
    curves, pull, ring = links.copy(), 0.25 if design == "weak" else 1.0, sp.csr_array((n, n))
    if design == "grouped":
        links += 0.1 * (
            rng.normal(size=(COUNTRIES, 2))[country] + rng.normal(size=(PERIODS, 2))[period]
        )
        curves += (links - curves).mean(axis=0)
    if design in ("hostile", "weak"):  # skewed, with a spread that grows with the instrument
        errors = (rng.gamma(2, size=(n, 2)) + rng.gamma(4, size=(n, 1)) - 6) / np.sqrt(6)
        errors *= np.sqrt(0.4 + 0.6 * x[:, ::-1] ** 2)
    errors += 0.5 * correlated(COUNTRIES)[country] + 0.3 * correlated(PERIODS)[period]
    if design == "spatial":
        order = rng.permutation(n)
        near = np.concatenate([np.roll(order, step) for step in (-2, -1, 1, 2)])
        ring = sp.csr_array((np.full(4 * n, 0.25), (np.tile(order, 4), near)))
    first, second = map(sp.diags_array, links.T)
    feedback = sp.block_array([[RHO[0] * ring, first], [second, RHO[1] * ring]])
    sides = np.c_[(pull * x + errors).T.ravel(), pull * np.repeat(np.eye(2), n, axis=0)]
    solved = spsolve(sp.csc_array(sp.eye_array(2 * n) - feedback), sides).reshape(2, n, 3)
    data = pd.DataFrame(np.c_[solved[..., 0].T, x, z], columns=["y1", "y2", "x1", "x2", "z"])
    totals = {f"y{j + 1}: x{k + 1}": solved[j, :, k + 1].mean() for j, k in np.ndindex(2, 2)}
    lag = bsp.Weights(ring, normalize="row") if ring.nnz else None
    data = data.assign(country=country, period=period)
    system = bsp.System(EQUATIONS, data, varying=VARYING, ordered="period", lag=lag)
    return system, SimpleNamespace(
        links=links, curves=curves, slopes=slopes, pull=pull, totals=totals
    )


def holds(draws, truth):
    """These quantiles cover 95% however few the draws are, if they are independent."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    return np.mean((lower <= truth) & (truth <= upper))


def curve(fit, j):
    """A cross-effect at each row's z, with the countries' and periods' parts at their means."""
    design = fit._designs[j]
    columns = np.array(effect_columns(design, TERMS[j].split(": ")[1]))
    for block, where in design:
        if getattr(block, "function", "") == "re":
            columns[:, where] = columns[:, where].mean(axis=0)
    return fit._apply(j, columns)


def by_row(fit, terms, derivative=None):
    return np.stack([fit._row_draws(term, derivative) for term in terms], axis=-1)


def scores(fit, true):
    links, totals = by_row(fit, TERMS), fit.impact_draws().posterior["total"][0].to_pandas()
    gaps = np.median(links, axis=0) - true.links
    out = {
        "bias": gaps.mean(),
        "rmse": np.sqrt(np.mean(gaps**2)),
        "rows": holds(links, true.links),
        "curves": holds(np.stack([curve(fit, j) for j in range(2)], axis=-1), true.curves),
        "average cross-effects": holds(links.mean(axis=1), true.links.mean(axis=0)),
        "average of x": holds(by_row(fit, INSTRUMENTS).mean(axis=1), true.pull),
        "total impacts": holds(totals[list(true.totals)], np.array([*true.totals.values()])),
    }
    return out | ({"rho": holds(fit.draws.values["rho"], RHO)} if fit.spec.lag else {})


def evidence(fit, terms):
    """For a positive slope in z at each row: its probability less 1/2, or a t-statistic."""
    tables = [fit.coefficients(term, derivative="z") for term in terms]
    return np.column_stack(
        [t["p_positive"] - 0.5 if "p_positive" in t else t["estimate"] / t["sd"] for t in tables]
    )


def replicate(design, with_gmm, seed):
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    system, true = panel(design, seed)
    options = {"seed": seed, "progressbar": False}
    try:
        fits = {"posterior": system.sample(240, chains=1, tune=24, **options)}
        found = scores(fits["posterior"], true)
    except bsp.BayespatialError as error:
        print(design, seed, error)
        return None
    if not with_gmm:
        return found, {}
    fits["local GMM"] = local = system.estimate("local_gmm", **options)
    gaps = np.column_stack([local.coefficients(term)["estimate"] for term in TERMS]) - true.links
    signs = np.sign(true.slopes)
    slopes = {n: (evidence(f, TERMS) * signs, evidence(f, INSTRUMENTS)) for n, f in fits.items()}
    return found | {"local GMM's rmse": np.sqrt(np.mean(gaps**2))}, slopes


def power(slopes):
    """At the critical value that reports 5% of the slopes that are not there. The errors are from
    a bootstrap of the panels, which finds that value again."""

    def found(some):
        out = {}
        for name in slopes[0]:
            real, null = map(np.array, zip(*(slopes[k][name] for k in some)))
            cut = np.nanquantile(np.abs(null), 0.95)
            out |= {f"{name}: critical value": cut, f"{name}: found": np.mean(real > cut)}
            out[f"{name}: wrong sign"] = np.mean(real < -cut)
        return out | {"difference": out["posterior: found"] - out["local GMM: found"]}

    again = np.random.default_rng(0).integers(len(slopes), size=(200, len(slopes)))
    errors = pd.DataFrame(map(found, again)).std()
    return pd.DataFrame({"estimate": found(range(len(slopes))), "error": errors})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", default=DESIGNS)
    parser.add_argument("--replications", type=int, default=30)
    parser.add_argument("--local-gmm", action="store_true")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    for design in options.designs:
        seeds = spawn_seeds(DESIGNS.index(design), options.replications)
        task = partial(replicate, design, options.local_gmm)
        found, slopes = zip(*filter(None, parallel_map(task, seeds, options.n_jobs)))
        print(f"\n{design}: {len(seeds) - len(found)} of {len(seeds)} fits failed\n")
        print(markdown(pd.DataFrame(found).agg(["mean", "sem"])), flush=True)
        if options.local_gmm:
            print("\n" + markdown(power(slopes)))
