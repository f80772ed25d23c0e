"""The nine kinds of relationship in Table 1 of McCloud, Delgado and Kumbhakar (2017)."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.checks import check_choice, names_in
from bayespatial.base.errors import (
    BayespatialError,
    listing,
    suggestion,
)
from bayespatial.system.results.base import SystemResult, group_means

ROPE = 0.05  # an effect counts as zero below this, in standard deviations per standard deviation


def kind_names(first: str, second: str) -> list[str]:
    """By the sign of the first variable's effect on the second, then of the reverse: +, -, 0."""
    return [
        "symbiosis",
        f"{first}-antagonistic symbiosis",
        f"{first}-commensalism",
        f"{second}-antagonistic symbiosis",
        "synnecrosis",
        f"{second}-amensalism",
        f"{second}-commensalism",
        f"{first}-amensalism",
        "non-symbiosis",
    ]


def signs(lower: Array, upper: Array) -> Array:
    """Along a new last axis: whether an interval is above zero, below it, or holds it."""
    return np.stack([lower > 0, upper < 0, (lower <= 0) & (upper >= 0)], axis=-1)


def cells(first: Array, second: Array) -> Array:
    return (first[..., :, None] & second[..., None, :]).reshape(*first.shape[:-1], 9)


def by_majority(intervals: list[tuple[Array, Array]], codes: Array) -> Array:
    """The paper's rule: an effect has a sign if half or more of a group's rows show it."""
    counts = [
        np.column_stack([np.bincount(codes, column) for column in signs(*interval).T])
        for interval in intervals
    ]
    return cells(*(2 * count >= np.bincount(codes)[:, None] for count in counts))


def probabilities(means: list[Array], rope: Array) -> Array:
    """From draws by groups of each average effect. Within `rope` of zero, an effect is zero."""
    return cells(*(signs(m - reach, m + reach) for m, reach in zip(means, rope))).mean(axis=0)


def _rope(given: ArrayLike) -> Array:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (2,)) or not (values >= 0).all():
        raise BayespatialError(
            f"rope={given!r} must be a number that is 0 or more, or two of them."
        )
    return np.broadcast_to(values, 2).astype(float)


class SystemTaxonomy(SystemResult):
    def _pair(self, pair: Sequence[str] | None) -> list[int]:
        names = [equation.name for equation in self._equations]
        pair = names[::-1] if pair is None else names_in("pair", pair)
        if len(set(pair)) != 2 or len(pair) != 2:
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
        rule: Literal["paper", "probability"] | None = None,
        rope: float | Sequence[float] | None = None,
        pair: Sequence[str] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each group's kind of relationship between two responses, in the paper's nine cells.

        The cells are by whether each response's effect on the other is positive, negative or zero
        (McCloud, Delgado and Kumbhakar 2017, Table 1).

        Parameters
        ----------
        by
            The column of the groups; by default each row is one.
        rule
            With "paper", a cell is True if half or more of the group's rows have each effect's
            sign, where zero means that the interval holds 0. So a group may be in several or in
            none. With "probability", which only a posterior takes and is its default, a cell holds
            the probability of the group's average effects.
        rope
            Under "probability", zero means within this of it: one number, or one for the effect of
            each of `pair`. By default it is 0.05 sds of one response for an sd of the other.
        pair
            The names of the two equations; by default, of a system of two, the second and then the
            first.
        prob
            The probability of the intervals in the paper's rule.

        Returns
        -------
        pandas.DataFrame
            By group: a column for each cell, and `kind`, which follows the paper's rule in both.

        Examples
        --------
        >>> system_fit.taxonomy("region")["kind"].to_dict()
        {'north': 'symbiosis', 'south': 'symbiosis'}
        """
        rule = ("paper" if self._has_point else "probability") if rule is None else rule
        check_choice("rule", rule, ["paper"] + ["probability"] * (not self._has_point))
        if rule == "paper" and rope is not None:
            raise BayespatialError('rope= is for a posterior\'s rule="probability".')
        (levels, codes), positions = self.spec.groups(by), self._pair(pair)
        first, second = (self._equations[j] for j in positions)
        effects = [self._slope(j, e.response) for j, e in zip(positions[::-1], (first, second))]
        tables = [self._table(effect, None, prob) for effect in effects]
        intervals = [(t["lower"].to_numpy(), t["upper"].to_numpy()) for t in tables]
        members = by_majority(intervals, codes)
        names = kind_names(first.name, second.name)
        if rule == "paper":
            table = pd.DataFrame(members, levels, names)
            note = f"zero: the {100 * prob:g}% interval holds 0"
        else:
            ratio = second.y.std() / first.y.std()
            reach = _rope(ROPE * np.array([ratio, 1 / ratio]) if rope is None else rope)
            shares = probabilities([group_means(effect, codes) for effect in effects], reach)
            table = pd.DataFrame(shares, levels, names)
            sides = ((second, first), (first, second))
            labels = [f"{a.name}: {b.response.label}" for a, b in sides]
            table.attrs["rope"] = dict(zip(labels, reach.tolist()))
            note = "rope: " + ", ".join(f"{name} \u00b1{r:.3g}" for name, r in zip(labels, reach))
        table.insert(0, "kind", ["; ".join(np.array(names)[row]) or "none" for row in members])
        return table.rename_axis(columns=note)

    def taxonomy_counts(
        self,
        by: str | None = None,
        *,
        classes: str | None = None,
        pair: Sequence[str] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The paper's Table 1: how many groups are in each cell, and how many in that one alone.

        Parameters
        ----------
        by, pair, prob
            As in `taxonomy`, under `rule="paper"`.
        classes
            A column that sorts the groups into classes, such as countries in and out of the OECD.

        Returns
        -------
        pandas.DataFrame
            By kind, with those counts as the columns groups and distinct. With `classes`, those
            stand under "all" and under each class.

        Examples
        --------
        >>> system_fit.taxonomy_counts("region").head(3)
                                    groups  distinct
        kind
        symbiosis                        2         2
        fdi-antagonistic symbiosis       0         0
        fdi-commensalism                 0         0
        """
        members = self.taxonomy(by, rule="paper", pair=pair, prob=prob).iloc[:, 1:]
        is_alone = (members.sum(axis=1) == 1).to_numpy()

        def counts(chosen: Array) -> pd.DataFrame:
            sums = {"groups": members[chosen].sum(), "distinct": members[chosen & is_alone].sum()}
            return pd.DataFrame(sums).rename_axis("kind")

        every = counts(np.ones(len(members), dtype=bool))
        if classes is None:
            return every
        levels, codes = self.spec.groups(classes)
        by_group = pd.Series(codes).groupby(self.spec.groups(by)[1])
        if len(mixed := members.index[by_group.nunique().to_numpy() > 1]):
            raise BayespatialError(
                f"{classes} changes within {by}, for {listing(mixed)}. Give each group one class."
            )
        of_group = by_group.first().to_numpy()
        tables = {f"{classes} = {level}": counts(of_group == k) for k, level in enumerate(levels)}
        return pd.concat({"all": every} | tables, axis=1)
