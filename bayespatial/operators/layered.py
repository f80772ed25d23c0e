"""I - sum_k rho_k W_k, as the lag."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayespatial.base.arrays import Array, Matrix, Sparse, Values
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.parallel import threaded
from bayespatial.numerics.radii import SAFE
from bayespatial.operators.base import Inverse, Projected
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.operators.dependence.emulator import Emulator, Measured
from bayespatial.operators.dependence.layers import Layered
from bayespatial.operators.multipliers import Node, inverse_of
from bayespatial.operators.projected import PolynomialTraces
from bayespatial.operators.spatial import LearnedLag
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior

_UNSWEPT = 0.95  # a radius at which solvers factorise, since sweeps need a small norm


class LayeredLag(LearnedLag):
    weights: Layered

    @property
    def is_cut(self) -> bool:
        return True

    def coefficient(self, priors: PriorChooser) -> Parameter:
        """By default each rho is uniform on the range that it would have alone."""
        names, ends = self.weights.matrices.names, 1 / self.weights.scales
        self._check_identified()
        defaults = {name: Prior("Uniform", -end, end) for name, end in zip(names, ends)}
        return priors.vector(self.name, "layer", defaults, 0.3 * ends / len(ends), unit=ends / 10)

    def _check_identified(self) -> None:
        matrices = self.weights.matrices
        names, products = np.array(matrices.names), matrices.quadratic_forms[1]
        if len(empty := names[~matrices.is_used]):
            raise BayespatialError(
                f"No fitted row has a link in the layer {listing(empty)}, so the data cannot give "
                "it a rho. Leave it out, or merge it with another."
            )
        sizes = np.sqrt(products.diagonal())
        values, axes = np.linalg.eigh(products / np.outer(sizes, sizes))
        if values[0] < 1e-10:
            raise BayespatialError(
                f"One of the layers {listing(names[np.abs(axes[:, 0]) > 1e-4])} is a combination "
                "of the others, so the data cannot tell their rhos apart. Leave one out."
            )

    @property
    def element_bounds(self) -> Array:
        return 1 / self.weights.scales

    def theta(self, values: Values) -> Array:
        return values[self.name]

    def derivatives(self, values: Values) -> list[Sparse]:
        return self.members

    def stability(self, values: Values) -> Array:
        """It falls only near the edge, so that elsewhere a barrier on it moves no mode."""
        return np.minimum((1 - self.weights.radii(self.theta(values))) / (1 - SAFE), 1.0)

    def is_stable(self, values: Values) -> Array:
        return self.stability(values) > 0

    def _as_one(self, values: Values) -> Values:
        """As one rho times a matrix whose radius is at most 1."""
        theta, radii = self.theta(values), self.weights.radii
        if not (radius := radii(theta)).max() < 1:
            raise BayespatialError(
                "The rhos lie outside the stable region, so the process is explosive and has no "
                "multiplier. Use the posterior or maximum likelihood."
            )
        radius = np.maximum(radius, np.clip(radii.norm(theta), 1e-3, _UNSWEPT))
        return {self.name: radius, MEMBER_WEIGHTS: theta / radius[:, None]}

    def solve(self, values: Values, right: Array) -> Array:
        return super().solve(self._as_one(values), right)

    def inverse(self, values: Values) -> Inverse:
        theta = self.theta(values)[:1]
        return inverse_of(self.weights, theta[0], self.weights.radii.norm(theta)[0])

    def multipliers(self, values: Values, rough: bool = False) -> Iterator[Node]:
        return super().multipliers(self._as_one(values), rough)

    def logdet_error(self, values: Values) -> float:
        return super().logdet_error(self._as_one(values))

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected:
        return _ProjectedLayers(PolynomialTraces(self.members, self.weights.scales, bases))

    def emulator(self) -> Emulator | None:
        return _LayersEmulator(self.weights) if self.weights.is_costly else None


class _ProjectedLayers(Projected):
    def __init__(self, traces: PolynomialTraces) -> None:
        self._traces = traces

    def __call__(self, values: Values, logdet: Array) -> Array:
        is_stable = np.isfinite(logdet)
        return self._traces(values["rho"] * is_stable[:, None], np.where(is_stable, logdet, 0.0))


class _LayersEmulator(Emulator):
    """No radius need be learned, and the remainder h is a smooth function of the rhos."""

    _lag: Layered

    def _parts(self, weights: Array, rho: Array) -> tuple[Array, Array, Array, Array]:
        theta, lag = weights * rho[:, None], self._lag
        top = np.minimum(theta @ lag.matrices.row_sums.mean(axis=0), 0.9999)
        known = (np.log1p(-top) + top + top**2 / 2) * (len(lag.periods) or 1)
        known -= np.einsum("ij,ij->i", theta @ self._square, theta) / 2
        factor = -((theta @ self._root) ** 2).sum(axis=1) - 1e-9
        return np.ones(len(rho)), known, factor, theta * lag.scales

    def across_prior(self, values: Values) -> Values:
        rho = values["rho"]
        return values | {"rho": rho * np.minimum(0.95 / self._lag.radii(rho), 1)[:, None]}

    def measure(self, values: Values) -> Measured:
        points = values["rho"][self._lag.radii(values["rho"]) < 1]
        run = threaded if self._is_large else map
        logdets = run(lambda point: self._lag.evaluate({}, point[None])[1][0], points)
        return Measured(points, np.ones(len(points)), np.array(list(logdets)), 0 * points)

    def error(self, measured: Measured) -> float:
        gaps = self._emulated(measured.member_weights, measured.rho)[1] - measured.logdets
        return float(np.sqrt(np.mean(gaps**2)))

    def settled(self, values: Values) -> tuple[Array, float]:
        return self._lag.combination(values), self._tested_on(values)
