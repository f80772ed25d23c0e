"""The productivity equation of Debarsy and Ertur (2016, eq. 26), in PyMC, for each of 3 matrices.

    ln TFP = rho W ln TFP + investment + R&D + labour growth + noise of a modelled variance

These are the notebook's posteriors, with the priors, the control and the variance of
bayespatial.select_weights. Their intervals are those of robust=False.
The 55 countries are a public stand-in for the paper's data; see data/growth/SOURCES.md.
"""

from pathlib import Path

import arviz as az
import numpy as np
import nutpie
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
        W = candidates[name].sparse
        countries[f"feedback_{name}"] = (W * W.T).sum(axis=1)
    return countries, candidates


def as_data(W):
    """The matrix at spectral radius 1, and the end of rho's range."""
    return {"W": W.sparse.toarray() * W.rho_range[1], "bound": np.array(W.rho_range[1])}


def build(countries, W, heteroskedastic=True):
    countries = countries.loc[W.ids]
    y, growth = countries["ln_tfp"].to_numpy(), countries["labour_growth"] + 0.05
    x = np.log(np.c_[countries["investment_share"] / growth, countries["rd_share"], growth])
    # The log sd is linear in the ranks of the regressors and of each matrix's feedback.
    ranks = countries.filter(like="feedback").assign(**dict(zip("abc", x.T))).rank().to_numpy()
    ranks = (ranks - ranks.mean(axis=0)) / np.ptp(ranks, axis=0)
    x, spread = x - x.mean(axis=0), y.std()
    with pm.Model() as model:
        G, bound = (pm.Data(name, value) for name, value in as_data(W).items())
        strength, sigma = pm.Uniform("strength", -1, 1), pm.HalfNormal("sigma", spread)
        pm.Deterministic("rho", strength * bound)
        if heteroskedastic:
            sigma *= pm.math.exp(ranks @ pm.Normal("log_sd", 0, 3**0.5, shape=ranks.shape[1]))
        terms = {"level": (1, 10 * spread)}  # each has its columns and the sd of its prior
        for name, column in zip(["investment", "rd", "labour"], x.T):
            terms[name] = column, 5 * spread / column.std()
        # The rows of W sum to a multiple of human capital. That control frees rho from y's unit.
        capital = countries["human_capital"].to_numpy()
        terms["row_sums"] = capital - capital.mean(), 5 * spread / capital.std()
        offset = y.mean() * (1 - strength * G.sum(axis=1))
        mu = bsp.linear_predictor(terms, y, sigma, rho=strength, W=G, offset=offset, adjust=True)
        bsp.SAR("y", mu, strength, sigma, G, observed=y)
    return model


if __name__ == "__main__":
    countries, candidates = load()
    compiled = nutpie.compile_pymc_model(build(countries, candidates["trade"]))
    for name, W in candidates.items():
        idata = nutpie.sample(compiled.with_data(**as_data(W)), chains=4, seed=1)
        print(f"Weights by {name}, on a public stand-in for the paper's data")
        print(az.summary(idata, ["rho", "sigma", "investment", "rd", "labour"]))
