"""A model's data, weights, terms and priors, checked and aligned. Later layers read this."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.dependence.base import Dependence
from bayespatial.dependence.fixed import Fixed
from bayespatial.dependence.kinds import bind
from bayespatial.equation import endogenous, rows
from bayespatial.equation.noise import Noise, parse_noise
from bayespatial.equation.regression import Regression, check_response
from bayespatial.priors import Parameter, Priors, Values
from bayespatial.terms.block import ALL, Rows
from bayespatial.terms.design import Design
from bayespatial.terms.formula import parse

ROLES = ("lag", "error", "durbin")


class Spec:
    """(I - lambda M) ((I - A) y - C b) = controls + noise."""

    def __init__(
        self,
        formula: str,
        data: Any,
        sources: dict[str, Any],
        noise: str,
        varying: str | None,
        instruments: Any,
        priors: Any,
        id: str | None,
        missing: str,
        response: Array | None = None,
    ) -> None:
        self.options: dict[str, Any] = {"formula": formula, "noise": noise, "varying": varying}
        self.options["missing"] = missing
        self.id, self.formula = id, parse(formula)
        assert self.formula.response is not None
        self.response = self.formula.response
        self.varying = None if varying is None else parse(varying, response=False)
        table = rows.identified(data, id)
        self.given = data.set_axis(table.index).copy()  # for maps: coordinates and geometries
        named = endogenous.parse_instruments(instruments, table)
        self.options["instruments"] = instruments and {
            name: [given] if isinstance(given, str) else list(given)
            for name, given in instruments.items()
        }
        formulas = [self.formula, self.varying, parse_noise(noise)[1], *named.values()]
        self.columns = [column for f in formulas if f for column in f.columns]
        self.table = rows.used_columns(table, self.columns)  # with the rows that were dropped
        self.data = rows.complete_rows(self.table, missing)
        self.ids, self.n = self.data.index, len(self.data)
        self._bind_weights(sources)
        self.replaced_response = response
        self._build(named, Priors(priors))

    def _bind_weights(self, sources: dict[str, Any]) -> None:
        given = {role: sources[role] for role in ROLES if sources.get(role) is not None}
        if given:
            rows.check_unique(self.table.index)
        self.whole: dict[str, Dependence] = {}  # over the dropped rows too
        kept: dict[str, Dependence] = {}
        for role, source in given.items():
            twin = next((r for r in self.whole if given[r] is source), None)
            if twin and not self.whole[twin].learned:
                self.whole[role], kept[role] = self.whole[twin], kept[twin]
                continue
            on_kept_rows = getattr(source, "n", None) == self.n and getattr(source, "has_ids", 0)
            whole = self.whole[role] = bind(
                source, self.ids if on_kept_rows else self.table.index, role
            )
            kept[role] = whole if len(whole.ids) == self.n else whole.subset(self.ids)
        self.lag = kept.get("lag")
        self.error: Fixed | None = kept.get("error")  # type: ignore[assignment]
        self.durbin = kept.get("durbin") or self.lag or self.error
        self.dependence = kept

    def _build(self, named: dict[Any, Any], priors: Priors) -> None:
        family = self.durbin.family if self.durbin else None
        self.design = Design(self.formula, self.data, family, self.varying)
        y = self.replaced_response
        self.y = self.design.frame.numbers(self.response) if y is None else y
        check_response(self.y, self.response.label)
        self._check_terms()
        self._warn_of_islands()
        self.priors = priors
        self.parameters: list[Parameter] = []
        if self.lag:
            self.parameters += [
                self.lag.strength(priors, "rho"),
                *self.lag.shape_parameters(priors),
            ]
        self.lag_parameters = list(self.parameters)
        if self.error:
            self.parameters.append(self.error.strength(priors, "lambda"))
        spread = float(self.y.std())
        self.noise = Noise(str(self.options["noise"]), self.data, family, priors, spread)
        self.main = Regression(self.design, self.y, priors, self.lag)
        self.parameters += [*self.noise.parameters, *self.main.parameters()]
        self.instruments = endogenous.resolve_endogenous(named, self.design)
        self.stages = endogenous.first_stages(
            self.instruments, self.formula, self.main, family, priors, self.varying
        )
        self.control = endogenous.controls("", self.stages, spread, priors)
        self.parameters += [self.control] if self.control else []
        for stage in self.stages:
            self.parameters += [stage.sigma, *stage.regression.parameters()]
            self.parameters += [stage.earlier] if stage.earlier else []
        self.regressions = [self.main, *(stage.regression for stage in self.stages)]
        priors._check_all_used()

    def _check_terms(self) -> None:
        held = [e for block in self.design.blocks for e in block.expressions]
        if len(self.response.columns) == 1 and any(
            e.columns == self.response.columns for e in held
        ):
            raise BayespatialError(
                f"The response's column {self.response.columns[0]} is among the regressors too. "
                "For its spatial lag, pass lag= and leave it out of the terms."
            )
        sd_terms = parse_noise(str(self.options["noise"]))[1]
        if sd_terms and set(self.response.columns) <= set(sd_terms.columns):
            raise BayespatialError(
                f"noise= holds the response, {self.response.label}. The standard deviation may "
                "depend on regressors only."
            )
        if "durbin" in self.dependence and not self.has_durbin_terms:
            warn("durbin= has no effect, because the formula has no W(...) term.")

    def _warn_of_islands(self) -> None:
        if self.lag and len(islands := self.lag.islands()):
            warn(
                f"The weights have {count(len(islands), 'island')} (ids {listing(islands)}). An "
                "island's lag is 0, which makes it an outlier and distorts rho when the response "
                "is far from 0. Link each to its nearest unit (W.link_islands), or give the "
                "islands an intercept of their own with an indicator column."
            )

    @cached_property
    def has_durbin_terms(self) -> bool:
        held = [e for block in self.design.blocks for top in block.expressions for e in top.walk()]
        return bool(self.formula.lagged) or any(e.function == "W" for e in held)

    @cached_property
    def acronym(self) -> str:
        plain, durbin = {
            (False, False): ("linear model", "SLX"),
            (True, False): ("SAR", "SDM"),
            (False, True): ("SEM", "SDEM"),
            (True, True): ("SARSAR", "GNS"),
        }[self.lag is not None, self.error is not None]
        name = durbin if self.has_durbin_terms else plain
        if not any(block.is_smooth for block in self.design.blocks):
            return name
        return "PS" if name == "linear model" else f"PS-{name}"

    @cached_property
    def lagged_y(self) -> Array:
        """B_k y, units by k."""
        return self.lag.family.lag(self.y[:, None]) if self.lag else np.zeros((self.n, 0))

    @cached_property
    def mean_row_sums(self) -> Array:
        """Of each B_k."""
        return self.lag.family.values.sum(axis=0) / self.n if self.lag else np.zeros(0)

    def theta(self, values: Values) -> Array:
        """The weights of A on the B_k, draws by k."""
        if self.lag is None:
            return np.zeros((len(values["sigma"]), 0))
        return values["rho"][:, None] * values.get("direction", 1.0)

    def weights_on_columns(self, values: Values) -> Array:
        """b in C b, draws by columns."""
        return self.main.column_weights(self.main.gathered(values), values)

    def controls(self, values: Values, rows: Rows = ALL) -> Array | float:
        """The part of each innovation that the first-stage errors predict."""
        out: Array | float = 0.0
        for k, stage in enumerate(self.stages if "control" in values else []):
            first = stage.regression
            errors = first.response[rows] - first.gathered(values) @ first.design.matrix(rows).T
            out = out + values["control"][:, [k]] * errors
        return out

    def innovations(self, values: Values, rows: Rows = ALL, b: Array | None = None) -> Array:
        """What the model takes to be independent noise, draws by units."""
        b, theta = self.weights_on_columns(values) if b is None else b, self.theta(values)

        def disturbances(some: Rows) -> Array:
            return self.y[some] - theta @ self.lagged_y[some].T - b @ self.design.matrix(some).T

        out = disturbances(rows) - self.controls(values, rows)
        if self.error:
            links = self.error.matrix[rows]
            needed = np.unique(links.indices)
            out -= values["lambda"][:, None] * (links[:, needed] @ disturbances(needed).T).T
        return out

    def fitted_rows(self) -> pd.DataFrame:
        """The rows that are fitted, with all their columns."""
        return self.given[self.table.notna().all(axis=1).to_numpy()]

    def sources(self) -> dict[str, Any]:
        return {role: dependence.source() for role, dependence in self.whole.items()}

    def id_labels(self) -> pd.Index:
        """The ids as an ArviZ coordinate: flat, and numbers or text."""
        if self.ids.has_duplicates:
            return pd.RangeIndex(self.n)
        plain = self.ids.nlevels == 1 and self.ids.dtype.kind in "iuf"
        return pd.Index(
            np.asarray(self.ids) if plain else [str(i) for i in self.ids],
            dtype=None if plain else object,
        )
