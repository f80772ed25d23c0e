"""How far the Lucas 1995 impacts move when one default prior is three times wider or narrower."""

from functools import partial

import pandas as pd

import bayespatial as bsp
from benchmarks.performance.speed import SMOOTH, few_houses, lucas
from benchmarks.study import Run, table

VARIABLES = ["baths", "age", "log(lotsize)", "log(livingarea)"]
DRAWS = 2500


def stretched(prior, factor):
    values = dict(prior.parameters)
    for name in values.keys() & {"sigma", "lower", "upper", "lam"}:
        values[name] *= 1 / factor if name == "lam" else factor
    other = bsp.Prior(prior.family, **values)
    other._centred, other._follows = prior._centred, prior._follows
    return other


@table
def moves(run: Run) -> pd.DataFrame:
    houses, W = few_houses(150) if run.quick else lucas(False)
    model, draws = partial(bsp.Model, SMOOTH, houses, lag=W, robust=False), run.size(DRAWS, 25)
    options = {"method": "collapsed", "chains": run.size(4, 1), "progressbar": False}
    default = model().priors
    impacts = model().sample(4 * draws, seed=0, **options).impacts(VARIABLES)

    def move(names, factor):
        priors = {name: stretched(default[name], factor) for name in names}
        moved = model(priors=priors).sample(draws, seed=1, **options).impacts(VARIABLES)
        return ((moved - impacts)["estimate"].abs() / impacts["sd"]).max()

    taus = [name for name in default if name.startswith("tau")]
    lines = [name for name in default if name[:2] in ("s(", "te")]
    groups = {
        "`rho`": [["rho"]],
        "`sigma`, `Intercept`, `baths`, or the smooths' straight lines": [
            ["sigma"],
            ["Intercept"],
            ["baths"],
            lines,
        ],
        "any one `tau`": [[name] for name in taus],
        "every `tau`": [taus],
    }
    rows = {
        label: {
            "Narrower": max(move(names, 1 / 3) for names in group),
            "Wider": "it fills the stable range already"
            if label == "`rho`"
            else max(move(names, 3) for names in group),
        }
        for label, group in run.some(groups).items()
    }
    return pd.DataFrame(rows).T.rename_axis("Prior")
