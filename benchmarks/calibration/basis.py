"""How often the intervals cover under a spatial trend, with te(k=8) and with a basis that grows."""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, averaged, scored, table, tabled

RHO, UNITS, COORDS = 0.4, 300, ("east", "north")
# The half-waves across the map in each direction, how the two combine, and the trend's sd.
TRENDS = {
    "smooth": (1, np.prod, 1),
    "three half-waves": (3, np.prod, 1),
    "five half-waves": (5, np.sum, 2),
}


def world(design, seed):
    """The data, the weights, and the true rho and impacts."""
    half_waves, combined, sd = TRENDS[design]
    rng = np.random.default_rng([half_waves, seed])
    places = rng.uniform(size=(UNITS, 2))
    data = pd.DataFrame(places, columns=COORDS).assign(x=rng.normal(size=UNITS))
    W = bsp.Weights.knn(data, COORDS, k=6)
    multiplier = np.linalg.inv(np.eye(UNITS) - RHO * W.sparse.toarray())
    trend = combined(np.sin(np.pi * half_waves * places + rng.uniform(0, np.pi, 2)), axis=1)
    trend *= sd / trend.std()
    data["y"] = multiplier @ (data["x"] + trend + rng.normal(size=UNITS))
    direct = multiplier.trace() / UNITS
    return data, W, pd.Series({"rho": RHO, "direct": direct, "indirect": 1 / (1 - RHO) - direct})


def trial(design, draws, seed):
    (data, W, truth), by_size, scores = world(design, seed), {}, {}
    for basis, k in {"`k=8`": ", k=8", "default": ""}.items():
        model = bsp.Model(f"y ~ x + te(east, north{k})", data, lag=W)
        size = model.spec.design.smooths[0].sizes[0]
        if size not in by_size:
            fit = model.sample(draws, chains=2, seed=seed, progressbar=False)
            by_size[size] = pd.concat([fit.summary(), fit.impacts("x").loc["x"]]).loc[truth.index]
        grew = {"to 12": 100 * (size == 12), "to 17": 100 * (size == 17)}
        scores[basis] = scored(by_size[size], truth).assign(**grew)
    return pd.concat(scores)


@table
def coverage(run: Run) -> pd.DataFrame:
    rows = {}
    for design in run.some(TRENDS):
        means = averaged(run.replicated(partial(trial, design, run.size(200, 25)), 40))
        for basis, rho in means.xs("rho", level=1).iterrows():
            grew = f"{rho['to 12']:.0f}, {rho['to 17']:.0f}" if basis == "default" else ""
            covers = means["covers"][basis].map("{:.0f}".format)
            rows[design, basis] = {
                "Grew to 12, to 17 (%)": grew,
                **dict(zip(["ρ", "Direct", "Indirect"], covers)),
                "Bias of ρ": f"{rho['bias']:+.3f}",
                "Width of ρ": f"{rho['width']:.2f}",
            }
    return tabled(rows, "Trend", "Basis")
