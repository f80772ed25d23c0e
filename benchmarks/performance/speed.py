"""Our CPU time beside that of R, CHOLMOD, spreg and neighbayes.

Each contestant has a fresh process with one BLAS thread, its data at hand and its imports done.
Its time is the least of a few runs, each on weights that have cached nothing. The first fit
may also load compiled loops. A peer that is not installed has no row, and a quick run has no peers.

    apt install r-cran-spatialreg; pip install ".[benchmarks]"

neighbayes needs Python 3.12, ArviZ 0 and SuiteSparse, so NEIGHBAYES_PYTHON may name its Python.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from copy import deepcopy
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.io import mmwrite
from scipy.spatial import Delaunay

import bayespatial as bsp
from bayespatial.cli import DEMO_FORMULA as SMOOTH
from bayespatial.numerics.cholesky import Pattern
from benchmarks.study import Run, cpu_timed, measured, peak_megabytes, table

HERE = Path(__file__).parent
LINEAR = "log(price) ~ age + I(age**2) + log(lotsize) + log(livingarea) + baths"
REPEATS = 5
PATIENCE = 60  # seconds, after which spreg has plainly lost to lagsarlm

# name: (formula, all the houses?, method, options)
OURS = {
    "ML, textbook errors": (LINEAR, True, "ml", {"adjust": False}),
    "ML, default": (LINEAR, True, "ml", {}),
    "posterior, 1995": (LINEAR, False, "sample", {}),
    "PS-SAR posterior, 1995": (SMOOTH, False, "sample", {}),
    "PS-SAR posterior": (SMOOTH, True, "sample", {}),
}


def lucas(everything):
    houses = bsp.datasets.lucas(trimmed=False) if everything else bsp.datasets.lucas(1995)
    return houses, bsp.Weights.sphere_of_influence(houses, coords=("east", "north"))


def few_houses(size):
    few = bsp.datasets.lucas(1996).iloc[:size]
    return few, bsp.Weights.knn(few, coords=("east", "north"), k=3)


def fit_of(formula, houses, W, method, **options):
    model = bsp.Model(formula, houses, lag=W, **options)
    return model.sample(seed=1, progressbar=False) if method == "sample" else model.estimate(method)


def fitted(formula, houses, W, method):
    fit = fit_of(formula, houses, W, method)
    fit.impacts()
    return fit


def finish_imports(method):
    """PyMC, ArviZ and xarray import much on first use, which a fit of other data sets off."""
    fitted("log(price) ~ age", *few_houses(40), method)


def ours(name, quick=False):
    formula, everything, method, options = OURS[name]
    houses, W = few_houses(150) if quick else lucas(everything)
    finish_imports(method)
    runs = []
    for _ in range(1 if quick else REPEATS):
        unused, started = deepcopy(W), time.perf_counter()
        seconds, fit = cpu_timed(fit_of, formula, houses, unused, method, **options)
        whole = seconds + cpu_timed(fit.impacts)[0]
        runs.append([seconds, whole, time.perf_counter() - started, peak_megabytes()])
    out = dict(zip(["fit", "with_impacts", "elapsed", "megabytes"], np.min(runs, axis=0)))
    summary = fit.summary()
    out["rho"], out["first"] = summary.loc["rho", "estimate"], runs[0][0]
    return out | ({"ess": float(summary["ess_bulk"].min())} if method == "sample" else {})


def by_spreg():
    import spreg
    from libpysal.weights import WSP

    houses, W = lucas(True)
    logs = np.log(houses[["lotsize", "livingarea"]])
    X = np.c_[houses["age"], houses["age"] ** 2, logs, houses["baths"]]
    weights = WSP(sp.csr_matrix(W.sparse)).to_W(silence_warnings=True)
    y = np.log(houses[["price"]].to_numpy())
    seconds, fit = cpu_timed(spreg.ML_Lag, y, X, weights, method="LU")
    return {"fit": seconds, "rho": float(fit.rho), "megabytes": peak_megabytes()}


def apart(*line, timeout=None):
    with patch.dict(os.environ, OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1"):
        return measured(*line, timeout=timeout)


def called_apart(function, *arguments, timeout=None):
    """A function of this module, in a fresh process."""
    call = f"print(json.dumps(speed.{function.__name__}(*{arguments!r})))"
    code = f"import json; from benchmarks.performance import speed; {call}"
    return apart(sys.executable, "-W", "ignore", "-c", code, timeout=timeout)


def succeeds(*line):
    return shutil.which(line[0]) and not subprocess.run(line, capture_output=True).returncode


def has_r(package):
    return succeeds("Rscript", "-e", f"find.package('{package}')")


def peers_of(everything):
    """Their results on one set of houses. The first is what the others are compared with."""
    out, python = {}, os.environ.get("NEIGHBAYES_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        houses, W = lucas(everything)
        houses.to_csv(Path(folder, "houses.csv"))
        W.relabel(range(1, W.n + 1)).write(Path(folder, "weights.gal"))
        if has_r("spatialreg"):
            name, repeats = ("lagsarlm", REPEATS) if everything else ("spBreg_lag", 2)
            out[f"spatialreg `{name}`"] = apart(
                "Rscript", HERE / "speed_peers.R", name, folder, repeats
            )
        if not everything and succeeds(python, "-c", "import neighbayes"):
            found = apart(python, HERE / "speed_neighbayes.py", folder)
            out["neighbayes, by the clock"] = found | {"fit": found["seconds"]}
    if everything and importlib.util.find_spec("spreg"):
        try:
            out["spreg `ML_Lag`"] = called_apart(by_spreg, timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            out[f"spreg `ML_Lag`, unfinished after {PATIENCE} s"] = {}
    return out


def raced(run, names, peers):
    names = names[: run.size(None, 1)]
    rows = {name: ours(name, True) if run.quick else called_apart(ours, name) for name in names}
    columns = {
        "first": "First fit, CPU s",
        "fit": "Fit, CPU s",
        "with_impacts": "With impacts, CPU s",
        "megabytes": "Peak MB",
    }
    found = pd.DataFrame((peers | rows).values(), list(peers | rows))
    out = found.reindex(columns=list(columns)).rename(columns=columns)
    out["ρ"] = found["rho"].map("{:.4f}".format, na_action="ignore")
    if "ess" in found:
        out["Least ESS"] = found["ess"]
    if peers:
        out["Times faster, fit"] = found["fit"].iloc[0] / found["fit"]
        if np.isfinite(whole := found["with_impacts"].iloc[0]):
            out["Times faster, with impacts"] = whole / found["with_impacts"]
    return out


@table
def ml(run: Run) -> pd.DataFrame:
    """The linear SAR of 25,357 houses. R's impacts are simulated, from Monte Carlo traces."""
    return raced(run, ["ML, textbook errors", "ML, default"], {} if run.quick else peers_of(True))


@table
def posterior(run: Run) -> pd.DataFrame:
    """The linear SAR of the houses sold in 1995."""
    return raced(run, ["posterior, 1995"], {} if run.quick else peers_of(False))


@table
def smooths(run: Run) -> pd.DataFrame:
    """The PS-SAR of 1995, and of all 25,357 houses."""
    return raced(run, ["PS-SAR posterior, 1995", "PS-SAR posterior"], {})


def delaunay(n):
    points = np.random.default_rng(0).random((n, 2))
    starts, others = Delaunay(points).vertex_neighbor_vertices
    return sp.csr_array((np.ones(len(others)), others, starts)) + sp.eye_array(n)


def by_cholmod(links):
    with tempfile.TemporaryDirectory() as folder:
        heavy = links + sp.diags_array(links.sum(axis=0))
        mmwrite(Path(folder, "matrix.mtx"), heavy, symmetry="symmetric")
        return apart("Rscript", HERE / "speed_cholmod.R", folder, 3)


@table
def patterns(run: Run) -> pd.DataFrame:
    """The analysis for a sparse Cholesky factor, on a Delaunay graph. Stored zeros count."""
    Pattern(delaunay(1000))  # loads the compiled loops
    rows = {}
    for n in run.size([10_000, 100_000], [1000]):
        links = delaunay(n)
        for name, matrix in {"I - ρW": links, "(I - ρW)'(I - ρW)": links @ links}.items():
            runs = [cpu_timed(Pattern, matrix) for _ in range(run.size(3, 1))]
            seconds, numbers = min(seconds for seconds, _ in runs), runs[0][1].fronts.numbers
            rows[name, f"{n:,}"] = row = {"Ours, CPU s": seconds}
            if not run.quick and has_r("Matrix"):
                peer = by_cholmod(matrix)
                row["CHOLMOD, CPU s"], row["Ratio"] = peer["seconds"], seconds / peer["seconds"]
                row["Size of the factor, over CHOLMOD's"] = numbers / peer["numbers"]
    return pd.DataFrame(rows).T.rename_axis(["Pattern", "Units"])
