"""Peak memory of each step of a PS-SAR study of all 25,357 Lucas County sales.

One process runs the steps in turn, so each peak covers the imports and the steps before it.

    python -m benchmarks.performance.memory [--neighbours 10]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.report import markdown, peak_megabytes

FORMULA = (
    "log(price) ~ C(year) + baths + s(age, k=8) + s(log(lotsize)) + s(log(livingarea))"
    " + te(east, north, k=8)"
)


def main(neighbours):
    warnings.filterwarnings("ignore", ".*beyond the fitted range", bsp.DataWarning)
    houses, rows = bsp.datasets.lucas(trimmed=False), {}

    def step(name, function):
        start, result = time.process_time(), function()
        rows[name] = {"CPU seconds": time.process_time() - start, "peak MB": peak_megabytes()}
        return result

    def weights(data):
        return bsp.Weights.knn(data, coords=("east", "north"), k=neighbours)

    def sample(data):
        return bsp.Model(FORMULA, data, lag=weights(data)).sample(seed=1, progressbar=False)

    fit = step("sample, with the imports", lambda: sample(houses))
    step("impacts", fit.impacts)
    step("each unit's impacts", lambda: fit.unit_impacts("age", "indirect"))
    step("leave-one-out", fit.loo)
    for kind in ("trend", "reduced", "conditional"):
        step(f"{kind} prediction", lambda kind=kind: fit.predict(kind=kind))
    step("Moran's I", fit.moran)
    held = np.random.default_rng(0).random(len(houses)) < 0.2
    part = step("sample four fifths", lambda: sample(houses[~held]))
    step("predict the other fifth", lambda: part.predict(houses[held], weights=weights(houses)))
    print(markdown(pd.DataFrame(rows).T.rename_axis("step")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neighbours", type=int, default=10)
    main(parser.parse_args().neighbours)
