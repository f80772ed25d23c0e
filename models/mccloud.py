"""The growth and FDI system of McCloud, Delgado and Kumbhakar (2017), in PyMC.

    y = effect(z) e + b(z)'x + error,      e = pi(z)'(x, instrument) + v

for (y, e) = (growth, fdi) and (fdi, growth), where z is corruption, country and period. Each pair
has a limited-information likelihood: the error is regressed on v, with a slope that varies too.
Every coefficient is explicit, and the priors follow the defaults of bayespatial.System.

The panel is a public stand-in for the paper's data, and its instruments are weak.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayespatial as bsp

GROWTH = ["log_initial_income", "pop_growth", "investment", "inflation", "government", "openness"]
FDI = ["schooling", "openness", "inflation", "exchange_rate", "log_gdp"]


def equation(panel, response, regressor, controls, instrument):
    columns = panel[[response, regressor, instrument, *controls]]
    y, e, w, *X = ((columns - columns.mean()) / columns.std(ddof=0)).to_numpy().T
    X, k = np.column_stack(X), len(controls)
    country, period = (pd.factorize(panel[name], sort=True)[0] for name in ("iso3", "period"))
    smooth = bsp.basis(panel["corruption"])
    line, curve = smooth.fixed[:, 0], smooth.random * smooth.sd(np.ones(1))
    whole = np.c_[line, curve]  # a slope's straight line is shrunk too
    walk = np.tri(period.max() + 1, period.max(), -1)  # periods are ordered, so effects are steps
    walk = (walk - walk.mean(axis=0)) / np.sqrt(walk.var(axis=0).sum())

    def varying(name, scale, size=1, spline=whole, countries=True):
        """How `size` coefficients depart from their levels, at each row."""

        def effects(moderator, number):
            tau = pm.HalfNormal(f"{name}_tau_{moderator}", scale, shape=size)
            return tau * pm.Normal(f"{name}_{moderator}", shape=(number, size))

        out = spline @ effects("corruption", spline.shape[1])
        out += (walk @ effects("period", period.max()))[period]
        return out + effects("country", country.max() + 1)[country] if countries else out

    def exogenous(name, share):
        """The constant part of a regression on the controls, and the part that varies."""
        levels = pm.Normal(name, 0, 10, shape=k + 2)
        moving = levels[1] * line + varying(f"{name}_intercept", 1, spline=curve)[:, 0]
        return levels[0] + X @ levels[2:], moving + (X * varying(f"{name}_x", share, k)).sum(axis=1)

    def log_scale(name):
        levels = pm.Normal(name, 0, [2, 0.5])
        return levels[0] + levels[1] * line + varying(name, 0.5, spline=curve)[:, 0]

    def share(values, terms):
        """All the slopes together vary about as much as the bulk of the response."""
        return np.clip(np.subtract(*np.percentile(values, [75, 25])) / 1.349, 0.25, 1) / terms**0.5

    first, second = share(e, 3 * k + 2), share(y, 3 * k + 6)
    constant, shared = exogenous("first", first)
    pull = pm.Normal("pull", 0, 2.5) + varying("pull", first, countries=False)[:, 0]
    v = e - constant - shared - pull * w
    # The effect multiplies the fitted e, and kappa the rest, so only the fit identifies it.
    levels = pm.Normal("links", 0, 2.5, shape=2)
    links = levels + varying("links", second, 2)
    effect, kappa = links[:, 0], links[:, 1]
    # A country's own terms are as endogenous as its errors. Else they would act as instruments.
    mean = sum(exogenous("second", second)) + (levels[1] - levels[0]) * shared
    u = y - mean - effect * (e - v) - kappa * v
    nu, scales = pm.Gamma("nu", 2, 0.1), [log_scale("scale_v"), log_scale("scale_u")]
    distance = (v / pm.math.exp(scales[0])) ** 2 + (u / pm.math.exp(scales[1])) ** 2
    pm.Potential(
        "bivariate_t", (-sum(scales) - (nu / 2 + 1) * pm.math.log(1 + distance / nu)).sum()
    )
    effect = pm.Deterministic("effect", effect * panel[response].std() / panel[regressor].std())
    pm.Deterministic("average_effect", effect.mean())


def build(panel, instrument="fertility"):
    with pm.Model() as model:
        with pm.Model("growth"):
            equation(panel, "growth", "fdi", GROWTH, "log_area")
        with pm.Model("fdi"):
            equation(panel, "fdi", "growth", FDI, instrument)
    return model


if __name__ == "__main__":
    panel = pd.read_csv(Path(__file__).parent / "data" / "fdi" / "panel.csv")
    idata = pm.sample(model=build(panel), nuts_sampler="nutpie", chains=4, random_seed=1)
    print("A stand-in for the paper's data, with weak instruments:")
    print(az.summary(idata, ["average_effect", "::nu"], filter_vars="like"))
