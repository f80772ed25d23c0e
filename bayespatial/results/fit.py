"""The methods that a posterior and a reference estimate share."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.draws import take
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    check_choice,
    check_count,
    suggestion,
    warn,
)
from bayespatial.base.parallel import one_thread
from bayespatial.base.summaries import summarize, tails
from bayespatial.impacts import averages as impacts
from bayespatial.impacts import curves
from bayespatial.impacts.jacobian import pieces
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.impacts.pairs import Pairwise
from bayespatial.priors import Values
from bayespatial.results.plotting import Plotting
from bayespatial.results.predicting import Predicting
from bayespatial.terms.expression import Expression

if TYPE_CHECKING:
    from bayespatial.model import Model

UNIT_NUMBERS = 12_000_000  # the most draws times units that a table by unit is built from


class Fit(Predicting, Pairwise, Plotting):
    """Every table has the columns estimate, sd, lower and upper, equal-tailed at `prob`."""

    def __init__(
        self, model: "Model", method: str, draws: Values, chains: int, point: Values | None = None
    ) -> None:
        self.model, self.method = model, method
        self._spec, self._draws, self._chains, self._point = model._spec, draws, chains, point
        self._impact_cache: dict[Any, tuple[Array, Array | None, Array]] = {}

    def _responses(self) -> pd.DataFrame:
        return pd.DataFrame({self._spec.response.label: self._spec.y}, index=self._spec.ids)

    def _some(self, most: int | None) -> Values:
        """At most so many draws, as many from each chain, evenly spaced."""
        total = len(self._draws["sigma"])
        if most is None or most >= total:
            return self._draws
        check_count("draws", most, 2)
        length, each = total // self._chains, max(1, most // self._chains)
        within = np.linspace(0, length - 1, each).round().astype(int)
        return take(self._draws, (np.arange(self._chains)[:, None] * length + within).ravel())

    def _for_multipliers(self, draws: int | None) -> Values:
        """Learned weights need an inverse for every draw, so large models use fewer."""
        lag, n = self._spec.lag, self._spec.n
        usual = None if not (lag and lag.learned) or n <= 150 else 1000 if n <= 1000 else 400
        return self._some(usual if draws is None else draws)

    def _for_units(self, draws: int | None, n: int, usual: int = 4000) -> Values:
        return self._some(min(usual, max(200, UNIT_NUMBERS // n)) if draws is None else draws)

    def _evaluate(self, function: Callable[[Values], Array], draws: Values) -> tuple[Array, Any]:
        """A function's draws, and its value at the point estimate if there is one."""
        with one_thread():
            if self._point is None:
                return function(draws), None
            out = function({n: np.concatenate([self._point[n], v]) for n, v in draws.items()})
        return out[1:], out[0]

    def _table(
        self, function: Callable[[Values], Array], draws: Values, index: Any, prob: float
    ) -> pd.DataFrame:
        tails(prob)
        values, estimate = self._evaluate(function, draws)
        return summarize(values, index, prob, estimate)

    def _linear_table(self, columns: Array, draws: Values, index: Any, prob: float) -> pd.DataFrame:
        return self._table(
            lambda v: self._spec.weights_on_columns(v) @ columns.T, draws, index, prob
        )

    @cached_property
    def _multipliers(self) -> Multipliers:
        return impacts.multipliers_of(self._spec)

    def _impacts(self, variables: Any, draws: int | None) -> tuple[list[str], Array, Any, Array]:
        design = self._spec.design
        names = [variables] if isinstance(variables, str) else variables
        names = list(design.variables if names is None else names)
        if (key := (tuple(names), draws)) not in self._impact_cache:
            jacobians, errors = [pieces(design, design.variable(name)) for name in names], []

            def compute(values: Values) -> Array:
                out, error = impacts.average_impacts(
                    self._spec, self._multipliers, values, jacobians
                )
                errors.append(error)
                return out

            self._impact_cache[key] = (
                *self._evaluate(compute, self._for_multipliers(draws)),
                errors[0],
            )
        return names, *self._impact_cache[key]

    def impacts(
        self,
        variables: str | Iterable[str] | None = None,
        *,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Average direct, indirect and total impacts of each variable, through all its terms.

        Where traces are approximate, `attrs["trace_error"]` is the largest standard error that
        they leave in an impact, as a share of that impact's sd.
        """
        names, values, point, errors = self._impacts(variables, draws)
        index = pd.MultiIndex.from_product([names, impacts.EFFECTS], names=["variable", "effect"])
        estimate = None if point is None else point.ravel()
        table = summarize(values.reshape(len(values), -1), index, prob, estimate)
        sds = values[..., :2].std(axis=0).min(axis=-1)
        table.attrs["trace_error"] = worst = float(
            (errors / np.where(sds > 0, sds, 1)).max(initial=0)
        )
        if worst > 0.1:
            warn(
                f"The split into direct and indirect impacts rests on approximate traces, whose "
                f"error is up to {worst:.2f} of an impact's sd. Total impacts are exact.",
                ConvergenceWarning,
            )
        return table

    def impact_draws(
        self, variables: str | Iterable[str] | None = None, *, draws: int | None = None
    ) -> Any:
        """An ArviZ container whose posterior group holds direct, indirect and total by variable."""
        from bayespatial.base import compat

        names, values, _, _ = self._impacts(variables, draws)
        shape = (self._chains, len(values) // self._chains, len(names))
        arrays = {e: values[..., k].reshape(shape).copy() for k, e in enumerate(impacts.EFFECTS)}
        group = compat.dataset(arrays, dict.fromkeys(arrays, ["variable"]), {"variable": names})
        return compat.container({"posterior": group})

    def unit_impacts(
        self, variable: str, effect: str = "total", *, prob: float = 0.95, draws: int | None = None
    ) -> pd.DataFrame:
        """Each unit's impact, by `effect`.

        "direct" is that of its own variable on itself, and "indirect" (or "received") that of all
        the others' on it; "total" is their sum. "emitted" is that of its variable on the others.
        """
        check_choice("effect", effect, [*impacts.EFFECTS, "received", "emitted"])
        effect = "indirect" if effect == "received" else effect
        spec = self._spec
        jacobian = pieces(spec.design, spec.design.variable(variable))
        usual = len(self._for_multipliers(None)["sigma"])
        return self._table(
            lambda v: impacts.unit_impacts(spec, self._multipliers, v, jacobian, effect),
            self._for_units(draws, spec.n, usual),
            spec.ids,
            prob,
        )

    def curve(
        self,
        variable: str,
        effect: str = "partial",
        at: Any = None,
        *,
        method: str = "multiplier",
        over: str | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The response to a variable along its range, centred on the data.

        "partial" is the sum of its terms before the multiplier; "direct", "indirect" and "total"
        scale that by the average multiplier or, with method="smoothed", follow Basile et al.
        "coefficient" is a varying coefficient along its moderator, which `over` names if need be.
        """
        check_choice("effect", effect, ["partial", *impacts.EFFECTS, "coefficient"])
        check_choice("method", method, ["multiplier", "smoothed"])
        spec, design = self._spec, self._spec.design
        if effect == "coefficient":
            term, moderator = curves.coefficient_axes(design, variable, over)
            grid = curves.grid_of(design, moderator, at)
            columns = curves.coefficient_columns(design, term, moderator, grid)
            return self._linear_table(
                columns, self._draws, pd.Index(grid, name=moderator.label), prob
            )
        found = design.variable(variable, lags_too=effect == "partial")
        if not isinstance(found, Expression):
            raise BayespatialError(f"{variable} is a category, so it has impacts but no curve.")
        grid = curves.grid_of(design, found, at)

        def compute(values: Values) -> Array:
            if method == "smoothed" and effect != "partial":
                return curves.smoothed_curve(spec, self._multipliers, values, found, grid, effect)
            return curves.effect_curve(spec, lambda: self._multipliers, values, found, grid, effect)

        draws = self._draws if effect == "partial" else self._for_multipliers(None)
        return self._table(compute, draws, pd.Index(grid, name=found.label), prob)

    def coefficients(self, term: str, *, prob: float = 0.95) -> pd.DataFrame:
        """A linear term's coefficient at each row of the data, its varying parts included."""
        spec = self._spec
        by_label = {b.label: b.by.name for b in spec.design.blocks if getattr(b, "by", None)}  # type: ignore[attr-defined]
        columns = spec.design.coefficient_columns(by_label.get(term, term))
        return self._linear_table(columns, self._for_units(None, spec.n), spec.ids, prob)

    def term(self, label: str | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """One term's part of the right-hand side at each unit; by default the spatial trend."""
        spec = self._spec
        found = {block.label: (block, where) for block, where in spec.design}
        label = label or self._trend().label
        if label not in found:
            raise BayespatialError(f"The model has no term {label!r}. {suggestion(label, found)}")
        block, where = found[label]
        columns = block.columns(spec.design.frame)
        return self._table(
            lambda v: spec.weights_on_columns(v)[:, where] @ columns.T,
            self._for_units(None, spec.n),
            spec.ids,
            prob,
        )

    def pseudo_r2(self, kind: str = "reduced") -> float:
        """The squared correlation of y with S C b or, for "structural", with A y + C b."""
        check_choice("kind", kind, ["reduced", "structural"])
        spec = self._spec
        if kind == "reduced":
            predicted = spec.y - self.residuals("raw")["estimate"].to_numpy()
        else:
            values = self._point or self._draws
            predicted = spec.design.times(spec.weights_on_columns(values).mean(axis=0))
            predicted += spec.lagged_y @ spec.theta(values).mean(axis=0)
        varies = predicted.std() > 1e-9 * spec.y.std()
        return float(np.corrcoef(spec.y, predicted)[0, 1] ** 2) if varies else 0.0

    def weight_curve(
        self, at: Any = None, term: str | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """A Decay's weight by distance: g for the lag, or the function of one W(x) term."""
        spec = self._spec
        if spec.lag is None:
            raise BayespatialError("The model has no lag. Use a Decay as lag= to learn weights.")
        grid, tents = spec.lag.at_distances(at)
        index = pd.Index(grid, name="distance")
        if term is None:
            return self._table(lambda v: spec.theta(v) @ tents.T, self._draws, index, prob)
        parts = {part.label: part for part in spec.main.parts if part.through == "durbin_basis"}
        part = parts.get(term) or parts.get(f"W({term})")
        if part is None:
            hint = suggestion(term, parts) if parts else "The formula has no W(x) term."
            raise BayespatialError(f"{term!r} has no weight function of its own. {hint}")
        columns = np.zeros((len(grid), spec.design.size))
        columns[:, part.columns] = tents
        return self._linear_table(columns, self._draws, index, prob)
