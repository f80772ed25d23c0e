"""A number for each of a model's rows, from what a user names or hands over."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.equation.endogenous import variable_named
from bayespatial.equation.spec import Spec
from bayespatial.equation.table import read_columns, used_columns
from bayespatial.tables.ids import checked
from bayespatial.terms.formula import reads_of
from bayespatial.terms.frame import Frame
from bayespatial.weights.coordinates import numbers
from bayespatial.weights.edits import covering


def numbers_of(spec: Spec, what: str | pd.Series, name: str, rows: Array) -> Array:
    """For some of the table's rows, from a column, an expression or a Series by id."""
    ids = spec.table_rows.ids[rows]
    if isinstance(what, pd.Series):
        keys = ids.get_level_values(0) if what.index.nlevels == 1 else ids
        values = numbers(what.iloc[covering(keys, checked(what.index, name), name)], name)
    elif isinstance(what, str):
        expression = variable_named(what, spec.given)
        reads = reads_of([expression])
        table = used_columns(spec.given, [read.column for read in reads.values()])
        data = read_columns(table, spec.table_rows, reads, rows)
        values, is_known = np.full(len(ids), np.nan), data.notna().all(axis=1).to_numpy()
        values[is_known] = Frame(data[is_known]).numbers(expression)
    else:
        raise BayespatialError(
            f"{name} takes a column's name or a Series by id, not a {type(what).__name__}."
        )
    if len(gaps := ids[~np.isfinite(values)]):
        raise BayespatialError(f"{name} is missing or infinite for ids {listing(gaps)}.")
    return values
