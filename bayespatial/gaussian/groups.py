"""The effects of fe() and of sparse re() terms, integrated out of the other cross-products.

With D their filtered indicators, Z the other columns and R the effects' prior precision times
sigma^2, that leaves Z'Z - Z'D (D'D + R)^-1 D'Z. R is a ridge for each term, times the identity
for re() and times the plain indicators' cross-products for the fe() terms together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Matrix, Positions, Sparse, Values, spans
from bayespatial.equation.spec import Spec
from bayespatial.numerics.banded import Band, Roots
from bayespatial.numerics.stacks import polynomial
from bayespatial.operators.projected import FixedTraces

_POOLED_NUMBERS = 2**22
_FEW_GROUPS, _FLAT_RIDGE = 100, 1e-4


@dataclass
class Moments:
    """D'Z and the entries of D'D. The first axis counts powers of lambda, and the second draws."""

    cross: Array
    entries: Array


@dataclass
class Eliminated:
    """`log_ratio` is (log|R| - log|D'D + R|) / 2, and `half` is L^-1 D'Z for the root L of that."""

    gram: Array
    log_ratio: Array
    roots: Roots | None = None
    half: Array | None = None

    def effects(self, combination: Array, shocks: Array | float) -> Array:
        """Given that the innovations without them are Z @ combination; the last axis is free."""
        assert self.roots is not None and self.half is not None
        return self.roots.backward(self.half @ combination + shocks)

    def shocks(self, combination: Array, effects: Array) -> Array:
        """The inverse of `effects`, for one row of each a draw."""
        assert self.roots is not None and self.half is not None
        return self.roots.transposed_times(effects) - (self.half @ combination[..., None])[..., 0]


def at_lambda(powers: Array, values: Values) -> Array:
    if len(powers) == 1:
        return powers[0]
    x = values["lambda"].reshape(-1, *[1] * (powers.ndim - 2))
    return powers[0] + x * (powers[1] + x * powers[2])


class Groups:
    """The kept columns of the fe() terms come first, and then, if `random`, each sparse re()."""

    def __init__(self, spec: Spec, random: bool = True) -> None:
        self.spec, design = spec, spec.design
        self.projection = design.projection
        terms = [self.projection.columns[:, self.projection.kept]] if self.projection else []
        terms += design.group_columns(design.frame) if random else []
        self.sizes = np.array([term.shape[1] for term in terms])
        self.size, self.n_absorbed = int(self.sizes.sum()), design.absorbed_rank
        self.taus = np.flatnonzero(spec.main.penalties[:, spec.main.grouped].any(axis=1) & random)
        columns = sp.hstack(terms, format="csr")
        self.pair = [
            columns,
            *([spec.error_weights.matrix @ columns] if spec.error_weights else []),
        ]

    def ridge(self, values: Values) -> Array:
        """Draws by terms. Without "fe_sd" the fixed effects have a flat prior."""
        sds = values["tau"][:, self.taus] if len(self.taus) else np.zeros((len(values["sigma"]), 0))
        if self.projection:
            sds = np.c_[values.get("fe_sd", np.full(len(sds), np.inf)) * np.sqrt(self.spec.n), sds]
        return (values["sigma"][:, None] / sds) ** 2

    def typical_weights(self) -> list[float]:
        """For each re() term, the mean of its columns' sums of squares."""
        squares = self.pair[0].power(2).sum(axis=0)
        return [squares[own].mean() for own in spans(self.sizes)[bool(self.projection) :]]

    def cross(
        self, pair: Sequence[Array] | Array, rows: Positions = ALL, weights: Array | None = None
    ) -> Array:
        """D' diag(weights) Z as `Moments` holds it, from some rows of Z and perhaps of M Z."""
        right = [
            z[:, None] if weights is None else weights.T[:, :, None] * z[:, None] for z in pair
        ]
        left = [own[rows].T for own in self.pair]
        out = np.array(by_powers(left, [z.reshape(len(z), -1) for z in right], lambda a, b: a @ b))
        return out.reshape(len(out), self.size, *right[0].shape[1:]).swapaxes(1, 2)

    @cached_property
    def is_closed(self) -> bool:
        """Whether many fixed effects stay such under M, as a balanced panel's units do.

        Then only their prior ties them to lambda, and a wide one does so by too little to count.
        """
        spec, projection = self.spec, self.projection
        if not (
            spec.error_weights and projection and len(self.sizes) == 1 and self.size > _FEW_GROUPS
        ):
            return False
        assert spec.main.fe is not None
        if (spec.main.spread / spec.main.fe.parameters["sigma"]) ** 2 / spec.n > _FLAT_RIDGE:
            return False
        effects = np.random.default_rng(0).standard_normal(self.size)
        return not projection.within(self.pair[1] @ effects).any()

    @cached_property
    def band(self) -> Band:
        reach = abs(self.pair[0]) + abs(self.pair[-1])
        return Band.cheapest(sp.csr_array(reach.T @ reach + sp.eye_array(self.size)))

    def entries(self, weights: Array | None = None) -> Array:
        """D' diag(weights) D as `Moments` holds it."""
        if weights is None:
            return self._plain_entries
        if len(weights) > 1:
            return np.array([weights @ own for own in self._row_entries])
        right = [own * weights.T for own in self.pair]
        products = by_powers(self.pair, right, lambda a, b: a.T @ b)
        return np.array([[self.band.entries(own)] for own in products])

    @cached_property
    def _plain_entries(self) -> Array:
        return self.entries(np.ones((1, self.spec.n)))

    @cached_property
    def _row_entries(self) -> list[Sparse]:
        """What each row adds to the entries."""

        def products(left: Sparse, right: Sparse) -> Sparse:
            first = left.tocoo()
            second = right[first.row].tocoo()
            where = self.band.positions(first.col[second.row], second.col)
            cells = first.row[second.row][where >= 0], where[where >= 0]
            values = (first.data[second.row] * second.data)[where >= 0]
            return sp.csr_array((values, cells), shape=(self.spec.n, len(self.band.rows)))

        return by_powers(self.pair, self.pair, products)

    @cached_property
    def _prior_entries(self) -> Array:
        """Those of R for a ridge of 1, term by term."""
        band = self.band
        term = np.repeat(np.arange(len(self.sizes)), self.sizes)[band.order]
        own = (term[band.rows] == term[band.cols]) & (term[band.rows] == np.c_[: len(self.sizes)])
        out = own * (band.rows == band.cols) * 1.0
        if self.projection:
            out[0] = own[0] * self._plain_entries[0, 0]
        return out

    @cached_property
    def _prior_logdet(self) -> float:
        return float(Roots(self.band, self._prior_entries.sum(axis=0)[None]).logdet[0])

    def roots(self, entries: Array, values: Values, ridge: Array) -> Roots:
        what = "Spatial errors or crossed groupings tie the groups together, and their effects"
        limits.check_dense(4 * self.band.numbers, what, "Use fewer groups.")
        return Roots(self.band, at_lambda(entries, values) + ridge @ self._prior_entries)

    def log_ridge(self, ridge: Array) -> Array:
        """log|R| / 2 less a constant. A flat prior adds nothing."""
        is_flat = (ridge == 0) & (np.arange(len(self.sizes)) < bool(self.projection))
        return np.log(ridge + is_flat) @ self.sizes / 2

    def log_ratio(self, roots: Roots, ridge: Array) -> Array:
        return self.log_ridge(ridge) + (self._prior_logdet - roots.logdet) / 2

    def eliminate(self, gram: Array, moments: Moments, values: Values, ridge: Array) -> Eliminated:
        roots = self.roots(moments.entries, values, ridge)
        half = roots.forward(at_lambda(moments.cross, values))
        return Eliminated(gram - half.mT @ half, self.log_ratio(roots, ridge), roots, half)

    def absorbed(self, effects: Array, level: Array | float = 0.0) -> Values:
        """The fe() terms' variables, from draws by columns of D and a constant to add to them."""
        assert self.projection is not None
        every = np.zeros((len(effects), self.projection.size))
        every[:, self.projection.kept] = effects[:, : self.n_absorbed]
        every[:, self.projection.first] += np.reshape(level, (-1, 1))
        return {"fe": self.projection.normalised(every), **self.projection.contrasts(every)}


def by_powers(
    left: Sequence[Matrix], right: Sequence[Matrix], product: Callable[[Matrix, Matrix], Matrix]
) -> list[Matrix]:
    """The product of left[0] - lambda left[1] with the same of right, by powers of lambda."""
    if len(left) == 1:
        return [product(left[0], right[0])]
    mixed = product(left[0], right[1]) + product(left[1], right[0])
    return [product(left[0], right[0]), -mixed, product(left[1], right[1])]


class PlainGroups:
    """The elimination under noise of one variance, where the cross-products are computed once.

    Without spatial errors, a lone term needs no factorisation: its groups of one size shrink alike,
    and so do all fixed effects.
    """

    def __init__(
        self, groups: Groups, gram: Array, cross: Array, closed: Array | None = None
    ) -> None:
        """`closed` holds D'Z and D'MZ, if the groups are closed under M."""
        self.groups, self._gram, self._cross = groups, gram, cross
        self._between: Array | None = None
        self._closed: tuple[Array, FixedTraces] | None = None
        if closed is not None and groups.projection and groups.spec.error_weights:
            both = self._of_absorbed(np.hstack([*closed]), np.tile(gram[0].diagonal(), 2))
            (own, mixed), (_, lagged) = (np.hsplit(half, 2) for half in np.vsplit(both, 2))
            shares = FixedTraces(groups.spec.error_weights, groups.projection.bases())
            self._closed = np.array([own, -mixed - mixed.T, lagged]), shares
        if len(gram) > 1 or len(groups.sizes) > 1:
            return
        sums = cross[0, 0]
        if groups.projection:
            between = self._of_absorbed(sums, gram[0].diagonal())[None]
            self._weights, self._counts = np.ones(1), groups.sizes
        else:
            weights = groups.pair[0].power(2).sum(axis=0)
            self._weights, self._counts = np.unique(weights, return_counts=True)
            if len(self._counts) * gram.size > _POOLED_NUMBERS:
                return
            sums = sums[np.argsort(weights, kind="stable")]
            between = np.array([sums[own].T @ sums[own] for own in spans(self._counts)])
        self._between = between.reshape(len(between), -1)

    def _of_absorbed(self, sums: Array, squares: Array) -> Array:
        """Z'D (D'D)^-1 D'Z, from D'Z and the columns' sums of squares."""
        projection, lengths = self.groups.projection, np.sqrt(squares) + 1e-300
        assert projection is not None
        every = np.zeros((projection.size, sums.shape[1]))
        every[projection.kept] = sums / lengths
        return every.T @ projection.solve(every) * np.outer(lengths, lengths)

    @property
    def is_pooled(self) -> bool:
        return self._between is not None or self._closed is not None

    def eliminate(self, values: Values, ridge: Array, for_effects: bool = False) -> Eliminated:
        groups = self.groups
        if self._closed and groups.spec.error_weights and not for_effects:
            (between, shares), lam = self._closed, values["lambda"]
            logdet = shares(lam, np.ones(1), groups.spec.error_weights.weights.logdet(lam)).sum(
                axis=1
            )
            gram = polynomial(self._gram - between, values) + ridge[:, :, None] * between[0]
            return Eliminated(gram, groups.log_ridge(ridge) - logdet)
        if self._between is None or for_effects:
            moments = Moments(self._cross, groups.entries())
            return groups.eliminate(polynomial(self._gram, values), moments, values, ridge)
        totals = self._weights + ridge
        taken = (1 / totals @ self._between).reshape(-1, *self._gram.shape[1:])
        return Eliminated(
            self._gram - taken, groups.log_ridge(ridge) - np.log(totals) @ self._counts / 2
        )
