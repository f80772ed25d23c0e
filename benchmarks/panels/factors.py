"""How often the posterior's 95% intervals cover beside common factors, with factors() and without.

100 units. The exposures are smooth in space, the shocks persist, and x moves with both. The units'
variances differ.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.panels.design import places, solved, true_impacts
from benchmarks.study import Run, scored, table, tabled, with_rmse

TRUTH = {"rho": 0.4, "x": 1.0}
# By the number of factors, and whether the formula has the term.
DATA_SETS = {(0, True): 18, (1, False): 18, (1, True): 63, (2, False): 18, (2, True): 63}
FORMULA, KEYS = "y ~ x + fe(unit) + fe(year)", {"id": "unit", "time": "year"}


def persistent(rng, shape, ar1):
    out = rng.normal(size=shape)
    for t in range(1, shape[1]):
        out[:, t] = ar1 * out[:, t - 1] + np.sqrt(1 - ar1**2) * out[:, t]
    return out


def simulated(W, rng, factors, periods=10, strength=1.0):
    n, links = W.n, W.sparse
    exposures = solved(0.6 * links, rng.normal(size=(n, factors)))
    exposures, shocks = exposures / exposures.std(axis=0), persistent(rng, (factors, periods), 0.5)
    x = (0.5 * exposures + 0.5 * rng.normal(size=(n, factors))) @ shocks
    x += persistent(rng, (n, periods), 0.5)
    errors = rng.normal(size=(n, periods)) * np.exp(rng.normal(size=(n, 1)) / 4)
    sides = TRUTH["x"] * x + strength * exposures @ shocks + errors
    sides += rng.normal(size=(n, 1)) + rng.normal(size=periods)
    y = solved(TRUTH["rho"] * links, sides)
    index = pd.MultiIndex.from_product([W.ids, range(periods)], names=["unit", "year"])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index).reset_index()


def noise_panel(W, rng, periods, factors=0, ar1=0.0, spatial=0.0, missing=0.0):
    """No lag, and an x that is unrelated to the errors."""
    x, errors = (persistent(rng, (W.n, periods), value) for value in (0.5, ar1))
    y = x + solved(spatial * W.sparse, errors * np.exp(rng.normal(size=(W.n, 1)) / 4))
    y += rng.normal(size=(W.n, factors)) @ rng.normal(size=(factors, periods))
    index = pd.MultiIndex.from_product([W.ids, range(periods)], names=["unit", "year"])
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)
    return data[rng.random(len(data)) >= missing].reset_index()


def trial(W, factors, has_term, draws, seed):
    data = simulated(W, np.random.default_rng([factors, seed]), factors)
    model = bsp.Model(FORMULA + " + factors()" * has_term, data, lag=W, **KEYS)
    fit = model.sample(draws, seed=seed, progressbar=False)
    direct, total = true_impacts(W, model.ids, TRUTH)[:2]
    truth = {"rho": TRUTH["rho"], "direct": direct, "indirect": total - direct, "total": total}
    found = pd.concat([fit.summary(), fit.impacts("x", draws=500).loc["x"]]).loc[list(truth)]
    too_few = has_term and model.spec.options["factors"]["shocks"].shape[1] < factors
    advised = 100 * ("Add factors()" in repr(fit))
    return scored(found, pd.Series(truth)).assign(advised=advised, too_few=too_few)


@table
def coverage(run: Run) -> pd.DataFrame:
    rows, W = {}, places(run.size(100, 30))
    for (factors, has_term), times in run.some(DATA_SETS).items():
        scores = run.replicated(partial(trial, W, factors, has_term, run.size(250, 50)), times)
        means = with_rmse(scores)
        direct = means.loc["direct"]
        rows[("none", "one", "two")[factors], "`factors()`" if has_term else "none"] = {
            "Data sets": len(scores),
            **dict(zip(["ρ", "Direct", "Indirect", "Total"], means["covers"].map("{:.0f}".format))),
            "RMSE of direct": f"{direct['rmse']:.2f}",
            "Fits that advise the term": "" if has_term else f"{direct['advised']:.0f}%",
            "Fits that find too few": round(direct["too_few"] * len(scores)) if has_term else "",
        }
    return tabled(rows, "Factors", "Term")
