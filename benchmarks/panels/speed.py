"""A panel's time and memory, beside a cross-section's and beside spreg's, each in a fresh process.

Times run from the model's construction to its impacts, or for spreg to its estimate. Imports do not
count. spreg's row needs `pip install spreg`.

    python -m benchmarks.panels.speed [CASE ...]
    python -m benchmarks.panels.speed --trends

The second gives the CPU time of unit trends and region-by-year effects, over that of two-way ones.
"""

import argparse
import importlib.util
import json
import sys
import time
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.panels.design import places, simulated
from benchmarks.performance.speed import finish_imports
from benchmarks.study import markdown, measured, peak_megabytes

STATIC, DYNAMIC = {"rho": 0.3, "x": 1.0}, {"rho": 0.3, "L(y)": 0.4, "W(L(y))": 0.1, "x": 1.0}
EFFECTS = " + fe(unit) + fe(year)"
CASES = {
    "a million units": (10**6, 1, "y ~ s(x)"),
    "100,000 by 10": (10**5, 10, "y ~ s(x)" + EFFECTS),
    "100,000 by 10, dynamic": (10**5, 10, "y ~ L(y) + W(L(y)) + s(x)" + EFFECTS),
    "3,000 by 10": (3000, 10, "y ~ x" + EFFECTS),
    "3,000 by 10, spatial errors": (3000, 10, "y ~ x" + EFFECTS),
    "3,000 by 10, spreg": (3000, 10, None),
}


def by_spreg(data, W):
    import libpysal
    import spreg

    weights = libpysal.weights.W.from_sparse(W.sparse)
    weights.transform = "r"
    # Dummies, since the last spreg for Python 3.11 has no option for the periods' effects.
    X = np.c_[data["x"], pd.get_dummies(data["year"], drop_first=True, dtype=float)]
    started = time.perf_counter()
    fit = spreg.ML_LagFE(data[["y"]].to_numpy(), X, weights)
    return {"seconds": time.perf_counter() - started, "rho or lambda": float(fit.rho)}


def run(case):
    n, periods, formula = CASES[case]
    W, is_dynamic = places(n), "dynamic" in case
    data = simulated(W, periods, DYNAMIC if is_dynamic else STATIC, np.random.default_rng(1))
    if formula is None:
        return by_spreg(data, W)
    options = {"error" if "errors" in case else "lag": W, "time": "year" if periods > 1 else None}
    finish_imports("sample")
    started = time.perf_counter()
    fit = bsp.Model(formula, data, id="unit", **options).sample(seed=1, progressbar=False)
    fit.impacts(horizon="long" if is_dynamic else 0)
    seconds, summary = time.perf_counter() - started, fit.summary()
    return {
        "seconds": seconds,
        "rho or lambda": summary["estimate"].iloc[0],
        "ESS": summary["ess_bulk"].min(),
    }


def trends(n=3000, periods=30, side=7):
    """The regions are the cells of a grid. One small fit of each kind compiles what they need."""
    W, rows = places(n), {}
    data = simulated(W, periods, STATIC, np.random.default_rng(1))
    cells = (np.random.default_rng(0).random((n, 2)) * side).astype(int) @ [side, 1]
    data["region"] = cells[data["unit"]]
    effects = {"two-way": EFFECTS, "trends": " + fe(unit, by=year) + fe(region:year)"}
    methods = {
        "posterior": lambda model: model.sample(seed=1, progressbar=False),
        "ML": lambda model: model.estimate("ml"),
    }
    for method, fit in methods.items():
        fit(bsp.Model("y ~ x" + EFFECTS, data[data["year"] < 4], lag=W, id="unit", time="year"))
        row = rows[method] = {}
        for name, terms in effects.items():
            started = time.process_time()
            fit(bsp.Model("y ~ x" + terms, data, lag=W, id="unit", time="year")).impacts()
            row[name] = time.process_time() - started
        row["ratio"] = row["trends"] / row["two-way"]
    return pd.DataFrame(rows).T.rename_axis("CPU seconds")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--run", help=argparse.SUPPRESS)
    parser.add_argument("--trends", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    if arguments.trends:
        print(markdown(trends()))
        return
    if arguments.run:
        print(json.dumps(run(arguments.run) | {"MB": peak_megabytes()}))
        return
    cases = [c for c in arguments.cases if "spreg" not in c or importlib.util.find_spec("spreg")]
    runs = {case: measured(sys.executable, "-m", __spec__.name, "--run", case) for case in cases}
    print(markdown(pd.DataFrame(runs).T.rename_axis("case")))


if __name__ == "__main__":
    main()
