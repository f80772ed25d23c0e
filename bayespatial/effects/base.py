"""What the Gaussian core needs of the effects, and the cross-products that they leave.

With D their filtered indicators, Z the other columns and R the effects' prior precision times
sigma^2, that is Z'Z - Z'D (D'D + R)^-1 D'Z.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Sparse, Values
from bayespatial.base.draws import n_draws
from bayespatial.numerics.cholesky import Cholesky
from bayespatial.operators.pairs import Pairs


class Sums(NamedTuple):
    """D'Z and the entries of D'D. Their first axes count the filter's pairs, and draws."""

    cross: Array
    entries: Array


@dataclass
class Eliminated:
    """`log_ratio` is (log|R| - log|D'D + R|) / 2, and `half` is L^-1 D'Z for the root L of that.

    Without `roots` there are no effects to be drawn.
    """

    gram: Array
    log_ratio: Array
    roots: Cholesky | None = None
    half: Array | None = None

    def effects(self, combination: Array, shocks: Array) -> Array:
        """Given that the innovations without them are Z @ combination; the last axis is free."""
        if self.roots is None or self.half is None:
            return shocks[:, :0]
        return self.roots.backward(self.half @ combination + shocks)

    def shocks(self, combination: Array, effects: Array) -> Array:
        """The inverse of `effects`, for one row of each a draw."""
        if self.roots is None or self.half is None:
            return effects[:, :0]
        return self.roots.transposed_times(effects) - (self.half @ combination[..., None])[..., 0]

    def pulled(self, on_effects: Array) -> tuple[Array, Array | float]:
        """One draw's gradient in the effects, as that in their shocks and what Z loses to them."""
        if self.roots is None or self.half is None:
            return on_effects, 0.0
        on_shocks = self.roots.forward(on_effects[None, :, None])[0, :, 0]
        return on_shocks, on_shocks @ self.half[0]


class Effects:
    """As it stands there are none."""

    size = n_absorbed = n_unseen = 0  # those of fe() terms come first, and unseen outcomes last
    numbers, work = 0, 0.0  # what one draw's factor holds, and the multiplications that it takes
    taus = np.zeros(0, dtype=int)  # where each random term's sd stands; car() has two such terms

    def __init__(self, n: int, pairs: Pairs | None = None) -> None:
        self.n, self.pairs = n, pairs or Pairs()
        self.filter_pairs = self.pairs  # those of Z'Z
        self.expanded = [Sparse((n, 0))] * self.pairs.n_members  # D, as the filter expands it

    @property
    def random(self) -> slice:
        """Where those of re() and car() terms stand."""
        return slice(self.n_absorbed, self.size - self.n_unseen)

    @property
    def absorbed_df(self) -> int:
        """The degrees of freedom that the fe() terms take from the seen rows."""
        return self.n_absorbed

    def signed(self, values: Values) -> Array:
        """Each draw's weights on `expanded`."""
        return np.ones((n_draws(values), self.pairs.n_members))

    def log_ratio_of_unseen(self, values: Values, draws: int) -> Array:
        """What integrating out the unseen outcomes alone adds to a log density."""
        return np.zeros(draws)

    def ridge(self, values: Values) -> Array:
        """sigma^2 over each term's prior variance, as draws by terms."""
        return np.zeros((len(values["sigma"]), 0))

    @property
    def structures(self) -> list[Sparse]:
        """R is the sum of these, each times its term's `ridge`."""
        return []

    def log_root(self, ridge: Array) -> Array:
        """log|R| / 2."""
        return np.zeros(len(ridge))

    def ridges(self, values: Values) -> Array:
        """The first draw's, for each effect. For a random one that is the diagonal of R."""
        return np.zeros(0)

    def prior_root(self, values: Values) -> Sparse:
        """A matrix whose cross-products are the first draw's R among the `random` effects."""
        return Sparse((0, 0))

    def solver(self, values: Values, weights: Array) -> Callable[[Array], Array]:
        """(D' diag(weights) D + R)^-1 times some columns, at the first draw."""
        return lambda sums: sums

    def typical_weights(self) -> list[float]:
        """For each re() term, the mean of its columns' sums of squares."""
        return []

    def cross(
        self, expanded: Sequence[Array] | Array, rows: Positions = ALL, weights: Array | None = None
    ) -> Array:
        """D' diag(weights) Z as `Sums` holds it, from some rows of the expanded Z."""
        draws = 1 if weights is None else len(weights)
        return np.zeros((self.pairs.size, draws, 0, expanded[0].shape[1]))

    def entries(self, weights: Array | None = None) -> Array:
        """D' diag(weights) D as `Sums` holds it."""
        return np.zeros((self.pairs.size, 1, 0))

    def eliminate(self, gram: Array, sums: Sums, values: Values, ridge: Array) -> Eliminated:
        return Eliminated(gram, np.zeros(1))

    def products(self, gram: Array, cross: Array, plain_sums: Callable[[], Array]) -> "Products":
        """Under noise of one variance. `plain_sums` gives D' times each of the expanded Z."""
        return Products(self, gram, Sums(cross, self.entries()))

    def named(self, effects: Array, means: Callable[[], Array] = lambda: np.zeros(1)) -> Values:
        """The fe() terms' variables, from draws by columns of D and their priors' means."""
        return {}


class Products:
    """The cross-products of Z and D by the filter's pairs. As they stand, no draw changes them."""

    is_pooled = False  # whether a density needs no factorisation over the groups

    def __init__(self, effects: Effects, gram: Array, sums: Sums | None = None) -> None:
        self.effects, self.gram = effects, gram
        self.sums = sums or Sums(np.zeros(0), np.zeros(0))

    def numbers(self, for_effects: bool = False) -> int:
        """How many one draw holds, beyond its own Gram matrix."""
        is_factorised = for_effects or not self.is_pooled
        return is_factorised * (self.effects.size * self.gram.shape[-1] + self.effects.numbers)

    def at(self, values: Values) -> tuple[Array, Sums]:
        """Z'Z of the filtered columns, for each draw or once for all, and the effects' sums."""
        return self.effects.filter_pairs.at(self.gram[:, None], values), self.sums

    def eliminate(self, values: Values, ridge: Array, for_effects: bool = False) -> Eliminated:
        return self.effects.eliminate(*self.at(values), values, ridge)
