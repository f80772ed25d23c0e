"""The productivity equation of Debarsy and Ertur (2016, eq. 26), in PyMC, for one matrix.

    ln TFP = rho W ln TFP + investment + R&D + labour growth + noise

The 55 countries are a public stand-in for the paper's data; see data/growth/SOURCES.md. Every
coefficient is explicit. The priors are those of bayespatial.Model with adjust=False.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import bayespatial as bsp


def load():
    """The countries, and the three matrices: human capital times shares of a similarity."""
    folder = Path(__file__).parent / "data" / "growth"
    countries = bsp.read_table(folder / "tfp.csv", id="iso3")
    pairs = bsp.read_table(folder / "pairs.csv")
    pairs["kinship"] = np.exp(-pairs["genetic_distance_approx"])
    candidates = {}
    similarities = {"genetic": "kinship", "language": "language_proximity", "trade": "imports"}
    for name, value in similarities.items():
        ends = ("origin", "destination")
        shares = bsp.Weights.from_pairs(pairs, *ends, value, ids=countries.index, gaps="zero")
        candidates[name] = shares.scale_rows(countries["human_capital"], normalize="minmax")
    return countries, candidates


def build(countries, W, heteroskedastic=False):
    """With `heteroskedastic`, the log sd is linear in the regressors."""
    countries = countries.loc[W.ids]
    y, growth = countries["ln_tfp"].to_numpy(), countries["labour_growth"] + 0.05
    x = np.log(np.c_[countries["investment_share"] / growth, countries["rd_share"], growth])
    x, spread = x - x.mean(axis=0), y.std()
    with pm.Model(coords={"term": ["investment", "rd", "labour"]}) as model:
        rho = pm.Uniform("rho", *W.rho_range)
        sigma = pm.HalfNormal("sigma", spread)
        if heteroskedastic:
            sigma *= pm.math.exp(x @ pm.Normal("log_sd", 0, 1 / x.std(axis=0), dims="term"))
        level = pm.Normal("level", 0, 10 * spread)
        beta = pm.Normal("beta", 0, 5 * spread / x.std(axis=0), dims="term")
        # Centring keeps rho and the intercept from moving together.
        mu = y.mean() * (1 - rho * W.sparse.sum() / W.n) + level + x @ beta
        bsp.SAR("y", mu, rho, sigma, W, observed=y)
    return model


if __name__ == "__main__":
    countries, candidates = load()
    model = build(countries, candidates["trade"])
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, random_seed=1)
    print("Weights by trade, on a public stand-in for the paper's data")
    print(az.summary(idata, ["rho", "sigma", "beta"]))
