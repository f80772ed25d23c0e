"""How well instruments remove the bias of an endogenous regressor, with robust=False."""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, scored, table, with_rmse


def trial(units, draws, seed):
    """The coefficient of q is 1, and q's error v is most of the outcome's error."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((units, 5)), columns=["x", "z", "w", "v", "e"])
    data[["east", "north"]] = 1000 * rng.random((units, 2))
    W = bsp.Weights.knn(data, coords=("east", "north"), k=5)
    data["q"] = data["z"] + 0.5 * data["w"] + 0.5 * data["x"] + data["v"]
    sides = np.sin(2 * data["x"]) + data["q"] + data["v"] + 0.5 * data["e"]
    data["y"] = np.linalg.solve(np.eye(units) - 0.4 * W.sparse.toarray(), sides)
    naive, model = (
        bsp.Model("y ~ s(x) + q", data, lag=W, robust=False, instruments=instruments)
        for instruments in (None, {"q": ["z", "w"]})
    )
    fits = {
        "REML, ignoring the endogeneity": naive.estimate("reml"),
        "control function, `bootstrap=0`": model.estimate("control_function", bootstrap=0),
        "posterior": model.sample(draws, seed=seed, progressbar=False),
    }
    return pd.concat({name: scored(fit.summary().loc[["q"]], 1) for name, fit in fits.items()})


@table
def bias(run: Run) -> pd.DataFrame:
    means = with_rmse(run.replicated(partial(trial, *run.size((400, 500), (100, 25))), 100))
    columns = {
        "Bias": means["bias"].map("{:.3f}".format),
        "RMSE": means["rmse"].map("{:.3f}".format),
        "Coverage of 95% intervals": means["covers"].map("{:.0f}%".format),
    }
    return pd.DataFrame(columns).droplevel(1).rename_axis("Method")
