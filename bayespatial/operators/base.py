"""The lag G and the errors' filter F of F (G z - C b - D u) = noise. Each is an `Operator`."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from types import ModuleType
from typing import Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import ALL, Array, Matrix, Positions, Sparse, Values, total
from bayespatial.base.draws import n_draws
from bayespatial.numerics.logdet import solver
from bayespatial.operators.dependence.base import Dependence, Evaluates
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.operators.multipliers import Node, nodes
from bayespatial.operators.pairs import Pairs
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.rows import Rows
from bayespatial.weights.matrices import Matrices

Roles: TypeAlias = Mapping[str, Dependence]  # a model's weights, as "lag", "error" and "durbin"
Inverse: TypeAlias = Callable[[Array, bool], Array]  # of some columns; transposed, if True
LOGDET = "jacobian"  # among the values
_STEP = 2.0**-20


class Projected:
    """tr(Q' log(operator) Q) for some bases Q. As it stands it is the identity's."""

    def __call__(self, values: Values, logdet: Array) -> Array:
        """Draws by bases, given the whole log-determinant."""
        return np.zeros(1)

    def graph(self, tensors: Values, logdet: Array, pt: ModuleType) -> Array:
        """The same for one point, given pytensor.tensor."""
        return np.zeros(1)


class Operator:
    """I - sum_k theta_k B_k, for known `members` B_k. As it stands it is the identity.

    Arrays of draws have them along their first axis, and the rows along their last.
    """

    parameters: Sequence[Parameter] = ()
    weights: Dependence | None = None  # the spatial weights that it holds
    is_learned = False  # whether those have parameters, so that each draw has a matrix of its own
    depth = 0  # how many periods back the response's lags go
    has_latent_past = False  # whether those are lags of a z that nobody saw

    def __init__(self, rows: Rows) -> None:
        self.rows, self.n = rows, rows.n

    @property
    def is_cut(self) -> bool:
        """Whether the priors reach beyond where `stability` is positive, and are cut there."""
        return self.depth > 0

    def emulator(self) -> Emulator | None:
        """A fresh stand-in for its weights, if they are costly."""
        return None

    def on(self, rows: Rows, roles: Roles) -> "Operator":
        """With the same parameters on other rows, whose weights those are."""
        return Operator(rows)

    @cached_property
    def members(self) -> list[Sparse]:
        return []

    def theta(self, values: Values) -> Array:
        """Draws by members."""
        return np.zeros((n_draws(values), 0))

    def rhos(self, values: Values) -> Array:
        """The coefficients of the response's lags in space, by draw. Tensors are one draw."""
        return np.zeros((1, 0))

    def logdet(self, values: Values) -> Array:
        return np.zeros(n_draws(values))

    def evaluate(self, values: Values, by: Evaluates | None = None) -> Values:
        """LOGDET, and whatever else `theta` reads. `by` stands in for costly weights."""
        return {LOGDET: self.logdet(values)}

    def graph(self, tensors: Values, pt: ModuleType) -> tuple[Array, Array]:
        """`theta` and `logdet` at one point, given pytensor.tensor. Not if it `is_learned`."""
        return np.zeros(0), np.zeros(())

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected | None:
        """None where no way to it is known."""
        return Projected()

    def solve(self, values: Values, right: Array) -> Array:
        """Each draw's inverse times its row of `right`."""
        return right

    def inverse(self, values: Values) -> Inverse:
        """At the first draw, for many columns."""
        if not self.members:
            return lambda right, is_transposed: right
        links = self.links(self.theta(values)[0])
        solvers = cache(lambda is_transposed: solver(links.T if is_transposed else links))
        return lambda right, is_transposed: solvers(is_transposed)(right)

    @property
    def factors(self) -> list["Autoregression"]:
        """Whose product is `within_period`, in the order of their parameters."""
        return []

    @property
    def within_period(self) -> "Operator":
        """Without the response's lags in time."""
        return self

    def given_first(self, known: int) -> "Operator":
        """Without the lags in time of so many first rows, whose outcomes are known."""
        return self

    def carried(self, values: Values, outcomes: Array) -> Array | float:
        """What the lags in time bring to each row, from one outcome for each."""
        return 0.0

    def stability(self, values: Values) -> Array:
        """Positive where the lags in time die out."""
        return np.ones(n_draws(values))

    def multipliers(self, values: Values, rough: bool = False) -> Iterator[Node]:
        """Of the inverse within a period."""
        return nodes(None, values)

    def long_run(self, values: Values) -> tuple[Array, Iterator[Node]]:
        """The multiplier of a lasting change, as a factor for each draw times those nodes."""
        return np.ones(n_draws(values)), self.multipliers(values)

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.members, self.theta)

    def expanded(self, columns: Matrix) -> list[Matrix]:
        """The columns, and each member times them."""
        return [columns, *(member @ columns for member in self.members)]

    def reach(self, rows: Positions) -> tuple[Positions, list[Sparse]]:
        """The rows that the members read to give these, and the members between the two."""
        if rows is ALL or not self.members:
            return rows, self.members
        links = [member[rows] for member in self.members]
        needed = np.unique(np.concatenate([member.indices for member in links]))
        return needed, [member[:, needed] for member in links]

    def times(
        self, values: Values, of_rows: Callable[[Positions], Array], rows: Positions = ALL
    ) -> Array:
        """Some rows of each draw's operator times x. `of_rows` gives a fresh array of x's."""
        out, (needed, members) = of_rows(rows), self.reach(rows)
        source = (out if needed is rows else of_rows(needed)).T
        lags = [(member @ source).T for member in members]
        for lag, weight in zip(lags, self.theta(values).T):
            out -= weight[:, None] * lag
        return out

    def transposed_times(self, values: Values, x: Array) -> Array:
        lags = (w[:, None] * (x @ b) for b, w in zip(self.members, self.theta(values).T))
        return x - sum(lags)

    def links(self, theta: Array) -> Sparse:
        """sum_k theta_k B_k, for one row of theta."""
        parts = [weight * member for member, weight in zip(self.members, theta) if weight]
        return total(parts) if parts else sp.csr_array((self.n, self.n))

    def first_order(self, theta: Array, links: Sparse) -> Sparse:
        """A sparse matrix near those `links` times the inverse."""
        return links

    def lagged(self, column: Array) -> Array:
        """Each member within a period times one column, as rows by members."""
        if self.weights is None:
            return np.zeros((self.n, 0))
        return self.weights.matrices.lag(column[:, None])

    def matrix(self, values: Values) -> Sparse:
        """At the first draw."""
        return sp.eye_array(self.n, format="csr") - self.links(self.theta(values)[0])

    def derivative(self, values: Values, name: str) -> Sparse:
        """Of minus `matrix` in one coefficient."""
        up, down = (self.theta(values | {name: values[name] + step})[0] for step in (_STEP, -_STEP))
        return self.links((up - down) / (2 * _STEP))

    @cached_property
    def by_columns(self) -> Matrices:
        """The transposes of the identity and of minus each member, on one pattern."""
        stored = (member.tocsr() for member in self.members)
        return Matrices.of([sp.eye_array(self.n, format="csr").T, *(-b.T for b in stored)])

    def on_columns(self, values: Values) -> Array:
        """Each draw's weights on those."""
        return np.c_[np.ones(n_draws(values)), self.theta(values)]

    def _moved_to(self, rows: Rows) -> Self:
        """A copy that has forgotten what it computed for its own rows."""
        other = copy.copy(self)
        other.rows, other.n = rows, rows.n
        for name in ("members", "pairs", "by_columns"):
            vars(other).pop(name, None)
        return other


class Autoregression(Operator):
    """An operator with one coefficient, or one vector of them, which is 0 for the identity."""

    name: str  # the coefficient's
    role = "error"  # or "lag"
    scale = 1.0  # it is stable for |coefficient| scale < 1
    bound = 1.0  # of the usual range, on either side of 0

    @property
    def factors(self) -> list["Autoregression"]:
        return [self]

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected | None:
        return None

    @property
    def element_bounds(self) -> Array | None:
        """If the coefficient is a vector, the end of each element's usual range."""
        return None

    def derivatives(self, values: Values) -> list[Sparse]:
        """Of minus `matrix` in each element of the coefficient."""
        return [self.derivative(values, self.name)]

    def limits(self, at: Array | float = -np.inf) -> tuple[float, float]:
        """Where it has an inverse, which may reach beyond the usual range.

        That can be costly to find, so the usual lower end stands for it if all of `at` is above.
        """
        return -self.bound, self.bound

    def stationary_variance(self, values: Values) -> Array | float:
        """Of errors that persist in time, over that of their innovations."""
        return 1.0

    def logdet_error(self, values: Values) -> float:
        """The most that an approximate log-determinant moves a mean, in posterior sds."""
        return 0.0

    def is_stable(self, values: Values) -> Array:
        low, high = self.limits(values[self.name])
        return (low < values[self.name]) & (values[self.name] < high)

    def coefficient(self, priors: PriorChooser) -> Parameter:
        """The default prior is uniform on the usual range, so that evidence is comparable.

        A prior with an end of its own beyond that range takes it as far as the model allows.
        """
        bound, unit = self.bound, 1 / self.scale
        prior = priors.choose(self.name, Prior("Uniform", -bound, bound))
        low, high = (end if np.isfinite(end) else 0.0 for end in prior._support)
        low, high = min(low, -bound), max(high, bound)
        least, most = self.limits(low * (1 - 1e-9))
        bounds = max(low, least), min(high, most)
        return Parameter(self.name, [prior], 0.3 * unit, bounds=bounds, unit=unit / 10)


class Product(Operator):
    """outer @ inner, as for errors that spread in space and persist in time."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__(inner.rows)
        self.outer, self.inner = outer, inner
        self.parameters = [*inner.parameters, *outer.parameters]
        self.weights = inner.weights or outer.weights
        self.is_learned = inner.is_learned or outer.is_learned

    def on(self, rows: Rows, roles: Roles) -> Operator:
        return Product(self.outer.on(rows, roles), self.inner.on(rows, roles))

    @cached_property
    def members(self) -> list[Sparse]:
        inner = self.inner.members
        return inner + [part for b in self.outer.members for part in (b, *(-b @ a for a in inner))]

    @staticmethod
    def _joined(outer: Array, inner: Array, math: ModuleType) -> Array:
        columns = math.concatenate([math.ones((*inner.shape[:-1], 1)), inner], axis=-1)
        crossed = (outer[..., None] * columns[..., None, :]).reshape((*inner.shape[:-1], -1))
        return math.concatenate([inner, crossed], axis=-1)

    def theta(self, values: Values) -> Array:
        return self._joined(self.outer.theta(values), self.inner.theta(values), np)

    def logdet(self, values: Values) -> Array:
        return self.outer.logdet(values) + self.inner.logdet(values)

    def graph(self, tensors: Values, pt: ModuleType) -> tuple[Array, Array]:
        (outer, first), (inner, second) = (x.graph(tensors, pt) for x in (self.outer, self.inner))
        return self._joined(outer, inner, pt), first + second

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected | None:
        return None

    def solve(self, values: Values, right: Array) -> Array:
        return self.inner.solve(values, self.outer.solve(values, right))

    def inverse(self, values: Values) -> Inverse:
        outer, inner = self.outer.inverse(values), self.inner.inverse(values)
        return lambda x, t: outer(inner(x, t), t) if t else inner(outer(x, t), t)

    @property
    def factors(self) -> list[Autoregression]:
        return self.inner.factors + self.outer.factors


def product(outer: Operator, inner: Operator) -> Operator:
    """An identity leaves the other as it is."""
    if outer.members and inner.members:
        return Product(outer, inner)
    return outer if outer.members else inner
