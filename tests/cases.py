"""Small data sets and graphs, drawn with dense algebra and none of the package's own samplers."""

import importlib.util
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayespatial as bsp

ROOT = Path(__file__).parents[1]


def written(*arguments, **options):
    """A default model but for its controls, which the dense algebra beside it leaves out."""
    from bayespatial.equation.specify import as_written, seen_alone
    from bayespatial.model import model_of

    return model_of(as_written(seen_alone(bsp.Model(*arguments, **options).spec)))


GRAPHS = ["row", "asymmetric", "binary", "islands", "triangular"]
LUCAS_LINEAR = "log(price) ~ age + I(age**2) + log(lotsize) + log(livingarea) + baths"
LUCAS_SMOOTH = (
    "log(price) ~ baths + s(age, k=8) + s(log(lotsize)) + s(log(livingarea)) + te(east, north, k=8)"
)


def reference(name):
    return json.loads((ROOT / "tests" / "data" / f"{name}.json").read_text())


def script(path):
    """A program of models/ or benchmarks/ as a module."""
    spec = importlib.util.spec_from_file_location(Path(path).stem, ROOT / path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def lucas():
    houses = bsp.datasets.lucas(1995)
    return houses, bsp.Weights.sphere_of_influence(houses, coords=("east", "north"))


def graph(kind, points, rng):
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    near = (distances.argsort(axis=1).argsort(axis=1) <= 4) & (distances > 0)
    if kind == "binary":
        return (near | near.T).astype(float)
    if kind == "asymmetric":
        return near * rng.uniform(0.1, 2, near.shape)
    if kind == "triangular":
        return np.tril(near * rng.uniform(0.1, 1, near.shape), -1)
    if kind == "islands":
        near[:3] = near[:, :3] = False
    return near / np.maximum(near.sum(axis=1, keepdims=True), 1)


def world(n=80, kind="row", seed=0, rho=0.5, sigma=0.4):
    """A table with y from a spatial lag model, its Weights, and their dense matrix."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 1000, (n, 2))
    matrix = graph(kind, points, rng)
    data = pd.DataFrame(
        {
            "east": points[:, 0],
            "north": points[:, 1],
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 4, n),
            "g": rng.choice(["a", "b", "c"], n),
        },
        index=pd.Index(rng.permutation(n) * 3 + 100, name="id"),
    )
    mean = 1 + data["x"] + np.sin(2 * data["z"]) + 0.5 * (data["g"] == "b")
    scale = np.abs(np.linalg.eigvals(matrix)).max() if kind != "triangular" else 2.0
    shocks = mean.to_numpy() + sigma * rng.normal(size=n)
    data["y"] = np.linalg.solve(np.eye(n) - rho / scale * matrix, shocks)
    return data, bsp.Weights(matrix, ids=data.index), matrix


def median_and_sd(draws):
    """As a table of impacts has them."""
    below, median, above = np.quantile(draws, norm.cdf([-1, 0, 1]), axis=0)
    return median, (above - below) / 2


def monte_carlo_error(summary):
    return summary["sd"] / np.sqrt(summary["ess_bulk"])


def assert_same_posterior(first, second, rows=None):
    """Means within 4.5 Monte Carlo errors, which 20 rows exceed by chance once in 7,000 runs."""
    rows = list(first.index) if rows is None else rows
    first, second = first.loc[rows], second.loc[rows]
    error = np.hypot(monte_carlo_error(first), monte_carlo_error(second))
    gaps = (first["estimate"] - second["estimate"]).abs() / error
    assert (gaps < 4.5).all(), gaps


def natural_density(graph, names=None):
    """The log density of a pm.Model, or of some of its variables, in its variables' own units."""
    from pymc.model.transform.conditioning import remove_value_transforms

    plain = remove_value_transforms(graph)
    function = plain.compile_logp(names and [plain[name] for name in names], mode="FAST_COMPILE")
    return lambda point: float(function({rv.name: point[rv.name] for rv in plain.free_RVs}))


def columbus():
    folder = ROOT / "models" / "data" / "columbus"
    return bsp.read_table(folder / "columbus.csv", id="id"), bsp.Weights.read(
        folder / "contiguity.gal"
    )
