"""The links of a system: which responses enter which equation, and what identifies them.

For each row, (I - Lambda) y = Gamma x + error. An entry of Lambda is the slope of one equation's
right-hand side in another's response.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayespatial.base.arithmetic import explained
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.terms.design import Design, is_absorbed
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term
from bayespatial.terms.frame import Frame
from bayespatial.terms.functions import SMOOTHS
from bayespatial.terms.linear import linear_blocks
from bayespatial.terms.rank import dependent_columns, independent


def mentions(expression: Expression, variables: Sequence[Expression]) -> bool:
    return any(set(v.columns) <= set(expression.columns) for v in variables)


def lag_of(term: Term) -> Term:
    """What stands inside W(...), as a term that names an instrument."""
    texts = (e.label if e.label.isidentifier() else e.text for e in term)
    return (Expression.parse(f"W({', '.join(texts)})"),)


def is_lag(term: Term) -> bool:
    return len(term) == 1 and term[0].function == "W"


def _outside(expression: Expression, variables: Sequence[Expression]) -> set[str]:
    """The columns that it reads other than through these variables."""
    if expression in variables:
        return set()
    inner = (_outside(argument, variables) for argument in expression.arguments)
    return set().union(*inner) if expression.column is None else {expression.column}


class Equation:
    """One structural equation, linear in its endogenous regressors."""

    def __init__(
        self,
        name: str,
        formula: Formula,
        varying: Formula | None,
        constant: Design,
        design: Design,
        every: list[Expression],
    ) -> None:
        """`constant` is the formula as it stands, and `design` what `varying` makes of it.

        `every` holds all the endogenous variables of the system.
        """
        assert formula.response is not None
        self.name, self.formula, self.response = name, formula, formula.response
        self.varying, self.constant, self.design = varying, constant, design
        self.y = self.design.frame.numbers(self.response)
        if not np.ptp(self.y) > 0:
            raise BayespatialError(f"{self.response.label} is the same in every row.")
        for term in (t for t in design.absorbed.terms if t.by) if design.absorbed else []:
            raise BayespatialError(
                f"A System absorbs levels but no slopes, so it cannot have fe({term.inside}). "
                "Write the slopes as C(g):x, or fit each equation as a Model with instruments=."
            )
        if design.absorbed and not design.within(self.y).any():
            culprits = design.absorbed.culprits(self.y)
            raise BayespatialError(f"{culprits} absorbs the response, {self.response.label}.")
        held = [e for block in self.design.blocks for e in block.expressions]
        moderators = (e for block in design.smooths for e in block.moderators)
        self.moderators = list(dict.fromkeys(moderators))
        self.endogenous = [v for v in every if any(v in e.walk() for e in held)]
        self._check_endogenous(held, every)
        self.instrument_names: list[str] = []
        self.instrument_terms: list[Term] = []
        self.idle_instruments: list[str] = []
        self.instruments = np.empty((design.n, 0))

    def on(self, data: pd.DataFrame) -> "Equation":
        """On other values of the same rows, with the knots and centres that it has."""
        constant, design = (
            Design(d.frame_for(data, d.frame.durbin), d.blocks, d.absorbed)
            for d in (self.constant, self.design)
        )
        return Equation(self.name, self.formula, self.varying, constant, design, self.endogenous)

    def _check_endogenous(self, held: list[Expression], every: Sequence[Expression]) -> None:
        for expression in held + self.moderators:
            if mentions(expression, [self.response]):
                raise BayespatialError(
                    f"Its response, {self.response.label}, is on its right-hand side too. Put a "
                    "lagged response in a column of its own."
                )
            stray = [v for v in every if set(v.columns) <= _outside(expression, every)]
            if stray:
                raise BayespatialError(
                    f"{expression.label} is a function of the endogenous {stray[0].label}. "
                    f"Write it as {stray[0].text}, so that the system is linear in it."
                )
            if expression not in every and mentions(expression, every):
                self._refuse_curvature(expression.label)
        for expression in self.moderators:
            if mentions(expression, every):
                self._refuse_curvature(f"A smooth or random effect of {expression.label}")
        for block in self.design.blocks:
            if sum(e in every for e in block.expressions) > 1:
                self._refuse_curvature(block.label)

    @staticmethod
    def _refuse_curvature(what: str) -> None:
        raise BayespatialError(
            f"{what} is not linear in the endogenous variables. They may enter as they are, times "
            "an exogenous variable (y:x), or with a varying coefficient (s(x, by=y))."
        )

    def links(self, design: Design, frame: Frame | None = None) -> list[Array]:
        """For each endogenous regressor, the matrix that turns coefficients into its effect."""
        return [slope_columns(design, frame or design.frame, v) for v in self.endogenous]

    @cached_property
    def terms(self) -> list[str]:
        """The names of what has a coefficient."""
        blocks = (b for b in self.design.blocks if not (b.is_smooth or b.is_added))
        linear = [name for block in blocks for name in block.names]
        return list(dict.fromkeys(linear + [b.by.name for b in self.design.smooths if b.by]))

    @cached_property
    def averages(self) -> Array:
        """The matrix that turns the design's coefficients into each term's mean over the rows."""
        means = [self.design.coefficient_columns(term).mean(axis=0) for term in self.terms]
        return np.reshape(means, (len(means), self.design.size))

    def endogenous_columns(self, design: Design) -> Array:
        mask = np.zeros(design.size, dtype=bool)
        for block, where in design:
            mask[where] = any(e in self.endogenous for e in block.expressions)
        return mask

    def exogenous_matrix(self, design: Design) -> Array:
        return design.matrix()[:, design.unpenalised & ~self.endogenous_columns(design)]

    def set_instruments(self, terms: list[Term], named: list[Term]) -> None:
        """Keep the candidates that this equation excludes, and check the order condition."""
        frame = self.constant.frame
        smoothed = {column for e in self.moderators for column in e.columns}
        unique = dict.fromkeys(terms)
        lags = list(filter(is_lag, unique))
        free = [t for t in unique if not {c for e in t for c in e.columns} <= smoothed]
        free = [term for term in free if term not in lags]
        curved = [term for term in free if term[0].function in SMOOTHS]
        linear = linear_blocks([(), *(term for term in free if term not in curved)], frame)
        candidates = [
            (tuple(b.expressions), b.names, b.columns(frame)) for b in linear if b.factors
        ]
        for term in lags:
            formula = Formula(None, [()], [tuple(term[0].arguments)])
            design = Design.of(formula, frame.data, frame.durbin)
            candidates.append((term, design.names[1:], design.matrix()[:, 1:]))
        straight, smooths = sum(len(names) for _, names, _ in candidates), {}
        for term in curved:
            design = Design.of(Formula(None, [(), term], []), frame.data, frame.durbin)
            candidates.append((term, design.names[1:], design.matrix()[:, 1:]))
            smooths[term] = [block.label for block in design.blocks[1:]]
        names = [name for _, own, _ in candidates for name in own]
        owners = [term for term, own, _ in candidates for _ in own]
        columns = np.hstack([self.instruments, *(own for *_, own in candidates)])
        left, absorbed = self.design.within(columns), self.design.absorbed
        for term in named if absorbed else []:
            which = [j for j, owner in enumerate(owners) if set(owner) == set(term)]
            if absorbed and which and not left[:, which].any():
                raise BayespatialError(
                    f"The instrument {':'.join(e.label for e in term)} is absorbed by "
                    f"{absorbed.culprits(columns[:, which[0]])}: it does not vary beyond those "
                    "groups. Name one that does, or use re() for the groups."
                )
        exogenous = self.design.within(self.exogenous_matrix(self.design))
        kept = np.flatnonzero(independent(left, exogenous))
        self.instruments = columns[:, kept]
        self.instrument_terms = list(dict.fromkeys(owners[j] for j in kept))
        labels = dict.fromkeys(name for t in self.instrument_terms for name in smooths.get(t, []))
        self.instrument_names = [*(names[j] for j in kept if j < straight), *labels]
        usable = [set(term) for term in self.instrument_terms]
        idle = [":".join(e.label for e in term) for term in named if set(term) not in usable]
        self.idle_instruments = idle
        missing = len(self.endogenous) - len(kept)
        if missing > 0:
            held = f" ({listing(self.instrument_names)})" if len(kept) else ""
            why = f" {listing(idle)} adds nothing to the equation's own terms." if idle else ""
            raise BayespatialError(
                f"It is not identified (order condition): it has "
                f"{count(len(self.endogenous), 'endogenous regressor')} "
                f"({listing(v.label for v in self.endogenous)}) and "
                f"{count(len(kept), 'excluded instrument')}{held}, so it lacks "
                f"{count(missing, 'instrument')}.{why} Name a variable that it leaves out, as in "
                f"instruments={{{self.endogenous[-1].label!r}: ['z']}}."
            )

    @cached_property
    def linear_form(self) -> tuple[list[str], Array, Array, Array]:
        """The unpenalised part: the endogenous columns' names, and three matrices.

        They are the endogenous, the exogenous and the excluded columns, within any fe(). Where an
        endogenous regressor is multiplied by a variable, so are the instruments.
        """
        design = self.constant
        chosen = design.unpenalised & self.endogenous_columns(design)
        factors = [column for link in self.links(design) for column in link[:, chosen].T]
        exogenous = self.exogenous_matrix(design)
        excluded = np.hstack([self.instruments, *(self.instruments * f[:, None] for f in factors)])
        names = [name for name, taken in zip(design.names, chosen) if taken]
        exogenous, excluded = design.within(exogenous), design.within(excluded)
        kept = independent(excluded, exogenous)
        return names, design.within(design.matrix()[:, chosen]), exogenous, excluded[:, kept]

    def check_rank_in_data(self) -> None:
        names, endogenous, exogenous, excluded = self.linear_form
        every = np.c_[exogenous, excluded]
        if (size := every.shape[1] + self.design.absorbed_rank) >= len(every):
            raise BayespatialError(
                f"It has {count(size, 'instrument')} and exogenous regressors in all, "
                f"but only {count(len(every), 'row')}. Use fewer."
            )
        basis = np.linalg.qr(every)[0]
        fitted = basis @ (basis.T @ endogenous)
        lost = ~independent(fitted, exogenous)
        lost |= np.linalg.norm(fitted, axis=0) < 1e-9 * np.linalg.norm(endogenous, axis=0)
        if lost.any():
            raise BayespatialError(
                f"It is not identified (rank condition): in these data its instruments "
                f"({listing(self.instrument_names)}) say nothing about "
                f"{listing(np.array(names)[lost])} beyond its other regressors. It lacks an "
                "instrument that moves that variable."
            )
        copied = ~independent(endogenous, every)
        if copied.any():
            raise BayespatialError(
                f"{listing(np.array(names)[copied])} is an exact function of the instruments and "
                "the other regressors. Substitute that identity into the equations, or remove "
                "the instrument that copies it."
            )

    def exogenous_terms(self, endogenous: Sequence[Expression]) -> Iterator[Term]:
        """What it offers the others as instruments. A smooth offers its variables, linearly."""
        terms = [(term, False) for term in self.formula.terms if not is_absorbed(term)]
        for term, is_lagged in terms + [(term, True) for term in self.formula.lagged]:
            if any(e.function in SMOOTHS for e in term):
                (call,) = term
                inner = [] if call.function == "re" else call.arguments
                factors = [call.keywords["by"]] if "by" in call.keywords else inner
                offered: list[Term] = [(factor,) for factor in factors]
            else:
                offered = [term] if term else []
            offered = list(map(lag_of, offered)) if is_lagged else offered
            yield from (t for t in offered if not any(mentions(e, endogenous) for e in t))


def slope_columns(design: Design, frame: Frame, variable: Expression) -> Array:
    """The derivative of every column of the design. That of W(x) is before the lag is taken."""
    out = np.zeros((frame.n, design.size))
    for block, where in design:
        slope = block.slope(frame, variable)
        out[:, where] = 0 if slope is None else slope
    return out


def check_rank(
    equation: Equation,
    equations: Sequence[Equation],
    endogenous: Sequence[Expression],
    named: Mapping[Expression, list[Term]],
) -> None:
    """The rank condition, from which terms enter where.

    Coefficients in general position stand for the unknown ones. The reduced form must then tie
    the equation's endogenous regressors to its excluded instruments with full rank.
    """
    rng = np.random.default_rng(0)
    terms = [set(term) for term in equation.instrument_terms]
    # Any term may be the one with several columns, so that no identified equation is refused.
    widths = [equation.instruments.shape[1] - len(terms) + 1] * len(terms)
    links, shifts = np.zeros((len(endogenous),) * 2), np.zeros((len(endogenous), len(terms)))
    for i, variable in enumerate(endogenous):
        own = [e for e in equations if e.response == variable]
        offered = [term for e in own for term in e.exogenous_terms(endogenous)]
        moved_by = named.get(variable, []) + offered
        # A variable with no equation of its own may respond to anything.
        shifts[i] = [not own or term in map(set, moved_by) for term in terms]
        links[i] = [any(v in e.endogenous for e in own) for v in endogenous]
    shifts = np.repeat(shifts, widths, axis=1)
    links, shifts = (m * rng.uniform(0.5, 1, m.shape) / len(endogenous) for m in (links, shifts))
    reduced = np.linalg.solve(np.eye(len(links)) - links, shifts)
    rank = np.linalg.matrix_rank(reduced[[endogenous.index(v) for v in equation.endogenous]], 1e-10)
    if rank < len(equation.endogenous):
        raise BayespatialError(
            f"It is not identified (rank condition): its excluded instruments "
            f"({listing(equation.instrument_names)}) move its endogenous regressors "
            f"({listing(v.label for v in equation.endogenous)}) in only "
            f"{count(int(rank), 'independent way')}. It lacks a variable that shifts another of "
            "their equations, and not its own."
        )


def check_independent(names: Sequence[str], columns: Array, given: Array | None = None) -> None:
    """Refuse equations whose errors cannot have a joint density. `columns` has one for each."""
    given = np.empty((len(columns), 0)) if given is None else given
    for j, causes in dependent_columns([np.c_[given, columns]]).items():
        if j >= (first := given.shape[1]):
            tied = [repr(names[k - first]) for k in [*causes, j] if k >= first]
            raise BayespatialError(
                f"The responses of {listing(tied)} add up exactly, as shares do, so their errors "
                "have no joint distribution. Leave one of these equations out."
                if len(tied) > 1
                else f"The regressors fit the response of {tied[0]} exactly. Leave that identity "
                "out of the system."
            )


@explained()
def feed_back(links: Array, shifts: Array) -> Array:
    """(I - Lambda)^-1 shifts, for stacks of matrices and of vectors."""
    return np.linalg.solve(np.eye(links.shape[-1]) - links, shifts[..., None])[..., 0]
