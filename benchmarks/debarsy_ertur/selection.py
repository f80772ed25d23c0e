"""GMM, Gaussian ML, the J tests and select_weights on the same simulated data sets.

The baseline for choosing a matrix is the highest Gaussian likelihood. Every candidate has as many
parameters, so AIC and BIC make the same choice.

python -m benchmarks.debarsy_ertur.selection --n-jobs 2
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.base.parallel import parallel_map
from benchmarks.debarsy_ertur.design import (
    FORMULA,
    GROUPS,
    contest,
    neighbour_cells,
    paper_cells,
    show,
)

BOOTSTRAP, DRAWS = 39, 600  # 5% of 39 + 1 is whole, so the test's level is exact
METHODS = ["GMM", "ML", "posterior", "averaged"]
RULES = ["MJ", "likelihood", "posterior"]


def covers(table, truth):
    return (table["lower"] <= truth) & (truth <= table["upper"])


def replicate(cell, y, seed):
    data, truth, row = cell.data(y), cell.truth, {}
    tests = contest(cell).table(y, list(cell.candidates), 0, seed, None)
    row["asymptotic J rejects"] = tests.loc[cell.matrix, "p_asymptotic"] <= 0.05
    row["MJ picks the truth"] = tests["statistic"].idxmin() == cell.matrix
    p_value = contest(cell).table(y, [cell.matrix], BOOTSTRAP, seed, None)["p_value"].iloc[0]
    row["bootstrap J rejects"] = p_value <= 0.05
    options = {"draws": DRAWS, "chains": 1, "seed": seed, "progressbar": False}
    selection = bsp.select_weights(FORMULA, data, cell.candidates, **options)
    row["posterior picks the truth"] = selection.choice == cell.matrix
    row["posterior is decisive"] = selection.decisive
    row["decisive and wrong"] = selection.decisive and (
        selection.choice != cell.matrix or not cell.rho
    )
    models = {name: bsp.Model(FORMULA, data, lag=W) for name, W in cell.candidates.items()}
    ml = {name: model.estimate("ml") for name, model in models.items()}
    row["likelihood picks the truth"] = max(ml, key=lambda name: ml[name].loglik) == cell.matrix
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", bsp.BayespatialWarning)
        gmm = models[cell.matrix].estimate("gmm")
    fits = [gmm, ml[cell.matrix], selection.fits[cell.matrix], selection]
    for method, fit in zip(METHODS, fits):
        summary = fit.summary()
        row[method, "rho"] = summary.loc["rho", "estimate"] - cell.rho
        row[method, "x1"] = summary.loc["x1", "estimate"] - 1
        row[method, "covers rho"] = covers(summary.loc["rho"], cell.rho)
        if method in METHODS[2:]:
            table = fit.impacts()
            inside = covers(table, [truth[effect] for _, effect in table.index])
            row |= {(method, f"covers {e} {x}"): hit for (x, e), hit in inside.items()}
    row["GMM", "covers rho if it gave no warning"] = np.nan if notices else row["GMM", "covers rho"]
    row["GMM warns"] = bool(notices)
    return row


def run(task):
    cell, replications, seed = task
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsp.BayespatialWarning)  # no data set is left out
        responses = cell.responses(replications, seed)
        rows = [replicate(cell, y, seed + j) for j, y in enumerate(responses)]
    print(cell, file=sys.stderr, flush=True)
    return pd.DataFrame(rows).astype(float).assign(n=cell.n, W=cell.matrix, **{"lambda": cell.rho})


def estimation(table):
    out = {}
    for method in METHODS:
        own = {key[1]: table[key] for key in table if isinstance(key, tuple) and key[0] == method}
        out[method] = {}
        for name, values in own.items():
            if name.startswith("covers"):
                out[method][name] = values.mean()
            else:
                out[method][f"bias of {name}"] = values.mean()
                out[method][f"RMSE of {name}"] = np.sqrt((values**2).mean())
    return pd.DataFrame(out)


def report(title, table):
    show(f"{title}: {len(table):,} data sets", estimation(table).rename_axis(""))
    by_cell = {
        key: estimation(own).iloc[:2].unstack() for key, own in table.groupby(["n", "lambda"])
    }
    by_cell = pd.DataFrame(by_cell).T.drop(columns="averaged").rename_axis(["n", "lambda"])
    show("rho under the true matrix", by_cell.set_axis(map(": ".join, by_cell), axis=1))
    rates = table[[key for key in table if isinstance(key, str)]]
    for key in ("n", "lambda", "W"):
        rest = rates if key == "lambda" else rates[rates["lambda"] > 0]
        means = rest.drop(columns={"n", "lambda", "W"} - {key}).groupby(key, sort=False).mean()
        show(f"Tests and choices by {key}" + ", for lambda above 0" * (key != "lambda"), means)
    positive = rates[rates["lambda"] > 0]
    print(
        f"\nSize at 5%: asymptotic {rates['asymptotic J rejects'].mean():.3f}, bootstrap "
        f"{rates['bootstrap J rejects'].mean():.3f}, with a Monte Carlo error of "
        f"{np.sqrt(0.05 * 0.95 / len(rates)):.3f}."
    )
    picks = pd.DataFrame({rule: positive[f"{rule} picks the truth"] for rule in RULES})
    gains = picks.rsub(picks["posterior"], axis=0).drop(columns="posterior")
    choices = {"picks the truth": picks.mean(), "its error": picks.sem()}
    choices |= {"the posterior's gain": gains.mean(), "the gain's error": gains.sem()}
    show("Choosing the matrix, for lambda above 0", pd.DataFrame(choices, RULES).rename_axis(""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=25, help="in a cell of the paper's")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=2016)
    args = parser.parse_args()
    for title, cells, factor in (
        ("The paper's design", paper_cells(), 1),
        (f"Variance that grows with the number of neighbours, in {GROUPS}", neighbour_cells(), 2),
    ):
        tasks = [(cell, factor * args.replications, args.seed) for cell in cells]
        report(title, pd.concat(parallel_map(run, tasks, args.n_jobs), ignore_index=True))
