"""Data drawn from a model, with parameters that are given or come from its priors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias, overload

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, ArrayLike, Values
from bayespatial.base.checks import checked_value
from bayespatial.base.display import Shown
from bayespatial.base.draws import Draws, take
from bayespatial.base.errors import BayespatialError
from bayespatial.base.parallel import generator
from bayespatial.equation.report import reported
from bayespatial.equation.spec import Spec
from bayespatial.equation.specify import as_written, respecified, with_response
from bayespatial.equation.table import with_values
from bayespatial.gaussian.stack import Stack
from bayespatial.impacts.horizons import Horizon
from bayespatial.model import Model, model_of
from bayespatial.prediction.predict import PredictionSample
from bayespatial.prediction.prior import coefficient_rows, draw_coefficients, draw_hyperparameters
from bayespatial.prediction.scales import Scale
from bayespatial.priors.chooser import Priors
from bayespatial.results.curves import CurveEffect
from bayespatial.results.fit import Fit
from bayespatial.results.impacts import Names
from bayespatial.system.model import System
from bayespatial.system.simulation import SystemSimulation, system_simulations

_Given: TypeAlias = Mapping[str, float] | pd.Series | None


class Simulation(Shown):
    """One data set that `simulate` drew from a `Model`.

    Attributes
    ----------
    truth
        The parameters, under the rows of a summary.
    response
        The simulated response, as the formula has it, by id.
    data
        The table with that response filled in.
    model
        The same model on it, with the priors that it was drawn from.

    Examples
    --------
    >>> simulation = bsp.simulate(model, ml.summary()["estimate"], seed=1)
    >>> simulation.truth.round(2)
    rho                0.31
    sigma              0.23
    Intercept          2.13
    log(livingarea)    0.82
    age               -0.86
    Name: truth, dtype: float64
    """

    def __init__(self, source: Model, values: Values, y: Array, given: Spec) -> None:
        self._source, self._values, self._given = source, values, given
        spec = source.spec
        self.response = pd.Series(
            spec.family.typed(y), spec.seen_rows.ids, name=spec.response.label
        )
        self.truth = reported(spec, values).iloc[0].rename("truth")

    @cached_property
    def model(self) -> Model:
        """The same `Model` on the simulated data, with the priors that they were drawn from."""
        given, drawn = self._given, self._source.spec
        spec = replace(
            drawn, options=given.options, priors=Priors({**given.priors, **drawn.priors})
        )
        return model_of(with_response(spec, self.response.to_numpy(float, copy=True)))

    @property
    def data(self) -> pd.DataFrame:
        """The fitted rows with the simulated response in its column, and a panel's other rows."""
        spec = self._source.spec
        column = spec.family.as_column(self.response.to_numpy())
        table = with_values(spec.given[spec.is_seen], spec.response, column)
        return spec.with_unfitted(table) if spec.rows.is_panel or spec.unseen else table

    @cached_property
    def _fit(self) -> Fit:
        return Fit(self._source, "truth", Draws(self._values))

    def impacts(
        self, variables: Names = None, *, horizon: Horizon = 0, scale: Scale = "response"
    ) -> pd.Series:
        """The true average impacts.

        Parameters
        ----------
        variables, horizon, scale
            As in `Fit.impacts`.

        Returns
        -------
        pandas.Series
            Under the rows of `fit.impacts()`.

        Examples
        --------
        >>> panel.impacts("x", horizon="long").round(2)
        variable  effect
        x         direct      1.75
                  indirect    1.59
                  total       3.33
        Name: truth, dtype: float64
        """
        return self._fit.impacts(variables, horizon=horizon, scale=scale)["estimate"].rename(
            "truth"
        )

    def curve(
        self,
        variable: str,
        effect: CurveEffect = "partial",
        at: ArrayLike | None = None,
        *,
        scale: Scale = "response",
    ) -> pd.Series:
        """The true response to a variable along its range.

        Parameters
        ----------
        variable, effect, at, scale
            As in `Fit.curve`.

        Returns
        -------
        pandas.Series
            Under the rows of `fit.curve()`.

        Examples
        --------
        >>> panel.curve("x", "total", at=[0, 1]).round(2)
        x
        0.0   -0.01
        1.0    1.42
        Name: truth, dtype: float64
        """
        return self._fit.curve(variable, effect, at, scale=scale)["estimate"].rename("truth")

    def fixed_effects(self, variable: str | None = None) -> pd.Series:
        """The true effects of one fe() term.

        Parameters
        ----------
        variable
            What stands inside fe(). It can be left out if there is one such term.

        Returns
        -------
        pandas.Series
            By group, as in `fit.fixed_effects()`.

        Examples
        --------
        >>> true, found = panel.fixed_effects("id"), panel_fit.fixed_effects("id")["estimate"]
        >>> print(len(true), true.corr(found).round(1))
        293 1.0
        """
        return self._fit.fixed_effects(variable)["estimate"].rename("truth")

    def weight_curve(self, at: ArrayLike | None = None, term: str | None = None) -> pd.Series:
        """The true weight that a `Decay` gives to each distance.

        Parameters
        ----------
        at, term
            As in `Fit.weight_curve`.

        Returns
        -------
        pandas.Series
            By distance.

        Examples
        --------
        >>> decay = bsp.Decay.from_coords(houses, xy, k=1, scale=500, center=True)
        >>> learned = bsp.Model(formula, houses, lag=decay)
        >>> simulation = bsp.simulate(learned, {"rho": 0.5, "sigma": 0.3}, seed=1)
        >>> simulation.weight_curve(at=[500, 2000]).round(3)
        distance
        500.0     0.026
        2000.0    0.006
        Name: truth, dtype: float64
        """
        return self._fit.weight_curve(at, term)["estimate"].rename("truth")

    def _facts(self) -> tuple[str, dict[str, str]]:
        return f"Simulation: {self._source.acronym}", self._source.spec.description()

    def _shown_table(self) -> pd.DataFrame:
        return self.truth.to_frame()


@overload
def simulate(
    model: Model, values: _Given = ..., *, replications: None = ..., seed: int | None = ...
) -> Simulation: ...
@overload
def simulate(
    model: Model, values: _Given = ..., *, replications: int, seed: int | None = ...
) -> list[Simulation]: ...
@overload
def simulate(
    model: System, values: _Given = ..., *, replications: None = ..., seed: int | None = ...
) -> SystemSimulation: ...
@overload
def simulate(
    model: System, values: _Given = ..., *, replications: int, seed: int | None = ...
) -> list[SystemSimulation]: ...
def simulate(
    model: Model | System,
    values: _Given = None,
    *,
    replications: int | None = None,
    seed: int | None = None,
) -> Simulation | SystemSimulation | Sequence[Simulation | SystemSimulation]:
    """Draw data from a model, with parameters that you give or that come from its priors.

    They follow the formula as written, without the controls that a fit adds: Poisson and binomial
    counts have a `dispersion` only if you give one. Endogenous regressors are drawn from their
    first stages.

    Parameters
    ----------
    model
        A `Model` or a `System`. Its data supply the exogenous regressors.
    values
        Parameters to fix, by their rows in a summary, as in `{"rho": 0.5, "x": 1.0}`. All others
        are drawn from the model's priors, afresh for each replication.
    replications
        How many data sets to draw, for a list of them.
    seed
        One seed gives one result.

    Returns
    -------
    Simulation or SystemSimulation
        With `replications`, a list of them.

    Examples
    --------
    >>> values = {"rho": 0.5, "sigma": 0.3, "Intercept": 2, "log(livingarea)": 0.5, "age": -1}
    >>> simulation = bsp.simulate(model, values, seed=1)
    >>> simulation.model.estimate("ml").summary().loc[["rho", "age"]].round(2)
    SAR  estimate    sd  lower  upper
    rho      0.52  0.04   0.44   0.59
    age     -1.12  0.09  -1.30  -0.94
    """
    if not isinstance(model, Model | System):
        raise BayespatialError(f"simulate takes a Model or a System, not {type(model).__name__}.")
    if replications is not None:
        limits.check_repetitions("replications", replications, 4 * len(model.spec.data) + 500)
    out: Sequence[Simulation | SystemSimulation]
    if isinstance(model, Model):
        out = _simulations(model, values, replications or 1, seed)
    else:
        out = system_simulations(model.spec, values, replications or 1, seed)
    return out[0] if replications is None else out


def _simulations(model: Model, given: _Given, number: int, seed: int | None) -> list[Simulation]:
    model.spec.check_result("simulate")
    rng, original, out = generator(seed), model.spec, []
    model = model_of(spec := _without_additions(original, given))
    given, stack = _checked(spec, given), Stack(spec)
    with numerical_work():
        hyperparameters = draw_hyperparameters(spec, number, given, rng)
        for k in range(number):
            source, one = model, take(hyperparameters, slice(k, k + 1))
            values = one | draw_coefficients(stack, one, given, rng)
            if spec.stages:  # the outcome's priors depend on the regressors, so those come first
                source = _with_new_regressors(model, values, rng)
                again = draw_coefficients(Stack(source.spec), one, given, rng)
                values |= {n: v for n, v in again.items() if not n.startswith("first_stage")}
            y = PredictionSample(source.spec).replicate(values, rng)[0]
            out.append(Simulation(source, values, y, original))
    return out


def _without_additions(spec: Spec, given: _Given) -> Spec:
    """A nugget stays if its size is given, or its prior."""
    names = {p.name for p in spec.family.parameters}
    is_given = isinstance(given, Mapping | pd.Series) and any(name in given for name in names)
    if spec.family.added and not is_given and names <= spec.default_priors:
        spec = respecified(spec, nugget=False)
    return as_written(spec)


def _checked(spec: Spec, given: _Given) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise BayespatialError('values= takes a dict, such as {"rho": 0.5, "sigma": 1.0}.')
    bounds = {row: (-np.inf, np.inf) for rows in coefficient_rows(spec) for row in rows}
    bounds |= {row: p.bounds for p in spec.parameters if p.reported for row in p.rows}
    aliases = {f"{stage.expression.label}: sigma": stage.sigma.name for stage in spec.stages}
    named = {aliases.get(typed, typed): value for typed, value in given.items()}
    if all(row in named for p in spec.family.parameters for row in p.rows):
        starts = {p.name: np.array([p.start]) for p in spec.family.parameters}
        derived = spec.family.derived(starts, np.zeros(1))  # a whole summary has these rows too
        named = {name: value for name, value in named.items() if name not in derived}
    return {name: checked_value(name, value, bounds, "model") for name, value in named.items()}


def _with_new_regressors(model: Model, values: Values, rng: np.random.Generator) -> Model:
    spec = model.spec
    table, errors = spec.fitted_rows(), list[Array]()
    for stage in spec.stages:
        error = values[stage.sigma.name] * spec.design.within(rng.standard_normal(spec.n))
        if stage.earlier:
            error += values[stage.earlier.name][0] @ errors
        errors.append(error)
        columns = stage.columns()
        mean = columns[:, :-1] @ stage.regression.gathered(values)[0]
        mean += stage.regression.response - columns[:, -1]  # what fe() terms absorb stays
        table = with_values(table, stage.expression, mean + error)
    return model_of(with_response(spec, spec.y, table))
