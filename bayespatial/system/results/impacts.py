"""A system's impacts, through the other equations and through space."""

from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from bayespatial.base.arithmetic import explained, numerical_work
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice
from bayespatial.base.errors import (
    IdentificationWarning,
    warn,
)
from bayespatial.impacts.averages import impact_rows
from bayespatial.impacts.jacobian import pieces, pieces_between
from bayespatial.system.equation import feed_back, mentions
from bayespatial.system.results.base import SystemResult
from bayespatial.system.results.multipliers import SystemMultipliers, distinct_rows
from bayespatial.terms.block import Level
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame, is_numeric
from bayespatial.terms.variables import impact_variables

MOST_UNBOUNDED = 0.025  # of the draws: any more reach the ends of a 95% interval


class SystemImpacts(SystemResult):
    def _variables(self) -> dict[str, Expression | Level]:
        """What has an impact: all but the responses and the grouping variables."""
        designs = self._variable_designs()
        held = [(e, d) for d in designs for block in d.blocks for e in block.expressions]
        responses = [equation.response for equation in self._equations]
        numeric = [
            e for e, d in held if is_numeric(d.frame.value(e)) and not mentions(e, responses)
        ]
        levels = [level for d in designs for block in d.blocks for level in block.levels()]
        return impact_variables(numeric, designs[0].frame, levels)

    def _variable_designs(self) -> list[Design]:
        return self._designs

    def _level_effects(self, level: Level) -> tuple[Array, Array]:
        """Moving every row from the reference level to this one, with its errors as they are."""
        observed, ends = self._terms([design.frame for design in self._designs]), []
        for frames in self._ends(level):
            shift = self._terms(frames) - observed
            ends.append(np.array([shift, feed_back(self._links(frames), shift)]))
        direct, total = ends[0] - ends[1]
        return direct, total

    def _ends(self, level: Level) -> list[list[Frame]]:
        """The equations' frames with every row at that level, and at the reference."""
        return list(map(list, zip(*(level.frames(design.frame) for design in self._designs))))

    def _within_rows(self, links: Array, feeds_back: bool) -> Array:
        """Draws by equations by variables: the direct impact and the total."""
        multiplier, out = np.linalg.inv(np.eye(links.shape[-1]) - distinct_rows(links)), []
        for variable in self._variables().values():
            if isinstance(variable, Level):
                direct, total = self._level_effects(variable)
            else:
                direct = np.stack([self._slope(j, variable) for j in range(links.shape[-1])], -1)
                total = np.einsum("snjk,snk->snj", multiplier, direct)
            out.append([direct.mean(axis=1), (total if feeds_back else direct).mean(axis=1)])
        return np.reshape(out, (len(out), 2, len(links), links.shape[-1])).transpose(2, 3, 0, 1)

    def _through_space(self, links: Array, feeds_back: bool) -> Array:
        """The same where direct means on the row itself."""
        variables, designs = list(self._variables().values()), self._designs
        multipliers, b = self._multipliers(), [draws[self._some] for draws in self._coefficients]
        slopes = [[pieces(design, variable) for design in designs] for variable in variables]
        out = multipliers.impacts(links * feeds_back, slopes, b)
        for k, level in enumerate(variables):
            ends = self._ends(level) if feeds_back and isinstance(level, Level) else []
            moved = [self._links(frames) for frames in ends]
            if ends and not np.array_equal(
                moved[0], moved[1]
            ):  # each end then has a multiplier of its own
                out[:, :, k] = 0
                for sign, frames, at_end in zip((1, -1), ends, moved):
                    shifts = [pieces_between(d, level, d.frame, f) for d, f in zip(designs, frames)]
                    out[:, :, k] += sign * multipliers.impacts(at_end, [shifts], b)[:, :, 0]
        return out

    def _multipliers(self) -> SystemMultipliers:
        durbin = next((design.frame.durbin for design in self._designs if design.has_lags), None)
        rho = None if self._rho is None else self._rho[self._some]
        return SystemMultipliers(self.spec.lag, rho, durbin)

    def _impact_draws(self, links: Array, feeds_back: bool = True) -> Array:
        """Draws by "equation: variable" by effects."""
        found = (self._through_space if self._is_spatial else self._within_rows)(links, feeds_back)
        direct, total = np.moveaxis(found.reshape(len(links), -1, 2), -1, 0)
        # Where nothing spills over, the two differ by rounding alone.
        indirect = np.where(np.isclose(total, direct, 1e-12, 0), 0.0, total - direct)
        return np.stack([direct, indirect, total], axis=-1)

    @cached_property
    def _for_impacts(self) -> "SystemImpacts":
        is_slow = self._rho is not None and self._multipliers().is_slow(self._links())
        return self._fewer() if is_slow else self

    @cached_property
    @explained()
    def _impacts(self) -> tuple[list[str], Array, list[str]]:
        """Labels, draws by labels by effects, and the reasons to doubt them."""
        fit, doubts = self._for_impacts, []
        links = fit._links()
        positive = (np.linalg.det(np.eye(links.shape[-1]) - distinct_rows(links)) > 0).mean(axis=1)
        if (crossing := np.mean(positive != np.round(np.median(positive)))) > MOST_UNBOUNDED:
            doubts.append(
                f"det(I - Lambda) changes its sign in {crossing:.0%} of the draws, at one row or "
                "more. The data do not bound the feedback, so "
                f"{'the' if self._is_spatial else 'indirect and total'} impacts are unreliable."
            )
        if (
            self._rho is not None
            and (share := fit._multipliers().explosive(links)) > MOST_UNBOUNDED
        ):
            doubts.append(
                f"The spatial lags and the cross-effects together are explosive in {share:.0%} of "
                "the draws, so the impacts are unreliable."
            )
        labels = [f"{e.name}: {name}" for e in self._equations for name in self._variables()]
        with numerical_work():
            return labels, fit._impact_draws(links), doubts

    def impacts(
        self, *, through: Literal["all", "own", "others"] = "all", prob: float = 0.95
    ) -> pd.DataFrame:
        """Each variable's average impact on each response, after all feedback.

        Without weights, "direct" holds the other responses still, and "indirect" is the feedback
        through them. With `lag=` or W() terms, "direct" is the impact on the unit's own response,
        with all feedback, and "indirect" is the spillover to other units.

        A ratio need not have a mean, so a posterior's estimates are medians, and any fit's sd is
        half the width of the central 68%.

        Parameters
        ----------
        through
            "own" holds the other responses still everywhere, as a model of that equation alone
            does. "others" is the rest, which comes through the other equations.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By "equation: variable" and effect: estimate, sd, lower and upper.

        Examples
        --------
        >>> gmm.impacts().loc["growth: schooling", ["estimate"]].round(2)
                  estimate
        effect
        direct        0.00
        indirect      0.79
        total         0.79
        """
        check_choice("through", through, ["all", "own", "others"])
        labels, values, doubts = self._impacts
        for sentence in doubts if through != "own" or self._rho is not None else []:
            warn(sentence, IdentificationWarning)
        plain = np.repeat(values[..., 0], 3, axis=1) * (not self._is_spatial)
        if through != "all":
            with numerical_work():
                alone = self._for_impacts._impact_draws(self._for_impacts._links(), False)
            values = alone if through == "own" else values - alone
        return self._ratio_table(values.reshape(plain.shape), impact_rows(labels), prob, plain)

    def _impact_facts(self) -> dict[str, str]:
        meaning = "direct is on the unit itself, with all feedback; indirect is on other units"
        return {"impacts": meaning} if self._is_spatial else {}
