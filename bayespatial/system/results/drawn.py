"""What follows from draws of a system's parameters, whether sampled or simulated."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import (
    BayespatialError,
)
from bayespatial.base.parallel import one_thread
from bayespatial.base.summaries import summarize
from bayespatial.priors import Values
from bayespatial.system.densities import error_summaries
from bayespatial.system.model import System
from bayespatial.system.results.fit import SystemFit
from bayespatial.terms.expression import Expression
from bayespatial.terms.smooth import Smooth

ROW_NUMBERS = 4_000_000  # the most draws times rows that a table by row is built from


class SystemDraws(SystemFit):
    """The first axis of every array in `values` counts the draws, chain after chain."""

    _has_point = False

    def __init__(self, system: System, values: Values, chains: int) -> None:
        super().__init__(system)
        self._values, self._chains, length = values, chains, len(values["beta"]) // chains
        self._parameters = parameters = system._parameters
        self._designs = [equation.design for equation in self._equations]
        self._draws = [
            r.mean.in_design(r.mean.uncentred(parameters.coefficients(self._values, r.mean)))
            for r in parameters.structural
        ]
        each = min(length, max(100, ROW_NUMBERS // (len(system._data) * self._chains)))
        within = np.linspace(0, length - 1, each).round().astype(int)
        self._some = (length * np.arange(self._chains)[:, None] + within).ravel()

    def _apply(self, j: int, columns: Array) -> Array:
        used = np.flatnonzero(columns.any(axis=0))
        with one_thread():
            return self._draws[j][np.ix_(self._some, used)] @ columns[:, used].T

    def _derivative(self, j: int, term: str, moderator: Expression) -> Array:
        design = self._designs[j]
        columns = np.zeros((design.n, design.size))
        for block, where in design:
            if not isinstance(block, Smooth) or block.coefficient(design.frame, term) is None:
                continue
            slope = block.function_slope(design.frame, moderator)
            factor = -block.by.centre if block.by and block.by.name != term else 1.0
            columns[:, where] = 0 if slope is None else factor * slope
        return self._apply(j, columns)

    @cached_property
    def _averages(self) -> dict[str, Array]:
        return {
            f"{equation.name}: {term}": values
            for equation, draws in zip(self._equations, self._draws)
            for term, values in zip(equation.terms, equation.averages @ draws.T)
        }

    def _reported(self, seed: int) -> pd.DataFrame:
        """The draws of every row of a summary."""
        parameters = self._parameters
        with one_thread():
            columns = self._averages | error_summaries(parameters, self._values, seed)
        own = {
            name
            for r in parameters.structural
            for name in r.mean.tau_names
            if "tau[control[" not in name
        }
        for name in (name for name in ("nu", "tau") if name in self._values):
            labelled = zip(parameters.vectors[name].labels or [], self._values[name].T)
            columns |= {label: values for label, values in labelled if name == "nu" or label in own}
        return pd.DataFrame(columns)

    def curve(
        self, term: str, over: str | None = None, at: Any = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient along a continuous moderator, averaged over the other moderators.

        For "equation: x", where x has a smooth and no coefficient, it is that smooth, centred.
        """
        smooths = {
            f"{equation.name}: {block.moderators[0].label}": (j, block.moderators[0].label)
            for j, equation in enumerate(self._equations)
            for block in equation.constant.blocks
            if isinstance(block, Smooth) and block.by is None and block.function == "s"
        }
        is_smooth = term in smooths and term not in self._averages
        j, name = smooths[term] if is_smooth else self._term(term)
        design, moderator = self._designs[j], self._moderator(j, name if is_smooth else over)
        x = design.frame.numbers(moderator)
        grid = (
            np.linspace(x.min(), x.max(), 50)
            if at is None
            else np.atleast_1d(np.asarray(at, float))
        )
        if grid.ndim != 1 or not np.isfinite(grid).all():
            raise BayespatialError("at= must be a list of finite numbers.")
        frames = [design.frame.replacing({moderator: np.full(design.n, value)}) for value in grid]
        if is_smooth:
            columns = np.array([design.columns(frame).mean(axis=0) for frame in frames])
            columns -= design.matrix().mean(axis=0)
        else:
            columns = np.array([design.coefficient_columns(name, f).mean(axis=0) for f in frames])
        return summarize(self._draws[j] @ columns.T, pd.Index(grid, name=moderator.label), prob)
