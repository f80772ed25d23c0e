"""A model near one point, as a regression whose rows have standard errors.

Its columns are b and then some sampled parameters a, less what the effects fit of each. Its rows
are the outcome's, those of each first stage, and then one for each prior of a coefficient or of a
random effect.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, solve_triangular

from bayespatial.base.arrays import Array, Positions, Sparse, Values, as_slice, blocks, total
from bayespatial.base.draws import take
from bayespatial.base.parallel import threaded
from bayespatial.gaussian.base import Working
from bayespatial.gaussian.stack import Stack

_HELD_NUMBERS = 2**24


@dataclass
class Expansion:
    """`values` are completed, at the point and then at a step up and down each coordinate of a."""

    values: Values
    b: Array  # the integrated coefficients
    precision: Array  # of their priors
    prior_mean: Array
    working: Working
    centre: Array = field(default_factory=lambda: np.zeros(0))  # a, on the real line
    steps: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def point(self) -> Values:
        return take(self.values, slice(1))

    def slopes(self, rows: Array) -> Array:
        """Of something that was computed at each of the values, with a along the first axis."""
        steps = self.steps.reshape(-1, *[1] * (rows.ndim - 1))
        return (rows[1::2] - rows[2::2]) / (2 * steps)


class Linearised:
    """The residual, which is the last column, falls by the others times a change in (b, a)."""

    def __init__(self, stack: Stack, at: Expansion) -> None:
        self.stack, self.spec, self.at = stack, stack.spec, at
        spec, point, (weight, offset) = self.spec, at.point, at.working
        self.p, self.k, self.n = len(at.b), len(at.steps), spec.n
        self.width, self.n_data = self.p + self.k + 1, spec.n * len(spec.regressions)
        self.sigma = float(point["sigma"][0])
        self.roots, self._offset = np.sqrt(weight) / self.sigma, offset
        signed = np.c_[np.ones(2 * self.k + 1), -spec.filter.theta(at.values)]
        self._signed, self._signed_slopes = signed[0], at.slopes(signed)
        outcome, *stages = self._loadings()
        self._loading = np.multiply.outer(signed[0], outcome)  # members by Z by columns
        self._loading[..., self.p : -1] -= self._signed_slopes.T[:, None] * outcome[:, -1:]
        self._of_stages = [
            loading / point[stage.sigma.name][0] for loading, stage in zip(stages, spec.stages)
        ]
        self._eliminate(weight)
        self.prior_rows = self._prior_rows()
        self.gram = self._gram()
        self.root = np.linalg.cholesky(self.gram[: self.p, : self.p])  # of b's precision

    def _loadings(self) -> Iterator[Array]:
        """Each equation's columns as combinations of those of the stack."""
        stack, at = self.stack, self.at
        for q, mapping in enumerate(stack.maps(at.values)):
            plain = np.eye(stack.n_plain) * (q == 0)
            first = block_diag(plain, mapping[0]) if stack.n_plain else mapping[0]
            others = mapping[..., -1] - mapping[..., :-1] @ at.b[stack.n_plain :]
            slopes = np.pad(at.slopes(others).T, ((stack.n_plain, 0), (0, 0)))
            yield np.c_[first[:, :-1], -slopes, first @ np.r_[-at.b, 1.0]]

    def _runs(self) -> Iterator[slice]:
        return blocks(self.n, self.stack.width * len(self._signed), 2**19)

    @cached_property
    def _held(self) -> list[Array] | None:
        is_small = self.n * self.stack.width * len(self._signed) <= _HELD_NUMBERS
        return self.stack.expanded() if is_small else None

    def _expanded(self, rows: Positions) -> list[Array]:
        return [z[rows] for z in self._held] if self._held else self.stack.expanded(rows)

    def _before_effects(self, rows: Positions, mix: Array) -> Array:
        out = total(z @ (loading @ mix) for z, loading in zip(self._expanded(rows), self._loading))
        return out + np.multiply.outer(self._offset[rows], mix[-1])

    def _eliminate(self, weight: Array) -> None:
        """`fitted` becomes the effects' coefficients for each column, of which the last are u."""
        effects, point, every = self.spec.effects, self.at.point, np.eye(self.width)
        signed = effects.signed(self.at.values)
        self._filtered = total(w * d for w, d in zip(signed[0], effects.expanded))
        self._weighted = sp.csr_array(self._filtered.T * weight)
        self._solve, self.ridge = effects.solver(point, weight), effects.ridges(point)
        self._prior_root = effects.prior_root(point)
        self._moves, self.fitted = np.zeros((self.n, self.k)), np.zeros((0, self.width))
        if not effects.size:
            return
        by_rows = sp.csc_array(self._weighted)
        sums = total(by_rows[:, r] @ self._before_effects(r, every) for r in self._runs())
        u = self._solve(sums[:, -1:])[:, 0]
        self._moves = np.transpose([d @ u for d in effects.expanded]) @ self.at.slopes(signed).T
        sums[:, self.p : -1] += self._weighted @ self._moves
        self.fitted = self._solve(sums)

    def beyond_effects(self, columns: Array) -> Array:
        """Of some more columns of the outcome's rows, with standard errors as those have."""
        raw = columns / self.roots[:, None]
        return columns - self.roots[:, None] * (self._filtered @ self._solve(self._weighted @ raw))

    def _prior_rows(self) -> Array:
        at, random = self.at, self.spec.effects.random
        columns = np.c_[np.eye(self.p, self.p + self.k), at.prior_mean - at.b]
        of_effects = -self._prior_root @ self.fitted[random] / self.sigma
        return np.vstack([np.sqrt(at.precision)[:, None] * columns, of_effects])

    def outcome(self, rows: Positions, mix: Array) -> Array:
        """Some of the outcome's rows, times a matrix."""
        out = self._before_effects(rows, mix)
        if len(self.fitted):
            out += self._moves[rows] @ mix[self.p : -1] - self._filtered[rows] @ (self.fitted @ mix)
        out *= self.roots[rows, None]
        return out

    def rows(self, positions: Array, mix: Array) -> Array:
        """Any of its rows, times a matrix."""
        if positions.max(initial=0) < self.n:
            return self.outcome(as_slice(positions), mix)
        out, equation = np.empty((len(positions), mix.shape[1])), positions // self.n
        out[equation == 0] = self.outcome(positions[equation == 0], mix)
        for q, loading in enumerate(self._of_stages, 1):
            out[equation == q] = (
                self._expanded(positions[equation == q] % self.n)[0] @ loading @ mix
            )
        are_priors = positions >= self.n_data
        out[are_priors] = self.prior_rows[positions[are_priors] - self.n_data] @ mix
        return out

    def _pieces(self, mix: Array) -> Iterator[tuple[slice, Array]]:
        """The rows of the data, a few at a time."""
        runs = list(blocks(self.n_data, self.stack.width * len(self._signed), 2**19))
        every = np.arange(self.n_data)
        return zip(runs, threaded(lambda run: self.rows(every[run], mix), runs))

    def _gram(self) -> Array:
        stack, spec = self.stack, self.spec
        is_simple = len(self._signed) == len(spec.regressions) == 1 and not spec.effects.size
        if is_simple and spec.noise.is_plain:  # the stack has passed over the rows already
            (loading,) = self._loading / self.sigma
            return loading.T @ stack.gram[0] @ loading + self.prior_rows.T @ self.prior_rows
        every = (piece.T @ piece for _, piece in self._pieces(np.eye(self.width)))
        return sum(every, self.prior_rows.T @ self.prior_rows)

    def times(self, mix: Array) -> Array:
        """All the rows of the data, times a few columns."""
        return np.vstack([piece for _, piece in self._pieces(mix)])

    def solve(self, sums: Array) -> Array:
        """The covariance of b given a, times some columns."""
        half = solve_triangular(self.root, sums, lower=True)
        return solve_triangular(self.root.T, half) if self.p else half

    @cached_property
    def covariance(self) -> Array:
        """Of b given a."""
        return self.solve(np.eye(self.p))

    @cached_property
    def shared_edf(self) -> float:
        """Of the coefficients that are not groups' effects."""
        is_shared = self.members[:, : self.p].sum(axis=0) == 0
        return float((1 - self.at.precision * self.covariance.diagonal()) @ is_shared)

    @cached_property
    def profiled(self) -> Array:
        """The combinations that give a's columns less what b fits of them, and the residual."""
        out = np.eye(self.width)[:, self.p :]
        out[: self.p, :-1] = -self.solve(self.gram[: self.p, self.p : -1])
        return out

    def hat(self, columns: Array) -> Array:
        """What b and the effects fit of some more columns of the outcome's rows."""
        of_b = np.eye(self.width, self.p)
        sums = total(self.outcome(run, of_b).T @ columns[run] for run in self._runs())
        return (
            columns - self.beyond_effects(columns) + self.times(of_b @ self.solve(sums))[: self.n]
        )

    @cached_property
    def members(self) -> Sparse:
        """The outcome's rows by the priors' rows: where each random effect acts."""
        spec, order = self.spec, self.stack.order
        pieces = [sp.csr_array((self.n, self.p))]
        for block, part in ((b, p) for b in spec.design.smooths for p in spec.main.parts):
            places = np.flatnonzero(np.isin(order, np.r_[part.coefficients]))
            if block.label == part.label and block.function == "re" and len(places):
                spread = sp.eye_array(self.p, format="csr")[places]
                columns = sp.csr_array(block.columns(spec.design.frame))
                pieces.append(abs(columns[:, order[places] - part.coefficients.start]) @ spread)
        sparse = spec.effects.expanded[0][:, spec.effects.random]
        return sp.hstack([total(pieces), abs(sparse) @ (self._prior_root.T != 0)], "csr")
