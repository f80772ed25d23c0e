"""A Mixture and a Decay on many units, against the same model with the true W given.

The mixture's candidates are the 4 and the 15 nearest neighbours, and the 4 nearest after each point
has moved a little. The decay is the strong design of koroglu_sun, with g set to 0 beyond a cutoff.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, spsolve
from scipy.spatial import KDTree

import bayespatial as bsp
from benchmarks.koroglu_sun.design import FORMULA
from benchmarks.study import Run, cpu_timed, scored, table

SHARES, CUTOFF, GRID = [0.5, 0.3, 0.2], 3.0, np.linspace(0.1, 3, 30)


class Design(NamedTuple):
    formula: str
    data: pd.DataFrame
    learned: bsp.Mixture | bsp.Decay
    fixed: bsp.Weights
    truth: np.ndarray  # the shares, or g on the grid


def mixture(n: int) -> Design:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((n, 5)), columns=["a", "b", "c", "d", "x"])
    data[["c", "d"]] = data[["a", "b"]].to_numpy() + 6 / n**0.5 * data[["c", "d"]].to_numpy()
    candidates = {
        "near": bsp.Weights.knn(data, ("a", "b"), k=4),
        "alike": bsp.Weights.knn(data, ("c", "d"), k=4),
        "region": bsp.Weights.knn(data, ("a", "b"), k=15),
    }
    W = sum(share * w.sparse for share, w in zip(SHARES, candidates.values()))
    right = np.sin(6 * data["x"].to_numpy()) + 0.5 * rng.standard_normal(n)
    data["y"] = spsolve(sp.csc_array(sp.eye_array(n) - 0.6 * W), right)
    fixed = bsp.Weights(W, ids=data.index)
    return Design("y ~ s(x)", data, bsp.Mixture(candidates), fixed, np.array(SHARES))


def decay(n: int) -> Design:
    rng = np.random.default_rng(1)
    tree = KDTree(rng.uniform(0, n**0.5, (n, 2)))
    G = sp.csc_array(tree.sparse_distance_matrix(tree, CUTOFF, output_type="coo_matrix"))
    G.eliminate_zeros()
    G.data = np.exp(-(G.data**2) / 2)
    peak = 0.5 / eigsh(G, 1, v0=np.ones(n))[0][0]
    G, d = peak * G, rng.random(n)
    x, theta = d / 2 + rng.standard_normal(n), np.exp(-((4 * d - 1) ** 2))
    right = G @ x + theta * x + rng.normal(0, 0.5**0.5, n)
    y = spsolve(sp.eye_array(n, format="csc") - G, right)
    data = pd.DataFrame(tree.data, columns=["east", "north"]).assign(y=y, x=x, d=d)
    learned = bsp.Decay.from_coords(data, ("east", "north"), cutoff=CUTOFF)
    fixed = bsp.Weights(G, ids=data.index, normalize="spectral")
    return Design(FORMULA, data, learned, fixed, peak * np.exp(-(GRID**2) / 2))


def timed(design: Design, lag: object, seed: int, draws: int) -> tuple[float, float, bsp.Posterior]:
    def sampled() -> bsp.Posterior:
        model = bsp.Model(design.formula, design.data, lag=lag)
        return model.sample(draws, seed=seed, progressbar=False)

    sampling, fit = cpu_timed(sampled)
    return sampling, cpu_timed(fit.impacts, "x")[0], fit


@table
def times(run: Run) -> pd.DataFrame:
    """CPU seconds, as means over the sampler's seeds, on which the training's length depends."""
    rows, draws = {}, run.size(1000, 20)
    for name, simulated in run.some({"`Mixture`": mixture, "`Decay`": decay}).items():
        for n in run.size([1000, 10_000], [40]):
            design, found = simulated(n), []
            if not run.quick and not rows:  # loading compiled code is not timed
                timed(large := simulated(4000), large.learned, 0, draws)
            for seed in range(run.size(2, 1)):
                sampling, impacts, fit = timed(design, design.learned, seed, draws)
                found.append([sampling, impacts, sum(timed(design, design.fixed, seed, draws)[:2])])
            shape = fit.weight_curve(GRID) if simulated is decay else fit.summary().iloc[1:4]
            sampling, impacts, fixed = np.mean(found, axis=0)
            rows[name, f"{n:,}"] = {
                "fit": sampling,
                "impacts": impacts,
                "both, with a fixed W": fixed,
                "ratio": (sampling + impacts) / fixed,
                "% of the true shares or g covered": scored(shape, design.truth)["covers"].mean(),
            }
    return pd.DataFrame(rows).T.rename_axis(["weights", "units"])
