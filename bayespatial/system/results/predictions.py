"""A system's predictions, residuals and fixed effects."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice
from bayespatial.base.errors import (
    BayespatialError,
    warn,
)
from bayespatial.diagnostics.residuals import Residual
from bayespatial.equation.table import complete_rows, identified, used_columns
from bayespatial.system.results.base import SystemResult
from bayespatial.system.results.multipliers import SystemMultipliers
from bayespatial.tables.kinds import Table
from bayespatial.terms.frame import Frame

Form: TypeAlias = Literal["reduced", "structural"]


class SystemPredictions(SystemResult):
    def _frames(self, data: pd.DataFrame | None = None) -> list[Frame]:
        return [d.frame if data is None else d.frame_for(data) for d in self._designs]

    def _before_effects(self, frames: list[Frame]) -> Array:
        if self.spec.lag is None or self._rho is None:
            return self._terms(frames)
        lags = self.spec.lag.matrix @ self.spec.responses().to_numpy()
        return self._terms(frames) + self._rho[self._some, None] * lags

    def _effects(self) -> dict[int, Array]:
        """By equation, draws of its fe() effects: the projection of each draw's residuals.

        Resampled rows of the errors add the effects' own uncertainty, but not to an estimate.
        """
        held = {j: d.projection for j, d in enumerate(self._designs) if d.projection}
        if not held:
            return {}
        left = self.spec.responses().to_numpy() - self._before_effects(self._frames())
        (draws, n, _), out = left.shape, {}
        rows = np.random.default_rng(0).integers(n, size=(n, draws))
        is_drawn = np.arange(draws) >= (self._has_point or draws == 1)
        for j, projection in held.items():
            errors = np.take_along_axis(projection.within(left[..., j].T), rows, axis=0)
            errors *= is_drawn * np.sqrt(n / (n - projection.rank))
            out[j] = projection.normalised(projection.coefficients(left[..., j].T + errors).T)
        return out

    def _right_hand_sides(self, frames: list[Frame]) -> Array:
        """Draws by rows by equations."""
        out = self._before_effects(frames)
        for j, effects in self._effects().items():
            assert (absorbed := self._designs[j].absorbed) is not None
            out[..., j] += effects @ absorbed.columns(frames[j]).T
        return out

    def fixed_effects(
        self, equation: str, variable: str | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """The effects that one fe() term of an equation absorbs.

        The first fe() term holds the intercept. Each later one's effects average 0 over the rows.

        Parameters
        ----------
        equation
            The equation's name.
        variable
            What stands inside fe(). It can be left out if the equation has one such term.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By group: estimate, sd, lower and upper.

        Examples
        --------
        >>> within = equations | {"growth": "growth ~ fdi + saving + fe(region)"}
        >>> bsp.System(within, countries).estimate("2sls").fixed_effects("growth").index.tolist()
        ['north', 'south']
        """
        names = [e.name for e in self._equations]
        check_choice("equation", equation, names)
        if not (absorbed := self._designs[j := names.index(equation)].absorbed):
            raise BayespatialError(f"Equation {equation!r} has no fe() term.")
        groups, where = absorbed.groups(variable)
        absorbed.warn_if_disconnected("This table is one of many ways to split those sums.")
        return self._table(self._effects()[j][:, where], groups, prob)

    def predict(
        self, new: Table | None = None, kind: Form = "reduced", *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Expected responses, without the errors' own spread.

        Parameters
        ----------
        new
            A table of other rows; by default the fitted ones. A `LocalEstimate` takes none, nor
            does a system with a spatial lag or W() terms.
        kind
            "reduced" solves the system from the exogenous variables. "structural" is each
            right-hand side at the observed values of the other responses, and of any spatial lag.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By equation and row: estimate, sd, lower and upper.

        Examples
        --------
        >>> new = pd.DataFrame({"saving": [1.0], "schooling": [0.0], "corruption": [0.5]})
        >>> system_fit.predict(new)[["estimate"]].round(1)
                    estimate
        equation
        growth   0       1.2
        fdi      0       0.4
        """
        check_choice("kind", kind, ["reduced", "structural"])
        return self._by_row(None if new is None else self._new_rows(new, kind), kind, prob)

    def residuals(
        self, kind: Form | Residual = "structural", *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Each response less what `predict` gives, by equation and row.

        Parameters
        ----------
        kind
            "structural" gives each equation's own errors, and "reduced" those of the solved system.
            A Model calls them "filtered" and "raw", and so may you.
        prob
            Of the intervals.

        Returns
        -------
        pandas.DataFrame
            With the columns estimate, sd, lower and upper.

        Examples
        --------
        >>> gmm.residuals()["estimate"].groupby("equation").std().round(2)
        equation
        fdi       0.46
        growth    0.43
        Name: estimate, dtype: float64
        """
        check_choice("kind", kind, ["structural", "reduced", "filtered", "raw"])
        table = self._by_row(None, "reduced" if kind in ("reduced", "raw") else "structural", prob)
        y, ends = np.concatenate([e.y for e in self._equations]), ["estimate", "upper", "lower"]
        table[["estimate", "lower", "upper"]] = y[:, None] - table[ends].to_numpy()
        return table

    def _by_row(self, data: pd.DataFrame | None, kind: Form, prob: float) -> pd.DataFrame:
        fit = self._fewer() if kind == "reduced" and self._rho is not None else self
        frames = self._frames(data)
        sides, index = fit._right_hand_sides(frames), frames[0].data.index
        if kind == "reduced":
            y = np.column_stack([frames[0].numbers(e.response) for e in self._equations])
            rho = None if fit._rho is None else fit._rho[fit._some]
            with numerical_work():
                multipliers = SystemMultipliers(self.spec.lag, rho)
                solved = y + multipliers.solved(fit._links(frames), sides - y)
        tables = {
            e.name: self._ratio_table(solved[..., j], index, prob, sides[..., j])
            if kind == "reduced"
            else self._table(sides[..., j], index, prob)
            for j, e in enumerate(self._equations)
        }
        return pd.concat(tables, names=["equation"])

    def _new_rows(self, new: Table, kind: str) -> pd.DataFrame:
        if self._is_spatial:
            raise BayespatialError(
                "A system with lag= or W() terms predicts only the rows that it was fitted to, "
                "since new ones have no place in its weights. Leave new out, or see impacts()."
            )
        fitted, new = self.spec.data, identified(new, None)
        formulas = [f for e in self._equations for f in (e.formula, e.varying) if f]
        responses = [c for e in self._equations for c in e.response.columns]
        needed = [c for f in formulas for c in replace(f, response=None).columns]
        # Any value will do for a response that cancels, as all do in the reduced form.
        spare = {c for c in responses if kind == "reduced" or c not in needed}
        new = new.assign(**{c: fitted[c].iloc[0] for c in spare})
        data = complete_rows(used_columns(new, [*needed, *responses]), "raise")
        pairs = zip(self._designs, self._frames(data))
        for sentence in dict.fromkeys(s for d, frame in pairs for s in d.extrapolated(frame)):
            warn(sentence)
        return data
