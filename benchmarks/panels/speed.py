"""The CPU time of unit trends and region-by-year effects, over that of two-way effects."""

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.panels.design import places, simulated
from benchmarks.study import Run, cpu_timed, table

EFFECTS = ["fe(unit) + fe(year)", "fe(unit, by=year) + fe(region:year)"]


def fitted(effects, data, W, method):
    model = bsp.Model(f"y ~ x + {effects}", data, lag=W, id="unit", time="year")
    fit = model.estimate("ml") if method == "ML" else model.sample(seed=1, progressbar=False)
    return fit.impacts()


@table
def trends(run: Run) -> pd.DataFrame:
    n, periods, side = run.size((3000, 30, 7), (40, 6, 2))
    W, rows = places(n), {}
    data = simulated(W, periods, {"rho": 0.3, "x": 1.0}, np.random.default_rng(1))
    cells = (np.random.default_rng(0).random((n, 2)) * side).astype(int) @ [side, 1]
    data["region"] = cells[data["unit"]]
    for method in ("posterior", "ML"):
        fitted(EFFECTS[0], data[data["year"] < 4], W, method)  # loads what it needs
        times = {f"`{terms}`": cpu_timed(fitted, terms, data, W, method)[0] for terms in EFFECTS}
        rows[method] = times | {"Ratio": np.divide(*list(times.values())[::-1])}
    return pd.DataFrame(rows).T.rename_axis("Fit, with its impacts")
