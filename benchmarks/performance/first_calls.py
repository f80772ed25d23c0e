"""What compilation adds to a first call: the first ever, and the first of each later process.

    python -m benchmarks.performance.first_calls

Two fresh processes share a cache of Numba's that starts empty. Each does every piece of work twice,
in the order of the table, so a row leaves out what the rows above it have compiled.
"""

import json
import os
import sys
import tempfile
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.debarsy_ertur import mixture
from benchmarks.mccloud.speed import simulated
from benchmarks.outcomes import design
from benchmarks.performance import speed
from benchmarks.report import cpu_timed, markdown, measured

QUIET = {"seed": 1, "progressbar": False}


def lucas():
    return speed.fitted(speed.SMOOTH, *speed.lucas(False), "sample")


def mixed():
    data, candidates = mixture.simulated(3000, False, 0)
    bsp.Model("y ~ s(x)", data, lag=bsp.Mixture(candidates)).sample(**QUIET).impacts()


def probit():
    W = design.places(100)
    data = design.simulated("probit", W, np.random.default_rng(1))
    bsp.Model("y ~ x", data, lag=W, family="probit").sample(10, **QUIET)


WORK = {
    "PS-SAR of Lucas 1995, with impacts": lucas,
    "its reduced-form prediction": lambda: lucas().predict(kind="reduced"),
    "a Mixture of 3,000 units, with impacts": mixed,
    "a probit": probit,
    "a System": lambda: simulated(200).sample(4, tune=4, **QUIET),
}


def main():
    if "--run" in sys.argv:
        warnings.simplefilter("ignore")
        speed.finish_imports("sample")
        extra = {name: cpu_timed(own)[0] - cpu_timed(own)[0] for name, own in WORK.items()}
        print(json.dumps(extra))
        return
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(NUMBA_CACHE_DIR=cache, OPENBLAS_NUM_THREADS="1")
        columns = "ever, CPU s", "in a later process, CPU s"
        found = {name: measured(sys.executable, "-m", __spec__.name, "--run") for name in columns}
    print(markdown(pd.DataFrame(found).rename_axis("the first call takes longer by")))


if __name__ == "__main__":
    main()
