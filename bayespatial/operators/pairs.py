"""(F X)'(F Y) for any draw of an operator F, from products that are computed once."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from bayespatial.base.arrays import Array, Matrix, Sparse, Values


def _cross(left: Matrix, right: Matrix) -> Matrix:
    return left.T @ right


class Pairs:
    """The pairs among the identity and F's members that share a row. The identity's own is first.

    X and Y come as `Operator.expanded` gives them.
    """

    def __init__(
        self, members: Sequence[Sparse] = (), theta: Callable[[Values], Array] | None = None
    ) -> None:
        used = np.array([np.diff(member.indptr) > 0 for member in members], ndmin=2)
        meets = np.ones((len(members) + 1,) * 2, dtype=bool)
        meets[1:, 1:] = used @ used.T
        self.first, self.second = np.nonzero(np.triu(meets))
        self.size, self.n_members, self._theta = len(self.first), len(members) + 1, theta

    def products(
        self,
        left: Sequence[Matrix] | Array,
        right: Sequence[Matrix] | Array,
        product: Callable[[Matrix, Matrix], Matrix] = _cross,
    ) -> list[Matrix]:
        """One for each pair, in both of its orders."""
        out = []
        for i, j in zip(self.first.tolist(), self.second.tolist()):
            found = product(left[i], right[j])
            if i != j:
                is_mirrored = left is right and product is _cross
                found = found + (found.T if is_mirrored else product(left[j], right[i]))
            out.append(found)
        return out

    def weights(self, theta: Array, math: ModuleType = np) -> Array:
        """On the products, along a last axis."""
        signed = math.concatenate([math.ones((*theta.shape[:-1], 1)), -theta], axis=-1)
        return signed[..., self.first] * signed[..., self.second]

    def at(self, products: Array, values: Values) -> Array:
        """From pairs by draws by the rest. One draw may stand for all, there and in the result."""
        if self.size == 1 or self._theta is None:
            return products[0]
        weights = self.weights(self._theta(values))
        if products.shape[1] > 1:
            return np.einsum("kp,pk...->k...", weights, products)
        return (weights @ products.reshape(self.size, -1)).reshape(-1, *products.shape[2:])
