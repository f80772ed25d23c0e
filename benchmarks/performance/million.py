"""A million units with impacts, against the code of an earlier commit.

The model is that of `scale`. Each fit has a fresh process, which first makes a smaller fit so that
nothing is left to import or compile. The time is CPU time from Model(...) to the impacts table.
"""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from benchmarks.performance import scale, speed
from benchmarks.study import ROOT, Run, checked_out, cpu_timed, measured, peak_megabytes, table

EARLIER = "140a724"
UNITS = 10**6


def timed(n):
    seconds, fit = cpu_timed(speed.fitted, scale.FORMULA, *scale.simulated(n), "sample")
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
