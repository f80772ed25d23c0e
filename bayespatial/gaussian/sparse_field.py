"""The joint normal of a latent z, the effects and the coefficients, given a normal site for each y.

The sparse unknowns x are what z lies from its start, and then the effects. The innovations are
R x + columns @ (-b, 1), and the coefficients b are a dense border to the factor of x's precision.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from bayespatial.base.arrays import Array, Matrix, Sparse, Values, total
from bayespatial.effects.base import Products
from bayespatial.gaussian.core import Gaussian
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.cholesky import Cholesky, Pattern
from bayespatial.operators.pairs import Pairs

_DENSE_SHARE, _SMALL = 0.05, 150
# A sweep that costs this much, and so much for each link, is slower than drawing each z in turn.
_MUCH_WORK, _WORK_BY_LINK = 1e9, 1e5


class Untrusted(Exception):
    """The approximation cannot be had, or fails a check. The message says which."""


class NormalSites(NamedTuple):
    """exp(shift d - precision d^2 / 2) stands in for each p(y | z), with d = z less its start."""

    precision: Array
    shift: Array


class _Flat(Gaussian):
    def precision(self, values: Values) -> Array:
        return super().precision(values) * ~self.is_unpenalised


class SparseField:
    """What no draw changes. The `open` rows are those whose outcome does not show z.

    With `is_profiled` the unpenalised coefficients have no prior, and are held at their best.
    """

    def __init__(self, stack: Stack, is_profiled: bool = False) -> None:
        self.spec = spec = stack.spec
        self.core = (_Flat if is_profiled else Gaussian)(stack, Products(spec.effects, stack.gram))
        self.stack, self.is_held = stack, self.core.is_unpenalised & is_profiled
        self.open, self.whole = np.flatnonzero(spec.family.is_discrete(spec.y)), stack.whole()
        self.n_open, effects = len(self.open), spec.effects
        self.size = self.n_open + effects.size
        eye = sp.eye_array(self.size, format="csr")
        on_z, on_effects = eye[: self.n_open], eye[self.n_open :]
        lags = [sp.eye_array(spec.n, format="csr"), *(-b for b in spec.operator.members)]
        self.members = [sp.csr_array(lag[:, self.open] @ on_z) for lag in lags]
        self.members += [-d @ on_effects for d in effects.expanded if effects.size]
        self.structures = [sp.csr_array(on_effects.T @ s @ on_effects) for s in effects.structures]
        self._reach = reach = sp.csr_array(total(map(abs, self.members))).sorted_indices()
        cells = reach.tocoo().coords
        self.on_cells = np.array([member[cells] for member in self.members])
        self._is_dense = reach.nnz > _DENSE_SHARE * spec.n * self.size or self.size < _SMALL
        self._check_work(float((np.diff(reach.indptr) ** 2.0).sum()) / (1 + self._is_dense))
        ones = self.matrix(np.ones(reach.nnz))
        self.pattern = pattern = Pattern(sp.csr_array(ones.T @ ones) + self._prior_links)
        self._check_work(pattern.work)
        self.rows, self.cols = pattern.order[pattern.rows], pattern.order[pattern.cols]
        self.diagonal = pattern.positions(np.arange(self.n_open), np.arange(self.n_open))
        self.prior_entries = np.reshape(
            [pattern.entries(s) for s in self.structures], (-1, len(self.rows))
        )
        self._pairs = pairs = Pairs(self.members[1:])
        members = list(map(self.matrix, self.on_cells)) if self._is_dense else self.members
        self._products = sp.vstack(pairs.products(members, members, self._product), "csr")

    def _product(self, left: Matrix, right: Matrix) -> Sparse:
        """As a row of the pattern's entries."""
        return sp.csr_array(self.pattern.entries(left.T @ right)[None])

    @property
    def _prior_links(self) -> Sparse:
        return sum(map(abs, self.structures), sp.csr_array((self.size, self.size)))

    def _check_work(self, work: float) -> None:
        if work > max(_MUCH_WORK, _WORK_BY_LINK * self._reach.nnz):
            raise Untrusted("the links have no geometry, so their sparse factor fills in")

    def weights(self, values: Values) -> Array:
        """Of R on its members."""
        spec, on_z = self.spec, self.spec.operator.on_columns(values)
        return np.c_[on_z, spec.effects.signed(values)] if spec.effects.size else on_z

    def matrix(self, on_cells: Array) -> Matrix:
        out = sp.csr_array((on_cells, self._reach.indices, self._reach.indptr), self._reach.shape)
        return out.toarray() if self._is_dense else out

    def gram(self, weights: Array) -> Array:
        """The entries of R'R, for those weights on the members."""
        return (weights[self._pairs.first] * weights[self._pairs.second]) @ self._products

    def traces(self, covariances: Array) -> Array:
        """By members by members: that of their product, times the matrix of those entries."""
        half = np.zeros((len(self.members),) * 2)
        doubled = covariances * (2 - (self.rows == self.cols))
        half[self._pairs.first, self._pairs.second] = self._products @ doubled / 2
        return half + half.T

    def signs(self, values: Values) -> Array:
        """Of the filter's parts of `whole`."""
        theta = self.spec.filter.theta(values)
        return np.c_[np.ones(len(theta)), -theta]

    def beyond_rows(self, values: Values) -> tuple[Array, Array, Array]:
        """b's bordered precision from its prior and any first stages; the prior's own; the map."""
        empty = np.zeros((len(values["sigma"]), self.stack.width, self.stack.width))
        bordered, precision, mapping = self.core.bordered(values, empty)
        variance = values["sigma"][:, None] ** 2
        return bordered / variance[..., None], precision / variance, mapping

    def ridges(self, values: Values) -> Array:
        """The weights of the effects' prior precision on the `structures`."""
        return self.spec.effects.ridge(values) / values["sigma"][:, None] ** 2

    def log_normaliser(self, values: Values, precision: Array) -> Array:
        """Of the density of x and b, less the roots of 2 pi that integrating them out cancels."""
        of_priors = np.log(precision[:, ~self.is_held]).sum(axis=1) / 2
        of_effects = self.spec.effects.log_root(self.ridges(values))
        constant = self.n_open * np.log(2 * np.pi) / 2
        return self.core.log_normaliser(values) + of_priors + of_effects + constant


class GivenParameters:
    """At one draw of completed values."""

    def __init__(self, field: SparseField, values: Values) -> None:
        self.field, self.values, plain = field, values, field.stack.n_plain
        sigma = float(values["sigma"][0])
        self.weights = field.weights(values)[0] / sigma
        self.operator = operator = field.matrix(self.weights @ field.on_cells)
        (beyond,), (self.prior_precision,), (mapping,) = field.beyond_rows(values)
        filtered = np.tensordot(field.signs(values)[0] / sigma, field.whole, 1)
        self.columns = np.c_[filtered[:, :plain], filtered[:, plain:] @ mapping]
        self.entries = field.gram(self.weights)
        self.entries += field.ridges(values)[0] @ field.prior_entries
        self.edge, self.corner = operator.T @ self.columns, self.columns.T @ self.columns + beyond
        self.log_normaliser = float(field.log_normaliser(values, self.prior_precision[None])[0])


class Joint:
    """The normal that some sites imply.

    A point is `of_b` and `of_x` times (1, standard normal shocks), and x has more of the `factor`.
    """

    def __init__(self, given: GivenParameters, sites: NormalSites) -> None:
        self.given, field = given, given.field
        entries, edge = given.entries.copy(), given.edge.copy()
        entries[field.diagonal] += sites.precision
        edge[: field.n_open, -1] -= sites.shift
        self.factor = factor = Cholesky(field.pattern, entries[None])
        half = factor.forward(edge[None])
        left = given.corner - half[0].T @ half[0]
        if not np.isfinite(left).all():
            raise np.linalg.LinAlgError
        self.precision, is_free = left[:-1, :-1], ~field.is_held
        self.b = np.linalg.solve(self.precision, left[:-1, -1])
        root = np.linalg.cholesky(self.precision[np.ix_(is_free, is_free)])
        spread = np.zeros((len(self.b), len(root)))
        spread[is_free] = solve_triangular(root, np.eye(len(root)), lower=True).T
        self.of_b = np.c_[self.b, spread]
        self.combination = np.r_[-self.of_b, np.eye(1, len(root) + 1)]  # of the columns
        self.follows = -factor.backward(half)[0]  # the mean of x is this times (-b, 1)
        self.of_x = self.follows @ self.combination
        logdet = factor.logdet[0] + 2 * np.log(root.diagonal()).sum()
        squares = left[-1, -1] - left[:-1, -1] @ self.b
        self.log_mass = given.log_normaliser - (logdet + squares) / 2

    def expected_log_density(self, covariances: Array, values: Values) -> Array:
        """Of x and b under this normal, to first order, at other values that lie near.

        Its slopes are those of `log_mass`. The first draw must be this one's own, and `covariances`
        are the factor's `inverse`.
        """
        given, field, plain = self.given, self.given.field, self.given.field.stack.n_plain
        x, v, sigma = self.of_x, self.combination, float(given.values["sigma"][0])
        innovations = (given.operator @ x + given.columns @ v) * sigma
        traces = field.traces(covariances) @ given.weights
        by_member = [np.vdot(innovations, member @ x) for member in field.members] + traces * sigma
        beyond, precision, mapping = field.beyond_rows(values)
        pulls = np.tensordot(field.signs(values), field.whole.mT @ innovations, 1)
        products = field.weights(values) @ by_member + (pulls[:, :plain] * v[:plain]).sum((1, 2))
        products += (pulls[:, plain:] * (mapping @ v[plain:])).sum((1, 2))
        squares = (2 * products - products[0]) / values["sigma"] ** 2
        squares += (beyond * (v @ v.T)).sum((1, 2))
        squares += field.ridges(values) @ self.effects_squares(covariances, 0)
        return field.log_normaliser(values, precision) - squares / 2

    def effects_squares(self, covariances: Array, first: int) -> Array:
        """Their expectations in each structure: whole or, from the `first` column 1, the traces."""
        field, x = self.given.field, self.of_x[:, first:]
        traces = field.prior_entries @ (covariances * (2 - (field.rows == field.cols)))
        return traces + [np.vdot(x, structure @ x) for structure in field.structures]
