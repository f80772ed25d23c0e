"""The growth model of Koroglu and Sun (2016, eq. 19), in PyMC, with weights learned from distance.

    growth = G growth + M log(y60) + x'theta(log openness) + noise,    G = g(z), M = m(z)

Every coefficient is explicit. The priors are those of bayespatial.Model with adjust=False.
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
    income, x, spread = x[:, 0], x - x.mean(axis=0), y.std()
    smooth = bsp.basis(np.log(countries["openness"]))
    by = np.c_[np.ones(n), x]  # what each function of openness multiplies
    nearest = np.median(np.where(apart, distances, np.inf).min(axis=1))
    falling = 0.5 ** np.arange(4)
    with pm.Model() as model:
        z = distances / pm.LogNormal("distance_scale", np.log(nearest), 1)
        laguerre = [1, 1 - z, 1 - 2 * z + z**2 / 2, 1 - 3 * z + 3 * z**2 / 2 - z**3 / 6]
        phi = [apart * pt.exp(-z / 2) * polynomial for polynomial in laguerre]
        alpha = pm.Normal("alpha", 0, falling[1:])
        shape = phi[0] + sum(alpha[j] * phi[j + 1] for j in range(3))
        G = pm.Uniform("rho", -1, 1) * shape / pt.linalg.norm(shape, 2)
        gamma = pm.Exponential("tau_m", income.std() / spread) * pm.Normal("unit_m", 0, falling)
        mu = sum(gamma[j] * (phi[j] @ income) for j in range(4)) / (phi[0].sum() / n)
        mu += x @ pm.Normal("beta", 0, 5 * spread / x.std(axis=0))
        slope = pm.Normal("slope", 0, 5 * spread / (smooth.fixed * by).std(axis=0))
        tau = pm.Exponential("tau", np.sqrt((by**2).mean(axis=0)) / spread)
        u = smooth.sd(np.ones(1))[:, None] * tau * pm.Normal("unit", shape=(8, 4))
        mu += ((smooth.fixed * slope + smooth.random @ u) * by).sum(axis=1)
        # Centring keeps G and the intercept from moving together.
        mu += y.mean() * (1 - G.sum() / n) + pm.Normal("level", 0, 10 * spread) - mu.mean()
        pm.Normal("y", G @ y + mu, pm.HalfNormal("sigma", spread), observed=y)
        pm.Potential("jacobian", 2 * pt.log(pt.diag(pt.linalg.cholesky(np.eye(n) - G))).sum())
    return model


if __name__ == "__main__":
    idata = pm.sample(model=build(*load()), nuts_sampler="nutpie", chains=4, random_seed=1)
    print(az.summary(idata, ["rho", "distance_scale", "alpha", "beta", "sigma"]))
