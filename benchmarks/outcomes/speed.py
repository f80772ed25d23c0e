"""How a posterior's time and memory grow with the units, in each family and a fresh process.

python -m benchmarks.outcomes.speed [--families probit] [--units 10000 100000]
"""

import argparse
import json
import sys
import time

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.outcomes.design import TRUTH, places, simulated
from benchmarks.report import markdown, measured, peak_megabytes


def run(family, n):
    for W, draws in ((places(100), 10), (places(n), 1000)):  # the first loads what is compiled
        data, started = simulated(family, W, np.random.default_rng(1)), time.process_time()
        model = bsp.Model("y ~ x + d + sin(v)", data, lag=W, family=family)
        fit = model.sample(draws, seed=1, progressbar=False)
        sampled = time.process_time()
        fit.impacts("x")
    table = fit.summary()
    return {
        "sampling, CPU s": sampled - started,
        "impacts, CPU s": time.process_time() - sampled,
        "rho": table.loc["rho", "estimate"],
        "least ESS": table["ess_bulk"].min(),
        "thinning": fit.info["thin"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(TRUTH), default=list(TRUTH))
    parser.add_argument("--units", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--run", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run:
        print(json.dumps(run(arguments.run[0], int(arguments.run[1])) | {"MB": peak_megabytes()}))
        return
    runs = {
        (family, n): measured(sys.executable, "-m", __spec__.name, "--run", family, str(n))
        for family in arguments.families
        for n in arguments.units
    }
    print(markdown(pd.DataFrame(runs).T.rename_axis(["family", "units"])))


if __name__ == "__main__":
    main()
