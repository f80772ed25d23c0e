"""Direct, indirect and total impacts (LeSage and Pace 2009, section 2.7), through any term.

With S = (I - A)^-1, direct = tr(S J) / n, total = 1'S J 1 / n, and indirect is the difference.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import iadd
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import Draws
from bayespatial.base.foreign import Container
from bayespatial.impacts.jacobian import Own
from bayespatial.impacts.multiplier import Multipliers, Node, multiply

Effect: TypeAlias = Literal["direct", "indirect", "total"]
EFFECTS = list(get_args(Effect))
_Weighted: TypeAlias = tuple[Node, Array, Array]


def _together(weighted: Iterator[_Weighted], n: int) -> Iterator[list[_Weighted]]:
    """Several nodes at a time, since a large model computes its slopes afresh for each pass."""
    some: list[_Weighted] = []
    for node, on_units, on_links in weighted:
        some.append((replace(node, links=None), on_units, on_links))
        if len(some) * (on_units.size + on_links.size) > max(2**20, 16 * n) or len(some) == 64:
            yield some
            some = []
    yield from [some] if some else []


def average_impacts(
    multipliers: Multipliers, values: Values, jacobians: list[list[Own]]
) -> tuple[Array, Array]:
    """Draws by variables by effects, and the standard error that probes leave in a direct one."""
    spec, b = multipliers.spec, multipliers.spec.weights_on_columns(values)
    sums = None
    for some in _together(multipliers.at_nodes(values), spec.n):
        own, on_units, on_links = zip(*some)
        if sums is None:
            sums = np.zeros((len(b), len(jacobians), len(on_units[0])))
        stacked = np.vstack(on_units), np.vstack(on_links)
        for v, jacobian in enumerate(jacobians):
            for piece in jacobian:
                for node, rows in zip(own, np.split(piece.functional(*stacked), len(own))):
                    weights = (node.weights / spec.n)[:, None]
                    sums[node.draws, v] += b[node.draws, piece.where] @ rows.T * weights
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
    if effect in ("total", "indirect") and jacobian:
        sides = reduce(iadd, (piece.row_sums(b) for piece in jacobian))
        out = multiply(spec.lag, values, sides)
    else:
        out = np.zeros((len(b), spec.n))
    # What is received is the total less the direct impact, and what is emitted a column's rest.
    sign, kind = -1 if effect == "indirect" else 1, "indirect" if effect == "emitted" else "direct"
    for some in _together(multipliers.at_nodes(values), spec.n) if effect != "total" else []:
        weighted = [
            (node, sign * of_effect(u, kind), sign * of_effect(v, kind)) for node, u, v in some
        ]
        for piece in jacobian:
            if type(piece) is Own and all(len(node.draws) == len(b) for node, *_ in some):
                # The nodes' diagonals are interpolated first, in one product.
                shares = np.transpose([node.weights for node, *_ in some])
                diagonals = shares @ np.array([on_units for _, on_units, _ in weighted])
                out += np.multiply(diagonals, piece.row_sums(b), out=diagonals)
                continue
            for node, on_units, on_links in weighted:
                own = b[node.draws] * node.weights[:, None]
                out[node.draws] += piece.column_sums(on_units, on_links, own)
    return out


def of_effect(rows: Array, effect: str) -> Array:
    """From a row for the total, and some for the direct effect."""
    direct = rows[1:].mean(axis=0)
    return {"direct": direct, "indirect": rows[0] - direct, "total": rows[0]}[effect]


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
