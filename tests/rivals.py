"""Data with rival weights matrices: simulated, and the 55 countries."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bayespatial as bsp

FORMULA = "y ~ x1 + x2"
TFP = (
    "ln_tfp ~ log(investment_share/(labour_growth + 0.05)) + log(rd_share)"
    " + log(labour_growth + 0.05)"
)


@cache
def countries():
    """The table and its three candidates."""
    program = runpy.run_path(str(Path(__file__).parents[1] / "models" / "debarsy_ertur.py"))
    return program["load"]()


def rivals(n, seed=0, k=4):
    """Regressors, and nearest neighbours in three unrelated spaces."""
    rng = np.random.default_rng(seed)
    columns = {"x1": rng.uniform(0, 4, n), "x2": rng.standard_normal(n)}
    data = pd.DataFrame(columns, index=[f"u{i}" for i in rng.permutation(n)])
    spaces = {name: pd.DataFrame(rng.random((n, 2)), data.index, ["a", "b"]) for name in "ABC"}
    return data, {name: bsp.Weights.knn(xy, ("a", "b"), k=k) for name, xy in spaces.items()}


def groups(n):
    """Groups of 2 and of 20 whose units are all neighbours, and each one's count of them."""
    group = np.repeat(np.arange(n), np.resize([20, *[2] * 10], n))[:n]
    links = (group[:, None] == group) & ~np.eye(n, dtype=bool)
    return links / links.sum(axis=1, keepdims=True), links.sum(axis=1)


def outcome(data, links, seed=0, sd=1.0, mean=None):
    """The data with a response whose lag is `links`, a dense matrix."""
    mean = 1 + data["x1"] - data["x2"] if mean is None else mean
    noise = sd * np.random.default_rng([1, seed]).standard_normal(len(data))
    return data.assign(y=np.linalg.solve(np.eye(len(data)) - links, mean + noise))


def dense(weights):
    return weights.sparse.toarray()


def shuffled(weights):
    return weights.subset(np.random.default_rng(5).permutation(weights.ids))
