"""A fit beside refits in which one variable is made up."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice, check_count
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, warn
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.base.notices import noticing
from bayespatial.base.parallel import check_workers, generator, parallel_map, spawn_seeds
from bayespatial.base.progress import showing
from bayespatial.base.summaries import COLUMNS
from bayespatial.diagnostics.placebo import MadeUpTables, column_and_rows, compared
from bayespatial.impacts.averages import Effect
from bayespatial.impacts.horizons import Horizon
from bayespatial.prediction.scales import Scale
from bayespatial.results.curves import FitCurves
from bayespatial.weights.sources import ByPeriod, WeightsLike

if TYPE_CHECKING:
    from bayespatial.model import Model

Refit: TypeAlias = Callable[["Model", int], FitCurves]  # given a seed
FEWEST_REFITS = 19  # with fewer, no p-value reaches 0.05


def _made_up_impacts(
    model: "Model",
    tables: MadeUpTables,
    refit: Refit,
    options: dict[str, Any],
    rows: pd.Index,
    seed: int,
) -> Array | str:
    """The rows of one refit's impacts, or why there are none."""

    def impacts() -> pd.DataFrame:
        return refit(model._with_table(tables.draw(generator(seed))), seed).impacts(**options)

    try:
        found = noticing(impacts)[0].reindex(rows)[COLUMNS].to_numpy()
    except (BayespatialError, np.linalg.LinAlgError) as error:
        return str(error)
    return found if np.isfinite(found).all() and found[:, 1].all() else "An impact had no interval."


class FitPlacebo(FitCurves):
    def _refit(self) -> Refit:
        """What fits another model as this one was fitted."""
        raise NotImplementedError

    @property
    def _clusters(self) -> list[str]:
        return self.spec.options.get("cluster", [])

    def placebo(
        self,
        variable: str,
        refits: int = 99,
        *,
        weights: WeightsLike | ByPeriod | None = None,
        horizon: Horizon = 0,
        scale: Scale = "response",
        prob: float = 0.95,
        seed: int | None = 0,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """A variable's impacts, beside those of refits in which it is made up.

        A number is replaced by noise that is as smooth in space and time. A policy, which is a 0/1
        column or that of `event()`, is shuffled among the units with its dates, and stays as
        clustered on the map. An estimate is refitted with its own options, and a posterior with
        two short chains.

        Parameters
        ----------
        variable
            A column, or its row in `impacts`. It is replaced in every term that reads it.
        refits
            How many are made up. The smallest p-value is 1 / (refits + 1).
        weights
            The links over which it is as smooth. The default is that of `moran`. Without any, a
            policy is shuffled freely.
        horizon, scale, prob
            As in `impacts`.
        seed, n_jobs
            One seed gives one result, for any number of workers.
        progressbar
            Whether to show a bar.

        Returns
        -------
        pandas.DataFrame
            By variable and effect, the fit's estimate, sd, lower and upper. The central `prob` of
            the made-up estimates lies from placebo_lower to placebo_upper. p_value is the share of
            the fits, the real one included, whose estimate is at least as many sds from 0. found
            is the share of refits whose interval excludes 0, which should be near 1 - `prob`.
            refits counts those that are used, and failed the others. `attrs["estimates"]` and
            `attrs["sds"]` list them by row.

        Examples
        --------
        >>> table = ml.placebo("livingarea", 19, seed=1)
        >>> print(table.loc[("log(livingarea)", "direct"), "p_value"])
        0.05
        """
        check_count("refits", refits, FEWEST_REFITS)
        limits.check_repetitions("refits", refits, 12)
        check_workers(n_jobs)
        name, names = column_and_rows(self.spec, variable)
        options: dict[str, Any] = {
            "variables": names,
            "horizon": horizon,
            "scale": scale,
            "prob": prob,
        }
        real = self.impacts(**options)
        real = real[real["sd"] > 0]  # a model without spillovers has no indirect impact to test
        if real.empty:
            raise BayespatialError(f"The impacts of {name} have no intervals to compare.")
        first, *seeds = spawn_seeds(seed, refits + 1)
        tables = MadeUpTables(self.spec, name, weights, self._clusters, generator(first))
        task = partial(_made_up_impacts, self.model, tables, self._refit(), options, real.index)
        with showing(progressbar):
            outcomes = parallel_map(task, seeds, n_jobs, "Placebos")
        made_up = [each for each in outcomes if not isinstance(each, str)]
        if reasons := Counter(each for each in outcomes if isinstance(each, str)):
            failures = f"{reasons.total()} of {refits} refits failed"
            commonest = f"The commonest reason: {reasons.most_common(1)[0][0]}"
            if 2 * len(made_up) < refits:
                raise BayespatialError(f"{failures}. {commonest}")
            warn(f"{failures}, and are left out. {commonest}", ConvergenceWarning)
        return compared(real, np.array(made_up), reasons.total(), prob)

    def plot_placebo(
        self,
        placebo: pd.DataFrame | str,
        effect: Effect = "direct",
        *,
        variable: str | None = None,
        ax: OnAxes = None,
    ) -> Axes:
        """Draw the made-up impacts and the real one, each over its own sd.

        Parameters
        ----------
        placebo
            The table of `placebo`, or a variable for which to run it with its defaults.
        effect
            "direct", "indirect" or "total".
        variable
            Which of the table's variables, if it has several.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = ml.plot_placebo(ml.placebo("age", 19, seed=1), "indirect")
        """
        from bayespatial.plots.placebo import plot_placebo

        table = self.placebo(placebo) if isinstance(placebo, str) else placebo
        is_whole = isinstance(table, pd.DataFrame) and "sds" in table.attrs
        if not is_whole or table.index.nlevels != 2:
            raise BayespatialError("plot_placebo takes the whole table of placebo(), or a name.")
        names = table.index.unique(0)
        variable = names[0] if variable is None and len(names) == 1 else variable
        check_choice("variable", variable, names)
        check_choice("effect", effect, table.loc[variable].index)
        row = variable, effect
        made_up = np.divide(table.attrs["estimates"][row], table.attrs["sds"][row])
        return plot_placebo(table.loc[row], made_up, f"{effect} impact of {variable}", ax)
