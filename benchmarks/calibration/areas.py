"""The coverage of a slope beside car() in normal models."""

from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp

import bayespatial as bsp
from benchmarks.study import Run, scored, table, tabled, with_rmse

SIDE, SLOPE, SIGMA = 10, 1.0, 0.5
DESIGNS = {  # periods, and whether the noise's sd grows with |x|
    "a cross-section": (1, False),
    "the same, with noise in proportion to the size of x": (1, True),
    "three periods, with such noise": (3, True),
}


def trial(periods, is_unequal, rng, draws, seed):
    path, n = np.eye(SIDE, k=1), SIDE**2
    links = np.kron(np.eye(SIDE), path + path.T) + np.kron(path + path.T, np.eye(SIDE))
    weights = bsp.Weights(sp.csr_array(links), ids=range(n))
    covariance = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, 1e-10)
    covariance /= np.exp(np.log(covariance.diagonal()).mean())
    data = pd.DataFrame({"id": np.arange(n * periods) % n, "t": np.arange(n * periods) // n})
    trend, field = rng.multivariate_normal(np.zeros(n), covariance, 2)[:, data.id]
    x = (trend + rng.normal(size=len(data))) / np.sqrt(2)
    noise = SIGMA * (np.abs(x) if is_unequal else 1.0) * rng.normal(size=len(data))
    data, time = data.assign(x=x, y=SLOPE * x + field + noise), "t" if periods > 1 else None
    model = bsp.Model("y ~ x + car(id)", data, id="id", time=time, durbin=weights)
    found = model.sample(draws, seed=seed, progressbar=False).summary().loc[["x"]]
    return scored(found, SLOPE).assign(sd=found["sd"])


@table
def coverage(run: Run) -> pd.DataFrame:
    rows = {}
    for name, design in run.some(DESIGNS).items():
        work = partial(trial, *design, np.random.default_rng(0), run.size(150, 20))
        slope = with_rmse(run.replicated(work, 60)).loc["x"]
        rows[name] = {
            "The slope's 95% interval covers": f"{slope['covers']:.0f}",
            "Its mean sd": f"{slope['sd']:.3f}",
            "Its root mean squared error": f"{slope['rmse']:.3f}",
        }
    return tabled(rows, "Design")
