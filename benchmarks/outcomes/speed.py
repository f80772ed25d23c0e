"""A default posterior with the impacts of one variable, beside the normal model of its table."""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import mmwrite

import bayespatial as bsp
from benchmarks.outcomes.design import places, simulated
from benchmarks.study import Run, cpu_timed, measured, peak_megabytes, table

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


def row_of(family, n, repeats):
    for name in ("normal", family)[: 2 * (repeats > 1)]:
        timed(name, family, WARMING_UNITS)
    normal = np.median([sum(timed("normal", family, n)[:2]) for _ in range(repeats)])
    sampling, impacts, summary = timed(family, family, n)
    return {
        "Sampling, CPU s": sampling,
        "Impacts, CPU s": impacts,
        "The normal model, both, CPU s": normal,
        "Ratio": (sampling + impacts) / normal,
        "Least ESS": summary["ess_bulk"].min(),
        "Peak MB": peak_megabytes(),
    }


def apart(family, n):
    """In a fresh process, so that the peak of memory is its own."""
    code = f"import json, {__name__} as s; print(json.dumps(s.row_of({family!r}, {n}, 3)))"
    return measured(sys.executable, "-c", code)


@table
def families(run: Run) -> pd.DataFrame:
    rows = {
        (family, f"{n:,}"): row_of(family, n, 1) if run.quick else apart(family, n)
        for family in ("probit", "poisson")
        for n in run.size([10_000, 100_000], [200])
    }
    return pd.DataFrame(rows).T.rename_axis(["Family", "Units"])


@table
def beside_tmb(run: Run) -> pd.DataFrame:
    """It needs R with TMB, which a quick run does without."""
    W, here = places(n := run.size(10_000, 200)), Path(__file__).parent
    seconds, _, summary = timed("poisson", "poisson", n)
    rows = {"our posterior": [seconds, *summary.loc["rho", ["estimate", "sd"]]]}
    if not run.quick:
        with tempfile.TemporaryDirectory() as folder:
            simulated("poisson", W, np.random.default_rng(1)).to_csv(f"{folder}/data.csv")
            mmwrite(f"{folder}/W.mtx", W.sparse)
            shutil.copy2(here / "speed_tmb.cpp", folder)
            found = measured("Rscript", here / "speed_tmb.R", folder)
        rows["TMB"] = [found[key] for key in ("sampling, CPU s", "rho", "its sd")]
    return pd.DataFrame(rows, ["CPU s", "ρ", "Its sd"]).T
