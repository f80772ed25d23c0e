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
    """The columns and penalties of a smooth, from `basis`.

    The smooth is `fixed @ b + random @ u`, centred on the data, where u is normal around 0 with the
    sds `sd(tau)`. tau is the typical size of `random @ u`.

    Attributes
    ----------
    fixed
        The columns that the penalty leaves free (the straight line, for a P-spline), scaled to sd
        1.
    random
        The penalised columns.
    penalties
        A row for each smoothing parameter, and a column for each of `random`.

    Examples
    --------
    >>> age = bsp.basis(houses["age"], k=8)
    >>> age.fixed.shape, age.random.shape, age.penalties.shape
    ((293, 1), (293, 6), (1, 6))
    """

    fixed: Array
    random: Array
    penalties: Array
    _design: Design = field(repr=False)

    def sd(self, tau: Array | TensorVariable) -> Array | TensorVariable:
        """The prior sds of u, the coefficients of `random`.

        Parameters
        ----------
        tau
            An array or a PyMC variable, with one tau for each variable.

        Returns
        -------
        numpy.ndarray or TensorVariable
            One sd a column, of the same kind as `tau`.

        Examples
        --------
        >>> bsp.basis(houses["age"], k=6).sd(np.array([0.5])).round(2)
        array([1.3 , 0.51, 0.3 , 0.22])
        """
        return (tau[:, None] ** -2.0 * self.penalties).sum(axis=0) ** -0.5

    def at(self, *variables: ArrayLike) -> "SmoothBasis":
        """The same functions at other values.

        Parameters
        ----------
        *variables
            A vector for each variable that `basis` had. Values beyond its data get a warning.

        Returns
        -------
        SmoothBasis
            With a row for each of the values.

        Examples
        --------
        >>> bsp.basis(houses["age"], k=8).at([0.2, 0.5, 0.8]).random.shape
        (3, 6)
        """
        if len(variables) != len(self.penalties):
            raise BayespatialError(f"at() needs {len(self.penalties)} variables, as basis() had.")
        frame = self._design.frame_for(_table(variables))
        for sentence in self._design.extrapolated(frame):
            warn(sentence)
        return _split(self._design, self._design.columns(frame))


def basis(
    *variables: ArrayLike, k: int | Sequence[int] | None = None, basis: BasisName = "pspline"
) -> SmoothBasis:
    """The basis that `s()` builds for one variable, and `te()` for several.

    Parameters
    ----------
    *variables
        Vectors of one length.
    k
        The number of basis functions, or one for each variable; by default as in `s()` and `te()`.
    basis
        "pspline", "cyclic" or "laguerre", as in a formula.

    Returns
    -------
    SmoothBasis

    Examples
    --------
    >>> trend = bsp.basis(houses["east"], houses["north"], k=5)
    >>> trend.fixed.shape, trend.random.shape
    ((293, 3), (293, 21))
    """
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
