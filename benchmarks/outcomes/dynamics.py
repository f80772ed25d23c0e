"""Coverage of dynamic probits and counts, whose process began long before the sample.

A fit that would go to the exact chains, which take minutes, is counted as failed.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayespatial as bsp
from benchmarks.study import Run, scored, table, tabled

RHO, GAMMA, SLOPE, TAU, BURN_IN = 0.3, 0.4, 0.6, 0.5, 40
SIGMA = {"probit": 1.0, "poisson": 0.5}
LAGS = {"probit": "L(I(y > 0))", "poisson": "L(log1p(y))"}
DATA_SETS = {  # by the family, the lag, and whether the units have effects
    ("probit", "latent", False): 23,
    ("probit", "latent", True): 19,
    ("probit", "observed", True): 13,
    ("poisson", "observed", True): 7,
}


def panel(
    family: str, lag: str, tau: float, seed: int, units: int = 60, periods: int = 5
) -> tuple[pd.DataFrame, bsp.Weights, dict[str, float]]:
    """The table, its weights and the truths. x has a level for each unit, and persists too."""
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.random((units, 2)), columns=["east", "north"]).reset_index(names="id")
    W = bsp.Weights.knn(places, ("east", "north"), k=4, id="id")
    S = np.linalg.inv(np.eye(units) - RHO * W.sparse.toarray())
    sd = SIGMA[family] * np.sqrt((S**2).sum(axis=1))
    level, effect = 0.5 * rng.standard_normal(units), tau * rng.standard_normal(units)
    intercept = -0.2 if (family, lag) == ("probit", "observed") else 0.1
    past, shock, tables = np.zeros(units), np.zeros(units), []
    for t in range(-BURN_IN, periods):
        shock = 0.3 * shock + 0.8 * rng.standard_normal(units)
        mean = S @ (intercept + GAMMA * past + SLOPE * (level + shock) + effect)
        z = mean + S @ rng.normal(0, SIGMA[family], units)
        y = 1 * (z > 0) if family == "probit" else rng.poisson(np.exp(z))
        slope = norm.pdf(mean / sd) / sd if family == "probit" else np.exp(mean + sd**2 / 2)
        past = z if lag == "latent" else y if family == "probit" else np.log1p(y)
        columns = {"id": np.arange(units), "year": t, "x": level + shock, "y": y, "slope": slope}
        tables.append(pd.DataFrame(columns))
    data = pd.concat(tables[BURN_IN:], ignore_index=True)
    slopes = SLOPE * data.pop("slope").to_numpy().reshape(periods, units)[1:].mean(axis=0)
    direct, total = np.mean(slopes * np.diag(S)), np.mean(slopes * S.sum(axis=1))
    truths = {"gamma": GAMMA, "rho": RHO, "direct": direct, "indirect": total - direct}
    return data, W, truths | ({"long run": SLOPE / (1 - RHO - GAMMA)} if lag == "latent" else {})


def trial(family, lag, has_effects, draws, seed):
    data, W, truths = panel(family, lag, TAU * has_effects, seed)
    term = "L(y)" if lag == "latent" else LAGS[family]
    formula = f"y ~ {term} + x" + " + re(id)" * has_effects
    model = bsp.Model(formula, data, lag=W, id="id", time="year", family=family)
    fit = model.sample(draws, seed=seed, method="ep", progressbar=False)
    found = [fit.summary().rename({term: "gamma"}), fit.impacts("x", draws=400).loc["x"]]
    if lag == "latent":
        long_run = fit.impacts("x", horizon="long", scale="latent", draws=400).loc["x"]
        found.append(long_run.loc[["total"]].rename({"total": "long run"}))
    scores = scored(pd.concat(found).loc[list(truths)], pd.Series(truths))
    return scores.rename({"gamma": "γ", "rho": "ρ"})


@table
def coverage(run: Run) -> pd.DataFrame:
    rows = {}
    for (family, lag, has_effects), times in run.some(DATA_SETS).items():
        work = partial(trial, family, lag, has_effects, run.size(250, 25))
        scores = run.replicated(work, times)
        errors = pd.Series([score["bias"]["γ"] for score in scores])
        rows[family, "z" if lag == "latent" else "the outcome", "yes" if has_effects else "no"] = {
            "Fits": len(scores),
            **sum(score["covers"] / 100 for score in scores),
            "Bias of γ (its error)": f"{errors.mean():+.2f} ({errors.sem():.2f})",
        }
    return tabled(rows, "Family", "Lag", "`re(id)`")
