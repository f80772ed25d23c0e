"""What lags in time need of the rest of a model, checked when it is built."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, IdentificationWarning, listing, warn
from bayespatial.equation.correlated import uncontrolled
from bayespatial.equation.regression import check_response
from bayespatial.equation.response import offsets_of
from bayespatial.families.base import Family
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.first_period import lag_rows
from bayespatial.operators.past import Past
from bayespatial.priors.chooser import PriorChooser
from bayespatial.terms.absorbed import Groups
from bayespatial.terms.design import Design, is_absorbed
from bayespatial.terms.expression import Expression, Read
from bayespatial.terms.formula import Formula, reads_of
from bayespatial.terms.frame import Frame
from bayespatial.terms.history import holds_past, lags_by_kind, refuse_past
from bayespatial.terms.rows import Rows

MOST_STEPS, _FEWEST_PERIODS = 24, 3


def past_of(
    design: Design, response: Expression, dependence: Mapping[str, Dependence], family: Family
) -> Past | None:
    """The lags of z, if the formula has any. Where y is not z, its past is a mere regressor."""
    held = design.regressors + [e for block in design.smooths for e in block.moderators]
    refuse_past([] if family.is_latent else held, response, "another term")
    if not (terms := list(design.response_lags.values())):
        return None
    lag = dependence.get("lag")
    if max(term.steps for term in terms) > MOST_STEPS:
        raise BayespatialError(f"The response's lags may go back {MOST_STEPS} periods at most.")
    if not (spatial := [b.label for b, term in design.response_lags.items() if term.is_spatial]):
        return Past(terms, lag)
    durbin = dependence.get("durbin") or lag or dependence["error"]
    if (
        lag
        and durbin is not lag
        and (
            lag.learned
            or (lag.matrices.sparse(np.ones(1)) != durbin.matrices.sparse(np.ones(1))).nnz
        )
    ):
        raise BayespatialError(f"{spatial[0]} needs the lag's own weights. Leave durbin= out.")
    return Past(terms, durbin)


def reads_of_rows(formula: Formula, reads: Mapping[str, Read]) -> dict[str, Read]:
    """Under a family. No table holds the lags of z, so the first period is fitted too."""
    latent, observed = lags_by_kind(formula)
    unread = set() if observed else set(reads_of(latent))
    return {name: read for name, read in reads.items() if name not in unread}


def latent_lags(
    formula: Formula,
    family: Family,
    data: pd.DataFrame,
    rows: Rows,
    y: Array | None,
    priors: PriorChooser,
) -> dict[Expression, Array]:
    """What the design holds for L(y): the lag of the start for z."""
    response, frame = formula.response, Frame(data)
    assert response is not None
    earlier = lag_rows(rows)
    if len(rows.by_period) < _FEWEST_PERIODS:
        raise BayespatialError(
            f"A lag of the latent z needs {_FEWEST_PERIODS} periods, since the first has a model "
            f"of its own, and the panel has {len(rows.by_period)}."
        )
    family = family.on(frame)
    family.learn(frame, response)
    y = check_response(family.read(frame, response) if y is None else y, response.label)
    family.settle(priors, y, is_dependent=True, has_noise=False)
    z = family.start(y, offsets_of(formula, family, frame)[1])
    return {response.shifted(1): z[earlier]}


def described_lags(design: Design, response: Expression) -> str:
    """Under a family, which of the two kinds they are."""
    terms = listing(block.label for block in design.past_blocks)
    if design.response_lags:
        return f"{terms}: the past of the latent z, and not of the observed {response.label}"
    return f"{terms}: the past of the observed {response.label}, and not of the latent z"


def check_lags_of_weights(
    formulas: Iterable[Formula], durbin: Dependence | None, every: Rows
) -> None:
    """L(W(x)) is read as W(L(x)), which is the same only where the weights never change."""
    inside = (e for formula in formulas for top in formula.factors for e in top.walk())
    is_steady = every.is_balanced and not (
        durbin and durbin.repeats and len(durbin.repeats.blocks) > 1
    )
    if not is_steady and (found := [e for e in inside if e.function == "W" and e.shift]):
        raise BayespatialError(
            f"{found[0].label} needs the same units and weights in every period. Write W(L(...)), "
            "which takes each period's own."
        )


def check_instruments(named: Mapping[Expression, Formula], formula: Formula) -> None:
    """Both stages take the instruments and the other terms as given in all the periods."""
    assert formula.response is not None
    used = [*named, *(factor for terms in named.values() for factor in terms.factors)]
    refuse_past(used, formula.response, "a first stage")
    endogenous = {name: read for variable in named for name, read in variable.reads.items()}
    for name, read in Formula(None, formula.terms, formula.lagged).reads.items():
        steps = [e.steps for e in endogenous.values() if e.column == read.column]
        if steps and not 0 <= read.steps <= min(steps) and name not in endogenous:
            kind = "lead" if read.steps < 0 else "lag"
            raise BayespatialError(
                f"{name} is a {kind} of an endogenous regressor. Give it instruments too, such "
                "as the lags of that regressor's."
            )


def check_periods(formula: Formula, data: pd.DataFrame, rows: Rows) -> None:
    """Say so in a panel's own terms, where fixed effects would leave nothing of it."""
    if not rows.is_panel or rows.n > rows.n_units:
        return
    for call in (term[0] for term in formula.terms if is_absorbed(term) and term[0].arguments):
        if len(Groups(call.arguments[0], Frame(data)).levels) == rows.n:
            raise BayespatialError(
                f"The panel has too few periods for {call.label}: each unit has one row to fit "
                f"(in {listing(rows.by_period)}), not counting those that only serve as lags."
            )


def warn_of_first_period(design: Design, rows: Rows, family: Family) -> None:
    is_modelled = family.is_latent and design.response_lags
    for block in uncontrolled(design) if design.past_blocks and not is_modelled else []:
        groups, earlier = block.margins[0].inputs(design.frame), rows.earlier(1)
        if (earlier >= 0).any() and (groups == groups[earlier])[earlier >= 0].all():
            way_out = f"Write fe({block.moderators[0].text}), which is adjusted for that."
            if family.is_latent:
                way_out = "The controls for that need adjust=True, and more than a few units."
            warn(
                f"Beside a lag of the response, {block.label} takes the first period's outcomes to "
                "be unrelated to the effects. They seldom are, and then the lag comes out too "
                f"strong. {way_out}",
                IdentificationWarning,
            )


def simulated_lags(
    formula: Formula, data: pd.DataFrame, rows: Rows, y: Array
) -> dict[Expression, Array]:
    """The lags of a response that is not the table's. First periods stay as the table has them."""
    response = formula.response
    assert response is not None
    held = [factor for factor in formula.factors if holds_past(factor, response)]
    out = {}
    for steps in {min(lag.steps) - min(response.steps) for lag in held} - {0}:
        lag, earlier = response.shifted(steps), rows.earlier(steps)
        out[lag] = np.where(earlier >= 0, y[earlier], Frame(data).numbers(lag))
    return out
