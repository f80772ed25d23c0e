"""Table 1 of Koroglu and Sun (2016): the series estimator and the posterior on their design.

Each figure is the mean over replications of a replication's RMSE: over the pairs for g and m,
over the units for theta, and the absolute error for an impact.

"series" has the paper's size and scale. It is also tuned over both, on the posterior's data sets,
with the scale in median distances to the nearest unit. "zero" guesses 0 for everything.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.estimators.local_linear import cross_validated, local_linear
from benchmarks.koroglu_sun.design import (
    IMPACT_DRAWS,
    at_pairs,
    dense_impacts,
    posterior,
    quietly,
    rmse,
    series_estimates,
    tuned,
    weak,
)
from benchmarks.study import markdown

COLUMNS = ["g", "m", "theta, first step", "theta", "theta, oracle", "direct", "indirect"]
FEASIBLE = [name for name in COLUMNS if name != "theta, oracle"]
PAPER = {
    100: [0.2109, 0.0734, 0.3535, 0.2159, 0.1557, 0.1061, 0.4386],
    200: [0.1901, 0.0593, 0.2579, 0.1680, 0.1168, 0.0761, 0.2913],
    400: [0.0500, 0.0160, 0.2013, 0.1001, 0.0859, 0.0432, 0.2989],
}
TERMS = {100: 1, 200: 2, 400: 3}


def oracle(sample) -> np.ndarray:
    """The local-linear estimate when g and m are known."""
    y, x, d = (sample.data[name].to_numpy() for name in "yxd")
    rest = y - squareform(sample.g(sample.pairs)) @ (y + x)
    bandwidth = cross_validated(d, x[:, None], rest)
    return local_linear(d, x[:, None], rest[:, None], bandwidth, d)[:, 0, 0]


def errors_of(fit, sample) -> dict:
    """Of a series estimate."""
    g, m, truth = at_pairs(fit, sample), at_pairs(fit, sample, "W(x)"), sample.g(sample.pairs)
    theta = fit.coefficients("x")["estimate"]
    curves = [rmse(own, sample.theta) for own in (fit.first_step["x"], theta)]
    impacts = np.abs(dense_impacts(g, m, theta) - sample.impacts())
    errors = dict(zip(FEASIBLE, [rmse(g, truth), rmse(m, truth), *curves, *impacts]))
    return errors | {"flagged": not fit.stable}


def series_errors(n: int, variance: float, seed: int) -> dict:
    sample = weak(n, seed, variance)
    model = quietly(sample.model, k=TERMS[n], scale=1)
    fit = quietly(model.estimate, "np2sls", bootstrap=0, moderator_scale=1)
    return errors_of(fit, sample) | {"theta, oracle": rmse(oracle(sample), sample.theta)}


def errors_by_setting(n: int, variance: float, seed: int) -> pd.DataFrame:
    sample = weak(n, seed, variance)
    fits = series_estimates(sample, terms=TERMS[n], moderator_scale=1)
    return pd.DataFrame({name: errors_of(fit, sample) for name, fit in fits}, dtype=float).T


def zero_errors(n: int, variance: float, seed: int) -> dict:
    sample = weak(n, seed, variance)
    weights, impacts = rmse(0, sample.g(sample.pairs)), np.abs(sample.impacts())
    errors = {"g": weights, "m": weights, "theta": rmse(0, sample.theta)}
    return errors | dict(zip(["direct", "indirect"], impacts))


def posterior_errors(n: int, variance: float, seed: int) -> dict:
    sample = weak(n, seed, variance)
    fit, truth = posterior(sample.model(), seed), sample.g(sample.pairs)
    impacts = fit.impacts("x", draws=IMPACT_DRAWS)["estimate"].to_numpy()[:2]
    return {
        "g": rmse(at_pairs(fit, sample), truth),
        "m": rmse(at_pairs(fit, sample, "W(x)"), truth),
        "theta": rmse(fit.coefficients("x")["estimate"], sample.theta),
        **dict(zip(["direct", "indirect"], np.abs(impacts - sample.impacts()))),
        "flagged": not fit.converged,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000, help="of the series estimator")
    parser.add_argument("--posteriors", type=int, default=100, help="replications of the posterior")
    parser.add_argument("--tuned", type=int, default=100, help="replications at every setting")
    parser.add_argument("--variance", type=float, default=0.5, help="of the noise")
    parser.add_argument("--sizes", type=int, nargs="+", choices=list(PAPER), default=list(PAPER))
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    for n in options.sizes:
        rows = {"paper": pd.Series(PAPER[n], COLUMNS)}
        runs = {"series": (series_errors, options.replications)}
        runs["posterior"] = (posterior_errors, options.posteriors)
        runs["zero"] = (zero_errors, max(options.posteriors, options.tuned, 2))
        for name, (errors, size) in runs.items():
            if not size:
                continue
            work = partial(errors, n, options.variance)
            found = pd.DataFrame(parallel_map(work, spawn_seeds(n, size), options.n_jobs))
            rows[name], rows[f"{name}, Monte Carlo se"] = found.mean(), found.sem()
            if name == "series":
                rows["series, median"] = found.median()
                rows["series, stable only"] = found[~found["flagged"]].mean()
        if options.tuned:
            work, seeds = (
                partial(errors_by_setting, n, options.variance),
                spawn_seeds(n, options.tuned),
            )
            found = pd.concat(parallel_map(work, seeds, options.n_jobs))
            best = tuned(found, ["g", "m", "theta", "direct", "indirect"])
            for name, own in best.groupby(level=0, sort=False):
                rows[name], rows[f"{name}, Monte Carlo se"] = own.mean(), own.sem()
        table = pd.DataFrame(rows).T.reindex(columns=[*COLUMNS, "flagged"])
        print(markdown(table.rename_axis(f"n = {n}")), end="\n\n", flush=True)
    print(f"The noise has variance {options.variance}. Flagged: unstable, or not converged.")


if __name__ == "__main__":
    main()
