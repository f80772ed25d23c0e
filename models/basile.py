"""The geoadditive spatial lag model of Basile, Durbán, Mínguez, Montero and Mur (2014), in PyMC.

    log(price) = rho W log(price) + baths + f(age) + f(lot size) + f(living area) + f(place) + noise

Every coefficient is explicit. The priors are those of bayespatial.Model with adjust=False.
"""

import arviz as az
import numpy as np
import pymc as pm

import bayespatial as bsp


def build(houses, W):
    houses = houses.loc[W.ids]
    y, baths = np.log(houses["price"].to_numpy()), houses["baths"].to_numpy()
    smooths = {
        "age": bsp.basis(houses["age"], k=8),
        "lotsize": bsp.basis(np.log(houses["lotsize"])),
        "livingarea": bsp.basis(np.log(houses["livingarea"])),
        "trend": bsp.basis(houses["east"], houses["north"], k=8),
    }
    spread = y.std()
    with pm.Model() as model:
        rho = pm.Uniform("rho", *W.rho_range)
        sigma = pm.HalfNormal("sigma", spread)
        level = pm.Normal("level", 0, 10 * spread)
        beta = pm.Normal("baths", 0, 5 * spread / baths.std())
        # Centring keeps rho and the intercept from moving together.
        mu = y.mean() * (1 - rho * W.sparse.sum() / W.n) + level + beta * (baths - baths.mean())
        for name, smooth in smooths.items():
            slope = pm.Normal(f"slope_{name}", 0, 5 * spread, shape=smooth.fixed.shape[1])
            tau = pm.Exponential(f"tau_{name}", 1 / spread, shape=len(smooth.penalties))
            unit = pm.Normal(f"unit_{name}", shape=smooth.random.shape[1])
            mu += smooth.fixed @ slope + smooth.random @ (smooth.sd(tau) * unit)
        bsp.SAR("y", mu, rho, sigma, W, observed=y)
    return model


if __name__ == "__main__":
    houses = bsp.datasets.lucas(1995)
    W = bsp.Weights.sphere_of_influence(houses, coords=("east", "north"))
    idata = pm.sample(model=build(houses, W), nuts_sampler="nutpie", chains=4, random_seed=1)
    print(az.summary(idata, ["rho", "sigma", "baths", "tau"], filter_vars="like"))
