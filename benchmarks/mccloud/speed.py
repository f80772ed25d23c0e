"""CPU time of a converged posterior against local GMM's, on the stand-in panel."""

import pandas as pd

import bayespatial as bsp
from benchmarks.study import ROOT, Run, cpu_timed, table

GROWTH = "log_initial_income + pop_growth + investment + inflation + government + openness"
FDI = "schooling + openness + inflation + exchange_rate + log_gdp"
EQUATIONS = {"growth": f"growth ~ fdi + {GROWTH}", "fdi": f"fdi ~ growth + {FDI}"}
VARYING = {"varying": "s(corruption) + re(iso3) + re(period)", "ordered": "period"}
BANDWIDTHS = {"corruption": 1, "iso3": 0.5, "period": 0.5}  # of a quick run


@table
def stand_in(run: Run) -> pd.DataFrame:
    panel = pd.read_csv(ROOT / "models" / "data" / "fdi" / "panel.csv")
    instruments = {"fdi": "log_area", "growth": "fertility"}
    system = bsp.System(EQUATIONS, panel, instruments=instruments, **VARYING)
    options = {"seed": 1, "progressbar": False}
    short = run.size({}, {"draws": 4, "tune": 2, "chains": 1})
    seconds, fit = cpu_timed(system.sample, **options, **short)
    short = run.size({}, {"bootstrap": 2, "bandwidths": BANDWIDTHS})
    reference = cpu_timed(system.estimate, "local_gmm", **options, **short)[0]
    row = {"Posterior": seconds, "Thinned by": fit.info["thin"], "Local GMM": reference}
    return pd.DataFrame(row | {"Ratio": seconds / reference}, ["CPU seconds"])
