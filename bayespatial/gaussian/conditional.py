"""Each outcome given all the others, which is what leave-one-out needs when units interact.

With R = (I - lambda M)(I - A), moving y_i by d moves the innovations by d times column i of R.
In a dynamic panel A holds the lags in time too, so y_i is given the later periods as well.
A latent z takes the place of y in that, and z_i is then integrated out of p(y_i | z_i).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, softmax

from bayespatial.base.arrays import ALL, Array, Positions, Sparse, Values, blocks
from bayespatial.base.draws import n_draws
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import tracked
from bayespatial.equation.spec import Spec
from bayespatial.operators.dependence.base import Dependence
from bayespatial.weights.matrices import Matrices

# A sinh grid is fine near a unit's own mode and reaches far into the Student-t tails.
_STEP = 0.25
_GRID = _STEP * np.arange(-24, 25)
_CACHED_NUMBERS = 2**24


class Operator:
    """R = (I - lambda M) (I - sum theta_k B_k - the lags in time), as members on one pattern."""

    def __init__(
        self, spec: Spec, n: int, dependence: Mapping[str, Dependence], past: Sequence[Sparse]
    ) -> None:
        """`past` are the members of the response's lags."""
        self._spec, self._has_error = spec, "error" in dependence
        members = [sp.eye_array(n, format="csr")]
        if lag := dependence.get("lag"):
            members += [-member for member in lag.matrices.members()]
        members += [-member for member in past]
        if error := dependence.get("error"):
            members += [-error.matrices.sparse(np.ones(1)) @ member for member in members]
        self.transposed = Matrices.of([member.T for member in members])  # rows are columns of R

    def weights(self, values: Values) -> Array:
        """On the members of `transposed`, for each draw."""
        spec = self._spec
        out = np.hstack(
            [np.ones((n_draws(values), 1)), spec.theta(values), spec.past_weights(values)]
        )
        return np.c_[out, values["lambda"][:, None] * out] if self._has_error else out


@dataclass
class _Block:
    """Some units' columns of R and the innovations that they meet, over their sds."""

    entries: Array  # links by draws
    innovations: Array  # the same
    summing: Sparse  # units by links
    owner: Array  # the unit of each link, counted within the block
    own: Array  # which links lie on the diagonal

    def normal(self) -> tuple[Array, Array]:
        """The move to the conditional mean, and the precision, if the noise is normal."""
        precision = self.summing @ self.entries**2
        return -(self.summing @ (self.entries * self.innovations)) / precision, precision

    def student_kernel(self, draws: slice, nu: Array) -> Array:
        squares = self.innovations[:, draws] ** 2
        return -(nu + 1) / 2 * (self.summing @ np.log1p(squares / nu))

    def student_grid(self, draws: slice, nu: Array) -> tuple[Array, Array, Array]:
        """A quadrature over the moves centre + scale sinh(grid), with its log weights."""
        entries, innovations = self.entries[:, draws], self.innovations[:, draws]
        centre = -innovations[self.own] / entries[self.own]
        scale = (self.summing @ entries**2) ** -0.5
        level = (innovations + entries * centre[self.owner]) / np.sqrt(nu)
        slope = entries * scale[self.owner] / np.sqrt(nu)
        logs, work = np.empty((len(_GRID), *centre.shape)), np.empty_like(level)
        for g, move in enumerate(np.sinh(_GRID)):
            np.multiply(slope, move, out=work)
            work += level
            work *= work
            work += 1
            logs[g] = self.summing @ np.log(work, out=work)
        widths = _STEP * np.cosh(_GRID)[:, None, None]
        return centre, scale, -(nu + 1) / 2 * logs + np.log(widths) + np.log(scale)

    def runs_of_draws(self) -> Iterator[slice]:
        """Few enough at a time for the grid's work to stay in the cache."""
        return blocks(self.entries.shape[1], len(self.entries), 2**15)


class Conditionals:
    def __init__(self, spec: Spec, values: Values) -> None:
        self.spec, self.values, self._nu = spec, values, values.get("nu")
        self._operator = Operator(
            spec, spec.n, spec.dependence, spec.past_members(spec.rows, spec.dependence)
        )
        self._weights = np.ascontiguousarray(self._operator.weights(values).T)
        self._b = spec.weights_on_columns(values)
        self._sd_columns = spec.noise.columns() if spec.noise.design else None
        small = spec.n * len(self._b) <= _CACHED_NUMBERS
        self._all = np.ascontiguousarray(self._innovations(ALL)) if small else None

    def _innovations(self, rows: Positions) -> Array:
        return self.spec.innovations(self.values, rows, self._b).T

    def _block(self, units: Array) -> _Block:
        matrices = self._operator.transposed
        first = matrices.pattern.indptr[units]
        counts = matrices.pattern.indptr[units + 1] - first
        starts, owner = np.r_[0, counts.cumsum()], np.repeat(np.arange(len(units)), counts)
        local = np.arange(starts[-1])
        links = local + (first - starts[:-1])[owner]
        rows, which = np.unique(matrices.cols[links], return_inverse=True)
        columns = None if self._sd_columns is None else self._sd_columns[rows]
        sd = self.spec.noise.sd(self.values, columns).T
        innovations = (self._innovations(rows) if self._all is None else self._all[rows]) / sd
        entries = matrices.values[links] @ self._weights / (sd[which] if len(sd) > 1 else sd)
        summing = sp.csr_array((np.ones(len(local)), local, starts))
        own = matrices.rows[links] == matrices.cols[links]
        return _Block(entries, innovations[which], summing, owner, own)

    def _runs(self, length: int) -> Iterator[slice]:
        depth = len(self._operator.transposed.rows) // self.spec.n + 1
        return blocks(length, len(self._b) * depth, 2**21)

    @cached_property
    def _members(self) -> list[Sparse] | None:
        """R' by its members, if they are few and the noise is plain."""
        matrices = self._operator.transposed
        return matrices.members() if self.spec.noise.is_plain and matrices.size <= 4 else None

    def _normal(self, units: Array) -> tuple[Array, Array]:
        """The move to the conditional mean, and the precision, as units by draws."""
        if self._members is None:
            return self._block(units).normal()
        members, weights = [member[units] for member in self._members], self._weights
        rows = np.unique(np.concatenate([member.indices for member in members]))
        innovations = self._innovations(rows) if self._all is None else self._all[rows]
        innovations = np.ascontiguousarray(innovations)
        score = members[0][:, rows] @ innovations
        for member, weight in zip(members[1:], weights[1:]):
            score += (member[:, rows] @ innovations) * weight
        products = np.transpose([a.multiply(b).sum(axis=1) for a in members for b in members])
        precision = products @ (weights[:, None] * weights).reshape(products.shape[1], -1)
        score /= precision
        precision /= self.values["sigma"] ** 2
        return np.negative(score, out=score), precision

    def _latent(self, units: Array) -> tuple[Array, Array, Array]:
        """The mean and the sd of z_i given the others, and log p(y_i): draws by units."""
        spec, (move, precision) = self.spec, self._normal(units)
        mean, sd = self.values["z"][:, units] + move.T, precision.T**-0.5
        exposure = spec.exposure()[units]
        return mean, sd, spec.family.log_predictive(spec.y[units], mean + exposure, sd)

    def _without_own_outcome(self, units: Array, rng: np.random.Generator) -> Array:
        """The neighbours' z have seen y_i, which resampling by 1 / p(y_i) takes back."""
        mean, sd, logs = self._latent(units)
        weights, size = np.exp(logs.min(axis=0) - logs), len(logs)
        totals = np.minimum(weights, np.sqrt(size) * weights.mean(axis=0)).cumsum(axis=0)
        ranks = np.floor(totals / totals[-1] * size + rng.random(len(units))).astype(int)
        repeats = np.diff(np.minimum(ranks, size), axis=0, prepend=0).T.ravel()
        mean, sd = (np.repeat(own.T, repeats).reshape(len(units), size).T for own in (mean, sd))
        return np.array([mean, mean + sd * rng.standard_normal(mean.shape), sd])

    def _log_density(self, run: slice) -> Array:
        units = np.arange(run.start, run.stop)
        if self.spec.family.is_latent:
            return self._latent(units)[2]
        if self._nu is None:
            move, precision = self._normal(units)
            move *= move
            move *= precision
            out = np.log(precision, out=precision)
            out -= move
            out -= np.log(2 * np.pi)
            return np.multiply(out, 0.5, out=out).T
        block = self._block(units)
        if not (self.spec.lag_weights or self.spec.error_weights or self.spec.past):
            own = self.spec.noise.log_density(block.innovations.T, self.values)
            return own + np.log(block.entries.T)
        parts = [
            block.student_kernel(draws, self._nu[draws])
            - logsumexp(block.student_grid(draws, self._nu[draws])[2], axis=0)
            for draws in block.runs_of_draws()
        ]
        return np.hstack(parts).T

    def log_densities(self) -> Iterator[Array]:
        """log p(y_i | the others), draws by units, a block of units at a time."""
        return threaded(self._log_density, self._runs(self.spec.n))

    def predictions(self, wanted: Array, rng: np.random.Generator) -> tuple[Array, ...]:
        """The mean of y_i given the others, and a draw of it: draws by the wanted units.

        For a latent z they are those of z_i, and its sd follows.
        """
        runs = list(self._runs(len(wanted)))
        if self.spec.family.is_latent:
            parts = (self._without_own_outcome(wanted[run], rng) for run in runs)
            return tuple(np.concatenate(list(tracked("Predicting", parts, len(runs))), axis=-1))
        means, outcomes = np.empty((2, len(self._b), len(wanted)))
        for run in tracked("Predicting", runs, len(runs)):
            y = self.spec.y[wanted[run]]
            if self._nu is None:
                mean, precision = self._normal(wanted[run])
                draw = mean + rng.standard_normal(mean.shape) / np.sqrt(precision)
            else:
                block = self._block(wanted[run])
                grids = (block.student_grid(d, self._nu[d]) for d in block.runs_of_draws())
                mean, draw = np.concatenate([_mean_and_draw(*grid, rng) for grid in grids], axis=-1)
            means[:, run], outcomes[:, run] = y + mean.T, y + draw.T
        return means, outcomes


def _mean_and_draw(centre: Array, scale: Array, logs: Array, rng: np.random.Generator) -> Array:
    weights = softmax(logs, axis=0)
    cell = (weights.cumsum(axis=0) < rng.random(centre.shape)).sum(axis=0)
    where = _GRID[0] + _STEP * (cell + rng.random(cell.shape) - 0.5)
    return centre + scale * np.array([np.tensordot(np.sinh(_GRID), weights, 1), np.sinh(where)])
