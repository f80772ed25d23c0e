"""The growth model of Koroglu and Sun (2016, eq. 19), in PyMC, with weights learned from distance.

    growth = G growth + M log(y60) + x'theta(log openness) + noise,    G = g(z), M = m(z)

It is the notebook's default model, which has the row sums of G as a control, so that the unit
of income does not matter. Its intervals are those of robust=False.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayespatial as bsp


def load():
    """The countries, and the great-circle distances between their capitals in km."""
    countries = bsp.read_table(Path(__file__).parent / "data/growth/countries.csv", id="iso3")
    lon, lat = np.radians(countries[["lon", "lat"]].to_numpy()).T
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    chords = np.linalg.norm(points[:, None] - points, axis=-1)
    return countries, 2 * 6371 * np.arcsin(chords / 2)


def build(countries, distances):
    y, n, apart = countries["growth"].to_numpy(), len(countries), 1 - np.eye(len(countries))
    x = np.log(countries[["y60", "saving", "labour_growth"]].to_numpy() + [0, 0, 0.05])
    x, spread = x - x.mean(axis=0), y.std()
    smooth, by = bsp.basis(np.log(countries["openness"])), np.c_[np.ones(n), x]
    slopes, curves = smooth.fixed * by, (by[:, :, None] * smooth.random[:, None]).reshape(n, -1)
    nearest = np.median(np.where(apart, distances, np.inf).min(axis=1))
    sums = (apart * np.exp(-distances / (2 * nearest))).sum(axis=1)
    with pm.Model() as model:
        z = distances / pm.LogNormal("distance_scale", np.log(nearest), 1)
        laguerre = [1, 1 - z, 1 - z * (2 - z / 2), 1 - z * (3 - z * (3 / 2 - z / 6))]
        phi = [apart * pt.exp(-z / 2) * polynomial for polynomial in laguerre]
        alpha = pm.Normal("alpha", 0, 0.5 ** np.arange(1, 4))
        G = phi[0] + sum(alpha[j] * phi[j + 1] for j in range(3))
        G /= bsp.spectral_radius(G)
        lags = pt.stack([matrix @ x[:, 0] for matrix in phi], axis=1) / (phi[0].sum() / n)
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", spread)
        tau = pm.Exponential("tau", np.sqrt((by**2).mean(axis=0)) / spread)
        tau_m = pm.Exponential("tau_m", x[:, 0].std() / spread)
        terms = {"level": (1, 10 * spread), "beta": (x, 5 * spread / x.std(axis=0))}
        terms["slope"] = slopes - slopes.mean(axis=0), 5 * spread / slopes.std(axis=0)
        sds = (tau[:, None] * smooth.sd(np.ones(1))).ravel()
        terms["curve"] = curves - curves.mean(axis=0), sds
        terms["m"] = lags - lags.mean(axis=0), tau_m * 0.5 ** np.arange(4)
        terms["sums"] = G.sum(axis=1) - G.sum() / n, 5 * spread * sums.mean() / sums.std()
        offset = y.mean() * (1 - rho * G.sum(axis=1))
        mu = bsp.linear_predictor(terms, y, sigma, rho=rho, W=G, offset=offset, adjust=True)
        bsp.SAR("y", mu, rho, sigma, G, observed=y)
    return model


if __name__ == "__main__":
    options = {"tune": 300, "chains": 2, "nuts_sampler": "nutpie", "random_seed": 1}
    idata = pm.sample(1200, model=build(*load()), **options)
    print(az.summary(idata, ["rho", "distance_scale", "alpha", "beta", "sigma"]))
