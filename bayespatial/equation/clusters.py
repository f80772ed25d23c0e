"""Which rows' errors may be dependent: those that share a cluster of either of two groupings."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_flag
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.tables.names import column
from bayespatial.terms.rows import Rows

Cluster: TypeAlias = str | Sequence[str] | None  # as users pass it
FEWEST_CLUSTERS = 4
TEXTBOOK = "the textbook's"  # intervals, for errors that are just as the model has them


class Grouping(NamedTuple):
    """`codes` run from 0 and leave none out."""

    name: str
    codes: Array

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1


def cluster_names(cluster: Cluster) -> list[str]:
    names = [cluster] if isinstance(cluster, str) else [] if cluster is None else cluster
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_list or len(set(names)) != len(names) or len(names) > 2 or cluster in ([], ()):
        raise BayespatialError(
            f"cluster= takes the name of a column, or a list of two names, not {cluster!r:.60}."
        )
    return list(names)


def robust_options(robust: bool | None, cluster: Cluster, usual: bool) -> tuple[bool, list[str]]:
    """Whether intervals are to be robust, and the names of their clusters."""
    names = cluster_names(cluster)
    if robust is not None and not check_flag("robust", robust) and names:
        raise BayespatialError("cluster= contradicts robust=False. Pass one of them.")
    return bool(names or (usual if robust is None else robust)), names


def groupings(names: Sequence[str], table: pd.DataFrame, rows: Rows) -> list[Grouping]:
    """Of the fitted rows. Without names they are a panel's units, or none in a cross-section."""
    out = []
    for name in names:
        if ((codes := pd.factorize(column(table, name))[0]) < 0).any():
            ids = listing(rows.ids[codes < 0])
            raise BayespatialError(f"The cluster, {name}, is missing for ids {ids}.")
        out.append(Grouping(name, codes))
    if not names and rows.n > rows.n_units:
        codes = np.unique(rows.unit, return_inverse=True)[1]
        out.append(Grouping(str(rows.ids.names[0] or "unit"), codes))
    for grouping in (grouping for grouping in out if grouping.size < FEWEST_CLUSTERS):
        raise BayespatialError(
            f"{grouping.name} has {count(grouping.size, 'value')}, and clustered intervals need "
            f"{FEWEST_CLUSTERS} clusters at least. Name finer ones as cluster=, or pass "
            "robust=False for intervals that take the errors to be independent."
        )
    return out


def described(found: Sequence[Grouping]) -> str:
    """What intervals under those groupings are, for a fit and for the foot of a table."""
    if not found:
        return "robust to heteroskedasticity"
    return "clustered by " + " and by ".join(f"{g.name} ({g.size:,} clusters)" for g in found)
