"""Each outcome given all the others, where that is not the normal conditional of z."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, softmax

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.equation.spec import Spec
from bayespatial.equation.unseen import UNSEEN
from bayespatial.gaussian.absorbed import with_absorbed
from bayespatial.gaussian.conditional import NormalConditionals, UnitColumns
from bayespatial.numerics.cholesky import Cholesky, Pattern

# A sinh grid is fine near a unit's own mode and reaches far into the Student-t tails.
_STEP = 0.25
_GRID = _STEP * np.arange(-24, 25)


def conditionals_of(spec: Spec, values: Values) -> NormalConditionals:
    if spec.family.is_latent:
        return LatentConditionals(spec, values)
    return (StudentConditionals if "nu" in values else NormalConditionals)(spec, values)


class SeenConditionals(NormalConditionals):
    """Given the other seen outcomes alone. A draw of the unseen ones would have seen y_i too.

    Those take a small share of each precision, which is computed at the mean of the draws.
    """

    def __init__(self, spec: Spec, values: Values) -> None:
        assert spec.unseen is not None
        values = {name: value for name, value in values.items() if name != UNSEEN}
        super().__init__(spec, with_absorbed(spec, values, drawn=False))
        mean = {name: value.mean(axis=0, keepdims=True) for name, value in values.items()}
        matrix, unseen = spec.operator.matrix(mean), spec.unseen.positions
        precision = sp.csr_array(matrix.T @ (matrix * spec.noise.precisions(mean).T))
        edge = precision[:, unseen]
        pattern = Pattern(abs(edge).T @ abs(edge))
        entries = Cholesky(pattern, pattern.entries(edge[unseen])[None]).inverse()[0]
        cells = pattern.order[pattern.rows], pattern.order[pattern.cols]
        half = sp.csr_array((entries * (1 + (cells[0] != cells[1])), cells), (len(unseen),) * 2)
        self._kept = 1 - ((edge @ half) * edge).sum(axis=1) / precision.diagonal()

    def normal(self, units: Array) -> tuple[Array, Array]:
        (move, precision), kept = super().normal(units), self._kept[units, None]
        return move / kept, precision * kept


class LatentConditionals(NormalConditionals):
    """z_i is integrated out of p(y_i | z_i)."""

    def _latent(self, units: Array) -> tuple[Array, Array, Array]:
        """The mean and the sd of z_i given the others, and log p(y_i): draws by units."""
        spec, (move, precision) = self.spec, self.normal(units)
        mean, sd = self.values["z"][:, units] + move.T, precision.T**-0.5
        exposure = spec.exposure()[units]
        family = spec.family.at(self.values, spec.design.frame, units)
        return mean, sd, family.log_predictive(spec.y[units], mean + exposure, sd)

    def _log_density(self, units: Array) -> Array:
        return self._latent(units)[2]

    def _predicted(self, units: Array, rng: np.random.Generator) -> list[Array]:
        """The neighbours' z have seen y_i, which resampling by 1 / p(y_i) takes back."""
        mean, sd, logs = self._latent(units)
        weights, size = np.exp(logs.min(axis=0) - logs), len(logs)
        totals = np.minimum(weights, np.sqrt(size) * weights.mean(axis=0)).cumsum(axis=0)
        ranks = np.floor(totals / totals[-1] * size + rng.random(len(units))).astype(int)
        repeats = np.diff(np.minimum(ranks, size), axis=0, prepend=0).T.ravel()
        mean, sd = (np.repeat(x.T, repeats).reshape(len(units), size).T for x in (mean, sd))
        return [mean, mean + sd * rng.standard_normal(mean.shape), sd]


class StudentConditionals(NormalConditionals):
    """By a quadrature over the moves of z_i."""

    def _grids(self, columns: UnitColumns) -> Iterator[tuple[Array, Array, Array]]:
        """The moves centre + scale sinh(grid) and their log weights, for few enough draws at a
        time that the work stays in the cache."""
        for draws in blocks(columns.entries.shape[1], len(columns.entries), 2**15):
            entries, innovations = columns.entries[:, draws], columns.innovations[:, draws]
            centre = -innovations[columns.on_diagonal] / entries[columns.on_diagonal]
            scale, nu = (columns.summing @ entries**2) ** -0.5, self.values["nu"][draws]
            level = (innovations + entries * centre[columns.owner]) / np.sqrt(nu)
            slope = entries * scale[columns.owner] / np.sqrt(nu)
            logs, work = np.empty((len(_GRID), *centre.shape)), np.empty_like(level)
            for g, move in enumerate(np.sinh(_GRID)):
                np.multiply(slope, move, out=work)
                work += level
                work *= work
                work += 1
                logs[g] = columns.summing @ np.log(work, out=work)
            widths = _STEP * np.cosh(_GRID)[:, None, None]
            yield centre, scale, -(nu + 1) / 2 * logs + np.log(widths) + np.log(scale)

    def _log_density(self, units: Array) -> Array:
        columns, nu = self.columns(units), self.values["nu"]
        if not self.spec.operator.members:
            density = self.spec.noise.tails.log_density(columns.innovations.T, self.values)
            return density + np.log(columns.entries.T)
        kernel = -(nu + 1) / 2 * (columns.summing @ np.log1p(columns.innovations**2 / nu))
        return (kernel - np.hstack([logsumexp(grid[-1], 0) for grid in self._grids(columns)])).T

    def _predicted(self, units: Array, rng: np.random.Generator) -> list[Array]:
        parts = []
        for centre, scale, logs in self._grids(self.columns(units)):
            weights = softmax(logs, axis=0)
            cell = (weights.cumsum(axis=0) < rng.random(centre.shape)).sum(axis=0)
            where = _GRID[0] + _STEP * (cell + rng.random(cell.shape) - 0.5)
            moves = np.array([np.tensordot(np.sinh(_GRID), weights, 1), np.sinh(where)])
            parts.append(centre + scale * moves)
        return [self.spec.y[units] + move.T for move in np.concatenate(parts, axis=-1)]
