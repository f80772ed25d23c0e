"""False findings and power in a panel whose errors persist, with and without robust intervals.

Two equations have two-way fixed effects, and every regressor and error is an AR(1) within its unit.
The placebo does nothing, and its like, `small`, has a coefficient of 0.15.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, bracketed, table

UNITS, PERIODS, SMALL = 50, 10, 0.15
EQUATIONS = {"y1": "y1 ~ y2 + x1", "y2": "y2 ~ y1 + x2"}
SHARED = " + placebo + small + fe(unit) + fe(period)"
LINKS = {"y1: y2": 0.4, "y2: y1": -0.3}


def system_of(persistence, seed):
    rng = np.random.default_rng(seed)
    series, kept = rng.normal(size=(PERIODS, UNITS, 6)), np.r_[[0.8] * 4, [persistence] * 2]
    for t in range(1, PERIODS):
        series[t] = kept * series[t - 1] + np.sqrt(1 - kept**2) * series[t]
    x, errors = np.hsplit(series.reshape(-1, 6), [4])
    period, unit = np.divmod(np.arange(len(x)), UNITS)
    errors = errors @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T + rng.normal(size=(UNITS, 2))[unit]
    first, second = LINKS.values()
    y = (x[:, :2] + SMALL * x[:, 3:] + errors) @ np.linalg.inv([[1, -first], [-second, 1]]).T
    data = pd.DataFrame(np.c_[y, x], columns=["y1", "y2", "x1", "x2", "placebo", "small"])
    equations = {name: formula + SHARED for name, formula in EQUATIONS.items()}
    return bsp.System(equations, data.assign(unit=unit, period=period), id="unit", time="period")


def replicate(persistence, size, seed):
    """The working draws are what robust=False gives."""
    fit = system_of(persistence, seed).sample(size, chains=1, tune=12, seed=seed, progressbar=False)
    rows = {}
    for kind, name in (("default", "beta"), ("`robust=False`", "beta_working")):
        draws = fit.idata.posterior[name][0].to_pandas()
        ends = pd.DataFrame(
            np.quantile(draws, [0.025, 0.975], 0, method="weibull"), None, draws.columns
        )
        lower, upper = ends.iloc[0], ends.iloc[1]
        rows[persistence, kind] = {
            "False findings at 5%": (lower * upper > 0).filter(like="placebo").mean(),
            "Power": (lower > 0).filter(like="small").mean(),
            "Cross-effects covered": np.mean([lower[k] < v < upper[k] for k, v in LINKS.items()]),
        }
    return pd.DataFrame(rows).T


@table
def findings(run: Run) -> pd.DataFrame:
    works = [partial(replicate, ar, run.size(200, 20)) for ar in run.size([0.8, 0.0], [0.8])]
    every = pd.concat(rows for work in works for rows in run.replicated(work, 40))
    found = every.groupby(level=[0, 1], sort=False).agg(bracketed)
    return found.rename_axis(["The errors' AR(1)", "Intervals"])
