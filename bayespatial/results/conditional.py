"""Each outcome given all the others, which is what leave-one-out needs when units interact.

With R = (I - lambda M)(I - A), moving y_i by d moves the innovations by d times column i of R.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from bayespatial.arrays import Array, Sparse, blocks
from bayespatial.dependence.base import Dependence
from bayespatial.priors import Values
from bayespatial.spec.layout import take
from bayespatial.spec.spec import Spec
from bayespatial.weights.family import Family

# A sinh grid is fine near a unit's own mode and reaches far into the Student-t tails.
_STEP = 0.22
_GRID = _STEP * np.arange(-27, 28)


class Operator:
    """R = I - sum theta_k B_k - lambda M + lambda sum theta_k M B_k, on one pattern."""

    def __init__(self, n: int, lag: Dependence | None, error: Dependence | None) -> None:
        self._lag, self._error, identity = lag, error, sp.eye_array(n, format="csr")
        members = [identity]
        if lag:
            members += [-member for member in lag.family.members()]
        if error:
            members += [-error.family.sparse(np.ones(1)) @ member for member in members]
        self.transposed = Family.of([member.T for member in members])  # rows are columns of R

    def weights(self, values: Values) -> Array:
        out = np.ones((len(values["sigma"]), 1))
        if self._lag:
            out = np.c_[out, values["rho"][:, None] * values.get("direction", 1.0)]
        return np.c_[out, values["lambda"][:, None] * out] if self._error else out

    def matrix(self, weights: Array) -> Sparse:
        return self.transposed.sparse(weights).T


@dataclass
class _Block:
    """Some units' columns of R, over their sds: draws by links, with each unit's links in a run."""

    units: slice
    values: Values
    entries: Array
    innovations: Array  # standardised, on the same links
    starts: Array
    owner: Array  # the unit of each link, counted within the block
    own: Array  # which links lie on the diagonal

    def by_unit(self, on_links: Array) -> Array:
        return np.add.reduceat(on_links, self.starts, axis=1)


class Conditionals:
    def __init__(self, spec: Spec, values: Values) -> None:
        self.spec, self.values = spec, values
        self._operator = Operator(spec.n, spec.lag, spec.error)
        self._weights = self._operator.weights(values)
        self._b = spec.weights_on_columns(values)
        self._sd_columns = spec.noise.columns() if spec.noise.design else None

    def _blocks(self) -> Iterator[_Block]:
        spec, family, values = self.spec, self._operator.transposed, self.values
        starts = family.pattern.indptr
        for units in blocks(spec.n, len(self._b) * (len(family.rows) // spec.n + 1), 2**21):
            links = slice(starts[units.start], starts[units.stop])
            rows, which = np.unique(family.cols[links], return_inverse=True)
            columns = None if self._sd_columns is None else self._sd_columns[rows]
            sd = np.broadcast_to(spec.noise.sd(values, columns), (len(self._b), len(rows)))
            innovations = (spec.innovations(values, rows, self._b) / sd)[:, which]
            entries = (family.values[links] @ self._weights.T).T / sd[:, which]
            first = starts[units] - starts[units.start]
            owner, own = family.rows[links] - units.start, family.rows[links] == family.cols[links]
            yield _Block(units, values, entries, innovations, first, owner, own)

    def _student_grid(self, block: _Block) -> tuple[Array, Array]:
        """Moves of y_i and the log weights of a quadrature, draws by units by grid points."""
        precision = block.by_unit(block.entries**2)
        centre = -block.innovations[:, block.own] / block.entries[:, block.own]
        moves = centre[..., None] + np.sinh(_GRID) / np.sqrt(precision)[..., None]
        logs = np.empty_like(moves)
        for g in range(len(_GRID)):
            moved = block.innovations + block.entries * moves[:, block.owner, g]
            logs[..., g] = block.by_unit(self.spec.noise.log_density(moved, block.values))
        return moves, logs + np.log(_STEP * np.cosh(_GRID)) - np.log(precision)[..., None] / 2

    def _thin_blocks(self, block: _Block) -> Iterator[_Block]:
        """The same block a few draws at a time, so that the grid fits in the cache."""
        for draws in blocks(len(block.entries), block.entries.shape[1], 2**15):
            parts = {"entries": block.entries[draws], "innovations": block.innovations[draws]}
            yield replace(block, values=take(block.values, draws), **parts)

    def log_densities(self) -> Iterator[Array]:
        """log p(y_i | the others), draws by units, a block of units at a time."""
        noise = self.spec.noise
        for block in self._blocks():
            if noise.is_student:
                parts = [
                    part.by_unit(noise.log_density(part.innovations, part.values))
                    - logsumexp(self._student_grid(part)[1], axis=-1)
                    for part in self._thin_blocks(block)
                ]
                yield np.vstack(parts)
            else:
                precision = block.by_unit(block.entries**2)
                score = block.by_unit(block.entries * block.innovations)
                yield 0.5 * (np.log(precision / (2 * np.pi)) - score**2 / precision)

    def predictions(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """The mean of y_i given the others, and a draw of it."""
        for block in self._blocks():
            y = self.spec.y[block.units]
            if self.spec.noise.is_student:
                means, draws = zip(*(self._student_moves(p, rng) for p in self._thin_blocks(block)))
                yield y + np.vstack(means), y + np.vstack(draws)
            else:
                precision = block.by_unit(block.entries**2)
                mean = y - block.by_unit(block.entries * block.innovations) / precision
                yield mean, mean + rng.standard_normal(mean.shape) / np.sqrt(precision)

    def _student_moves(self, block: _Block, rng: np.random.Generator) -> tuple[Array, Array]:
        moves, logs = self._student_grid(block)
        weights = np.exp(logs - logsumexp(logs, axis=-1, keepdims=True))
        cell = (weights.cumsum(axis=-1) < rng.random((*moves.shape[:2], 1))).sum(axis=-1)
        where = _GRID[0] + _STEP * (cell + rng.random(cell.shape) - 0.5)
        middle = len(_GRID) // 2
        scale = (moves[..., middle + 1] - moves[..., middle]) / np.sinh(_STEP)
        return (weights * moves).sum(axis=-1), moves[..., middle] + scale * np.sinh(where)
