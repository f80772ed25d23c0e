"""Impacts on the expected response, where that is a curve g of a latent z.

With m = S C b and each unit's own sd s, its Jacobian is diag(g'(m, s)) S J. A level of a category,
or a variable of 0 and 1, gets the difference between its two values instead: for a direct impact
the unit's own value changes, and for a total one every unit's does.
"""

import copy
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.checks import check_choice
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import BayespatialError
from bayespatial.base.progress import tracked
from bayespatial.equation.spec import Spec
from bayespatial.impacts import pairs
from bayespatial.impacts.averages import average_impacts, unit_impacts
from bayespatial.impacts.jacobian import DiagonalPart, pieces, pieces_between
from bayespatial.impacts.latent_sds import latent_sds
from bayespatial.impacts.multiplier import Multipliers, multiply, nodes
from bayespatial.numerics.logdet import solver
from bayespatial.terms.block import Level
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

Scale: TypeAlias = Literal["response", "latent"]
Variable: TypeAlias = Expression | Level
_NUMBERS = 2**25  # of draws times units, at a time


def is_curved(spec: Spec, scale: Scale) -> bool:
    """Whether this scale differs from that of z."""
    check_choice("scale", scale, get_args(Scale))
    return scale == "response" and spec.family.is_latent


def on_latent_only(what: str) -> BayespatialError:
    return BayespatialError(
        f'{what} cannot be had on the scale of the response. Pass scale="latent".'
    )


def _ends(spec: Spec, variable: Variable, frame: Frame) -> list[Frame] | None:
    """With every unit at the second of its two values and at the first, if it has two."""
    if isinstance(variable, Level):
        return variable.frames(frame)
    if not np.isin(spec.design.frame.numbers(variable), (0, 1)).all():
        return None
    return [frame.replacing({variable: np.full(frame.n, end)}) for end in (1.0, 0.0)]


class Responses:
    """The expected responses of some draws. Arrays are draws by units."""

    def __init__(self, multipliers: Multipliers, values: Values) -> None:
        self._multipliers, self._values, self.spec = multipliers, values, multipliers.spec
        spec, self._frame = self.spec, self.spec.design.frame
        self._b = spec.weights_on_columns(values)
        self._sd = latent_sds(spec.lag_weights, spec.error_weights, values)
        self._mean = (
            multiply(spec.lag_weights, values, spec.trend(values, self._b)) + spec.exposure()
        )

    def at(self, frame: Frame) -> "Responses":
        """With other values of the regressors, and the offsets as they are."""
        other = copy.copy(self)
        vars(other).pop("_slopes", None)
        other._frame, other._mean = frame, self._mean + self._shift(frame)
        return other

    def _shift(self, end: Frame) -> Array:
        design = self.spec.design
        change = design.fitted(self._b, end) - design.fitted(self._b, self._frame)
        return multiply(self.spec.lag_weights, self._values, change)

    def expected(self, shift: Array | float = 0.0) -> Array:
        return self.spec.family.expected(self._mean + shift, self._sd)

    @cached_property
    def _slopes(self) -> Array:
        return self.spec.family.slope(self._mean, self._sd)

    def moved(self, variable: Variable, end: Frame, effect: str) -> Array:
        """If each unit's own value ("direct") or every unit's ("total") were that of a frame."""
        if effect == "total":
            return self.expected(self._shift(end))
        own = pieces_between(self.spec.design, variable, self._frame, end)
        return self.expected(unit_impacts(self._multipliers, self._values, own, "direct"))

    def _check_continuous(self, variable: Variable, what: str) -> None:
        if _ends(self.spec, variable, self._frame):
            raise on_latent_only(f"{what} of a variable with two values, as {variable.label} is,")

    def unit_impacts(self, variable: Variable, effect: str) -> Array:
        if effect == "emitted":
            return self._emitted(variable) - self.unit_impacts(variable, "direct")
        if not (ends := _ends(self.spec, variable, self._frame)):
            jacobian = pieces(self.spec.design, variable, self._frame)
            return self._slopes * unit_impacts(self._multipliers, self._values, jacobian, effect)
        if effect == "indirect":
            return self.unit_impacts(variable, "total") - self.unit_impacts(variable, "direct")
        return self.moved(variable, ends[0], effect) - self.moved(variable, ends[1], effect)

    def _emitted(self, variable: Variable) -> Array:
        """The sums of the Jacobian's columns."""
        self._check_continuous(variable, "The emitted impacts")
        jacobian = pieces(self.spec.design, variable, self._frame)
        reach = np.zeros(self._mean.shape)
        for node in nodes(self.spec.lag_weights, self._values):
            own = self._slopes[node.draws].T
            own = own if node.links is None else solver(node.links.T)(own)
            reach[node.draws] += node.weights[:, None] * own.T
        out = reach * pairs.own_slopes(self.spec, jacobian, self._b)
        for piece in (piece for piece in jacobian if type(piece) is not DiagonalPart):
            out += np.array([row @ piece.matrix(b) for row, b in zip(reach, self._b)])
        return out

    def averages(self, variable: Variable) -> Array:
        """Draws by effects."""
        direct, total = (
            self.unit_impacts(variable, own).mean(axis=1) for own in ("direct", "total")
        )
        return np.c_[direct, total - direct, total]

    def entries(self, variable: Variable, rows: Array, columns: Array) -> Array:
        """Draws by affected units by sources."""
        spec, frame = self.spec, self._frame
        if not (ends := _ends(spec, variable, frame)):
            jacobian = pieces(spec.design, variable, frame)
            return self._slopes[:, rows, None] * pairs.entries(
                spec, self._values, jacobian, rows, columns
            )
        sd = np.broadcast_to(self._sd, self._mean.shape)[:, rows, None]
        changes = (pieces_between(spec.design, variable, frame, end) for end in ends)
        shifts = (pairs.entries(spec, self._values, own, rows, columns) for own in changes)
        return np.subtract(
            *(spec.family.expected(self._mean[:, rows, None] + own, sd) for own in shifts)
        )

    def feedback(self, variable: Variable) -> Array:
        self._check_continuous(variable, "The feedback")
        return self._slopes * pairs.feedback(self._multipliers, self._values, variable.label)

    def group_sums(self, variable: Variable, members: Array) -> Array:
        self._check_continuous(variable, "Impacts between groups")
        return pairs.group_sums(
            self._multipliers, self._values, variable.label, members, self._slopes
        )

    def trace_error(self, variable: Variable) -> float:
        """What probes leave in a direct impact."""
        if not self.spec.lag_weights or self._multipliers.inverse.exact:
            return 0.0
        jacobian = pieces(self.spec.design, variable)
        return float(
            average_impacts(self._multipliers, self._values, [jacobian])[1][0] * self._slopes.mean()
        )


def response_impacts(
    multipliers: Multipliers, values: Values, names: list[str]
) -> tuple[Array, Array]:
    """Draws by one horizon by variables by effects, and the errors of the direct ones."""
    variables = list(map(multipliers.spec.design.variable, names))
    out, errors = np.empty((n_draws(values), 1, len(names), 3)), np.zeros((1, len(names)))
    for some in blocks(len(out), multipliers.spec.n, _NUMBERS) if names else []:
        responses = Responses(multipliers, take(values, some))
        for v, variable in enumerate(variables):
            out[some, 0, v] = responses.averages(variable)
            errors[0, v] = errors[0, v] if some.start else responses.trace_error(variable)
    return out, errors


def response_curve(
    multipliers: Multipliers, values: Values, variable: Expression, grid: Array, effect: str
) -> Array:
    """Draws by grid points: the change in the mean response, if the variable had each value."""
    responses, out = Responses(multipliers, values), []
    frame, now = responses.spec.design.frame, responses.expected().mean(axis=1)
    for x in tracked("Points of the curve", grid, len(grid)):
        end = frame.replacing({variable: np.full(frame.n, x)})
        own = responses.moved(variable, end, "direct").mean(axis=1) if effect != "total" else now
        every = responses.moved(variable, end, "total").mean(axis=1) if effect != "direct" else now
        out.append(own - now if effect == "direct" else every - own)
    return np.column_stack(out)


def moderated_responses(
    multipliers: Multipliers,
    values: Values,
    variable: Variable,
    moderator: Expression,
    grid: Array,
    effect: str,
) -> Array:
    """Draws by grid points: an average impact, if every unit's moderator had that value."""
    responses, frame = Responses(multipliers, values), multipliers.spec.design.frame
    frames = (frame.replacing({moderator: np.full(frame.n, x)}) for x in grid)
    moved = map(responses.at, tracked("Points of the curve", frames, len(grid)))
    return np.column_stack([own.unit_impacts(variable, effect).mean(axis=1) for own in moved])
