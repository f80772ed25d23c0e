"""Stationary AR(1) errors in a panel, by the filter of Prais and Winsten.

A row that lies g steps after its unit's last one has the innovation c_g (u - phi^g u_last), with
c_g^2 = (1 - phi^2) / (1 - phi^(2g)) (Baltagi and Wu 1999). A unit's first row has g infinite.
"""

from functools import cached_property
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse, Values
from bayespatial.base.errors import BayespatialError
from bayespatial.operators.base import Autoregression, Operator, Roles
from bayespatial.priors.chooser import PriorChooser
from bayespatial.terms.projection import indicators
from bayespatial.terms.rows import Rows


class SerialErrors(Autoregression):
    name = "ar1"

    def __init__(self, rows: Rows, priors: PriorChooser) -> None:
        rows.check_panel('serial="ar1"')
        super().__init__(rows)
        self._link_rows()
        if not (self._gaps % 2).any():  # even powers would leave its sign open
            raise BayespatialError(
                'serial="ar1" needs units that are seen in consecutive periods, and none is.'
            )
        self.parameters = [self.coefficient(priors)]

    def _link_rows(self) -> None:
        """Each row's last one or -1, the distinct gaps with 0 for first rows, and each row's."""
        unit, step = self.rows.unit, self.rows.step
        order, self._last = np.lexsort((step, unit)), np.full(self.n, -1)
        goes_on = unit[order[1:]] == unit[order[:-1]]
        self._last[order[1:][goes_on]] = order[:-1][goes_on]
        gaps = np.where(self._last >= 0, step - step[self._last], 0)
        self._gaps, self._gap_of = np.unique(gaps, return_inverse=True)
        self._scaled, self._shifted = (np.flatnonzero(self._gaps != idle) for idle in (1, 0))

    def on(self, rows: Rows, roles: Roles) -> Operator:
        other = self._moved_to(rows)
        other._link_rows()
        return other

    @cached_property
    def members(self) -> list[Sparse]:
        scaled = (sp.diags_array(1.0 * (self._gap_of == k), format="csr") for k in self._scaled)
        lasts = (np.where(self._gap_of == k, self._last, -1) for k in self._shifted)
        return [*scaled, *(indicators(last, self.n) for last in lasts)]

    def _by_gap(self, phi: Array, math: ModuleType) -> tuple[Array, Array]:
        """c_g and phi^g, along a last axis."""
        decay = phi[..., None] ** np.maximum(self._gaps, 1) * (self._gaps > 0)
        return math.sqrt((1 - phi[..., None] ** 2) / (1 - decay**2)), decay

    def _at(self, phi: Array, math: ModuleType) -> tuple[Array, Array]:
        scale, decay = self._by_gap(phi, math)
        parts = [1 - scale[..., self._scaled], (scale * decay)[..., self._shifted]]
        logdet = (math.log(scale) * np.bincount(self._gap_of)).sum(axis=-1)
        return math.concatenate(parts, axis=-1), logdet

    def theta(self, values: Values) -> Array:
        return self._at(values[self.name], np)[0]

    def logdet(self, values: Values) -> Array:
        return self._at(values[self.name], np)[1]

    def graph(self, tensors: Values, pt: ModuleType) -> tuple[Array, Array]:
        return self._at(tensors[self.name], pt)

    def stationary_variance(self, values: Values) -> Array:
        return 1 / (1 - values[self.name] ** 2)

    def solve(self, values: Values, right: Array) -> Array:
        scale, decay = self._by_gap(values[self.name], np)
        out = right / scale[:, self._gap_of]
        for rows in self.rows.by_period.values():
            out[:, rows] += decay[:, self._gap_of[rows]] * out[:, self._last[rows]]
        return out
