"""How far the series and probes of a large model move its results."""

import numpy as np
import pandas as pd
from scipy.special import softmax

import bayespatial as bsp
from benchmarks.performance.million import FORMULA, simulated
from benchmarks.study import Run, table


@table
def against_exact(run: Run) -> pd.DataFrame:
    """How far exact factorisations move each mean, in sds.

    The same draws are reweighted, so that Monte Carlo error does not hide the difference.
    """
    data, W = simulated(n := run.size(100_000, 400))
    model = bsp.Model(FORMULA, data, lag=W)
    fits = [model.sample(seed=1, progressbar=False) for _ in range(2)]
    fits[0]._multipliers.inverse.exact, fits[1]._multipliers.inverse.exact = False, True
    rho, columns = fits[0].parameter_draws()["rho"].to_numpy(), []
    for fit in fits:
        draws = fit.impact_draws().posterior
        effects = [draws[effect].to_numpy() for effect in ("direct", "indirect", "total")]
        columns.append(np.c_[rho, np.reshape(np.stack(effects, axis=-1), (len(rho), -1))])
    weights = softmax(type(W._spectrum)(W.sparse, exact=True).logdet(rho) - W.logdet(rho))
    moves = np.abs(weights @ columns[1] - columns[0].mean(axis=0)) / columns[0].std(axis=0)
    row = {"ρ": moves[0], "Any impact": moves[1:].max()}
    return pd.DataFrame(row, pd.Index([f"{n:,}"], name="Units"))
