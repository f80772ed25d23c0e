"""A sparse Mixture at 10,000 units: its time, its peak memory, and whether it finds the shares.

    python -m benchmarks.debarsy_ertur.mixture [--units 10000] [--unrelated]

The candidates are the 4 and the 15 nearest neighbours, and the 4 nearest after each point has moved
a little. With --unrelated that last one has a space of its own, and factorisations fill in.
"""

import argparse
import time

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from benchmarks.report import markdown, peak_megabytes

RHO, SHARES = 0.6, [0.5, 0.3, 0.2]


def simulated(n, unrelated, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 5)), columns=["a", "b", "c", "d", "x"])
    if not unrelated:
        data[["c", "d"]] = data[["a", "b"]].to_numpy() + 6 / n**0.5 * data[["c", "d"]].to_numpy()
    candidates = {
        "near": bsp.Weights.knn(data, ("a", "b"), k=4),
        "alike": bsp.Weights.knn(data, ("c", "d"), k=4),
        "region": bsp.Weights.knn(data, ("a", "b"), k=15),
    }
    links = RHO * sum(share * w.sparse for share, w in zip(SHARES, candidates.values()))
    y = right = np.sin(6 * data["x"].to_numpy()) + 0.5 * rng.standard_normal(n)
    for _ in range(60):  # 0.6^60 is below rounding
        y = right + links @ y
    return data.assign(y=y), candidates


def fit(task):
    (n, _, seed), (data, candidates) = task, simulated(*task)
    model = bsp.Model("y ~ s(x)", data, lag=bsp.Mixture(candidates))
    bsp.Model("x ~ a", data[:50]).sample(seed=seed, progressbar=False)  # imports are not timed
    start = time.process_time()
    posterior = model.sample(seed=seed, progressbar=False)
    sampled = time.process_time()
    posterior.impacts()
    table = posterior.summary().iloc[:4].assign(truth=[RHO, *SHARES])
    return table, (
        f"{n:,} units: {sampled - start:.0f} CPU seconds to sample ({posterior.method}, converged: "
        f"{posterior.converged}), {time.process_time() - sampled:.0f} for the impacts, and a peak "
        f"of {peak_megabytes():,.0f} MB. One dense matrix would take {8e-6 * n * n:,.0f} MB."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--units", type=int, default=10_000)
    parser.add_argument("--unrelated", action="store_true")
    parser.add_argument("--replications", type=int, default=1)
    parser.add_argument("--n-jobs", type=int, default=1)
    args = parser.parse_args()
    tasks = [(args.units, args.unrelated, seed) for seed in range(args.replications)]
    for table, sentence in Parallel(args.n_jobs)(map(delayed(fit), tasks)):
        print(f"\n{markdown(table.rename_axis(''))}\n\n{sentence}")
