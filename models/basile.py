"""The geoadditive spatial lag model of Basile, Durbán, Mínguez, Montero and Mur (2014), in PyMC.

    log(price) = rho W log(price) + baths + f(age) + f(lot size) + f(living area) + f(place) + noise

It is the notebook's PS-SAR for 1995, with the priors that bayespatial.Model has by default.
Its intervals are those of robust=False.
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
        terms = {"level": (1, 10 * spread)}  # each has its columns and the sd of its prior
        terms["baths"] = baths - baths.mean(), 5 * spread / baths.std()
        for name, smooth in smooths.items():
            tau = pm.Exponential(f"tau_{name}", 1 / spread, shape=len(smooth.penalties))
            terms[f"slope_{name}"] = smooth.fixed, 5 * spread
            terms[f"curve_{name}"] = smooth.random, smooth.sd(tau)
        # The level is the mean response's gap from that of the data.
        offset = y.mean() * (1 - rho * W.sparse.sum() / W.n)
        mu = bsp.linear_predictor(terms, y, sigma, rho=rho, W=W, offset=offset, adjust=True)
        bsp.SAR("y", mu, rho, sigma, W, observed=y)
    return model


if __name__ == "__main__":
    houses = bsp.datasets.lucas(1995)
    W = bsp.Weights.sphere_of_influence(houses, coords=("east", "north"))
    options = {"tune": 400, "chains": 4, "nuts_sampler": "nutpie", "random_seed": 1}
    idata = pm.sample(500, model=build(houses, W), **options)
    taus = [f"tau_{name}" for name in ("age", "lotsize", "livingarea", "trend")]
    print(az.summary(idata, ["rho", "sigma", "baths", *taus]))
