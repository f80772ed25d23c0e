"""Impacts from unit to unit: the entries of S J (Debarsy and Ertur 2016, section 5.3.2)."""

from collections.abc import Hashable, Mapping
from functools import reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import take
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.equation.spec import Spec
from bayespatial.impacts.jacobian import DiagonalPart
from bayespatial.operators.multipliers import Node
from bayespatial.tables.ids import Ids, checked, positions
from bayespatial.tables.names import column
from bayespatial.weights.edits import covering

Units: TypeAlias = Ids | Hashable  # some ids, one, or None for all
Grouping: TypeAlias = pd.Series | Mapping[Any, Hashable] | str  # by id, or a column's name


def diagonal_of(spec: Spec, jacobian: list[DiagonalPart], b: Array) -> Array:
    """The diagonal of J, draws by units. Pieces that hold a lag have none."""
    slopes = (piece.row_sums(b) for piece in jacobian if type(piece) is DiagonalPart)
    return sum(slopes, np.zeros((len(b), spec.n)))


def _multiplier_block(node: Node, n: int, rows: Array, columns: Array) -> Array:
    """S[rows, columns], from whichever side needs fewer solves."""
    if node.links is None:
        return 1.0 * (rows[:, None] == columns)
    if len(columns) <= len(rows):
        return node.solve(1.0 * (np.arange(n)[:, None] == columns))[rows]
    return node.transposed(1.0 * (np.arange(n)[:, None] == rows))[columns].T


def entries(
    spec: Spec, values: Values, jacobian: list[DiagonalPart], rows: Array, columns: Array
) -> Array:
    """(S J)[rows, columns] for each draw."""
    b, durbin = spec.weights_on_columns(values), spec.design.frame.durbin
    diagonal, reached = all(type(piece) is DiagonalPart for piece in jacobian), columns
    if durbin and not diagonal:
        reached = np.union1d(columns, durbin.rows[np.isin(durbin.cols, columns)])
    out = np.empty((len(b), len(rows), len(columns)))
    for some in blocks(len(b), max(len(rows) * len(reached), spec.n), 2**24):
        part = np.zeros((len(b[some]), len(rows), len(reached)))
        for node in spec.lag.multipliers(take(values, some)):
            block = _multiplier_block(node, spec.n, rows, reached)
            for few in blocks(len(node.draws), block.size, 2**16):
                part[node.draws[few]] += node.weights[few, None, None] * block
        if diagonal:
            out[some] = part * diagonal_of(spec, jacobian, b[some])[:, None, columns]
            continue
        for s, draw in enumerate(b[some]):
            matrix = reduce(add, (piece.matrix(draw) for piece in jacobian))
            out[some.start + s] = part[s] @ matrix[reached][:, columns]
    return out


def chosen_units(spec: Spec, ids: Any, argument: str, period: Hashable) -> tuple[Array, pd.Index]:
    """Their rows, and their ids. In a panel they are those of one period, by default the last."""
    rows, known = np.arange(spec.n), spec.ids
    if spec.rows.is_panel or period is not None:
        rows = spec.rows.in_period(spec.rows.last_period() if period is None else period)[1]
        known = spec.ids[rows].get_level_values(0)
    if ids is None:
        return rows, known
    single = not pd.api.types.is_list_like(ids) or isinstance(ids, tuple) and known.nlevels > 1
    wanted = checked([ids] if single else ids, f"{argument}=", "Name each unit once.")
    found = positions(wanted, known)
    if (found < 0).any() or not len(found):
        cause = f"holds ids that were not fitted ({listing(wanted[found < 0])})"
        raise BayespatialError(
            f"{argument}= {cause if len(found) else 'is empty'}. Choose among the fitted ids "
            f"({listing(known[:4])}, ...)."
        )
    return rows[found], known[found]


def group_labels(spec: Spec, groups: Grouping) -> pd.Series:
    """Each fitted unit's group, from a column's name or a Series indexed by id."""
    if isinstance(groups, pd.Series | Mapping):
        given = pd.Series(groups)
        is_by_unit = spec.rows.is_panel and given.index.nlevels == 1
        ids = spec.ids.get_level_values(0) if is_by_unit else spec.ids
        labels = given.iloc[covering(ids, checked(given.index, "groups="), "groups=")]
    else:
        labels = column(spec.fitted_rows(), groups)
    if labels.isna().any():
        raise BayespatialError(
            f"The group is missing for ids {listing(spec.ids[labels.isna().to_numpy()])}. Give "
            "every unit one."
        )
    return labels


def pair_rows(affected: pd.Index, source: pd.Index) -> pd.MultiIndex:
    """With levels in the order given, so that unstack() keeps it."""
    codes = np.indices((len(affected), len(source))).reshape(2, -1)
    levels = [pd.Index(np.asarray(level), tupleize_cols=False) for level in (affected, source)]
    return pd.MultiIndex(levels, list(codes), names=["affected", "source"])
