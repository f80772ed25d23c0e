"""The multiplier S = (I - A)^-1 over many draws, at the cost of a few.

Whatever depends on S alone is computed at some nodes, and a draw's value is a weighted sum of
theirs. For a fixed W the nodes are Chebyshev points in rho; for large learned weights
they are some of the draws; otherwise each draw is its own node.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from bayespatial.base.arrays import Array, Matrix, Values
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.numerics.inverse import Multiplier, SelectedInverse
from bayespatial.numerics.locality import SCATTERED_UNITS, locality
from bayespatial.numerics.logdet import solver
from bayespatial.operators.anchors import anchors
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS, Dependence
from bayespatial.weights.repeats import Repeats

MOST_NODES = 96
_CHEAP_UNITS, _SWEPT_UNITS = 500, 5000
_CHEAP_NUMBERS = 2**17  # of draws times units; so few are not worth a compilation
SWEPT_RADIUS = 0.9  # beyond it, a few factorisations cost less than sweeps do


@dataclass
class Node:
    links: Matrix | None  # A, or None where there is no lag
    radius: float
    draws: Array  # those that it contributes to
    weights: Array
    count: int  # of all the nodes
    key: float | None = None  # its rho, where that alone tells it from others
    repeats: Repeats | None = None
    # The keys of the next nodes, whose links are multiples of these.
    later: tuple[float, ...] = field(default=(), kw_only=True)

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        if self.links is None:
            return lambda b: b
        return self.repeats.solver(self.links) if self.repeats else solver(self.links)

    def transposed(self, right: Array) -> Array:
        """S' times some columns."""
        return right if self.links is None else solver(self.links.T)(right)

    def selected(self, links: Matrix, inverse: SelectedInverse) -> Multiplier:
        """Some entries of S, from the part of its links that `inverse` was made for."""
        return inverse(links, self.radius)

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
    found = _nodes(lag, values, name, rough)
    return (replace(node, repeats=lag.repeats if lag else None) for node in found)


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
            for k, (at, weights) in enumerate(zip(found[0], found[1].T), 1):
                links = lag.matrices.matrix(np.array([at / lag.scale]))
                later = tuple(found[0][k:])
                yield Node(links, abs(at), every, weights, len(found[0]), at, later=later)
            return
    theta = rho[:, None] * (values[MEMBER_WEIGHTS] if lag.learned else 1.0)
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
    for combination, radius, draws in zip(distinct, radii, groups):
        yield Node(
            lag.matrices.matrix(combination), radius, draws, np.ones(len(draws)), len(distinct)
        )


def inverse_of(lag: Dependence, theta: Array, rho: float) -> Callable[[Array, bool], Array]:
    """S or its transpose times some columns, for one draw. Equal periods share a factorisation."""
    links, radius, none = lag.matrices.matrix(theta), abs(rho) * lag.scale, np.zeros(0)
    is_small = lag.repeats and len(lag.repeats.distinct) <= _SWEPT_UNITS
    local = None
    if sp.issparse(links) and lag.matrices.n > SCATTERED_UNITS and not lag.repeats:
        local = locality(links)
        links = local.ordered(np.asarray(links.data))

    @cache
    def node(is_transposed: bool) -> Node:
        return Node(links.T if is_transposed else links, radius, none, none, 1, None, lag.repeats)

    def times(x: Array, is_transposed: bool) -> Array:
        if local is None:
            return node(is_transposed).solve(x) if is_small else node(is_transposed).swept(x, 3e-4)
        ordered = node(is_transposed).swept(x.take(local.order, axis=0), 3e-4)
        return ordered.take(local.rank, axis=0)  # for rows, far faster than indexing

    return times


def multiply(lag: Dependence | None, values: Values, right: Array, name: str = "rho") -> Array:
    """S_s @ right[s] for each draw s."""
    if lag is None:
        return right
    is_large = lag.matrices.n > _CHEAP_UNITS or right.size > _CHEAP_NUMBERS
    is_large = is_large and not lag.matrices.is_dense
    if is_large and np.abs(values[name]).max() * lag.scale <= SWEPT_RADIUS:
        return lag.swept(values, values[name], right)
    out = np.zeros_like(right)
    for node in nodes(lag, values, name):
        out[node.draws] += node.weights[:, None] * node.solve(right[node.draws].T).T
    return out
