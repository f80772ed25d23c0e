"""How often the 95% intervals of a staggered policy's effects cover, and its test of trends.

100 units over 8 periods, with rho = 0.4 and errors that persist and differ in variance. The effects
grow, are larger for early adopters, and spill over. The adopters are drawn anew for each data set.
The two-way dummy and the test of trends are fitted by REML.

    python -m benchmarks.panels.policy [--data-sets 200] [--methods reml posterior] [--designs ...]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import markdown

UNITS, PERIODS, RHO, PERSISTENCE = 100, 8, 0.4, 0.5
DESIGNS = {  # how many units adopt in each period
    "cohorts of 15": {3: 15, 5: 15, 7: 15},
    "cohorts of 1 or 2": {3: 1, 4: 2, 5: 1, 6: 2, 7: 1},
    "none is never treated": {3: 25, 5: 25, 7: 50},
}
MAIN = "cohorts of 15"
EFFECTS = " + x + fe(id) + fe(year)"


def simulated(cohorts, seed, rho=RHO, spillover=0.5, trend=0.0, units=UNITS):
    """The panel, its weights, and each row's true direct and total impact as a source."""
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.uniform(0, 1000, (units, 2)), columns=["east", "north"])
    W = bsp.Weights.knn(places, ("east", "north"), k=5)
    links, year = W.sparse.toarray(), np.arange(PERIODS)[:, None]
    first = np.repeat([*cohorts, np.nan], [*cohorts.values(), units - sum(cohorts.values())])
    first = rng.permutation(first)
    effect = np.where(year >= first, (1 + 0.5 * (year - first)) * (1.6 - 0.15 * first), 0)
    errors = rng.standard_normal((PERIODS, units))
    for t in range(1, PERIODS):
        errors[t] = PERSISTENCE * errors[t - 1] + np.sqrt(1 - PERSISTENCE**2) * errors[t]
    x, adopts = rng.standard_normal(errors.shape), np.isfinite(first)
    rest = x + rng.standard_normal(units) + adopts * (1 + trend * year) + np.sin(year)
    multiplier = np.linalg.inv(np.eye(units) - rho * links)
    reach = multiplier @ (np.eye(units) + spillover * links)
    y = effect @ reach.T + (rest + errors * rng.uniform(0.5, 1.5, units)) @ multiplier.T
    columns = {"id": np.arange(units), "year": year, "first": first, "x": x, "y": y, **places}
    columns |= {"direct": effect * reach.diagonal(), "total": effect * reach.sum(axis=0)}
    data = pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})
    data = data.assign(since=data["year"] - data["first"], indirect=data["total"] - data["direct"])
    return data.assign(treated=1.0 * (data["since"] >= 0)), W


def fitted(terms, data, W, method, seed):
    model = bsp.Model(f"y ~ {terms}{EFFECTS}", data, lag=W, id="id", time="year")
    if method == "posterior":
        return model.sample(500, seed=seed, progressbar=False)
    return model.estimate(method)


def records(cohorts, method, seed, has_dummy):
    data, W = simulated(cohorts, seed)
    has_controls = data.groupby("year")["treated"].transform("min") == 0
    treated = data[(data["treated"] == 1) & has_controls]
    fit = fitted("event(first) + W(event(first))", data, W, method, seed)
    tables = [("average", fit.impacts("event(first)").droplevel(0), treated)]
    study = fit.event_study()
    for since, rows in treated.groupby("since"):
        tables.append((f"since {since:.0f}", study.loc[int(since)], rows))
    if has_dummy:
        dummy = fitted("treated + W(treated)", data, W, "reml", seed).impacts("treated")
        tables.append(("two-way dummy", dummy.droplevel(0), treated))
    for name, table, rows in tables:
        for effect in ("direct", "indirect"):
            truth, found = rows[effect].mean(), table.loc[effect]
            covers = 100.0 * (found["lower"] <= truth <= found["upper"])
            yield name, effect, truth, found["estimate"] - truth, covers


def rejects(cohorts, seed, trend):
    data, W = simulated(cohorts, seed, trend=trend)
    fit = fitted("event(first, before=3) + W(event(first))", data, W, "reml", seed)
    return fit.trend_test()["p_value"] < 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--methods", nargs="+", default=["reml", "posterior"])
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    parser.add_argument("--trends", nargs="*", type=float, default=[0.0, 0.2])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.data_sets)
    for design in options.designs:
        for method in options.methods:
            rows = [
                row
                for seed in seeds
                for row in records(DESIGNS[design], method, seed, design == MAIN)
            ]
            table = pd.DataFrame(rows, columns=["of", "effect", "truth", "bias", "covers"])
            table = table.groupby(["of", "effect"]).mean().unstack().round(2)
            table.columns = [f"{effect}: {column}" for column, effect in table.columns]
            print(f"\n{design}, {method}\n\n{markdown(table)}", flush=True)
        for trend in options.trends:
            share = np.mean([rejects(DESIGNS[design], seed, trend) for seed in seeds])
            print(f"With a trend of {trend}, the test rejects in {share:.1%}.", flush=True)


if __name__ == "__main__":
    main()
