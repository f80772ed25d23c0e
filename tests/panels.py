"""Small panels, and the dense matrices of their models, made with none of the package's code."""

import numpy as np
import pandas as pd
from cases import ROOT, graph

import bayespatial as bsp

IDS = {"id": "unit", "time": "year"}
DYNAMIC = "y ~ L(y) + W(L(y)) + x + L(x) + W(x)"
QUICK = {"draws": 100, "chains": 2, "seed": 1, "progressbar": False}


def panel(n=14, periods=6, kind="row", seed=0, missing=0.0, rho=0.3, gamma=0.4, eta=0.1):
    """A shuffled long table, its Weights, and their dense matrix by unit."""
    rng = np.random.default_rng(seed)
    points, units = (
        rng.uniform(0, 1000, (n, 2)),
        pd.Index(rng.permutation(n) * 3 + 100, name="unit"),
    )
    matrix = graph(kind, points, rng)
    scaled = matrix / (np.abs(np.linalg.eigvals(matrix)).max() if kind != "triangular" else 2)
    effects, y, parts = rng.normal(size=n), np.zeros(n), []
    for year in range(1990 - 20, 1990 + periods):
        x, z, w = rng.normal(size=(3, n))
        noise = 0.5 * rng.normal(size=n)
        sides = gamma * y + eta * scaled @ y + x + np.sin(z) + effects + noise
        y = np.linalg.solve(np.eye(n) - rho * scaled, sides)
        columns = {"unit": units, "year": year, "y": y, "x": x, "z": z, "w": w, "q": w + noise}
        parts.append(pd.DataFrame(columns).assign(east=points[:, 0], north=points[:, 1]))
    data = pd.concat(parts[20:], ignore_index=True).sample(frac=1 - missing, random_state=seed)
    return (
        data.reset_index(drop=True),
        bsp.Weights(matrix, ids=units),
        pd.DataFrame(matrix, units, units),
    )


def produc():
    folder = ROOT / "models" / "data" / "produc"
    return pd.read_csv(folder / "produc.csv"), bsp.Weights.read(folder / "states48.gal")


def stacked(ids, matrix, renormalise=True):
    """W over some pairs of a unit and a year. `matrix` may be a dict by year."""
    units, years = (np.array(ids.get_level_values(j)) for j in (0, 1))
    out = np.zeros((len(ids), len(ids)))
    for year in set(years):
        own, rows = (
            matrix[year] if isinstance(matrix, dict) else matrix,
            np.flatnonzero(years == year),
        )
        block = own.loc[units[rows], units[rows]].to_numpy()
        if renormalise and np.allclose(own.sum(axis=1), 1):
            block = block / np.maximum(block.sum(axis=1, keepdims=True), 1e-12)
        out[np.ix_(rows, rows)] = block
    return out


def shift(ids, steps=1):
    units, years = (np.array(ids.get_level_values(j)) for j in (0, 1))
    return 1.0 * ((units[:, None] == units) & (years[:, None] == years + steps))


def read(data, ids, column, steps=0):
    """A column at some pairs, so many years before."""
    values = data.set_index(["unit", "year"])[column]
    return np.array([values.get((unit, year - steps), np.nan) for unit, year in ids])


def dense_model(data, ids, matrix, p):
    """R and m such that R y - m is the noise of DYNAMIC with an intercept, at the parameters p.

    Lags that lie outside `ids` are read from the data.
    """
    W, L, identity = stacked(ids, matrix), shift(ids), np.eye(len(ids))
    past = p["L(y)"] * identity + p["W(L(y))"] * W
    x, first = read(data, ids, "x"), np.where(L.any(axis=1), 0, read(data, ids, "y", 1))
    mean = p["Intercept"] + p["x"] * x + p["L(x)"] * read(data, ids, "x", 1) + p["W(x)"] * W @ x
    errors = identity - p.get("lambda", 0) * W
    return errors @ (identity - p["rho"] * W - past @ L), errors @ (mean + past @ first)
