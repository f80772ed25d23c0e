"""I - rho W, as the lag or as spatial errors, for any kind of weights."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from types import ModuleType

import numpy as np

from bayespatial.base.arrays import Array, Matrix, Sparse, Values
from bayespatial.numerics.spectrum import extreme_eigenvalue, smaller_norm
from bayespatial.operators.base import LOGDET, Autoregression, Inverse, Operator, Projected, Roles
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS, Dependence, Evaluates
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.operators.dependence.fixed import Fixed, symbolic_logdet
from bayespatial.operators.dependence.learned import Learned
from bayespatial.operators.multipliers import Node, inverse_of, multiply, nodes
from bayespatial.operators.projected import FixedTraces, LearnedTraces
from bayespatial.priors.chooser import PriorChooser
from bayespatial.terms.rows import Rows

NAMES = {"lag": "rho", "error": "lambda"}  # of the coefficient, by the role of its weights


class ProjectedLag(Projected):
    def __init__(self, name: str, traces: FixedTraces | LearnedTraces) -> None:
        self.name, self.traces = name, traces

    def __call__(self, values: Values, logdet: Array) -> Array:
        return self.traces(values[self.name], values.get(MEMBER_WEIGHTS, np.ones(1)), logdet)

    def graph(self, tensors: Values, logdet: Array, pt: ModuleType) -> Array:
        assert isinstance(self.traces, FixedTraces)
        return self.traces.graph(tensors[self.name], logdet, pt)


class SpatialLag(Autoregression):
    """For a known W."""

    weights: Dependence

    def __init__(self, rows: Rows, weights: Dependence, role: str, priors: PriorChooser) -> None:
        super().__init__(rows)
        self.weights, self.role, self.name = weights, role, NAMES[role]
        self.scale, self.bound = weights.scale, weights.bound
        self.parameters = [self.coefficient(priors), *weights.shape_parameters(priors)]

    def on(self, rows: Rows, roles: Roles) -> Operator:
        other = self._moved_to(rows)
        other.weights = roles[self.role]
        return other

    @property
    def _known(self) -> Fixed:
        assert isinstance(self.weights, Fixed)
        return self.weights

    @cached_property
    def members(self) -> list[Sparse]:
        return [self._known.matrix]

    def theta(self, values: Values) -> Array:
        return values[self.name][:, None]

    def rhos(self, values: Values) -> Array:
        return values[self.name].reshape((-1, self.parameters[0].size))

    def logdet(self, values: Values) -> Array:
        return self.weights.evaluate(values, values[self.name])[1]

    def graph(self, tensors: Values, pt: ModuleType) -> tuple[Array, Array]:
        rho, lowest = tensors[self.name], self.parameters[0].bounds[0]
        return rho[None], symbolic_logdet(self._known.spectrum, rho, lowest, pt)

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected:
        return ProjectedLag(self.name, FixedTraces(self._known, bases))

    def solve(self, values: Values, right: Array) -> Array:
        return multiply(self.weights, values, right, self.name)

    def inverse(self, values: Values) -> Inverse:
        return inverse_of(self.weights, self.theta(values)[0], values[self.name][0])

    def multipliers(self, values: Values, rough: bool = False) -> Iterator[Node]:
        return nodes(self.weights, values, self.name, rough)

    def limits(self, at: Array | float = -np.inf) -> tuple[float, float]:
        return self.weights.limits(at)

    def logdet_error(self, values: Values) -> float:
        return self.weights.logdet_error(values[self.name], values.get(MEMBER_WEIGHTS, np.ones(1)))


class LearnedLag(SpatialLag):
    """W is a combination of known matrices, whose weights the values hold once it is evaluated."""

    is_learned = True

    @cached_property
    def members(self) -> list[Sparse]:
        return self.weights.matrices.members()

    def theta(self, values: Values) -> Array:
        return values[self.name][:, None] * values[MEMBER_WEIGHTS]

    def links(self, theta: Array) -> Sparse:
        return self.weights.matrices.sparse(theta)

    def evaluate(self, values: Values, by: Evaluates | None = None) -> Values:
        weights, logdet = (by or self.weights).evaluate(values, values[self.name])
        return {MEMBER_WEIGHTS: weights, LOGDET: logdet}

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected:
        return ProjectedLag(self.name, LearnedTraces(self.weights, bases))

    def emulator(self) -> Emulator | None:
        assert isinstance(self.weights, Learned)
        return Emulator(self.weights) if self.weights.is_costly else None

    def is_stable(self, values: Values) -> Array:
        """On other rows than the fitted ones, W need not have the radius 1."""
        distinct, which = np.unique(self.theta(values), axis=0, return_inverse=True)
        links = map(self.weights.matrices.sparse, distinct)
        found = [smaller_norm(x) < 1 or abs(extreme_eigenvalue(x)) < 1 for x in links]
        return np.array(found)[which.ravel()]
