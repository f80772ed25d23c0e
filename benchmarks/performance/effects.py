"""What adjusted priors and absorbed effects cost, as ratios of processor time in one run.

Each time runs from Model(...) to the impacts table, on weights that were just built.

    python -m benchmarks.performance.effects [--units 100000] [--groups 5000] [--repeats 5]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.performance import scale, speed
from benchmarks.study import markdown


def seconds(formula, data, W, method, **options):
    fresh, started = bsp.Weights(W.sparse, ids=W.ids), time.process_time()  # nothing is cached
    model = bsp.Model(formula, data, lag=fresh, **options)
    fit = model.sample(seed=1, progressbar=False) if method == "sample" else model.estimate(method)
    fit.impacts()
    return time.process_time() - started


def compared(first, second, repeats):
    times = np.median([[seconds(*a, **k) for a, k in (first, second)] for _ in range(repeats)], 0)
    return {"without, s": times[0], "with, s": times[1], "ratio": times[1] / times[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=100_000)
    parser.add_argument("--groups", type=int, default=5000)
    parser.add_argument("--repeats", type=int, default=5)
    arguments, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    houses = bsp.datasets.lucas(1995)
    W = bsp.Weights.sphere_of_influence(houses, coords=("east", "north"))
    seconds(speed.LINEAR, houses, W, "sample")  # imports
    for name, formula in (("linear", speed.LINEAR), ("PS-SAR", speed.SMOOTH)):
        work = formula, houses, W, "sample"
        pair = (work, {"adjust": False}), (work, {})
        rows[f"adjusted priors, Lucas 1995, {name}"] = compared(*pair, 3 * arguments.repeats)
    data, W = scale.simulated(arguments.units)
    strips = np.argsort(np.lexsort((data["east"], (70 * data["north"]).astype(int))))
    data["g"] = strips * arguments.groups // arguments.units  # compact, as districts are
    for name, formula, term, method in (
        ("linear posterior", "y ~ a + b + c", "fe(g)", "sample"),
        ("PS-SAR posterior", scale.FORMULA, "fe(g)", "sample"),
        ("ML", "y ~ a + b + c", "fe(g)", "ml"),
        ("linear posterior", "y ~ a + b + c", "re(g)", "sample"),
    ):
        pair = [((text, data, W, method), {}) for text in (formula, f"{formula} + {term}")]
        rows[f"{term}, {name}"] = compared(*pair, arguments.repeats)
    print(markdown(pd.DataFrame(rows).T.rename_axis("cost of")))


if __name__ == "__main__":
    main()
