"""Coverage of a slope beside car() in normal models: python -m benchmarks.calibration.areas [N]."""

import sys
import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp

import bayespatial as bsp

SIDE, SLOPE = 10, 1.0
DESIGNS = {  # periods, the noise's sd, and whether that grows with |x|
    "cross-section": (1, 0.5, False),
    "cross-section, unequal variances": (1, 0.5, True),
    "panel, unequal variances": (3, 0.5, True),
}


def study(periods: int, sigma: float, is_unequal: bool, replications: int) -> dict[str, float]:
    path, n, rng = np.eye(SIDE, k=1), SIDE**2, np.random.default_rng(0)
    links = np.kron(np.eye(SIDE), path + path.T) + np.kron(path + path.T, np.eye(SIDE))
    weights = bsp.Weights(sp.csr_array(links), ids=range(n))
    covariance = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, 1e-10)
    covariance /= np.exp(np.log(covariance.diagonal()).mean())
    data = pd.DataFrame({"id": np.arange(n * periods) % n, "t": np.arange(n * periods) // n})
    rows = []
    for seed in range(replications):
        trend, field = rng.multivariate_normal(np.zeros(n), covariance, 2)[:, data.id]
        x = (trend + rng.normal(size=len(data))) / np.sqrt(2)
        noise = sigma * (np.abs(x) if is_unequal else 1.0) * rng.normal(size=len(data))
        table, time = data.assign(x=x, y=SLOPE * x + field + noise), "t" if periods > 1 else None
        model = bsp.Model("y ~ x + car(id)", table, id="id", time=time, durbin=weights)
        rows.append(model.sample(draws=150, seed=seed).summary().loc["x"])
    found = pd.DataFrame(rows)
    return {
        "coverage": ((found.lower < SLOPE) & (found.upper > SLOPE)).mean(),
        "mean sd": found.sd.mean(),
        "error": np.sqrt(((found.estimate - SLOPE) ** 2).mean()),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", bsp.ConvergenceWarning)  # the chains are short
    number = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    print(
        pd.DataFrame({name: study(*design, number) for name, design in DESIGNS.items()}).T.round(3)
    )
