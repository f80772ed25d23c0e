"""A model's data, weights, terms and priors, checked and aligned. Later layers read this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.notices import silenced
from bayespatial.base.numerics import explained
from bayespatial.dependence.base import Dependence, Source
from bayespatial.dependence.fixed import Fixed
from bayespatial.dependence.kinds import bind
from bayespatial.equation import endogenous, rows
from bayespatial.equation.identification import warn_if_unidentified, warn_of_zero
from bayespatial.equation.noise import Noise, parse_noise
from bayespatial.equation.regression import Regression, check_response
from bayespatial.equation.rows import Missing
from bayespatial.equation.scaling import Scaling, scaling_of
from bayespatial.priors import Parameter, PriorChooser, PriorLike, Priors
from bayespatial.tables.kinds import Table
from bayespatial.terms.block import ALL, Positions
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, parse
from bayespatial.terms.frame import Frame

_FrameOf: TypeAlias = Callable[[Design], Frame]  # other units, as each design reads them


class Options(TypedDict):
    """A Model's arguments that are plain data. Saved fits hold them under these names."""

    formula: str
    noise: str
    varying: str | None
    missing: Missing
    instruments: dict[str, list[str]] | None
    adjust: bool


@dataclass(frozen=True, eq=False)
class Spec:
    """(I - lambda M) ((I - A) y - C b) = controls + noise. `specify` builds one."""

    options: Options
    id: str | None
    formula: Formula
    response: Expression
    varying: Formula | None
    given: pd.DataFrame  # every column, for maps: coordinates and geometries
    table: pd.DataFrame  # the columns that are used, with the rows that were dropped
    whole: dict[str, Dependence]  # by role, over the dropped rows too
    dependence: dict[str, Dependence]
    design: Design
    y: Array
    replaced_response: Array | None  # y, where it was simulated and is not the table's
    noise: Noise
    main: Regression
    instruments: dict[Expression, Formula]
    stages: list[endogenous.FirstStage]
    control: Parameter | None
    lag_parameters: list[Parameter]
    parameters: list[Parameter]  # all that cannot be integrated out
    priors: Priors
    default_priors: set[str]

    @property
    def data(self) -> pd.DataFrame:
        return self.design.frame.data

    @property
    def ids(self) -> pd.Index:
        return self.data.index

    @property
    def n(self) -> int:
        return self.design.n

    @property
    def lag(self) -> Dependence | None:
        return self.dependence.get("lag")

    @property
    def fixed_lag(self) -> Fixed:
        """For code that has made sure of a known W."""
        assert isinstance(self.lag, Fixed)
        return self.lag

    @property
    def error(self) -> Fixed | None:
        error = self.dependence.get("error")
        return error if isinstance(error, Fixed) else None

    @property
    def durbin(self) -> Dependence | None:
        return durbin_of(self.dependence)

    @property
    def strengths(self) -> dict[str, Dependence]:
        """The lag and the spatial errors, where there are any, by their parameters' names."""
        return {name: d for name, d in (("rho", self.lag), ("lambda", self.error)) if d}

    @property
    def regressions(self) -> list[Regression]:
        return [self.main, *(stage.regression for stage in self.stages)]

    @property
    def explicit_parameters(self) -> list[Parameter]:
        """The vectors of the explicit graph whose elements may have priors of several families."""
        vectors = [p for p in self.parameters if p.dim]
        return vectors + [r.slopes for r in self.regressions if r.slopes]

    @property
    def endogenous_columns(self) -> set[str]:
        return {column for expression in self.instruments for column in expression.columns}

    @cached_property
    def scaling(self) -> Scaling | None:
        return scaling_of(self.main)

    @cached_property
    def weight_functions(self) -> dict[str, Array]:
        """The design's columns of each W(x) that has a weight function of its own."""
        if not (self.durbin and self.durbin.own_durbin):
            return {}
        return {
            name: np.arange(where.start + j, where.stop, len(block.names))
            for block, where in self.design
            if block.lagged and not block.is_smooth
            for j, name in enumerate(block.names)
        }

    @cached_property
    def acronym(self) -> str:
        plain, durbin = {
            (False, False): ("linear model", "SLX"),
            (True, False): ("SAR", "SDM"),
            (False, True): ("SEM", "SDEM"),
            (True, True): ("SARSAR", "GNS"),
        }[self.lag is not None, self.error is not None]
        name = durbin if self.design.has_lags else plain
        if not any(block.is_smooth for block in self.design.blocks):
            return name
        return "PS" if name == "linear model" else f"PS-{name}"

    @cached_property
    def lagged_y(self) -> Array:
        """B_k (y - origin), units by k."""
        if self.lag is None:
            return np.zeros((self.n, 0))
        return self.lag.matrices.lag(self.y[:, None] - self.origin)

    @cached_property
    def origin(self) -> float:
        """What is taken off the response before its lag. A simulated one leaves it as it was."""
        is_centred = self.lag and self.lag.matrices.centred
        return float(self.design.frame.numbers(self.response).mean()) if is_centred else 0.0

    @property
    def mean_lags(self) -> Array:
        """Of each B_k, if the response were its prior's mean in every row."""
        return (self.main.anchor - self.origin) * self.mean_row_sums

    @cached_property
    def mean_row_sums(self) -> Array:
        """Of each B_k."""
        return self.lag.matrices.values.sum(axis=0) / self.n if self.lag else np.zeros(0)

    def theta(self, values: Values) -> Array:
        """The weights of A on the B_k, draws by k."""
        if self.lag is None:
            return np.zeros((n_draws(values), 0))
        return values["rho"][:, None] * values.get("direction", 1.0)

    def weights_on_columns(self, values: Values) -> Array:
        """b in C b, draws by columns."""
        if "coefficients" in values:  # from an estimator that weighs the columns themselves
            return values["coefficients"]
        return self.main.column_weights(self.main.gathered(values), values)

    def trend(
        self, values: Values, b: Array, rows: Positions = ALL, frame: Frame | None = None
    ) -> Array:
        """C b, draws by units, with the absorbed effects if the values hold them."""
        design, out = self.design, self.design.fitted(b, frame, rows)
        if design.absorbed and "fe" in values:
            out += values["fe"] @ design.absorbed.columns(frame or design.frame)[rows].T
        return out

    def scales(self, rho: Array, direction: Array, logdet: Array) -> Values:
        """The factors of the priors that follow the multiplier, given log|I - A|."""
        return {"scales": self.scaling(rho, direction, logdet)} if self.scaling else {}

    def absorbed_sd(self, values: Values) -> Values:
        """The scale of the fe() terms' prior at each draw, if there are any."""
        if self.main.fe is None:
            return {}
        factor = values["scales"][:, self.scaling.of_absorbed] if self.scaling else 1.0
        return {"fe_sd": np.full(n_draws(values), self.main.fe.parameters["sigma"]) * factor}

    def absorbed_mean(self, values: Values) -> Array:
        """Their prior mean, which holds at the regressors' means as a default intercept's does."""
        level = self.main.anchor - self.theta(values) @ self.mean_lags
        return level - self.weights_on_columns(values) @ self.main.means

    def controls(
        self, values: Values, rows: Positions = ALL, frame_of: _FrameOf | None = None
    ) -> Array | float:
        """The part of each innovation that the first-stage errors predict."""
        out: Array | float = 0.0
        for k, stage in enumerate(self.stages if "control" in values else []):
            own = stage.columns(rows, frame_of(stage.regression.design) if frame_of else None)
            errors = own[:, -1] - stage.regression.gathered(values) @ own[:, :-1].T
            out = out + values["control"][:, [k]] * errors
        return out

    def innovations(self, values: Values, rows: Positions = ALL, b: Array | None = None) -> Array:
        """What the model takes to be independent noise, draws by units."""
        b, theta = self.weights_on_columns(values) if b is None else b, self.theta(values)

        def disturbances(some: Positions) -> Array:
            out = np.c_[np.ones(len(theta)), -theta] @ np.c_[self.y[some], self.lagged_y[some]].T
            return np.subtract(out, self.trend(values, b, some), out=out)

        out = disturbances(rows)
        if "control" in values:
            out -= self.controls(values, rows)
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
        labels = np.asarray(self.ids) if plain else [str(i) for i in self.ids]
        return pd.Index(labels, dtype=None if plain else object)

    def responses(self) -> pd.DataFrame:
        return pd.DataFrame({self.response.label: self.y}, index=self.ids)

    def description(self) -> dict[str, str]:
        dropped = len(self.table) - self.n
        facts = {"formula": self.options["formula"], "units": f"{self.n:,}"}
        facts["units"] += f" ({dropped:,} dropped)" if dropped else ""
        facts |= {role: dependence.description for role, dependence in self.dependence.items()}
        if dates := self.design.frame.dates:
            facts["dates"] = f"{listing(dates.values())}, in days since 1970-01-01"
        chosen = {name: self.options.get(name) for name in ("noise", "varying", "instruments")}
        if absorbed := self.design.absorbed:
            facts["absorbed"] = f"{count(absorbed.rank, 'effect')} of {listing(absorbed.labels)}"
        return facts | {name: str(value) for name, value in chosen.items() if value}

    def with_response(self, y: Array, table: pd.DataFrame | None = None) -> "Spec":
        """The same terms, weights and priors on another response, and perhaps other regressors."""
        sources = {role: dependence.source() for role, dependence in self.dependence.items()}
        data = self.fitted_rows() if table is None else table
        with silenced():
            return specify(self.options, data, sources, self.priors, replaced_response=y)


@explained()
def specify(
    options: Options,
    given: Table,
    sources: Mapping[str, Source | None],
    priors: Mapping[str, PriorLike] | None = None,
    id: str | None = None,
    replaced_response: Array | None = None,
) -> Spec:
    """Check a model's arguments, align its weights with its rows, and choose its priors."""
    formula, text = parse(options["formula"]), options["varying"]
    assert formula.response is not None
    response, varying = formula.response, None if text is None else parse(text, response=False)
    table = given = rows.identified(given, id).copy()
    named = {
        endogenous.variable_named(name, table): endogenous.instrument_terms(name, texts, table)
        for name, texts in (options["instruments"] or {}).items()
    }
    scale = parse_noise(options["noise"])[1]
    formulas = [formula, varying, scale, *named.values()]
    columns = [column for f in formulas if f for column in f.columns]
    rows.check_spelling(table, columns)
    table = rows.used_columns(table, columns)
    data = rows.complete_rows(table, options["missing"])
    whole, kept = _bound(sources, given, table.notna().all(axis=1).to_numpy())
    lag, error, durbin = kept.get("lag"), kept.get("error"), durbin_of(kept)
    matrices, chooser = durbin.matrices if durbin else None, PriorChooser(priors, options["adjust"])

    design = Design.of(formula, data, matrices, varying, absorbing=True, sparse=True)
    y = design.frame.numbers(response) if replaced_response is None else replaced_response
    check_response(y, response.label)
    _check_terms(design, response, scale)
    if "durbin" in kept and not design.has_lags:
        warn("durbin= has no effect, because the formula has no W(...) term.")
    _warn_of_islands(lag)
    warn_if_unidentified(design, y, kept)
    warn_of_zero(design, y, response.label, lag)

    of_lag = [lag.strength(chooser, "rho"), *lag.shape_parameters(chooser)] if lag else []
    parameters = [*of_lag, error.strength(chooser, "lambda") if error else None]
    noise = Noise(options["noise"], data, matrices, chooser, float(y.std()))
    main = Regression(design, y, chooser, lag)
    instruments = endogenous.resolve_endogenous(named, design)
    stages = endogenous.first_stages(instruments, formula, varying, main, chooser)
    control = endogenous.controls("", stages, main.spread, chooser)
    parameters += [*noise.parameters, *main.parameters(), control]
    for stage in stages:
        parameters += [stage.sigma, *stage.regression.parameters(), stage.earlier]
    return Spec(
        options, id, formula, response, varying, given, table, whole, kept, design, y,
        replaced_response, noise, main, instruments, stages, control, of_lag,
        [p for p in parameters if p], chooser.finished(), chooser.defaults,
    )  # fmt: skip


def durbin_of(dependence: Mapping[str, Dependence]) -> Dependence | None:
    """The weights of W(x) terms."""
    return dependence.get("durbin") or dependence.get("lag") or dependence.get("error")


def _bound(
    sources: Mapping[str, Source | None], data: pd.DataFrame, is_kept: Array
) -> tuple[dict[str, Dependence], dict[str, Dependence]]:
    """Each role's dependence over every row, and over the rows that are fitted."""
    given = {role: source for role, source in sources.items() if source is not None}
    ids = data.index[is_kept]
    if given:
        rows.check_unique(data.index)
    whole: dict[str, Dependence] = {}
    kept: dict[str, Dependence] = {}
    for role, source in given.items():
        twin = next((r for r in whole if given[r] is source), None)
        if twin and not whole[twin].learned:
            whole[role], kept[role] = whole[twin], kept[twin]
            continue
        on_kept_rows = getattr(source, "n", None) == len(ids) < len(data)
        on_kept_rows = on_kept_rows and getattr(source, "has_ids", False)
        own = whole[role] = bind(source, data[is_kept] if on_kept_rows else data, role)
        kept[role] = own if len(own.ids) == len(ids) else own.subset(ids)
    return whole, kept


def _check_terms(design: Design, response: Expression, scale: Formula | None) -> None:
    held = [e for block in design.blocks for e in block.expressions]
    if len(response.columns) == 1 and any(e.columns == response.columns for e in held):
        raise BayespatialError(
            f"The response's column {response.columns[0]} is among the regressors too. "
            "For its spatial lag, pass lag= and leave it out of the terms."
        )
    if scale and set(response.columns) <= set(scale.columns):
        raise BayespatialError(
            f"noise= holds the response, {response.label}. The standard deviation may "
            "depend on regressors only."
        )


def _warn_of_islands(lag: Dependence | None) -> None:
    if lag and len(islands := lag.islands()):
        warn(
            f"The weights have {count(len(islands), 'island')} (ids {listing(islands)}). An "
            "island's lag is 0, which makes it an outlier and distorts rho when the response "
            "is far from 0. Link each to its nearest unit (W.link_islands), or give the "
            "islands an intercept of their own with an indicator column."
        )
