"""Coverage and error of the cross-effects on simulated panels of the paper's size.

python -m benchmarks.mccloud.simulation smooth      # cross-effects that vary smoothly
python -m benchmarks.mccloud.simulation constant    # constant ones, heavy tails, unequal variances
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.base.parallel import parallel_map, spawn_seeds
from benchmarks.report import markdown

ROWS, COUNTRIES, PERIODS = 463, 114, 9
EQUATIONS = {"y1": "y1 ~ y2 + x1", "y2": "y2 ~ y1 + x2"}
VARYING = "s(z) + re(country) + re(period)"
TERMS = ["y1: y2", "y2: y1"]


def panel(design, seed):
    """The data, the two cross-effects at each row, and the total impacts of x1."""
    rng = np.random.default_rng(seed)
    first = np.arange(COUNTRIES) * PERIODS + rng.integers(PERIODS, size=COUNTRIES)
    others = rng.choice(
        np.setdiff1d(np.arange(COUNTRIES * PERIODS), first), ROWS - COUNTRIES, False
    )
    country, period = np.divmod(np.sort(np.r_[first, others]), PERIODS)
    z = 0.8 * rng.random(COUNTRIES)[country] + 0.2 * rng.random(ROWS)
    x = np.sqrt(0.5) * (rng.normal(size=(ROWS, 2)) + rng.normal(size=(COUNTRIES, 2))[country])

    def correlated(rows):
        return rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], rows)

    errors = correlated(ROWS)
    if design == "smooth":
        links = np.c_[0.4 + 0.3 * np.sin(2 * np.pi * z), -0.5 + 0.9 * z**2]
    else:
        links = np.tile([0.4, -0.3], (ROWS, 1))
        # Each equation has outliers of its own, which is not the model's multivariate t.
        errors /= np.sqrt(rng.chisquare(3, (ROWS, 2)) / 3)
        spread = 0.5 * rng.normal(size=(COUNTRIES, 2))[country] + np.outer(z - 0.5, [1.5, -1.5])
        errors *= 0.6 * np.exp(spread)
    shifts = x + 0.5 * correlated(COUNTRIES)[country] + 0.3 * correlated(PERIODS)[period] + errors
    determinant = 1 - links.prod(axis=1)
    y = (shifts + links * shifts[:, ::-1]) / determinant[:, None]
    data = pd.DataFrame(np.c_[y, x, z], columns=["y1", "y2", "x1", "x2", "z"])
    totals = np.mean(np.c_[np.ones(ROWS), links[:, 1]] / determinant[:, None], axis=0)
    return data.assign(country=country, period=period, high_z=z > 0.5), links, totals


def scores(fit, links, totals):
    tables = [fit.coefficients(term) for term in TERMS]
    estimate, lower, upper = (
        np.column_stack([t[c] for t in tables]) for c in ("estimate", "lower", "upper")
    )
    impacts = fit.impacts().loc[[("y1: x1", "total"), ("y2: x1", "total")]]
    return {
        "bias": np.mean(estimate - links),
        "rmse": np.sqrt(np.mean((estimate - links) ** 2)),
        "coverage": np.mean((lower <= links) & (links <= upper)),
        "width": np.mean(upper - lower),
        "impact coverage": np.mean((impacts["lower"] <= totals) & (totals <= impacts["upper"])),
    }


def variation(fit):
    """How much the estimates differ between rows, and how often a difference is reported."""
    slopes = pd.concat([fit.coefficients(term, derivative="z") for term in TERMS])
    gaps = pd.concat([fit.contrast(term, "high_z").tail(1) for term in TERMS])
    return {
        "sd over rows": np.mean([fit.coefficients(term)["estimate"].std() for term in TERMS]),
        "slopes reported": np.mean((slopes["lower"] > 0) | (slopes["upper"] < 0)),
        "contrasts reported": np.mean((gaps["lower"] > 0) | (gaps["upper"] < 0)),
    }


def least_squares(data, links):
    """With each cross-effect a cubic in z, so that its bias is not from holding them constant."""
    powers, errors = np.vander(data["z"], 4), []
    for j, (y, other, x) in enumerate([("y1", "y2", "x1"), ("y2", "y1", "x2")]):
        columns = np.c_[powers * data[[other]].to_numpy(), powers * data[[x]].to_numpy(), powers]
        errors.append(powers @ np.linalg.lstsq(columns, data[y])[0][:4] - links[:, j])
    return {"bias": np.mean(errors), "rmse": np.sqrt(np.mean(np.square(errors)))}


def replicate(options, seed):
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    data, links, totals = panel(options.design, seed)
    model = {"likelihood": options.likelihood, "noise": options.noise}
    system = bsp.System(EQUATIONS, data, varying=VARYING, ordered="period", **model)
    sampling = {"chains": 2, "tune": options.tune, "seed": seed, "progressbar": False}
    fits = {"posterior": system.sample(options.draws, **sampling)}
    if not options.posterior_only:
        fits["local GMM"] = system.estimate("local_gmm", seed=seed)
    rows = {name: scores(fit, links, totals) | variation(fit) for name, fit in fits.items()}
    return pd.DataFrame(rows | {"least squares": least_squares(data, links)}).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("design", choices=["smooth", "constant"])
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--likelihood", choices=["limited", "full"], default="limited")
    parser.add_argument("--noise", help="as System takes it")
    parser.add_argument("--draws", type=int, default=100, help="in each of two chains")
    parser.add_argument("--tune", type=int, default=50)
    parser.add_argument("--posterior-only", action="store_true")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = spawn_seeds(1, options.replications)
    tables = parallel_map(partial(replicate, options), seeds, options.n_jobs)
    every = pd.concat(tables).rename_axis("estimator").groupby(level=0, sort=False)
    print(
        f"{options.design}: means over {len(tables)} replications",
        markdown(every.mean()),
        sep="\n\n",
    )
    print("\nTheir standard errors", markdown(every.sem(), 2), sep="\n\n")
    if not options.posterior_only:
        wins = sum(t.loc["posterior", "rmse"] < t.loc["local GMM", "rmse"] for t in tables)
        print(f"\nThe posterior's RMSE is below local GMM's in {wins} of {len(tables)}.")
