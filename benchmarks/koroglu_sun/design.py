"""The two Monte Carlo designs for learned weights, and the errors that both report.

    y = G y + M x + x exp(-(4 d - 1)^2) + u,    G = M = g(distance)

with d uniform, x = d / 2 + N(0, 1), and u normal (Koroglu and Sun 2016, eq. 17).
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

import bayespatial as bsp
from benchmarks.study import Run

FORMULA = "y ~ 0 + s(d, by=x) + W(x)"
IMPACT_DRAWS = 48  # each needs an inverse; the mean of so few adds 2% to a squared error
SIZES, SCALES = (1, 2, 3, 4), (0.25, 0.5, 1, 2, 4, 8)  # in median distances to the nearest unit


@dataclass
class Sample:
    data: pd.DataFrame
    pairs: np.ndarray  # the distance of each pair
    g: Callable[[np.ndarray], np.ndarray]
    theta: np.ndarray

    def model(self, **options) -> bsp.Model:
        lag = bsp.Decay(squareform(self.pairs), ids=self.data.index, **options)
        return bsp.Model(FORMULA, self.data, lag=lag, robust=False)

    def impacts(self) -> np.ndarray:
        return dense_impacts(self.g(self.pairs), self.g(self.pairs), self.theta)


def _sample(rng, places, g, variance) -> Sample:
    n, pairs = len(places), pdist(places)
    d = rng.random(n)
    x, theta = d / 2 + rng.standard_normal(n), np.exp(-((4 * d - 1) ** 2))
    G = squareform(g(pairs))
    y = np.linalg.solve(np.eye(n) - G, G @ x + theta * x + rng.normal(0, variance**0.5, n))
    data = pd.DataFrame({"y": y, "x": x, "d": d, "east": places[:, 0], "north": places[:, -1]})
    return Sample(data, pairs, g, theta)


def weak(n: int, seed: int, variance: float = 0.5) -> Sample:
    """The paper's: units on a line, and weights of at most 0.01."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 0.001 * n**1.6, (n, 1))
    return _sample(rng, places, lambda z: 0.01 * np.exp(-z / 0.01), variance)


def strong(n: int, seed: int) -> Sample:
    """One unit per unit of area, and a bell-shaped g that no basis holds, with r(G) = 0.5."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, n**0.5, (n, 2))
    radius = np.linalg.eigvalsh(squareform(np.exp(-(pdist(places) ** 2) / 2)))[-1]
    return _sample(rng, places, lambda z: 0.5 / radius * np.exp(-(z**2) / 2), 0.5)


def dense_impacts(g, m, theta) -> np.ndarray:
    """The average direct and indirect impact, whether G is stable or not."""
    n = len(theta)
    effects = np.linalg.solve(np.eye(n) - squareform(g), squareform(m) + np.diag(theta))
    return np.array([effects.trace(), effects.sum() - effects.trace()]) / n


def rmse(estimate, truth) -> float:
    return float(np.sqrt(np.mean((np.asarray(estimate) - truth) ** 2)))


def at_pairs(fit, sample: Sample, term: str | None = None) -> np.ndarray:
    """The weight function at every pair, from a grid that is fine where it bends."""
    grid = np.geomspace(sample.pairs.min(), sample.pairs.max(), 400)
    return np.interp(sample.pairs, grid, fit.weight_curve(grid, term)["estimate"])


def series_estimates(run: Run, sample: Sample, **options) -> Iterator[tuple[str, object]]:
    """The series estimate at every size and scale, by name. One that is refused is left out."""
    nearest = np.median(np.sort(squareform(sample.pairs), axis=1)[:, 1])
    for k, scale in run.size(product(SIZES, SCALES), [(1, 1)]):
        model = sample.model(k=k, scale=scale * nearest)
        with suppress(bsp.BayespatialError):
            yield f"k = {k}, scale {scale:g}", model.estimate("np2sls", bootstrap=0, **options)


def posterior(run: Run, sample: Sample, seed: int):
    draws = run.size({"draws": 500}, {"draws": 8, "tune": 4, "chains": 1})
    model = sample.model(**run.size({}, {"k": 2}))
    return model.sample(seed=seed, method="collapsed", progressbar=False, **draws)
