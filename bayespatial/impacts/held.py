"""A model's rows with other values of the regressors, each held at one value."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.errors import BayespatialError
from bayespatial.equation.spec import Spec
from bayespatial.impacts.curves import grid_of
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame, is_numeric

Held: TypeAlias = Mapping[str, Hashable]  # by column or variable


def held_at(spec: Spec, at: Held) -> Frame:
    """With every row at these values. A column takes its lags in time along."""
    if not isinstance(at, Mapping) or not at or not all(map(pd.api.types.is_scalar, at.values())):
        raise BayespatialError('at= takes one value for each of some variables, as {"z": 1.0}.')
    design, frame = spec.design, spec.design.frame
    moderators = [e for block in design.smooths for e in block.moderators]
    used = {column for e in design.regressors + moderators for column in e.columns}
    for name, value in at.items():
        lags = [lag for lag, read in spec.reads.items() if read.column == name and lag in used]
        if lags and not is_numeric(frame.value(Expression.of_column(lags[0]))):
            if not (levels := frame.data[lags[0]]).isin([value]).any():
                raise BayespatialError(f"at= holds {value!r}, which is no value of {name}.")
            for lag in lags:
                frame = frame.with_column(lag, pd.Series(value, levels.index, levels.dtype))
            continue
        for variable in list(map(Expression.of_column, lags)) or [design.numeric_variable(name)]:
            number = grid_of(design, variable, pd.Series([value]))[0]
            if lags and frame.data[variable.column].dtype.kind in "biuf":  # C() reads the column
                frame = frame.with_column(str(variable.column), pd.Series(value, frame.data.index))
            else:
                frame = frame.replacing({variable: np.full(frame.n, number)})
    return frame
