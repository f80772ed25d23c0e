"""The effects of fe(), car() and sparse re() terms, eliminated by a sparse factor.

Their prior precision is a ridge for each term, times the identity for independent effects, times
its own precision for a field, and times the plain indicators' cross-products for all fe() terms.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Positions, Sparse, Values, spans
from bayespatial.effects.base import Effects, Eliminated, Products, Sums
from bayespatial.effects.pooled import ClosedProducts, OneGrouping
from bayespatial.numerics.cholesky import Cholesky, Pattern
from bayespatial.operators.base import Operator
from bayespatial.priors.coefficients import RandomEffects
from bayespatial.terms.projection import Projection

_POOLED_NUMBERS = 2**22
_FEW_GROUPS, _FLAT_RIDGE = 100, 1e-4


def unit_solve(projection: Projection, sums: Array) -> Array:
    """The projection's iterations stop at an error that suits columns of about unit length."""
    lengths = np.linalg.norm(sums, axis=0) + 1e-300
    return projection.solve(sums / lengths) * lengths


class SparseEffects(Effects):
    """The kept columns of the fe() terms come first, and then the `columns` of the `random` ones.

    `usual_ridge` is about that of the fe() terms.
    """

    def __init__(
        self,
        filter: Operator,
        projection: Projection | None,
        columns: Sequence[Sparse],
        random: Sequence[RandomEffects],
        usual_ridge: float,
    ) -> None:
        super().__init__(filter.n, filter.pairs)
        self.filter, self.projection, self._random = filter, projection, random
        self.taus = np.array([part.tau for part in random], dtype=int)
        self._fields = {t: p.field for t, p in enumerate(random, bool(projection)) if p.field}
        self.operator, self._usual_ridge = filter, usual_ridge  # the first expands D
        terms = [*([projection.columns[:, projection.kept]] if projection else []), *columns]
        sizes = [part.where.stop - part.where.start for part in random]
        self.sizes = np.array([projection.rank, *sizes] if projection else sizes, dtype=int)
        self.size, self.n_absorbed = int(self.sizes.sum()), projection.rank if projection else 0
        self.expanded = filter.expanded(sp.hstack([Sparse((self.n, 0)), *terms], format="csr"))

    def signed(self, values: Values) -> Array:
        theta = self.operator.theta(values)
        return np.c_[np.ones(len(theta)), -theta]

    def ridge(self, values: Values) -> Array:
        """Without "fe_sd" the fixed effects have a flat prior."""
        sds = np.column_stack(
            [np.zeros((len(values["sigma"]), 0)), *(p.sd(values) for p in self._random)]
        )
        if self.projection:
            sds = np.c_[values.get("fe_sd", np.full(len(sds), np.inf)) * np.sqrt(self.n), sds]
        return (values["sigma"][:, None] / sds) ** 2

    @property
    def structures(self) -> list[Sparse]:
        masks = np.repeat(np.eye(len(self.sizes)), self.sizes, axis=1)
        out = [sp.diags_array(mask, format="csr") for mask in masks]
        if self.projection:
            absorbed = self.expanded[0] @ out[0]
            out[0] = sp.csr_array(absorbed.T @ absorbed)
        return [self._of_fields.get(t, structure) for t, structure in enumerate(out)]

    @cached_property
    def _of_fields(self) -> dict[int, Sparse]:
        """Their structures, by term."""
        units, where = sp.eye_array(self.size, format="csr"), spans(self.sizes)
        roots = {t: field.root @ units[where[t]] for t, field in self._fields.items()}
        return {t: sp.csr_array(root.T @ root) for t, root in roots.items()}

    def prior_root(self, values: Values) -> Sparse:
        roots = [
            np.sqrt(ridge) * (self._fields[t].root if t in self._fields else sp.eye_array(size))
            for t, (ridge, size) in enumerate(zip(self.ridge(values)[0], self.sizes))
        ]
        return sp.block_diag([Sparse((0, 0)), *roots[bool(self.projection) :]], "csr")

    def log_root(self, ridge: Array) -> Array:
        return self.log_ridge(ridge) + self._prior_logdet / 2

    def ridges(self, values: Values) -> Array:
        out, where = np.repeat(self.ridge(values)[0], self.sizes), spans(self.sizes)
        for t, field in self._fields.items():
            out[where[t]] *= field.root.power(2).sum(axis=0)
        return out

    def solver(self, values: Values, weights: Array) -> Callable[[Array], Array]:
        ridge, projection = self.ridge(values), self.projection
        is_lone = self.size == self.n_absorbed
        if projection and is_lone and not (self.filter.members or np.ptp(weights)):
            placing = sp.eye_array(projection.size, format="csr")[projection.kept]
            return lambda sums: (
                placing @ unit_solve(projection, placing.T @ sums) / (weights[0] + ridge[0, 0])
            )
        roots = self.roots(self.entries(weights[None]), values, ridge)
        return lambda sums: roots.backward(roots.forward(sums[None]))[0]

    def typical_weights(self) -> list[float]:
        squares = self.expanded[0].power(2).sum(axis=0)
        return [squares[term].mean() for term in spans(self.sizes)[bool(self.projection) :]]

    def cross(
        self, expanded: Sequence[Array] | Array, rows: Positions = ALL, weights: Array | None = None
    ) -> Array:
        right = [z[:, :, None] for z in expanded]
        if weights is not None:  # with draws fastest, the products need no copy to be flat
            by_row = np.ascontiguousarray(weights.T)[:, None]
            right = [np.multiply(z, by_row, order="C") for z in right]
        left = self.expanded if rows is ALL else [columns[rows] for columns in self.expanded]
        out = np.array(self.pairs.products(left, [z.reshape(len(z), -1) for z in right]))
        return out.reshape(len(out), self.size, *right[0].shape[1:]).transpose(0, 3, 1, 2)

    @cached_property
    def pattern(self) -> Pattern:
        reach = sum(map(abs, self.expanded[1:]), abs(self.expanded[0]))
        return Pattern(sum(map(abs, self._of_fields.values()), reach.T @ reach))

    @property
    def numbers(self) -> int:  # type: ignore[override]
        return self.pattern.numbers

    @property
    def work(self) -> float:  # type: ignore[override]
        return self.pattern.work

    def entries(self, weights: Array | None = None) -> Array:
        if weights is None:
            return self._plain_entries
        if len(weights) > 1:
            return np.array([weights @ by_row for by_row in self._row_entries])
        products = self.pairs.products(self.expanded, [d * weights.T for d in self.expanded])
        return np.array([[self.pattern.entries(product)] for product in products])

    @cached_property
    def _plain_entries(self) -> Array:
        return self.entries(np.ones((1, self.n)))

    @cached_property
    def _row_entries(self) -> list[Sparse]:
        """What each row adds to the entries."""

        def products(left: Sparse, right: Sparse) -> Sparse:
            first = left.tocoo()
            second = right[first.row].tocoo()
            where = self.pattern.positions(first.col[second.row], second.col)
            cells = first.row[second.row][where >= 0], where[where >= 0]
            values = (first.data[second.row] * second.data)[where >= 0]
            return sp.csr_array((values, cells), shape=(self.n, len(self.pattern.rows)))

        return self.pairs.products(self.expanded, self.expanded, products)

    @cached_property
    def _prior_entries(self) -> Array:
        """Those of R for a ridge of 1, term by term."""
        pattern = self.pattern
        term = np.repeat(np.arange(len(self.sizes) + 1), [*self.sizes, self.n_unseen])[
            pattern.order
        ]
        rows, cols = term[pattern.rows], term[pattern.cols]
        is_within = (rows == cols) & (rows == np.c_[: len(self.sizes)])
        out = is_within * (pattern.rows == pattern.cols) * 1.0
        if self.projection:
            out[0] = is_within[0] * self._plain_entries[0, 0]
        for t, structure in self._of_fields.items():
            out[t] = pattern.entries(structure)
        return out

    @cached_property
    def _prior_logdet(self) -> float:
        of_fields = sum(field.logdet for field in self._fields.values())
        if not self.projection:
            return of_fields
        entries = self._prior_entries[0]
        is_flat = (self.pattern.rows == self.pattern.cols) & (entries == 0)
        return float(Cholesky(self.pattern, (entries + is_flat)[None]).logdet[0]) + of_fields

    def _prior_precision(self, ridge: Array) -> Array:
        return ridge @ self._prior_entries

    def roots(self, entries: Array, values: Values, ridge: Array) -> Cholesky:
        what = "Spatial errors or crossed groupings tie the groups together, and their effects"
        limits.check_dense(4 * self.numbers, what, "Use fewer groups.")
        return Cholesky(self.pattern, self.pairs.at(entries, values) + self._prior_precision(ridge))

    def log_ridge(self, ridge: Array) -> Array:
        """log|R| / 2 less a constant. A flat prior adds nothing."""
        is_flat = (ridge == 0) & (np.arange(len(self.sizes)) < bool(self.projection))
        return np.log(ridge + is_flat) @ self.sizes / 2

    def log_ratio(self, roots: Cholesky, ridge: Array) -> Array:
        return self.log_ridge(ridge) + (self._prior_logdet - roots.logdet) / 2

    def eliminate(self, gram: Array, sums: Sums, values: Values, ridge: Array) -> Eliminated:
        roots = self.roots(sums.entries, values, ridge)
        half = roots.forward(self.pairs.at(sums.cross, values))
        return Eliminated(gram - half.mT @ half, self.log_ratio(roots, ridge), roots, half)

    def products(self, gram: Array, cross: Array, plain_sums: Callable[[], Array]) -> Products:
        """A lone term may need no factorisation."""
        projection, is_lone = self.projection, len(self.sizes) == 1 and not self._fields
        if is_lone and not self.filter.members:
            sizes = 1 if projection else len(np.unique(self.expanded[0].power(2).sum(axis=0)))
            if projection or sizes * gram.size <= _POOLED_NUMBERS:
                return OneGrouping(self, gram, cross, projection, self.log_ridge)
        is_closed = is_lone and projection and self._is_closed(projection)
        if is_closed and projection and (traces := self.filter.logdet_on(projection.bases())):
            rest = projection, self.log_ridge, plain_sums(), self.filter, traces
            return ClosedProducts(self, gram, cross, *rest)
        return super().products(gram, cross, plain_sums)

    def _is_closed(self, projection: Projection) -> bool:
        """Whether many fixed effects stay such under the filter, as a balanced panel's units do.

        Then only their prior ties them to it, and a wide one does so by too little to count.
        """
        if self.size <= _FEW_GROUPS or self._usual_ridge > _FLAT_RIDGE:
            return False
        effects = np.random.default_rng(0).standard_normal(self.size)
        return not any(projection.within(lag @ effects).any() for lag in self.expanded[1:])

    def named(self, effects: Array, means: Callable[[], Array] = lambda: np.zeros(1)) -> Values:
        if not (projection := self.projection) or not effects.shape[1]:
            return {}
        every = np.zeros((len(effects), projection.size))
        every[:, projection.kept] = effects[:, : self.n_absorbed]
        every += means()
        return {"fe": projection.normalised(every), **projection.contrasts(every)}
