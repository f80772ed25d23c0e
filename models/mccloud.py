"""The growth and FDI system of McCloud, Delgado and Kumbhakar (2017), as one joint model in PyMC.

It is the reduced form that bayespatial.System samples. An instrument moves its own response by
`pull`, and the other by `effect` times that, so nothing else identifies the average effects. The
coefficients vary with corruption, period and country. To stay short, it gives both equations the
same controls, with constant coefficients, and its pilot is a plain ridge regression.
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
    bases = {"line": smooth.fixed, "curve": smooth.random * smooth.sd(np.ones(1))}
    bases["period"] = np.tri(period.max() + 1, period.max(), -1)[period]
    bases = {name: (b - b.mean(0)) / np.sqrt(b.var(0).sum()) for name, b in bases.items()}
    # The pilot fixes rough responses for the varying effects to multiply, and rough effects.
    E = np.column_stack([w, X, *(b * x[:, None] for b in bases.values() for x in w.T)])
    b = np.linalg.solve(E.T @ E + 20 * np.diag(np.arange(E.shape[1]) >= 2 + X.shape[1]), E.T @ y)
    fitted, rough = E @ b, (b[:2][::-1].diagonal() / b.diagonal()[::-1])
    Q = np.linalg.qr(np.c_[np.ones(len(y)), X])[0] * len(y) ** 0.5

    def varying(name, sd, moderators=bases):
        """Each equation's departure from its average coefficient, at each row."""
        sizes = (len(moderators), 2)
        tau = pm.HalfNormal(f"{name}_tau", sd, shape=sizes)
        if name in ("effect", "pull"):  # a slope's variation is usually near 0
            tau = tau * pm.HalfNormal(f"{name}_mixing", shape=sizes)
        each = {k: pm.Normal(f"{name}_{k}", shape=(m.shape[1], 2)) for k, m in moderators.items()}
        return sum(m @ each[k] * tau[j] for j, (k, m) in enumerate(moderators.items()))

    def by_country(name, sd):
        effects = pm.Normal(f"{name}_iso3", shape=(country.max() + 1, 2))
        return (pm.HalfNormal(f"{name}_iso3_tau", sd, shape=2) * effects)[country]

    with pm.Model(coords={"equation": list(responses)}) as model:
        effect, pull = pm.Normal("effect", 0, 2.5, shape=2), pm.Normal("pull", 0, 2.5, shape=2)
        mean = pull * w + effect * (pull * w)[:, ::-1]
        mean += Q @ pm.Normal("levels", 0, 10, shape=(Q.shape[1], 2)) + varying("intercept", 1)
        # Through `effect` itself, the priors of these terms would act as instruments.
        moved = varying("effect", 0.35) * fitted[:, ::-1] + varying("pull", 0.35) * w
        mean += moved + rough * moved[:, ::-1]
        mean += by_country("effect", 0.2) * fitted[:, ::-1] + by_country("pull", 0.2) * w
        shifts = by_country("intercept", 1)
        mean += shifts + pm.Normal("tie") * shifts[:, ::-1] * [0, 1]
        logs = pm.Normal("log_scale", 0, 2, shape=2) + varying("scale", 0.2)
        scale, nu = pm.math.exp(logs + by_country("scale", 0.3)), pm.Gamma("nu", 2, 0.1)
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
