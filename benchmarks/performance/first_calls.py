"""What imports and compilation add to a first call, in fresh processes with empty Numba caches."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.mccloud import simulation
from benchmarks.outcomes import design
from benchmarks.performance import learned, speed
from benchmarks.study import ROOT, Run, checked_out, cpu_timed, measured, table

RELEASE = "140a724"
QUIET = {"seed": 1, "progressbar": False}


def lucas():
    return speed.fitted(speed.SMOOTH, *speed.lucas(False), "sample")


def mixed():
    case = learned.mixture(3000)
    bsp.Model(case.formula, case.data, lag=case.learned).sample(**QUIET).impacts()


def probit():
    W = design.places(100)
    data = design.simulated("probit", W, np.random.default_rng(1))
    bsp.Model("y ~ x", data, lag=W, family="probit").sample(10, **QUIET)


WORK = {
    "PS-SAR of Lucas 1995, with impacts": lucas,
    "its reduced-form prediction": lambda: lucas().predict(kind="reduced"),
    "a Mixture of 3,000 units, with impacts": mixed,
    "a probit": probit,
    "a System": lambda: simulation.panel("smooth", 1, 200)[0].sample(4, tune=4, **QUIET),
}


def print_extra_seconds():
    """Each piece of work twice, so a row leaves out what the rows above it have compiled."""
    warnings.simplefilter("ignore")
    speed.finish_imports("sample")
    print(
        json.dumps({name: cpu_timed(work)[0] - cpu_timed(work)[0] for name, work in WORK.items()})
    )


@table
def compiling(run: Run) -> pd.DataFrame:
    if run.quick:
        extra = {"a probit": cpu_timed(probit)[0] - cpu_timed(probit)[0]}
    else:
        program = f"import {__name__} as study; study.print_extra_seconds()"
        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            extra = measured(sys.executable, "-c", program)
    return pd.DataFrame({"Takes longer by, CPU s": extra}).rename_axis("The first call ever of")


def process_seconds(code: Path, arguments: list[str]) -> list[float]:
    """Of the command's first run ever, and of its second."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": folder}
        for _ in range(2):
            before, command = os.times(), [sys.executable, "-m", "bayespatial", *arguments]
            subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
            seconds.append(sum(os.times()[2:4]) - sum(before[2:4]))
    return seconds


@table
def demo(run: Run) -> pd.DataFrame:
    arguments = run.size(["demo"], ["--version"])
    with tempfile.TemporaryDirectory() as folder:
        release = ROOT if run.quick else checked_out(RELEASE, Path(folder))
        then, now = (np.array(process_seconds(code, arguments)) for code in (release, ROOT))
    columns = {f"CPU s at {RELEASE}": then, "CPU s": now, "Ratio": now / then}
    return pd.DataFrame(columns, pd.Index(["the first ever", "a later one"], name="Run"))
