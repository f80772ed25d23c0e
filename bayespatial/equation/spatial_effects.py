"""re(id, spatial=True): effects that spread as the errors do (Kapoor, Kelejian and Prucha 2007).

They have no columns. The term leaves the formula, and `UnitEffects` joins the errors' filter.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bayespatial.base.checks import check_flag
from bayespatial.base.errors import BayespatialError
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term
from bayespatial.terms.projection import Projection
from bayespatial.terms.rows import Rows
from bayespatial.terms.smooth import GroupMargin, Smooth, SparseEffect


def _plain(call: Expression) -> Expression:
    given = [e.text for e in call.arguments]
    given += [f"{name}={e.text}" for name, e in call.keywords.items() if name != "spatial"]
    return Expression.parse(f"re({', '.join(given)})")


def _flag(call: Expression) -> Any:
    return call.keywords["spatial"].constant()


def split(formula: Formula) -> tuple[Formula, Expression | None]:
    """The formula without such a term, and the term."""
    terms: list[Term] = []
    found = []
    for term in formula.terms:
        if len(term) != 1 or term[0].function != "re" or "spatial" not in term[0].keywords:
            terms.append(term)
        elif check_flag(f"In {term[0].label}, spatial", _flag(term[0])):
            found.append(term[0])
        else:
            terms.append((_plain(term[0]),))
    if len(found) > 1 or any(len(c.arguments) != 1 or len(c.keywords) > 1 for c in found):
        raise BayespatialError(
            f"{found[-1].label}: spatial=True goes with one re() term, which names the panel's "
            "units and has no other option."
        )
    return replace(formula, terms=terms), found[0] if found else None


def stand_in(call: Expression, design: Design, rows: Rows, has_errors: bool) -> Smooth:
    """The same effects as a plain term, which has the same controls. Bad uses are refused."""
    rows.check_panel(call.label)
    if not has_errors:
        raise BayespatialError(
            f"{call.label} spreads the effects as the spatial errors spread, so it needs error=. "
            f"Under a lag alone, those of {_plain(call).label} pass through its multiplier already."
        )
    margin = GroupMargin(call.arguments[0], design.frame)
    codes = margin.inputs(design.frame)
    if not len(np.unique(rows.unit * rows.n + codes)) == codes.max() + 1 == rows.n_units:
        raise BayespatialError(
            f"The groups of {call.label} must be the panel's units, {rows.ids.names[0]}, since the "
            "weights link those. For other groups, leave spatial=True out or write car()."
        )
    if rows.n == rows.n_units:
        raise BayespatialError(f"{call.label} needs units that are seen more than once.")
    effects = np.random.default_rng(0).standard_normal(rows.n_units)[codes]
    is_repeated = any(
        block.function == "re"
        and not block.by
        and not Projection([block.margins[0].inputs(design.frame)]).within(effects).any()
        for block in design.smooths
    )
    if is_repeated or not design.within(effects).any():
        raise BayespatialError(
            f"Another term gives each unit an effect already, as {call.label} does. Keep one."
        )
    return SparseEffect("re", [margin], None, design.frame)
