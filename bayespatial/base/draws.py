"""Draws of named parameters: their number, their chains, and their thinning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Coordinates, Dims, Values
from bayespatial.base.checks import check_count
from bayespatial.base.foreign import Dataset

WORKING = "_working"  # ends the name of a variable's draws before they were made robust


def n_draws(values: Values) -> int:
    return len(next(iter(values.values())))


def take(values: Values, draws: Array | slice | int) -> Values:
    return {name: value[draws] for name, value in values.items()}


def joined_draws(parts: Sequence[Values]) -> Values:
    """One after another, under the names of the last."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[-1]}


def with_working(working: Values, mapped: Values) -> Values:
    """The mapped variables under their names, and the same before the map beside them."""
    return working | mapped | {name + WORKING: working[name] for name in mapped}


def split_working(values: Values) -> tuple[Values, Values]:
    """The inverse: the values as they are reported, and as they were before any map."""
    mapped = {name: draws for name, draws in values.items() if not name.endswith(WORKING)}
    return mapped, {name: values.get(name + WORKING, draws) for name, draws in mapped.items()}


@dataclass(frozen=True, eq=False)
class Draws:
    """Chains of equal length, one after another along the first axis of every value."""

    values: Values
    chains: int = 1

    @classmethod
    def of_chains(cls, arrays: Mapping[str, Array]) -> "Draws":
        """From arrays of chains by draws, which are copied."""
        chains, length = next(iter(arrays.values())).shape[:2]
        flat = {n: v.reshape(chains * length, *v.shape[2:]).copy() for n, v in arrays.items()}
        return cls(flat, chains)

    def __len__(self) -> int:
        return n_draws(self.values)

    def by_chain(self, array: Array) -> Array:
        """Anything that has a row for each draw, or for each of some thinned ones."""
        return array.reshape(self.chains, len(array) // self.chains, *array.shape[1:])

    def spaced(self, each: int) -> Array:
        """The positions of so many draws from each chain, evenly spaced."""
        length = len(self) // self.chains
        within = np.linspace(0, length - 1, min(each, length)).round().astype(int)
        return (np.arange(self.chains)[:, None] * length + within).ravel()

    def thinned(self, most: int | None) -> Values:
        """At most so many draws, as many from each chain."""
        check_count("draws", 2 if most is None else most, 2)
        if most is None or most >= len(self):
            return self.values
        return take(self.values, self.spaced(max(1, most // self.chains)))

    def labels(self, kept: int) -> Array:
        """Where so many thinned draws stand within each chain."""
        return self.spaced(kept // self.chains)[: kept // self.chains]

    def group(self, dims: Dims, coords: Coordinates, **attrs: str) -> Dataset:
        """As one group of an ArviZ container."""
        arrays = {name: self.by_chain(value) for name, value in self.values.items()}
        return compat.dataset(arrays, dims, coords, True, **attrs)
