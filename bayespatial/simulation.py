"""Data drawn from a model, with parameters that are given or come from its priors."""

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.display import Shown
from bayespatial.base.draws import take
from bayespatial.base.errors import BayespatialError, DataWarning, check_count, suggestion
from bayespatial.base.parallel import one_thread
from bayespatial.equation.report import dimensions, reported
from bayespatial.equation.spec import Spec
from bayespatial.prediction.predict import World, in_blocks
from bayespatial.priors import Values
from bayespatial.results.fit import Fit
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import find_column

if TYPE_CHECKING:
    from bayespatial.model import Model

_INVERSES: dict[str | None, Any] = {"log": np.exp, "log1p": np.expm1}


class Simulation(Shown):
    """One data set. `model` is the same model on it, with the priors that it was drawn from."""

    def __init__(self, source: "Model", values: Values, y: Array) -> None:
        self._source, self._values = source, values
        spec = source._spec
        self.response = pd.Series(y, spec.ids, name=spec.response.label)
        self.truth = reported(spec, values).iloc[0].rename("truth")

    @cached_property
    def model(self) -> "Model":
        return _quietly_rebuilt(self._source, self.response.to_numpy(copy=True))

    @property
    def data(self) -> pd.DataFrame:
        """The fitted rows, with the simulated response in its column."""
        spec = self._source._spec
        return _with_values(spec.fitted_rows(), spec.response, self.response.to_numpy())

    @cached_property
    def _fit(self) -> Fit:
        return Fit(self._source, "truth", self._values, 1)

    def impacts(self, variables: str | Iterable[str] | None = None) -> pd.Series:
        """The true average impacts, under the rows of `fit.impacts()`."""
        return self._fit.impacts(variables)["estimate"].rename("truth")

    def curve(self, variable: str, effect: str = "partial", at: Any = None) -> pd.Series:
        return self._fit.curve(variable, effect, at)["estimate"].rename("truth")

    def weight_curve(self, at: Any = None, term: str | None = None) -> pd.Series:
        return self._fit.weight_curve(at, term)["estimate"].rename("truth")

    def _facts(self) -> tuple[str, dict[str, str]]:
        return f"Simulation: {self._source.acronym}", self._source._description()

    def _shown_table(self) -> pd.DataFrame:
        return self.truth.to_frame()


def simulate(
    model: Any,
    values: Mapping[str, float] | None = None,
    *,
    replications: int | None = None,
    seed: int | None = None,
) -> Any:
    """A Simulation from a Model or a System, or with `replications` a list of them.

    `values` fixes parameters by their rows in a summary, as in {"rho": 0.5, "x": 1.0}. All others
    are drawn from the model's priors, afresh for each replication. Endogenous regressors are drawn
    from their first stages.
    """
    if replications is not None:
        check_count("replications", replications)
    if not hasattr(model, "_simulate"):
        raise BayespatialError(f"simulate takes a Model or a System, not {type(model).__name__}.")
    return model._simulate(values, replications, seed)


def simulate_model(model: "Model", given: Any, replications: int | None, seed: int | None) -> Any:
    rng, spec, out = np.random.default_rng(seed), model._spec, []
    given = _checked(spec, given)
    with one_thread():
        hyperparameters = _hyperparameters(spec, replications or 1, given, rng)
        for k in range(replications or 1):
            source, values = model, take(hyperparameters, slice(k, k + 1))
            if spec.stages:
                # The outcome's priors depend on the regressors, so those are drawn first.
                values |= _coefficients(model, values, given, rng)
                source = _with_new_regressors(model, values, rng)
                values |= _coefficients(source, values, given, rng, only_main=True)
            else:
                values |= _coefficients(model, values, given, rng)
            out.append(Simulation(source, values, World(source._spec).replicate(values, rng)[0]))
    return out[0] if replications is None else out


def prior_predictive(model: "Model", draws: int, seed: int | None) -> Any:
    from bayespatial.base import compat

    check_count("draws", draws)
    spec, rng = model._spec, np.random.default_rng(seed)
    limits.check_dense(2 * draws * spec.n, "The replicates", "Pass a smaller draws=.")
    with one_thread():
        values = _hyperparameters(spec, draws, {}, rng)
        values |= _coefficients(model, values, {}, rng)
        (y,) = in_blocks(World(spec).replicate, values, spec.n, rng)
    axes = dimensions(spec)
    return compat.container(
        {
            "prior": compat.dataset({name: v[None] for name, v in values.items()}, *axes),
            "prior_predictive": compat.dataset({"y": y[None]}, *axes),
            "observed_data": compat.dataset({"y": spec.y.copy()}, *axes, sampled=False),
        }
    )


def _coefficient_rows(spec: Spec) -> list[dict[str, int]]:
    """For each regression, its linear coefficients' positions by their rows in a summary."""
    tags = ["", *(f"{stage.expression.label}: " for stage in spec.stages)]
    return [{tag + r.names[j]: j for j in r.linear} for tag, r in zip(tags, spec.regressions)]


def _checked(spec: Spec, given: Any) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise BayespatialError('values= takes a dict, such as {"rho": 0.5, "sigma": 1.0}.')
    bounds = {row: (-np.inf, np.inf) for rows in _coefficient_rows(spec) for row in rows}
    bounds |= {row: p.bounds for p in spec.parameters if p.reported for row in p.rows}
    aliases = {f"{stage.expression.label}: sigma": stage.sigma.name for stage in spec.stages}
    out = {}
    for typed, value in given.items():
        if (name := aliases.get(typed, typed)) not in bounds:
            raise BayespatialError(
                f"The model has no parameter {name!r} to fix. {suggestion(name, bounds)}"
            )
        low, high = bounds[name]
        if not isinstance(value, int | float | np.number) or not low < value < high:
            raise BayespatialError(f"{name}={value!r} must be a number in ({low:g}, {high:g}).")
        out[name] = float(value)
    return out


def _hyperparameters(
    spec: Spec, draws: int, given: dict[str, float], rng: np.random.Generator
) -> Values:
    import pymc as pm

    from bayespatial.base import compat
    from bayespatial.likelihood.graph.variables import variable

    with compat.quiet(), pm.Model():
        variables = [variable(parameter) for parameter in spec.parameters]
        drawn = pm.draw(variables, draws, random_seed=rng, mode="FAST_COMPILE")
    values = {}
    for parameter, own in zip(spec.parameters, drawn):
        own = np.array(own, dtype=float).reshape(draws, parameter.size)
        fixed = np.isin(parameter.rows, list(given))
        own[:, fixed] = [given[row] for row in parameter.rows if row in given]
        if parameter.priors[0].family == "Dirichlet":
            _fill_simplex(own, fixed, parameter.name)
        values[parameter.name] = own if parameter.dim else own[:, 0]
    if spec.lag and spec.lag.learned:
        values["direction"] = spec.lag.evaluate(values, values["rho"])[0]
    return values


def _fill_simplex(shares: Array, fixed: Array, name: str) -> None:
    left = 1 - shares[0, fixed].sum()
    if shares.min() < 0 or left < -1e-9 or (fixed.all() and left > 1e-9):
        raise BayespatialError(f"The values of {name} must be positive and add up to 1.")
    if not fixed.all():
        shares[:, ~fixed] *= max(left, 0) / shares[:, ~fixed].sum(axis=1, keepdims=True)


def _coefficients(
    model: "Model",
    values: Values,
    given: dict[str, float],
    rng: np.random.Generator,
    only_main: bool = False,
) -> Values:
    spec, stack, draws = model._spec, model._stack, len(values["sigma"])
    values, rows, pieces = dict(values), _coefficient_rows(spec), []
    for regression, own_rows in zip(spec.regressions, rows):
        with np.errstate(divide="ignore"):  # coefficients with other priors are among the values
            sds = np.nan_to_num(regression.precision(values) ** -0.5, posinf=0.0)
        own = regression.prior_mean + sds * rng.standard_normal((draws, regression.size))
        for row in own_rows.keys() & given.keys():
            own[:, own_rows[row]] = given[row]
            if own_rows[row] in regression.sampled:
                values[regression.sampled_name(own_rows[row])] = own[:, own_rows[row]]
        pieces.append(own)
    out: Values = {}
    drawn = stack.coefficients(np.hstack(pieces)[:, stack.order], values)
    for regression, own_rows, own in zip(spec.regressions[: 1 if only_main else None], rows, drawn):
        for row in own_rows.keys() & given.keys():  # undoing the centring moved the intercept
            own[:, own_rows[row]] = given[row]
        out |= regression.named(own)
    return out


def _with_new_regressors(model: "Model", values: Values, rng: np.random.Generator) -> "Model":
    spec = model._spec
    table, errors = spec.fitted_rows(), []  # type: ignore[var-annotated]
    for stage in spec.stages:
        error = values[stage.sigma.name] * rng.standard_normal(spec.n)
        if stage.earlier:
            error += values[stage.earlier.name][0] @ errors
        errors.append(error)
        mean = stage.regression.design.times(stage.regression.gathered(values)[0])
        table = _with_values(table, stage.expression, mean + error)
    return _quietly_rebuilt(model, spec.y, table)


def _quietly_rebuilt(model: "Model", y: Array, table: pd.DataFrame | None = None) -> "Model":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the model was built
        return model._with_response(y, table)


def _with_values(table: pd.DataFrame, expression: Expression, values: Array) -> pd.DataFrame:
    """A copy of the table in which a column, or the log of one, has these values."""
    if expression.function in _INVERSES and len(expression.arguments) == 1:
        return _with_values(table, expression.arguments[0], _INVERSES[expression.function](values))
    if expression.column is None:
        raise BayespatialError(
            f"{expression.label} cannot be solved for a column of the data. Compute it as a column "
            "of its own, and use that in the formula."
        )
    table = table.copy()
    table[find_column(table, expression.column)] = values
    return table
