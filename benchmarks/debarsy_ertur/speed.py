"""mj_test and select_weights on the 55 countries.

    python -m benchmarks.debarsy_ertur.speed

Each runs in a process of its own, and is timed in CPU seconds once its imports are done.
"""

import argparse
import json
import os
import runpy
import sys
import warnings
from pathlib import Path

import pandas as pd

import bayespatial as bsp
from benchmarks.study import markdown, measured

FORMULA = (
    "ln_tfp ~ log(investment_share/(labour_growth + 0.05)) + log(rd_share)"
    " + log(labour_growth + 0.05)"
)
CASES = ["mj_test", "select_weights, normal", "select_weights, auto"]


def seconds(case, n_jobs):
    program = runpy.run_path(str(Path(__file__).parents[2] / "models" / "debarsy_ertur.py"))
    countries, candidates = program["load"]()
    warnings.simplefilter("ignore")
    start = sum(os.times()[:4])
    if case == "mj_test":
        bsp.mj_test(FORMULA, countries, candidates, bootstrap=399, seed=1, n_jobs=n_jobs)
    else:
        options = {"noise": case.split()[-1], "seed": 1, "n_jobs": n_jobs, "progressbar": False}
        selection = bsp.select_weights(FORMULA, countries, candidates, **options)
        repr(selection), selection.impacts()  # leave-one-out and impacts count too
    return sum(os.times()[:4]) - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=2, help="the fastest counts")
    parser.add_argument("--n-jobs", type=int, default=1, help="workers' time is not counted")
    parser.add_argument("--case", choices=CASES, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        print(json.dumps({"seconds": seconds(args.case, args.n_jobs)}))
        sys.exit()
    command = [sys.executable, "-m", __spec__.name, "--n-jobs", args.n_jobs, "--case"]
    times = {
        case: min(measured(*command, case)["seconds"] for _ in range(args.replications))
        for case in CASES
    }
    table = pd.Series(times, name="CPU seconds").rename_axis("").to_frame()
    print(markdown(table.assign(ratio=table["CPU seconds"] / times["mj_test"]), 2))
