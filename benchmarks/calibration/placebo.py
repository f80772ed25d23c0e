"""How often a law that does nothing is found in a real panel, and how often a real one is.

A random half of the units get the law, from a random period in the middle half on. The real law
adds (I - rho W)^-1 (law + W law) times one sd of what the fixed effects leave of the
response, with the rho of the data themselves.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import softmax

import bayespatial as bsp
from bayespatial.results.fit import Fit
from benchmarks.study import ROOT, Run, table

EFFECTS, KEYS = "fe(id) + fe(year)", {"id": "id", "time": "year"}
SAMPLING = {"draws": 250, "chains": 2, "progressbar": False}


def found_in(fit):
    table = fit.impacts("law").loc["law"].loc[["direct", "indirect"]]
    return dict((table["lower"] > 0) | (table["upper"] < 0))


def model(data, W, robust):
    return bsp.Model(f"y ~ law + W(law) + {EFFECTS}", data, lag=W, robust=robust, **KEYS)


def by_posterior(data, W, seed):
    """The draws before the map are the textbook's, so one fit serves for both."""
    fit = model(data, W, None).sample(seed=seed, **SAMPLING)
    return found_in(Fit(fit.model, fit.method, fit._working)), found_in(fit)


def by_ml(data, W, seed):
    return [found_in(model(data, W, robust).estimate("ml")) for robust in (False, None)]


def by_tests(data, W, seed):
    rows, formula = ["lm_wx", "robust_lm_wx", "robust_lm_lag"], f"y ~ law + {EFFECTS}"
    tables = (bsp.spatial_tests(formula, data, W, robust=r, **KEYS) for r in (False, None))
    return [dict(table.loc[rows, "p_value"] < 0.05) for table in tables]


def by_selection(data, W, seed):
    chosen = bsp.select_model(f"y ~ law + {EFFECTS}", data, W, seed=seed, **KEYS, **SAMPLING)
    evidence = pd.Series({name: fit.log_evidence for name, fit in chosen.fits.items()})
    both = pd.Series(softmax(evidence.to_numpy()), evidence.index), chosen.probabilities
    return [{"Durbin": p[["SLX", "SDM", "SDEM"]].sum() > 0.9} for p in both]


METHODS = {  # with the tries of the placebo and of the real law
    "the posterior": (by_posterior, (500, 50)),
    "ML": (by_ml, (500, 50)),
    "": (by_tests, (500, 100)),
    "`select_model`": (by_selection, (100, 20)),
}
LABELS = {
    "direct": ", directly",
    "indirect": ", as a spillover",
    "Durbin": ": the Durbin models over 0.9",
}


def tried(method, wide, W, response_to_law, seed):
    """`wide` is the response, units by periods."""
    rng, (units, periods) = np.random.default_rng(seed), wide.shape
    start = rng.integers(periods // 4, periods - periods // 4)
    law = 1.0 * np.outer(rng.permutation(units) < units // 2, np.arange(periods) >= start)
    data = (wide + response_to_law @ law).stack().rename("y").reset_index().assign(law=law.ravel())
    return {
        (kind, name): is_found
        for kind, found in zip(["textbook", "default"], method(data, W, seed))
        for name, is_found in found.items()
    }


@table
def found(run: Run) -> pd.DataFrame:
    folder = ROOT / "models" / "data" / "produc"
    data, W = pd.read_csv(folder / "produc.csv"), bsp.Weights.read(folder / "states48.gal")
    data["y"] = np.log(data["gsp"])
    wide = data.pivot(index="id", columns="year", values="y")
    wide = wide.set_axis(wide.index.astype(W.ids.dtype)).loc[W.ids].rename_axis("id")
    fit = bsp.Model(f"y ~ {EFFECTS}", data, lag=W, **KEYS).estimate("ml")
    spread = (wide - wide.mean()).sub((wide - wide.mean()).mean(axis=1), axis=0).stack().std()
    links, eye = W.sparse.toarray(), np.eye(W.n)
    real = np.linalg.solve(eye - fit.summary()["estimate"]["rho"] * links, eye + links) * spread
    rows = {}
    for method, (by, tries) in run.some(METHODS).items():
        laws = {
            law: pd.DataFrame(run.replicated(partial(tried, by, wide, W, response), times))
            for law, response, times in zip(["Placebo", "Real"], [0 * real, real], tries)
        }
        counts = {"Tries, placebo and real": tuple(map(len, laws.values()))}
        for law, findings in laws.items():
            for (kind, name), rate in findings.mean().items():
                row = rows.setdefault(method + LABELS.get(name, f"`{name}`"), dict(counts))
                row[f"{law}: {kind}"] = 100 * rate
    return pd.DataFrame(rows).T.rename_axis("Found by")
