"""How often REML's 95% intervals of a staggered policy's effects cover, and its test of trends.

100 units over 8 periods, with rho = 0.4 and errors that persist and differ in variance. The effects
grow, are larger for early adopters, and spill over. The adopters are drawn anew for each data set.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, averaged, scored, table, tabled

UNITS, PERIODS, RHO, PERSISTENCE = 100, 8, 0.4, 0.5
DESIGNS = {  # how many units adopt in each period
    "cohorts of 15": {3: 15, 5: 15, 7: 15},
    "cohorts of 1 or 2": {3: 1, 4: 2, 5: 1, 6: 2, 7: 1},
    "none is never treated": {3: 25, 5: 25, 7: 50},
}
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


def fitted(terms, data, W, seed=None):
    """The posterior if it has a seed, and else REML."""
    model = bsp.Model(f"y ~ {terms}{EFFECTS}", data, lag=W, id="id", time="year")
    if seed is None:
        return model.estimate("reml")
    return model.sample(500, seed=seed, progressbar=False)


def trial(cohorts, has_dummy, is_sampled, units, seed):
    data, W = simulated(cohorts, seed, units=units)
    has_controls = data.groupby("year")["treated"].transform("min") == 0
    treated = data[(data["treated"] == 1) & has_controls]
    fit = fitted("event(first) + W(event(first))", data, W, seed if is_sampled else None)
    tables, study = (
        {"average": (fit.impacts("event(first)").droplevel(0), treated)},
        fit.event_study(),
    )
    for since, rows in treated.groupby("since"):
        name = {0: "at adoption", 1: "1 period on"}.get(since, f"{since:.0f}")
        tables[name] = study.loc[int(since)], rows
    if has_dummy:
        dummy = fitted("treated + W(treated)", data, W).impacts("treated").droplevel(0)
        tables["average, by `treated + W(treated)`"] = dummy, treated
    scores = {}
    for name, (found, rows) in tables.items():
        truth = rows[["direct", "indirect"]].mean()
        scores[name] = scored(found.loc[truth.index], truth).assign(truth=truth)
    return pd.concat(scores)


def coverage(run, design, times, has_dummy, is_sampled=False):
    work = partial(trial, DESIGNS[design], has_dummy, is_sampled, run.size(UNITS, 50))
    means, columns = averaged(run.replicated(work, times)), {}
    for effect, name in {"direct": "Direct", "indirect": "Spillover"}.items():
        for column, form in {"truth": "{:.2f}", "bias": "{:.2f}", "covers": "{:.1f}"}.items():
            columns[f"{name}: {column}"] = means[column][:, effect].map(form.format)
    return pd.DataFrame(columns).rename_axis("Effect")


@table
def posterior(run: Run) -> pd.DataFrame:
    return coverage(run, "cohorts of 15", 200, has_dummy=False, is_sampled=True)


@table
def large_cohorts(run: Run) -> pd.DataFrame:
    return coverage(run, "cohorts of 15", 67, has_dummy=True)


@table
def small_cohorts(run: Run) -> pd.DataFrame:
    return coverage(run, "cohorts of 1 or 2", 150, has_dummy=False)


def rejects(cohorts, trend, units, seed):
    data, W = simulated(cohorts, seed, trend=trend, units=units)
    return (
        fitted("event(first, before=3) + W(event(first))", data, W).trend_test()["p_value"] < 0.05
    )


@table
def trends(run: Run) -> pd.DataFrame:
    rows, data_sets = {}, {("of 15", 0): 67, ("of 15", 0.2): 34, ("of 1 or 2", 0): 67}
    for (size, trend), times in run.some(data_sets).items():
        work = partial(rejects, DESIGNS[f"cohorts {size}"], trend, run.size(UNITS, 50))
        found = run.replicated(work, times)
        rows[size, trend] = {"Rejects": f"{sum(found)} of {len(found)}"}
    return tabled(rows, "Cohorts", "Adopters' own trend, a period")
