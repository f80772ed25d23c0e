"""Random effects of a panel's units as a part of the errors, so that F's inverse spreads them.

Effect plus noise has the correlation icc = tau^2 / (tau^2 + sigma^2) between any two of a unit's T
rows. Taking 1 - (1 + T tau^2 / sigma^2)^-1/2 times the unit's mean off each leaves independent
noise of sd sigma (Fuller and Battese 1973).
"""

from functools import cached_property
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Sparse, Values
from bayespatial.operators.base import Autoregression, Inverse, Operator, Roles
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.projection import indicators
from bayespatial.terms.rows import Rows

_LEAST_RATIO = 1e-12


class UnitEffects(Autoregression):
    """Each member takes the means of the units that have one number of rows."""

    name = "icc"

    def __init__(self, rows: Rows, priors: PriorChooser) -> None:
        super().__init__(rows)
        self._count_rows()
        prior = priors.choose(self.name, Prior("Uniform", 0, 1))
        self.parameters = [Parameter(self.name, [prior], 0.3, bounds=(0, 1), unit=0.1)]

    def _count_rows(self) -> None:
        self.codes: Array = np.unique(self.rows.unit, return_inverse=True)[1]
        self.counts: Array = np.bincount(self.codes)
        self._sums = sp.csr_array(indicators(self.codes, len(self.counts)).T)
        self._sizes, self._size_of = np.unique(self.counts, return_inverse=True)

    def on(self, rows: Rows, roles: Roles) -> Operator:
        other = self._moved_to(rows)
        other._count_rows()
        return other

    @cached_property
    def members(self) -> list[Sparse]:
        what, way_out = "The pairs of rows within each unit", "Leave spatial=True out of re()."
        limits.check_dense(16 * float(self.counts @ self.counts), what, way_out)
        parts = (self._sums[self.counts == size] / np.sqrt(size) for size in self._sizes)
        return [sp.csr_array(part.T @ part) for part in parts]

    def _kept(self, icc: Array, math: ModuleType) -> Array:
        """The share of its mean that a unit of each size keeps, along a last axis."""
        ratio = 1 + self._sizes * (icc / (1 - icc))[..., None]
        return math.maximum(ratio, _LEAST_RATIO) ** -0.5

    def theta(self, values: Values) -> Array:
        return 1 - self._kept(values[self.name], np)

    def logdet(self, values: Values) -> Array:
        return np.log(self._kept(values[self.name], np)) @ np.bincount(self._size_of)

    def graph(self, tensors: Values, pt: ModuleType) -> tuple[Array, Array]:
        kept = self._kept(tensors[self.name], pt)
        return 1 - kept, (pt.log(kept) * np.bincount(self._size_of)).sum()

    def limits(self, at: Array | float = -np.inf) -> tuple[float, float]:
        """An estimate may fall below 0, as far as the rows' covariance stays positive."""
        return -1 / max(int(self._sizes[-1]) - 1, 1), 1.0

    def means(self, columns: Array) -> Array:
        """Each row's unit's, of a vector or of each column."""
        return ((self._sums @ columns).T / self.counts).T[self.codes]

    def scaled(self, columns: Array, icc: float, power: int = 1) -> Array:
        """That power of the operator, times a vector or some columns."""
        factor = self._kept(np.asarray(icc), np)[self._size_of[self.codes]] ** power
        return columns + (self.means(columns).T * (factor - 1)).T

    def solve(self, values: Values, right: Array) -> Array:
        kept = self._kept(values[self.name], np)[:, self._size_of[self.codes]]
        return right + self.means(right.T).T * (1 / kept - 1)

    def inverse(self, values: Values) -> Inverse:
        return lambda right, is_transposed: self.scaled(right, values[self.name][0], -1)
