"""A default posterior with the impacts of one variable, beside the normal model of the same table.

python -m benchmarks.outcomes.speed [--families probit] [--units 10000 100000] [--tmb FOLDER]

Each row has a fresh process. With --tmb, R's TMB fits the fewest counts too, and is built there.
"""

import argparse
import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import mmwrite

import bayespatial as bsp
from benchmarks.outcomes.design import TRUTH, places, simulated
from benchmarks.study import cpu_timed, made_folder, markdown, measured, peak_megabytes

WARMING_UNITS = 5500  # enough to load all the compiled code


def posterior(family, data, W):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsp.DataWarning)  # the normal model doubts such a response
        model = bsp.Model("y ~ x + d + sin(v)", data, lag=W, family=family)
    return model.sample(seed=1, progressbar=False)


def timed(name, family, n):
    W = places(n)  # afresh, so that no fit finds another's log-determinants
    sampling, fit = cpu_timed(posterior, name, simulated(family, W, np.random.default_rng(1)), W)
    return sampling, cpu_timed(fit.impacts, "x")[0], fit.summary()


def run(family, n):
    for name in ("normal", family):
        timed(name, family, WARMING_UNITS)
    normal = np.median([sum(timed("normal", family, n)[:2]) for _ in range(3)])
    sampling, impacts, table = timed(family, family, n)
    return {
        "sampling, CPU s": sampling,
        "impacts, CPU s": impacts,
        "normal, CPU s": normal,
        "ratio": (sampling + impacts) / normal,
        "rho": table.loc["rho", "estimate"],
        "its sd": table.loc["rho", "sd"],
        "least ESS": table["ess_bulk"].min(),
    }


def by_tmb(folder, n):
    W, here = places(n), Path(__file__).parent
    simulated("poisson", W, np.random.default_rng(1)).to_csv(folder / "data.csv")
    mmwrite(folder / "W.mtx", W.sparse)
    shutil.copy2(here / "speed_tmb.cpp", folder)
    return measured("Rscript", here / "speed_tmb.R", folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="*", choices=list(TRUTH), default=list(TRUTH))
    parser.add_argument("--units", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--tmb", type=made_folder)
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
    if arguments.tmb:
        runs["poisson by TMB", min(arguments.units)] = by_tmb(arguments.tmb, min(arguments.units))
    print(markdown(pd.DataFrame(runs).T.rename_axis(["family", "units"])))


if __name__ == "__main__":
    main()
