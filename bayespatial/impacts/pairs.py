"""Impacts from unit to unit: the entries of S J (Debarsy and Ertur 2016, section 5.3.2)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array, blocks
from bayespatial.base.draws import take
from bayespatial.base.errors import BayespatialError, check_choice, listing
from bayespatial.equation.spec import Spec
from bayespatial.impacts import averages as impacts
from bayespatial.impacts.jacobian import Own, pieces
from bayespatial.impacts.multiplier import Node, multiply, nodes
from bayespatial.priors import Values
from bayespatial.tables.ids import checked, column, positions
from bayespatial.weights.edits import covering
from bayespatial.weights.logdet import solver

FEWEST_DRAWS = 200


def jacobian_of(spec: Spec, variable: str) -> list[Own]:
    return pieces(spec.design, spec.design.variable(variable))


def _own_slopes(spec: Spec, jacobian: list[Own], b: Array) -> Array:
    """The diagonal of J, draws by units. Pieces that hold a lag have none."""
    slopes = (piece.row_sums(b) for piece in jacobian if type(piece) is Own)
    return sum(slopes, np.zeros((len(b), spec.n)))


def _multiplier_block(node: Node, n: int, rows: Array, columns: Array) -> Array:
    """S[rows, columns], from whichever side needs fewer solves."""
    if node.links is None:
        return 1.0 * (rows[:, None] == columns)
    if len(columns) <= len(rows):
        return node.solve(1.0 * (np.arange(n)[:, None] == columns))[rows]
    return solver(node.links.T)(1.0 * (np.arange(n)[:, None] == rows))[columns].T


def entries(spec: Spec, values: Values, jacobian: list[Own], rows: Array, columns: Array) -> Array:
    """(S J)[rows, columns] for each draw."""
    b, durbin = spec.weights_on_columns(values), spec.design.frame.durbin
    diagonal, reached = all(type(piece) is Own for piece in jacobian), columns
    if durbin and not diagonal:
        reached = np.union1d(columns, durbin.rows[np.isin(durbin.cols, columns)])
    out = np.empty((len(b), len(rows), len(columns)))
    for some in blocks(len(b), max(len(rows) * len(reached), spec.n), 2**24):
        part = np.zeros((len(b[some]), len(rows), len(reached)))
        for node in nodes(spec.lag, take(values, some)):
            block = _multiplier_block(node, spec.n, rows, reached)
            for few in blocks(len(node.draws), block.size, 2**16):
                part[node.draws[few]] += node.weights[few, None, None] * block
        if diagonal:
            out[some] = part * _own_slopes(spec, jacobian, b[some])[:, None, columns]
            continue
        for s, own in enumerate(b[some]):
            matrix: Any = sum(piece.matrix(own) for piece in jacobian)
            out[some.start + s] = part[s] @ matrix[reached][:, columns]
    return out


def group_sums(fit: Any, values: Values, variable: str, members: Array) -> Array:
    """The sum of S J off its diagonal over each block: draws by affected by source groups."""
    spec = fit._spec
    jacobian, b = jacobian_of(spec, variable), spec.weights_on_columns(values)
    pushed = _own_slopes(spec, jacobian, b)[:, None] * members
    for piece in (piece for piece in jacobian if type(piece) is not Own):
        pushed += np.array([members @ piece.matrix(own).T for own in b])
    sums = [multiply(spec.lag, values, pushed[:, g]) @ members.T for g in range(len(members))]
    direct = impacts.unit_impacts(spec, fit._multipliers, values, jacobian, "direct")
    return np.stack(sums, axis=-1) - (direct @ members.T)[:, :, None] * np.eye(len(members))


def chosen_units(spec: Spec, ids: Any, argument: str) -> Array:
    if ids is None:
        return np.arange(spec.n)
    single = not pd.api.types.is_list_like(ids) or isinstance(ids, tuple) and spec.ids.nlevels > 1
    wanted = checked([ids] if single else ids, f"{argument}=", "Name each unit once.")
    found = positions(wanted, spec.ids)
    if (found < 0).any() or not len(found):
        cause = f"holds ids that were not fitted ({listing(wanted[found < 0])})"
        raise BayespatialError(
            f"{argument}= {cause if len(found) else 'is empty'}. Choose among the fitted ids "
            f"({listing(spec.ids[:4])}, ...)."
        )
    return found


def group_labels(spec: Spec, groups: Any) -> pd.Series:
    """Each fitted unit's group, from a column's name or a Series indexed by id."""
    if isinstance(groups, pd.Series | Mapping):
        given = pd.Series(groups)
        labels = given.iloc[covering(spec.ids, checked(given.index, "groups="), "groups=")]
    else:
        labels = column(spec.fitted_rows(), groups)
    if labels.isna().any():
        raise BayespatialError(
            f"The group is missing for ids {listing(spec.ids[labels.isna().to_numpy()])}. Give "
            "every unit one."
        )
    return labels


class Pairwise:
    """A unit's variable is the source of an impact, and another unit's response is affected."""

    _spec: Spec

    def _unit_table(
        self: Any,
        function: Callable[[Any, Values], Array],
        index: pd.Index,
        prob: float,
        draws: int | None,
        width: int,
    ) -> pd.DataFrame:
        """Summarise function(fit, draws), which holds about `width` numbers for each draw."""
        values = self._for_units(draws, width, len(self._for_multipliers(None)["sigma"]))
        return self._table(lambda v: function(self, v), values, index, prob)

    def pairwise_impacts(
        self,
        variable: str,
        rows: Any = None,
        columns: Any = None,
        *,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The impact of each unit's variable on each unit's response, by (affected, source).

        `table["estimate"].unstack()` is the matrix. `rows` chooses the affected units by id, and
        `columns` the sources.
        """
        spec = self._spec
        rows, columns = chosen_units(spec, rows, "rows"), chosen_units(spec, columns, "columns")
        limits.check_dense(
            3 * (draws or FEWEST_DRAWS) * len(rows) * len(columns),
            f"The draws of {len(rows):,} by {len(columns):,} impacts",
            "Choose some units with rows= and columns=, or use unit_impacts or group_impacts.",
        )

        def compute(fit: Any, values: Values) -> Array:
            out = entries(fit._spec, values, jacobian_of(fit._spec, variable), rows, columns)
            return out.reshape(len(out), -1)

        index = _pairs(*(spec.ids[units].to_flat_index() for units in (rows, columns)))
        return self._unit_table(compute, index, prob, draws, len(index))

    def feedback(
        self, variable: str, *, prob: float = 0.95, draws: int | None = None
    ) -> pd.DataFrame:
        """The part of each unit's direct impact that comes back to it through other units."""

        def compute(fit: Any, values: Values) -> Array:
            spec, jacobian = fit._spec, jacobian_of(fit._spec, variable)
            direct = impacts.unit_impacts(spec, fit._multipliers, values, jacobian, "direct")
            return direct - _own_slopes(spec, jacobian, spec.weights_on_columns(values))

        return self._unit_table(compute, self._spec.ids, prob, draws, self._spec.n)

    def group_impacts(
        self,
        variable: str,
        groups: Any,
        per: str = "source",
        *,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Average indirect impacts within and between groups, by (affected, source).

        `groups` is a column's name or a Series by id. per="source" is the impact of one unit on
        all the others of a group, "affected" that of a whole group on one unit, and "pair" that of
        one unit on one other.
        """
        check_choice("per", per, ["source", "affected", "pair"])
        codes, names = pd.factorize(group_labels(self._spec, groups), sort=True)
        width = len(names) * self._spec.n
        limits.check_dense(
            3 * (draws or FEWEST_DRAWS) * width, f"{len(names):,} groups", "Use fewer groups."
        )
        members = 1.0 * (np.arange(len(names))[:, None] == codes)
        sizes = members.sum(axis=1)
        pairs = np.maximum(np.outer(sizes, sizes) - np.diag(sizes), 1)
        divisor = {"source": sizes, "affected": sizes[:, None], "pair": pairs}[per]

        def compute(fit: Any, values: Values) -> Array:
            return (group_sums(fit, values, variable, members) / divisor).reshape(-1, sizes.size**2)

        return self._unit_table(compute, _pairs(names, names), prob, draws, width)

    def plot_network(
        self,
        variable: str,
        coords: Any = None,
        *,
        links: int | None = None,
        units: Any = None,
        groups: Any = None,
        data: Any = None,
        prob: float = 0.95,
        draws: int | None = None,
        seed: int | None = 0,
        ax: Any = None,
    ) -> Any:
        """Draw the strongest impacts whose intervals exclude 0, as arrows from their sources.

        A unit's area grows with what it emits to those shown. Units are laid out by force, or at
        `coords`: two columns of the data, or "geometry". `links` is the most arrows, by default
        three a unit; `units` chooses some by id, and `groups` colours them.
        """
        from bayespatial.plots.network import plot_network

        spec = self._spec
        shown = chosen_units(spec, units, "units")
        labels = None if groups is None else group_labels(spec, groups).iloc[shown]
        return plot_network(
            self, variable, shown, coords, data, links, labels, prob, draws, seed, ax
        )


def _pairs(affected: Any, source: Any) -> pd.MultiIndex:
    """With levels in the order given, so that unstack() keeps it."""
    codes = np.indices((len(affected), len(source))).reshape(2, -1)
    levels = [pd.Index(np.asarray(level), tupleize_cols=False) for level in (affected, source)]
    return pd.MultiIndex(levels, list(codes), names=["affected", "source"])
