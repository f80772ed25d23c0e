"""The normal regression that every model is, given its hyperparameters h, z and the precisions.

With t and C the filtered response and design, prior precision P and Q = C'C / sigma^2 + P,

    log p(z | h) = log|G| + log|F| - n log sigma - (n / 2) log 2 pi
                   + (log|P| - log|Q|) / 2 - (t't / sigma^2 - m'Q^-1 m) / 2,    m = C't / sigma^2.

One Cholesky factorisation of Q bordered by m gives both the determinant and the last term.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.blas import dtrsv

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import n_draws, take
from bayespatial.effects.base import Eliminated, Products
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.stacks import TILED, factorised
from bayespatial.operators.base import LOGDET

_LOG_TWO_PI = np.log(2 * np.pi)
_WIDE_MAP = 32


class Factored(NamedTuple):
    factors: Array  # the bordered factor of sigma^2 Q
    precision: Array  # sigma^2 P
    mapping: Array  # the outcome equation's
    eliminated: Eliminated

    def taken(self, draws: Array) -> "Factored | None":
        """Of some draws, unless the effects have factors, which stand in one piece."""
        if self.eliminated.roots is not None:
            return None
        parts = self.factors[draws], self.precision[draws], self.mapping[draws]
        return Factored(*parts, Eliminated(np.zeros(0), np.zeros(1)))

    def log_determinants(self, plus: Array | float = 0.0) -> Array:
        """(log|P| - log|Q|) / 2, over the effects too."""
        diagonal = np.einsum("kii->ki", self.factors)[:, :-1]
        dense = plus + np.log(self.precision).sum(axis=1) / 2 - np.log(diagonal).sum(axis=1)
        return dense + self.eliminated.log_ratio


class Gaussian:
    """Its values are those that `Spec.completed` gives. `size` counts the coefficients b."""

    def __init__(self, stack: Stack, products: Products, tiled: range = TILED) -> None:
        self.spec, self.stack, self.products, self._tiled = stack.spec, stack, products, tiled
        spec, self.size = stack.spec, len(stack.order)
        self.prior_mean = np.concatenate([r.prior_mean for r in spec.regressions])[stack.order]
        stages = (stage.regression for stage in spec.stages)
        self._integrated = [stack.order[stack.order < spec.main.size]]
        self._integrated += [np.setdiff1d(np.arange(r.size), r.sampled) for r in stages]

    def given(self, products: Products) -> Self:
        """With other precisions or another z. Columns beyond the stack's add to the response."""
        other = copy.copy(self)
        other.products = products
        return other

    def chunks(self, values: Values, for_effects: bool = False) -> Iterator[Values]:
        width = self.stack.width * (self.size + 1) + self.products.numbers(for_effects)
        for draws in blocks(n_draws(values), width, 2**20 if self.size + 1 in TILED else 2**18):
            yield take(values, draws)

    @property
    def is_unpenalised(self) -> Array:
        """By b."""
        return np.concatenate([r.fixed for r in self.spec.regressions])[self.stack.order]

    def precision(self, values: Values) -> Array:
        """Of b's prior."""
        pairs = zip(self.spec.regressions, self._integrated)
        each = (regression.precision(values, which) for regression, which in pairs)
        return np.hstack([np.broadcast_to(p, (n_draws(values), p.shape[1])) for p in each])

    def factor(self, values: Values, for_effects: bool = False) -> Factored:
        eliminated = self.products.eliminate(values, self.spec.effects.ridge(values), for_effects)
        bordered, precision, mapping = self.bordered(values, eliminated.gram)
        return Factored(factorised(bordered, self._tiled), precision, mapping, eliminated)

    def bordered(self, values: Values, gram: Array) -> tuple[Array, Array, Array]:
        """sigma^2 Q with its border, sigma^2 P, and the outcome equation's map."""
        spec, plain, variance = self.spec, self.stack.n_plain, values["sigma"] ** 2
        mapping, *first_maps = self.stack.maps(values)
        if offsets := gram.shape[-1] - self.stack.width:
            mapping = np.pad(mapping, ((0, 0), (0, offsets), (0, 0)))
            mapping[:, -offsets:, -1] = 1.0
        bordered = np.empty((len(variance), self.size + 1, self.size + 1))
        bordered[:, :plain, :plain] = gram[:, :plain, :plain]
        if len(gram) == 1 and mapping.shape[1] > _WIDE_MAP:  # one product serves all the draws
            edge = np.tensordot(mapping, gram[0, plain:], (1, 0))
        else:
            edge = mapping.mT @ gram[:, plain:]
        bordered[:, plain:, :plain] = edge[:, :, :plain]
        bordered[:, :plain, plain:] = edge[:, :, :plain].mT
        bordered[:, plain:, plain:] = edge[:, :, plain:] @ mapping
        for stage, first in zip(spec.stages, first_maps):
            products = first.mT @ self.stack.gram[0, plain:, plain:] @ first
            ratio = variance / values[stage.sigma.name] ** 2
            bordered[:, plain:, plain:] += ratio[:, None, None] * products
        precision = self.precision(values) * variance[:, None]
        np.einsum("kii->ki", bordered)[:, :-1] += precision
        if self.prior_mean.any():
            bordered[:, -1, :-1] += precision * self.prior_mean
            bordered[:, :-1, -1] += precision * self.prior_mean
            bordered[:, -1, -1] += precision @ self.prior_mean**2
        return bordered, precision, mapping

    def log_normaliser(self, values: Values) -> Array:
        """The log sds are centred, so a variance formula adds nothing to their sum."""
        spec = self.spec
        sds = [values["sigma"], *(values[stage.sigma.name] for stage in spec.stages)]
        logs = np.log(sds) + _LOG_TWO_PI / 2
        return (
            values[LOGDET]
            - spec.n_seen * logs.sum(axis=0)
            + spec.noise.log_roots
            + spec.effects.n_absorbed * logs[1:].sum(axis=0)  # first stages are within groups
        )

    def log_density(self, values: Values, factored: Factored) -> Array:
        squares = (factored.factors[:, -1, -1] / values["sigma"]) ** 2
        return factored.log_determinants(self.log_normaliser(values)) - squares / 2

    def combination(self, b: Array, mapping: Array) -> Array:
        """The weights on Z of the innovations, before the effects."""
        plain = self.stack.n_plain
        other = mapping[..., -1:] - mapping[..., :-1] @ b[:, plain:, None]
        return np.concatenate([-b[:, :plain], other[..., 0]], axis=1)

    def located(self, factored: Factored, shocks: Array) -> tuple[Array, Array, Array]:
        """The coefficients that lie sigma^-1 shocks from their mean, in units of their spread.

        They come as b, the effects, and the `combination` of b.
        """
        factors = factored.factors
        b = factors[:, -1, :-1] + shocks[:, : self.size]
        if self.size > len(factors) // 8:
            roots = factors[:, :-1, :-1]
            b = np.array([dtrsv(root, z, lower=1, trans=1) for root, z in zip(roots, b)])
        else:
            for j in reversed(range(self.size)):
                b[:, j] -= (factors[:, j + 1 : -1, j] * b[:, j + 1 :]).sum(axis=1)
                b[:, j] /= factors[:, j, j]
        combination = self.combination(b, factored.mapping)
        effects = factored.eliminated.effects(combination[..., None], shocks[:, self.size :, None])
        return b, effects[..., 0], combination

    def standard(self, values: Values, factored: Factored, drawn: Array) -> Array:
        """The inverse of `located`, over sigma, from b and the effects side by side."""
        factors, b = np.tril(factored.factors), drawn[:, : self.size]
        shocks = np.einsum("ki,kij->kj", b, factors[:, :-1, :-1]) - factors[:, -1, :-1]
        combination = self.combination(b, factored.mapping)
        of_effects = factored.eliminated.shocks(combination, drawn[:, self.size :])
        return np.c_[shocks, of_effects] / values["sigma"][:, None]
