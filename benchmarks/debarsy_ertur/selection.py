"""GMM, Gaussian ML, the J tests and select_weights on the same simulated data sets.

The baseline for choosing a matrix is the highest Gaussian likelihood. Every candidate has as many
parameters, so AIC and BIC make the same choice.
"""

import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.debarsy_ertur.design import (
    FORMULA,
    contest,
    neighbour_cells,
    paper_cells,
)
from benchmarks.study import Run, table

BOOTSTRAP, DRAWS = 39, 600  # 5% of 39 + 1 is whole, so the test's level is exact
METHODS = ["GMM", "ML", "posterior", "averaged"]
SEED = 2016


def covers(table, truth):
    return (table["lower"] <= truth) & (truth <= table["upper"])


def replicate(cell, y, seed, draws):
    data, truth, row = cell.data(y), cell.truth, {"lambda": cell.rho}
    tests = contest(cell).table(y, list(cell.candidates), 0, seed, None)
    row["asymptotic J rejects"] = tests.loc[cell.matrix, "p_asymptotic"] <= 0.05
    row["MJ picks the truth"] = tests["statistic"].idxmin() == cell.matrix
    p_value = contest(cell).table(y, [cell.matrix], BOOTSTRAP, seed, None)["p_value"].iloc[0]
    row["bootstrap J rejects"] = p_value <= 0.05
    options = {"draws": draws, "chains": 1, "seed": seed, "progressbar": False}
    selection = bsp.select_weights(FORMULA, data, cell.candidates, robust=False, **options)
    row["posterior picks the truth"] = selection.choice == cell.matrix
    row["decisive"] = selection.decisive
    row["decisive and wrong"] = selection.decisive and (
        selection.choice != cell.matrix or not cell.rho
    )
    models = {
        name: bsp.Model(FORMULA, data, lag=W, robust=False) for name, W in cell.candidates.items()
    }
    ml = {name: model.estimate("ml") for name, model in models.items()}
    row["likelihood picks the truth"] = max(ml, key=lambda name: ml[name].loglik) == cell.matrix
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", bsp.BayespatialWarning)
        gmm = models[cell.matrix].estimate("gmm")
    fits = [gmm, ml[cell.matrix], selection.fits[cell.matrix], selection]
    for method, fit in zip(METHODS, fits):
        summary = fit.summary()
        row[f"{method} rho"] = summary.loc["rho", "estimate"] - cell.rho
        row[f"{method} x1"] = summary.loc["x1", "estimate"] - 1
        row[f"{method} covers rho"] = covers(summary.loc["rho"], cell.rho)
        if method in METHODS[2:]:
            table = fit.impacts()
            inside = covers(table, [truth[effect] for _, effect in table.index])
            row |= {f"{method} covers {e} {x}": hit for (x, e), hit in inside.items()}
    row["GMM warns"] = bool(notices)
    return row


def column(run, cells, times):
    rows = []
    for cell in run.size(cells, cells[1:2]):
        y = cell.responses(run.times or times, SEED)
        rows += run.replicated(
            lambda j, cell=cell, y=y: replicate(cell, y[j], SEED + j, run.size(DRAWS, 50)), times
        )
    found = pd.DataFrame(rows).astype(float)
    lagged, unlagged = found[found["lambda"] > 0], found[found["lambda"] == 0]

    def with_error(values):
        return f"{values.mean():.3f} ± {values.sem():.3f}"

    def errors(values):
        return f"{values.mean():.3f}, {np.sqrt((values**2).mean()):.3f}"

    def impacts(method):
        return found.filter(regex=f"^{method} covers .* x").to_numpy().mean()

    def decisive(rows):
        return f"{rows['decisive'].sum():.0f} of {len(rows)}" if len(rows) else ""

    return [
        ("picks the true matrix, lambda above 0: guessing", 1 / len(cells[0].candidates)),
        ("the same: MJ", with_error(lagged["MJ picks the truth"])),
        (
            "the same: the highest Gaussian likelihood",
            with_error(lagged["likelihood picks the truth"]),
        ),
        ("the same: `select_weights`", with_error(lagged["posterior picks the truth"])),
        ("size at 5%: asymptotic J", found["asymptotic J rejects"].mean()),
        (
            "the same: bootstrap J, with its Monte Carlo error",
            with_error(found["bootstrap J rejects"]),
        ),
        ("bias and RMSE of rho under the true matrix: GMM", errors(found["GMM rho"])),
        ("the same: Gaussian ML", errors(found["ML rho"])),
        ("the same: posterior", errors(found["posterior rho"])),
        ("95% intervals that cover rho: GMM", found["GMM covers rho"].mean()),
        ("the same: Gaussian ML", found["ML covers rho"].mean()),
        ("the same: posterior, true matrix", found["posterior covers rho"].mean()),
        ("the same: posterior, averaged", found["averaged covers rho"].mean()),
        ("95% intervals that cover the six impacts: posterior, true matrix", impacts("posterior")),
        ("the same: posterior, averaged", impacts("averaged")),
        (
            "the direct impact of x1 alone: posterior, true matrix",
            found["posterior covers direct x1"].mean(),
        ),
        ("bias and RMSE of x1: posterior", errors(found["posterior x1"])),
        ("called decisive, at lambda 0", decisive(unlagged)),
        ("called decisive, above 0", decisive(lagged)),
        ("of those, wrong", lagged["decisive and wrong"].sum()),
        ("GMM warns", found["GMM warns"].mean()),
        (
            "GMM covers rho where it does not warn",
            found["GMM covers rho"][found["GMM warns"] == 0].mean(),
        ),
    ]


@table
def methods(run: Run) -> pd.DataFrame:
    designs = {
        "paper's design, 1,000 sets": (paper_cells(), 25),
        "variance by neighbours, 200 sets": (neighbour_cells(), 50),
    }
    columns = {title: column(run, *design) for title, design in run.some(designs).items()}
    labels = [label for label, _ in next(iter(columns.values()))]
    return pd.DataFrame({title: [v for _, v in rows] for title, rows in columns.items()}, labels)
