"""The CPU time of what follows a fit, over that of the fit, from `Model(...)` to its draws."""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.cli import DEMO_FORMULA
from benchmarks.study import Run, cpu_timed, table

COORDS = ("east", "north")


def houses(n: int) -> partial:
    data = bsp.datasets.lucas(trimmed=False)
    data = data.iloc[:: len(data) // n]
    return partial(bsp.Model, DEMO_FORMULA, data, lag=bsp.Weights.sphere_of_influence(data, COORDS))


def panel(n: int, formula: str = "y ~ x + fe(id)", periods: int = 10) -> partial:
    rng = np.random.default_rng(0)
    W = bsp.Weights.knn(pd.DataFrame(rng.random((n, 2)), columns=COORDS), COORDS, k=6)
    x, y = rng.normal(size=(2, periods, n))
    y += x + rng.normal(size=n)
    for t in range(periods):
        sides = y[t] + (0.3 * y[t - 1] if t and "L(y)" in formula else 0)
        for _ in range(20):
            y[t] = sides + 0.4 * (W.sparse @ y[t])
    t, unit = np.indices(x.shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": t, "x": x.ravel(), "y": y.ravel()})
    return partial(bsp.Model, formula, data, lag=W, id="id", time="t")


def what_if(fit: bsp.Posterior) -> pd.DataFrame:
    x = fit.spec.data["x"]
    return fit.what_if(x + (np.arange(len(x)) % 20 == 0))


LOO = {"`loo`": lambda fit: fit.loo(progressbar=False)}
REDUCED = {"reduced-form `predict`": lambda fit: fit.predict(kind="reduced", progressbar=False)}
CASES = {  # the model, its units, and what follows its fit
    "Lucas houses": (houses, 25_357, LOO | REDUCED),
    "panel of 10 periods": (panel, 2000, LOO),
    "dynamic panel": (
        partial(panel, formula="y ~ L(y) + x + fe(id)"),
        2000,
        {"`what_if`": what_if},
    ),
}


@table
def times(run: Run) -> pd.DataFrame:
    """A first, small fit of each model sets off the imports and the compilation."""
    rows, draws = {}, run.size(1000, 100)
    for name, (build, units, methods) in run.some(CASES).items():
        for n in (150, *run.size((units // 10, units), ())):
            model = build(n)
            fitting, fit = cpu_timed(lambda m=model: m().sample(draws, seed=1, progressbar=False))
            for work, method in methods.items():
                seconds = cpu_timed(method, fit)[0]
                if run.quick or n > 150:
                    row = {"fit, s": fitting, "work, s": seconds, "ratio": seconds / fitting}
                    rows[work, name, f"{fit.spec.rows.n_units:,}"] = row
    return (
        pd.DataFrame(rows)
        .T.sort_index(level=0, sort_remaining=False)
        .rename_axis(["work", "model", "units"])
    )
