"""Table 2 and Figure 1 of Debarsy and Ertur (2016): the two predictors, and the J of each."""

import numpy as np
import pandas as pd

from benchmarks.debarsy_ertur.design import MATRICES, contest, paper_cells
from benchmarks.study import Run, table

SEED = 2016
COLUMNS = {0.0: "lambda 0", 0.4: "0.4", 0.8: "0.8"}
PREDICTORS = {"first": "reduced", "second": "structural"}


@table
def errors(run: Run) -> pd.DataFrame:
    rows, cells = {}, [cell for cell in paper_cells() if cell.rho in COLUMNS]
    for cell in run.size(cells, cells[:1]):
        y = cell.responses(run.size(run.times or 1000, 2), SEED)
        gaps = (y - contest(cell, kind).predicted(cell.matrix, y) for kind in PREDICTORS.values())
        row = rows.setdefault((cell.matrix, cell.n), {})
        row[COLUMNS[cell.rho]] = ", ".join(f"{np.mean(gap**2):.3g}" for gap in gaps)
    return pd.DataFrame(rows).T.rename_axis(["W", "n"]).loc[run.size(MATRICES, MATRICES[:1])]


def statistics(cell, replications):
    """J under the true matrix, by each predictor."""
    y, out = cell.responses(replications, SEED), {}
    for label, predictor in PREDICTORS.items():
        tests = contest(cell, predictor)
        rivals = [tests.predicted(name, y) for name in MATRICES if name != cell.matrix]
        out[label] = tests.statistics(cell.matrix, y, rivals)[0]
    return pd.DataFrame(out)


@table
def medians(run: Run) -> pd.DataFrame:
    cells = [cell for cell in paper_cells() if cell.matrix == "exp(-2d)"]
    found = pd.concat(
        statistics(cell, run.size(run.times or 100, 2)) for cell in run.size(cells, cells[:1])
    )
    return found.median().rename_axis("Predictor").to_frame("Median J")
