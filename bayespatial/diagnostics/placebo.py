"""A model's table with one column made up, and how real impacts compare with made-up ones."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, listing, suggestion
from bayespatial.base.summaries import COLUMNS, tails
from bayespatial.diagnostics.made_up import Bounded, Fields, Maker, Noise, Shuffle
from bayespatial.diagnostics.residuals import known_weights, moran_matrix
from bayespatial.equation.spec import Spec
from bayespatial.tables.names import column, find_column, is_level, matching
from bayespatial.terms.expression import Expression
from bayespatial.terms.projection import indicators
from bayespatial.terms.rows import Rows
from bayespatial.weights.sources import ByPeriod, WeightsLike


def column_and_rows(spec: Spec, variable: str) -> tuple[str, list[str]]:
    """The column that a name stands for, and the rows of the impacts that read it."""
    if not isinstance(variable, str):
        raise BayespatialError(f"placebo takes one name, and got a {type(variable).__name__}.")
    reads = {}
    for label, row in spec.design.impact_rows.items():
        names = row.columns if isinstance(row, Expression) else [row.column]
        found = (spec.reads[name].column if name in spec.reads else name for name in names)
        reads[label] = list(dict.fromkeys(found))
    every = list(dict.fromkeys(name for names in reads.values() for name in names))
    if not (meant := matching(every, variable) or reads.get(variable, [])):
        hint = suggestion(variable, dict.fromkeys([*every, *reads]))
        raise BayespatialError(f"{variable!r} is no regressor that has impacts. {hint}")
    if len(meant) > 1:
        raise BayespatialError(f"{variable} reads {listing(meant)}. Name the one to make up.")
    name = str(meant[0])
    if any(name in instrumented.columns for instrumented in spec.instruments):
        raise BayespatialError(
            f"{name} is endogenous, and its instruments would say nothing of a made-up one. Fit "
            "the response on an instrument, and run the placebo on that."
        )
    groups = spec.design.absorbed.margins if spec.design.absorbed else []
    fixed = [*spec.response.columns, *spec.options.get("cluster", [])]
    fixed += [each for margin in groups for each in margin.expression.columns]
    if name in fixed or is_level(spec.as_given, name):
        raise BayespatialError(
            f"{name} also gives the model's response, ids, effects or clusters. Copy it to a "
            "column of another name, and use that as the regressor."
        )
    return name, [label for label, names in reads.items() if name in names]


def _links(
    spec: Spec, weights: WeightsLike | ByPeriod | None, is_needed: bool
) -> tuple[Sparse, Array]:
    """Between some of the table's rows, and which those are."""
    if weights is None and (fixed := known_weights(spec)):
        return fixed[0].matrix, spec.is_fitted
    if weights is None and not (is_needed or spec.dependence):
        return sp.csr_array((spec.n, spec.n)), spec.is_fitted
    return moran_matrix(spec, weights), spec.is_seen


def _is_shared(codes: Array, groups: Array) -> bool:
    return len(np.unique(np.c_[codes, groups], axis=0)) == len(np.unique(groups))


class MadeUpTables:
    """What varies only between the `clusters` is made up for whole clusters."""

    def __init__(
        self,
        spec: Spec,
        name: str,
        weights: WeightsLike | ByPeriod | None,
        clusters: Sequence[str],
        rng: np.random.Generator,
    ) -> None:
        self._table, self._label = spec.as_given, find_column(spec.as_given, name)
        self._values = values = column(self._table, name)
        rows: Rows = spec.table_rows
        place = rows.ids.get_indexer(self._table.index) if spec.unseen else np.arange(rows.n)
        self._codes, levels = pd.factorize(values, sort=True)
        is_policy = len(levels) <= 2 or not pd.api.types.is_numeric_dtype(values)
        # A gap in a row that was fitted has a meaning: the unit never adopts.
        is_dated = (self._codes[spec.is_seen[place]] < 0).any()
        is_known = (self._codes >= 0) | is_dated
        self._codes[self._codes < 0] = len(levels)
        is_fixed = _is_shared(self._codes[is_known], rows.unit[place][is_known])
        is_needed = not (is_policy or is_dated or (is_fixed and rows.is_panel))
        links, is_linked = _links(spec, weights, is_needed)
        self._rows = np.flatnonzero(is_known & np.isin(rows.unit, rows.unit[is_linked])[place])
        codes, unit = self._codes[self._rows], rows.unit[place][self._rows]
        period = np.unique(rows.period[place][self._rows], return_inverse=True)[1]
        self._period = 0 * period if is_fixed else period
        self._group = self._groups(unit, codes, clusters)
        size = self._group.max() + 1
        members = sp.csr_array((np.ones(len(unit)), (unit, self._group)), (len(rows.units), size))
        members = indicators(rows.unit[is_linked], len(rows.units)) @ (members > 0)
        fields = Fields(members.T @ abs(links) @ members, rng)
        wide = np.full((size, self._period.max() + 1), np.nan)
        self._is_shuffled = is_policy or is_fixed
        self._maker: Maker
        if self._is_shuffled:
            wide[self._group, self._period] = codes
            wide = pd.DataFrame(wide).ffill(axis=1).bfill(axis=1).to_numpy(int)
            if (wide == wide[0]).all():
                raise BayespatialError(
                    f"Every unit has the same history of {name}, so a shuffle changes nothing."
                )
            self._maker = Shuffle(wide, wide.mean(axis=1), fields, rng)
            return
        wide[self._group, self._period] = values.to_numpy(float)[self._rows]
        self._maker = _noise(spec, name, wide, fields, rng)

    def _groups(self, unit: Array, codes: Array, clusters: Sequence[str]) -> Array:
        """The units, or the largest clusters of them that share their values."""
        groups = np.unique(unit, return_inverse=True)[1]
        for name in clusters:
            found = pd.factorize(column(self._table, name).iloc[self._rows], sort=True)[0]
            found = np.unique(found, return_inverse=True)[1]
            is_common = _is_shared(codes, found * (self._period.max() + 1) + self._period)
            if is_common and found.max() < groups.max() and _is_shared(found, unit):
                groups = found
        return groups

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        made, table = self._maker.draw(rng)[self._group, self._period], self._table.copy()
        if self._is_shuffled:  # taken from rows that hold them, so that the type stays
            codes, holders = np.unique(self._codes, return_index=True)
            sources = np.arange(len(table))
            sources[self._rows] = holders[np.searchsorted(codes, made)]
            table[self._label] = self._values.array.take(sources)
        else:
            numbers = self._values.to_numpy(float, copy=True)
            numbers[self._rows] = made
            table[self._label] = numbers
        return table


def _noise(spec: Spec, name: str, wide: Array, fields: Fields, rng: np.random.Generator) -> Maker:
    def is_plain(row: Expression) -> bool:
        return row.column is not None or all(
            spec.reads[each].column != name for each in row.columns if each in spec.reads
        )

    rows = spec.design.impact_rows.values()
    if all(is_plain(row) for row in rows if isinstance(row, Expression)):
        return Noise(wide, fields, rng)
    low, high = np.nanmin(wide), np.nanmax(wide)
    return Bounded(Noise(np.log(wide) if low > 0 else wide, fields, rng), low, high, low > 0)


def compared(real: pd.DataFrame, made_up: Array, failed: int, prob: float) -> pd.DataFrame:
    """`made_up` is refits by the rows of `real` by estimate, sd, lower and upper."""
    estimate, sd, lower, upper = np.moveaxis(made_up, 2, 0)
    ratios, ratio = estimate / sd, (real["estimate"] / real["sd"]).to_numpy()
    as_strong = (np.abs(ratios) >= np.abs(ratio) * (1 - 1e-9)).sum(axis=0)
    ends = np.quantile(estimate, tails(prob), axis=0)
    table = real[COLUMNS].assign(
        placebo_lower=ends[0],
        placebo_upper=ends[1],
        p_value=(1 + as_strong) / (1 + len(made_up)),
        found=((lower > 0) | (upper < 0)).mean(axis=0),
        refits=len(made_up),
        failed=failed,
    )
    table.attrs = {  # lists, since pandas compares attrs
        key: dict(zip(real.index, values.T.tolist()))
        for key, values in {"estimates": estimate, "sds": sd}.items()
    }
    return table
