"""How often a panel's 95% intervals cover fixed true values.

100 units, with effects of the units and of the periods. T counts the periods that are fitted. Every
fit counts, and those that warn of their convergence are counted beside them.

    python -m benchmarks.panels.coverage --n-jobs 2 [--data-sets 400] [--designs "T = 3"]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from benchmarks.panels.design import places, simulated, true_impacts
from benchmarks.study import markdown

DYNAMIC = {"rho": 0.3, "L(y)": 0.4, "W(L(y))": 0.1, "x": 1.0}
STATIC = {"rho": 0.3, "x": 1.0}
DESIGNS = {
    "T = 3": (3, DYNAMIC, {}),
    "T = 5": (5, DYNAMIC, {}),
    "T = 20": (20, DYNAMIC, {}),
    "T = 5, a fifth missing": (5, DYNAMIC, {"missing": 0.2}),
    "T = 20, a fifth missing": (20, DYNAMIC, {"missing": 0.2}),
    "static, T = 5, a fifth missing": (5, STATIC, {"missing": 0.2}),
    "T = 5, a fifth unseen": (5, DYNAMIC, {"missing": 0.2, "unseen": True}),
    "T = 3, weak x": (3, DYNAMIC | {"x": 0.3}, {}),
    "random effects": (5, STATIC, {"correlation": 0.0}),
    "random effects, correlated": (5, STATIC, {"correlation": 0.5}),
}
IMPACTS = ["direct", "total", "long-run direct", "long-run total"]
UNITS, BATCH = 100, 20


def fits(name, data, W, seed):
    terms = [term for term in DESIGNS[name][1] if term != "rho"]
    terms += ["re(unit)" if "random" in name else "fe(unit)", "fe(year)"]

    def model(**options):
        return bsp.Model(f"y ~ {' + '.join(terms)}", data, lag=W, id="unit", time="year", **options)

    yield "posterior", model().sample(500, seed=seed, progressbar=False)
    if name == "T = 5":
        yield "textbook posterior", model(adjust=False).sample(500, seed=seed, progressbar=False)
    if name in list(DESIGNS)[:4]:
        yield "ML", model().estimate("reml" if "20" in name else "ml")


def judged(fit, truth, W):
    table = fit.summary().loc[list(truth)].assign(truth=list(truth.values()))
    expected = dict(zip(IMPACTS, true_impacts(W, fit.model.ids, truth)))
    for horizon, prefix in ((0, ""), ("long", "long-run "))[: 1 + ("L(y)" in truth)]:
        try:
            impacts = fit.impacts("x", horizon=horizon, draws=1000).loc["x"]
        except bsp.BayespatialError:  # an unstable estimate has no long run, and so misses it
            impacts = pd.DataFrame(np.nan, ["direct", "total"], table.columns)
        for effect in ("direct", "total"):
            table.loc[prefix + effect] = {**impacts.loc[effect], "truth": expected[prefix + effect]}
    covers = (table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"])
    errors = (table["estimate"] - table["truth"]).filter(["rho", "L(y)"])
    return {**covers.drop("W(L(y))", errors="ignore"), **errors.add_prefix("bias of ")}


def batch(name, seeds):
    (periods, truth, options), W, rows = DESIGNS[name], places(UNITS), []
    for seed in seeds:
        rng = np.random.default_rng([list(DESIGNS).index(name), seed])
        data = simulated(W, periods, truth, rng, **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for label, fit in fits(name, data, W, seed):
                said = " ".join(str(warning.message) for warning in caught)
                flags = {"not converged": not getattr(fit, "converged", "not settle" not in said)}
                flags["warned"] = any(w.category is bsp.IdentificationWarning for w in caught)
                rows.append({"fit": label, **judged(fit, truth, W), **flags})
                caught.clear()
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--data-sets", type=int, default=400)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments, tables = parser.parse_args(), {}
    for name in arguments.designs:
        seeds = range(arguments.data_sets)
        tasks = [delayed(batch)(name, seeds[k : k + BATCH]) for k in seeds[::BATCH]]
        rows = pd.DataFrame([row for part in Parallel(arguments.n_jobs)(tasks) for row in part])
        tables[name] = rows.groupby("fit", sort=False).mean().round(3)
        print(f"{name}\n{tables[name].to_string()}", flush=True)
    print("\n" + markdown(pd.concat(tables, names=["design"])))


if __name__ == "__main__":
    main()
