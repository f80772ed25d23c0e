"""Time and memory up to a million units, and the error of the approximations that allow it.

Points with 6 nearest neighbours, three smooths and a trend. Each size runs in a fresh process, and
its time runs from Model(...) to the impacts table.

    python -m benchmarks.performance.scale [--sizes 10000 100000 1000000] [--exact-at 100000]
"""

import argparse
import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import softmax

import bayespatial as bsp
from benchmarks.performance import speed
from benchmarks.performance.million import FORMULA, simulated
from benchmarks.study import markdown, measured, peak_megabytes


def run(n):
    data, W = simulated(n)
    speed.finish_imports("sample")
    started = time.perf_counter()
    fit = speed.fitted(FORMULA, data, W, "sample")
    summary = fit.summary()
    return {
        "seconds": time.perf_counter() - started,
        "MB": peak_megabytes(),
        "rho": f"{summary.loc['rho', 'estimate']:.4f} ({summary.loc['rho', 'sd']:.4f})",
        "ESS": summary["ess_bulk"].min(),
        "log-determinant error, sds": fit.info["logdet_error"],
        "trace error, sds": fit.impacts().attrs["trace_error"],
    }


def against_exact(n):
    """How far exact factorisations move each mean, in sds.

    The same draws are reweighted, so that Monte Carlo error does not hide the difference.
    """
    data, W = simulated(n)
    model = bsp.Model(FORMULA, data, lag=W)
    fits = [model.sample(seed=1, progressbar=False) for _ in range(2)]
    fits[0]._multipliers.inverse.exact, fits[1]._multipliers.inverse.exact = False, True
    rho, columns = fits[0].parameter_draws()["rho"].to_numpy(), []
    for fit in fits:
        draws = fit.impact_draws().posterior
        effects = [draws[effect].to_numpy() for effect in ("direct", "indirect", "total")]
        columns.append(np.c_[rho, np.reshape(np.stack(effects, axis=-1), (len(rho), -1))])
    weights = softmax(type(W._spectrum)(W.sparse, exact=True).logdet(rho) - W.logdet(rho))
    moves = np.abs(weights @ columns[1] - columns[0].mean(axis=0)) / columns[0].std(axis=0)
    return moves[0], moves[1:].max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[10**4, 10**5, 10**6])
    parser.add_argument("--exact-at", type=int, default=10**5, help="0 skips the check")
    parser.add_argument("--run", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    if arguments.run:
        print(json.dumps(run(arguments.run)))
        return
    if arguments.sizes:
        measured(sys.executable, "-m", __spec__.name, "--run", 10**4)  # fills Numba's cache
        lucas = speed.called_apart(speed.ours, "PS-SAR posterior, 1995")["elapsed"] / 3510
        runs = {
            n: measured(sys.executable, "-m", __spec__.name, "--run", n) for n in arguments.sizes
        }
        table = pd.DataFrame(runs).T.infer_objects()
        table.insert(2, "time over the row above", table["seconds"] / table["seconds"].shift())
        table.insert(3, "time a unit over Lucas 1995", table["seconds"] / table.index / lucas)
        print(markdown(table.rename(index="{:,}".format).rename_axis("units")), flush=True)
    if n := arguments.exact_at:
        rho, impacts = against_exact(n)
        print(f"\nAt {n:,} units the exact methods move rho by {rho:.2g} posterior sds,")
        print(f"and no impact by more than {impacts:.2g}.")


if __name__ == "__main__":
    main()
