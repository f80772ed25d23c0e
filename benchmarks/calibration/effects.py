"""The size and power of effects_test at 5%: python -m benchmarks.calibration.effects"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayespatial as bsp


@dataclass(frozen=True)
class Design:
    """Effects of `tested` are added to `terms`. `unequal` is the sd of the units' log sds."""

    tested: str = "id"
    terms: str = "x + fe(year)"
    role: str = "lag"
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
        groups = {"id": np.arange(n), "region": (3 * places).astype(int).to_numpy() @ [1, 3]}
        effects, scales = sd * rng.normal(size=n), np.exp(self.unequal * rng.normal(size=n))
        y, u, rows = np.zeros(n), np.zeros(n), []
        for year in range(-10, self.periods + bool(self.gamma)):
            x, u = rng.normal(size=n), self.persistence * u + scales * rng.normal(size=n)
            mean = self.gamma * y + x + effects[groups.get(self.tested, year)]
            y = spread @ (mean + u) if self.role == "lag" else mean + spread @ u
            if year >= 0:
                seen = np.where(rng.uniform(size=n) < self.unseen, np.nan, y)
                rows.append(pd.DataFrame(groups | {"year": year, "x": x, "y": seen}))
        data = pd.concat(rows, ignore_index=True)
        options = {self.role: W, "id": "id", "time": "year", "missing": "drop"}
        formulas = (f"y ~ {self.terms}{more}" for more in ("", f" + fe({self.tested})"))
        fits = (bsp.Model(formula, data, **options).estimate("ml") for formula in formulas)
        return float(bsp.effects_test(*fits)["p_value"])


DESIGNS = {
    "lag": Design(),
    "unequal": Design(unequal=0.5),
    "errors": Design(role="error"),
    "dynamic": Design(terms="L(y) + x + fe(year)", gamma=0.4),
    "periods": Design("year", "x + fe(id)", units=30, periods=10, persistence=0.7),
    "regions": Design("region"),
    "unseen": Design(unseen=0.15),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replications", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    for name in arguments.designs:
        for sd, size in ((0.0, arguments.replications), (0.5, arguments.replications // 5)):
            p = np.array([DESIGNS[name].p_value(sd, seed) for seed in range(size)])
            print(f"{name}, sd {sd}: {np.mean(p < 0.05):.1%} of {size}; mean p {p.mean():.2f}")
