"""The priors of one regression's coefficients, be it of a response, a first stage or a scale."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.numerics.icar import Icar
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior

SHARE = "spatial_share"  # of the variance of a car() term


class RandomEffects(NamedTuple):
    """Coefficients of sparse columns. They are independent, unless they are those of a `field`.

    `tau` is the position of their term's sd. A term of two parts has a `share` too.
    """

    where: slice
    tau: int
    field: Icar | None = None
    share: int | None = None

    def portion(self, values: Values) -> Array | float:
        """Of the term's variance, for each draw or in a graph."""
        if self.share is None:
            return 1.0
        share = values[SHARE][..., self.share]
        return share if self.field else 1 - share

    def sd(self, values: Values) -> Array:
        return values["tau"][:, self.tau] * np.sqrt(self.portion(values))


class Coefficients:
    """One that no penalty reaches has a prior of its own.

    The others are normal, with the precision sum_j penalties[j] / tau_j^2. They are added term by
    term, and then assembled.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self._penalised: list[tuple[str, float, slice, Array]] = []

    def add(self, names: Sequence[str]) -> slice:
        self.names += names
        return slice(len(self.names) - len(names), len(self.names))

    def penalise(self, where: slice, names: Sequence[str], penalties: Array, size: float) -> None:
        """With one smoothing parameter for each name, whose typical value is `size`."""
        self._penalised += [(name, size, where, penalty) for name, penalty in zip(names, penalties)]

    def assemble(self, normal: Mapping[int, Prior]) -> None:
        """`normal` holds the normal priors of unpenalised coefficients, by position."""
        self.size = len(self.names)
        self.tau_sizes = {name: size for name, size, _, _ in self._penalised}
        self.penalties = np.zeros((len(self._penalised), self.size))
        for row, (_, _, where, penalty) in zip(self.penalties, self._penalised):
            row[where] = penalty
        self.fixed: Array = np.logical_not(self.penalties.any(axis=0))
        self.prior_mean, self.fixed_precision = np.zeros((2, self.size))
        for j, prior in normal.items():
            self.prior_mean[j] = prior.parameters["mu"]
            self.fixed_precision[j] = prior.parameters["sigma"] ** -2

    def smoothing(
        self, priors: PriorChooser, name: str, dim: str, start: float, scan: bool = False
    ) -> Parameter | None:
        """An exponential prior shrinks towards the null space (Simpson et al. 2017)."""
        if not self.tau_sizes:
            return None
        defaults = {term: Prior("Exponential", 1 / size) for term, size in self.tau_sizes.items()}
        starts = start * np.array(list(self.tau_sizes.values()))
        return priors.vector(name, dim, defaults, starts, bounds=POSITIVE, scan=scan)

    def precision_at(self, tau: Array, which: Positions = ALL) -> Array:
        return self.fixed_precision[which] + tau**-2.0 @ self.penalties[:, which]


def slope_names(group: str, name: str) -> list[str]:
    """The other names under which priors= reaches a linear coefficient."""
    return [f"{group}[{name}]", group]
