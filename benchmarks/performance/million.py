"""A million units with impacts, against the code of an earlier commit.

Three smooths and a trend, on points with 6 nearest neighbours.
Each commit has a fresh process, which first makes a smaller fit so that nothing is left to compile.
The time is CPU time from Model(...) to the impacts table.
"""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import ROOT, Run, checked_out, cpu_timed, measured, peak_megabytes, table

EARLIER = "140a724"
UNITS = 10**6
FORMULA = "y ~ s(a) + s(b) + s(c) + te(east, north, k=8)"
RHO = 0.5


def simulated(n):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((n, 5)), columns=["a", "b", "c", "east", "north"])
    W = bsp.Weights.knn(data, coords=("east", "north"), k=6)
    mean = np.sin(5 * data["a"]) + 2 * data["b"] ** 2 + np.exp(-3 * data["c"])
    mean += np.sin(3 * data["east"]) * np.cos(4 * data["north"])
    y = shocks = mean.to_numpy() + 0.5 * rng.normal(size=n)
    links = RHO * W.sparse
    for _ in range(50):
        y = shocks + links @ y
    return data.assign(y=y), W


def fitted(data, W):
    fit = bsp.Model(FORMULA, data, lag=W).sample(seed=1, progressbar=False)
    fit.impacts()
    return fit


def timed(n):
    seconds, fit = cpu_timed(fitted, *simulated(n))
    rho = fit.summary().loc["rho"]
    return {
        "CPU seconds": seconds,
        "peak MB": peak_megabytes(),
        "rho": f"{rho['estimate']:.4f} ({rho['sd']:.4f})",
    }


def report():
    timed(60_000)
    print(json.dumps({f"{n:,}": timed(n) for n in (UNITS // 10, UNITS)}))


def at(folder):
    """With the package that this folder holds."""
    path = f"import sys; sys.path[:0] = {[str(folder), str(ROOT)]}"
    return measured(sys.executable, "-c", f"{path}; import {__name__} as study; study.report()")


@table
def with_impacts(run: Run):
    if run.quick:
        found = dict.fromkeys([EARLIER, "now"], {"300": timed(300)})
    else:
        with tempfile.TemporaryDirectory() as folder:
            folders = checked_out(EARLIER, Path(folder)), ROOT
            with ThreadPoolExecutor() as pool:  # side by side, so both meet the same load
                found = dict(zip([EARLIER, "now"], pool.map(at, folders)))
    frames = {code: pd.DataFrame(rows).T.infer_objects() for code, rows in found.items()}
    for frame in frames.values():
        seconds = frame["CPU seconds"]
        frame[f"time over {EARLIER}'s"] = seconds / frames[EARLIER]["CPU seconds"]
        frame["time over the smaller size's"] = seconds / seconds.shift()
    return pd.concat(frames, names=["code", "units"])
