"""A model's data, weights, terms and priors, checked and aligned. Later layers read this."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NotRequired, cast

import numpy as np
import pandas as pd

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.effects.base import Effects
from bayespatial.effects.sparse import SparseEffects
from bayespatial.effects.unseen import UnseenEffects
from bayespatial.equation import endogenous
from bayespatial.equation.adjustment import Adjustment, adjustment_of
from bayespatial.equation.binding import Whole
from bayespatial.equation.clusters import Grouping, groupings
from bayespatial.equation.crossings import check_result, unfit_for
from bayespatial.equation.dynamics import described_lags
from bayespatial.equation.regression import Regression
from bayespatial.equation.response import offsets_of
from bayespatial.equation.row_sums import LevelControl, are_unequal, level_control
from bayespatial.equation.table import (
    Missing,
    complete_rows,
    read_columns,
    used_columns,
    with_past,
)
from bayespatial.equation.unseen import UNSEEN, Extent, Unseen
from bayespatial.families.base import Family
from bayespatial.families.registry import FamilyOptions
from bayespatial.noise.base import FrameOf, Noise
from bayespatial.operators.base import LOGDET, Autoregression, Operator, product
from bayespatial.operators.dependence.base import (
    MEMBER_WEIGHTS,
    Dependence,
    Evaluates,
    durbin_of,
)
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.operators.past import Past
from bayespatial.priors.chooser import Priors
from bayespatial.priors.coefficients import RandomEffects
from bayespatial.priors.parameter import Parameter
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression, Read
from bayespatial.terms.factors import Factors
from bayespatial.terms.formula import Formula
from bayespatial.terms.frame import Frame
from bayespatial.terms.rows import Rows
from bayespatial.terms.smooth import Sizes, described_size


class Options(FamilyOptions):
    """A Model's arguments that are plain data. Saved fits hold them under these names."""

    formula: str
    noise: str
    varying: str | None
    missing: Missing
    instruments: dict[str, list[str]] | None
    adjust: bool
    case_weights: NotRequired[str]
    serial: NotRequired[str]
    robust: NotRequired[bool]
    cluster: NotRequired[list[str]]
    controls: NotRequired[bool]  # whether the defaults add any
    sizes: NotRequired[Sizes]  # of the bases that grew
    factors: NotRequired[Factors]  # as they were estimated
    row_sums: NotRequired[list[pd.Series]]  # of rival weights, which are controls too
    group_levels: NotRequired[dict[str, list[pd.DataFrame]]]  # by re() term: those of all rivals
    unseen: NotRequired[Extent | None]  # which rows without an outcome existed
    imputed_precision: NotRequired[float]  # of those among them whose regressors are imputed
    unseen_evidence: NotRequired[float]  # the log Bayes factor for the existence of those
    places: NotRequired[pd.DataFrame]  # by unit: the weights' coordinates, for distance_to()
    is_panel: NotRequired[bool]  # whether the table's index holds units and periods


@dataclass(frozen=True, eq=False)
class Spec:
    """F (G z - C b - D u - offset) = controls + noise, and y comes from z.

    `specify` builds one.
    """

    options: Options
    id: str | None
    time: str | None
    formula: Formula
    response: Expression
    varying: Formula | None
    given: pd.DataFrame  # every column, for maps: coordinates and geometries
    table: pd.DataFrame  # the columns that are used, with the rows that were dropped
    table_rows: Rows
    is_fitted: Array  # by the table's rows
    reads: dict[str, Read]  # where each column of `data` comes from
    whole: Whole
    dependence: dict[str, Dependence]
    design: Design
    y: Array  # where it was not seen, a mere start
    family: Family
    z: Array  # y itself or, where z is latent, a start for it
    replaced_response: Array | None  # y, where it was simulated and is not the table's
    lag: Operator  # G
    filter: Operator  # F
    noise: Noise
    main: Regression
    instruments: dict[Expression, Formula]
    stages: list[endogenous.FirstStage]
    control: Parameter | None
    parameters: list[Parameter]  # all that cannot be integrated out
    priors: Priors
    default_priors: set[str]
    choices: frozenset[str]  # its rows in the table of crossings
    regressors: list[Expression]  # all that it reads, but for the response
    unseen: Unseen | None  # if some of the fitted rows have no outcome
    group_weights: Fixed | None  # durbin=, if its ids are the areas of car() and not the units

    @property
    def data(self) -> pd.DataFrame:
        return self.design.frame.data

    @property
    def ids(self) -> pd.Index:
        return self.data.index

    @property
    def n(self) -> int:
        return self.design.n

    @cached_property
    def rows(self) -> Rows:
        return self.table_rows if self.is_fitted.all() else self.table_rows.taken(self.is_fitted)

    @property
    def seen(self) -> Positions:
        """The fitted rows that have an outcome."""
        return self.unseen.seen if self.unseen else ALL

    @property
    def is_seen(self) -> Array:
        """By the table's rows."""
        return self.unseen.grid.is_seen if self.unseen else self.is_fitted

    @cached_property
    def seen_rows(self) -> Rows:
        return self.table_rows.taken(self.is_seen) if self.unseen else self.rows

    @property
    def seen_design(self) -> Design:
        return self.unseen.design if self.unseen else self.design

    @property
    def seen_y(self) -> Array:
        return self.y[self.seen]

    @property
    def n_seen(self) -> int:
        return self.seen_design.n

    @property
    def as_given(self) -> pd.DataFrame:
        """`given`, without the cells that were added to it."""
        return self.unseen.given if self.unseen else self.given

    def with_options(self, **notes: Any) -> "Spec":
        """For options that do not change the model."""
        return replace(self, options=cast(Options, self.options | notes))

    @property
    def past(self) -> Past | None:
        """The response's lags in time."""
        return self.main.past

    @property
    def fixed_lag(self) -> Fixed:
        """For code that has made sure of a known W."""
        assert isinstance(self.lag.weights, Fixed)
        return self.lag.weights

    @property
    def durbin(self) -> Dependence | None:
        return durbin_of(self.dependence)

    @cached_property
    def operator(self) -> Operator:
        """F G, which takes z to the innovations."""
        return product(self.filter, self.lag)

    @property
    def autoregressions(self) -> list[Autoregression]:
        """Those of rho, lambda and the like."""
        return self.lag.factors + self.filter.factors

    @cached_property
    def effects(self) -> Effects:
        """The sparse columns D, which the stack of the others leaves out."""
        has_some = self.main.random or self.design.absorbed or self.unseen
        return self._effects_with(self.main.random) if has_some else self._no_effects

    @property
    def _no_effects(self) -> Effects:
        return Effects(self.n, self.filter.pairs)

    @cached_property
    def absorbed_effects(self) -> SparseEffects:
        """Those of the fe() terms and the unseen outcomes, of which there must be some."""
        return self._effects_with([])

    def _effects_with(self, random: list[RandomEffects]) -> SparseEffects:
        main, columns = self.main, self.design.group_columns(self.design.frame) if random else []
        ridge = (main.spread / main.fe.parameters["sigma"]) ** 2 / self.n if main.fe else 0.0
        out = SparseEffects(self.filter, self.design.projection, columns, random, ridge)
        if not (unseen := self.unseen):
            return out
        roots = self.noise.roots() if self.noise.is_known else np.ones(1)
        return UnseenEffects(out, self.operator, unseen.positions, roots, unseen.design.projection)

    @cached_property
    def fe_sd(self) -> float:
        """That of the fe() terms' prior, before it follows the multiplier."""
        assert self.main.fe is not None and self.design.projection is not None
        factor = self.unseen.prior_factor(self.design.projection) if self.unseen else 1.0
        return self.main.fe.parameters["sigma"] * factor

    @property
    def can_redraw_effects(self) -> bool:
        """Whether they are normal given the other parameters of a fit, and none is among them."""
        return self.noise.is_normal and not (len(self.effects.taus) or self.family.is_latent)

    def holds_effects(self, values: Values) -> bool:
        """Whether the values have the effects of any fe() terms."""
        return "fe" in values or not self.design.absorbed

    @property
    def is_robust(self) -> bool:
        """Whether its intervals are, unless a call says otherwise."""
        has_clusters = self.options.get("cluster") or self.rows.n > self.rows.n_units
        return self.options.get("robust", False) and bool(has_clusters or not self.family.is_latent)

    @cached_property
    def groupings(self) -> list[Grouping]:
        """Those of its clusters."""
        return self.groupings_of(self.options.get("cluster", []))

    def check_clusters(self) -> None:
        """A panel's units may be too few for robust intervals, and still serve to simulate."""
        if self.is_robust:
            self.groupings_of(self.options.get("cluster", []))

    def groupings_of(self, names: list[str]) -> list[Grouping]:
        return groupings(names, self.fitted_rows() if names else self.data, self.rows)

    def margin(self, values: Values, math: ModuleType) -> Array:
        """`Operator.stability` from a posterior's variables or, in a dynamic model, a graph's."""
        if self.past is None:
            return self.lag.stability(values)
        lags = values["beta"][:, [self.main.beta.index(j) for j in self.main.of_past]]
        return self.past.margin(values.get("rho", 0 * lags[:, 0]), lags, math)

    def check_result(self, what: str) -> None:
        """Refuse a result that the model cannot give."""
        check_result(what, self.choices)

    def unfit_for(self, method: str) -> str | None:
        """Why that method cannot fit it, if it cannot."""
        return unfit_for(method, self.choices, self.options)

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
        return endogenous.columns_of(self.instruments)

    @cached_property
    def adjustment(self) -> Adjustment | None:
        return adjustment_of(self.main, self.lag)

    @cached_property
    def weight_functions(self) -> dict[str, Array]:
        """The design's columns of each W(x) that has a weight function of its own."""
        if not (self.durbin and self.durbin.has_weight_functions):
            return {}
        return {
            name: np.arange(where.start + j, where.stop, len(block.names))
            for block, where in self.design
            if block.lagged and not block.is_smooth
            for j, name in enumerate(block.names)
        }

    @cached_property
    def acronym(self) -> str:
        form = (self.lag.weights or Dependence).form
        plain, durbin = {
            (False, False): ("linear model", "SLX"),
            (True, False): (form, "SDM" if form == "SAR" else f"Durbin {form}"),
            (False, True): ("SEM", "SDEM"),
            (True, True): ("SARSAR", "GNS"),
        }[self.lag.weights is not None, self.filter.weights is not None]
        name = durbin if self.design.has_lags else plain
        if any(block.is_smooth for block in self.design.blocks):
            name = "PS" if name == "linear model" else f"PS-{name}"
        if self.family.is_latent:
            name = f"{name} {self.family.name}".removeprefix("linear model ")
        return f"dynamic {name}" if self.design.past_blocks else name

    @cached_property
    def lagged_y(self) -> Array:
        """B_k (z - origin), units by k."""
        return self.lag.within_period.lagged(self.z - self.origin)

    @cached_property
    def origin(self) -> float:
        """What is taken off the response before its lag. A simulated one leaves it as it was."""
        is_centred = self.lag.weights and self.lag.weights.matrices.centred
        return float(self.design.frame.numbers(self.response).mean()) if is_centred else 0.0

    @cached_property
    def level_control(self) -> LevelControl | None:
        return level_control(self.design, self.lag.within_period, float(self.z[self.seen].mean()))

    @property
    def mean_lags(self) -> Array:
        """Of each B_k, if the response were its prior's mean in every row."""
        return (self.main.anchor + self._mean_offset - self.origin) * self.mean_row_sums

    @cached_property
    def group_lags(self) -> Array | None:
        """What unequal row sums add to `mean_lags` in each group of fe(), as groups by k."""
        projection, fe, lag = self.design.projection, self.main.fe, self.lag.weights
        if not (projection and fe and fe._by_group and lag):
            return None
        if not are_unequal(sums := self.lag.within_period.lagged(np.ones(self.n))):
            return None
        level = self.main.anchor + self._mean_offset - self.origin
        if control := self.level_control:
            return projection.coefficients(control.lags)
        return level * projection.coefficients(sums - self.mean_row_sums)

    @cached_property
    def _mean_offset(self) -> float:
        return float(self.offset().mean()) if self.formula.offsets else 0.0

    def offset(self, frame: Frame | None = None) -> Array:
        """At each row: the offset() terms that the multiplier acts on."""
        return offsets_of(self.formula, self.family, frame or self.design.frame)[0]

    def exposure(self, frame: Frame | None = None) -> Array:
        """Those that are added to z afterwards."""
        return offsets_of(self.formula, self.family, frame or self.design.frame)[1]

    @cached_property
    def mean_row_sums(self) -> Array:
        """Of each B_k."""
        return self.lag.within_period.lagged(np.ones(self.n)).mean(axis=0)

    def theta(self, values: Values) -> Array:
        """The weights of the lag within a period on its B_k, draws by k."""
        return self.lag.within_period.theta(values)

    def weights_on_columns(self, values: Values) -> Array:
        """b in C b, draws by columns."""
        if "coefficients" in values:  # from an estimator that weighs the columns themselves
            return values["coefficients"]
        return self.main.column_weights(self.main.gathered(values), values)

    def trend(
        self, values: Values, b: Array, rows: Positions = ALL, frame: Frame | None = None
    ) -> Array:
        """C b and the offset, draws by units, with the absorbed effects if the values hold them."""
        design, out = self.design, self.design.fitted(b, frame, rows)
        if design.absorbed and "fe" in values:
            out += values["fe"] @ design.absorbed.columns(frame or design.frame)[rows].T
        if self.formula.offsets:
            out += self.offset(frame)[rows]
        return out

    def completed(self, values: Values, by: Evaluates | None = None) -> Values:
        """With all that the Gaussian core reads: log|F G|, a learned W, and the priors' scales.

        `by` stands in for costly weights. A W that the values hold already is kept, and then the
        log-determinant, which draws of the coefficients can do without, may be left at 0.
        """
        out = self.noise.constants(n_draws(values)) | values
        is_needed = self.adjustment or MEMBER_WEIGHTS not in values
        lag = self.lag.evaluate(out, by) if is_needed else {LOGDET: np.zeros(n_draws(values))}
        out = lag | out | {LOGDET: lag[LOGDET] + self.filter.logdet(out)}
        out |= self.scales(out | lag, lag[LOGDET])
        return out | self.absorbed_sd(out)

    def scales(self, values: Values, logdet: Array) -> Values:
        """The factors of the priors that follow the multiplier, given log|G|."""
        return {"scales": self.adjustment(values, logdet)} if self.adjustment else {}

    def absorbed_sd(self, values: Values) -> Values:
        """The scale of the fe() terms' prior at each draw, if there are any."""
        if self.main.fe is None:
            return {}
        factor = values["scales"][:, self.adjustment.of_absorbed] if self.adjustment else 1.0
        return {"fe_sd": np.full(n_draws(values), self.fe_sd) * factor}

    def absorbed_mean(self, values: Values) -> Array:
        """Their prior mean, as draws by groups. It offsets the regressors' levels in each group."""
        assert self.design.projection is not None
        b, (columns, levels) = self.weights_on_columns(values), self.main.group_levels
        out = -b[:, columns] @ levels.T
        if self.group_lags is not None:
            out -= self.theta(values) @ self.group_lags.T
        level = self.main.anchor - self.theta(values) @ self.mean_lags - b @ self.main.means
        out[:, self.design.projection.constant] += level[:, None]
        return out

    def controls(
        self, values: Values, rows: Positions = ALL, frame_of: FrameOf | None = None
    ) -> Array | float:
        """The part of each innovation that the first-stage errors predict."""
        out: Array | float = 0.0
        for k, stage in enumerate(self.stages if "control" in values else []):
            columns = stage.columns(rows, frame_of(stage.regression.design) if frame_of else None)
            errors = columns[:, -1] - stage.regression.gathered(values) @ columns[:, :-1].T
            out = out + values["control"][:, [k]] * errors
        return out

    def innovations(self, values: Values, rows: Positions = ALL, b: Array | None = None) -> Array:
        """What the model takes to be independent noise, draws by units."""
        b = self.weights_on_columns(values) if b is None else b

        def disturbances(some: Positions) -> Array:
            out = self.unlagged(values, some)
            return np.subtract(out, self.trend(values, b, some), out=out)

        out = self.filter.times(values, disturbances, rows)
        if "control" in values:
            out -= self.controls(values, rows)
        return out

    def unlagged(self, values: Values, rows: Positions = ALL) -> Array:
        """(I - A) z, draws by units. The values hold a latent z under that name."""
        if self.family.is_latent:
            out = self.lag.times(values, lambda r: values["z"][:, r].copy(), rows)
            return out + np.asarray(self.lag.carried(values, self.z))[:, rows] if self.past else out
        if self.unseen:
            return self.lag.within_period.times(values, lambda r: self.outcomes(values, r), rows)
        weights = np.c_[np.ones(n_draws(values)), -self.theta(values)]
        return np.dot(np.c_[self.y[rows], self.lagged_y[rows]], weights.T).T

    def outcomes(self, values: Values, rows: Positions = ALL) -> Array:
        """y, with those of its unseen entries that the values hold: draws by units."""
        out = np.tile(self.y[rows], (n_draws(values), 1))
        if self.unseen:
            places = pd.Index(self.unseen.positions).get_indexer(np.arange(self.n)[rows])
            out[:, places >= 0] = values[UNSEEN][:, places[places >= 0]]
        return out

    def fitted_rows(self) -> pd.DataFrame:
        """The rows that are fitted, with all their columns."""
        return self.given[self.is_fitted]

    def columns_for(self, formula: Formula) -> pd.DataFrame:
        """`data`, with whatever else a formula reads."""
        reads = self.reads | formula.reads
        table = used_columns(self.given, [read.column for read in reads.values()])
        if len(lacking := self.ids[~with_past(self.table_rows, reads)[self.is_fitted]]):
            raise BayespatialError(f"Some fitted rows lack such lags (ids {listing(lacking)}).")
        data = read_columns(table, self.table_rows, reads, np.flatnonzero(self.is_fitted))
        return complete_rows(data, "raise")

    def sources(self) -> dict[str, Any]:
        return {role: dependence.source() for role, dependence in self.given_weights.items()}

    @property
    def given_weights(self) -> Whole:
        groups = {"durbin": self.group_weights} if self.group_weights else {}
        return cast(Whole, self.whole | groups)

    def id_labels(self) -> pd.Index:
        return self._labels

    @cached_property
    def _labels(self) -> pd.Index:
        return self.seen_rows.labels()

    def responses(self) -> pd.DataFrame:
        return pd.DataFrame({self.response.label: self.seen_y}, index=self.seen_rows.ids)

    def weights_description(self, role: str) -> str:
        return (self.whole if self.rows.is_panel else self.dependence)[role].description

    def _unseen_notes(self) -> list[str]:
        imputed = int(self.unseen.is_imputed.sum()) if self.unseen else 0
        known, notes = self.n - self.n_seen - imputed, []
        if known:
            notes.append(f"{count(known, 'row')} without an outcome kept as neighbours")
        if (gain := self.options.get("unseen_evidence")) is not None:
            kind = "gap" if self.options.get("unseen") == "gaps" else "lacking cell"
            fate = f"{count(imputed, kind)} kept as neighbours, with imputed regressors"
            fate = fate if imputed else "the lacking cells did not exist"
            notes.append(f"{fate} (log Bayes factor {abs(gain):.1f})")
        return notes

    def description(self) -> dict[str, str]:
        facts = {"formula": self.options["formula"]}
        if self.family.is_latent:
            facts["family"] = self.family.described(self.design.frame, self.response)
        if self.family.is_latent and self.design.past_blocks:
            facts["dynamics"] = described_lags(self.design, self.response)
        facts |= self.seen_rows.description()
        first = int((~with_past(self.table_rows, self.reads)).sum())
        unfitted = {"dropped": len(self.table) - self.n - first, "more serve as lags": first}
        if notes := [f"{size:,} {fate}" for fate, size in unfitted.items() if size]:
            facts[next(reversed(facts))] += f" ({'; '.join(notes)})"
        if notes := self._unseen_notes():
            facts["unseen"] = "; ".join(notes)
        facts |= {role: self.weights_description(role) for role in self.dependence}
        if dates := self.design.frame.dates:
            facts["dates"] = f"{listing(dates.values())}, in days since 1970-01-01"
        chosen = {
            name: self.options.get(name)
            for name in ("serial", "noise", "case_weights", "varying", "instruments")
        }
        if absorbed := self.design.absorbed:
            facts["absorbed"] = f"{count(absorbed.rank, 'effect')} of {listing(absorbed.labels)}"
        if (call := self.formula.common) and (factors := self.options.get("factors")):
            source = "as asked" if call.arguments else "found in the residuals"
            facts["factors"] = f"{factors['shocks'].shape[1] or 'none'}, {source}"
        for block in self.design.blocks:
            facts |= block.facts()
        if added := [*(b.label for b in self.design.added), *filter(None, [self.family.added])]:
            facts["controls"] = "; ".join(added)
        if sizes := self.design.sizes:
            facts["bases"] = "; ".join(f"{s} grew to {described_size(k)}" for s, k in sizes.items())
        return facts | {name: str(value) for name, value in chosen.items() if value}

    def with_unfitted(self, seen: pd.DataFrame) -> pd.DataFrame:
        """Other values of the seen rows, among the rows that may be their lags or neighbours."""
        given = self.as_given
        if (is_seen := self.is_seen[: len(given)]).all():
            return seen.set_axis(given.index)
        order = np.argsort(np.argsort(~is_seen, kind="stable"))
        return pd.concat([seen, given[~is_seen]]).iloc[order].set_axis(given.index)
