"""A Decay with a cutoff on many units: CPU time, peak memory, and whether it finds the truth.

The design is the strong one of design.py, with g set to 0 beyond the cutoff.
"""

import argparse
import time

import numpy as np
import pandas as pd
import pymc  # noqa: F401  (so that its import is not timed)
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, spsolve
from scipy.spatial import KDTree

import bayespatial as bsp
from benchmarks.koroglu_sun.design import FORMULA, rmse
from benchmarks.report import markdown, peak_megabytes

CUTOFF, GRID = 3.0, np.linspace(0.1, 3, 30)


def simulated(n: int, seed: int):
    """The data, g on the grid, and the true total impact."""
    rng = np.random.default_rng(seed)
    tree = KDTree(rng.uniform(0, n**0.5, (n, 2)))
    G = sp.csc_array(tree.sparse_distance_matrix(tree, CUTOFF, output_type="coo_matrix"))
    G.eliminate_zeros()
    G.data = np.exp(-(G.data**2) / 2)
    peak = 0.5 / eigsh(G, 1, v0=np.ones(n))[0][0]
    G, d = peak * G, rng.random(n)
    x, theta = d / 2 + rng.standard_normal(n), np.exp(-((4 * d - 1) ** 2))
    right = np.c_[G @ x + theta * x + rng.normal(0, 0.5**0.5, n), G.sum(axis=1) + theta]
    y, total = spsolve(sp.eye_array(n, format="csc") - G, right).T
    data = pd.DataFrame(tree.data, columns=["east", "north"]).assign(y=y, x=x, d=d)
    return data, peak * np.exp(-(GRID**2) / 2), total.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=10_000)
    options = parser.parse_args()
    (data, g, total), rows = simulated(options.units, 1), {}

    def timed(name, work):
        start = time.process_time()
        result = work()
        rows[name] = {"CPU seconds": time.process_time() - start, "peak MB": peak_megabytes()}
        return result

    lag = timed("Decay", lambda: bsp.Decay.from_coords(data, ("east", "north"), cutoff=CUTOFF))
    model = timed("Model", lambda: bsp.Model(FORMULA, data, lag=lag))
    fit = timed("sample", lambda: model.sample(seed=1, progressbar=False))
    impacts = timed("impacts", lambda: fit.impacts("x"))
    print(lag, fit, impacts, markdown(pd.DataFrame(rows).T.rename_axis("")), sep="\n\n")
    curve = fit.weight_curve(GRID)
    covered = ((curve["lower"] <= g) & (g <= curve["upper"])).mean()
    print(f"\nRMSE of g: {rmse(curve['estimate'], g):.2g}; of the zero function: {rmse(0, g):.2g}.")
    print(f"The band covers {covered:.0%} of g. The true total impact is {total:.4f}.")


if __name__ == "__main__":
    main()
