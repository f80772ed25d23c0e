"""How often 95% intervals of impacts on the response cover fixed true values, in each family.

The true impacts are differences of the expected response in dense algebra. Every fit counts,
converged or not. One that would go to the exact sampler is counted as failed.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import bayespatial as bsp
from benchmarks.outcomes.design import CUTS, RHO, TRUTH, latent, observed, places, trend
from benchmarks.study import Run, averaged, scored, table, tabled

STEP = 1e-5
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
EXPECTED = {
    "probit": lambda m, s: norm.cdf(m / s),
    "tobit": lambda m, s: m * norm.cdf(m / s) + s * norm.pdf(m / s),
    "poisson": lambda m, s: np.exp(m + s**2 / 2),
    "logit": lambda m, s: WEIGHTS @ expit(m + np.outer(NODES, s)) / WEIGHTS.sum(),
    "ordered": lambda m, s: sum(norm.cdf((m - cut) / s) for cut in CUTS),
    "negbin": lambda m, s: np.exp(m + s**2 / 2),
}
FAMILIES = {"probit": "probit", "Tobit": "tobit", "ordered": "ordered", "logit": "logit"}
FAMILIES |= {"counts": "poisson", "negative binomial": "negbin"}


def true_impacts(family, data, W):
    S = np.linalg.inv(np.eye(W.n) - RHO * W.sparse.toarray())
    now, sd, out = trend(family, data), TRUTH[family][-1] * np.linalg.norm(S, axis=1), {}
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


def data_set(family, W, seed):
    rng = np.random.default_rng([list(TRUTH).index(family), seed])
    data, z = latent(family, W, rng)
    rng.normal(size=W.n)  # the tables' streams of random numbers skip these
    return data.assign(y=observed(family, z, rng))


def trial(family, W, seed):
    data = data_set(family, W, seed)
    model = bsp.Model("y ~ x + d + sin(v)", data, lag=W, family=family)
    fit = model.sample(200, chains=2, seed=seed, method="ep", progressbar=False)
    rho, truth = fit.summary().loc[["rho"]], true_impacts(family, data, W)
    impacts = scored(fit.impacts(["x", "d"]).loc[truth.index], truth)
    impacts.index = impacts.index.map(", ".join)
    return pd.concat([scored(rho, RHO).assign(sd=rho["sd"]).rename({"rho": "ρ"}), impacts])


@table
def families(run: Run) -> pd.DataFrame:
    rows, W = {}, places(run.size(250, 100))
    for name, family in run.some(FAMILIES).items():
        means = averaged(run.replicated(partial(trial, family, W), 120))
        rows[name] = {
            **means["covers"].map("{:.0f}".format),
            "Bias of ρ": f"{means['bias']['ρ']:+.2f}",
            "Its posterior sd": f"{means['sd']['ρ']:.2f}",
        }
    return tabled(rows, "Data")


@table
def as_normal(run: Run) -> pd.DataFrame:
    def judged(family, seed):
        model = bsp.Model("y ~ x + d + s(v, k=8)", data_set(family, W, seed), lag=W)
        fit = model.sample(run.size(200, 25), chains=2, seed=seed, progressbar=False)
        return scored(fit.summary().loc[["rho"]], RHO)

    rows, W = {}, places(200)
    for name in run.size(["probit", "Tobit", "counts"], ["probit"]):
        means = averaged(run.replicated(partial(judged, FAMILIES[name]), 200))
        rows[name] = {"ρ": f"{means['covers']['rho']:.0f}"}
    return tabled(rows, "Data")
