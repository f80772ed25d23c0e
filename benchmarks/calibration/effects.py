"""The size and power of effects_test at 5%."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, table, tabled


@dataclass(frozen=True)
class Design:
    """Effects of `tested` are added to `terms`. `unequal` is the sd of the units' log sds."""

    tested: str = "id"
    terms: str = "x + fe(year)"
    units: int = 100
    periods: int = 3
    gamma: float = 0.0
    persistence: float = 0.0
    unequal: float = 0.0
    unseen: float = 0.0

    def p_value(self, sd: float, seed: int) -> float:
        """With effects of that sd, beside noise whose sd is about 1."""
        rng, n = np.random.default_rng(seed), self.units
        places = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
        W = bsp.Weights.knn(places, coords=("east", "north"), k=4)
        spread = np.linalg.inv(np.eye(n) - 0.4 * W.sparse.toarray())
        groups = {"id": np.arange(n)}
        effects, scales = sd * rng.normal(size=n), np.exp(self.unequal * rng.normal(size=n))
        y, u, rows = np.zeros(n), np.zeros(n), []
        for year in range(-10, self.periods + bool(self.gamma)):
            x, u = rng.normal(size=n), self.persistence * u + scales * rng.normal(size=n)
            mean = self.gamma * y + x + effects[groups.get(self.tested, year)]
            y = spread @ (mean + u)
            if year >= 0:
                seen = np.where(rng.uniform(size=n) < self.unseen, np.nan, y)
                rows.append(pd.DataFrame(groups | {"year": year, "x": x, "y": seen}))
        data = pd.concat(rows, ignore_index=True)
        options = {"lag": W, "id": "id", "time": "year", "missing": "drop"}
        formulas = (f"y ~ {self.terms}{more}" for more in ("", f" + fe({self.tested})"))
        fits = (bsp.Model(formula, data, **options).estimate("ml") for formula in formulas)
        return float(bsp.effects_test(*fits)["p_value"])


DESIGNS = {
    "unequal": Design(unequal=0.5),
    "dynamic": Design(terms="L(y) + x + fe(year)", gamma=0.4),
    "periods": Design("year", "x + fe(id)", units=30, periods=10, persistence=0.7),
}


@table
def rejections(run: Run) -> pd.DataFrame:
    rows = {}
    for sd, times in {0.0: 100, 0.5: 20}.items():
        p_values = np.array(run.replicated(partial(DESIGNS["periods"].p_value, sd), times))
        rows[sd] = {"Rejects": f"{np.sum(p_values < 0.05)} of {len(p_values)}"}
    return tabled(rows, "The effects' sd over the innovations'")
