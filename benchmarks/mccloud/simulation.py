"""Coverage and error of the cross-effects on simulated panels of the paper's size.

python -m benchmarks.mccloud.simulation smooth      # cross-effects that vary smoothly
python -m benchmarks.mccloud.simulation grouped     # and by country and period too
python -m benchmarks.mccloud.simulation constant    # constant ones, heavy tails, unequal variances

Every posterior is a default run, and the table says how many converged. The
coefficients of x1 and x2 are constant, so a slope that is reported for them is a false one.
"""

import argparse
import sys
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


def panel(design, seed, n=ROWS):
    """The data, the two cross-effects and their slopes at each row, and the total impacts of x1."""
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
    if design == "grouped":
        links += 0.1 * (
            rng.normal(size=(COUNTRIES, 2))[country] + rng.normal(size=(PERIODS, 2))[period]
        )
    shifts = x + 0.5 * correlated(COUNTRIES)[country] + 0.3 * correlated(PERIODS)[period] + errors
    determinant = 1 - links.prod(axis=1)
    y = (shifts + links * shifts[:, ::-1]) / determinant[:, None]
    data = pd.DataFrame(np.c_[y, x, z], columns=["y1", "y2", "x1", "x2", "z"])
    totals = np.mean(np.c_[np.ones(n), links[:, 1]] / determinant[:, None], axis=0)
    return data.assign(country=country, period=period, high_z=z > 0.5), links, slopes, totals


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


def signs(fit, terms):
    """Of the slopes in z at each row, or 0 where the interval holds 0."""
    tables = [fit.coefficients(term, derivative="z") for term in terms]
    return np.column_stack([1 * (t["lower"] > 0) - 1 * (t["upper"] < 0) for t in tables])


def variation(fit, slopes):
    """How often a slope that is there is found with its sign, and one that is not is reported."""
    found, gaps = signs(fit, TERMS), pd.concat([fit.contrast(t, "high_z").tail(1) for t in TERMS])
    if slopes.any():
        return {
            "true slopes found": np.mean(found * slopes > 0),
            "with the wrong sign": np.mean(found * slopes < 0),
            "false slopes": np.mean(signs(fit, ["y1: x1", "y2: x2"]) != 0),
        }
    return {
        "sd over rows": np.mean([fit.coefficients(term)["estimate"].std() for term in TERMS]),
        "false slopes": np.mean(found != 0),
        "false contrasts": np.mean((gaps["lower"] > 0) | (gaps["upper"] < 0)),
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
    data, links, slopes, totals = panel(options.design, seed)
    model = {"likelihood": options.likelihood, "noise": options.noise}
    system = bsp.System(EQUATIONS, data, varying=VARYING, ordered="period", **model)
    fits = {"posterior": system.sample(seed=seed, progressbar=False)}
    if not options.posterior_only:
        fits["local GMM"] = system.estimate("local_gmm", seed=seed, progressbar=False)
    rows = {name: scores(fit, links, totals) | variation(fit, slopes) for name, fit in fits.items()}
    rows["posterior"]["converged"] = float(fits["posterior"].converged)
    print(pd.DataFrame(rows).T.round(3).to_csv(header=False), end="", file=sys.stderr)
    return pd.DataFrame(rows | {"least squares": least_squares(data, links)}).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("design", choices=["smooth", "grouped", "constant"])
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--likelihood", choices=["joint", "limited", "full"], default="joint")
    parser.add_argument("--noise", help="as System takes it")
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
