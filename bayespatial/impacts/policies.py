"""A policy's Jacobian has columns for its treated rows alone, so its averages are over those."""

from collections.abc import Sequence

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.impacts.horizons import Horizon
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression


def _policies(design: Design, names: Sequence[str]) -> dict[int, Expression]:
    found = enumerate(map(design.variable, names))
    return {v: e for v, e in found if isinstance(e, Expression) and e.function == "event"}


def refuse(design: Design, names: Sequence[str], option: str) -> None:
    for policy in _policies(design, names).values():
        raise BayespatialError(
            f"{policy.label} takes no {option}, so name the other variables. event_study() has its "
            "impacts over time, and unit_impacts() those on each row."
        )


def per_treated_row(design: Design, names: Sequence[str], horizons: Sequence[Horizon]) -> Array:
    """For each variable, the factor on its means over all the rows."""
    if horizons[-1] != 0:
        refuse(design, names, "horizon=")
    out = np.ones(len(names))
    for v, policy in _policies(design, names).items():
        out[v] = 1 / design.frame.numbers(policy).mean()
    return out
