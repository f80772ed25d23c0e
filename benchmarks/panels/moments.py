"""Coverage of GMM beside fe() and re(spatial=True), and the J test's size and power.

python -m benchmarks.panels.moments [data sets] [cases]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp

UNITS, PERIODS, IDS = 100, 5, {"id": "unit", "time": "year"}
TWO_WAY, SPREADING = "fe(unit) + fe(year)", "re(unit, spatial=True)"
# The effects, rho, lambda, and the method.
CASES = {
    "lag": (TWO_WAY, 0.4, 0.0, "gmm"),
    "lag, regions by year": ("fe(unit) + fe(cell)", 0.4, 0.0, "gmm"),
    "errors": (TWO_WAY, 0.0, 0.5, "gmm"),
    "both": (TWO_WAY, 0.4, 0.5, "gmm"),
    "random": (SPREADING, 0.0, 0.5, "gmm"),
    "random, lag": (SPREADING, 0.4, 0.5, "gmm"),
    "random, lag, ml": (SPREADING, 0.4, 0.5, "ml"),
    "random, posterior": (SPREADING, 0.0, 0.5, "sample"),
}
_fixed = np.random.default_rng(0)
POINTS, SDS = _fixed.random((UNITS, 2)), np.exp(0.4 * _fixed.standard_normal(UNITS))
SDS /= np.sqrt(np.mean(SDS**2))
NEAR, WIDE = (bsp.Weights.knn(POINTS, k=k) for k in (4, 10))


def data_set(effects, rho, lam, rng):
    """The units' variances differ. Beside fixed effects the errors persist too."""
    links, (x, noise) = NEAR.sparse.toarray(), rng.standard_normal((2, PERIODS, UNITS))
    levels, regions = rng.standard_normal(UNITS), (3 * POINTS).astype(int) @ [1, 3]
    cells, trend = regions + 9 * np.arange(PERIODS)[:, None], 0.0
    if effects == SPREADING:
        noise += levels
    else:
        for t in range(1, PERIODS):
            noise[t], x[t] = (0.6 * v[t - 1] + 0.8 * v[t] for v in (noise, x))
        shocks = rng.standard_normal(9 * PERIODS)[cells if "cell" in effects else cells // 9]
        x, trend = x + levels + shocks, levels + shocks
    errors = np.linalg.solve(np.eye(UNITS) - lam * links, (SDS * noise).T).T
    y = np.linalg.solve(np.eye(UNITS) - rho * links, (x + trend + errors).T).T
    year, unit = np.indices(y.shape)
    columns = {"unit": unit, "year": year, "cell": cells, "x": x, "y": y}
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def coverage(name, size):
    effects, rho, lam, method = CASES[name]
    roles = {"lag": NEAR if rho else None, "error": NEAR if lam else None}
    truth = pd.Series({"rho": rho, "lambda": lam, "icc": 0.5 * (effects == SPREADING), "x": 1.0})
    truth, tables = truth[truth > 0], []
    for seed in range(size):
        data = data_set(effects, rho, lam, np.random.default_rng([1, seed]))
        model = bsp.Model(f"y ~ x + {effects}", data, **roles, **IDS)
        if method == "sample":
            fit = model.sample(draws=400, chains=2, seed=seed, progressbar=False)
        else:
            fit = model.estimate(method, progressbar=False)
        table = fit.summary().loc[truth.index]
        is_inside = (table["lower"] < truth) & (truth < table["upper"])
        tables.append(pd.DataFrame({"bias": table["estimate"] - truth, "covered": is_inside}))
    return pd.concat(tables).groupby(level=0, sort=False).mean().round(3).T


def j_tests(size):
    """Shares rejected at 5%. With 19 bootstrap samples that is a J above all of theirs."""
    rows = []
    for seed in range(size):
        data = data_set(TWO_WAY, 0.4, 0.0, np.random.default_rng([2, seed]))
        candidates = {"true": NEAR, "false": WIDE}
        options = {"bootstrap": 19, "seed": seed, "n_jobs": 1}
        rows.append(bsp.mj_test(f"y ~ x + {TWO_WAY}", data, candidates, **options, **IDS).table)
    return (pd.concat(rows)[["p_value", "p_asymptotic"]] <= 0.05).groupby(level=0).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    size = int(sys.argv[1]) if sys.argv[1:] else 300
    for name in sys.argv[2:] or [*CASES, "J"]:
        print(name, j_tests(size) if name == "J" else coverage(name, size), sep="\n")
