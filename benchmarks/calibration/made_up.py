"""The size and the power of fit.placebo, where an omitted variable is smooth in space.

    python -m benchmarks.calibration.made_up [--by least_squares] [--tries 400] [--real-tries 100]

"ml" is fit.placebo itself, with a lag. "least_squares" takes the same made-up tables and a textbook
t statistic, which is far quicker and leans on them harder.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.diagnostics.placebo import MadeUpTables
from benchmarks.calibration.placebo import KEYS, found_in, model
from benchmarks.study import markdown

REFITS, PERIODS = 19, 8
CASES = {  # units, the rho of the regressor's field, and the real effect
    "cross-section, rough": (300, 0.0, 0.4),
    "cross-section, smooth": (300, 0.95, 0.8),
    "panel, smooth": (80, 0.9, 0.8),
    "panel, clustered policy": (80, 0.9, 3.0),
}


def simulated(case, effect, rng):
    """The regressor is called law in every case."""
    n, rho, _ = CASES[case]
    places = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
    W = bsp.Weights.knn(places, ("east", "north"), k=6)

    def field(rho, columns):
        values = np.linalg.solve(np.eye(n) - rho * W.sparse, rng.normal(size=(n, columns)))
        return (values / values.std()).cumsum(axis=1)

    periods = PERIODS if case.startswith("panel") else 1
    law = field(rho, periods)
    if case.endswith("policy"):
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


def by_ml(specified, rng):
    fit = specified.estimate("ml")
    table = fit.placebo("law", REFITS, seed=rng, progressbar=False)
    return found_in(fit)["direct"], table.loc[("law", "direct"), "p_value"] <= 0.05


METHODS = {"least_squares": by_least_squares, "ml": by_ml}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--by", choices=METHODS, default="least_squares")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--tries", type=int, default=400)
    parser.add_argument("--real-tries", type=int, default=100)
    arguments, rates = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for case in arguments.cases:
        effects = {"none": (0, arguments.tries), "real": (CASES[case][2], arguments.real_tries)}
        for name, (effect, tries) in effects.items():
            generators = map(np.random.default_rng, range(tries))
            found = [METHODS[arguments.by](simulated(case, effect, g), g) for g in generators]
            for by, rate in zip(["interval", "placebo"], np.mean(found, axis=0)):
                rates.setdefault(f"{name}: {by}", {})[case] = 100 * rate
    print(markdown(pd.DataFrame(rates).rename_axis(arguments.by)))


if __name__ == "__main__":
    main()
