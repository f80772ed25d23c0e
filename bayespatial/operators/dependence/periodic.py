"""A panel's weights: over its units, for all the periods or for each, and then over its rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.notices import for_each, silenced
from bayespatial.operators.dependence.base import Dependence, Learnable, Source
from bayespatial.operators.dependence.fixed import Fixed, check_scaled_alike
from bayespatial.operators.dependence.sources import bind, saved, source_of
from bayespatial.tables.ids import positions
from bayespatial.weights.repeats import Repeats
from bayespatial.weights.sources import ByPeriod
from bayespatial.weights.weights import Weights


def units_of(source: Source) -> pd.Index | None:
    """Its ids, if it has any."""
    return source._units if isinstance(source, Learnable) else Weights(source)._labels


def _bound(source: Source, units: pd.DataFrame, role: str) -> Dependence:
    """Over all its own units and in its own order, which no order of the data's rows moves."""
    source = source if isinstance(source, Learnable | str) else Weights(source)
    if isinstance(source, str) or (ids := units_of(source)) is None:
        with silenced():
            dependence = bind(source, units, role)
        warn(
            "The weights have no ids, so their rows are matched by position to the panel's units, "
            f"in sorted order ({listing(units.index[:3])}, ...). Give them ids= to match by id."
        )
        return dependence
    table = units.reset_index(drop=True).reindex(positions(ids, units.index))
    return bind(source, table.set_axis(ids.set_names(units.index.names)), role)


def _of_periods(given: ByPeriod, units: pd.DataFrame, role: str) -> dict[Hashable, Dependence]:
    if not given or any(isinstance(source, Learnable) for source in given.values()):
        raise BayespatialError(
            f"A dict as {role}= takes Weights for each period. A Mixture or a Decay serves all."
        )
    first = {id(source): str(period) for period, source in reversed(list(given.items()))}
    sources = {first[id(source)]: source for source in given.values()}
    bound = for_each(sources, lambda source: _bound(source, units, role))
    return {period: bound[first[id(source)]] for period, source in given.items()}


@dataclass(frozen=True, eq=False)
class Periodic:
    """`common` serves the periods that have none of their own, in `by_period`."""

    common: Dependence | None
    by_period: dict[Hashable, Dependence] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source | ByPeriod, units: pd.DataFrame, role: str) -> "Periodic":
        """`units` has one row of the data for each, by which the join is checked."""
        if isinstance(source, Mapping):
            return cls(None, _of_periods(source, units, role))
        return cls(_bound(source, units, role))

    @property
    def distinct(self) -> list[Dependence]:
        return list(dict.fromkeys([*filter(None, [self.common]), *self.by_period.values()]))

    @property
    def description(self) -> str:
        first, *others = self.distinct
        return (
            f"{len(others) + 1} matrices by period; the first has " * bool(others)
            + first.description
        )

    def _for(self, periods: list[Hashable]) -> list[Dependence]:
        found = np.full(len(periods), -1)
        if self.by_period:
            found = positions(
                pd.Index(periods), pd.Index(list(self.by_period), tupleize_cols=False)
            )
        if self.common is None and (found < 0).any():
            lacking = [period for period, j in zip(periods, found) if j < 0]
            raise BayespatialError(
                f"There is no matrix for {count(len(lacking), 'period')} ({listing(lacking)}). The "
                f"weights have {listing(self.by_period)}: give each its own, or one W for all."
            )
        every = [*self.by_period.values(), self.common]
        return [every[j] for j in found]  # type: ignore[misc]

    def over(self, ids: pd.MultiIndex, by_period: Mapping[Hashable, Array]) -> Dependence:
        """On a panel's rows. A period that lacks some units has the subset of its weights."""
        wholes, units = self._for(list(by_period)), ids.levels[0]
        places = {whole: positions(units, whole.ids) for whole in dict.fromkeys(wholes)}
        found = [places[w][ids.codes[0][rows]] for w, rows in zip(wholes, by_period.values())]
        absent = np.concatenate(
            [rows[present < 0] for rows, present in zip(by_period.values(), found)]
        )
        if len(absent):
            lacking = ids[absent].unique(0)
            raise BayespatialError(
                f"The weights lack {count(len(lacking), 'unit')} of the panel "
                f"({listing(lacking)}), in {count(len(absent), 'row')} (ids "
                f"{listing(ids[absent], 4)}). Build them from the same table, with the same id=."
            )
        known: dict[tuple[Dependence, bytes], Dependence] = {}
        parts, blocks = (
            [],
            [rows[np.argsort(present)] for rows, present in zip(by_period.values(), found)],
        )
        for whole, present in zip(wholes, map(np.sort, found)):
            if (key := (whole, present.tobytes())) not in known:
                with silenced():  # of new islands, which the model reports all together
                    is_whole = len(present) == len(whole.ids)
                    known[key] = whole if is_whole else whole.in_period(whole.ids[present])
            parts.append(known[key])
        out = wholes[0].stacked(parts, blocks, ids)
        out.periods = list(zip(parts, blocks))
        equal = (
            [rows for part, rows in out.periods if part is distinct] for distinct in known.values()
        )
        out.repeats = Repeats(list(map(np.array, equal)))
        if len(parts) > 1:
            out.matrices.is_dense = out.matrices.is_dense and len(ids) <= 120
        return out

    def covers(self, units: pd.Index, periods: list[Hashable]) -> Array:
        """Units by periods: whether that period's weights have the unit."""
        wholes = self._for(periods)
        found = {whole: positions(units, whole.ids) >= 0 for whole in dict.fromkeys(wholes)}
        return np.transpose([found[whole] for whole in wholes])

    def unused(self, units: pd.Index, periods: list[Hashable]) -> list[Hashable]:
        """The units that these periods' weights have, and the panel never has."""
        every = (whole.ids for whole in dict.fromkeys(self._for(periods)))
        return list(dict.fromkeys(i for ids in every for i in ids[positions(ids, units) < 0]))

    def extended(self, source: Source | ByPeriod, units: pd.DataFrame, role: str) -> "Periodic":
        """With weights for new units, or for new periods."""
        if self.common and not isinstance(source, Mapping):
            new = units.index[positions(units.index, self.common.ids) < 0]
            ids = self.common.ids.append(new)
            table = units.reset_index(drop=True).reindex(positions(ids, units.index))
            return Periodic(self.common.extended(source, table.set_axis(ids)))
        fitted, other = self.distinct[0], Periodic.of(source, units, role)
        for dependence in other.distinct:
            if not (isinstance(fitted, Fixed) and isinstance(dependence, Fixed)):
                raise BayespatialError(
                    "weights= must be of the kind that the model was fitted with."
                )
            check_scaled_alike(dependence.weights, fitted.weights)
        labels = pd.Index(list(other.by_period), tupleize_cols=False)
        kept = {p: d for p, d in self.by_period.items() if positions(pd.Index([p]), labels)[0] < 0}
        return Periodic(self.common or other.common, kept | other.by_period)

    def source(self) -> Source | ByPeriod:
        if self.common:
            return self.common.source()
        return {period: dependence.source() for period, dependence in self.by_period.items()}  # type: ignore[misc]

    def saved(self) -> State:
        distinct = self.distinct
        periods = {period: distinct.index(found) for period, found in self.by_period.items()}
        return {"kind": "periodic", "matrices": list(map(saved, distinct)), "periods": periods}


def restored(state: State) -> Source | ByPeriod:
    """What a model was given, from what a file holds of it."""
    if state["kind"] != "periodic":
        return source_of(state)
    sources = list(map(source_of, state["matrices"]))
    return {period: sources[j] for period, j in state["periods"].items()} or sources[0]  # type: ignore[misc]
