"""The controls that let the effects of re() be correlated with the regressors.

They are the groups' means (Mundlak), and beside a lag of the response the first period too
(Wooldridge). A unit's neighbours pass their effects on to it, so their values count as well.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.operators.dependence.base import Dependence
from bayespatial.terms.added import FirstPeriod, GroupLevels, groups_of
from bayespatial.terms.block import Block, Unpenalised
from bayespatial.terms.design import Design
from bayespatial.terms.formula import reads_of
from bayespatial.terms.projection import Projection
from bayespatial.terms.rows import Rows
from bayespatial.terms.smooth import Smooth

_SPARE_GROUPS, _SPARE_SHARE = 3, 0.25  # what the controls leave of the groups, for tau
# In large groups the slopes are nearly those within already, and many means would spoil forecasts.
_LARGE_GROUP, _SPARE_OF_LARGE = 20, 2 / 3
_SPARE_ROWS = 10  # beyond one a group, on which the slopes then rest
_FEW_UNITS = 5  # in a group; in larger ones a unit's first outcome says little of their trend
_Columns = dict[str, Array]


class _Predictors:
    """The candidates for one re() term, as a value for each of its groups."""

    def __init__(
        self, effects: Smooth, design: Design, rows: Rows, weights: Dependence | None
    ) -> None:
        self._design = design
        self.codes = effects.margins[0].inputs(design.frame)
        self.groups, self._first = Projection([self.codes]), rows.first
        self.holds_units = rows.is_panel and bool((self.codes == self.codes[self._first]).all())
        are_units = self.holds_units and self.groups.size == rows.n_units
        self._links = weights.matrices.sparse(weights.typical) if weights and are_units else None

    def _means(self, column: Array) -> Array:
        return np.bincount(self.codes, column) / self.groups.counts

    def _lags(self, levels: _Columns) -> _Columns:
        """Of deviations, so that they do not depend on a variable's zero."""
        if self._links is None:
            return {}
        by_row = {name: level[self.codes] for name, level in levels.items()}
        return {f"W({n})": self._means(self._links @ (x - x.mean())) for n, x in by_row.items()}

    def _at_first(self, columns: _Columns) -> _Columns:
        return {f"first {name}": self._means(x[self._first]) for name, x in columns.items()}

    def tiers(self, plain: _Columns, dummies: _Columns) -> Iterator[tuple[str, _Columns]]:
        """The weightiest first, each with what a fit calls it."""
        design = self._design
        lags = [block for block in design.past_blocks if not block.lagged] or design.past_blocks
        sources = [Unpenalised(block.unlagged) for block in lags]
        past = {n: x for s in sources for n, x in zip(s.names, s.columns(design.frame).T)}
        # A first period that is fitted, as that of a latent z is, needs no such control.
        is_given = set(reads_of(e for b in lags for e in b.expressions)) <= set(design.frame.data)
        start = self._at_first(past) if self.holds_units and is_given else {}
        means = {f"mean {name}": self._means(x) for name, x in plain.items()}
        yield "first period", start
        yield "means", means
        yield "neighbours", (around := self._lags(start)) | self._lags(means)
        if start:
            first = self._at_first(plain)
            yield "first period", first | self._lags(first) | self._lags(around)
        yield "means", {f"mean {name}": self._means(x) for name, x in dummies.items()}


def _exogenous(
    designs: Sequence[Design], endogenous: set[str]
) -> Iterator[tuple[str, Block, int, Array]]:
    for design in designs:
        for block in design.blocks:
            held = {column for e in block.expressions for column in e.columns}
            if held and not held & endogenous and block not in design.past_blocks:
                whole = block.unlagged if block.copies > 1 else block
                columns = (source := Unpenalised(whole)).columns(design.frame)
                for j, name in enumerate(source.names):
                    label = f"{whole.label}[{name}]" if whole.is_smooth else name
                    yield label, source, j, columns[:, j]


def _given(effects: Smooth, shared: Sequence[pd.DataFrame]) -> Iterator[tuple[str, _Columns]]:
    for kind, table in zip(("means", "neighbours"), shared):
        table = table.reindex(groups_of(effects)).fillna(table.mean())
        yield kind, {str(name): levels.to_numpy() for name, levels in table.items()}


def _controls(
    effects: Smooth,
    design: Design,
    predictors: _Predictors,
    first: Design | None,
    endogenous: set[str],
    shared: Sequence[pd.DataFrame],
) -> GroupLevels | None:
    groups, sources, plain, dummies = predictors.groups, {}, dict[str, Array](), dict[str, Array]()
    for name, source, j, column in _exogenous([design, first] if first else [design], endogenous):
        if groups.within(column).any():
            (dummies if source.is_categorical else plain)[name] = column
            sources[f"mean {name}"] = source, j
    given = design.unpenalised_columns()
    share = _SPARE_OF_LARGE if design.n >= _LARGE_GROUP * groups.size else _SPARE_SHARE
    spare = max(_SPARE_GROUPS, share * groups.size)
    room = groups.size - spare - (~groups.within(given).any(axis=0)).sum()
    if design.n - groups.size - design.absorbed_rank < _SPARE_ROWS:
        return None
    kept: _Columns = {}
    kinds: dict[str, None] = {}
    for kind, tier in _given(effects, shared) if shared else predictors.tiers(plain, dummies):
        every = kept | tier
        columns = np.array([level[predictors.codes] for level in every.values()]).T
        if tier:
            varies = np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0)
            is_new = design.lacks((columns - columns.mean(axis=0)) * varies)
            if len(kept) < is_new.sum() <= room:
                kept = {name: every[name] for name, keep in zip(every, is_new) if keep}
                kinds[kind] = None
    label = f"{', '.join(kinds)} for {effects.label}"
    return GroupLevels(effects, label, kept, sources, design.frame) if kept else None


def _refuse_trends(design: Design, rows: Rows) -> None:
    """Given the first outcome, a unit's trend and its level are correlated. No control helps."""
    for block in design.smooths if design.response_lags else []:
        if block.function != "re" or not block.by:
            continue
        codes, by = block.margins[0].inputs(design.frame), block.by.values(design.frame)
        units, periods = (np.unique(c, return_inverse=True)[1] for c in (rows.unit, rows.period))
        is_trend = Projection([units]).within(by).any()
        is_trend &= not Projection([units, periods]).within(by).any()
        are_small = (codes == codes[rows.first]).all() and rows.n_units < _FEW_UNITS * np.ptp(codes)
        if is_trend and are_small:
            lag, group = next(iter(design.response_lags)).label, block.moderators[0].text
            raise BayespatialError(
                f"{block.label} cannot stand beside {lag}: each unit's first outcome holds its "
                f"trend already, so {lag} would come out too strong. For a fixed trend of each "
                f"unit, which is adjusted for that, write fe({group}, by={block.by.name})."
            )


def with_group_levels(
    design: Design,
    rows: Rows,
    weights: Dependence | None,
    first: Design | None,
    endogenous: set[str],
    shared: Mapping[str, Sequence[pd.DataFrame]],
    in_errors: Sequence[Smooth] = (),
) -> Design:
    """Endogenous regressors have no control, and the instruments of the `first` stage have one.

    The controls that are `shared` with rival models take the place of a term's own. Effects that
    are `in_errors` have controls too, though the design does not hold them.
    """
    _refuse_trends(design, rows)
    for effects in [*uncontrolled(design), *in_errors]:
        predictors = _Predictors(effects, design, rows, weights)
        given = shared.get(effects.label, ())
        controls = _controls(effects, design, predictors, first, endogenous, given)
        design = design.adding([controls]) if controls else design
    return design


def with_first_period(design: Design, rows: Rows, weights: Dependence | None) -> Design:
    """For a latent z, the regressors of the periods before the first are not seen either.

    Those of the first, their neighbours' and each unit's means stand in for them.
    """
    is_first, counts = rows.step == rows.step.min(), np.bincount(rows.unit)
    plain = {name: x for name, _, _, x in _exogenous([design], set())}
    means = {
        f"mean {n}": np.bincount(rows.unit, x)[rows.unit] / counts[rows.unit]
        for n, x in plain.items()
    }
    links = weights.matrices.sparse(weights.typical) if weights else None
    around = {f"W({n})": links @ (x - x.mean()) for n, x in plain.items()} if weights else {}
    columns = {"Intercept": 1.0 * is_first}
    for tier in (plain, means, around):
        varying = {n: x for n, x in tier.items() if np.ptp(x[is_first]) > 1e-9 * np.abs(x).max()}
        if len(columns) + len(varying) <= is_first.sum() * _SPARE_SHARE or tier is plain:
            columns |= {n: (x - x[is_first].mean()) * is_first for n, x in varying.items()}
    is_new = design.lacks(np.transpose(list(columns.values())))
    kept = {name: x for (name, x), keep in zip(columns.items(), is_new) if keep}
    return design.adding([FirstPeriod(kept, rows.ids)]) if kept else design


def uncontrolled(design: Design) -> list[Smooth]:
    """The re() terms without by= that have no controls."""
    controlled = [block.effects for block in design.blocks if isinstance(block, GroupLevels)]
    return [b for b in design.smooths if b.function == "re" and not b.by and b not in controlled]
