"""Cross-products that change from draw to draw: with the rows' precisions, or with a latent z."""

from functools import cached_property

import numpy as np

from bayespatial.base.arrays import ALL, Array, Values
from bayespatial.effects.base import Products, Sums
from bayespatial.gaussian.stack import Stack

CHAIN = "chain"  # among the values: whose z each goes with


def products_of(stack: Stack) -> Products:
    """Under the model's own noise, for its z as it stands."""
    return stack.products if stack.has_precisions else Reweighted(stack)


class Reweighted(Products):
    def __init__(self, stack: Stack) -> None:
        super().__init__(stack.spec.effects, np.zeros((0, stack.width, stack.width)))
        self._spec, self._whole = stack.spec, stack.whole()

    def numbers(self, for_effects: bool = False) -> int:
        n, width = self._whole.shape[1:]
        return n + width**2 + (n * width + self.effects.numbers) * bool(self.effects.size)

    def at(self, values: Values) -> tuple[Array, Sums]:
        weights, effects = self._spec.noise.precisions(values), self.effects
        sums = Sums(effects.cross(self._whole, ALL, weights), effects.entries(weights))
        if self._by_row and len(weights) > 4:
            products, places = self._by_row
            return (weights @ products)[:, places], sums
        out = np.empty((len(weights), *self.gram.shape[1:]))
        for gram, roots, theta in zip(out, np.sqrt(weights), self._spec.filter.theta(values)):
            filtered = self._whole[0]
            for weight, lag in zip(theta, self._whole[1:]):
                filtered = filtered - weight * lag
            filtered = filtered * roots[:, None]
            np.matmul(filtered.T, filtered, out=gram)
        return out, sums

    @cached_property
    def _by_row(self) -> tuple[Array, Array] | None:
        """Each row's products of pairs of columns, if they are few, and where each pair stands."""
        z, width = self._whole[0], self.gram.shape[-1]
        if len(self._whole) > 1 or z.size * width > 2**21:
            return None
        first, second = np.triu_indices(width)
        places = np.empty((width, width), int)
        places[first, second] = places[second, first] = np.arange(len(first))
        return z[:, first] * z[:, second], places


class ByChain(Products):
    """Each chain has its own z. Only the last columns of the stack move with it."""

    def __init__(self, stack: Stack) -> None:
        super().__init__(stack.spec.effects, stack.gram)
        self._stack, self._width = stack, stack.n_filtered - stack.n_moving
        self._design = [np.ascontiguousarray(z[:, : self._width]) for z in stack.whole()]
        self._grams, self._of_design = np.zeros(0), self.effects.cross(self._design)

    def condition_on(self, z: Array) -> None:
        """Units by chains."""
        width, chains, pairs = self._width, z.shape[1], self.effects.pairs
        latent, moving = self._stack.of_latent(z), self._stack.width - width
        if not self._grams.size:
            self._grams = np.repeat(self.gram[:, None], chains, axis=1)
        mixed = np.reshape(
            pairs.products(self._design, latent), (pairs.size, width, moving, chains)
        )
        self._grams[..., :width, width:] = mixed.transpose(0, 3, 1, 2)
        self._grams[..., width:, :width] = mixed.transpose(0, 3, 2, 1)
        square = np.reshape(pairs.products(latent, latent), (-1, moving, chains, moving, chains))
        self._grams[..., width:, width:] = square.diagonal(0, 2, 4).transpose(0, 3, 1, 2)
        self._latent = latent[0].reshape(len(z), moving, chains)
        sums = self.effects.cross(latent).reshape(pairs.size, self.effects.size, moving, chains)
        fixed = np.repeat(self._of_design, chains, axis=1)
        self._cross = np.concatenate([fixed, sums.transpose(0, 3, 1, 2)], axis=-1)

    def at(self, values: Values) -> tuple[Array, Sums]:
        gram = self.effects.pairs.at(self._grams[:, values[CHAIN]], values)
        return gram, Sums(self._cross[:, values[CHAIN]], self.effects.entries())

    def combined(self, combination: Array) -> Array:
        """Each chain's Z times its row of weights, as units by chains."""
        out = self._design[0] @ combination[:, : self._width].T
        for k, weights in enumerate(combination.T[self._width :]):
            out += self._latent[:, k] * weights
        return out
