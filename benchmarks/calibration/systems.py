"""Simulation-based calibration of a System, with its default priors frozen.

The default posterior joins the draws of independent factors: one for each equation with endogenous
regressors, and one for all the others. "instrumented" and "unrelated" are those two kinds, and
"full" is the full likelihood, so their ranks must be uniform. With feedback, limited information is
no model that can generate data: "feedback" draws them from the full model, whose priors differ.

    python -m benchmarks.calibration.systems --n-jobs 2 [--cases full] [--keep FOLDER]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from bayespatial.system.reference.moments import weak_instruments
from benchmarks.calibration.ranks import rank, verdict
from benchmarks.report import made_folder, markdown

COUNTRIES, PERIODS, KEPT = 20, 6, 99
WEAK = "warned of weak instruments"
VARYING = {"varying": "s(z, k=6) + re(country) + re(period)", "ordered": "period"}
# Chains are shorter than the default ones, and thinned to about as many draws as are ranked.
OPTIONS = {
    "instrumented": {"draws": 25, "thin": 24},
    "unrelated": {"draws": 25, "thin": 8},
    "feedback": {"draws": 25, "thin": 8},
    "full": {"draws": 400, "chains": 1, "tune": 400},
}


def template():
    """Only its exogenous columns are used again. Its responses set the scale of the priors."""
    rng, n = np.random.default_rng(0), COUNTRIES * PERIODS
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y1", "y2", "x1", "x2"])
    country, period = np.divmod(np.arange(n), PERIODS)
    return data.assign(z=rng.random(n), country=country, period=period)


def systems():
    data, both_ways = template(), {"y1": "y1 ~ y2 + x1", "y2": "y2 ~ y1 + x2"}
    return {
        "instrumented": bsp.System(
            {"y1": "y1 ~ y2 + x1"}, data, instruments={"y2": "x2"}, **VARYING
        ),
        "unrelated": bsp.System({"y1": "y1 ~ x1", "y2": "y2 ~ x2"}, data, varying="s(z, k=6)"),
        "feedback": bsp.System(both_ways, data, likelihood="limited"),
        "full": bsp.System(both_ways, data, likelihood="full"),
    }


def varying_terms(case):
    return {"instrumented": ["y1: y2", "y1: x1"], "unrelated": ["y1: x1"]}.get(case, [])


def true_values(case, simulation):
    """Impacts that are 0 by construction, or that repeat another, are left out."""
    impacts = simulation.impacts()
    impacts = impacts[impacts != 0].drop_duplicates()
    out = simulation.truth.to_dict()
    out |= {f"{effect} impact, {variable}": value for (variable, effect), value in impacts.items()}
    out |= {f"{t}, first row": simulation.coefficients(t).iloc[0] for t in varying_terms(case)}
    return pd.Series(out)


def replicate(case, system, number):
    warnings.simplefilter("ignore")
    seed = (1 + list(OPTIONS).index(case)) * 10**6 + number
    simulation = bsp.simulate(system, seed=seed)
    fit = simulation.model.sample(seed=seed + 500_000, progressbar=False, **OPTIONS[case])
    draws, truth = fit.parameter_draws(), true_values(case, simulation)
    for effect, values in fit.impact_draws().posterior.items():
        for variable in values["variable"].to_numpy():
            draws[f"{effect} impact, {variable}"] = values.sel(variable=variable).to_numpy().ravel()
    for term in varying_terms(case):
        draws[f"{term}, first row"] = fit._row_draws(term)[:, 0]
    ranks = rank(truth.to_numpy(), draws[truth.index].to_numpy(), KEPT)
    return dict(zip(truth.index, ranks)) | {WEAK: bool(weak_instruments(fit.instrument_strength()))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument("--replications", type=int, default=500, help="a fifth of it for NUTS")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--keep", type=made_folder, help="a folder for the ranks of each case")
    arguments, cases, rows = parser.parse_args(), systems(), {}
    warnings.simplefilter("ignore")
    # The bands are those of the whole study, even if only some of its cases are run.
    checks = sum(len(true_values(name, bsp.simulate(s, seed=0))) for name, s in cases.items())
    print(f"{checks} checks; each passes with a p-value above {0.05 / checks:.5f}.\n")
    for case in arguments.cases:
        total, started = arguments.replications // (5 if case == "full" else 1), time.monotonic()
        tasks = (delayed(replicate)(case, cases[case], number) for number in range(total))
        table = pd.DataFrame(Parallel(arguments.n_jobs)(tasks))
        if arguments.keep:
            table.to_csv(arguments.keep / f"{case}.csv")
        rows[case] = verdict(table, KEPT, checks)
        # Exact ranks stay uniform in any subset that is chosen by the data.
        if case in ("feedback", "full"):
            rows[f"{case}, strong instruments"] = verdict(table[~table[WEAK]], KEPT, checks)
            rows[f"{case}, weak instruments"] = verdict(table[table[WEAK]], KEPT, checks)
        print(f"{case}, {time.monotonic() - started:.0f} s: {rows[case]}", flush=True)
    print("\n" + markdown(pd.DataFrame(rows).T.rename_axis("system")))


if __name__ == "__main__":
    main()
