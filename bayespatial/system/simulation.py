"""Data drawn from a system, with the truth under the labels of a fit's tables."""

import copy
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.display import Shown
from bayespatial.base.errors import BayespatialError, BayespatialWarning, listing, suggestion
from bayespatial.base.parallel import one_thread, spawn_seeds
from bayespatial.equation import rows
from bayespatial.priors import Prior, Values
from bayespatial.simulation import _with_values
from bayespatial.system.generative import draw_parameters, draw_responses, settable
from bayespatial.system.model import System
from bayespatial.system.results.drawn import SystemDraws
from bayespatial.terms.expression import Expression


class SystemSimulation(Shown):
    """One data set. `model` is the same System on it, with the priors that it was drawn from."""

    def __init__(self, system: System, source: System, values: Values, data: pd.DataFrame) -> None:
        self._system, self._source, self._values, self._data = system, source, values, data

    @property
    def data(self) -> pd.DataFrame:
        """The fitted rows, with every endogenous variable simulated."""
        return self._data.copy()

    @cached_property
    def model(self) -> System:
        return _rebuilt(self._system, self._data, self._system.priors)

    @property
    def response(self) -> pd.DataFrame:
        return self._fit._responses()

    @cached_property
    def _fit(self) -> SystemDraws:
        values = {name: value[None] for name, value in self._values.items()}
        return SystemDraws(_moved(self._source, self._data), values, 1)

    @cached_property
    def truth(self) -> pd.Series:
        """Under the rows of a summary: a coefficient that varies is averaged over the rows."""
        truth, factors = self._fit._reported(0).iloc[0], self._source._parameters.factors
        if self._source.likelihood != self._system.likelihood and "nu" in self._values:
            labels = self._system._parameters.vectors["nu"].labels
            shared = pd.Series(self._values["nu"][0], labels)
            truth = pd.concat([truth.drop(f"{factors[0].name}: nu"), shared])
        apart = [f"corr[{a}, {b}]" for a, b in self._source._parameters.pairs_apart()]
        return truth.mask(truth.index.isin(apart), 0.0).rename("truth")

    def coefficients(self, term: str, *, derivative: str | None = None) -> pd.Series:
        return self._fit.coefficients(term, derivative=derivative)["estimate"].rename("truth")

    def curve(self, term: str, over: str | None = None, at: Any = None) -> pd.Series:
        return self._fit.curve(term, over, at)["estimate"].rename("truth")

    def impacts(self) -> pd.Series:
        """The true average impacts, under the rows of `fit.impacts()`."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BayespatialWarning)  # they are about uncertainty
            return self._fit.impacts()["estimate"].rename("truth")

    def _facts(self) -> tuple[str, dict[str, str]]:
        return (
            "Simulation of a system",
            self._source._description() | self._source._likelihood_facts(),
        )

    def _shown_table(self) -> pd.DataFrame:
        return self.truth.to_frame()


def simulate_system(system: System, given: Any, replications: int | None, seed: int | None) -> Any:
    if not isinstance(given, Mapping | pd.Series | None):
        raise BayespatialError('values= takes a dict, such as {"demand: price": -1.0}.')
    given = {} if given is None else dict(given.items())
    source = _generating(system, given)
    given, seeds = _checked(system, source, given), spawn_seeds(seed, 2 * (replications or 1))
    with one_thread():
        out = [_one(system, source, given, *pair) for pair in zip(seeds[::2], seeds[1::2])]
    return out[0] if replications is None else out


def _one(
    system: System, source: System, given: dict[str, float], first: int, second: int
) -> SystemSimulation:
    def draw(source: System) -> tuple[Values, pd.DataFrame]:
        values = draw_parameters(source._parameters, given, first)
        return values, _filled(source, draw_responses(source._parameters, values, second))

    values, data = draw(source)
    if source.likelihood == "limited" and any(e.endogenous for e in source._equations):
        # Priors hold at the regressors' means. The same seeds give the same regressors again.
        source = _rebuilt(source, data, source.priors)
        values, data = draw(source)
    return SystemSimulation(system, source, values, data)


def _generating(system: System, given: dict[str, Any]) -> System:
    """Limited information describes a response twice if it is also a regressor, so it cannot
    generate it. Nor has it the errors' correlations as parameters. The full description does both.
    """
    parameters, responses = system._parameters, {e.response for e in system._equations}
    variables = [r.variable for factor in parameters.factors for r in factor.regressions]
    twice = len(set(variables)) < len(variables)
    if parameters.full or not (twice or given.keys() - settable(parameters).keys()):
        return system
    if outside := dict.fromkeys(v.label for v in variables if v not in responses):
        if not twice:
            return system
        raise BayespatialError(
            f"Simulating this system needs an equation for every endogenous variable. Add one "
            f"for {listing(outside)}."
        )
    names = _rebuilt(system, system._table, {}, likelihood="full").priors
    priors = {name: prior for name, prior in system.priors.items() if name in names}
    if "nu" in parameters.vectors:
        priors["nu"] = parameters.vectors["nu"].priors[0]
    return _rebuilt(system, system._table, priors, likelihood="full")


def _checked(system: System, source: System, given: dict[str, Any]) -> dict[str, float]:
    bounds = settable(source._parameters)
    out: dict[str, float] = {}
    tails = [
        s._parameters.vectors["nu"].labels or [] if s._student else [] for s in (system, source)
    ]
    aliases = dict.fromkeys(["nu", *(tails[0] if source is not system else [])], tails[1])
    for typed, value in given.items():
        for name in aliases.get(typed) or [typed]:
            if name not in bounds:
                raise BayespatialError(
                    f"The system has no parameter {name!r} to fix. {suggestion(name, bounds)}"
                )
            low, high = bounds[name]
            number = isinstance(value, int | float | np.number)
            if not number or not (low < value < high or (value == 0 and ": tau[" in name)):
                raise BayespatialError(f"{name}={value!r} must be a number in ({low:g}, {high:g}).")
            if out.setdefault(name, float(value)) != value:
                raise BayespatialError("Equations that are simulated together share one nu.")
    return out


def _filled(system: System, responses: dict[Expression, Array]) -> pd.DataFrame:
    data = system._table
    for variable, values in responses.items():
        data = _with_values(data, variable, values)
    return data


def _rebuilt(
    system: System, data: pd.DataFrame, priors: Mapping[str, Prior], **changes: Any
) -> System:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayespatialWarning)  # they were given when it was built
        return System(data=data, priors=priors, **system._arguments | changes)


def _moved(system: System, data: pd.DataFrame) -> System:
    """On new responses, with the old centres, which the drawn coefficients belong to."""
    out = copy.copy(system)
    out._table, out._data = data, rows.used_columns(data, system._data.columns)
    out._equations = [copy.copy(equation) for equation in system._equations]
    for equation in out._equations:
        design = equation.design = copy.copy(equation.design)
        design.frame = design.frame_for(out._data)
        vars(design).pop("_whole", None)
        equation.y = design.frame.numbers(equation.response)
    return out
