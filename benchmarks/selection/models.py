"""How often select_model, and the usual sequence of LM tests, find the true one of six models.

Each data set has two regressors with coefficients 1 and -0.5, and noise of sd 1. rho or lambda is
drawn from 0.2 to 0.7, and each W(x) from 0.25 to 1 times its x's coefficient, with either sign.
Guessing finds a sixth.
"""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.selection import models
from bayespatial.selection.score_tests import suggested
from benchmarks.outcomes.design import places
from benchmarks.study import Run, averaged, scored, table

FORMULA, BETA = "y ~ x + z", np.array([1.0, -0.5])
WIDTHS = {
    "`select_model`": 1,
    "the same, with the prior of `W(x)` half as wide": 0.5,
    "ten times as wide": 10,
}
COVERS = ["Averaged direct impact covers", "Total"]


def simulated(kind, W, rng):
    """The data, and the true direct and total impacts of x."""
    (role, is_durbin), links = models.KINDS[kind], W.sparse.toarray()
    X, strength = rng.normal(size=(W.n, 2)), rng.uniform(0.2, 0.7)
    theta = is_durbin * BETA * rng.uniform(0.25, 1, 2) * rng.choice([-1, 1], 2)
    S, eye = np.linalg.inv(np.eye(W.n) - strength * links), np.eye(W.n)
    on_trend, on_noise = S if role == "lag" else eye, S if role in ("lag", "error") else eye
    y = on_trend @ (X @ BETA + links @ X @ theta) + on_noise @ rng.normal(size=W.n)
    direct = (BETA[0] * on_trend.trace() + theta[0] * (on_trend * links.T).sum()) / W.n
    total = (BETA[0] + theta[0]) * on_trend.sum() / W.n
    return pd.DataFrame({"x": X[:, 0], "z": X[:, 1], "y": y}), {"direct": direct, "total": total}


def judged(W, kind, widths, draws, seed):
    rng = np.random.default_rng([W.n, list(models.KINDS).index(kind), seed])
    data, truth = simulated(kind, W, rng)
    choice = suggested(bsp.spatial_tests(FORMULA, data, W, robust=False)["p_value"])
    rows = {"the sequence of LM tests": dict.fromkeys([kind, "All"], 100.0 * (choice == kind))}
    for label, width in widths.items():
        with mock.patch.object(models, "DURBIN_SDS", width * models.DURBIN_SDS):
            found = bsp.select_model(
                FORMULA, data, W, robust=False, seed=seed, progressbar=False, **draws
            )
        covers = scored(found.impacts("x").loc["x"].loc[list(truth)], pd.Series(truth))["covers"]
        rows[label] = dict.fromkeys([kind, "All"], 100.0 * (found.choice == kind))
        rows[label] |= dict(zip(COVERS, covers)) | {"Not converged": 100.0 * (not found.converged)}
    return pd.DataFrame(rows).T


@table
def chosen(run: Run) -> pd.DataFrame:
    means, draws = {}, run.size({"draws": 500}, {"draws": 50, "chains": 1})
    for n, widths in run.some({200: WIDTHS, 1000: {"`select_model`": 1}}).items():
        works = [
            partial(judged, places(n), kind, run.some(widths), draws)
            for kind in run.some(models.KINDS)
        ]
        means[f"{n:,}"] = averaged(rows for work in works for rows in run.replicated(work, 20))
    found = pd.concat(means, names=["Units", "Chosen by"])
    return found.filter([*models.KINDS, "All", *COVERS, "Not converged"])
