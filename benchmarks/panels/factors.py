"""How often 95% intervals cover beside common factors, with factors() and without.

100 units. The exposures are smooth in space, the shocks persist, and x moves with both. The units'
variances differ. `--posterior` samples in place of maximum likelihood.

    python -m benchmarks.panels.factors [--data-sets 200] [--designs "two factors"] [--posterior]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.panels.design import among, places, solved, true_impacts
from benchmarks.study import markdown

TRUTH = {"rho": 0.4, "x": 1.0}
DESIGNS = {
    "no factor": {"factors": 0},
    "one factor": {"factors": 1},
    "two factors": {"factors": 2},
    "two factors, T = 20": {"factors": 2, "periods": 20},
    "two factors, AR(1) errors": {"factors": 2, "ar1": 0.5},
    "two factors, a tenth missing": {"factors": 2, "missing": 0.1},
    "one weak factor": {"factors": 1, "strength": 0.3},
    "one factor, x a policy of one date": {"factors": 1, "is_policy": True},
}
FORMULA, KEYS = "y ~ x + fe(unit) + fe(year)", {"id": "unit", "time": "year"}


def persistent(rng, shape, ar1):
    out = rng.normal(size=shape)
    for t in range(1, shape[1]):
        out[:, t] = ar1 * out[:, t - 1] + np.sqrt(1 - ar1**2) * out[:, t]
    return out


def simulated(
    W, rng, factors, periods=10, ar1=0.0, spatial=0.0, missing=0.0, strength=1.0, is_policy=False
):
    n, links = W.n, W.sparse
    exposures = solved(0.6 * links, rng.normal(size=(n, factors)))
    exposures, shocks = exposures / exposures.std(axis=0), persistent(rng, (factors, periods), 0.5)
    x = (0.5 * exposures + 0.5 * rng.normal(size=(n, factors))) @ shocks
    x += persistent(rng, (n, periods), 0.5)
    if is_policy:
        is_treated = exposures.sum(axis=1) + rng.normal(size=n) > 0
        x = 1.0 * np.outer(is_treated, np.arange(periods) >= periods // 2)
    errors = persistent(rng, (n, periods), ar1) * np.exp(rng.normal(size=(n, 1)) / 4)
    sides = TRUTH["x"] * x + strength * exposures @ shocks + solved(spatial * links, errors)
    sides += rng.normal(size=(n, 1)) + rng.normal(size=periods)
    is_there = rng.random((n, periods)) >= missing
    if missing:
        y = [solved(TRUTH["rho"] * among(links, p), s) for p, s in zip(is_there.T, sides.T)]
    y = np.transpose(y) if missing else solved(TRUTH["rho"] * links, sides)
    index = pd.MultiIndex.from_product([W.ids, range(periods)], names=["unit", "year"])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)[is_there.ravel()].reset_index()


def noise_panel(W, rng, periods, factors=0, ar1=0.0, spatial=0.0, missing=0.0):
    """No lag, and an x that is unrelated to the errors."""
    x, errors = (persistent(rng, (W.n, periods), value) for value in (0.5, ar1))
    y = x + solved(spatial * W.sparse, errors * np.exp(rng.normal(size=(W.n, 1)) / 4))
    y += rng.normal(size=(W.n, factors)) @ rng.normal(size=(factors, periods))
    index = pd.MultiIndex.from_product([W.ids, range(periods)], names=["unit", "year"])
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)
    return data[rng.random(len(data)) >= missing].reset_index()


def judged(data, W, term, seed, is_posterior):
    model = bsp.Model(FORMULA + term, data, lag=W, **KEYS)
    fit = model.sample(250, seed=seed, progressbar=False) if is_posterior else model.estimate("ml")
    table = fit.impacts("x", draws=500).loc["x"].loc[["direct", "indirect", "total"]]
    table.loc["rho"] = fit.summary().loc["rho"]
    direct, total = true_impacts(W, model.ids, TRUTH)[:2]
    truth = [direct, total - direct, total, TRUTH["rho"]]
    out = dict(100 * ((table["lower"] <= truth) & (truth <= table["upper"])))
    found = model.spec.options["factors"]["shocks"].shape[1] if term else np.nan
    error = table.loc["direct", "estimate"] - direct
    return out | {
        "factors": found,
        "advised": 100 * ("Add factors()" in repr(fit)),
        "RMSE": error**2,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS))
    parser.add_argument("--terms", nargs="+", default=["none", "factors()"])
    parser.add_argument("--posterior", action="store_true")
    options, W, rows = parser.parse_args(), places(100), {}
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    for name in options.designs:
        for term in options.terms:
            found, added = [], "" if term == "none" else f" + {term}"
            for seed in range(options.data_sets):
                rng = np.random.default_rng([list(DESIGNS).index(name), seed])
                data = simulated(W, rng, **DESIGNS[name])
                found.append(judged(data, W, added, seed, options.posterior))
            rows[name, term] = pd.DataFrame(found).mean()
    table = pd.DataFrame(rows).T.rename_axis(["design", "term"])
    print(markdown(table.assign(RMSE=np.sqrt(table["RMSE"])).round(2)))


if __name__ == "__main__":
    main()
