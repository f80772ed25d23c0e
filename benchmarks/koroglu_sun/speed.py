"""The default fit on the 91 countries, against the plain PyMC program on the same model.

Both are timed in CPU seconds once their imports are done. The plain program runs two chains, so
that it pays for only two warm-ups, and its sampling time is scaled to the ESS in question.
"""

import argparse
import runpy
import time
from pathlib import Path

import arviz as az
import nutpie
import pandas as pd

import bayespatial as bsp
from benchmarks.report import markdown

FORMULA = "growth ~ log(y60) + log(saving) + log(labour_growth + 0.05) + W(log(y60))"
TERMS = ["log(y60)", "log(saving)", "log(labour_growth + 0.05)"]
ROWS = {
    **{name: name for name in ("rho", "distance_scale", "sigma")},
    **{f"alpha[{j}]": f"alpha[{j + 2}]" for j in range(3)},
    **{f"beta[{j}]": term for j, term in enumerate(TERMS)},
    "tau_m": "tau[W(log(y60))]",
    "tau[0]": "tau[s(log(openness))]",
    **{f"tau[{j + 1}]": f"tau[s(log(openness), by={term})]" for j, term in enumerate(TERMS)},
}


def default_fit(countries, seed):
    start = time.process_time()
    lag = bsp.Decay.from_coords(countries, coords=("lon", "lat"), lonlat=True)
    model = bsp.Model(FORMULA, countries, lag=lag, varying="s(log(openness))")
    fit = model.sample(seed=seed, progressbar=False)
    summary = fit.summary()
    return summary, {
        "CPU seconds": time.process_time() - start,
        "ESS": summary["ess_bulk"].min(),
        "R-hat": summary["r_hat"].max(),
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
    }


def plain_fit(program, draws):
    start = time.process_time()
    compiled = nutpie.compile_pymc_model(program["build"](*program["load"]()))
    built = time.process_time()
    options = {"chains": 2, "cores": 1, "seed": 1, "progress_bar": False}
    idata = nutpie.sample(compiled, draws=draws, tune=400, **options)
    end = time.process_time()
    kept, warm = (int(idata[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
    names = ["rho", "distance_scale", "sigma", "alpha", "beta", "tau_m", "tau"]
    summary = az.summary(idata, var_names=names, round_to="none").rename(index=ROWS)
    row = {
        "CPU seconds": end - start,
        "ESS": summary["ess_bulk"].min(),
        "R-hat": summary["r_hat"].max(),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
    }
    return summary, row, (end - built) * kept / (kept + warm)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=3, help="seeds of the default fit")
    parser.add_argument("--draws", type=int, default=500, help="a chain of the plain program")
    options = parser.parse_args()
    program = runpy.run_path(str(Path(__file__).parents[2] / "models" / "koroglu_sun.py"))
    fits = [default_fit(program["load"]()[0], seed + 1) for seed in range(options.replications)]
    plain, row, sampling = plain_fit(program, options.draws)
    rows = {f"default fit, seed {seed + 1}": own for seed, (_, own) in enumerate(fits)}
    table = pd.DataFrame(rows | {"plain program": row}).T
    for label, ess in (("the same ESS", table["ESS"]), ("ESS 400", 400)):
        needed = row["CPU seconds"] + sampling * (ess / row["ESS"] - 1)
        table[f"times sooner than the plain program reaches {label}"] = (
            needed / table["CPU seconds"]
        ).iloc[:-1]
    print(markdown(table.rename_axis(""), 4), end="\n\n")
    ours = fits[0][0].loc[plain.index]
    error = (plain["mcse_mean"] ** 2 + ours["sd"] ** 2 / ours["ess_bulk"]) ** 0.5
    both = {"default": ours["estimate"], "plain": plain["mean"]}
    both["gap in Monte Carlo errors"] = (ours["estimate"] - plain["mean"]) / error
    print(markdown(pd.DataFrame(both).rename_axis("posterior mean")))


if __name__ == "__main__":
    main()
