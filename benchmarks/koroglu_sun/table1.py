"""Table 1 of Koroglu and Sun (2016): the series estimator and the posterior on their design.

Each figure is the mean over replications of a replication's RMSE: over the pairs for g and m,
over the units for theta, and the absolute error for an impact.

"series" has the paper's size and scale. It is also tuned over both, on the posterior's data sets,
with the scale in median distances to the nearest unit.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from bayespatial.estimators.local_linear import cross_validated, local_linear
from benchmarks.koroglu_sun.design import (
    IMPACT_DRAWS,
    at_pairs,
    dense_impacts,
    posterior,
    rmse,
    series_estimates,
    weak,
)
from benchmarks.study import Run, averaged, table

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
    return dict(zip(FEASIBLE, [rmse(g, truth), rmse(m, truth), *curves, *impacts]))


def series_errors(n: int, seed: int) -> dict:
    sample = weak(n, seed)
    model = sample.model(k=TERMS[n], scale=1)
    fit = model.estimate("np2sls", bootstrap=0, moderator_scale=1)
    return errors_of(fit, sample) | {"theta, oracle": rmse(oracle(sample), sample.theta)}


def errors_by_setting(run: Run, n: int, seed: int) -> pd.DataFrame:
    sample = weak(n, seed)
    fits = series_estimates(run, sample, terms=TERMS[n], moderator_scale=1)
    return pd.DataFrame({name: errors_of(fit, sample) for name, fit in fits}, dtype=float).T


def zero_errors(n: int, seed: int) -> dict:
    sample = weak(n, seed)
    weights, impacts = rmse(0, sample.g(sample.pairs)), np.abs(sample.impacts())
    errors = {"g": weights, "m": weights, "theta": rmse(0, sample.theta)}
    return errors | dict(zip(["direct", "indirect"], impacts))


def posterior_errors(run: Run, n: int, seed: int) -> dict:
    sample = weak(n, seed)
    fit, truth = posterior(run, sample, seed), sample.g(sample.pairs)
    impacts = fit.impacts("x", draws=IMPACT_DRAWS)["estimate"].to_numpy()[:2]
    return {
        "g": rmse(at_pairs(fit, sample), truth),
        "m": rmse(at_pairs(fit, sample, "W(x)"), truth),
        "theta": rmse(fit.coefficients("x")["estimate"], sample.theta),
        **dict(zip(["direct", "indirect"], np.abs(impacts - sample.impacts()))),
    }


@table
def errors(run: Run) -> pd.DataFrame:
    rows = {}
    for n, printed in run.some(PAPER).items():
        settings = averaged(run.spawned(partial(errors_by_setting, run, n), n, 100))
        rows[n, "paper"] = pd.Series(printed, COLUMNS)
        rows[n, "series"] = pd.DataFrame(run.spawned(partial(series_errors, n), n, 1000)).mean()
        rows[n, "series, tuned"] = settings.min().drop("theta, first step")
        for name, work in (
            ("posterior", partial(posterior_errors, run)),
            ("guessing 0", zero_errors),
        ):
            rows[n, name] = pd.DataFrame(run.spawned(partial(work, n), n, 100)).mean()
    return pd.DataFrame(rows).T[COLUMNS].rename_axis(["n", ""])
