"""How often 95% intervals of impacts on the response cover fixed true values, in each family.

The true impacts are differences of the expected response in dense algebra. Every fit counts,
converged or not. Under --method ep, data sets that would go to the exact sampler are only counted.

    python -m benchmarks.outcomes.coverage --n-jobs 2 [--data-sets 100] [--rows probit]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from scipy.stats import norm

import bayespatial as bsp
from benchmarks.outcomes.design import CUTS, RHO, TRUTH, latent, observed, places, trend
from benchmarks.study import markdown

UNITS, STEP, TRIALS, NUGGET = 250, 1e-5, 30, 1.0
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
EXPECTED = {
    "probit": lambda m, s: norm.cdf(m / s),
    "tobit": lambda m, s: m * norm.cdf(m / s) + s * norm.pdf(m / s),
    "poisson": lambda m, s: np.exp(m + s**2 / 2),
    "logit": lambda m, s: WEIGHTS @ expit(m + np.outer(NODES, s)) / WEIGHTS.sum(),
    "ordered": lambda m, s: sum(norm.cdf((m - cut) / s) for cut in CUTS),
    "negbin": lambda m, s: np.exp(m + s**2 / 2),
}
# The family of the data, and the options of the fit.
ROWS = {family: (family, {"family": family}) for family in TRUTH} | {
    "binomial": ("logit", {"family": "logit", "trials": "n"}),
    "overdispersed binomial": ("logit", {"family": "logit", "trials": "n"}),
    "negbin as poisson": ("negbin", {"family": "poisson"}),
    "negbin as textbook poisson": ("negbin", {"family": "poisson", "adjust": False}),
    "probit as normal": ("probit", {}),
    "tobit as normal": ("tobit", {}),
    "poisson as normal": ("poisson", {}),
}


def true_impacts(family, data, W, nugget):
    S = np.linalg.inv(np.eye(W.n) - RHO * W.sparse.toarray())
    now, sd, out = trend(family, data), TRUTH[family][-1] * np.linalg.norm(S, axis=1), {}
    sd = np.hypot(sd, nugget)
    for name, ends, width in (("x", (data["x"] + STEP, data["x"]), STEP), ("d", (1, 0), 1)):
        changes = [trend(family, data.assign(**{name: end})) - now for end in ends]
        alone = [EXPECTED[family](S @ now + S.diagonal() * change, sd).mean() for change in changes]
        every = [EXPECTED[family](S @ (now + change), sd).mean() for change in changes]
        direct, total = (alone[0] - alone[1]) / width, (every[0] - every[1]) / width
        out |= {
            (name, "direct"): direct,
            (name, "indirect"): total - direct,
            (name, "total"): total,
        }
    return pd.Series(out)


def judged(row, seed, units=UNITS, method="auto", is_smooth=False):
    warnings.simplefilter("ignore")
    (family, options), W = ROWS[row], places(units)
    rng = np.random.default_rng([list(TRUTH).index(family), seed])
    data, z = latent(family, W, rng)
    trials = TRIALS if "trials" in options else 1
    nugget = NUGGET * row.startswith("overdispersed")
    z += nugget * rng.normal(size=units)
    y = sum(observed(family, z, rng) for _ in range(trials))
    truth = trials * true_impacts(family, data, W, nugget)
    formula = "y ~ x + d + " + ("s(v, k=8)" if is_smooth else "sin(v)")
    model = bsp.Model(formula, data.assign(y=y, n=trials), lag=W, **options)
    try:
        fit = model.sample(200, chains=2, seed=seed, method=method, progressbar=False)
    except bsp.BayespatialError as error:
        return {
            "fell back": (gave_way := "cannot be trusted" in str(error)),
            "failed": not gave_way,
        }
    table, rho = fit.impacts(["x", "d"]), fit.summary().loc["rho"]
    covers = (table["lower"] <= truth) & (truth <= table["upper"])
    return (
        {"rho": rho["lower"] <= RHO <= rho["upper"]}
        | {" ".join(name): does for name, does in covers.items()}
        | {"bias of rho": rho["estimate"] - RHO, "sd of rho": rho["sd"]}
        | {"fell back": bool(fit.info.get("fallback")), "failed": False}
        | {"R-hat above 1.05": fit.diagnostics["r_hat"].max() > 1.05}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--units", type=int, default=UNITS)
    parser.add_argument("--method", choices=["auto", "ep"], default="auto")
    parser.add_argument("--smooth", action="store_true", help="learn the curve in v")
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    for row in arguments.rows:
        seeds = range(arguments.data_sets)
        tasks = (
            delayed(judged)(row, seed, arguments.units, arguments.method, arguments.smooth)
            for seed in seeds
        )
        found = pd.DataFrame(Parallel(arguments.n_jobs)(tasks)).astype(float)
        print(markdown(found.mean().round(3).to_frame(row).T), flush=True)


if __name__ == "__main__":
    main()
