"""Impacts on the expected response, where that is a curve g of a latent z.

With m = S C b and each unit's own sd s, its Jacobian is diag(g'(m, s)) S J. A level of a category,
or a variable of 0 and 1, gets the difference between its two values instead: for a direct impact
the unit's own value changes, and for a total one every unit's does.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Sparse, blocks, total
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import BayespatialError
from bayespatial.base.progress import tracked
from bayespatial.families.base import Family
from bayespatial.impacts import pairs, policies
from bayespatial.impacts.averages import average_impacts, unit_impacts
from bayespatial.impacts.factored import Factored, multiplied
from bayespatial.impacts.horizons import Horizon
from bayespatial.impacts.jacobian import DiagonalPart, pieces, pieces_between
from bayespatial.impacts.latent_sds import latent_variances
from bayespatial.impacts.linear import LinearImpacts
from bayespatial.terms.block import Level
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

# Of draws times units at a time: where they may be held whole, and where they stay in the cache.
_NUMBERS, _CACHED_NUMBERS = 5 * 10**7, 2**16
OfRows: TypeAlias = Callable[[Positions], Array]  # gives draws by those units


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
    def _variances(self) -> Factored:
        return latent_variances(self.spec.lag, self.spec.filter, self.values)

    def _multiplied(self, b: Array, linear: Callable[[Array], Array]) -> Factored:
        return multiplied(self.spec.lag, self.values, b, linear)

    @cached_property
    def _mean(self) -> Factored:
        """Without the exposure."""
        spec, design, b = self.spec, self.spec.design, self._b
        effects = self.values.get("fe", b[:, :0]) if design.absorbed else b[:, :0]

        def trend(weights: Array) -> Array:
            of_columns, of_effects, of_offset = np.hsplit(weights, [b.shape[1], -1])
            out = spec.trend({"fe": of_effects} if of_effects.size else {}, of_columns)
            if self.frame is not design.frame:
                out += design.fitted(of_columns, self.frame) - design.fitted(of_columns)
            return out - (1 - of_offset) * spec.offset() if spec.formula.offsets else out

        return self._multiplied(np.c_[b, effects, np.ones(len(b))], trend)

    @cached_property
    def _exposure(self) -> Array:
        return self.spec.exposure()

    def _moments(self, rows: Positions = ALL) -> tuple[Array, Array]:
        """The mean and the sd of z."""
        return self._mean(rows) + self._exposure[rows], np.sqrt(self._variances(rows))

    def _slopes_at(self, rows: Positions) -> Array:
        return self._family(rows).slope(*self._moments(rows))

    @cached_property
    def _slopes(self) -> Array:
        return self._slopes_at(ALL)

    def _expected(self, rows: Positions = ALL) -> Array:
        return self._family(rows).expected(*self._moments(rows))

    def _averaged(self, of_rows: OfRows) -> Array:
        """Over the units, which are along its last axis."""
        runs = blocks(self.spec.n, min(n_draws(self.values), 256), _CACHED_NUMBERS)
        return total(of_rows(rows).sum(axis=-1) for rows in runs) / self.spec.n

    def _moved(self, variable: Expression | Level, end: Frame, effect: str) -> OfRows:
        """If each unit's own value ("direct") or every unit's ("total") were that of a frame."""
        design, start = self.spec.design, self.frame
        if effect == "total":
            shift = self._multiplied(
                self._b, lambda b: design.fitted(b, end) - design.fitted(b, start)
            )
        else:
            change = pieces_between(design, variable, start, end)
            shift = unit_impacts(self.multipliers, self.values, change, "direct")

        def expected(rows: Positions) -> Array:
            mean, sd = self._moments(rows)
            return self._family(rows).expected(mean + shift(rows), sd)

        return expected

    def _at(self, some: slice, frame: Frame) -> "CurvedImpacts":
        other = CurvedImpacts(self.multipliers, take(self.values, some), frame)
        other._variances = self._variances.of_draws(some)  # the regressors leave them as they are
        return other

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
            part = self._at(some, self.frame)
            for v, name in enumerate(names):
                direct, whole = part._means(name)
                out[some, 0, v] = np.c_[direct, whole - direct, whole]
                errors[0, v] = errors[0, v] if some.start else part._trace_error(name)
        scales = policies.per_treated_row(self.spec.design, names, horizons)
        return out * scales[:, None], errors * scales

    def _means(self, name: str, effects: Sequence[str] = ("direct", "total")) -> Array:
        """Those effects by draws."""
        if ends := self._ends(name):
            variable = self.spec.design.variable(name)
            means = [[self._averaged(self._moved(variable, x, e)) for e in effects] for x in ends]
            return np.subtract(means[0], means[1])
        jacobian = self._jacobian(name)
        on_z = [unit_impacts(self.multipliers, self.values, jacobian, e) for e in effects]
        return self._averaged(lambda rows: self._slopes_at(rows) * [x(rows) for x in on_z])

    def _trace_error(self, name: str) -> float:
        """What probes leave in a direct impact."""
        if self.multipliers.are_exact:
            return 0.0
        jacobian = pieces(self.spec.design, self.spec.design.variable(name), self.frame)
        errors = average_impacts(self.multipliers, self.values, [jacobian])[1]
        slopes = self._slopes_at(slice(None, None, 1 + self.spec.n // 2000))
        return float(errors[0] * slopes.mean())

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
        return np.subtract(*(self._moved(variable, end, effect)(ALL) for end in ends))

    def _column_sums(self, name: str) -> Array:
        self._check_continuous(name, "The emitted impacts")
        jacobian, reach = self._jacobian(name), np.zeros(self._slopes.shape)
        for node in self.spec.lag.multipliers(self.values):
            slopes = self._slopes[node.draws].T
            solved = node.transposed(slopes)
            reach[node.draws] += node.weights[:, None] * solved.T
        out = reach * pairs.diagonal_of(self.spec, jacobian, self._b)
        for piece in (piece for piece in jacobian if type(piece) is not DiagonalPart):
            out += np.array([row @ piece.matrix(b) for row, b in zip(reach, self._b)])
        return out

    def entries(self, name: str, rows: Array, columns: Array) -> Array:
        if not (ends := self._ends(name)):
            return self._slopes_at(rows)[..., None] * super().entries(name, rows, columns)
        spec, variable = self.spec, self.spec.design.variable(name)
        policies.check_sources(spec.design, name)
        mean, sd = self._moments(rows)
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
        changed, (mean, sd) = self.spec.family.at(self.values, frame), self._moments()
        return changed.expected(mean + shift + exposure, sd) - self._expected()

    def curve(self, variable: Expression, grid: Array, effect: str) -> Array:
        now, out = self._averaged(self._expected), []
        for x in tracked("Points of the curve", grid, len(grid)):
            end = self.frame.replacing({variable: np.full(self.frame.n, x)})
            alone = (
                now if effect == "total" else self._averaged(self._moved(variable, end, "direct"))
            )
            every = (
                now if effect == "direct" else self._averaged(self._moved(variable, end, "total"))
            )
            out.append(alone - now if effect == "direct" else every - alone)
        return np.column_stack(out)

    def smoothed_curve(self, variable: Expression, grid: Array, effect: str) -> Array:
        raise _on_latent_only('A curve by method="smoothed"')

    def moderated(self, name: str, moderator: Expression, grid: Array, effect: str) -> Array:
        policies.refuse(self.spec.design, [name], "over=")
        out = []
        for x in tracked("Points of the curve", grid, len(grid)):
            frame = self.frame.replacing({moderator: np.full(self.frame.n, x)})
            moved = self._at(ALL, frame)
            if effect == "indirect":
                out.append(np.diff(moved._means(name), axis=0)[0])
            else:
                out.append(moved._means(name, [effect])[0])
        return np.column_stack(out)
