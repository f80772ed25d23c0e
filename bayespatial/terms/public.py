"""The columns and penalties of a smooth, for users' own PyMC models."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.base.foreign import TensorVariable
from bayespatial.terms.bases import BasisName
from bayespatial.terms.design import Design
from bayespatial.terms.formula import parse


@dataclass(frozen=True)
class SmoothBasis:
    """f = fixed @ b + random @ u, centred on the data, with u_j ~ Normal(0, sd(tau)_j).

    `fixed` holds what the penalty leaves free (the straight line, for a P-spline), scaled to sd 1.
    `penalties` has a row for each smoothing parameter, and tau is the typical size of random @ u.
    """

    fixed: Array
    random: Array
    penalties: Array
    _design: Design = field(repr=False)

    def sd(self, tau: Array | TensorVariable) -> Array | TensorVariable:
        """The prior sds of u, for an array or a PyMC variable with one tau for each variable."""
        return (tau[:, None] ** -2.0 * self.penalties).sum(axis=0) ** -0.5

    def at(self, *variables: ArrayLike) -> "SmoothBasis":
        """The same functions at other values."""
        if len(variables) != len(self.penalties):
            raise BayespatialError(f"at() needs {len(self.penalties)} variables, as basis() had.")
        frame = self._design.frame_for(_table(variables))
        for sentence in self._design.extrapolated(frame):
            warn(sentence)
        return _split(self._design, self._design.columns(frame))


def basis(
    *variables: ArrayLike, k: int | Sequence[int] | None = None, basis: BasisName = "pspline"
) -> SmoothBasis:
    """The basis that s() builds for one variable, and te() for several."""
    table = _table(variables)
    options = f"basis={basis!r}" + ("" if k is None else f", k={np.asarray(k).tolist()!r}")
    call = f"{'s' if len(variables) == 1 else 'te'}({', '.join(table.columns)}, {options})"
    design = Design.of(parse(call, response=False), table)
    return _split(design, design.matrix())


def _table(variables: tuple[ArrayLike, ...]) -> pd.DataFrame:
    arrays = [np.asarray(variable) for variable in variables]
    if not arrays or any(a.ndim != 1 or len(a) != len(arrays[0]) for a in arrays):
        raise BayespatialError("A basis takes one or more vectors of the same length.")
    return pd.DataFrame({f"x{j + 1}": array for j, array in enumerate(arrays)})


def _split(design: Design, columns: Array) -> SmoothBasis:
    penalised = design.penalties.any(axis=0)
    free = np.flatnonzero(~penalised)[1:]  # the first is the intercept
    fixed = columns[:, free] / design.matrix()[:, free].std(axis=0)
    return SmoothBasis(fixed, columns[:, penalised], design.penalties[:, penalised], design)
