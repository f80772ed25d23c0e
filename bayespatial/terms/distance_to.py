"""distance_to(first): how far an untreated unit lies from the nearest that is treated by then.

It stops at a reach, beyond which units are the controls. Treated rows stand at the reach too, so
that event() holds their whole effect, as in Butts's rings.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_positive
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.tables.ids import positions
from bayespatial.tables.names import column, has_column
from bayespatial.terms.adoption import Adoption, is_part, policy_calls
from bayespatial.terms.expression import Expression
from bayespatial.weights.coordinates import along_surface, embedded, points
from bayespatial.weights.weights import Weights

PLACES, REACHES = "places", "reaches"  # among what a frame has learned
_WITHIN = 0.75  # the share of the untreated rows that the default reach takes in
_WAY_OUT = "Name two columns of coordinates, as in distance_to(first, east, north)."


class Evaluator(Protocol):
    """A Frame, which calls on this module."""

    data: pd.DataFrame
    n: int
    learned: dict[str, Any]

    @property
    def replaced_expressions(self) -> list[Expression]: ...

    def numbers(self, expression: Expression) -> Array: ...

    def adoption(self, call: Expression) -> tuple[Adoption, Array, Array]: ...


@dataclass(frozen=True, eq=False)
class Reach:
    """`units` has the cohort and the coordinates of each that was fitted."""

    label: str
    distance: float
    units: pd.DataFrame


def places_for(
    expressions: Iterable[Expression], sources: Mapping[str, object], table: pd.DataFrame
) -> pd.DataFrame | None:
    """By unit, the coordinates that the weights were built from, if a call names none."""
    calls = [c for c in policy_calls(expressions) if c.function == "distance_to"]
    if not any(len(call.arguments) == 1 for call in calls):
        return None
    for weights in (source for source in sources.values() if isinstance(source, Weights)):
        if (places := weights._provenance.places) and places.names:
            names = [str(name) for name in places.names]
            if all(has_column(table, name) for name in names):
                found = pd.DataFrame({name: column(table, name) for name in names})
                return found.groupby(level=0, observed=True).first()
            xy = np.c_[places.points.real, places.points.imag]
            return pd.DataFrame(xy, weights.ids, names)
    return None


def _units(call: Expression, frame: Evaluator, cohort: Array, lonlat: Any) -> pd.DataFrame:
    """Of a frame's rows."""
    ids = frame.data.index.get_level_values(0)
    if len(call.arguments) == 3:
        rows = pd.DataFrame({e.label: frame.numbers(e) for e in call.arguments[1:]}, ids)
        if len(moving := ids[(rows != rows.groupby(level=0).transform("first")).any(axis=1)]):
            raise BayespatialError(
                f"In {call.label}, some units move (ids {listing(moving.unique())}). Give each "
                "unit one place."
            )
    elif (known := frame.learned.get(PLACES)) is None:
        raise BayespatialError(
            f"{call.label} needs places, and no weights were built from two columns. {_WAY_OUT}"
        )
    elif ((found := positions(ids, known.index)) < 0).any():
        lacking = listing(ids[found < 0].unique())
        raise BayespatialError(f"{call.label} has no place for the ids {lacking}. {_WAY_OUT}")
    else:
        rows = known.iloc[found].set_axis(ids)
    is_first = ~ids.duplicated()
    if call.key not in frame.learned[REACHES]:
        points(rows[is_first], list(rows.columns), lonlat)  # refuses degrees that pass for planar
    return rows.assign(**{" cohort": cohort})[is_first]


def _options(call: Expression) -> tuple[Any, Any]:
    options = {name: value.constant() for name, value in call.keywords.items()}
    if len(call.arguments) not in (1, 3) or set(options) - {"within", "lonlat"}:
        raise BayespatialError(
            f"{call.label}: distance_to() takes the column of first treated periods, perhaps two "
            "of coordinates, and within= and lonlat=, as in distance_to(first, east, north, "
            "within=50)."
        )
    if (within := options.get("within")) is not None:
        check_positive(f"In {call.label}, within", within)  # type: ignore[arg-type]
    return within, options.get("lonlat", False)


def distance_to(call: Expression, frame: Evaluator) -> Array:
    """A treated unit counts in a period though it has no row there."""
    (within, lonlat), (adoption, cohort, step) = _options(call), frame.adoption(call)
    reach = frame.learned.setdefault(REACHES, {}).get(call.key)
    units = _units(call, frame, cohort, lonlat)
    unit = units.index.get_indexer(frame.data.index.get_level_values(0))
    if reach:
        units = pd.concat([units, reach.units[positions(reach.units.index, units.index) < 0]])
    space, starts = embedded(units.to_numpy()[:, :2], lonlat), units.to_numpy()[:, 2]
    out, source = np.full((2, frame.n), np.inf)
    for now in np.unique(step[step >= starts.min()]):
        rows, treated = (step == now) & (cohort > now), np.flatnonzero(starts <= now)
        chords, nearest = KDTree(space[treated]).query(space[unit[rows]])
        out[rows], source[rows] = along_surface(chords, lonlat), starts[treated[nearest]]
    if not reach:
        reach = Reach(call.label, _reach(call, out[np.isfinite(out)], within), units)
        frame.learned[REACHES][call.key] = reach
    for part in (e for e in frame.replaced_expressions if is_part(e, call)):
        out[adoption.are_in(part, source, step) & (frame.numbers(part) == 0)] = np.inf
    return np.minimum(out, reach.distance)


def _reach(call: Expression, distances: Array, within: float | None) -> float:
    if not len(distances):
        raise BayespatialError(f"{call.label} needs untreated units in a period with treated ones.")
    if within is None:
        return float(np.quantile(distances, _WITHIN))
    if not distances.min() < within <= distances.max():
        raise BayespatialError(
            f"In {call.label}, within= must leave untreated units on both of its sides. They lie "
            f"from {distances.min():.6g} to {distances.max():.6g} from the nearest treated one."
        )
    return float(within)


def is_distance(variable: object) -> bool:
    """Whether it is one, or is computed from one."""
    parts = variable.walk() if isinstance(variable, Expression) else []
    return any(e.function == "distance_to" for e in parts)


def distances_in(expressions: Iterable[Expression]) -> dict[str, Expression]:
    """By label. The only distance to a policy also goes by its short name, distance_to(first)."""
    calls = [call for call in dict.fromkeys(policy_calls(expressions)) if is_distance(call)]
    short = [f"distance_to({call.arguments[0].text})" for call in calls]
    found = {name: call for name, call in zip(short, calls) if short.count(name) == 1}
    return found | {call.label: call for call in calls}


def check_distances(expressions: Iterable[Expression]) -> None:
    for top in filter(is_distance, expressions):
        if others := set(top.columns) - {c for call in policy_calls([top]) for c in call.columns}:
            raise BayespatialError(
                f"{top.label} mixes distance_to() with {listing(sorted(others))}. For a spillover "
                "that varies, use by=, as in s(distance_to(first), by=x)."
            )


def reach_of(variable: Expression, frame: Evaluator) -> float | None:
    """The value at which it has no effect, if it is such a distance."""
    reach = frame.learned.get(REACHES, {}).get(variable.key)
    return reach.distance if reach else None
