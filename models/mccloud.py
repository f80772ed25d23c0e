"""The growth and FDI system of McCloud, Delgado and Kumbhakar (2017), as one joint model in PyMC.

It is the reduced form that bayespatial.System samples. An instrument moves its own response by
`pull`, and the other by `effect` times that, so nothing else identifies the average effects. The
coefficients vary with corruption, period and country. To stay short, it gives both equations the
same controls, with constant coefficients, its taus are half-normal, and its pilot is a ridge fit.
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
    smooth, country = bsp.basis(panel["corruption"]), pd.factorize(panel["iso3"])[0]
    period = pd.factorize(panel["period"], sort=True)[0]  # ordered, so its effects are steps
    walk = np.tri(period.max() + 1, period.max(), -1)[period]
    bases = [smooth.fixed, smooth.random * smooth.sd(np.ones(1)), walk]
    B = np.hstack([(b - b.mean(0)) / np.sqrt(b.var(0).sum()) for b in bases])
    owners = np.repeat(np.eye(3), [b.shape[1] for b in bases], axis=0)
    # The pilot fixes rough responses for the varying effects to multiply, and rough effects.
    E = np.c_[w, X, B * w[:, :1], B * w[:, 1:]]
    b = np.linalg.solve(E.T @ E + 20 * np.diag(np.arange(E.shape[1]) >= 2 + X.shape[1]), E.T @ y)
    fitted, rough = E @ b, b[1::-1].diagonal() / b.diagonal()[::-1]
    Q = np.linalg.qr(np.c_[np.ones(len(y)), X])[0] * len(y) ** 0.5

    with pm.Model(coords={"equation": list(responses)}) as model:
        # Eight things vary: each equation's effect, pull, intercept and log scale, in pairs.
        sds, swap = np.repeat([0.2, 0.2, 1, 0.2], 2), np.eye(2)[::-1]
        tau, by_country = pm.HalfNormal("tau", sds, shape=(3, 8)), pm.HalfNormal("iso3_tau", sds)
        smooths = B @ (owners @ tau * pm.Normal("scores", shape=(B.shape[1], 8)))
        groups = (by_country * pm.Normal("iso3", shape=(country.max() + 1, 8)))[country]
        effect, pull = pm.Normal("effect", 0, 2.5, shape=2), pm.Normal("pull", 0, 2.5, shape=2)
        mean = pull * w + effect * (pull * w @ swap)
        mean += Q @ pm.Normal("levels", 0, 10, shape=(Q.shape[1], 2))
        # Through `effect` itself, the priors of the varying terms would act as instruments.
        times, home = np.c_[fitted @ swap, w, np.ones_like(y), 0 * y], np.tile(np.eye(2), (4, 1))
        onward = home @ swap * rough * (np.arange(8) < 4)[:, None]
        tie = pm.Normal("tie") * np.outer(np.eye(8)[4], [0, 1])  # of a country's two intercepts
        mean += smooths * times @ (home + onward) + groups * times @ (home + tie)
        logs = pm.Normal("log_scale", 0, 2, shape=2) + (smooths + groups)[:, 6:]
        scale, nu = pm.math.exp(logs), pm.Gamma("nu", 2, 0.1)
        # A bivariate t, as the first response and then the second given the first.
        first = y[:, 0] - mean[:, 0]
        pm.StudentT(responses[0], nu, mu=mean[:, 0], sigma=scale[:, 0], observed=y[:, 0])
        given = mean[:, 1] + pm.Normal("kappa", 0, 3) * first
        widened = scale[:, 1] * pm.math.sqrt((nu + (first / scale[:, 0]) ** 2) / (nu + 1))
        pm.StudentT(responses[1], nu + 1, mu=given, sigma=widened, observed=y[:, 1])
        sds = columns.std().to_numpy()
        pm.Deterministic("average_effect", effect * sds[:2] / sds[1::-1], dims="equation")
    return model


if __name__ == "__main__":
    panel = pd.read_csv(Path(__file__).parent / "data" / "fdi" / "panel.csv")
    options = {"nuts_sampler": "nutpie", "target_accept": 0.95, "random_seed": 1}
    idata = pm.sample(tune=500, model=build(panel), **options)
    print("The other response's effect on each, in a stand-in for the data with weak instruments:")
    print(az.summary(idata, ["average_effect", "nu"]))
