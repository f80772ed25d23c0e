"""Arrays of draws by units, held as a few rows and each draw's weights on them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.base.progress import tracked
from bayespatial.operators.base import Operator
from bayespatial.operators.multipliers import Node


@dataclass(frozen=True)
class Factored:
    """Without `weights`, the `parts` are the array itself."""

    parts: Array
    weights: Array | None = None

    def __call__(self, rows: Positions = ALL) -> Array:
        """Its columns for some units. The caller must not write to them."""
        return self.parts[:, rows] if self.weights is None else self.weights @ self.parts[:, rows]

    def of_draws(self, some: slice) -> "Factored":
        if self.weights is None:
            return Factored(self.parts[some])
        return Factored(self.parts, self.weights[some])

    @classmethod
    def summed(cls, terms: Iterable[tuple[Array, Array, Array]], size: int) -> "Factored":
        """Of terms (draws, weights, parts), for so many draws. Many parts are multiplied out."""
        held, count, terms = [], 0, iter(terms)
        for term in terms:
            held.append(term)
            if (count := count + len(term[2])) >= size or len(term[0]) < size:
                out = np.zeros((size, term[2].shape[1]))
                for draws, weights, parts in chain(held, terms):
                    out[draws if len(draws) < size else ALL] += weights @ parts
                return cls(out)
        return cls(np.vstack([term[2] for term in held]), np.hstack([term[1] for term in held]))


def shared_nodes(lag: Operator, values: Values, size: int, columns: int) -> Iterable[Node] | None:
    """The lag's nodes, if so many columns at each are much less work than one at each draw."""
    if lag.is_learned:
        return None
    first = next(found := lag.multipliers(values))
    is_shared = len(first.draws) == size and first.count * columns <= size // 2
    return tracked("Multipliers", chain([first], found), first.count) if is_shared else None


def multiplied(
    lag: Operator, values: Values, b: Array, linear: Callable[[Array], Array]
) -> Factored:
    """Each draw's multiplier times a linear function of its b, which gives draws by units."""
    size, width = b.shape
    if 2 * width <= size:
        columns = linear(np.eye(width))
        used = np.flatnonzero(columns.any(axis=1))
        if len(used) and (nodes := shared_nodes(lag, values, size, len(used))):
            right, b = columns[used].T, b[:, used]
            terms = ((x.draws, x.weights[:, None] * b, x.swept(right).T) for x in nodes)
            return Factored.summed(terms, size)
    return Factored(lag.within_period.solve(values, linear(b)))
