"""How often a law that does nothing is found in a real panel, and how often a real one is.

A random half of the units get the law, from a random period in the middle half on. The real law
adds (I - rho W)^-1 (law + W law) times `--effect` sds of what the fixed effects leave of the
response, with the rho of the data themselves.

    python -m benchmarks.calibration.placebo [--tries 500] [--by tests ml posterior select_model]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import softmax

import bayespatial as bsp
from bayespatial.results.fit import Fit
from benchmarks.study import ROOT, markdown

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
    return [{"Durbin over 0.9": p[["SLX", "SDM", "SDEM"]].sum() > 0.9} for p in both]


METHODS = {"posterior": by_posterior, "ml": by_ml, "tests": by_tests, "select_model": by_selection}


def tried(method, wide, W, response_to_law, seed):
    """`wide` is the response, units by periods."""
    warnings.simplefilter("ignore")
    rng, (units, periods) = np.random.default_rng(seed), wide.shape
    start = rng.integers(periods // 4, periods - periods // 4)
    law = 1.0 * np.outer(rng.permutation(units) < units // 2, np.arange(periods) >= start)
    data = (wide + response_to_law @ law).stack().rename("y").reset_index().assign(law=law.ravel())
    return {
        (kind, name): is_found
        for kind, found in zip(["textbook", "default"], METHODS[method](data, W, seed))
        for name, is_found in found.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", default=ROOT / "models/data/produc/produc.csv")
    parser.add_argument("--weights", default=ROOT / "models/data/produc/states48.gal")
    parser.add_argument("--response", default="log(gsp)")
    parser.add_argument("--id", default="id")
    parser.add_argument("--time", default="year")
    parser.add_argument("--by", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--tries", type=int, default=500, help="a fifth for select_model")
    parser.add_argument("--real-tries", type=int, default=100, help="a fifth for select_model")
    parser.add_argument("--effect", type=float, default=1.0)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    table, W = pd.read_csv(arguments.file), bsp.Weights.read(arguments.weights)
    data = pd.DataFrame({"id": table[arguments.id], "year": table[arguments.time]})
    data["y"] = table.eval(arguments.response)
    wide = data.pivot(index="id", columns="year", values="y")
    wide = wide.set_axis(wide.index.astype(W.ids.dtype)).loc[W.ids].rename_axis("id")
    rho = (
        bsp.Model(f"y ~ {EFFECTS}", data, lag=W, **KEYS).estimate("ml").summary()["estimate"]["rho"]
    )
    spread = (wide - wide.mean()).sub((wide - wide.mean()).mean(axis=1), axis=0).stack().std()
    links, eye = W.sparse.toarray(), np.eye(W.n)
    real = np.linalg.solve(eye - rho * links, eye + links) * arguments.effect * spread
    laws = {"placebo": (0 * real, arguments.tries), "real": (real, arguments.real_tries)}
    for method in arguments.by:
        rates = {}
        for law, (response, tries) in laws.items():
            seeds = range(tries // 5 if method == "select_model" else tries)
            rows = Parallel(arguments.n_jobs)(
                delayed(tried)(method, wide, W, response, seed) for seed in seeds
            )
            for (kind, name), rate in pd.DataFrame(rows).mean().items():
                rates.setdefault(f"{law}: {kind}", {})[name] = 100 * rate
        print(markdown(pd.DataFrame(rates).rename_axis(method)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
