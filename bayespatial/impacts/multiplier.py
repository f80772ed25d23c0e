"""The entries of the multiplier S = (I - A)^-1 that impacts need, at the nodes of some draws."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import Progress
from bayespatial.equation.spec import Spec
from bayespatial.numerics.inverse import Multiplier, SelectedInverse
from bayespatial.operators.multipliers import Node
from bayespatial.weights.matrices import RepeatedMatrices
from bayespatial.weights.repeats import Condensed

_KEPT_NUMBERS = 2**21
_SHARING_NODES = 4
_LARGE_DESIGN = 100_000  # cells, from which a posterior has loaded Numba already, or gains by it


class Multipliers:
    """The entries of S that impacts need: its diagonal, column sums, and those opposite W(x)."""

    def __init__(self, spec: Spec, is_sampled: bool = False) -> None:
        self._is_sampled = is_sampled  # an estimate is too quick to wait for Numba
        self.spec, self._durbin = spec, spec.design.frame.durbin if spec.design.has_lags else None
        self._known: dict[float, Multiplier] = {}  # impacts and curves meet the same nodes
        self._ahead: dict[float | None, Multiplier] = {}
        self.receivers: Array | None = None

    def received_by(self, receivers: Array) -> "Multipliers":
        """For the impacts on each of some groups, whose rows weigh the units and average 1."""
        other = copy.copy(self)
        other.receivers = receivers
        return other

    @cached_property
    def _folding(self) -> RepeatedMatrices | None:
        """The matrix of W(x) terms, if it is held once and S repeats as it does."""
        lag, durbin = self.spec.lag.weights, self._durbin
        is_alike = not lag or lag.matrices is durbin
        return durbin if is_alike and isinstance(durbin, RepeatedMatrices) else None

    @cached_property
    def _rows(self) -> Array:
        """Of the links at which entries are held."""
        if folding := self._folding:
            return folding.repeats.distinct[folding.folded.rows]
        return self._durbin.rows if self._durbin else np.zeros(0, int)

    @cached_property
    def condensed(self) -> Condensed:
        """Of the lag's weights or, without a lag, of those of W(x) terms."""
        weights = self.spec.lag.weights or self.spec.durbin
        assert weights is not None
        wanted = self._durbin.pattern if self._durbin else None
        if self._folding:
            return Condensed(self._folding.repeats, self._folding.pattern, wanted, folded=True)
        return Condensed(weights.repeats, weights.matrices.pattern, wanted)

    @cached_property
    def inverse(self) -> SelectedInverse:
        pattern, wanted = self.condensed.pattern, self.condensed.wanted
        is_large = pattern.shape[0] * self.spec.design.size > _LARGE_DESIGN
        return SelectedInverse(pattern, wanted, may_compile=self._is_sampled and is_large)

    @property
    def are_exact(self) -> bool:
        return not self.spec.lag.weights or self.inverse.exact

    def __call__(self, node: Node) -> Multiplier:
        found, sums = self._of_all(node), self.receivers
        if sums is None:
            return found
        return replace(found, column_sums=node.transposed(sums.T).T)

    def _selected(self, node: Node) -> Multiplier:
        """Probes serve the next few nodes too, which then wait to be asked for."""
        if node.key in self._ahead:
            return self._ahead.pop(node.key)
        links, later = self.condensed.of(node.links), node.later[: _SHARING_NODES - 1]
        if self.inverse.exact or not node.key or max(map(abs, (node.key, *later))) >= 1:
            return node.selected(links, self.inverse)
        multiples = np.r_[node.key, later] / node.key
        found, *others = self.inverse.probed(sp.csr_array(links), node.radius, multiples)
        self._ahead.clear()
        self._ahead.update(zip(later, others))
        return found

    def _of_all(self, node: Node) -> Multiplier:
        if node.links is not None:
            if (found := self._known.get(node.key)) is None:  # type: ignore[arg-type]
                found = self._selected(node)
                size = found.diagonal.size + found.entries.size
                if node.key is not None and size * (1 + len(self._known)) <= _KEPT_NUMBERS:
                    self._known[node.key] = found
            return self.condensed.expanded(found)
        n, links = self.spec.n, len(self._rows)
        return Multiplier(np.ones((1, n)), np.zeros((1, links)), np.ones(n))

    def weightings(self, found: Multiplier) -> tuple[Array, Array]:
        """Weights on J's diagonal and links: a row for the total, then each direct estimate's.

        With `receivers`, each of those has such rows.
        """
        durbin, (diagonal, entries) = self._durbin, (found.diagonal, found.entries)
        if self.receivers is None:
            sums = found.column_sums
            return np.vstack([sums, diagonal]), np.vstack([sums[self._rows], entries])
        rows, cols = (durbin.rows, durbin.cols) if durbin else np.zeros((2, 0), int)
        entries = durbin.unfolded(entries) if durbin else entries
        each = list(zip(found.column_sums, self.receivers))
        on_units = np.vstack([part for sums, mask in each for part in (sums, mask * diagonal)])
        on_links = [part for sums, mask in each for part in (sums[rows], mask[cols] * entries)]
        return on_units, np.vstack(on_links)

    def at_nodes(self, nodes: Iterator[Node]) -> Iterator[tuple[Node, Array, Array]]:
        """Each with its `weightings`."""
        # Small inverses spend their time in Python, where threads would wait for each other.
        # Probes have threads of their own.
        inverse = self.inverse if self.spec.lag.weights else None
        is_heavy = inverse and inverse.exact and inverse.has_large_blocks
        found = (threaded if is_heavy else map)(lambda n: (n, *self.weightings(self(n))), nodes)
        with Progress("Multipliers", 1) as progress:
            for done, (node, on_units, on_links) in enumerate(found):
                progress.expect("Multipliers", node.count - done)
                yield node, on_units, on_links
                progress()
