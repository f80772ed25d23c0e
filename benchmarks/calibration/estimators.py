"""How often the reference estimators' intervals and tests are wrong, with their power beside.

python -m benchmarks.calibration.estimators [DESIGN ...] [--replications 300]

For an interval, "wrong" is how often it leaves out the truth, and "power" how often 0.
For a test they are how often it rejects at 5% a valid instrument, and an invalid one.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import markdown

QUIETLY = {"n_jobs": 1, "progressbar": False}


def missed(fit, row, truth):
    lower, upper = fit.summary().loc[row, ["lower", "upper"]]
    return not lower < truth < upper, not lower < 0 < upper


def town(rng, n, clusters):
    """Errors whose variance follows x. With clusters, they and the regressors share a shock."""
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "z", "w", "v", "e"])
    data[["east", "north"]], data["g"] = rng.random((n, 2)), np.arange(n) % (clusters or n)
    data["e"] *= (0.3 + abs(data["x"]) + abs(data["w"])) / 2
    if clusters:
        data[["x", "z", "w", "e"]] += 0.7 * rng.normal(size=(clusters, 4))[data["g"]]
    W = bsp.Weights.knn(data, coords=("east", "north"), k=5)
    return data, W, np.linalg.inv(np.eye(n) - 0.4 * W.sparse.toarray())


def treated(rng, clusters, some):
    """A law in some units of a panel whose errors are random walks."""
    unit, year = np.divmod(np.arange(10 * clusters), 10)
    data = pd.DataFrame({"unit": unit, "year": year, "law": 1.0 * ((unit < some) & (year > 4))})
    data["y"] = 3 * data["law"] + rng.normal(size=(clusters, 10)).cumsum(axis=1).ravel()
    model = bsp.Model("y ~ law + fe(unit) + fe(year)", data, id="unit", time="year")
    return {"ols": missed(model.estimate("ols"), "law", 3)}


def common_shocks(rng, periods):
    unit, year = np.divmod(np.arange(20 * periods), periods)
    shocks = rng.normal(size=(2, periods + 1))
    x, e = (shocks[:, 1:] + 0.5 * shocks[:, :-1])[:, year] + rng.normal(size=(2, len(unit)))
    data = pd.DataFrame({"unit": unit, "year": year, "x": x, "y": 0.6 * x + e})
    model = bsp.Model("y ~ x + fe(unit)", data, id="unit", time="year")
    options = {
        "Driscoll-Kraay": {"covariance": "driscoll-kraay"},
        "two-way": {"cluster": ["unit", "year"]},
    }
    return {name: missed(model.estimate("ols", **o), "x", 0.6) for name, o in options.items()}


def endogenous(rng, clusters):
    data, W, multiplier = town(rng, 300, clusters)
    data["q"] = data["z"] + 0.5 * data["w"] + data["v"]
    data["y"] = multiplier @ (data["x"] + data["q"] + 0.5 * data["v"] + data["e"])
    options = {"lag": W, "instruments": {"q": ["z", "w"]}, "cluster": "g" if clusters else None}
    tables = data, data.assign(y=data["y"] + multiplier @ (0.5 * data["w"]))
    models = [bsp.Model("y ~ x + q", table, **options) for table in tables]
    fits = [model.estimate("2sls", lags=1) for model in models]
    checks = [m.estimate("control_function", bootstrap=0).instrument_check for m in models]
    return {
        "2sls, q": missed(fits[0], "q", 1),
        "2sls, rho": missed(fits[0], "rho", 0.4),
        "Hansen's J": [fit.j_p_value < 0.05 for fit in fits],
        "instrument_check": [check.loc["w", "p_value"] < 0.05 for check in checks],
    }


def resampled(rng, clusters):
    data, W, multiplier = town(rng, 200, clusters)
    data["y"] = multiplier @ (data["x"] + data["z"] + data["e"])
    model = bsp.Model("y ~ x + z", data, lag=W, cluster="g" if clusters else None)
    fit = model.estimate("control_function", control="linear", bootstrap=99, **QUIETLY)
    return {
        "control function, x": missed(fit, "x", 1),
        "control function, rho": missed(fit, "rho", 0.4),
    }


def series(rng, clusters):
    data = town(rng, 200, clusters)[0]
    decay = bsp.Decay.from_coords(data, ("east", "north"), k=1)
    data["y"] = data["x"] + data["z"] + data["e"]
    model = bsp.Model("y ~ x + z", data, lag=decay, cluster="g" if clusters else None)
    return {"np2sls, x": missed(model.estimate("np2sls", bootstrap=99, **QUIETLY), "x", 1)}


def moments(rng, clusters):
    data, W, multiplier = town(rng, 200, clusters)
    rows, cluster = {}, "g" if clusters else None
    for role, name, y in (
        ("lag", "rho", multiplier @ (data["x"] + data["e"])),
        ("error", "lambda", data["x"] + multiplier @ data["e"]),
    ):
        fit = bsp.Model("y ~ x", data.assign(y=y), cluster=cluster, **{role: W}).estimate("gmm")
        rows |= {f"gmm, {name}": missed(fit, name, 0.4), f"gmm with {role}, x": missed(fit, "x", 1)}
    return rows


def regions(rng):
    data, W, multiplier = town(rng, 250, 0)
    data["region"] = data["east"] // 0.2 + 5 * (data["north"] // 0.2)
    data["y"] = multiplier @ (
        data["x"] + data["e"] + rng.normal(size=25)[data["region"].astype(int)]
    )
    model = bsp.Model("y ~ x + C(region)", data, lag=W)
    textbook = model.estimate("ml", adjust=False, robust=False)
    return {
        "ml, rho": missed(model.estimate("ml"), "rho", 0.4),
        "R's ml, rho": missed(textbook, "rho", 0.4),
    }


DESIGNS = {
    **{
        f"treated-{k}-of-{n}": partial(treated, clusters=n, some=k)
        for n, k in [(6, 3), (40, 1), (40, 2), (40, 4), (40, 20)]
    },
    **{f"periods-{n}": partial(common_shocks, periods=n) for n in (8, 25)},
    **{
        f"{design.__name__}-{n or 'rows'}": partial(design, clusters=n)
        for design in (endogenous, moments, resampled, series)
        for n in (0, 10)
    },
    "regions": regions,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    parser.add_argument("--replications", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    rates = {}
    for design in arguments.designs:
        runs = [DESIGNS[design](np.random.default_rng(i)) for i in range(arguments.replications)]
        rates |= {
            (design, row): 100 * np.mean([run[row] for run in runs], axis=0) for row in runs[0]
        }
    table = pd.DataFrame(rates, index=["wrong, %", "power, %"]).T
    print(markdown(table.rename_axis(["design", "method"])))
