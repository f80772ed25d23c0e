"""A policy's effects by the periods since its adoption, and the test of earlier trends."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespatial.base.checks import check_choice, check_text, names_in
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.impacts.averages import EFFECTS
from bayespatial.prediction.scales import Scale, scale_of
from bayespatial.results.curves import FitCurves
from bayespatial.results.impacts import Names
from bayespatial.terms.adoption import event_of
from bayespatial.terms.event import Event, events_of


class FitEvents(FitCurves):
    def _events(self, policy: str | None) -> list[Event]:
        """The terms of one policy, with and without W()."""
        check_text("policy", policy)
        every = [event for _, event in events_of(self.spec.design.blocks)]
        if not every:
            raise BayespatialError("The model has no event() term, as in y ~ event(first) + ....")
        found = [event for event in every if policy in (None, event.label, event.adoption.name)]
        if len({event.label for event in found}) != 1:
            raise BayespatialError(f"Name one policy: {listing(sorted({e.label for e in every}))}.")
        return found

    def event_study(
        self,
        policy: str | None = None,
        *,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The impacts of an `event()` term, by the periods since adoption.

        Each is an average over the rows that are so far from their adoption, so later ones rest on
        the early cohorts alone.

        Parameters
        ----------
        policy
            Such as "event(first)". It can be left out if the model has one.
        scale, prob, draws
            As in `impacts`.

        Returns
        -------
        pandas.DataFrame
            By (since, effect): estimate, sd, lower and upper. 0 is the first treated period, and
            `before=` in the formula adds negative ones.

        Examples
        --------
        >>> policy_fit.event_study().index.unique("since").tolist()
        [-2, -1, 0, 1, 2]
        """
        events = self._events(policy)
        times = sorted({since for event in events for since in event.event_times})
        parts = [event_of(events[0].variable, since).label for since in times]
        _, values, point, errors = self._impacts(parts, draws, [0], scale)
        rows = pd.MultiIndex.from_product([times, EFFECTS], names=["since", "effect"])
        return self._impact_table(values, point, errors, rows, prob)

    def trend_test(self, policy: str | None = None) -> pd.Series:
        """A Wald test that a policy had no effect in the periods before its adoption.

        There is one restriction for each period of `before=`, on the mean over the cohorts, and
        one more if `W(event())` has that period too.

        Parameters
        ----------
        policy
            As in `event_study`.

        Returns
        -------
        pandas.Series
            statistic (chi-square), df and p_value.

        Examples
        --------
        >>> int(policy_fit.trend_test()["df"])
        2
        """
        events, design, rows = self._events(policy), self.spec.design, []
        for block, where in design:
            if isinstance(event := block.unlagged, Event) and event in events:
                for since in (since for since in event.event_times if since < 0):
                    rows.append(np.zeros(design.size))
                    rows[-1][where] = event.average(event_of(event.variable, since))
        if not rows:
            raise BayespatialError(
                f"{events[0].label} has no earlier periods to test. Fit "
                f"event({events[0].adoption.name}, before=3)."
            )
        weights, means = self.spec.weights_on_columns, np.transpose(rows)
        drawn, point = self._evaluate(lambda v: weights(v) @ means, self.draws.values)
        centre = drawn.mean(axis=0) if point is None else point
        statistic = centre @ np.linalg.solve(np.atleast_2d(np.cov(drawn.T)), centre)
        return pd.Series(
            {"statistic": statistic, "df": len(rows), "p_value": chdtrc(len(rows), statistic)}
        )

    def plot_event_study(
        self,
        policy: str | None = None,
        effects: Names = None,
        *,
        scale: Scale = "response",
        ax: OnAxes = None,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> Axes:
        """Draw the table of `event_study`.

        Parameters
        ----------
        policy, scale, prob, draws
            As in `event_study`.
        effects
            Some of "direct", "indirect" and "total". By default the direct one, and the indirect
            one if the model has spillovers.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = policy_fit.plot_event_study()
        """
        from bayespatial.plots.intervals import plot_event_study

        table = self.event_study(policy, scale=scale, prob=prob, draws=draws)
        sizes = table["estimate"].abs().groupby(level="effect").max()
        usual = EFFECTS[: 1 + int(sizes["indirect"] > 1e-9 * sizes["direct"])]
        shown = usual if effects is None else list(names_in("effects", effects))
        for effect in shown:
            check_choice("effects", effect, EFFECTS)
        return plot_event_study(table, shown, scale_of(self.spec, scale).label, prob, ax)
