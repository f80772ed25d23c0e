"""Finding a column by the name that a user typed."""

import unicodedata
from collections.abc import Hashable, Iterable

import pandas as pd

from bayespatial.base.errors import BayespatialError, listing, suggestion
from bayespatial.tables.kinds import plain
from bayespatial.tables.wide import lengthening


def _normalised(name: Hashable) -> str:
    """As Python reads the names in a formula."""
    return unicodedata.normalize("NFKC", str(name))


def matching(labels: Iterable[Hashable], name: Hashable) -> list[Hashable]:
    """The labels that equal the name or, failing that, do so but for their case."""
    labels, typed = [label for label in labels if label is not None], _normalised(name)
    return (
        [label for label in labels if label == name]
        or [label for label in labels if _normalised(label) == typed]
        or [label for label in labels if _normalised(label).casefold() == typed.casefold()]
    )


def find_column(labels: Iterable[Hashable], name: Hashable, owner: str = "The data") -> Hashable:
    """The one label that a name stands for."""
    if not pd.api.types.is_hashable(name):
        raise BayespatialError(f"Expected the name of a column, and got a {type(name).__name__}.")
    table = labels if isinstance(labels, pd.DataFrame) else None
    labels, verb = list(labels), "have" if owner == "The data" else "has"
    found = matching(labels, name)
    if not found:
        advice = (table is not None and lengthening(table, name)) or suggestion(name, labels)
        raise BayespatialError(f"{owner} {verb} no column {name!r}. {advice}")
    if len(found) > 1:
        raise BayespatialError(
            f"{owner} {verb} {len(found)} columns {name!r} ({listing(map(repr, found))}). Several "
            "columns are named so: rename all but one."
        )
    return found[0]


def is_level(data: pd.DataFrame, name: Hashable) -> bool:
    """Whether the name stands for a level of the index. A column of that very name comes first."""
    found = matching([*data.columns, *data.index.names], name)
    return bool(found) and not any(label in data.columns for label in found)


def has_column(data: pd.DataFrame, name: Hashable) -> bool:
    return bool(matching([*data.columns, *data.index.names], name))


def column(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """One column, or a level of the index, as one of the plain kinds."""
    if pd.api.types.is_hashable(name) and is_level(data, name):
        label = find_column(data.index.names, name)
        level = data.index.get_level_values(list(data.index.names).index(label))
        return plain(pd.Series(level, index=data.index, name=label))
    return plain(data[find_column(data, name)])
