"""A system's coefficients by group: the taxonomy, contrasts, the density test and the plots."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, check_choice, check_count, listing, suggestion
from bayespatial.equation import rows
from bayespatial.results.result import Result
from bayespatial.system.model import System
from bayespatial.system.reference.density_test import equal_densities
from bayespatial.system.results import taxonomy
from bayespatial.terms.bases import sorted_levels
from bayespatial.terms.expression import Expression


def groups_of(system: System, by: str | None) -> tuple[pd.Index, Array]:
    """The levels of a column of the data, and each row's position among them."""
    if by is None:
        return system._data.index, np.arange(len(system._data))
    if not isinstance(by, str):
        raise BayespatialError(
            f"Groups are named by a column of the data, not by {type(by).__name__}."
        )
    values = rows.used_columns(system._table, [by]).iloc[:, 0]
    if values.isna().any():
        raise BayespatialError(
            f"{by} is missing for the ids {listing(values.index[values.isna()])}. "
            "Give every row a group."
        )
    levels = sorted_levels(values).rename(by)
    return levels, levels.astype(object).get_indexer(np.asarray(values, dtype=object))


def _means(values: Array, codes: Array) -> Array:
    shares = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
    return (shares @ values.T).T


class Groups(Result):
    system: System
    _has_point: bool

    def _row_draws(self, term: str, derivative: str | None = None) -> Array:
        raise NotImplementedError

    def _slope(self, j: int, variable: Expression) -> Array:
        raise NotImplementedError

    def _table(self, values: Array, index: Any, prob: float) -> pd.DataFrame:
        raise NotImplementedError

    def _pair(self, pair: Sequence[str] | None) -> list[int]:
        names = [equation.name for equation in self.system._equations]
        pair = names[::-1] if pair is None else pair
        if isinstance(pair, str) or len(set(pair)) != 2 or len(pair) != 2:
            raise BayespatialError(
                f"A taxonomy is of two equations. Name them as pair=, from {listing(names)}."
            )
        for name in (name for name in pair if name not in names):
            raise BayespatialError(
                f"The system has no equation {name!r}. {suggestion(name, names)}"
            )
        return [names.index(name) for name in pair]

    def taxonomy(
        self,
        by: str | None = None,
        *,
        rule: str | None = None,
        rope: float | Sequence[float] | None = None,
        pair: Sequence[str] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each group's kind of relationship between two responses, in the paper's nine cells.

        With rule="paper", a cell is True if half or more of the group's rows have each effect's
        sign, where zero means that the interval holds 0. So a group may be in several or in none.
        With rule="probability", a posterior's default, a cell holds the probability of the group's
        average effects, where zero means within `rope` of it: one number, or one for the effect
        of each of `pair`. The column `kind` follows the paper's rule in both.
        """
        rule = rule or ("paper" if self._has_point else "probability")
        check_choice("rule", rule, ["paper"] + ["probability"] * (not self._has_point))
        if rule == "paper" and rope is not None:
            raise BayespatialError('rope= is for a posterior\'s rule="probability".')
        (levels, codes), positions = groups_of(self.system, by), self._pair(pair)
        first, second = (self.system._equations[j] for j in positions)
        effects = [
            self._slope(positions[1], first.response),
            self._slope(positions[0], second.response),
        ]
        tables = [self._table(effect, None, prob) for effect in effects]
        members = taxonomy.by_majority(
            [(t["lower"].to_numpy(), t["upper"].to_numpy()) for t in tables], codes
        )
        names = taxonomy.kind_names(first.name, second.name)
        if rule == "paper":
            table = pd.DataFrame(members, levels, names)
            note = f"zero: the {100 * prob:g}% interval holds 0"
        else:
            ratio = second.y.std() / first.y.std()
            reach = _rope(taxonomy.ROPE * np.array([ratio, 1 / ratio]) if rope is None else rope)
            shares = taxonomy.probabilities([_means(effect, codes) for effect in effects], reach)
            table = pd.DataFrame(shares, levels, names)
            labels = (
                f"{second.name}: {first.response.label}",
                f"{first.name}: {second.response.label}",
            )
            table.attrs["rope"] = dict(zip(labels, reach.tolist()))
            note = "rope: " + ", ".join(f"{name} \u00b1{r:.3g}" for name, r in zip(labels, reach))
        table.insert(0, "kind", ["; ".join(np.array(names)[row]) or "none" for row in members])
        return table.rename_axis(columns=note)

    def taxonomy_counts(
        self, by: str | None = None, *, pair: Sequence[str] | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The paper's Table 1: how many groups are in each cell, and how many in that one alone."""
        members = self.taxonomy(by, rule="paper", pair=pair, prob=prob).iloc[:, 1:]
        distinct = members[members.sum(axis=1) == 1]
        return pd.DataFrame({"groups": members.sum(), "distinct": distinct.sum()}).rename_axis(
            "kind"
        )

    def contrast(
        self, term: str, by: str, *, derivative: str | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Each group's average coefficient, and the difference between every two groups."""
        levels, codes = groups_of(self.system, by)
        if len(levels) > 50:
            raise BayespatialError(
                f"{by} has {len(levels):,} groups, and a contrast takes up to 50."
            )
        means = _means(self._row_draws(term, derivative), codes)
        pairs = list(combinations(range(len(levels)), 2))
        values = np.column_stack([means, *(means[:, b] - means[:, a] for a, b in pairs)])
        labels = [f"{by} = {level}" for level in levels]
        labels += [f"({labels[b]}) - ({labels[a]})" for a, b in pairs]
        # A constant coefficient's differences are rounding errors, which have no sign.
        values[np.abs(values) < 1e-12 * np.abs(means).max(axis=1, keepdims=True)] = 0.0
        table = self._table(values, labels, prob)
        return table if self._has_point else table.assign(p_positive=(values > 0).mean(axis=0))

    def _estimates(self, term: str, derivative: str | None, prob: float = 0.95) -> pd.DataFrame:
        return self._table(self._row_draws(term, derivative), None, prob)

    def density_test(
        self,
        term: str,
        by: str,
        *,
        derivative: str | None = None,
        cluster: str | None = None,
        replications: int = 999,
        seed: int | None = None,
    ) -> pd.Series:
        """Li, Maasoumi and Racine's test that two groups' estimates have one density.

        As in the paper, it takes the estimates for data, so it ignores their error: `contrast`
        does not. `cluster` keeps the rows of a unit together under the null.
        """
        check_count("replications", replications, 19)
        (levels, codes), clusters = groups_of(self.system, by), groups_of(self.system, cluster)[1]
        if len(levels) != 2 or np.bincount(codes).min() < 2:
            raise BayespatialError(
                f"The test compares two groups of several rows; {by} has {listing(levels)}."
            )
        if len(np.unique(2 * clusters + codes)) != len(np.unique(clusters)):
            raise BayespatialError(f"{by} changes within {cluster}, so that cannot be the cluster.")
        values = self._estimates(term, derivative)["estimate"].to_numpy()
        if not np.ptp(values) > 1e-10 * np.abs(values).max():
            raise BayespatialError(f"{term} is the same in every row, so it has no density.")
        found = equal_densities(values, codes == 0, replications, seed, clusters)
        return pd.Series(found, ["statistic", "p_value", "bandwidth"])

    def plot_coefficients(
        self, term: str, *, derivative: str | None = None, prob: float = 0.95, ax: Any = None
    ) -> Any:
        """The 45-degree plot: each row's estimate against itself, between its interval's ends."""
        from bayespatial.system.plots import plot_diagonal

        return plot_diagonal(
            self._estimates(term, derivative, prob), _label(term, derivative), prob, ax
        )

    def _samples(self, term: str, by: str | None, derivative: str | None) -> dict[str, Array]:
        values = self._estimates(term, derivative)["estimate"].to_numpy()
        if by is None:
            return {"all rows": values}
        levels, codes = groups_of(self.system, by)
        return {f"{by} = {level}": values[codes == j] for j, level in enumerate(levels)}

    def plot_density(
        self, term: str, by: str | None = None, *, derivative: str | None = None, ax: Any = None
    ) -> Any:
        """The density of the rows' estimates in each group."""
        from bayespatial.system.plots import plot_densities

        return plot_densities(self._samples(term, by, derivative), _label(term, derivative), ax)

    def plot_box(
        self,
        term: str,
        by: str | None = None,
        *,
        derivative: str | None = None,
        quartiles: bool = False,
        ax: Any = None,
    ) -> Any:
        """Box plots of the rows' estimates by group, or within each group's quartiles."""
        from bayespatial.system.plots import plot_boxes

        return plot_boxes(
            self._samples(term, by, derivative), _label(term, derivative), quartiles, ax
        )


def _label(term: str, derivative: str | None) -> str:
    return term if derivative is None else f"slope of {term} in {derivative}"


def _rope(given: Any) -> Array:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (2,)) or not (values >= 0).all():
        raise BayespatialError(
            f"rope={given!r} must be a number that is 0 or more, or two of them."
        )
    return np.broadcast_to(values, 2).astype(float)
