"""exp(alpha W), as its series. The members are powers of W, which are applied and not stored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import factorial

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Matrix, Sparse, Values
from bayespatial.numerics.inverse import Multiplier, SelectedInverse, polynomial_entries
from bayespatial.operators.base import Inverse, Projected
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.multipliers import Node
from bayespatial.operators.spatial import SpatialLag
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.rows import Rows

REACH = 4.0  # of alpha times W's radius: a multiplier of 55, as at rho = 0.98
_ORDERS = np.arange(25)  # within that reach the first term left out is under 1e-10


def _series(x: Array, orders: Array = _ORDERS) -> Array:
    """The terms of exp(x) along a new last axis."""
    return x[..., None] ** orders / factorial(orders)


def _applied(matrix: Matrix, coefficients: Array, columns: Array) -> Array:
    """A polynomial in the matrix times them. Each column may have coefficients of its own."""
    sizes = np.abs(coefficients).reshape(len(coefficients), -1).max(axis=1)
    used = coefficients[: 1 + np.flatnonzero(sizes > 1e-14 * sizes.max()).max(initial=0)]
    out = used[-1] * columns
    for coefficient in used[-2::-1]:
        out = matrix @ out + coefficient * columns
    return out


class Polynomial:
    """p(W), which acts as a sparse matrix would. Only `tocsr` multiplies it out."""

    __array_ufunc__ = None  # so that an array on its left defers to it

    def __init__(self, matrix: Sparse, coefficients: Array) -> None:
        self._matrix, self._coefficients, self.shape = matrix, coefficients, matrix.shape

    def __matmul__(self, columns: Array) -> Array:
        return _applied(self._matrix, self._coefficients, columns)

    def __rmatmul__(self, rows: Array) -> Array:
        return (self.T @ rows.T).T

    @property
    def T(self) -> "Polynomial":
        return Polynomial(self._matrix.T, self._coefficients)

    def tocsr(self) -> Sparse:
        n = self.shape[0]
        way_out = "Under MESS each unit depends on all the others. Pass W itself as lag=."
        limits.check_dense(6.0 * len(_ORDERS) * n * n, "The powers of W", way_out)
        return sp.csr_array(self @ np.eye(n))


_as_sparse: Callable[[Sparse, Array], Any] = Polynomial  # which stands where sparse ones do


@dataclass
class PolynomialNode(Node):
    """Its part of the multiplier is a polynomial in `links`."""

    coefficients: Array = field(default_factory=lambda: np.ones(1))

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        return partial(_applied, self.links, self.coefficients)

    def swept(self, right: Array, tolerance: float = 1e-9) -> Array:
        return self.solve(right)

    def transposed(self, right: Array) -> Array:
        assert self.links is not None
        return _applied(self.links.T, self.coefficients, right)

    def selected(self, links: Matrix, inverse: SelectedInverse) -> Multiplier:
        return polynomial_entries(sp.csr_array(links), inverse.wanted, self.coefficients[None])[0]


class _Traces(Projected):
    """The logarithm of the operator is alpha W."""

    def __init__(self, matrix: Sparse, bases: Sequence[Matrix]) -> None:
        self._slopes = np.array([(basis * (matrix @ basis)).sum() for basis in bases])

    def __call__(self, values: Values, logdet: Array) -> Array:
        return values["alpha"][:, None] * self._slopes

    def graph(self, tensors: Values, logdet: Array, pt: ModuleType) -> Array:
        return tensors["alpha"] * self._slopes


class MatrixExponential(SpatialLag):
    """Its members are the powers of W over its radius."""

    def __init__(self, rows: Rows, weights: Dependence, role: str, priors: PriorChooser) -> None:
        super(SpatialLag, self).__init__(rows)
        self.weights, self.role, self.name = weights, role, "alpha"
        self._radius = weights.scale
        self.scale, self.bound = self._radius / REACH, REACH / self._radius
        unit = 1 / self._radius
        prior = priors.choose(self.name, Prior("Normal", 0.0, 1.5 * unit))
        bounds = -self.bound, self.bound
        self.parameters = [
            Parameter(self.name, [prior], -0.3 * unit, bounds=bounds, unit=unit / 10)
        ]

    @cached_property
    def members(self) -> list[Sparse]:
        matrix = self._unit_weights
        return [_as_sparse(matrix, row) for row in np.eye(len(_ORDERS))[1:]]

    @property
    def _unit_weights(self) -> Sparse:
        matrix = self._known.matrix
        return matrix if self._radius == 1 else matrix / self._radius

    def _terms(self, values: Values, sign: int = 1) -> Array:
        return _series(sign * self._radius * values[self.name])

    def theta(self, values: Values) -> Array:
        return self.rhos(values)

    def rhos(self, values: Values) -> Array:
        return -_series(self._radius * values[self.name].reshape((-1,)), _ORDERS[1:])

    def links(self, theta: Array) -> Sparse:
        return _as_sparse(self._unit_weights, np.r_[0.0, theta])

    def first_order(self, theta: Array, links: Sparse) -> Sparse:
        return theta[0] * self._unit_weights

    def matrix(self, values: Values) -> Sparse:
        return _as_sparse(self._unit_weights, self._terms(values)[0])

    def expanded(self, columns: Matrix) -> list[Matrix]:
        out, matrix = [columns], self._unit_weights
        for _ in _ORDERS[1:]:
            out.append(matrix @ out[-1])
        return out

    def lagged(self, column: Array) -> Array:
        return np.transpose(self.expanded(column)[1:])

    def logdet(self, values: Values) -> Array:
        return values[self.name] * self._known.matrix.trace()

    def graph(self, tensors: Values, pt: ModuleType) -> tuple[Array, Array]:
        return self.rhos(tensors)[0], tensors[self.name] * float(self._known.matrix.trace())

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected:
        return _Traces(self._known.matrix, bases)

    def solve(self, values: Values, right: Array) -> Array:
        return _applied(self._unit_weights, self._terms(values, -1).T, right.T).T

    def inverse(self, values: Values) -> Inverse:
        matrix, terms = self._unit_weights, self._terms(values, -1)[0]
        return lambda x, is_transposed: _applied(matrix.T if is_transposed else matrix, terms, x)

    def multipliers(self, values: Values, rough: bool = False) -> Iterator[Node]:
        """The draws' series are combinations of a few."""
        left, sizes, right = np.linalg.svd(self._terms(values, -1), full_matrices=False)
        count, every = int((sizes > 1e-11 * sizes[0]).sum()), np.arange(len(left))
        links, repeats = self._unit_weights, self.weights.repeats
        for weights, terms in zip((left * sizes).T, right[:count]):
            yield PolynomialNode(links, 1.0, every, weights, count, None, repeats, terms)

    def limits(self, at: Array | float = -np.inf) -> tuple[float, float]:
        return -self.bound, self.bound

    def logdet_error(self, values: Values) -> float:
        return 0.0
