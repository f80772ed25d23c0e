"""Simulated systems with a known truth, written without the library."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import bayespatial as bsp

TWO = {"y1": "y1 ~ y2 + x1", "y2": "y2 ~ y1 + x2"}
THREE = {"a": "y1 ~ y2 + y3 + x1", "b": "y2 ~ y1 + x2 + x4", "c": "y3 ~ y2 + x3"}
LINKS = np.array([[0, 0.4, -0.3], [0.5, 0, 0], [0, 0.6, 0]])
GROWTH = "log_initial_income + pop_growth + investment + inflation + government + openness"
FDI = "schooling + openness + inflation + exchange_rate + log_gdp"
PAPER = {"growth": f"growth ~ fdi + {GROWTH}", "fdi": f"fdi ~ growth + {FDI}"}


def fdi_panel():
    return pd.read_csv(Path(__file__).parents[1] / "models" / "data" / "fdi" / "panel.csv")


def two(n=200, links=(0.4, -0.3), strength=1.0, noise=1.0, seed=0):
    """`links` holds the two cross-effects, or is a function of z that gives them."""
    rng = np.random.default_rng(seed)
    z, x = rng.random(n), rng.normal(size=(n, 3))
    effects = np.column_stack(links(z)) if callable(links) else np.tile(links, (n, 1))
    errors = noise * rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n)
    shifts = [1.0, -1.0] + strength * x[:, :2] + errors
    y = (shifts + effects * shifts[:, ::-1]) / (1 - effects.prod(axis=1))[:, None]
    columns = ["y1", "y2", "x1", "x2", "w", "z", "true1", "true2"]
    data = pd.DataFrame(np.c_[y, x, z, effects], columns=columns, index=np.arange(n) + 1000)
    groups = np.array(list("abcdef"))[rng.integers(6, size=n)]
    return data.assign(g=groups, t=2000 + 3 * rng.integers(4, size=n), high=z > 0.5)


def three(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 4))
    errors = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), n)
    y = np.linalg.solve(np.eye(3) - LINKS, (x[:, :3] + np.outer(x[:, 3], [0, 1, 0]) + errors).T).T
    data = pd.DataFrame(np.c_[y, x], columns=["y1", "y2", "y3", "x1", "x2", "x3", "x4"])
    return data.assign(g=np.arange(n) % 30)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsp.BayespatialWarning)
        yield


def short(system, draws=60, **options):
    """A run that is too short to converge, and says so elsewhere."""
    options = {"chains": 4, "tune": 40, "seed": 1, "progressbar": False} | options
    with quietly():
        return system.sample(draws, **options)


def within(table, truth, sds=4):
    """Whether every true value is within so many standard deviations of its estimate."""
    rows = table.loc[list(truth)]
    return ((rows["estimate"] - list(truth.values())).abs() < sds * rows["sd"]).all()


def ring(n):
    """Row-standardised weights that are not symmetric."""
    eye = np.eye(n)
    return 0.5 * np.roll(eye, 1, 1) + 0.3 * np.roll(eye, -1, 1) + 0.2 * np.roll(eye, 3, 1)


def lagged(n=100, links=(0.4, -0.3), rho=(0.4, 0.2), seed=0):
    """The data of `two`, with a spatial lag in each equation, and the dense weights."""
    data, W = two(n, (0.0, 0.0), seed=seed).reset_index(drop=True), ring(n)
    left = np.kron([[1, -links[0]], [-links[1], 1]], np.eye(n)) - np.kron(np.diag(rho), W)
    y1, y2 = np.linalg.solve(left, np.r_[data["y1"], data["y2"]]).reshape(2, n)
    return data.assign(y1=y1, y2=y2), W
