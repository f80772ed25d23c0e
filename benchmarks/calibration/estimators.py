"""How often the reference estimators' intervals and tests are wrong, with their power beside.

For an interval, "wrong" is how often it leaves out the truth, and "power" how often 0.
For a test they are how often it rejects at 5% a valid instrument, and an invalid one.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, table, tabled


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
    return {'`"ols"`': missed(model.estimate("ols"), "law", 3)}


def common_shocks(rng, periods):
    unit, year = np.divmod(np.arange(20 * periods), periods)
    shocks = rng.normal(size=(2, periods + 1))
    x, e = (shocks[:, 1:] + 0.5 * shocks[:, :-1])[:, year] + rng.normal(size=(2, len(unit)))
    data = pd.DataFrame({"unit": unit, "year": year, "x": x, "y": 0.6 * x + e})
    model = bsp.Model("y ~ x + fe(unit)", data, id="unit", time="year")
    options = {
        "Driscoll-Kraay": {"covariance": "driscoll-kraay"},
        "two-way clusters": {"cluster": ["unit", "year"]},
    }
    return {name: missed(model.estimate("ols", **o), "x", 0.6) for name, o in options.items()}


def endogenous(rng):
    data, W, multiplier = town(rng, 300, 0)
    data["q"] = data["z"] + 0.5 * data["w"] + data["v"]
    data["y"] = multiplier @ (data["x"] + data["q"] + 0.5 * data["v"] + data["e"])
    options = {"lag": W, "instruments": {"q": ["z", "w"]}}
    tables = data, data.assign(y=data["y"] + multiplier @ (0.5 * data["w"]))
    models = [bsp.Model("y ~ x + q", one, **options) for one in tables]
    fits = [model.estimate("2sls", lags=1) for model in models]
    checks = [m.estimate("control_function", bootstrap=0).instrument_check for m in models]
    return {
        '`"2sls"`, q': missed(fits[0], "q", 1),
        '`"2sls"`, ρ': missed(fits[0], "rho", 0.4),
        "Hansen's J": [fit.j_p_value < 0.05 for fit in fits],
        "`instrument_check`": [check.loc["w", "p_value"] < 0.05 for check in checks],
    }


def moments(rng, clusters):
    data, W, multiplier = town(rng, 200, clusters)
    rows, cluster = {}, "g" if clusters else None
    for role, name, letter, y in (
        ("lag", "rho", "ρ", multiplier @ (data["x"] + data["e"])),
        ("error", "lambda", "λ", data["x"] + multiplier @ data["e"]),
    ):
        fit = bsp.Model("y ~ x", data.assign(y=y), cluster=cluster, **{role: W}).estimate("gmm")
        rows[f'`"gmm"`, {letter}'] = missed(fit, name, 0.4)
    return rows


DESIGNS = {
    **{
        f"random walks, {k} of {n} units treated": partial(treated, clusters=n, some=k)
        for n, k in [(6, 3), (40, 1), (40, 2), (40, 4), (40, 20)]
    },
    **{f"common shocks, {n} periods": partial(common_shocks, periods=n) for n in (8, 25)},
    "unequal variances": partial(moments, clusters=0),
    "the same, 10 clusters": partial(moments, clusters=10),
    "unequal variances, an endogenous q": endogenous,
}


@table
def errors(run: Run) -> pd.DataFrame:
    rows = {}
    for name, design in run.some(DESIGNS).items():
        times = 150 if design is endogenous else 300
        found = run.replicated(lambda seed, f=design: f(np.random.default_rng(seed)), times)
        for method in found[0]:
            wrong, power = 100 * np.mean([one[method] for one in found], axis=0)
            rates = {"Wrong": f"{wrong:.1f}%", "Power": f"{power:.0f}%"}
            rows[name, method] = {"Data sets": len(found)} | rates
    return tabled(rows, "Design", "Method")
