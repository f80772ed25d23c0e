"""Our time against that of R, spreg and neighbayes, on the Lucas County houses.

Each contestant runs in a fresh process with one BLAS thread, its data and weights at hand and its
imports done. Our time runs from Model(...) to the impacts table; the peers' ends at their fit.

    apt install r-cran-spatialreg r-cran-jsonlite; pip install ".[benchmarks]"
    python -m benchmarks.performance.speed [--repeats 3] [--neighbayes PYTHON]

neighbayes needs Python 3.12, ArviZ 0 and SuiteSparse, so it may have an interpreter of its own.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.cli import DEMO_FORMULA as SMOOTH
from benchmarks.report import markdown, measured, peak_megabytes

HERE = Path(__file__).parent
LINEAR = "log(price) ~ age + I(age**2) + log(lotsize) + log(livingarea) + baths"
PATIENCE = {"spreg": 60}  # seconds, after which a peer has plainly lost to the other one

# name: (formula, all the houses?, method)
OURS = {
    "sar": (LINEAR, False, "sample"),
    "ps_sar": (SMOOTH, False, "sample"),
    "reml": (SMOOTH, False, "reml"),
    "ml_all": (LINEAR, True, "ml"),
    "ps_sar_all": (SMOOTH, True, "sample"),
}
RACES = [
    ("linear SAR posterior, 1995", "sar", "spBreg_lag", 5),
    ("linear SAR posterior, 1995", "sar", "neighbayes", 5),
    ("linear SAR by ML, all houses", "ml_all", "lagsarlm", 1),
    ("linear SAR by ML, all houses", "ml_all", "spreg", 1),
]


def lucas(everything):
    houses = bsp.datasets.lucas(trimmed=False) if everything else bsp.datasets.lucas(1995)
    return houses, bsp.Weights.sphere_of_influence(houses, coords=("east", "north"))


def fitted(formula, houses, W, method):
    model = bsp.Model(formula, houses, lag=W)
    fit = model.sample(seed=1, progressbar=False) if method == "sample" else model.estimate(method)
    fit.impacts()
    return fit


def finish_imports(method):
    """PyMC, ArviZ and xarray import much on first use, which a fit of other data sets off."""
    few = bsp.datasets.lucas(1996).iloc[:40]
    fitted("log(price) ~ age", few, bsp.Weights.knn(few, coords=("east", "north"), k=3), method)


def run_ours(name):
    formula, everything, method = OURS[name]
    houses, W = lucas(everything)
    finish_imports(method)
    started = time.perf_counter()
    fit = fitted(formula, houses, W, method)
    seconds, summary = time.perf_counter() - started, fit.summary()
    out = {"seconds": seconds, "rho": summary.loc["rho", "estimate"]}
    return out | ({"ess": summary["ess_bulk"].min()} if method == "sample" else {})


def run_spreg():
    import spreg
    from libpysal.weights import WSP
    from scipy.sparse import csr_matrix

    houses, W = lucas(True)
    logs = np.log(houses[["lotsize", "livingarea"]])
    X = np.c_[houses["age"], houses["age"] ** 2, logs, houses["baths"]]
    weights = WSP(csr_matrix(W.sparse)).to_W(silence_warnings=True)
    started = time.perf_counter()
    fit = spreg.ML_Lag(np.log(houses[["price"]].to_numpy()), X, weights, method="LU")
    return {"seconds": time.perf_counter() - started, "rho": float(fit.rho)}


def command(name, folder, python):
    """How to run a contestant, or None if it is not installed."""
    if name in ("spBreg_lag", "lagsarlm", "neighbayes"):
        check = ["Rscript", "-e", "library(spatialreg); library(jsonlite)"]
        line = ["Rscript", HERE / "speed_peers.R", name, folder]
        if name == "neighbayes":
            check = [python, "-c", "import neighbayes"]
            line = [python, HERE / "speed_neighbayes.py", folder]
        if not shutil.which(check[0]) or subprocess.run(check, capture_output=True).returncode:
            return None
        houses, W = lucas(name == "lagsarlm")
        houses.to_csv(folder / "houses.csv")
        W.relabel(range(1, W.n + 1)).write(folder / "weights.gal")
        return line
    if name == "spreg" and not importlib.util.find_spec("spreg"):
        return None
    return [sys.executable, "-m", __spec__.name, "--run", name]


def race(name, repeats, folder, python):
    """The run with the median time."""
    if (line := command(name, folder, python)) is None:
        return {"note": "absent"}
    try:
        runs = [measured(*line, timeout=PATIENCE.get(name)) for _ in range(repeats)]
    except subprocess.TimeoutExpired:
        return {"note": f"unfinished after {PATIENCE[name]} s"}
    except subprocess.CalledProcessError:
        return {"note": "failed"}
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def demo_seconds(folder):
    """The whole process, and one that only imports the libraries that it stands on."""
    imports = "import pymc, arviz, matplotlib.pyplot, formulaic"
    out = []
    for line in (["-m", "bayespatial", "demo", "--out", folder], ["-c", imports]):
        started = time.perf_counter()
        subprocess.run([sys.executable, *line], check=True, capture_output=True)
        out.append(time.perf_counter() - started)
    return out


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--neighbayes", default=sys.executable, help="a Python that has it")
    parser.add_argument("--skip", nargs="*", default=[], choices={race[2] for race in RACES})
    parser.add_argument("--run", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if name := arguments.run:
        warnings.simplefilter("ignore")
        found = run_ours(name) if name in OURS else run_spreg()
        print(json.dumps(found | {"megabytes": peak_megabytes()}))
        return
    os.environ.update(dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1"))
    with tempfile.TemporaryDirectory() as folder:
        results = {name: {"note": "skipped"} for name in arguments.skip}
        for name in [*OURS, *(race[2] for race in RACES)]:
            if name not in results:
                results[name] = race(name, arguments.repeats, Path(folder), arguments.neighbayes)
                print(name, results[name], file=sys.stderr, flush=True)
        whole, imports = np.median([demo_seconds(folder) for _ in range(arguments.repeats)], axis=0)
    rows = []
    for work, our_name, peer_name, target in RACES:
        ours, peer = results[our_name], results[peer_name]
        row = {"work": work, "peer": peer_name, "ours, s": ours["seconds"]}
        row |= {"peer, s": peer.get("note") or peer["seconds"], "target": target}
        row["times faster"] = peer.get("seconds", np.nan) / ours["seconds"]
        for key, label, form in (
            ("megabytes", "MB", ".0f"),
            ("rho", "rho", ".4f"),
            ("ess", "ESS", ".0f"),
        ):
            pair = [format(run[key], form) if key in run else "-" for run in (ours, peer)]
            row[f"{label}, ours / peer"] = " / ".join(pair)
        rows.append(row)
    print(markdown(pd.DataFrame(rows).set_index("work")))
    large, small = results["ps_sar_all"], results["ps_sar"]
    print(
        f"\nThe PS-SAR posterior of all 25,357 houses: {large['seconds']:.2f} s, "
        f"{large['seconds'] / small['seconds']:.1f} times that of 1995, in "
        f"{large['megabytes']:.0f} MB, with ESS {large['ess']:.0f}.\n"
        f"bayespatial demo: {whole:.1f} s, of which {imports:.1f} s import the libraries."
    )


if __name__ == "__main__":
    main()
