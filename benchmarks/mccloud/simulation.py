"""Coverage and error of the cross-effects on simulated panels of the paper's size.

Each posterior is one short chain. The coefficients of x1 and x2 are constant, so a slope that is
reported for them is a false one.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import bayespatial as bsp
from bayespatial.system.results.base import effect_columns
from benchmarks.study import Run, bracketed, table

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
        "Bias": gaps.mean(),
        "RMSE": np.sqrt(np.mean(gaps**2)),
        "Each row's cross-effect": holds(links, true.links),
        "Its curve in the moderator": holds(
            np.stack([curve(fit, j) for j in range(2)], axis=-1), true.curves
        ),
        "Its average": holds(links.mean(axis=1), true.links.mean(axis=0)),
        "Average coefficient of x": holds(by_row(fit, INSTRUMENTS).mean(axis=1), true.pull),
        "Total impacts": holds(totals[list(true.totals)], np.array([*true.totals.values()])),
    }
    return out | ({"ρ": holds(fit.draws.values["rho"], RHO)} if fit.spec.lag else {})


def evidence(fit, terms):
    """For a positive slope in z at each row: its probability less 1/2, or a t-statistic."""
    tables = [fit.coefficients(term, derivative="z") for term in terms]
    return np.column_stack(
        [t["p_positive"] - 0.5 if "p_positive" in t else t["estimate"] / t["sd"] for t in tables]
    )


def fitted(run, design, seed):
    system, true = panel(design, seed, run.size(ROWS, 200))
    fit = system.sample(
        run.size(240, 6), chains=1, tune=run.size(24, 4), seed=seed, progressbar=False
    )
    return system, fit, true


@table
def coverage(run: Run) -> pd.DataFrame:
    def one(design, seed):
        return scores(*fitted(run, design, seed)[1:])

    rows = {}
    for number, design in enumerate(run.size(DESIGNS, DESIGNS[:1])):
        found = run.spawned(partial(one, design), number, 10 if design == "spatial" else 30)
        rows[f"`{design}`"] = pd.DataFrame(found).apply(bracketed)
    return pd.DataFrame(rows).reindex(rows[f"`{design}`"].index).T.rename_axis("Design")


def both_methods(run, seed):
    """By method, the evidence for the true slopes and for the false ones, and the RMSE."""
    system, posterior, true = fitted(run, "smooth", seed)
    local = system.estimate(
        "local_gmm", seed=seed, progressbar=False, **run.size({}, {"bootstrap": 20})
    )
    links = np.column_stack([local.coefficients(term)["estimate"] for term in TERMS])
    fits = {
        "posterior": (posterior, np.median(by_row(posterior, TERMS), axis=0)),
        "local GMM": (local, links),
    }
    return {
        name: (
            evidence(fit, TERMS) * np.sign(true.slopes),
            evidence(fit, INSTRUMENTS),
            np.sqrt(np.mean((estimate - true.links) ** 2)),
        )
        for name, (fit, estimate) in fits.items()
    }


@table
def slopes(run: Run) -> pd.DataFrame:
    """The errors are from a bootstrap of the panels, which finds the critical value again."""

    def rates(real, null):
        cut = np.nanquantile(np.abs(null), 0.95)
        return cut, np.mean(real > cut), np.mean(real < -cut)

    panels, rows = run.spawned(partial(both_methods, run), 0, 30), {}
    again = np.random.default_rng(0).integers(len(panels), size=(200, len(panels)))
    for name in panels[0]:
        real, null, rmse = map(np.array, zip(*(one[name] for one in panels)))
        cut, found, wrong = rates(real, null)
        errors = np.std([rates(real[some], null[some]) for some in again], axis=0, ddof=1)
        rows[name] = {
            "Critical value": f"a sign's probability of {cut + 0.5:.2f}"
            if name == "posterior"
            else f"a t-statistic of {cut:.1f}",
            "True slopes found": f"{found:.2f} ({errors[1]:.1g})",
            "With the wrong sign": f"{wrong:.1g} ({errors[2]:.1g})",
            "RMSE of the cross-effects": bracketed(pd.Series(rmse)),
        }
    return pd.DataFrame(rows).T.rename_axis("Method")
