"""Table 2 and Figure 1 of Debarsy and Ertur (2016): the two predictors, and the J that each gives.

python -m benchmarks.debarsy_ertur.predictors --n-jobs 2 [--figure j.png]
"""

import argparse

import numpy as np
import pandas as pd

from bayespatial.base.parallel import parallel_map
from benchmarks.debarsy_ertur.design import MATRICES, contest, paper_cells, show

SEED = 2016
PREDICTORS = {"first": "reduced", "second": "structural"}


def errors(task):
    cell, replications = task
    y, row = cell.responses(replications, SEED), {"W": cell.matrix, "lambda": cell.rho, "n": cell.n}
    for label, predictor in PREDICTORS.items():
        error = y - contest(cell, predictor).predicted(cell.matrix, y)
        row |= {f"bias, {label}": error.mean(), f"MSE, {label}": np.mean(error**2)}
        if label == "first":  # its mean is ruled by the few estimates of lambda near 1
            row["median MSE, first"] = np.median(np.mean(error**2, axis=1))
    return row


def statistics(cell, replications):
    """J under the true matrix, by each predictor."""
    y, out = cell.responses(replications, SEED), {}
    for label, predictor in PREDICTORS.items():
        tests = contest(cell, predictor)
        rivals = [tests.predicted(name, y) for name in MATRICES if name != cell.matrix]
        out[label] = tests.statistics(cell.matrix, y, rivals)[0]
    return pd.DataFrame(out)


def figure(panels, path):
    import matplotlib.pyplot as plt

    layout = {"sharex": True, "sharey": True, "figsize": (13, 5), "layout": "constrained"}
    figure, axes = plt.subplots(2, len(panels) // 2, **layout)
    for ax, ((n, rho), values) in zip(axes.flat, panels.items()):
        ax.plot(values["second"], color="#D55E00", linewidth=0.8, label="second predictor")
        ax.plot(values["first"], color="#0072B2", linewidth=0.8, label="first predictor")
        ax.set(title=f"n = {n}, lambda = {rho}", yscale="log")
    figure.legend(handles=axes[0, 0].lines, loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("replication")
    figure.supylabel("J under the true matrix, exp(-2d)")
    figure.savefig(path, dpi=70)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1000, help="in each cell")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--figure", help="a path for Figure 1")
    args = parser.parse_args()
    rows = parallel_map(errors, [(cell, args.replications) for cell in paper_cells()], args.n_jobs)
    table = pd.DataFrame(rows).set_index(["W", "lambda", "n"]).unstack(sort=False)
    table = table.sort_index(axis=1, level="n", sort_remaining=False, kind="stable")
    table.columns = [f"{n}: {name}" for name, n in table.columns]
    show(f"Table 2: {args.replications:,} replications a cell", table)
    cells = [cell for cell in paper_cells() if cell.matrix == "exp(-2d)"]
    panels = {(cell.n, cell.rho): statistics(cell, min(100, args.replications)) for cell in cells}
    pooled = pd.concat(panels).describe(percentiles=[0.5, 0.95]).T.rename_axis("predictor")
    show("Figure 1: J under the true matrix, whose 95% point should be 7.8", pooled, 1)
    if args.figure:
        figure(panels, args.figure)
