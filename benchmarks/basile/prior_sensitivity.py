"""How far the Lucas 1995 impacts move when one default prior is three times wider or narrower.

python -m benchmarks.basile.prior_sensitivity
"""

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.performance.speed import SMOOTH, lucas
from benchmarks.study import markdown

VARIABLES = ["baths", "age", "log(lotsize)", "log(livingarea)"]
DRAWS = 2500


def stretched(prior, factor):
    values = dict(prior.parameters)
    for name in values.keys() & {"sigma", "lower", "upper", "lam"}:
        values[name] *= 1 / factor if name == "lam" else factor
    other = bsp.Prior(prior.family, **values)
    other._centred, other._follows = prior._centred, prior._follows
    return other


def main():
    houses, W = lucas(False)
    default = bsp.Model(SMOOTH, houses, lag=W)
    groups = {name: [name] for name in default.priors if name.startswith("tau") or "[" not in name}
    groups["every tau"] = [name for name in default.priors if name.startswith("tau")]
    groups["the smooths' straight lines"] = [n for n in default.priors if n[:2] in ("s(", "te")]
    base = default.sample(4 * DRAWS, seed=0, progressbar=False)
    impacts, rows = base.impacts(VARIABLES), {}
    for label, names in groups.items():
        rows[label] = {}
        for column, factor in (("3 times narrower", 1 / 3), ("3 times wider", 3)):
            if label == "rho" and factor > 1:
                rows[label][column] = "fills the stable range already"
                continue
            priors = {name: stretched(default.priors[name], factor) for name in names}
            model = bsp.Model(SMOOTH, houses, lag=W, priors=priors)
            moved = model.sample(DRAWS, seed=1, progressbar=False).impacts(VARIABLES)
            rows[label][column] = ((moved - impacts)["estimate"].abs() / impacts["sd"]).max()
    print("The largest move of a direct, indirect or total impact, in its posterior sds:\n")
    print(markdown(pd.DataFrame(rows).T.rename_axis("prior"), 1))
    error = np.sqrt(5 / base.summary().loc["rho", "ess_bulk"])
    print(f"\nThe Monte Carlo error of one such move is about {error:.2f}.")


if __name__ == "__main__":
    main()
