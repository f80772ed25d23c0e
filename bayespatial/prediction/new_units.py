"""New units beside the fitted ones: their rows, and the weights that cover both."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.equation.spec import Spec
from bayespatial.equation.table import check_unique, identified, used_columns
from bayespatial.noise.options import rank_name
from bayespatial.operators.dependence.base import Dependence, Source
from bayespatial.tables.ids import counts_from, positions
from bayespatial.tables.kinds import Table, elapsed_days, is_time
from bayespatial.tables.names import has_column
from bayespatial.terms.expression import Read
from bayespatial.terms.formula import reads_of
from bayespatial.terms.history import holds_past
from bayespatial.terms.variables import variable_values

Sources: TypeAlias = (
    Source | Mapping[Any, Any] | None
)  # for every role, or by role; a panel's by period


def by_id(spec: Spec, table: Table) -> pd.DataFrame:
    """Indexed by the model's id column where the table has it."""
    table = identified(table, None)
    id, time = (name if name and has_column(table, name) else None for name in (spec.id, spec.time))
    if not spec.rows.is_panel:
        return identified(table, id)
    if not (id and time) and table.index.nlevels == 2:
        return table
    id, time = id or spec.ids.names[0], time or spec.ids.names[1]
    if time is None or not has_column(table, time):
        raise BayespatialError(
            "A panel's rows need their unit and their period, as the columns "
            f"{listing(spec.ids.names)} or as an index of both."
        )
    return identified(table, id if id and has_column(table, id) else None, time)


def needed(spec: Spec, given: pd.DataFrame, kind: str) -> tuple[dict[str, Read], list[str]]:
    """The regressors that this kind of prediction reads, and those that select_weights made."""
    static = [e for e in spec.formula.factors if not holds_past(e, spec.response)]
    static += spec.family.columns.values()
    formulas = [spec.varying, spec.noise.formula if kind != "trend" else None]
    formulas += list(spec.instruments.values()) if kind == "conditional" else []
    reads, in_formula = reads_of([*static, *formulas]), reads_of(static)
    made = [c for c in reads if c.startswith(rank_name("")) and not has_column(given, c)]
    return reads, [c for c in made if c not in in_formula]


def check_complete(table: pd.DataFrame) -> None:
    gaps = table.isna()
    if gaps.any(axis=None):
        raise BayespatialError(
            f"new= has missing values in {listing(table.columns[gaps.any().to_numpy()])} (ids "
            f"{listing(table.index[gaps.any(axis=1).to_numpy()])}). Fill them in or drop them."
        )


def regressors(spec: Spec, new: Table, kind: str) -> pd.DataFrame:
    """The columns of `new` that this kind of prediction reads."""
    given = by_id(spec, new)
    columns, made = needed(spec, given, kind)
    check_complete(table := used_columns(given, [c for c in columns if c not in made]))
    return table.assign(**{name: ranks(spec, name, table) for name in made})


def ranks(spec: Spec, name: str, table: pd.DataFrame) -> Array:
    """A column that select_weights made: by interpolation where it is the rank of one regressor,
    and else a fitted unit's own or a new unit's average."""
    design, fitted = spec.design, spec.data[name].to_numpy()
    for label, variable in design.variables.items():
        if rank_name(label) in (name, name.rstrip("_")):
            old, new = (
                variable_values(variable, f) for f in (design.frame, design.frame_for(table))
            )
            return np.interp(new, np.sort(old), fitted[np.argsort(old)])
    return np.r_[fitted, fitted.mean()][positions(table.index, spec.ids)]


def differ(old: pd.DataFrame, new: pd.DataFrame) -> Array:
    """Row by row, beyond what a trip through a text file does to numbers."""
    out = np.zeros(len(old), dtype=bool)
    for (_, a), (_, b) in zip(old.items(), new.items()):
        if is_time(a) or is_time(b):
            out |= elapsed_days(a) != elapsed_days(b)
        elif a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
            first, second = (series.to_numpy(float, na_value=np.nan) for series in (a, b))
            out |= ~np.isclose(first, second, rtol=1e-10, atol=0, equal_nan=True)
        else:
            out |= a.to_numpy(object) != b.to_numpy(object)
    return out


def reused(ids: pd.Index) -> BayespatialError:
    return BayespatialError(
        f"new= reuses ids of fitted units ({listing(ids)}) with other regressors. Give new units "
        "ids of their own. For a what-if, pass all the fitted rows and no others, with "
        'kind="reduced".'
    )


def merged(
    spec: Spec, table: pd.DataFrame, kind: str, has_weights: bool
) -> tuple[pd.DataFrame, Array]:
    """The fitted rows and then the new ones, and where the rows of `table` stand among them.

    A fitted id takes its regressors from `table`, which makes the prediction a what-if.
    """
    check_unique(table.index)
    wanted, old = positions(table.index, spec.ids), used_columns(spec.data, table.columns)
    fresh = wanted < 0
    is_seen = np.isin(wanted, np.arange(spec.n)[spec.seen])
    changed = table.index[is_seen][differ(old.iloc[wanted[is_seen]], table[is_seen])]
    # A table that numbers its own rows, or comes with weights, is meant to hold new units.
    clash = len(table) not in (spec.n, spec.n_seen) and (counts_from(table.index, 0) or has_weights)
    if len(changed) and (kind == "conditional" or fresh.any() or clash):
        raise reused(changed)
    wanted[fresh] = spec.n + np.arange(fresh.sum())
    source = np.arange(spec.n + fresh.sum())
    source[wanted] = spec.n + np.arange(len(table))
    ids = spec.ids.append(table.index[fresh])
    return pd.concat([old, table]).iloc[source].set_axis(ids), wanted


def _share_one_matrix(spec: Spec) -> bool:
    first, *others = (dependence.matrices for dependence in spec.dependence.values())
    total = first.sparse(ones := np.ones(first.size))
    return all(
        other.size == first.size
        and abs(other.sparse(ones) - total).max() <= 1e-12 * abs(total).max()
        for other in others
    )


def _own_sources(spec: Spec, ids: pd.Index) -> Mapping[str, Source]:
    if any((positions(ids, weights.ids) < 0).any() for weights in spec.whole.values()):  # type: ignore[union-attr]
        raise BayespatialError(
            f"The new units ({listing(ids[spec.n :])}) are not in the model's weights. "
            "Pass weights= built in the same way on the old and the new units."
        )
    return spec.sources()


def by_role(spec: Spec, weights: Sources) -> Mapping[str, Any]:
    is_by_period = (
        spec.rows.is_panel and not any(role in weights for role in spec.dependence)
        if isinstance(weights, Mapping)
        else False
    )
    if (is_by_period or not isinstance(weights, Mapping)) and _share_one_matrix(spec):
        return dict.fromkeys(spec.dependence, weights)
    if not isinstance(weights, Mapping) or set(weights) != set(spec.dependence):
        raise BayespatialError(
            "For this model's matrices, weights= must be a dict with the keys "
            f"{listing(map(repr, spec.dependence))}."
        )
    return weights


def _places(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that may say where a unit lies."""
    is_numeric = np.array([dtype.kind in "iuf" for dtype in table.dtypes], dtype=bool)
    return pd.DataFrame(table).loc[:, is_numeric & ~table.columns.duplicated()]


def extended(spec: Spec, weights: Sources, ids: pd.Index, new: Table) -> dict[str, Dependence]:
    """The model's dependence among the units `ids`, of which the fitted ones come first."""
    if weights is None and len(ids) == spec.n:
        return dict(spec.dependence)
    sources, extra = _own_sources(spec, ids) if weights is None else by_role(spec, weights), 0
    was_dropped = spec.unseen or (positions(ids[spec.n :], spec.table.index) >= 0).any()
    # So that weights can be checked against the places that they were built from.
    fresh = by_id(spec, new)
    parts = spec.fitted_rows(), fresh[positions(fresh.index, spec.ids) < 0]
    data = pd.concat([_places(part) for part in parts]).set_axis(ids)
    out = {}
    for role, source in sources.items():
        has_ids = getattr(source, "has_ids", not hasattr(source, "shape"))
        labelled = has_ids or hasattr(source, "loc")
        if was_dropped and not labelled:
            raise BayespatialError(
                "weights= has no ids, so it is not clear where the dropped rows stand in it. "
                "Leave it out to use the model's own weights, or pass ids= to Weights."
            )
        out[role] = spec.dependence[role].extended(source, data)
        extra = max(extra, len(getattr(source, "ids", ids)) - len(ids))
    if extra:
        warn(
            f"The weights hold {count(extra, 'unit')} neither fitted nor in new=. They are left "
            "out, and the weights renormalised."
        )
    warn_of_islands(spec, out, ids[spec.n :])
    return out


def warn_of_islands(spec: Spec, dependence: Mapping[str, Dependence], new: pd.Index) -> None:
    """Unless the model knows what a lag of 0 does to the level."""
    if "lag" not in dependence or spec.level_control or dependence["lag"].matrices.centred:
        return
    if len(islands := dependence["lag"].islands().intersection(new)):
        warn(
            f"The weights leave {count(len(islands), 'new unit')} without neighbours (ids "
            f"{listing(islands)}). An island's lag is 0, which distorts its prediction when the "
            "response is far from 0. Link each to its nearest unit (W.link_islands)."
        )
