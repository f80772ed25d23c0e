"""The change in each unit's expected response when some regressors take other values."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse, Values, blocks
from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.equation.spec import Spec
from bayespatial.equation.table import check_unique, identified, read_columns, used_columns
from bayespatial.impacts.pairs import Grouping, group_labels
from bayespatial.prediction import new_units
from bayespatial.prediction.new_rows import updated
from bayespatial.prediction.variables import numbers_of
from bayespatial.tables.ids import positions
from bayespatial.tables.kinds import Table
from bayespatial.tables.names import find_column, has_column
from bayespatial.terms.adoption import with_never
from bayespatial.terms.formula import reads_of
from bayespatial.terms.frame import Frame
from bayespatial.terms.projection import indicators


def _by_id(spec: Spec, changed: Table | pd.Series) -> pd.DataFrame:
    """Rows cut from a table keep its row numbers, which could pass for ids."""
    table = identified(changed.to_frame() if isinstance(changed, pd.Series) else changed, None)
    name = spec.id or spec.ids.name
    if spec.rows.is_panel or not name:
        return new_units.by_id(spec, table)
    if not has_column(table, name) and (spec.id or table.index.name):
        raise BayespatialError(
            f"The changed data need their ids, as a column or an index {name!r}."
        )
    return identified(table, name if has_column(table, name) else None)


def _places(spec: Spec, given: pd.DataFrame) -> Array:
    """Among all the rows of the model's table."""
    if spec.rows.is_panel:
        found = spec.table_rows.joined(given.index)[1]
    elif given.index.equals(spec.table.index):
        found = np.arange(len(given))
    else:
        check_unique(given.index)
        check_unique(spec.table.index)
        found = positions(given.index, spec.table.index)
    if len(unknown := given.index[(found < 0) | (found >= len(spec.table))]):
        raise BayespatialError(
            f"The changed data hold ids that the model lacks ({listing(unknown)}). For new units, "
            "use predict."
        )
    return found


def _differing(spec: Spec, given: pd.DataFrame, place: Array) -> list[str]:
    """The regressors that have changed. Any other change is reported."""
    regressors = {read.column for read in reads_of([*spec.formula.factors, spec.varying]).values()}
    if spec.lag.depth:
        regressors -= {read.column for read in spec.response.reads.values()}
    unindexed = given.reset_index(drop=True)
    names = {find_column(given, name): name for name in regressors if has_column(unindexed, name)}
    changed, idle, old = list[str](), list[str](), spec.given.iloc[place]
    for label in given.columns.unique():
        name = names.get(label)
        is_id = not name and label in (spec.id, spec.time, *spec.ids.names)
        if is_id or str(given[label].dtypes) == "geometry":
            continue
        if not name and label not in old:
            idle.append(label)
            continue
        before, after = (used_columns(t, [name]) if name else t[[label]] for t in (old, given))
        is_given = (before.notna().to_numpy() | after.notna().to_numpy())[:, 0]
        if (new_units.differ(before, after) & is_given).any():
            (changed if name else idle).append(name or label)
    if not names:
        raise BayespatialError(
            f"The changed data hold none of the regressors ({listing(sorted(regressors))})."
        )
    if idle:
        warn(f"{listing(idle)} is no regressor of the model, so a change in it has no effect.")
    if not changed:
        warn("No regressor differs from the model's data, so nothing changes.")
    return changed


def changed_frame(spec: Spec, changed: Table | pd.Series) -> Frame:
    """The fitted rows with the values of a table that may hold only some rows and columns."""
    spec.check_result("what_if")
    design, given = spec.design, _by_id(spec, changed)
    columns = _differing(spec, given, place := _places(spec, given))
    groups = [margin.expression for margin in design.absorbed.margins] if design.absorbed else []
    if fixed := [name for e in groups for name in e.columns if name in columns]:
        raise BayespatialError(f"{listing(fixed)} stands in fe(), whose groups cannot change.")
    design.check_identified(columns, "what_if")
    if not columns:
        return design.frame
    given = with_never(given, spec.formula.factors)
    table = updated(spec, given, spec.table_rows, place, columns)
    data = read_columns(table, spec.table_rows, spec.reads, np.flatnonzero(spec.is_fitted))
    if spec.unseen:  # what was imputed stays so
        data = data.mask(data.isna() & spec.unseen.is_imputed[:, None], spec.data)
    if len(gaps := data.index[(data.isna().to_numpy() & spec.data.notna().to_numpy()).any(axis=1)]):
        raise BayespatialError(f"The changed data leave missing values (ids {listing(gaps)}).")
    lags = {e: design.frame.value(e) for block in design.response_lags for e in block.expressions}
    frame = design.frame_for(data, design.frame.durbin).replacing(lags)
    for sentence in design.extrapolated(frame):
        warn(sentence)
    return frame


def totals_of(
    spec: Spec, summed: bool, by: Grouping | list[str] | None, weights: str | pd.Series | None
) -> tuple[Sparse, pd.Index]:
    """The matrix from the units' changes to the rows of a table, and those rows' labels."""
    if summed and by is not None:
        raise BayespatialError("Pass summed=True for one sum, or by= for one a group, not both.")
    codes, index = np.arange(spec.n), spec.ids
    if summed:
        codes, index = 0 * codes, pd.Index(["sum"])
    elif by is not None:
        if not (keys := by if isinstance(by, list) else [by]):
            raise BayespatialError("by= is empty. Name a column.")
        labels = [group_labels(spec, key).reset_index(drop=True) for key in keys]
        groups = pd.Series(codes).groupby(labels, observed=True)
        names = [key if isinstance(key, str) else getattr(key, "name", None) for key in keys]
        codes, index = groups.ngroup().to_numpy(), groups.size().index
        index = index.set_names([name or "group" for name in names])
    fitted = np.flatnonzero(spec.is_fitted)
    sizes = np.ones(spec.n) if weights is None else numbers_of(spec, weights, "weights=", fitted)
    return indicators(codes, len(index), sizes), index


def shifts_of_z(spec: Spec, values: Values, frame: Frame) -> Array:
    """Draws by units. In a dynamic panel a change carries on into the later periods."""
    b = spec.weights_on_columns(values)
    push = spec.design.fitted(b, frame)
    for rows in blocks(spec.n, len(b), 2**18):
        push[:, rows] -= spec.design.fitted(b, rows=rows)
    push += spec.offset(frame) - spec.offset()
    return spec.lag.solve(values, push)
