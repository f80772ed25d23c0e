"""The way to a latent model's mode, by runs of expectation propagation and their gradients."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws, take
from bayespatial.base.progress import Progress
from bayespatial.gaussian.draw_map import Charts
from bayespatial.gaussian.interpolated import STEP, Support, around, slopes_of
from bayespatial.gaussian.propagation import Propagated, first_sites
from bayespatial.gaussian.sparse_field import GivenParameters, NormalSites, SparseField, Untrusted
from bayespatial.numerics.optimize import climbed

_WIDEST = 1.5  # an sd on the real line
# In sds. What the pair correction leaves undone is a small share of what it does.
MOST_CORRECTION = 0.6


@contextmanager
def settling() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise Untrusted("its sweeps did not settle") from error


class Ascent:
    """Of the likelihood alone, in the `charts`.

    After a climb, `top` is the run at `values`, which lie a `step` short of the mode. The rows of
    `axes` are sds around it on the real line.
    """

    fine, near = 0.08, 0.4  # in sds: a run's own error, and how near the mode will do

    def __init__(
        self, field: SparseField, charts: Charts, start: Values, progress: Progress
    ) -> None:
        self.field, self.spec, self.charts, self._progress = field, field.spec, charts, progress
        self.values, self.axes = start | self.spec.noise.constants(1), np.eye(charts.size)
        self.sites, self.sweeps = first_sites(field, self.values), 0

    def run(self, values: Values, sites: NormalSites, tolerance: float | None = None) -> Support:
        near = self.spec.completed(around(self.charts, values, STEP * np.eye(self.charts.size)))
        given = GivenParameters(self.field, take(near, slice(1)))
        self.last = Propagated(given, sites, tolerance or self.fine)
        self.sweeps += self.last.sweeps
        self._progress(self.last.sweeps)
        return Support.of(self.last, values, slopes_of(self.last.expected_log_density(near)))

    def log_prior(self, values: Values) -> Array:
        """On the real line."""
        return np.zeros(n_draws(values))

    def _follow(self, support: Support) -> None:
        """Move any parameters that are not in the charts."""

    def gradient(self, support: Support) -> Array:
        near = around(self.charts, support.values, STEP * np.eye(self.charts.size))
        return support.slopes + slopes_of(self.log_prior(near))

    def _gradient_at(self, point: Array, tolerance: float) -> Array:
        values = self.charts.written(self.values, point[None])
        try:
            if not self.spec.lag.stability(values)[0] > 0:
                raise FloatingPointError
            loosest = max(0.05 * np.sqrt(self.spec.n), self.fine)
            support = self.run(values, self.sites, float(np.clip(tolerance, self.fine, loosest)))
        except (FloatingPointError, np.linalg.LinAlgError):
            return np.full(len(point), np.nan)
        self.sites = self.last.sites
        self._follow(support)
        return self.gradient(support)

    def climb(self, start: Array) -> list[Support]:
        """It returns the runs at the top, and an sd along each axis from there."""
        curvature = np.eye(len(start)) * (1 + self.spec.n / 20)
        for _ in range(5):
            start, curvature = climbed(self._gradient_at, start, curvature, self.near)
            self.values = self.charts.written(self.values, start[None])
            top = self.run(self.values, self.sites)
            self.sites, self.top, gradient = self.last.sites, self.last, self.gradient(top)
            self._set_axes(curvature)
            ends = [self.run(self.moved(axis), self.sites) for axis in self.axes]
            drops = np.reshape([gradient - self.gradient(end) for end in ends], self.axes.shape)
            curvature = self._set_axes(np.linalg.solve(self.axes, drops))
            self.step = self.axes.T @ (self.axes @ gradient)
            if self.step @ gradient < (4 * self.near) ** 2:
                return [top, *ends]
        raise Untrusted("the likelihood has no clear peak")

    def moved(self, move: Array) -> Values:
        return self.charts.written(self.values, (self.charts.read(self.values) + move)[None])

    def _set_axes(self, curvature: Array) -> Array:
        sizes, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        sizes = np.maximum(np.abs(sizes), _WIDEST**-2)
        self.axes = (vectors / np.sqrt(sizes)).T
        return (vectors * sizes) @ vectors.T

    def height(self, support: Support) -> float:
        return support.log_evidence + float(self.log_prior(support.values)[0])

    def swapped(self) -> Array | None:
        """A second start, if there are a lag and spatial errors, which can trade places."""
        lag, errors, values = self.spec.lag.weights, self.spec.filter.weights, self.values
        if not (lag and errors):
            return None
        ratio = lag.bound / errors.bound
        traded = {"rho": values["lambda"] * ratio, "lambda": values["rho"] / ratio}
        return np.clip(self.charts.read(values | traded), -50, 50)

    def check_correction(self, moved: float) -> float:
        """Given how many sds the pair correction moved the charts by, it adds the most for b."""
        spread = self.top.joint.of_b[:, 1:]
        of_b = spread @ self.top.pair_correction[1] / (np.linalg.norm(spread, axis=1) + 1e-300)
        if not (moved := np.abs(of_b).max(initial=moved)) < MOST_CORRECTION:
            raise Untrusted("neighbours' outcomes are too closely tied")
        return float(moved)
