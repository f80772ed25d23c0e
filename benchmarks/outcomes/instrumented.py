"""Coverage of a family's intervals with an endogenous regressor, with its instrument and without.

There are 400 units. The outcome's error holds 0.7 sigma times the first stage's. The true impacts
are slopes of the expected response over both errors, in dense algebra.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.outcomes.coverage import EXPECTED
from benchmarks.outcomes.design import places
from benchmarks.study import Run, averaged, scored, table

UNITS, RHO, SLOPE, CONTROL, STEP = 400, 0.4, 0.4, -0.7, 1e-6
SIGMA = {"probit": 1.0, "tobit": 1.0, "poisson": 0.6}
FITTED = {"with `instruments=`": {"q": ["w"]}, "as if q were exogenous": None}


def simulated(family, W, rng):
    """The table, and the true direct and total impacts of q."""
    multiplier = np.linalg.inv(np.eye(W.n) - RHO * W.sparse.toarray())
    x, w, first, noise = rng.normal(size=(4, W.n))
    q = 0.8 * w + 0.3 * x + first
    mean = multiplier @ (0.3 + 0.5 * x + SLOPE * q)
    z = mean + SIGMA[family] * multiplier @ (CONTROL * first + noise)
    y = {"probit": 1 * (z > 0), "tobit": z.clip(0), "poisson": rng.poisson(np.exp(z))}[family]
    sd = SIGMA[family] * np.hypot(1, CONTROL) * np.linalg.norm(multiplier, axis=1)
    slopes = SLOPE * (EXPECTED[family](mean + STEP, sd) - EXPECTED[family](mean, sd)) / STEP
    truth = [(slopes * reach).mean() for reach in (multiplier.diagonal(), multiplier.sum(axis=1))]
    return pd.DataFrame({"x": x, "w": w, "q": q, "y": y}), truth


def judged(W, seed):
    (data, impacts), rows = simulated("probit", W, np.random.default_rng([0, seed])), {}
    for fitted, instruments in FITTED.items():
        model = bsp.Model("y ~ x + q", data, lag=W, family="probit", instruments=instruments)
        fit = model.sample(250, seed=seed, progressbar=False)
        effects = fit.impacts("q").loc["q"].loc[["direct", "total"]]
        found = pd.concat([fit.summary().loc[["rho", "q"]], effects]).rename({"rho": "ρ"})
        rows[fitted] = {
            **scored(found, np.array([RHO, SLOPE, *impacts]))["covers"].add_prefix("Covers "),
            "Finds q": 100 * (found.loc["q", "lower"] > 0),
            "Direct impact over the truth": found.loc["direct", "estimate"] / impacts[0],
            "Fell back": 100 * (fit.method != "ep"),
        }
    return pd.DataFrame(rows).T


@table
def probit(run: Run) -> pd.DataFrame:
    W = places(run.size(UNITS, 150))
    return averaged(run.replicated(partial(judged, W), 40)).rename_axis("Fitted")
