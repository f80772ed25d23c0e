"""CPU time of a converged posterior against local GMM's, on the stand-in panel.

python -m benchmarks.mccloud.speed
"""

import warnings

import pandas as pd

import bayespatial as bsp
from benchmarks.mccloud import simulation
from benchmarks.study import ROOT, cpu_timed, markdown

GROWTH = "log_initial_income + pop_growth + investment + inflation + government + openness"
FDI = "schooling + openness + inflation + exchange_rate + log_gdp"
EQUATIONS = {"growth": f"growth ~ fdi + {GROWTH}", "fdi": f"fdi ~ growth + {FDI}"}
VARYING = {"varying": "s(corruption) + re(iso3) + re(period)", "ordered": "period"}


def timed(work, *arguments, **options):
    return cpu_timed(work, *arguments, seed=1, progressbar=False, **options)


def sampled(system):
    seconds, fit = timed(system.sample)
    return {"posterior, s": seconds, "converged": str(fit.converged), "thin": fit.info["thin"]}


def simulated(rows):
    return simulation.panel("smooth", 1, rows)[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first = simulated(simulation.ROWS)  # compiles, if nothing has yet
    timed(first.sample, 4, tune=4), timed(first.estimate, "local_gmm", bootstrap=20)
    panel, rows = pd.read_csv(ROOT / "models" / "data" / "fdi" / "panel.csv"), {}
    for name in ("fertility", "life_expectancy"):
        system = bsp.System(
            EQUATIONS, panel, instruments={"fdi": "log_area", "growth": name}, **VARYING
        )
        rows[name] = {"baseline, s": timed(system.estimate, "local_gmm")[0]} | sampled(system)
        print(name, rows[name], flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("case")
    print(markdown(table.assign(ratio=table["posterior, s"] / table["baseline, s"])))
