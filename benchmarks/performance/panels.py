"""How the time and the memory of panels grow with ten times the periods."""

import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, cpu_timed, table

IDS = {"id": "id", "time": "t"}


def panel(n: int, periods: int, is_dense: bool = False) -> tuple[pd.DataFrame, bsp.Weights]:
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.random((n, 2)), columns=["east", "north"])
    build = partial(bsp.Weights.distance, power=1) if is_dense else partial(bsp.Weights.knn, k=4)
    W = build(places, ("east", "north"), lonlat="planar")
    multiplier = np.linalg.inv(np.eye(n) - 0.3 * W.sparse.toarray())
    (x, y), effects = rng.normal(size=(2, periods, n)), rng.normal(size=n)
    for t in range(1, periods):
        y[t] = multiplier @ (0.4 * y[t - 1] + x[t] + effects + y[t])
    t, unit = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"id": unit, "t": t, "x": x.ravel(), "y": y.ravel()}), W


def megabytes(work: Callable[[], object]) -> float:
    """The most that it allocates at one time."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def dense(n: int, periods: int) -> dict[str, float]:
    data, W = panel(n, periods, is_dense=True)
    model = partial(bsp.Model, "y ~ x + W(x) + fe(id)", data, lag=W, **IDS)
    return {
        "a dense W: the model, MB": megabytes(model),
        "a dense W: ML and impacts, MB": megabytes(lambda: model().estimate("ml").impacts()),
        "a dense W: posterior and impacts, MB": megabytes(lambda: model().sample(seed=0).impacts()),
    }


def dynamic(n: int, periods: int) -> dict[str, float]:
    data, W = panel(n, periods)
    model = bsp.Model("y ~ x + L(y) + fe(id)", data, lag=W, **IDS)
    return {
        "dynamic: ML, CPU seconds": cpu_timed(model.estimate, "ml")[0],
        "dynamic: posterior, CPU seconds": cpu_timed(model.sample, seed=0)[0],
    }


def tests(n: int, periods: int) -> dict[str, float]:
    work = partial(bsp.spatial_tests, "y ~ x + fe(id) + fe(t)", *panel(n, periods), **IDS)
    return {"`spatial_tests` with two-way effects, MB": megabytes(work)}


@table
def growth(run: Run) -> pd.DataFrame:
    rows = {}
    for measure, (n, periods) in run.some(
        {tests: (200, 30), dense: (500, 4), dynamic: (20, 200)}
    ).items():
        measure(20, 5)  # loads the modules
        n, periods = run.size((n, periods), (20, 4))
        short, long = measure(n, periods), measure(n, 10 * periods)
        for name, value in short.items():
            rows[name] = [f"{n} by {periods}", value, long[name], long[name] / value]
    columns = ["units by periods", "at that size", "ten times the periods", "ratio"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)
