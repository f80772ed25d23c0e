"""Steps for the smoothing parameters of a log scale. The first axis is the chain."""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.system.predictor import Predictor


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
