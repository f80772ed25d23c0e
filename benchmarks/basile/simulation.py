"""How often `compare` finds the true model, and how well instruments remove a bias.

python -m benchmarks.basile.simulation {compare,endogenous} [--replications 50] [--n-jobs 1]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.sparse import eye_array
from scipy.sparse.linalg import spsolve

import bayespatial as bsp
from benchmarks.study import markdown

UNITS = 400


def town(seed):
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((UNITS, 5)), columns=["x", "z", "w", "v", "e"])
    data[["east", "north"]] = 1000 * rng.random((UNITS, 2))
    return data, bsp.Weights.knn(data, coords=("east", "north"), k=5)


def spread(W, rho, values):
    return spsolve((eye_array(UNITS) - rho * W.sparse).tocsc(), np.asarray(values))


def compare(seed):
    data, W = town(seed)
    signal, rows = 1 + 2 * data["x"], {}
    outcomes = {
        "SAR": spread(W, 0.6, signal + data["e"]),
        "SEM": signal + spread(W, 0.6, data["e"]),
        "SDM": spread(W, 0.6, signal + 1.5 * W.sparse @ data["x"] + data["e"]),
    }
    for truth, y in outcomes.items():
        table = data.assign(y=y)
        models = {
            "SAR": bsp.Model("y ~ x", table, lag=W),
            "SEM": bsp.Model("y ~ x", table, error=W),
            "SDM": bsp.Model("y ~ x + W(x)", table, lag=W),
        }
        fits = {name: m.sample(250, seed=seed, progressbar=False) for name, m in models.items()}
        found = bsp.compare(fits)
        rows[truth] = {
            "first by evidence": found["probability"].idxmax() == truth,
            "first by LOO": found.index[0] == truth,
            "first by LOO, or second to SDM": set(found.loc[:truth].index) <= {truth, "SDM"},
        }
    return pd.DataFrame(rows).T.astype(float).rename_axis("true model")


def endogenous(seed):
    """The coefficient of q is 1, and q's error v is most of the outcome's error."""
    data, W = town(seed)
    data["q"] = data["z"] + 0.5 * data["w"] + 0.5 * data["x"] + data["v"]
    data["y"] = spread(W, 0.4, np.sin(2 * data["x"]) + data["q"] + data["v"] + 0.5 * data["e"])
    model, rows = bsp.Model("y ~ s(x) + q", data, lag=W, instruments={"q": ["z", "w"]}), {}
    fits = {
        "naive REML": bsp.Model("y ~ s(x) + q", data, lag=W).estimate("reml"),
        "control function": model.estimate("control_function", bootstrap=0),
        "posterior": model.sample(500, seed=seed, progressbar=False),
    }
    for name, fit in fits.items():
        estimate, lower, upper = fit.summary().loc["q", ["estimate", "lower", "upper"]]
        rows[name] = {
            "bias": estimate - 1,
            "RMSE": (estimate - 1) ** 2,
            "coverage of 95%": float(lower < 1 < upper),
        }
        if name == "control function":
            check = fit.instrument_check.loc["w", "p_value"] < 0.05
            rows[name]["check of w rejects at 5%"] = float(check)
    return pd.DataFrame(rows).T.rename_axis("method")


if __name__ == "__main__":
    studies = {"compare": compare, "endogenous": endogenous}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    tasks = (delayed(studies[options.study])(seed) for seed in range(options.replications))
    table = pd.concat(Parallel(options.n_jobs)(tasks)).groupby(level=0, sort=False).mean()
    if "RMSE" in table:
        table["RMSE"] **= 0.5
    print(markdown(table))
