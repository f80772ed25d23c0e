"""Every kind of impact on z, which are sums of the entries of S J."""

from collections.abc import Sequence

import numpy as np

from bayespatial.base.arrays import Array, Sparse, Values, blocks
from bayespatial.base.draws import n_draws
from bayespatial.impacts import curves, pairs, policies
from bayespatial.impacts.averages import EFFECTS, average_impacts, unit_impacts
from bayespatial.impacts.horizons import Horizon, impacts_at
from bayespatial.impacts.jacobian import DiagonalPart, pieces
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame


class LinearImpacts:
    """Of some draws, at the regressors of a frame. Arrays have a row for each draw."""

    def __init__(
        self, multipliers: Multipliers, values: Values, frame: Frame | None = None
    ) -> None:
        self.multipliers, self.values, self.spec = multipliers, values, multipliers.spec
        self.frame = frame or self.spec.design.frame

    def _jacobian(self, name: str) -> list[DiagonalPart]:
        policies.check_sources(self.spec.design, name)
        return pieces(self.spec.design, self.spec.design.variable(name), self.frame)

    def _on_z(self, jacobian: list[DiagonalPart], effect: str) -> Array:
        return unit_impacts(self.multipliers, self.values, jacobian, effect)()

    def averages(self, names: list[str], horizons: Sequence[Horizon]) -> tuple[Array, Array]:
        """By horizons by variables by effects, and the error that probes leave in direct ones."""
        scales = policies.per_treated_row(self.spec.design, names, horizons)
        out, errors = impacts_at(self.multipliers, self.values, names, horizons, self.frame)
        for v, name in enumerate(names):
            if nearby := policies.by_distance(self.spec.design, name, self.frame):
                total = average_impacts(self.multipliers, self.values, [nearby])[0][..., 2:]
                out[:, :, v, 1:] += total
        return out * scales[:, None], errors * scales

    def group_means(self, names: list[str], horizon: Horizon, members: Sparse) -> Array:
        """By groups by variables by effects. A column of `members` averages over its group."""
        policies.refuse(self.spec.design, names, "by=")
        if horizon != 0:
            n, parts = self.spec.n, []
            for some in blocks(members.shape[1], n, 2**19):
                received = self.multipliers.received_by(n * members.T[some].toarray())
                parts.append(impacts_at(received, self.values, names, [horizon], self.frame)[0])
            return np.concatenate(parts, axis=2)[:, 0]
        out = np.empty((n_draws(self.values), members.shape[1], len(names), 3))
        for v, name in enumerate(names):
            direct, total = (self.units(name, effect) @ members for effect in ("direct", "total"))
            out[:, :, v] = np.stack([direct, total - direct, total], axis=-1)
        return out

    def units(self, name: str, effect: str) -> Array:
        """By units: the Jacobian's diagonal, or the sums of its rows or columns."""
        nearby = policies.by_distance(self.spec.design, name, self.frame)
        if not nearby or effect == "emitted":
            return self._on_z(self._jacobian(name), effect)
        out = self._on_z(
            pieces(self.spec.design, self.spec.design.variable(name), self.frame), effect
        )
        return out if effect == "direct" else out + self._on_z(nearby, "total")

    def entries(self, name: str, rows: Array, columns: Array) -> Array:
        """By affected units by sources."""
        return pairs.entries(self.spec, self.values, self._jacobian(name), rows, columns)

    def feedback(self, name: str) -> Array:
        """The diagonal of S J less that of J."""
        jacobian, b = self._jacobian(name), self.spec.weights_on_columns(self.values)
        return self._on_z(jacobian, "direct") - pairs.diagonal_of(self.spec, jacobian, b)

    def group_sums(self, name: str, members: Array) -> Array:
        """Of the Jacobian off its diagonal, by affected by source groups."""
        return self._group_sums(name, members, 1.0)

    def _group_sums(self, name: str, members: Array, slopes: Array | float) -> Array:
        spec, values, jacobian = self.spec, self.values, self._jacobian(name)
        b = spec.weights_on_columns(values)
        pushed = pairs.diagonal_of(spec, jacobian, b)[:, None] * members
        for piece in (piece for piece in jacobian if type(piece) is not DiagonalPart):
            pushed += np.array([members @ piece.matrix(draw).T for draw in b])
        reached = (spec.lag.within_period.solve(values, source) for source in pushed.swapaxes(0, 1))
        sums = np.stack([slopes * source @ members.T for source in reached], axis=-1)
        direct = slopes * self._on_z(jacobian, "direct") @ members.T
        return sums - direct[:, :, None] * np.eye(len(members))

    def change(self, shift: Array, frame: Frame) -> Array:
        """By units, if the regressors became a frame's, and so moved z by `shift`."""
        return shift

    def curve(self, variable: Expression, grid: Array, effect: str) -> Array:
        """By grid points: the change in the mean, if the variable had each value."""
        return curves.effect_curve(self.multipliers, self.values, variable, grid, effect)

    def smoothed_curve(self, variable: Expression, grid: Array, effect: str) -> Array:
        return curves.smoothed_curve(self.multipliers, self.values, variable, grid, effect)

    def moderated(self, name: str, moderator: Expression, grid: Array, effect: str) -> Array:
        """By grid points: an average impact, if every unit's moderator had that value."""
        design, out = self.spec.design, []
        policies.refuse(design, [name], "over=")
        for some in blocks(len(grid), design.n * design.ungrouped.size, 2**24):
            frames = (self.frame.replacing({moderator: np.full(design.n, z)}) for z in grid[some])
            jacobians = [pieces(design, design.variable(name), frame) for frame in frames]
            out.append(average_impacts(self.multipliers, self.values, jacobians)[0])
        return np.hstack(out)[..., EFFECTS.index(effect)]
