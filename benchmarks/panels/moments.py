"""Coverage of GMM beside fe() and re(spatial=True), and the J test's size and power."""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, averaged, scored, table, tabled

UNITS, PERIODS, IDS = 100, 5, {"id": "unit", "time": "year"}
TWO_WAY, SPREADING = "fe(unit) + fe(year)", "re(unit, spatial=True)"
# The effects, rho, and lambda.
CASES = {
    "lag": (TWO_WAY, 0.4, 0.0),
    "lag, regions by year": ("fe(unit) + fe(cell)", 0.4, 0.0),
    "errors": (TWO_WAY, 0.0, 0.5),
    "both": (TWO_WAY, 0.4, 0.5),
    "random": (SPREADING, 0.0, 0.5),
    "random, lag": (SPREADING, 0.4, 0.5),
}
NAMES = {"rho": "ρ", "lambda": "λ", "icc": "`icc`", "x": "Slope"}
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


def trial(name, method, seed):
    effects, rho, lam = CASES[name]
    roles = {"lag": NEAR if rho else None, "error": NEAR if lam else None}
    truth = pd.Series({"rho": rho, "lambda": lam, "icc": 0.5 * (effects == SPREADING), "x": 1.0})
    truth, data = truth[truth > 0], data_set(effects, rho, lam, np.random.default_rng([1, seed]))
    model = bsp.Model(f"y ~ x + {effects}", data, **roles, **IDS)
    if method == "posterior":
        fit = model.sample(draws=400, chains=2, seed=seed, progressbar=False)
    else:
        fit = model.estimate(method.lower(), progressbar=False)
    return scored(fit.summary().loc[truth.index], truth).rename(NAMES)


@table
def gmm(run: Run) -> pd.DataFrame:
    rows = {}
    for name, (effects, *_) in run.some(CASES).items():
        means = averaged(run.replicated(partial(trial, name, "GMM"), 250))
        cells = means.apply(lambda row: "{covers:.0f} ({bias:+.3f})".format(**row), axis=1)
        rows[name, f"`{effects}`"] = {**cells, "Slope": f"{means['covers']['Slope']:.0f}"}
    return tabled(rows, "Case", "Effects").reindex(columns=NAMES.values())


@table
def likelihood(run: Run) -> pd.DataFrame:
    rows = {}
    for method, times in run.some({"ML": 120, "posterior": 40}).items():
        scores = run.replicated(partial(trial, "random, lag", method), times)
        rows[method] = {"Data sets": len(scores), **averaged(scores)["covers"][["ρ", "λ"]]}
    return tabled(rows, "Fit")


@table
def j_test(run: Run) -> pd.DataFrame:
    """With 19 bootstrap samples, a rejection at 5% is a J above all of theirs."""

    def rejects(seed):
        data = data_set(TWO_WAY, 0.4, 0.0, np.random.default_rng([2, seed]))
        options = {"bootstrap": run.size(19, 2), "seed": seed, "n_jobs": 1}
        test = bsp.mj_test(
            f"y ~ x + {TWO_WAY}", data, {"true": NEAR, "false": WIDE}, **options, **IDS
        )
        return test.table.loc[["true", "false"], ["p_value", "p_asymptotic"]] <= 0.05

    found = run.replicated(rejects, 45)
    counts = sum(found).astype(str) + f" of {len(found)}"
    return counts.rename(columns="Rejected by `{}`".format).rename_axis("Matrix")
