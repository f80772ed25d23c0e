"""Impacts on the expected response, where that is a curve g of a latent z.

With m = S C b and each unit's own sd s, its Jacobian is diag(g'(m, s)) S J. A level of a category,
or a variable of 0 and 1, gets the difference between its two values instead: for a direct impact
the unit's own value changes, and for a total one every unit's does.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Sparse, blocks
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import BayespatialError
from bayespatial.base.progress import tracked
from bayespatial.families.base import Family
from bayespatial.impacts import pairs
from bayespatial.impacts.averages import average_impacts
from bayespatial.impacts.horizons import Horizon
from bayespatial.impacts.jacobian import DiagonalPart, pieces_between
from bayespatial.impacts.latent_sds import latent_sds
from bayespatial.impacts.linear import LinearImpacts
from bayespatial.numerics.logdet import solver
from bayespatial.terms.block import Level
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

_NUMBERS = 2**25  # of draws times units, at a time


def _on_latent_only(what: str) -> BayespatialError:
    return BayespatialError(
        f'{what} cannot be had on the scale of the response. Pass scale="latent".'
    )


def _check_within_period(horizon: Horizon) -> None:
    if horizon != 0:
        raise _on_latent_only("An impact over time")


class CurvedImpacts(LinearImpacts):
    """The offsets and the family's columns stay as they are, whatever the frame."""

    def _family(self, rows: Positions = ALL) -> Family:
        return self.spec.family.at(self.values, self.spec.design.frame, rows)

    @cached_property
    def _b(self) -> Array:
        return self.spec.weights_on_columns(self.values)

    @cached_property
    def _sd(self) -> Array:
        return latent_sds(self.spec.lag, self.spec.filter, self.values)

    @cached_property
    def _mean(self) -> Array:
        spec, design, trend = self.spec, self.spec.design, self.spec.trend(self.values, self._b)
        if self.frame is not design.frame:
            trend += design.fitted(self._b, self.frame) - design.fitted(self._b)
        return spec.lag.within_period.solve(self.values, trend) + spec.exposure()

    @cached_property
    def _slopes(self) -> Array:
        return self._family().slope(self._mean, self._sd)

    def _expected(self, shift: Array | float = 0.0) -> Array:
        return self._family().expected(self._mean + shift, self._sd)

    def _shift(self, end: Frame) -> Array:
        design = self.spec.design
        change = design.fitted(self._b, end) - design.fitted(self._b, self.frame)
        return self.spec.lag.within_period.solve(self.values, change)

    def _moved(self, variable: Expression | Level, end: Frame, effect: str) -> Array:
        """If each unit's own value ("direct") or every unit's ("total") were that of a frame."""
        if effect == "total":
            return self._expected(self._shift(end))
        change = pieces_between(self.spec.design, variable, self.frame, end)
        return self._expected(self._on_z(change, "direct"))

    def _ends(self, name: str) -> list[Frame]:
        """With every unit at the second of its two values and at the first, if it has two."""
        variable, frame = self.spec.design.variable(name), self.frame
        if isinstance(variable, Level):
            return variable.frames(frame)
        if not np.isin(self.spec.design.frame.numbers(variable), (0, 1)).all():
            return []
        return [frame.replacing({variable: np.full(frame.n, end)}) for end in (1.0, 0.0)]

    def _check_continuous(self, name: str, what: str) -> None:
        if self._ends(name):
            raise _on_latent_only(f"{what} of a variable with two values, as {name} is,")

    def averages(self, names: list[str], horizons: Sequence[Horizon]) -> tuple[Array, Array]:
        _check_within_period(horizons[-1])
        out, errors = np.empty((n_draws(self.values), 1, len(names), 3)), np.zeros((1, len(names)))
        for some in blocks(len(out), self.spec.n, _NUMBERS):
            part = CurvedImpacts(self.multipliers, take(self.values, some), self.frame)
            for v, name in enumerate(names):
                direct, total = (part.units(name, e).mean(axis=1) for e in ("direct", "total"))
                out[some, 0, v] = np.c_[direct, total - direct, total]
                errors[0, v] = errors[0, v] if some.start else part._trace_error(name)
        return out, errors

    def _trace_error(self, name: str) -> float:
        """What probes leave in a direct impact."""
        if self.multipliers.are_exact:
            return 0.0
        errors = average_impacts(self.multipliers, self.values, [self._jacobian(name)])[1]
        return float(errors[0] * self._slopes.mean())

    def group_means(self, names: list[str], horizon: Horizon, members: Sparse) -> Array:
        _check_within_period(horizon)
        return super().group_means(names, horizon, members)

    def units(self, name: str, effect: str) -> Array:
        if effect == "emitted":
            return self._column_sums(name) - self.units(name, "direct")
        if not (ends := self._ends(name)):
            return self._slopes * super().units(name, effect)
        if effect == "indirect":
            return self.units(name, "total") - self.units(name, "direct")
        variable = self.spec.design.variable(name)
        return self._moved(variable, ends[0], effect) - self._moved(variable, ends[1], effect)

    def _column_sums(self, name: str) -> Array:
        self._check_continuous(name, "The emitted impacts")
        jacobian, reach = self._jacobian(name), np.zeros(self._mean.shape)
        for node in self.spec.lag.multipliers(self.values):
            slopes = self._slopes[node.draws].T
            solved = slopes if node.links is None else solver(node.links.T)(slopes)
            reach[node.draws] += node.weights[:, None] * solved.T
        out = reach * pairs.diagonal_of(self.spec, jacobian, self._b)
        for piece in (piece for piece in jacobian if type(piece) is not DiagonalPart):
            out += np.array([row @ piece.matrix(b) for row, b in zip(reach, self._b)])
        return out

    def entries(self, name: str, rows: Array, columns: Array) -> Array:
        if not (ends := self._ends(name)):
            return self._slopes[:, rows, None] * super().entries(name, rows, columns)
        spec, variable = self.spec, self.spec.design.variable(name)
        mean, sd = (a[:, rows] for a in np.broadcast_arrays(self._mean, self._sd))
        changes = (pieces_between(spec.design, variable, self.frame, end) for end in ends)
        shifts = (pairs.entries(spec, self.values, change, rows, columns) for change in changes)
        expected, sources = self._family(rows).expected, (np.moveaxis(x, 2, 0) for x in shifts)
        steps = [expected(mean + a, sd) - expected(mean + b, sd) for a, b in zip(*sources)]
        return np.stack(steps, axis=2)

    def feedback(self, name: str) -> Array:
        self._check_continuous(name, "The feedback")
        return self._slopes * super().feedback(name)

    def group_sums(self, name: str, members: Array) -> Array:
        self._check_continuous(name, "Impacts between groups")
        return self._group_sums(name, members, self._slopes)

    def change(self, shift: Array, frame: Frame) -> Array:
        exposure = self.spec.exposure(frame) - self.spec.exposure()
        changed = self.spec.family.at(self.values, frame)
        return changed.expected(self._mean + shift + exposure, self._sd) - self._expected()

    def curve(self, variable: Expression, grid: Array, effect: str) -> Array:
        now, out = self._expected().mean(axis=1), []
        for x in tracked("Points of the curve", grid, len(grid)):
            end = self.frame.replacing({variable: np.full(self.frame.n, x)})
            alone = now if effect == "total" else self._moved(variable, end, "direct").mean(axis=1)
            every = now if effect == "direct" else self._moved(variable, end, "total").mean(axis=1)
            out.append(alone - now if effect == "direct" else every - alone)
        return np.column_stack(out)

    def smoothed_curve(self, variable: Expression, grid: Array, effect: str) -> Array:
        raise _on_latent_only('A curve by method="smoothed"')

    def moderated(self, name: str, moderator: Expression, grid: Array, effect: str) -> Array:
        out = []
        for x in tracked("Points of the curve", grid, len(grid)):
            frame = self.frame.replacing({moderator: np.full(self.frame.n, x)})
            moved = CurvedImpacts(self.multipliers, self.values, frame)
            moved._sd = self._sd  # the regressors leave it as it is
            out.append(moved.units(name, effect).mean(axis=1))
        return np.column_stack(out)
