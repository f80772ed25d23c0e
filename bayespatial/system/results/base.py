"""A system's coefficients at each row, which every other table is built from."""

import copy
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_text
from bayespatial.base.errors import (
    BayespatialError,
    suggestion,
)
from bayespatial.base.summaries import Labels, normal_table, summarize
from bayespatial.results.result import Result
from bayespatial.system.equation import slope_columns
from bayespatial.system.spec import SystemSpec
from bayespatial.terms.coefficients import effect_columns
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame


class SystemResult(Result):
    """Tables have the columns estimate, sd, lower and upper. Labels read "equation: term".

    A subclass gives `_designs`, and the draws of their `_coefficients` and of `_rho`. Tables by row
    use `_some` of those. In a reference estimate, the first draw is the estimate itself.
    """

    spec: SystemSpec
    _has_point: bool
    _designs: list[Design]
    _coefficients: list[Array]
    _rho: Array | None  # draws by equations, under a spatial lag
    _some: Array
    _has_medians = False  # whether a posterior's estimates are medians, and not means

    def __init__(self, spec: SystemSpec) -> None:
        self.spec, self._equations = spec, spec.equations

    def _spaced(self, most: int) -> Array:
        """The positions of at most so many draws."""
        return np.unique(np.linspace(0, len(self._coefficients[0]) - 1, most).astype(int))

    def _fewer(self) -> Self:
        """The same fit, for work that factors a matrix of all the rows at each draw."""
        other, most = copy.copy(self), 1000 if len(self.spec.data) <= 1000 else 400
        other._some = min(self._some, self._spaced(most), key=len)
        return other

    @property
    def _is_spatial(self) -> bool:
        return self._rho is not None or any(design.has_lags for design in self._designs)

    def _apply(self, j: int, columns: Array) -> Array:
        """From columns of an equation's design to draws by rows."""
        limits.check_dense(3 * len(self._some) * len(columns), "A table by row", "Use fewer rows.")
        used = np.flatnonzero(columns.any(axis=0))
        with numerical_work():
            return self._coefficients[j][np.ix_(self._some, used)] @ columns[:, used].T

    def _derivative(self, j: int, term: str, moderator: Expression) -> Array:
        raise BayespatialError(f"{self.method!r} has constant coefficients, so no derivatives.")

    def _slope(self, j: int, variable: Expression) -> Array:
        """Of an equation's right-hand side."""
        design = self._designs[j]
        return self._apply(j, slope_columns(design, design.frame, variable))

    def _table(self, values: Array, index: Labels, prob: float) -> pd.DataFrame:
        if not self._has_point:
            medians = np.median(values, axis=0) if self._has_medians else None
            return summarize(values, index, prob, medians)
        return normal_table(values[0], values[1:].std(axis=0, ddof=1), index, prob)

    def _signed_table(self, values: Array, index: Labels, prob: float) -> pd.DataFrame:
        table = self._table(values, index, prob)
        return table if self._has_point else table.assign(p_positive=(values > 0).mean(axis=0))

    def _ratio_table(self, values: Array, index: Labels, prob: float, plain: Array) -> pd.DataFrame:
        """For what (I - Lambda)^-1 multiplies, whose distribution may have no mean.

        A column that is its `plain` one was not changed by that, and keeps the interval it has.
        """
        if not self._has_point:
            return summarize(values, index, prob, moments=False)
        table = summarize(values[1:], index, prob, values[0], moments=False)
        is_plain = np.abs(values - plain).max(axis=0) <= 1e-9 * values.std(axis=0)
        table.loc[is_plain] = self._table(values, index, prob).loc[is_plain].to_numpy()
        return table

    def _term(self, label: str) -> tuple[int, str]:
        equations = enumerate(self._equations)
        known = {f"{e.name}: {term}": (j, term) for j, e in equations for term in e.terms}
        packed = {name.replace(": ", ":", 1): value for name, value in known.items()}
        if not isinstance(label, str) or label not in (known | packed):
            raise BayespatialError(
                f'The system has no coefficient {label!r}; a label reads "equation: term". '
                f"{suggestion(label, known)}"
            )
        return (known | packed)[label]

    def _moderator(self, j: int, name: str | None) -> Expression:
        check_text("over= or derivative", name)
        blocks = self._equations[j].design.smooths
        known = {e.label: e for b in blocks if b.function != "re" for e in b.moderators}
        if name is None and len(known) == 1:
            return next(iter(known.values()))
        if name not in known:
            hint = suggestion(name, known) if known else "It has none."
            raise BayespatialError(
                f"Name a continuous moderator of equation {self._equations[j].name!r}. {hint}"
            )
        return known[name]

    def _row_draws(self, term: str, derivative: str | None = None) -> Array:
        j, name = self._term(term)
        if derivative is None:
            return self._apply(j, effect_columns(self._designs[j], name))
        return self._derivative(j, name, self._moderator(j, derivative))

    def coefficients(
        self, term: str, *, derivative: str | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient at each row of the data.

        Parameters
        ----------
        term
            Its label, as "equation: term".
        derivative
            A continuous moderator, for the coefficient's derivative in it.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By row: estimate, sd, lower and upper. A posterior's derivatives also have p_positive,
            the probability of a slope above 0.

        Examples
        --------
        >>> gmm.coefficients("growth: fdi")[["estimate"]].head(3).round(2)
           estimate
        0      0.50
        1      0.89
        2      0.94
        """
        table = self._table if derivative is None else self._signed_table
        return table(self._row_draws(term, derivative), self.spec.data.index, prob)

    def _links(self, frames: list[Frame] | None = None) -> Array:
        """Lambda, as draws by rows by equations by equations."""
        responses = [equation.response for equation in self._equations]
        frames = frames or [design.frame for design in self._designs]
        shape = self._apply(0, self._designs[0].columns(frames[0])).shape + (len(responses),) * 2
        limits.check_dense(3.0 * np.prod(shape), "The feedback between equations", "Fit fewer.")
        out = np.zeros(shape)
        for j, (equation, design) in enumerate(zip(self._equations, self._designs)):
            for variable, link in zip(equation.endogenous, equation.links(design, frames[j])):
                if variable in responses:
                    effect = self._apply(j, link) + self._new_groups(j, frames[j], variable)
                    out[..., j, responses.index(variable)] = effect
        return out

    def _terms(self, frames: list[Frame]) -> Array:
        """The sum of each equation's terms but for fe() and the lag: draws by rows by equations."""
        pairs = enumerate(zip(self._designs, frames))
        sides = [self._apply(j, d.columns(f)) + self._new_groups(j, f) for j, (d, f) in pairs]
        return np.stack(sides, axis=-1)

    def _new_groups(
        self, j: int, frame: Frame, variable: Expression | None = None
    ) -> Array | float:
        """What groups that were not fitted add to a right-hand side, or to its slope."""
        return 0.0


def group_means(values: Array, codes: Array) -> Array:
    shares = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
    return (shares @ values.T).T
