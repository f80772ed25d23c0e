"""Direct, indirect and total impacts (LeSage and Pace 2009, section 2.7), through any term.

With S = (I - A)^-1, direct = tr(S J) / n, total = 1'S J 1 / n, and indirect is the difference.
"""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.impacts.jacobian import Own
from bayespatial.impacts.multiplier import Multipliers, multiply, nodes
from bayespatial.priors import Values
from bayespatial.weights.inverse import Multiplier

EFFECTS = ["direct", "indirect", "total"]


def multipliers_of(spec: Spec) -> Multipliers:
    return Multipliers(
        spec.n, spec.lag, spec.design.frame.durbin if spec.has_durbin_terms else None
    )


def weightings(spec: Spec, multiplier: Multiplier) -> tuple[Array, Array]:
    """Weights on J's diagonal and links: a row for the total, then one for each direct estimate."""
    family, sums = spec.design.frame.durbin, multiplier.column_sums
    on_links = sums[family.rows] if family and spec.has_durbin_terms else np.zeros(0)
    return np.vstack([sums, multiplier.diagonal]), np.vstack([on_links, multiplier.entries])


def average_impacts(
    spec: Spec, multipliers: Multipliers, values: Values, jacobians: list[list[Own]]
) -> tuple[Array, Array]:
    """Draws by variables by effects, and the standard error that probes leave in a direct one."""
    b = spec.weights_on_columns(values)
    sums = None
    for node in nodes(spec.lag, values):
        on_units, on_links = weightings(spec, multipliers(node))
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
    spec: Spec, multipliers: Multipliers, values: Values, jacobian: list[Own], effect: str
) -> Array:
    """Draws by units: the diagonal of S J, or its row sums (received) or column sums (emitted)."""
    b = spec.weights_on_columns(values)
    out = np.zeros((len(b), spec.n))
    if effect in ("total", "indirect"):
        out += multiply(spec.lag, values, sum(piece.row_sums(b) for piece in jacobian) + out)
    if effect == "total":
        return out
    for node in nodes(spec.lag, values):
        weights = []
        for rows in weightings(spec, multipliers(node)):
            direct = rows[1:].mean(axis=0)
            weights.append(
                {"direct": direct, "indirect": -direct, "emitted": rows[0] - direct}[effect]
            )
        for piece in jacobian:
            out[node.draws] += piece.column_sums(
                weights[0], weights[1], b[node.draws] * node.weights[:, None]
            )
    return out
