"""How often a panel's 95% intervals cover fixed true values, with robust=False.

100 units, with effects of the units and of the periods. T counts the periods that are fitted.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.panels.design import places, simulated, true_impacts
from benchmarks.study import Run, averaged, scored, table, tabled

DYNAMIC = {"rho": 0.3, "L(y)": 0.4, "W(L(y))": 0.1, "x": 1.0}
STATIC = {"rho": 0.3, "x": 1.0}
DESIGNS = {
    "T = 3": (3, DYNAMIC, {}),
    "T = 5": (5, DYNAMIC, {}),
    "T = 20": (20, DYNAMIC, {}),
    "T = 5, a fifth missing": (5, DYNAMIC, {"missing": 0.2}),
    "T = 20, a fifth missing": (20, DYNAMIC, {"missing": 0.2}),
    "static, T = 5, a fifth missing": (5, STATIC, {"missing": 0.2}),
    "T = 5, a fifth unseen": (5, DYNAMIC, {"missing": 0.2, "unseen": True}),
    "T = 3, weak x": (3, DYNAMIC | {"x": 0.3}, {}),
}
IMPACTS = ["direct", "total", "long-run direct", "long-run total"]
NAMES = {"rho": "ρ", "L(y)": "`L(y)`"} | {impact: impact.capitalize() for impact in IMPACTS}


def fits(name, data, W, draws, seed):
    terms = " + ".join(term for term in DESIGNS[name][1] if term != "rho")
    options = {"lag": W, "id": "unit", "time": "year", "robust": False}
    model = partial(bsp.Model, f"y ~ {terms} + fe(unit) + fe(year)", data, **options)
    yield "posterior", model().sample(draws, seed=seed, progressbar=False)
    if name == "T = 5":
        yield "`adjust=False`", model(adjust=False).sample(draws, seed=seed, progressbar=False)
    if name in list(DESIGNS)[:4]:
        method = "reml" if "20" in name else "ml"
        yield method.upper(), model().estimate(method)


def judged(fit, truth, W):
    found = [fit.summary()]
    for horizon, prefix in ((0, ""), ("long", "long-run "))[: 1 + ("L(y)" in truth)]:
        try:
            impacts = fit.impacts("x", horizon=horizon, draws=1000).loc["x"]
        except bsp.BayespatialError:  # an unstable estimate has no long run, and so misses it
            impacts = pd.DataFrame(np.nan, ["direct", "total"], found[0].columns)
        found.append(impacts.add_prefix(prefix, axis=0))
    found = pd.concat(found).filter(list(NAMES), axis=0)
    truth = pd.Series(truth | dict(zip(IMPACTS, true_impacts(W, fit.model.ids, truth))))
    return scored(found, truth[found.index]).rename(NAMES)


def trial(name, W, draws, seed):
    (periods, truth, options), scores = DESIGNS[name], {}
    rng = np.random.default_rng([list(DESIGNS).index(name), seed])
    data = simulated(W, periods, truth, rng, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for label, fit in fits(name, data, W, draws, seed):
            said = " ".join(str(warning.message) for warning in caught)
            converged = getattr(fit, "converged", "not settle" not in said)
            scores[label] = judged(fit, truth, W).assign(unsettled=100 * (not converged))
            caught.clear()
    return pd.concat(scores)


@table
def intervals(run: Run) -> pd.DataFrame:
    rows, W = {}, places(run.size(100, 30))
    for name in run.some(DESIGNS):
        work = partial(trial, name, W, run.size(500, 50))
        means = averaged(run.replicated(work, 900 if name == "T = 20" else 300))
        for fit in means.index.unique(0):
            found = means.loc[fit]
            biases = found["bias"].filter(["ρ", "`L(y)`"]).add_prefix("Bias of ")
            unsettled = found["unsettled"]["ρ"]
            rows[name, fit] = {
                **found["covers"].map("{:.0f}".format),
                **biases.map("{:+.3f}".format),
                "Not converged": f"{unsettled:.0f}%" if unsettled else "",
            }
    return tabled(rows, "Design", "Fit")
