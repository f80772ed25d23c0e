"""Direct, indirect and total impacts (LeSage and Pace 2009, section 2.7), through any term.

With S = (I - A)^-1, direct = tr(S J) / n, total = 1'S J 1 / n, and indirect is the difference.
"""

from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import Draws
from bayespatial.base.foreign import Container
from bayespatial.impacts.jacobian import Own
from bayespatial.impacts.multiplier import Multipliers, multiply, nodes

Effect: TypeAlias = Literal["direct", "indirect", "total"]
EFFECTS = list(get_args(Effect))


def average_impacts(
    multipliers: Multipliers, values: Values, jacobians: list[list[Own]]
) -> tuple[Array, Array]:
    """Draws by variables by effects, and the standard error that probes leave in a direct one."""
    spec, b = multipliers.spec, multipliers.spec.weights_on_columns(values)
    sums = None
    for node in nodes(spec.lag, values):
        on_units, on_links = multipliers.weightings(node)
        if sums is None:
            sums = np.zeros((len(b), len(jacobians), len(on_units)))
        own = b[node.draws] * (node.weights / spec.n)[:, None]
        for v, jacobian in enumerate(jacobians):
            for piece in jacobian:
                sums[node.draws, v] += own[:, piece.where] @ piece.functional(on_units, on_links).T
    assert sums is not None
    total, estimates = sums[..., 0], sums[..., 1:]
    direct, groups = estimates.mean(axis=-1), estimates.shape[-1]
    error = estimates.mean(axis=0).std(axis=-1) / np.sqrt(max(groups - 1, 1))
    return np.stack([direct, total - direct, total], axis=-1), error


def unit_impacts(
    multipliers: Multipliers, values: Values, jacobian: list[Own], effect: str
) -> Array:
    """Draws by units: the diagonal of S J, or its row sums (received) or column sums (emitted)."""
    spec, b = multipliers.spec, multipliers.spec.weights_on_columns(values)
    out = np.zeros((len(b), spec.n))
    if effect in ("total", "indirect"):
        out += multiply(spec.lag, values, sum(piece.row_sums(b) for piece in jacobian) + out)
    if effect == "total":
        return out
    for node in nodes(spec.lag, values):
        weights = []
        for rows in multipliers.weightings(node):
            direct = rows[1:].mean(axis=0)
            by_effect = {"direct": direct, "indirect": -direct, "emitted": rows[0] - direct}
            weights.append(by_effect[effect])
        for piece in jacobian:
            own = b[node.draws] * node.weights[:, None]
            out[node.draws] += piece.column_sums(weights[0], weights[1], own)
    return out


def impact_container(impacts: Array, variables: list[str], chains: int, labels: Array) -> Container:
    """From draws by variables by effects. `labels` are those of the draws within a chain."""
    from bayespatial.base import compat

    draws = Draws({effect: impacts[..., k].copy() for k, effect in enumerate(EFFECTS)}, chains)
    group = draws.group(
        dict.fromkeys(EFFECTS, ["variable"]), {"variable": variables, "draw": labels}
    )
    return compat.container({"posterior": compat.with_variable_axis(group)})


def impact_rows(variables: list[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([variables, EFFECTS], names=["variable", "effect"])
