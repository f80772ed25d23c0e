"""A lag within the period, and the response's lags in time beside it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Matrix, Sparse, Values, total
from bayespatial.base.draws import n_draws
from bayespatial.operators.base import Autoregression, Inverse, Operator, Projected, Roles
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS, Dependence, Evaluates, durbin_of
from bayespatial.operators.multipliers import Node, inverse_of, multiply, nodes
from bayespatial.operators.past import Past, PastTraces
from bayespatial.operators.projected import LearnedTraces
from bayespatial.terms.rows import Rows

PAST = "past"  # among a graph's tensors: the coefficients of the response's lags
_Periods = Sequence[tuple[Dependence | None, Array]]


class Dynamic(Operator):
    """`coefficients` finds those of the lags in time among some values, as draws by lags.

    The design holds the lags as columns too, since a unit's first ones lie outside the rows.
    """

    def __init__(
        self, lag: Operator, past: Past, coefficients: Callable[[Values], Array], roles: Roles
    ) -> None:
        super().__init__(lag.rows)
        self._lag, self.past, self.coefficients, self._roles = lag, past, coefficients, roles
        self.parameters, self.weights, self.is_learned = lag.parameters, lag.weights, lag.is_learned
        self.depth, self._known = past.depth, 0

    def on(self, rows: Rows, roles: Roles) -> Operator:
        return Dynamic(self._lag.on(rows, roles), self.past, self.coefficients, roles)

    @property
    def factors(self) -> list[Autoregression]:
        return self._lag.factors

    @property
    def within_period(self) -> Operator:
        return self._lag

    def given_first(self, known: int) -> Operator:
        other = Dynamic(self._lag, self.past, self.coefficients, self._roles)
        other._known = known
        return other if any(member.nnz for member in other._in_time) else self._lag

    @cached_property
    def _in_time(self) -> list[Sparse]:
        is_open = sp.diags_array(1.0 * (np.arange(self.n) >= self._known))
        shifts = [sp.csr_array(self.rows.shift(steps) @ is_open) for steps in self.past.steps]
        return self.past.members(shifts, durbin_of(self._roles))

    @cached_property
    def members(self) -> list[Sparse]:
        return self._lag.members + self._in_time

    def _theta_in_time(self, values: Values) -> Array:
        return self.past.on_members(self.coefficients(values), values.get(MEMBER_WEIGHTS, 1.0))

    def theta(self, values: Values) -> Array:
        return np.c_[self._lag.theta(values), self._theta_in_time(values)]

    def rho(self, values: Values) -> Array:
        return values["rho"] if self._lag.factors else np.zeros(n_draws(values))

    def logdet(self, values: Values) -> Array:
        """The lags in time lie below the diagonal."""
        return self._lag.logdet(values)

    def evaluate(self, values: Values, by: Evaluates | None = None) -> Values:
        return self._lag.evaluate(values, by)

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected:
        return _ProjectedPast(self, bases)

    def carried(self, values: Values, outcomes: Array) -> Array:
        return self._theta_in_time(values) @ np.array([b @ outcomes for b in self._in_time])

    @property
    def _periods(self) -> _Periods:
        alone = [(None, rows) for rows in self.rows.by_period.values()]
        return self.weights.periods if self.weights else alone

    def solve(self, values: Values, right: Array) -> Array:
        return self._forward(values, right, np.zeros((self.n, len(right))), self._periods)

    def _forward(self, values: Values, right: Array, out: Array, periods: _Periods) -> Array:
        """A period at a time. `out` is rows by draws, and holds any earlier periods."""
        theta = self._theta_in_time(values).T
        for weights, rows in periods:
            carried = total(w * (b[rows] @ out) for b, w in zip(self._in_time, theta))
            out[rows] = multiply(weights, values, (right.T[rows] + carried).T).T
        return out.T

    def inverse(self, values: Values) -> Inverse:
        theta, static = self._theta_in_time(values)[0], self._lag.theta(values)[0]
        in_time = total(w * member for member, w in zip(self._in_time, theta))
        periods = self._periods
        rho, distinct = self.rho(values)[0], {weights for weights, _ in periods if weights}
        inverses = {weights: inverse_of(weights, static, rho) for weights in distinct}

        def solve(right: Array, is_transposed: bool) -> Array:
            out, links = (
                np.zeros(right.shape),
                sp.csr_array(in_time.T if is_transposed else in_time),
            )
            for weights, rows in periods[:: -1 if is_transposed else 1]:
                sides = right[rows] + links[rows] @ out
                out[rows] = inverses[weights](sides, is_transposed) if weights else sides
            return out

        return solve

    def stability(self, values: Values) -> Array:
        return self.past.margin(self.rho(values), self.coefficients(values))

    def multipliers(self, values: Values, rough: bool = False) -> Iterator[Node]:
        return self._lag.multipliers(values, rough)

    def long_run(self, values: Values) -> tuple[Array, Iterator[Node]]:
        factor, rho = self.past.long_run(self.rho(values), self.coefficients(values))
        return factor, nodes(self.past.weights, values | {"rho": rho})


class _ProjectedPast(Projected):
    def __init__(self, lag: Dynamic, bases: Sequence[Matrix]) -> None:
        self._lag, self._static = lag, lag.within_period.logdet_on(bases) or Projected()
        traces = getattr(self._static, "traces", None)
        learned = traces if isinstance(traces, LearnedTraces) else None
        self._past = PastTraces(lag.past, lag.rows.shift(1), bases, learned)

    def __call__(self, values: Values, logdet: Array) -> Array:
        lag, static = self._lag, self._static(values, logdet)
        weights = values.get(MEMBER_WEIGHTS, np.ones(1))
        return static + self._past(lag.rho(values), lag.coefficients(values), weights, static)

    def graph(self, tensors: Values, logdet: Array, pt: ModuleType) -> Array:
        past = self._past.graph(tensors.get("rho", pt.zeros(())), tensors[PAST], pt)
        return self._static.graph(tensors, logdet, pt) + past
