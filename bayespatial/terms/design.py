"""The right-hand side of a formula on a table: blocks of columns, frozen at fit time."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import (
    ALL,
    Array,
    Matrix,
    Positions,
    Sparse,
    dense,
    side_by_side,
    spans,
)
from bayespatial.base.errors import BayespatialError, listing, suggestion, warn
from bayespatial.terms.absorbed import Absorbed
from bayespatial.terms.block import Block, Level, Unpenalised, check_coefficients
from bayespatial.terms.car import Areas, Car
from bayespatial.terms.distance_to import PLACES, distances_in, is_distance
from bayespatial.terms.event import Event, identify_events, is_event
from bayespatial.terms.expression import Expression
from bayespatial.terms.factors import AbsorbedFactors, Factors
from bayespatial.terms.formula import Formula, Term
from bayespatial.terms.frame import Frame, is_numeric
from bayespatial.terms.functions import SMOOTHS
from bayespatial.terms.history import (
    ResponseLag,
    at_latest,
    holds_past,
    latest_levels,
    response_lag,
)
from bayespatial.terms.identification import make_fixed_effects_independent, unabsorbed
from bayespatial.terms.lagged import Lagged, by_layer
from bayespatial.terms.linear import Linear, linear_blocks
from bayespatial.terms.projection import Projection
from bayespatial.terms.rank import independent
from bayespatial.terms.smooth import (
    SIZES,
    By,
    Plan,
    Sizes,
    Smooth,
    margins,
    smooth_blocks,
    smooth_plans,
)
from bayespatial.terms.treatments import jumps_of, products, with_treatments
from bayespatial.terms.variables import impact_variables
from bayespatial.weights.matrices import Durbin

_CACHED_NUMBERS = 2**23
_SPARE_ROWS = 3  # that controls leave for the noise


class Design:
    """The matrix C of a model, whose coefficients are fixed effects or penalised ones."""

    def __init__(
        self,
        frame: Frame,
        blocks: list[Block],
        absorbed: Absorbed | None = None,
        response: Expression | None = None,
    ) -> None:
        lags = {block: response_lag(block, response) for block in blocks}
        self.response_lags: dict[Block, ResponseLag] = {b: lag for b, lag in lags.items() if lag}
        self.frame, self.blocks, self.n, self.absorbed = frame, blocks, frame.n, absorbed
        self._response = response
        self.slices = spans(block.size for block in blocks)
        self.size = sum(block.size for block in blocks)

    @staticmethod
    def of(
        formula: Formula,
        data: pd.DataFrame,
        durbin: Durbin = None,
        varying: Formula | None = None,
        absorbing: bool = False,
        sparse: bool = False,
        replaced: Mapping[Expression, Array] | None = None,
        sizes: Sizes | None = None,
        has_noise: bool = False,
        areas: Mapping[Expression, Areas] | None = None,
        factors: Factors | None = None,
        places: pd.DataFrame | None = None,
    ) -> "Design":
        """The flags say whether the caller can take fe() terms, and sparse re() and car() ones.

        It `has_noise` if its errors are distributed as an effect of each row would be.
        """
        frame = Frame(data, durbin, {SIZES: sizes or {}, PLACES: places}, replaced)
        calls = [term[0] for term in formula.terms if is_absorbed(term)]
        absorbed = Absorbed(calls, frame) if calls and absorbing else None
        if factors and factors["shocks"].size:
            absorbed = AbsorbedFactors(calls, frame, factors)
        cars = [term[0] for term in formula.terms if sparse and is_car(term)]
        terms = [term for term in formula.terms if not (sparse and is_car(term))]
        if absorbed:  # they hold the intercept, so the other terms are coded as beside one
            terms = [(), *(term for term in terms if term and not is_absorbed(term))]
        unlagged = _blocks(terms, frame, sparse)
        static = [block for block in unlagged if not response_lag(block, formula.response)]
        unlagged += _varying_blocks(varying, static, frame, sparse) if varying else []
        every = unlagged[bool(absorbed) :] + _lagged_blocks(formula, frame, () in terms)
        every += [Car(call, frame, has_noise, (areas or {}).get(call)) for call in cars]
        every.sort(key=lambda block: block.is_smooth)
        _check_blocks(every, frame.n)
        every = unabsorbed(every, absorbed, frame) if absorbed else every
        _mark_varying_intercepts(every)
        identify_events(every, absorbed, frame)
        make_fixed_effects_independent(every, absorbed, frame)
        return Design(frame, every, absorbed, formula.response)

    @property
    def sizes(self) -> Sizes:
        """Of its bases that grew."""
        return self.frame.learned.get(SIZES, {})

    def with_blocks(self, blocks: list[Block]) -> "Design":
        return Design(self.frame, blocks, self.absorbed, self._response)

    def adding(self, added: Sequence[Block]) -> "Design":
        """With those controls after the linear terms."""
        return self.with_blocks(sorted([*self.blocks, *added], key=lambda block: block.is_smooth))

    @cached_property
    def added(self) -> list[Block]:
        return [block for block in self.blocks if block.is_added]

    def lacks(self, columns: Array) -> Array:
        """Which add something to the effects, the unpenalised columns and those before them."""
        given = self.regressor_columns()
        if self.n - self.absorbed_rank - given.shape[1] - columns.shape[1] < _SPARE_ROWS:
            return np.zeros(columns.shape[1], dtype=bool)
        return independent(self.within(columns), self.within(given))

    def __iter__(self) -> "zip[tuple[Block, slice]]":
        return zip(self.blocks, self.slices)

    def frame_for(self, data: pd.DataFrame, durbin: Durbin = None) -> Frame:
        """Other rows, to be evaluated with the fitted knots, centres and levels."""
        return Frame(data, durbin, self.frame.learned)

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        empty = np.empty((frame.n, 0))[rows]
        return side_by_side([empty, *(dense(block.columns(frame, rows)) for block in self.blocks)])

    def matrix(self, rows: Positions = ALL) -> Array:
        """Rows of C on the fitted data. A large C is never held whole."""
        if self.n * self.size <= _CACHED_NUMBERS:
            return self._whole[rows]
        if rows is ALL:
            limits.check_dense(self.n * self.size, "The design matrix", "Use smaller bases.")
        return self.columns(self.frame, rows)

    @cached_property
    def _whole(self) -> Array:
        return np.ascontiguousarray(self.columns(self.frame))  # rows are taken from it

    @cached_property
    def grouped(self) -> Array:
        """Which columns are those of car(), or the indicators of a sparse re() term."""
        out = np.zeros(self.size, dtype=bool)
        for block, where in self:
            out[where] = block.penalties.any(axis=0) if block.is_sparse else False
        return out

    @cached_property
    def ungrouped(self) -> "Design":
        """The design of the other columns."""
        if not self.grouped.any():
            return self
        return Design(self.frame, [Unpenalised(b) if b.is_sparse else b for b in self.blocks])

    def group_columns(self, frame: Frame, rows: Positions = ALL) -> list[Sparse]:
        """The `grouped` columns, term by term."""
        sparse = (block for block in self.blocks if block.is_sparse)
        return [block.columns(frame, rows)[:, block.penalties.any(axis=0)] for block in sparse]

    def fitted(self, b: Array, frame: Frame | None = None, rows: Positions = ALL) -> Array:
        """C b for each row of b, on the fitted units or on others."""
        frame, ungrouped = frame or self.frame, self.ungrouped
        if frame is self.frame:
            columns = ungrouped.matrix(rows)
        elif frame.n * ungrouped.size <= _CACHED_NUMBERS:
            columns = frame.remember(ungrouped, lambda: ungrouped.columns(frame))[rows]
        else:
            columns = ungrouped.columns(frame, rows)
        if ungrouped is self:
            return np.dot(columns, b.T).T  # laid out by rows, as a sparse product is
        columns = sp.hstack([sp.csr_array(columns), *self.group_columns(frame, rows)], "csr")
        order = np.argsort(np.argsort(self.grouped, kind="stable"))
        return b @ columns[:, order].T

    def unpenalised_columns(self, rows: Positions = ALL) -> Array:
        return self.ungrouped.matrix(rows)[:, self.ungrouped.unpenalised]

    def regressor_columns(self, rows: Positions = ALL) -> Array:
        """The unpenalised ones, but for those of learned weights, which have one for each B_k."""
        single = np.repeat([b.copies == 1 for b in self.blocks], [b.size for b in self.blocks])
        return self.unpenalised_columns(rows)[:, single[self.unpenalised].astype(bool)]

    @property
    def projection(self) -> Projection | None:
        return self.absorbed.projection if self.absorbed else None

    @property
    def absorbed_rank(self) -> int:
        """The degrees of freedom that fe() terms take."""
        return self.absorbed.rank if self.absorbed else 0

    def within(self, columns: Array) -> Array:
        """What the fe() terms leave of some columns on the fitted rows."""
        return self.absorbed.projection.within(columns) if self.absorbed else columns

    @cached_property
    def names(self) -> list[str]:
        """A label for each column. Those of linear terms are as typed."""
        return [
            (f"{block.label}[{name}]" if block.is_smooth else name)
            + (f"<{copy}>" if block.copies > 1 else "")
            for block in self.blocks
            for copy in range(block.copies)
            for name in block.names
        ]

    @cached_property
    def intercept(self) -> int | None:
        found = [w.start for b, w in self if isinstance(b, Linear) and not b.factors]
        return found[0] if found else None

    @cached_property
    def penalty_names(self) -> list[str]:
        return [name for block in self.blocks for name in block.penalty_names]

    @cached_property
    def penalties(self) -> Array:
        """One row a smoothing parameter: the diagonal of its penalty over all columns."""
        out = np.zeros((len(self.penalty_names), self.size))
        row = 0
        for block, where in self:
            out[row : row + len(block.penalties), where] = np.tile(block.penalties, block.copies)
            row += len(block.penalties)
        return out

    @cached_property
    def unpenalised(self) -> Array:
        """Which columns are fixed effects."""
        return np.logical_not(self.penalties.any(axis=0))

    @cached_property
    def smooths(self) -> list[Smooth]:
        """The s(), te() and re() terms that are not lagged."""
        return [block for block in self.blocks if isinstance(block, Smooth)]

    @cached_property
    def has_lags(self) -> bool:
        """Whether it has Durbin terms."""
        return any(block.lagged or block.inner_lags for block in self.blocks)

    @cached_property
    def variables(self) -> dict[str, Expression | Level]:
        """What the terms depend on: numeric variables, and the levels of categorical ones."""
        numeric = [e for e in self.regressors if is_numeric(self.frame.value(e))]
        levels = [level for block in self.blocks for level in block.levels()]
        numeric = [e for e in numeric if not is_distance(e)]  # its impacts count in event()'s
        levels = [level for level in levels if not is_distance(level.expression)]
        found = impact_variables(at_latest(numeric), self.frame, latest_levels(levels))
        return found | distances_in(self.regressors)

    @cached_property
    def impact_rows(self) -> dict[str, Expression | Level]:
        """The `variables`, with treatments in place of their parts and of exposures to them."""
        blocks = [block for block in self.blocks if block not in self.response_lags]
        rows = with_treatments(self.variables, blocks, self.frame)
        rows = {name: v for name, v in rows.items() if not is_distance(v)}
        return {name: v for name, v in rows.items() if not self._among_effects.keys() & _read_by(v)}

    @cached_property
    def _among_effects(self) -> dict[str, str]:
        """The data's columns whose own effect is mixed up with those of groups, and the term."""
        terms = zip(self.absorbed.labels, self.absorbed.terms) if self.absorbed else []
        held = [(term.by, label) for label, term in terms if term.by]
        cut = (b for b in self.blocks if isinstance(b, Linear) and not b.is_whole)
        held += [(e, block.label) for block in cut for e in block.expressions]
        return {column: label for e, label in held for column in e.columns}

    def check_identified(self, columns: Sequence[str], what: str) -> None:
        for column in (column for column in columns if column in self._among_effects):
            raise BayespatialError(
                f"{what} cannot be had for {column}: {self._among_effects[column]} controls for "
                "it, and gives it no effect apart from the groups'. For slopes that have impacts, "
                f"write {column} + re(g, by={column})."
            )

    def rows_of(self, name: str) -> list[str]:
        """The name itself, or the rows of a variable that acts only in jumps."""
        if not isinstance(name, str) or name in self.impact_rows:
            return [name]
        held = next((e for e in self._held(name) if e.function != "W"), None)
        return (held and jumps_of(held, self.impact_rows)) or [name]

    @cached_property
    def past_blocks(self) -> list[Block]:
        """The terms that hold the response's past, as its plain lags or in any other way."""
        response = self._response
        pairs = ((block, e) for block in self.blocks for e in block.expressions)
        return list(dict.fromkeys(b for b, e in pairs if response and holds_past(e, response)))

    @cached_property
    def regressors(self) -> list[Expression]:
        """What its terms hold, but for the lags of the response."""
        return [e for b in self.blocks if b not in self.response_lags for e in b.expressions]

    @property
    def reads_weights(self) -> bool:
        """Whether any term depends on the Durbin matrices."""
        return self.has_lags or any(block.field for block in self.blocks)

    @property
    def curved_variables(self) -> list[str]:
        """Those that have a smooth of their own."""
        smooths = [b.unlagged for b in self.blocks if isinstance(b.unlagged, Smooth)]
        smoothed = [s.moderators[0] for s in smooths if s.function == "s" and not s.by]
        held = [e for moderator in smoothed for e in moderator.walk()]
        return [name for name, variable in self.variables.items() if variable in held]

    def variable(self, name: str) -> Expression | Level:
        """A row of the impacts, a product of numbers that is a term, or a part of a term."""
        if len(rows := self.rows_of(name)) > 1:
            raise BayespatialError(f"{name} has impacts by level. Name one: {listing(rows)}.")
        if isinstance(name, str) and rows[0] in self.impact_rows:
            return self.impact_rows[rows[0]]
        if isinstance(name, str) and name in self._parts:
            return self._parts[name]
        parts = sorted("".join(str(name).split()).split(":"))
        for label, product in products(self.blocks).items():
            if sorted("".join(label.split()).split(":")) == parts:
                return product
        self.check_identified(_read_by(found := self._named(name, False)), "An impact")
        return found

    @cached_property
    def _parts(self) -> dict[str, Expression]:
        return {k: e for block in self.blocks for k, e in block.unlagged.parts().items()}

    def _held(self, name: str) -> Iterator[Expression]:
        """The expressions among its terms that are typed so, but for spaces."""
        wanted = "".join(str(name).split())
        for e in (e for top in self.regressors for e in top.walk() if e.columns):
            if wanted in ("".join(text.split()) for text in (e.label, e.text)):
                yield e

    def _named(self, name: str, lags_too: bool) -> Expression | Level:
        """A variable by its label, or any numeric expression that the terms hold."""
        if isinstance(name, str) and name in self.variables:
            return self.variables[name]
        for label, row in self.impact_rows.items():
            if isinstance(row, Expression) and row.function == "event" and name in row.columns:
                raise BayespatialError(
                    f"{name} holds the dates of adoption. For the policy's impacts, name {label!r}."
                )
        for expression in (e for e in self._held(name) if lags_too or e.function != "W"):
            self.frame.numbers(expression)
            return expression
        raise BayespatialError(
            f"The model has no variable {name!r}. {suggestion(name, self.impact_rows)}"
        )

    def numeric_variable(self, name: str, lags_too: bool = False) -> Expression:
        if not isinstance(found := self._named(name, lags_too), Expression):
            raise BayespatialError(f"{name} is a category, so it has impacts but no curve.")
        return found

    def coefficient_columns(self, term: str, frame: Frame | None = None) -> Matrix:
        """The matrix that turns the coefficients into a term's own coefficient at each row."""
        frame = frame or self.frame
        return self.assembled([block.coefficient(frame, term) for block in self.blocks], term)

    def assembled(self, by_block: list[Matrix | None], term: str) -> Matrix:
        """Rows by columns, from each block's part of a term's coefficient."""
        parts = list(zip(by_block, self.slices))
        if all(part is None for part in by_block):
            known = [n for b in self.blocks if isinstance(b, Linear) for n in b.names]
            known += [b.by.name for b in self.smooths if b.by]
            raise BayespatialError(
                f"The model has no coefficient of {term!r}. {suggestion(term, set(known))}"
            )
        n = next(part.shape[0] for part in by_block if part is not None)
        if self.grouped.any():
            pieces = [
                (n, b.size) if part is None else part for part, b in zip(by_block, self.blocks)
            ]
            return sp.hstack([sp.csr_array(piece) for piece in pieces], "csr")
        out = np.zeros((n, self.size))
        for part, where in parts:
            out[:, where] = 0 if part is None else part
        return out

    def extrapolated(self, frame: Frame) -> list[str]:
        return list(dict.fromkeys(s for block in self.blocks for s in block.extrapolated(frame)))


def _read_by(variable: Expression | Level) -> list[str]:
    return (variable.expression if isinstance(variable, Level) else variable).columns


def is_absorbed(term: Term) -> bool:
    return len(term) == 1 and term[0].function == "fe"


def is_car(term: Term) -> bool:
    return len(term) == 1 and term[0].function == "car"


def _is_smooth(term: Term) -> bool:
    return len(term) == 1 and term[0].function in SMOOTHS


def _blocks(terms: list[Term], frame: Frame, sparse: bool) -> list[Block]:
    events = [Event(term[0], frame) for term in terms if is_event(term)]
    terms = [term for term in terms if not is_event(term)]
    linear = linear_blocks([term for term in terms if not _is_smooth(term)], frame)
    plans = [plan for term in terms if _is_smooth(term) for plan in smooth_plans(term[0], frame)]
    smooth = smooth_blocks(plans, frame, sparse)
    return [*sorted(linear, key=lambda block: bool(block.factors)), *events, *smooth]


def _lagged_blocks(formula: Formula, frame: Frame, has_intercept: bool) -> list[Block]:
    groups = by_layer(formula, frame.durbin).items()
    return [block for k, terms in groups for block in _lagged_by(k, terms, frame, has_intercept)]


def _lagged_by(
    layer: int | None, terms: list[Term], frame: Frame, has_intercept: bool
) -> list[Block]:
    if not terms:
        return []
    inner = _blocks([(), *filter(None, terms)], frame, False)
    if () not in terms:
        return [Lagged(block, frame, layer=layer) for block in inner[1:]]
    lagged: list[Block] = [Lagged(block, frame, layer=layer) for block in inner]
    sums = lagged[0].columns(frame)
    if has_intercept and np.ptp(sums, axis=0).max() <= 1e-6 * np.abs(sums).max():
        warn("The lag of the intercept is the same in every row, so the intercept stands for it.")
        return lagged[1:]
    return lagged


def _varying_blocks(
    varying: Formula, static: list[Block], frame: Frame, sparse: bool
) -> list[Block]:
    """Each term of `varying` for the intercept, and times each linear column but W(x)."""
    terms = [term for term in varying.terms if term]
    plain = all(_is_smooth(term) and "by" not in term[0].keywords for term in terms)
    if varying.lagged or not terms or not plain:
        raise BayespatialError(
            'varying= takes s(), te() and re() terms without by=, such as "s(d) + re(group)".'
        )
    linear = [block for block in static if isinstance(block, Linear)]
    has_intercept = any(not block.factors for block in linear)
    plans = []
    for (call,) in terms:
        bases = margins(call, frame)
        if has_intercept:
            plans.append(Plan(call, bases, None))
        for block in linear:
            functions = (e.function for t in block.expressions for e in t.walk())
            if block.factors and "W" not in functions:
                # With x centred, the prior does not depend on where its zero happens to be.
                centres = block.columns(frame).mean(axis=0) * has_intercept
                plans += [Plan(call, bases, By(block, *column)) for column in enumerate(centres)]
    smooths = smooth_blocks(plans, frame, sparse)
    for smooth in smooths:
        smooth.varies_intercept = smooth.by is None
    return list(smooths)


def _mark_varying_intercepts(every: list[Block]) -> None:
    """s(d) beside s(d, by=x) is the intercept's share of the same variation, and so is re(g)."""
    smooths = [block for block in every if isinstance(block, Smooth)]
    shared = [block.moderators for block in smooths if block.by]
    for block in smooths:
        block.varies_intercept |= block.function == "re" or block.moderators in shared


def _check_blocks(every: list[Block], n: int) -> None:
    labels = pd.Index([block.label for block in every if block.is_smooth])
    if labels.has_duplicates:
        raise BayespatialError(
            f"The model holds {listing(labels[labels.duplicated()])} twice. Remove one; note "
            "that varying= adds its terms for the intercept and for each linear term."
        )
    sizes = Counter[str]()
    for block in (block for block in every if not block.is_sparse):
        sizes[block.label] += block.size
    check_coefficients(sizes, n)
    for top in (e for block in every for e in block.expressions):
        lags = [e for e in top.walk() if e.function == "W"]
        inside_lag = any(top in block.expressions for block in every if block.lagged)
        nested = any(i.function == "W" for e in lags for a in e.arguments for i in a.walk())
        if nested or (lags and inside_lag):
            raise BayespatialError(
                f"{top.label} is lagged twice. For a second-order lag, compute W.sparse @ x "
                "as a column of the data."
            )
