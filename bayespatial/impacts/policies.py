"""A policy's Jacobian has columns for its treated rows alone, so its averages are over those."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayespatial.base.arrays import Array, Positions
from bayespatial.base.errors import BayespatialError
from bayespatial.impacts.horizons import Horizon
from bayespatial.impacts.jacobian import DiagonalPart
from bayespatial.terms.adoption import is_part, policy_calls
from bayespatial.terms.block import Block
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame


def _policies(design: Design, names: Sequence[str]) -> dict[int, Expression]:
    found = enumerate(map(design.variable, names))
    return {v: e for v, e in found if isinstance(e, Expression) and e.function == "event"}


def refuse(design: Design, names: Sequence[str], option: str) -> None:
    for policy in _policies(design, names).values():
        raise BayespatialError(
            f"{policy.label} takes no {option}, so name the other variables. event_study() has its "
            "impacts over time, and unit_impacts() those on each row."
        )


def _distance_terms(design: Design, name: str) -> list[tuple[Block, slice]]:
    def holds(block: Block) -> bool:
        calls = policy_calls(block.expressions)
        return any(c.function == "distance_to" and is_part(variable, c) for c in calls)

    variable = design.variable(name)
    return [(block, where) for block, where in design if holds(block)]


def by_distance(design: Design, name: str, frame: Frame) -> list[DiagonalPart]:
    """What a policy adds to untreated rows through distance_to(). Only its totals mean anything."""
    without = frame.replacing({design.variable(name): np.zeros(frame.n)})

    def change(block: Block, rows: Positions) -> Array:
        return block.columns(frame, rows) - block.columns(without, rows)

    terms = _distance_terms(design, name)
    return [DiagonalPart(where, partial(change, block), design.n) for block, where in terms]


def check_sources(design: Design, name: str) -> None:
    if _distance_terms(design, name):
        raise BayespatialError(
            f"Beside distance_to(), the spillovers of {name} cannot be put down to single units. "
            "Use impacts(), or unit_impacts() for what each row receives."
        )


def per_treated_row(design: Design, names: Sequence[str], horizons: Sequence[Horizon]) -> Array:
    """For each variable, the factor on its means over all the rows."""
    if horizons[-1] != 0:
        refuse(design, names, "horizon=")
    out = np.ones(len(names))
    for v, policy in _policies(design, names).items():
        out[v] = 1 / design.frame.numbers(policy).mean()
    return out
