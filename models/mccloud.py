"""The growth and FDI system of McCloud, Delgado and Kumbhakar (2017), as one joint model in PyMC.

It is the reduced form. An instrument moves its own variable by pull(z), and the other response by
effect(z) times that, where z is corruption, country and period. The errors' covariance is not tied
to the effects, so only the instruments identify them. Unlike bayespatial.System it has one set of
controls for both equations, with constant coefficients. NUTS mixes slowly on the stand-in panel,
whose instruments are weak, so look at the ESS.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayespatial as bsp

CONTROLS = ["log_initial_income", "pop_growth", "investment", "inflation", "government"]
CONTROLS += ["openness", "schooling", "exchange_rate", "log_gdp"]


def build(panel, responses=("growth", "fdi"), movers=("fertility", "log_area"), controls=CONTROLS):
    columns = panel[[*responses, *movers, *controls]]
    y, w, X = np.split(((columns - columns.mean()) / columns.std()).to_numpy(), [2, 4], axis=1)
    smooth = bsp.basis(panel["corruption"])
    bases = {"corruption": np.c_[smooth.fixed, smooth.random * smooth.sd(np.ones(1))]}
    period = pd.factorize(panel["period"], sort=True)[0]  # ordered, so its effects are steps
    walk = np.tri(period.max() + 1, period.max(), -1)[period]
    bases["period"] = (walk - walk.mean(axis=0)) / np.sqrt(walk.var(axis=0).sum())
    country = pd.factorize(panel["iso3"])[0]

    def varying(name, level, scale, by_country=True):
        """A coefficient of each equation, at each row."""
        tau = pm.HalfNormal(f"{name}_tau", scale, shape=(2 + by_country, 2))
        out = pm.Normal(name, 0, level, shape=2)
        for j, (moderator, basis) in enumerate(bases.items()):
            out += basis @ (tau[j] * pm.Normal(f"{name}_{moderator}", shape=(basis.shape[1], 2)))
        if by_country:
            out += (tau[2] * pm.Normal(f"{name}_iso3", shape=(country.max() + 1, 2)))[country]
        return out

    with pm.Model(coords={"equation": list(responses)}) as model:
        # A country's own pull could not be told from its intercept, and would act as an instrument.
        effect, moved = varying("effect", 2.5, 0.2), varying("pull", 2.5, 0.2, False) * w
        mean = varying("intercept", 10, 1) + moved + effect * moved[:, ::-1]
        mean += np.linalg.qr(X)[0] @ pm.Normal("controls", 0, len(X) ** 0.5, shape=(X.shape[1], 2))
        scale, nu = pm.math.exp(varying("log_scale", 2, 0.5)), pm.Gamma("nu", 2, 0.1)
        # A bivariate t, as the first response and then the second given the first.
        first = (y[:, 0] - mean[:, 0]) / scale[:, 0]
        pm.StudentT(responses[0], nu, mu=mean[:, 0], sigma=scale[:, 0], observed=y[:, 0])
        given = mean[:, 1] + pm.Normal("slope", 0, 2.5) * scale[:, 1] * first
        widened = scale[:, 1] * pm.math.sqrt((nu + first**2) / (nu + 1))
        pm.StudentT(responses[1], nu + 1, mu=given, sigma=widened, observed=y[:, 1])
        sds = columns.std().to_numpy()
        pm.Deterministic("average_effect", effect.mean(0) * sds[:2] / sds[1::-1], dims="equation")
    return model


if __name__ == "__main__":
    panel = pd.read_csv(Path(__file__).parent / "data" / "fdi" / "panel.csv")
    idata = pm.sample(tune=500, model=build(panel), nuts_sampler="nutpie", random_seed=1)
    print("The other response's effect on each, in a stand-in for the data with weak instruments:")
    print(az.summary(idata, ["average_effect", "nu"]))
