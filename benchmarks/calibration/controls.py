"""How often 95% intervals cover fixed true values, with the default controls and with adjust=False.

Each cure is tried on data that need it, and on data that do not. A design's name seeds its data.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.calibration.untidy import XY, places
from benchmarks.study import Run, averaged, scored, table, tabled

RHO = 0.4
DESIGNS = {
    "islands, y moved by 10": {"weights": "islands", "zero": 10},
    "islands, a real zero": {"weights": "islands"},
    "binary weights, y moved by 10": {"weights": "binary", "zero": 10},
    "re() correlated with x": {"terms": "re(id)", "periods": 4, "share": 1.0},
    "re() independent of x": {"terms": "re(id)", "periods": 4},
    "re() beside L(y)": {"terms": "L(y) + re(id)", "periods": 6, "gamma": 0.4},
    "a vague prior on fe, beside L(y)": {
        "terms": "L(y) + fe(id)",
        "periods": 6,
        "gamma": 0.4,
        "priors": {"fe": "Normal(0, 100)"},
    },
    "a Decay, y moved by 10": {"weights": "decay", "zero": 10, "n": 100},
}


def weights_of(n, kind):
    """The model's weights, and the true ones."""
    units, W, A = places(n, "decay" if kind == "decay" else "known")
    if kind in ("islands", "binary"):
        how = "row" if kind == "islands" else "spectral"
        W = bsp.Weights.distance(units, XY, threshold=0.9 / np.sqrt(n), normalize=how)
        A = W.sparse.toarray()
    return W, A


def simulated(rng, n=150, terms="1", weights="", periods=1, zero=0, share=0, gamma=0, priors=None):
    (W, A), burn = weights_of(n, weights), 30 * bool(gamma)
    S, level = np.linalg.inv(np.eye(n) - RHO * A), rng.normal(size=n) * (periods > 1)
    effects = share * level + rng.normal(size=n) * (periods > 1)
    x, y = level + rng.normal(size=(burn + periods, n)), np.zeros((burn + periods, n))
    for t in range(len(y)):
        y[t] = S @ (gamma * y[t - 1] + x[t] + effects + rng.normal(size=n))
    cells = {"id": np.tile(np.arange(n), periods), "t": np.repeat(np.arange(periods), n)}
    data = pd.DataFrame(cells | {"x": x[burn:].ravel(), "y": y[burn:].ravel() + zero})
    options = {"lag": W, "id": "id", "priors": priors} | ({"time": "t"} if periods > 1 else {})
    truth = {"rho": RHO, "direct": np.trace(S) / n, "indirect": (S.sum() - np.trace(S)) / n}
    return (
        (f"y ~ x + {terms}", data),
        options,
        pd.Series(truth | ({"L(y)": gamma} if gamma else {})),
    )


def trial(name, draws, seed):
    rng, scores = np.random.default_rng([*name.encode(), seed]), {}
    arguments, options, truth = simulated(rng, **DESIGNS[name])
    for label, adjust in {"Textbook": False, "Default": True}.items():
        model = bsp.Model(*arguments, **options, adjust=adjust)
        fit = model.sample(draws, chains=2, seed=seed, progressbar=False)
        found = pd.concat([fit.summary(), fit.impacts("x", draws=500).loc["x"]]).loc[truth.index]
        score = scores[label] = scored(found, truth).assign(power=100.0 * (found["lower"] > 0))
        score["ratio"] = score["width"] / scores["Textbook"]["width"]
    return pd.concat(scores)


@table
def coverage(run: Run) -> pd.DataFrame:
    rows = {}
    for name in run.some(DESIGNS):
        times = 50 if "Decay" in name else 150
        means = averaged(run.replicated(partial(trial, name, run.size(250, 50)), times))
        covers, ratios = means["covers"].map("{:.0f}".format), means["ratio"]["Default"]
        rows[name] = {fit: " / ".join(covers[fit]) for fit in ("Textbook", "Default")} | {
            "Bias of ρ: textbook, default": "{:+.3f}, {:+.3f}".format(*means["bias"][:, "rho"]),
            "Width of ρ, direct": f"{ratios['rho']:.2f}, {ratios['direct']:.2f}",
            "Power": f"{means['power']['Default', 'rho']:.0f}",
        }
    return tabled(rows, "Data")
