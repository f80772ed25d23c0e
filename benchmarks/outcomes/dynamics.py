"""Coverage of dynamic probits and counts, whose process began long before the sample.

python -m benchmarks.outcomes.dynamics DATA_SETS UNITS [designs, such as probit-latent-re]
"""

import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayespatial as bsp

RHO, GAMMA, SLOPE, TAU, BURN_IN = 0.3, 0.4, 0.6, 0.5, 40
SIGMA = {"probit": 1.0, "poisson": 0.5}
LAGS = {"probit": "L(I(y > 0))", "poisson": "L(log1p(y))"}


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
    table = pd.concat(tables[BURN_IN:], ignore_index=True)
    slopes = SLOPE * table.pop("slope").to_numpy().reshape(periods, units)[1:].mean(axis=0)
    direct, total = np.mean(slopes * np.diag(S)), np.mean(slopes * S.sum(axis=1))
    truths = {"gamma": GAMMA, "rho": RHO, "direct": direct, "indirect": total - direct}
    return table, W, truths | ({"long run": SLOPE / (1 - RHO - GAMMA)} if lag == "latent" else {})


def one(family: str, lag: str, effects: str, seed: int, units: int) -> dict[str, float]:
    table, W, truths = panel(family, lag, TAU * (effects == "re"), seed, units)
    term = "L(y)" if lag == "latent" else LAGS[family]
    formula = f"y ~ {term} + x" + " + re(id)" * (effects == "re")
    model = bsp.Model(formula, table, lag=W, id="id", time="year", family=family)
    try:
        fit = model.sample(250, seed=seed, method="ep", progressbar=False)
    except bsp.BayespatialError:  # by default the exact chains would run, which take minutes
        return {"handed over": 1}
    summary, impacts = fit.summary(), fit.impacts("x", draws=400).loc["x"]
    rows = {"gamma": summary.loc[term], "rho": summary.loc["rho"]} | dict(impacts.iterrows())
    if lag == "latent":
        rows["long run"] = fit.impacts("x", horizon="long", scale="latent", draws=400).iloc[-1]
    out = {name: rows[name]["lower"] <= x <= rows[name]["upper"] for name, x in truths.items()}
    out |= {f"bias of {name}": rows[name]["estimate"] - truths[name] for name in ("gamma", "rho")}
    return out | {"handed over": 0}


def main(size: int, units: int, designs: list[str]) -> None:
    warnings.simplefilter("ignore")
    every = map("-".join, product(SIGMA, ("latent", "observed"), ("none", "re")))
    for design in designs or every:
        start = time.process_time()
        found = pd.DataFrame(
            [one(*design.split("-"), seed, units) for seed in range(size)], dtype=float
        )
        seconds = (time.process_time() - start) / size
        print(design, size, found.mean().round(3).to_dict(), f"{seconds:.1f} s a fit", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
