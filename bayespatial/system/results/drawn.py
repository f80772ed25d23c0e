"""What follows from draws of a system's parameters, whether sampled or simulated."""

from collections.abc import Iterator
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.checks import checked_grid, warn_of_idle
from bayespatial.base.draws import Draws
from bayespatial.base.errors import BayespatialError
from bayespatial.base.summaries import summarize
from bayespatial.prediction.predict import group_effects
from bayespatial.system.equation import Equation
from bayespatial.system.results.fit import SystemFit
from bayespatial.system.results.taxonomy import ROPE
from bayespatial.system.spec import SystemSpec
from bayespatial.system.structure import Structure
from bayespatial.tables.kinds import as_days
from bayespatial.terms.coefficients import block_effect, effect_columns
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.smooth import Smooth

ROW_NUMBERS = 4_000_000  # the most draws times rows that a table by row is built from


class SystemDraws(SystemFit):
    """`draws` hold the variables of `Structure`. `seed` fixes the effects of new groups."""

    _has_point = False

    def __init__(self, spec: SystemSpec, draws: Draws, seed: int) -> None:
        super().__init__(spec)
        self.draws, self._seed, self._structure = draws, seed, Structure(spec.equations)
        self._designs = [equation.design for equation in self._equations]
        self._coefficients = self._structure.coefficients(draws.values)
        self._rho = draws.values.get("rho")
        self._some = self._spaced(max(100 * draws.chains, ROW_NUMBERS // len(spec.data)))

    def _spaced(self, most: int) -> Array:
        return self.draws.spaced(max(1, most // self.draws.chains))

    def _new_groups(
        self, j: int, frame: Frame, variable: Expression | None = None
    ) -> Array | float:
        out: Array | float = 0.0
        for k, block in enumerate(self._designs[j].blocks):
            if (columns := block.new_groups(frame, variable)) is not None:
                label = f"{self._equations[j].name}: tau[{block.penalty_names[0]}]"
                tau = self._reported[label].to_numpy()[self._some]
                rng = np.random.default_rng([self._seed, j, k])  # the same for a term and its slope
                out = out + group_effects(tau, len(tau), columns.shape[1], rng) @ columns.T
        return out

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
            for equation, draws in zip(self._equations, self._coefficients)
            for term, values in zip(equation.terms, equation.averages @ draws.T)
        }

    def _row_labels(self) -> dict[str, list[str]]:
        """Of the variables beside the coefficients, in the order of the summary."""
        coords = {dim: np.asarray(each).tolist() for dim, each in self._structure.coords.items()}
        labels = {name: [f"{e}: {name}" for e in coords["equation"]] for name in ("rho", "sigma")}
        return labels | {"corr": coords["pair"], "nu": ["nu"], "tau": coords["smoothing"]}

    @cached_property
    def _reported(self) -> pd.DataFrame:
        columns, values = dict(self._averages), self.draws.values
        for name, labels in self._row_labels().items():
            if labels and name in values:
                columns |= zip(labels, values[name].reshape(len(self.draws), -1).T, strict=True)
        return pd.DataFrame(columns)

    def parameter_draws(self) -> pd.DataFrame:
        """The draws behind the rows of the summary.

        Returns
        -------
        pandas.DataFrame
            One row a draw, chain after chain, with a column for each parameter.

        Examples
        --------
        >>> draws = system_fit.parameter_draws()
        >>> print((draws["growth: fdi"] > 0).mean())  # the probability of a positive mean effect
        1.0
        """
        return self._reported.copy()

    def variation(self, *, rope: float = ROPE, prob: float = 0.95) -> pd.DataFrame:
        """Whether each coefficient varies with each moderator of its s(), te() and re() terms.

        The measure is the sd, over the rows, of that moderator's part of the coefficient. The
        intercept is taken at the means of the regressors that `varying=` acts on.

        Parameters
        ----------
        rope
            The largest such sd that counts as none, in sds of the response for an sd of the
            regressor.
        prob
            The probability of the intervals, and the least that a verdict needs.

        Returns
        -------
        pandas.DataFrame
            By coefficient and moderator: that sd's estimate (a median), sd, lower and upper; the
            rope in the coefficient's units; p_varies, the probability of an sd above it; and the
            verdict, "varies", "constant" or "unclear".

        Examples
        --------
        >>> system_fit.variation().loc[("growth: fdi", "corruption"), "verdict"]
        'varies'
        """
        if isinstance(rope, bool) or not isinstance(rope, Real) or not 0 < rope < np.inf:
            raise BayespatialError(f"rope={rope!r} must be a number above 0, such as {ROPE}.")
        spreads, ropes = {}, []
        for equation, draws in zip(self._equations, self._coefficients):
            for term, moderator, columns, size in _varying_parts(equation):
                used = np.flatnonzero(columns.any(axis=0))
                root = np.linalg.qr(columns[:, used] - columns[:, used].mean(axis=0), "r")
                norms = np.linalg.norm(draws[:, used] @ root.T, axis=1)
                spreads[f"{equation.name}: {term}", moderator] = norms / np.sqrt(len(columns))
                ropes.append(rope * equation.y.std() / size)
        if not spreads:
            raise BayespatialError("No coefficient of this system may vary. See varying=.")
        values = np.column_stack(list(spreads.values()))
        index = pd.MultiIndex.from_tuples(list(spreads), names=["coefficient", "moderator"])
        table, above = summarize(values, index, prob, moments=False), (values > ropes).mean(axis=0)
        words = np.select([above >= prob, 1 - above >= prob], ["varies", "constant"], "unclear")
        return table.assign(rope=ropes, p_varies=above, verdict=words)

    def curve(
        self, term: str, over: str | None = None, at: ArrayLike | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient along a continuous moderator, averaged over the other moderators.

        Parameters
        ----------
        term
            Its label, as "equation: term". For "equation: x", where x has a smooth and no
            coefficient, the curve is that smooth, centred.
        over
            The moderator. It can be left out if the equation has one that is continuous.
        at
            Its values; by default an even grid over the data.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By value of the moderator: estimate, sd, lower and upper.

        Examples
        --------
        >>> system_fit.curve("growth: fdi", at=[0.2, 0.8])[["estimate"]].round(1)
                    estimate
        corruption
        0.2              0.8
        0.8              0.4
        """
        smooths = {
            f"{equation.name}: {block.moderators[0].label}": (j, block.moderators[0].label)
            for j, equation in enumerate(self._equations)
            for block in equation.constant.smooths
            if block.by is None and block.function == "s"
        }
        is_smooth = isinstance(term, str) and term in smooths and term not in self._averages
        warn_of_idle(
            "on the curve of a smooth", over=is_smooth and over not in (None, smooths[term][1])
        )
        j, name = smooths[term] if is_smooth else self._term(term)
        design, moderator = self._designs[j], self._moderator(j, name if is_smooth else over)
        x = design.frame.numbers(moderator)
        even = np.linspace(x.min(), x.max(), 50)
        at = as_days(at) if at is not None and moderator.key in design.frame.dates else at
        grid = checked_grid(even if at is None else at, "finite numbers")
        size = len(grid) * (3 * len(self.draws) + design.size)
        limits.check_dense(size, f"A curve at {len(grid):,} points", "Pass a shorter at=.")
        frames = (design.frame.replacing({moderator: np.full(design.n, value)}) for value in grid)
        if is_smooth:
            columns = np.array([design.columns(frame).mean(axis=0) for frame in frames])
            columns -= design.matrix().mean(axis=0)
        else:
            columns = np.array([effect_columns(design, name, f).mean(axis=0) for f in frames])
        index = pd.Index(grid, name=moderator.label)
        return self._table(self._coefficients[j] @ columns.T, index, prob)


def _varying_parts(equation: Equation) -> Iterator[tuple[str, str, Array, float]]:
    """A term, a moderator, the columns of its part of the coefficient, and the regressor's sd."""
    design, frame = equation.design, equation.design.frame
    regressors = {block.by.name: block.by.values(frame) for block in design.smooths if block.by}
    regressors |= {n: x for n, x in zip(design.names, design.matrix().T) if n in equation.terms}
    for term in dict.fromkeys(["Intercept", *equation.terms]):
        parts: dict[str, Array] = {}
        for block, where in design:
            if not isinstance(block, Smooth) or (block.by and term == "Intercept"):
                continue
            if (part := block_effect(design, block, term, frame)) is not None and part.any():
                label = ", ".join(moderator.label for moderator in block.moderators)
                parts.setdefault(label, np.zeros((design.n, design.size)))[:, where] = part
        size = 1.0 if term == "Intercept" else float(regressors[term].std()) or 1.0
        yield from ((term, label, columns, size) for label, columns in parts.items())
