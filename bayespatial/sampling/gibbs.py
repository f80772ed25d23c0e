"""Gaussian and smoothing-parameter steps of the system sampler. The first axis is the chain."""

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from bayespatial.base.arrays import Array
from bayespatial.terms.predictor import Predictor


def gaussian(precision: Array, gradient: Array, rng: np.random.Generator) -> Array:
    """A draw from N(precision^-1 gradient, precision^-1)."""
    out = rng.standard_normal(gradient.shape)
    for matrix, pull, draw in zip(precision, gradient, out) if out.size else ():
        lower, failed = dpotrf(matrix.T, lower=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("A conditional precision is not positive definite.")
        draw[:] = dtrsv(lower, draw + dtrsv(lower, pull, lower=True), lower=True, trans=1)
    return out


def regression_step(
    gram: Array, precision: Array, offset: Array, rng: np.random.Generator
) -> Array:
    """A change of coefficients that now lie `offset` from their prior mean.

    `gram` holds the cross-products of the whitened columns and, last, of the residual.
    """
    posterior = gram[:, :-1, :-1].copy()
    np.einsum("cii->ci", posterior)[:] += precision
    return gaussian(posterior, gram[:, :-1, -1] - precision * offset, rng)


def _invert_lower(lower: Array) -> Array:
    """For many small matrices, forward substitution across them is faster than LAPACK on each."""
    lower = np.ascontiguousarray(np.moveaxis(lower, (-2, -1), (0, 1)))
    inverse = np.zeros_like(lower)
    for j in range(len(lower)):
        inverse[j, :j] = -np.einsum("k...,kl...->l...", lower[j, :j], inverse[:j, :j]) / lower[j, j]
        inverse[j, j] = 1 / lower[j, j]
    return np.ascontiguousarray(np.moveaxis(inverse, (0, 1), (-2, -1)))


class Batch:
    """A joint draw of some dense columns and of the random effects of one grouping.

    The effects' precision is block diagonal, so they are eliminated group by group.
    """

    def __init__(self, predictor: Predictor, columns: Array, copies: int) -> None:
        dense, grouped = (np.flatnonzero(columns & (predictor.grouped == g)) for g in (False, True))
        self.columns = np.r_[grouped, dense, -1]
        self.dense, self.width = predictor.index[0, dense], len(grouped)
        if not self.width:
            return
        self.index = np.tile(predictor.index[:, grouped], (copies, 1)).T
        _, first, codes, sizes = np.unique(
            self.index[0], return_index=True, return_inverse=True, return_counts=True
        )
        # Groups of one size, side by side, form a stack of matrices with no padding.
        self.order = np.lexsort((codes, sizes[codes]))
        self.effects = self.index.T[first[np.argsort(sizes, kind="stable")]]
        self.stacks = list(zip(*np.unique(sizes, return_counts=True)))

    def draw(
        self, rows: Array, theta: Array, precision: Array, mean: Array, rng: np.random.Generator
    ) -> None:
        """`rows` holds whitened columns and then the residual. It and `theta` are updated."""
        taken, q = rows.take(self.columns, axis=1), self.width
        gram = taken[:, q:] @ taken[:, q:].mT
        if q:
            cross = self._by_group(taken.take(self.order, axis=2))
            own = precision[:, self.effects]
            np.einsum("cgii->cgi", cross[..., :q])[:] += own
            cross[..., -1] -= own * theta[:, self.effects]
            inverse = _invert_lower(np.linalg.cholesky(cross[..., :q]))
            half = (inverse @ cross[..., q:]).reshape(len(rows), -1, gram.shape[1])
            gram -= half.mT @ half
        offset = theta[:, self.dense] - mean[self.dense]
        step = regression_step(gram, precision[:, self.dense], offset, rng)
        theta[:, self.dense] += step
        rows[:, -1] -= (step[:, None] @ taken[:, q:-1])[:, 0]
        if q:
            left = half[..., -1] - (half[..., :-1] @ step[..., None])[..., 0]
            left = (left + rng.standard_normal(left.shape)).reshape(own.shape)
            change = np.zeros_like(theta)
            change[:, self.effects] = np.einsum("cgji,cgj->cgi", inverse, left)
            theta += change
            rows[:, -1] -= np.einsum("cqn,cqn->cn", taken[:, :q], change.take(self.index, axis=1))

    def _by_group(self, taken: Array) -> Array:
        chains, columns = taken.shape[:2]
        out = np.empty((chains, len(self.effects), self.width, columns))
        row = group = 0
        for size, number in self.stacks:
            stack = taken[:, :, row : row + size * number].reshape(chains, columns, number, size)
            stack = stack.swapaxes(1, 2)
            np.matmul(stack[:, :, : self.width], stack.mT, out=out[:, group : group + number])
            row, group = row + size * number, group + number
        return out


def batches(predictor: Predictor, copies: int) -> list[Batch]:
    """One for each grouping, with the linear terms. Smooths join the finest grouping."""
    keys = [part.batch for part in predictor.parts for _ in range(part.values.shape[1])]
    levels = {p.batch: len(p.names) for p in predictor.parts if p.batch not in (None, "smooth")}
    order = sorted(levels, key=lambda key: -levels[key]) or [None]
    chosen = [(None, key, "smooth" if key == order[0] else None) for key in order]
    return [Batch(predictor, np.array([key in c for key in keys]), copies) for c in chosen]


class Smoothing:
    """Moves of the smoothing parameters: given the coefficients, and together with them.

    The first mixes well where the data determine a term and the second where they do not, so the
    two are interwoven (Yu and Meng 2011).
    """

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        terms = [i for i, part in enumerate(predictor.parts) if len(part.penalties)]
        self.coefficients = np.zeros((predictor.size, len(terms)))
        self.taus = np.zeros((len(predictor.penalties), len(terms)))
        for t, i in enumerate(terms):
            self.coefficients[predictor.spans[i], t] = ~predictor.parts[i].fixed
            self.taus[predictor.tau_spans[i], t] = 1.0
        self.columns = self.coefficients[predictor.index[0]].T
        self.grouped_terms = self.columns.T[predictor.grouped].nonzero()[1]
        self.margins = self.taus.sum(axis=0)
        self.owner = self.taus.nonzero()[1]
        self.rank = np.cumsum(self.taus, axis=0)[np.arange(len(self.taus)), self.owner] - 1
        # Coefficients with equal penalties, as a random effect's are, count together.
        penalised = np.flatnonzero(~predictor.fixed)
        kinds, kind, self.repeats = np.unique(
            predictor.penalties[:, penalised], axis=1, return_inverse=True, return_counts=True
        )
        self.kinds, self.pool = kinds, np.zeros((predictor.size, kinds.shape[1]))
        self.pool[penalised, kind.ravel()] = 1.0
        self.kind_terms = (kinds.T @ self.taus > 0) * 1.0
        self.width = 1.7 / np.sqrt(self.coefficients.sum(axis=0))[self.owner]

    def given_coefficients(self, theta: Array, tau: Array, rng: np.random.Generator) -> None:
        """Random-walk Metropolis on log tau, in all terms at once."""
        if not tau.size:
            return
        squares = theta**2 @ self.pool

        def log_density(tau: Array) -> Array:
            precision = tau**-2.0 @ self.kinds
            own = 0.5 * (self.repeats * np.log(precision) - precision * squares) @ self.kind_terms
            return own + (np.log(tau) - 0.5 * (tau / self.predictor.tau_scale) ** 2) @ self.taus

        current = log_density(tau)
        for rank in 3 * list(range(int(self.margins.max()))):
            moved = tau * np.exp(self.width * (self.rank == rank) * rng.standard_normal(tau.shape))
            proposed = log_density(moved)
            accept = rng.standard_exponential(current.shape) > current - proposed
            np.copyto(tau, moved, where=accept[:, self.owner])
            np.copyto(current, proposed, where=accept)

    def directions(self, columns: Array, theta: Array, index: Array) -> Array:
        """Each penalised term's fitted values: the regressor of a factor that stretches it."""
        grouped = self.predictor.grouped
        out = (self.columns * ~grouped * theta[:, None, index[:, 0]]) @ columns
        if grouped.any():
            effects = columns.compress(grouped, axis=-2) * theta.take(index[grouped], axis=1)
            out[:, self.grouped_terms] = effects
        return out

    def stretch_precision(self, tau: Array) -> Array:
        """Half-normal priors on tau make that factor normal about 0."""
        return (tau / self.predictor.tau_scale) ** 2 @ self.taus

    def log_jacobian(self, factors: Array) -> Array:
        """What a tensor smooth's further smoothing parameters add to the factors' density."""
        return np.log(np.abs(factors)) @ (self.margins - 1)

    def stretch(self, theta: Array, tau: Array, factors: Array) -> None:
        theta *= 1 + (factors - 1) @ self.coefficients.T
        tau *= np.abs(factors)[:, self.owner]
