"""The size and the power of fit.placebo, where an omitted variable is smooth in space.

It takes fit.placebo's made-up tables and a textbook t statistic, which is far quicker than refits
and leans on the tables harder.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.diagnostics.placebo import MadeUpTables
from benchmarks.calibration.placebo import KEYS, model
from benchmarks.study import Run, table

REFITS, PERIODS = 19, 8
CASES = {  # units, the rho of the regressor's field, and the real effect
    "rough, in 300 units": (300, 0.0, 0.4),
    "smooth, in 300 units": (300, 0.95, 0.8),
    "smooth, in 80 units by 8 periods": (80, 0.9, 0.8),
    "a clustered policy, in the same panel": (80, 0.9, 3.0),
}


def simulated(case, effect, rng):
    """The regressor is called law in every case."""
    n, rho, _ = CASES[case]
    places = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
    W = bsp.Weights.knn(places, ("east", "north"), k=6)

    def field(rho, columns):
        values = np.linalg.solve(np.eye(n) - rho * W.sparse, rng.normal(size=(n, columns)))
        return (values / values.std()).cumsum(axis=1)

    periods = 1 if n == 300 else PERIODS
    law = field(rho, periods)
    if "policy" in case:
        start = np.array([3, 5, PERIODS, PERIODS])[law[:, 0].argsort().argsort() * 4 // n]
        law = 1.0 * (np.arange(periods) >= start[:, None])
    y = effect * law + field(0.95, periods) + rng.normal(size=law.shape)
    if periods == 1:
        return bsp.Model("y ~ law", pd.DataFrame({"y": y[:, 0], "law": law[:, 0]}), lag=W)
    cells = pd.MultiIndex.from_product([range(n), range(periods)], names=list(KEYS.values()))
    return model(pd.DataFrame({"y": y.ravel(), "law": law.ravel()}, cells).reset_index(), W, None)


def by_least_squares(specified, rng):
    spec = specified.spec

    def t(table):
        wide = table[["law", "y"]].to_numpy().T.reshape(2, spec.rows.n_units, -1)
        wide = wide - wide.mean(axis=1, keepdims=True)
        wide = wide - spec.rows.is_panel * wide.mean(axis=2, keepdims=True)
        r = np.corrcoef(wide.reshape(2, -1))[0, 1]
        return abs(r) * np.sqrt((spec.n - spec.design.absorbed_rank - 2) / (1 - r**2))

    tables, real = MadeUpTables(spec, "law", None, [], rng), t(spec.given)
    return real > 1.96, all(t(tables.draw(rng)) < real for _ in range(REFITS))


def tried(case, effect, seed):
    rng = np.random.default_rng(seed)
    return by_least_squares(simulated(case, effect, rng), rng)


@table
def found(run: Run) -> pd.DataFrame:
    rows = {}
    for case, (*_, real) in run.some(CASES).items():
        for name, effect, tries in (("No effect", 0, 100), ("Real effect", real, 20)):
            rates = 100 * np.mean(run.replicated(partial(tried, case, effect), tries), axis=0)
            rows.setdefault(case, {}).update(zip([f"{name}: t test", f"{name}: placebo"], rates))
    return pd.DataFrame(rows).T.rename_axis("Regressor")
