"""The multiplier S = (I - A)^-1 over many draws, at the cost of a few.

Whatever depends on S alone is computed at some nodes, and a draw's value is a weighted sum of
theirs. For a fixed W the nodes are Chebyshev points in rho; for large learned weights
they are some of the draws; otherwise each draw is its own node.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from bayespatial.base.arrays import Array, Matrix, Values
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import Progress
from bayespatial.equation.spec import Spec
from bayespatial.numerics.inverse import Multiplier, SelectedInverse
from bayespatial.numerics.logdet import solver
from bayespatial.operators.anchors import anchors
from bayespatial.operators.dependence.base import Dependence
from bayespatial.weights.repeats import Condensed, Repeats

MOST_NODES = 96
_CHEAP_UNITS, _SWEPT_UNITS = 500, 5000
SWEPT_RADIUS = 0.9  # beyond it, a few factorisations cost less than sweeps do
_KEPT_NUMBERS = 2**21
_LARGE_DESIGN = 100_000  # cells, from which a posterior has loaded Numba already, or gains by it


@dataclass
class Node:
    links: Matrix | None  # A, or None where there is no lag
    radius: float
    draws: Array  # those that it contributes to
    weights: Array
    count: int  # of all the nodes
    key: float | None = None  # its rho, where that alone tells it from others
    repeats: Repeats | None = None

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        if self.links is None:
            return lambda b: b
        return self.repeats.solver(self.links) if self.repeats else solver(self.links)

    def swept(self, right: Array, tolerance: float = 1e-9) -> Array:
        """`solve` for a few columns, which on many units is cheaper without a factorisation."""
        is_large = sp.issparse(self.links) and len(right) > _SWEPT_UNITS
        if not is_large or self.radius > SWEPT_RADIUS:
            return self.solve(right)
        from bayespatial.numerics.relaxation import multiplied

        return multiplied(self.links, np.ones(right.shape[1]), right, tolerance)


def _interpolation(x: Array, tolerance: float) -> tuple[Array, Array] | None:
    """Nodes, and weights by draws and nodes, for a function that is analytic in the unit disc."""
    if np.abs(x).max() >= 1 or np.ptp(x) == 0:
        return None
    u = np.arctanh(x)
    half = np.ptp(u) / 2
    rate = np.arcsinh(np.pi / 4 / half)  # the disc is the strip |Im u| < pi / 4
    size = int(np.ceil((-np.log(tolerance) + 2 * half) / rate))
    if size >= min(MOST_NODES, len(np.unique(x))):
        return None
    points, weights = _chebyshev(u, max(size, 2))
    return np.tanh(points), weights


def _chebyshev(u: Array, size: int) -> tuple[Array, Array]:
    middle, half, points = (u.max() + u.min()) / 2, np.ptp(u) / 2, chebyshev.chebpts1(size)
    basis = chebyshev.chebvander((u - middle) / half, size - 1)
    return middle + half * points, basis @ np.linalg.inv(chebyshev.chebvander(points, size - 1))


def _tested_interpolation(links: Matrix, x: Array) -> tuple[Array, Array] | None:
    """Beyond the unit disc no rate is known, so the nodes must reproduce S at the extreme draws."""
    probe, ends = np.random.default_rng(0).random(links.shape[:1]), [x.argmin(), x.argmax()]

    def solved(at: Array) -> Array:
        return np.array([solver(value * links)(probe) for value in at])

    exact = solved(x[ends])
    for size in (size for size in (12, 40) if size < len(np.unique(x))):
        points, weights = _chebyshev(x, size)
        found = weights[ends] @ solved(points)
        if (np.abs(found - exact).max(axis=1) < 1e-6 * np.abs(exact).max(axis=1)).all():
            return points, weights
    return None


def nodes(
    lag: Dependence | None, values: Values, name: str = "rho", rough: bool = False
) -> Iterator[Node]:
    """`rough` ones are fewer, as a large model's always are."""
    own = _nodes(lag, values, name, rough)
    return (replace(node, repeats=lag.repeats if lag else None) for node in own)


def _nodes(lag: Dependence | None, values: Values, name: str, rough: bool) -> Iterator[Node]:
    every = np.arange(n_draws(values))
    if lag is None:
        yield Node(None, 0.0, every, np.ones(len(every)), 1)
        return
    rho = values[name]
    if not lag.learned:
        low, high = lag.limits(rho)
        if rho.max() >= high or rho.min() <= low:
            raise BayespatialError(
                f"{name} lies outside its range, {low:.4g} to {high:.4g}, so the process is "
                "explosive and has no multiplier. Use the posterior or maximum likelihood."
            )
        x, is_cheap = rho * lag.scale, lag.matrices.n <= _CHEAP_UNITS
        found = _interpolation(x, 1e-10 if is_cheap and not rough else 1e-6)
        if not is_cheap and np.abs(x).max() >= 1:
            found = _tested_interpolation(lag.matrices.matrix(np.array([1 / lag.scale])), x)
        if found:
            for at, own in zip(found[0], found[1].T):
                links = lag.matrices.matrix(np.array([at / lag.scale]))
                yield Node(links, abs(at), every, own, len(found[0]), at)
            return
    theta = rho[:, None] * (values["direction"] if lag.learned else 1.0)
    distinct, first, which = np.unique(theta, axis=0, return_index=True, return_inverse=True)
    which, radii = which.ravel(), np.abs(rho[first]) * lag.scale
    large = lag.learned and lag.matrices.n > _CHEAP_UNITS
    if large and (few := anchors(lag.matrices, distinct, radii)):
        for k, weights in zip(*few):
            yield Node(
                lag.matrices.matrix(distinct[k]), radii[k], every, weights[which], len(few[0])
            )
        return
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    for own, radius, draws in zip(distinct, radii, groups):
        yield Node(lag.matrices.matrix(own), radius, draws, np.ones(len(draws)), len(distinct))


def multiply(lag: Dependence | None, values: Values, right: Array, name: str = "rho") -> Array:
    """S_s @ right[s] for each draw s."""
    if lag is None:
        return right
    is_large = lag.matrices.n > _CHEAP_UNITS and not lag.matrices.is_dense
    if is_large and np.abs(values[name]).max() * lag.scale <= SWEPT_RADIUS:
        return lag.swept(values, values[name], right)
    out = np.zeros_like(right)
    for node in nodes(lag, values, name):
        out[node.draws] += node.weights[:, None] * node.solve(right[node.draws].T).T
    return out


class Multipliers:
    """The entries of S that impacts need: its diagonal, column sums, and those opposite W(x)."""

    def __init__(self, spec: Spec, is_sampled: bool = False) -> None:
        self._is_sampled = is_sampled  # an estimate is too quick to wait for Numba
        self.spec, self._durbin = spec, spec.design.frame.durbin if spec.design.has_lags else None
        self._known: dict[float, Multiplier] = {}  # impacts and curves meet the same nodes
        self.receivers: Array | None = None

    def received_by(self, receivers: Array) -> "Multipliers":
        """For the impacts on each of some groups, whose rows weigh the units and average 1."""
        other = copy.copy(self)
        other.receivers = receivers
        return other

    @cached_property
    def condensed(self) -> Condensed:
        """Of the lag's weights or, without a lag, of those of W(x) terms."""
        weights = self.spec.lag_weights or self.spec.durbin
        assert weights is not None
        wanted = self._durbin.pattern if self._durbin else None
        return Condensed(weights.repeats, weights.matrices.pattern, wanted)

    @cached_property
    def inverse(self) -> SelectedInverse:
        pattern, wanted = self.condensed.pattern, self.condensed.wanted
        is_large = pattern.shape[0] * self.spec.design.size > _LARGE_DESIGN
        return SelectedInverse(pattern, wanted, may_compile=self._is_sampled and is_large)

    @property
    def are_exact(self) -> bool:
        return not self.spec.lag_weights or self.inverse.exact

    def __call__(self, node: Node) -> Multiplier:
        found, sums = self._of_all(node), self.receivers
        if sums is None:
            return found
        sums = sums if node.links is None else solver(node.links.T)(sums.T).T
        return replace(found, column_sums=sums)

    def _of_all(self, node: Node) -> Multiplier:
        if node.links is not None:
            if (found := self._known.get(node.key)) is None:  # type: ignore[arg-type]
                found = self.inverse(self.condensed.of(node.links), node.radius)
                size = found.diagonal.size + found.entries.size
                if node.key is not None and size * (1 + len(self._known)) <= _KEPT_NUMBERS:
                    self._known[node.key] = found
            return self.condensed.expanded(found)
        n, links = self.spec.n, len(self._durbin.rows) if self._durbin else 0
        return Multiplier(np.ones((1, n)), np.zeros((1, links)), np.ones(n))

    def weightings(self, found: Multiplier) -> tuple[Array, Array]:
        """Weights on J's diagonal and links: a row for the total, then each direct estimate's.

        With `receivers`, each of those has such rows.
        """
        durbin, (diagonal, entries) = self._durbin, (found.diagonal, found.entries)
        rows, cols = (durbin.rows, durbin.cols) if durbin else np.zeros((2, 0), int)
        if self.receivers is None:
            sums = found.column_sums
            return np.vstack([sums, diagonal]), np.vstack([sums[rows], entries])
        each = list(zip(found.column_sums, self.receivers))
        on_units = np.vstack([part for sums, mask in each for part in (sums, mask * diagonal)])
        on_links = [part for sums, mask in each for part in (sums[rows], mask[cols] * entries)]
        return on_units, np.vstack(on_links)

    def at_nodes(self, nodes: Iterator[Node]) -> Iterator[tuple[Node, Array, Array]]:
        """Each with its `weightings`."""
        # Small inverses spend their time in Python, where threads would wait for each other.
        # Probes have threads of their own.
        inverse = self.inverse if self.spec.lag_weights else None
        is_heavy = inverse and inverse.exact and inverse.has_large_blocks
        found = (threaded if is_heavy else map)(lambda n: (n, *self.weightings(self(n))), nodes)
        with Progress("Multipliers", 1) as progress:
            for done, (node, on_units, on_links) in enumerate(found):
                progress.expect("Multipliers", node.count - done)
                yield node, on_units, on_links
                progress()
