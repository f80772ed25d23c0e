"""Our time against that of R, spreg and a plain PyMC program, on the Lucas County houses.

Each contestant runs in a fresh process on one thread, with its data and weights at hand and its
imports done. Our time runs from Model(...) to the impacts table; the peers' ends at their fit.

    apt install r-cran-spatialreg r-cran-mgcv r-cran-jsonlite; pip install ".[benchmarks]"
    python -m benchmarks.performance.speed [--repeats 3] [--skip plain]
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
EFFECTIVE_DRAWS = 1000
PATIENCE = {"spreg": 60}  # seconds, after which a peer has plainly lost to the other one

# name: (formula, all the houses?, method)
OURS = {
    "sar": (LINEAR, False, "sample"),
    "ps_sar": (SMOOTH, False, "sample"),
    "ps_sar_short": (SMOOTH, False, "sample"),
    "reml": (SMOOTH, False, "reml"),
    "ml_all": (LINEAR, True, "ml"),
    "ps_sar_all": (SMOOTH, True, "sample"),
}
DRAWS = {"ps_sar_short": 600}  # a chain; the default 1,000 give twice the ESS that is asked for
RACES = [
    ("linear SAR posterior, 1995", "sar", "spBreg_lag", 5),
    ("PS-SAR posterior, 1995", "ps_sar", "mgcv", 15),
    ("the same with 600 draws a chain", "ps_sar_short", "mgcv", 15),
    ("PS-SAR posterior, 1995", "ps_sar", "plain", 100),
    ("PS-SAR by REML, 1995", "reml", "mgcv", 30),
    ("linear SAR by ML, all houses", "ml_all", "lagsarlm", 1),
    ("linear SAR by ML, all houses", "ml_all", "spreg", 1),
]


def lucas(everything):
    houses = bsp.datasets.lucas(trimmed=False) if everything else bsp.datasets.lucas(1995)
    return houses, bsp.Weights.sphere_of_influence(houses, coords=("east", "north"))


def fitted(formula, houses, W, method, draws=1000):
    model = bsp.Model(formula, houses, lag=W)
    if method == "sample":
        fit = model.sample(draws, seed=1, progressbar=False)
    else:
        fit = model.estimate(method)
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
    fit = fitted(formula, houses, W, method, DRAWS.get(name, 1000))
    seconds, summary = time.perf_counter() - started, fit.summary()
    out = {"seconds": seconds, "rho": summary.loc["rho", "estimate"]}
    return out | ({"ess": summary["ess_bulk"].min()} if method == "sample" else {})


def run_plain():
    """Compilation and tuning, and the time of the draws scaled to 1,000 effective ones."""
    import arviz as az
    import nutpie

    sys.path.insert(0, str(HERE.parents[1] / "models"))
    from basile import build

    houses, W = lucas(False)
    started = time.perf_counter()
    compiled = nutpie.compile_pymc_model(build(houses, W))
    compiling = time.perf_counter() - started
    idata = nutpie.sample(compiled, draws=1000, chains=4, cores=1, seed=1, progress_bar=False)
    sampling = time.perf_counter() - started - compiling
    names = ["rho", "sigma", "baths", "tau_age", "tau_lotsize", "tau_livingarea", "tau_trend"]
    sizes = az.ess(idata, var_names=names)
    ess = min(float(sizes[name].min()) for name in names)
    steps = [
        float(idata[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats")
    ]
    seconds = compiling + sampling * (steps[0] + steps[1] * EFFECTIVE_DRAWS / ess) / sum(steps)
    return {"seconds": seconds, "rho": float(idata.posterior["rho"].mean()), "ess": ess}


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


def command(name, folder):
    """How to run a contestant, or None if it is not installed."""
    if name in ("spBreg_lag", "mgcv", "lagsarlm"):
        check = ["Rscript", "-e", "library(spatialreg); library(mgcv); library(jsonlite)"]
        if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
            return None
        houses, W = lucas(name == "lagsarlm")
        houses.to_csv(folder / "houses.csv")
        W.relabel(range(1, W.n + 1)).write(folder / "weights.gal")
        return ["Rscript", HERE / "speed_peers.R", name, folder]
    if name == "spreg" and not importlib.util.find_spec("spreg"):
        return None
    return [sys.executable, "-m", __spec__.name, "--run", name]


def race(name, repeats, folder):
    """The run with the median time."""
    if (line := command(name, folder)) is None:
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
    parser.add_argument("--repeats", type=int, default=3, help="the plain program runs once")
    parser.add_argument("--skip", nargs="*", default=[], choices={race[2] for race in RACES})
    parser.add_argument("--run", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if name := arguments.run:
        warnings.simplefilter("ignore")
        found = run_ours(name) if name in OURS else {"plain": run_plain, "spreg": run_spreg}[name]()
        print(json.dumps(found | {"megabytes": peak_megabytes()}))
        return
    os.environ.update(dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1"))
    with tempfile.TemporaryDirectory() as folder:
        results = {name: {"note": "skipped"} for name in arguments.skip}
        for name in [*OURS, *(race[2] for race in RACES)]:
            if name not in results:
                results[name] = race(
                    name, 1 if name == "plain" else arguments.repeats, Path(folder)
                )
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
