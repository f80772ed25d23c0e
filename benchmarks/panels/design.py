"""Panels at fixed true values, made with none of the package's code but its nearest neighbours."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

import bayespatial as bsp

BURN_IN = 30


def places(n):
    """Units on a square, and their five nearest neighbours."""
    table = pd.DataFrame(np.random.default_rng(0).random((n, 2)), columns=["east", "north"])
    return bsp.Weights.knn(table.rename_axis("unit"), ("east", "north"), k=5)


def among(links, present):
    own = sp.diags_array(1.0 * present) @ links @ sp.diags_array(1.0 * present)
    return sp.diags_array(1 / np.maximum(own.sum(axis=1), 1e-12)) @ own


def solved(links, sides):
    y = sides
    for _ in range(40):
        y = sides + links @ y
    return y


def simulated(W, periods, truth, rng, missing=0.0, unseen=False, correlation=0.5):
    """So many periods and, if the response has a lag, one before them.

    x is persistent, and moves with the units' effects. The response has long been running. Cells
    are missing at random. Those that can be fitted have only each other as neighbours, unless the
    others are merely `unseen`.
    """
    n, links, is_dynamic = W.n, W.sparse, "L(y)" in truth
    effects, (y, own), parts, was_there = rng.normal(size=n), np.zeros((2, n)), [], True
    for year in range(1 - BURN_IN * is_dynamic, periods + 1):
        own = 0.5 * own + rng.normal(size=n)
        x, is_there = own + correlation * effects, rng.random(n) >= missing * (year >= 0)
        sides = (
            truth["x"] * x + effects + rng.normal() + rng.normal(size=n) + truth.get("L(y)", 0) * y
        )
        is_fitted, before = is_there & (was_there if is_dynamic else True), y
        for rows in [np.ones(n, bool), *[is_fitted] * (not unseen and not is_fitted.all())]:
            near = links if rows.all() else among(links, rows)
            pushed = sides + truth.get("W(L(y))", 0) * (near @ before)
            y = np.where(rows, solved(truth["rho"] * near, pushed), y)
        was_there = is_there
        if year >= 0:
            parts.append(pd.DataFrame({"unit": W.ids, "year": year, "y": y, "x": x})[is_there])
    return pd.concat(parts, ignore_index=True)


def true_impacts(W, ids, truth):
    """Direct and total ones, within the period and in the long run, over the fitted rows."""
    sums, units, years = np.zeros(4), ids.get_level_values(0), ids.get_level_values(1)
    gamma, eta, rho = truth.get("L(y)", 0), truth.get("W(L(y))", 0), truth["rho"]
    for year in years.unique():
        present = W.ids.isin(units[years == year])
        links, identity = (
            among(W.sparse, present).toarray()[present][:, present],
            np.eye(present.sum()),
        )
        short, long = np.linalg.inv(
            [identity - rho * links, (1 - gamma) * identity - (rho + eta) * links]
        )
        sums += [short.trace(), short.sum(), long.trace(), long.sum()]
    return truth["x"] * sums / len(ids)
