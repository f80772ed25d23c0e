"""Outcomes that were not seen, as effects with a flat prior.

Moving one by v moves the innovations by v times its column of F G. So they are the last columns of
D, which then follows the lag as well as the filter.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from bayespatial.base.arrays import ALL, Array, Matrix, Positions, Sparse, Values, blocks
from bayespatial.effects.base import Eliminated, Products, Sums
from bayespatial.effects.sparse import SparseEffects
from bayespatial.operators.base import Operator
from bayespatial.terms.projection import Projection

_DEGREE, _WIDTH, _FURTHEST = 13, 0.5, 4.0  # of the pieces, in artanh of the coefficient
_TOLERANCE, _SECANT, _MOST_NUMBERS = 1e-8, 1e-6, 2**19
_LINEAR_RIDGE = 1e-3  # over the root of the effects' number; below it the second order is nothing


class UnseenEffects(SparseEffects):
    """Beside those of some other `effects`. `seen` is their projection on the seen rows.

    `roots` are those of the rows' known precisions, which the columns Z hold already.
    """

    def __init__(
        self,
        effects: SparseEffects,
        operator: Operator,
        positions: Array,
        roots: Array,
        seen: Projection | None,
    ) -> None:
        vars(self).update(vars(effects))
        self.operator, self.pairs, self._positions = operator, operator.pairs, positions
        self._roots, self._seen = np.broadcast_to(roots, self.n), seen
        self.n_unseen, self.size = len(positions), effects.size + len(positions)
        cells = operator.expanded(sp.eye_array(self.n, format="csr")[:, positions])
        pairs = zip(self._by_operator(effects.expanded), cells)
        self.expanded = [sp.hstack([others, -unseen], format="csr") for others, unseen in pairs]

    def _by_operator(self, expanded: Sequence[Matrix] | Array) -> list[Matrix]:
        """From the filter's members to those of F G, of which every second one holds the lag."""
        if len(expanded) == self.pairs.n_members:
            return list(expanded)
        first = expanded[0]
        none = np.zeros(first.shape) if isinstance(first, np.ndarray) else Sparse(first.shape)
        return [part for columns in expanded for part in (columns, none)]

    @property
    def absorbed_df(self) -> int:
        return self._seen.rank if self.projection and self._seen else 0

    def ridges(self, values: Values) -> Array:
        return np.pad(super().ridges(values), (0, self.n_unseen))

    def cross(
        self, expanded: Sequence[Array] | Array, rows: Positions = ALL, weights: Array | None = None
    ) -> Array:
        if weights is None:
            expanded = [z * self._roots[rows, None] for z in expanded]
        return super().cross(self._by_operator(expanded), rows, weights)

    def entries(self, weights: Array | None = None) -> Array:
        return self._known_entries if weights is None else super().entries(weights)

    @cached_property
    def _known_entries(self) -> Array:
        return super().entries(self._roots[None] ** 2)

    @cached_property
    def _idle_entries(self) -> Array:
        """The diagonal of the fixed effects that no seen row has. Without a lag they do nothing."""
        seen = np.delete(np.arange(self.n), self._positions)
        is_idle = abs(self.expanded[0][seen]).sum(axis=0) == 0
        is_idle &= np.r_[: self.size] < self.n_absorbed
        return self.pattern.entries(sp.diags_array(1.0 * is_idle, format="csr"))

    def _are_flat(self, ridge: Array) -> Array:
        return (ridge[:, : bool(self.projection)] == 0).any(axis=1)

    def _prior_precision(self, ridge: Array) -> Array:
        return super()._prior_precision(ridge) + np.outer(self._are_flat(ridge), self._idle_entries)

    def log_ridge(self, ridge: Array) -> Array:
        """Flat fixed effects leave the density of the contrasts of the seen rows."""
        shift = self._seen.logdet - self.projection.logdet if self.projection and self._seen else 0
        return super().log_ridge(ridge) + self._are_flat(ridge) * shift / 2

    @cached_property
    def alone(self) -> "UnseenEffects":
        """Without the other effects."""
        none = SparseEffects(self.filter, None, [], [], 0.0)
        return UnseenEffects(none, self.operator, self._positions, self._roots, None)

    def log_ratio_of_unseen(self, values: Values, draws: int) -> Array:
        alone, none = self.alone, np.zeros((draws, 0))
        return alone.log_ratio(alone.roots(alone.entries(), values, none), none)

    def products(self, gram: Array, cross: Array, plain_sums: Callable[[], Array]) -> Products:
        is_smooth = len(self.operator.factors) <= 1 and not len(self.taus)
        is_smooth &= self.absorbed_df == self.n_absorbed and gram[0].size <= _MOST_NUMBERS
        return (Interpolated if is_smooth else Products)(self, gram, Sums(cross, self.entries()))


class Interpolated(Products):
    """What the effects leave is smooth in a lone coefficient, and linear in a vague prior's ridge.

    So Chebyshev series stand in for the factorisation, on pieces that are made when first needed.
    """

    is_pooled = True

    def __init__(self, effects: UnseenEffects, gram: Array, sums: Sums) -> None:
        super().__init__(effects, gram, sums)
        self._log_ridge, self._factors = effects.log_ridge, effects.operator.factors
        self._degree, self._pieces = _DEGREE * len(self._factors), dict[float, Array | None]()

    def _exact(self, coefficients: Array, ridge: Array) -> Array:
        """A row for each draw: the Gram matrix, and the log ratio less the ridge's own part."""
        out = np.empty((len(ridge), self.gram[0].size + 1))
        for some in blocks(len(ridge), self.numbers(True), 2**20):
            values = {factor.name: coefficients[some] for factor in self._factors}
            found = super().eliminate(values, ridge[some])
            out[some, :-1] = found.gram.reshape(len(found.gram), -1)
            out[some, -1] = found.log_ratio - self._log_ridge(ridge[some])
        return out

    def _series(self, middle: float) -> Array | None:
        """At no ridge, and then of the slope in it. None where it does not converge."""
        nodes = chebyshev.chebpts2(self._degree + 1) if self._degree else np.zeros(1)
        at = np.tanh((middle + nodes / 2) * _WIDTH) * sum(f.bound for f in self._factors)
        ridge = np.zeros((len(nodes), int(self.effects.n_absorbed > 0)))
        found, basis = self._exact(at, ridge), chebyshev.chebvander(nodes, self._degree)
        slopes = (self._exact(at, ridge + _SECANT) - found) / _SECANT if ridge.size else 0 * found
        series = np.linalg.solve(basis, np.array([found, slopes]))
        left = np.abs(found[0, :-1].reshape(self.gram[0].shape).diagonal())
        lengths = np.sqrt(left + 1e-6 * self.gram[0].diagonal())
        sizes = np.r_[np.outer(lengths, lengths).ravel(), self.effects.size]
        is_near = (np.abs(series[0, _DEGREE - 1 :]) <= _TOLERANCE * sizes).all()
        return series if is_near else None

    def eliminate(self, values: Values, ridge: Array, for_effects: bool = False) -> Eliminated:
        if for_effects:
            return super().eliminate(values, ridge, True)
        at = place = np.zeros(len(ridge))
        for factor in self._factors:
            at = values[factor.name]
            place = np.arctanh(np.clip(at / factor.bound, -1 + 1e-9, 1 - 1e-9)) / _WIDTH
        middles, small = np.round(place), ridge.sum(axis=1)
        is_left = ~(np.abs(place) < _FURTHEST / _WIDTH)
        is_left |= ~(small * np.sqrt(self.effects.n_absorbed) < _LINEAR_RIDGE)
        out = np.empty((len(ridge), self.gram[0].size + 1))
        for middle in np.unique(middles[~is_left]):
            if middle not in self._pieces:
                self._pieces[middle] = self._series(middle)
            which = ~is_left & (middles == middle)
            if (series := self._pieces[middle]) is None:
                is_left |= which
                continue
            basis = chebyshev.chebvander(2 * (place[which] - middle), self._degree)
            out[which] = basis @ series[0] + (basis * small[which, None]) @ series[1]
        out[is_left] = self._exact(at[is_left], ridge[is_left])
        gram = out[:, :-1].reshape(len(out), *self.gram[0].shape)
        return Eliminated(gram, out[:, -1] + self._log_ridge(ridge))
