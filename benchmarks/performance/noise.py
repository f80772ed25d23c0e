"""What modelled noise costs, beside the same panel under normal noise of one variance."""

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, cpu_timed, table

STATIC = "y ~ x + fe(unit) + fe(period)"
DESIGNS = {
    "Student-t noise in a dynamic panel": (f"{STATIC} + L(y)", "student"),
    "a variance for each unit": (STATIC, "~ C(unit)"),
    "a variance for each unit, partly pooled": (STATIC, "~ re(unit)"),
}


def panel(units: int, periods: int, noise: str) -> tuple[pd.DataFrame, bsp.Weights]:
    rng = np.random.default_rng(0)
    W = bsp.Weights(bsp.Weights.knn(rng.random((units, 2)), k=4).sparse, ids=list(range(units)))
    shape, is_student = (periods, units), noise == "student"
    e = rng.standard_t(3, shape) if is_student else rng.normal(size=shape)
    e *= 1.0 if is_student else rng.lognormal(0, 0.5, units)
    x, spread = rng.normal(size=shape), np.linalg.inv(np.eye(units) - 0.3 * W.sparse.toarray())
    y = x + e + rng.normal(size=units) + rng.normal(size=(periods, 1))
    for t in range(periods):
        y[t] = spread @ (y[t] + 0.4 * y[t - 1] * (is_student and t > 0))
    period, unit = np.indices(shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "period": period, "x": x.ravel(), "y": y.ravel()}), W


@table
def cost(run: Run) -> pd.DataFrame:
    """CPU seconds from Model(...) to the posterior, as the mean over seeds."""
    rows, draws, seeds = {}, run.size(1000, 50), run.size(2, 1)
    for name, (formula, noise) in run.some(DESIGNS).items():
        data, W = panel(*run.size((46, 30), (12, 8)), noise)

        def fit(noise: str, seed: int, formula=formula, data=data, W=W) -> bsp.Posterior:
            model = bsp.Model(formula, data, lag=W, id="unit", time="period", noise=noise)
            return model.sample(draws, seed=seed, progressbar=False)

        fit("normal", 0)  # imports
        plain = np.mean([cpu_timed(fit, "normal", seed)[0] for seed in range(seeds)])
        times, fits = zip(*(cpu_timed(fit, noise, seed) for seed in range(seeds)))
        rows[name, f"{len(data):,}"] = {
            "plain, s": plain,
            "modelled, s": np.mean(times),
            "ratio": np.mean(times) / plain,
            "least ESS": min(found.summary()["ess_bulk"].min() for found in fits),
        }
    return pd.DataFrame(rows).T.rename_axis(["noise", "rows"])
