"""Direct, indirect and total impacts (LeSage and Pace 2009, section 2.7), through any term.

With S = (I - A)^-1, direct = tr(S J) / n, total = 1'S J 1 / n, and indirect is the difference.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Values, as_slice
from bayespatial.base.draws import Draws
from bayespatial.base.foreign import Container
from bayespatial.impacts.factored import Factored, shared_nodes
from bayespatial.impacts.jacobian import DiagonalPart
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.operators.multipliers import Node

Effect: TypeAlias = Literal["direct", "indirect", "total"]
EFFECTS = list(get_args(Effect))
Weighted: TypeAlias = tuple[Node, Array, Array]


def _together(weighted: Iterator[Weighted], n: int) -> Iterator[list[Weighted]]:
    """Several nodes at a time, since a large model computes its slopes afresh for each pass."""
    some: list[Weighted] = []
    for node, on_units, on_links in weighted:
        some.append((replace(node, links=None), on_units, on_links))
        if len(some) * (on_units.size + on_links.size) > max(2**20, 16 * n) or len(some) == 64:
            yield some
            some = []
    yield from [some] if some else []


def average_impacts(
    multipliers: Multipliers, values: Values, jacobians: list[list[DiagonalPart]]
) -> tuple[Array, Array]:
    """Draws by variables by effects, and the standard error that probes leave in a direct one."""
    return as_effects(within_period(multipliers, values, jacobians))


def within_period(
    multipliers: Multipliers, values: Values, jacobians: list[list[DiagonalPart]]
) -> Array:
    """The `weighted_sums` of S J."""
    spec, b = multipliers.spec, multipliers.spec.weights_on_columns(values)
    return weighted_sums(multipliers.at_nodes(spec.lag.multipliers(values)), b, jacobians, spec.n)


def weighted_sums(
    weighted: Iterator[Weighted], b: Array, jacobians: list[list[DiagonalPart]], n: int
) -> Array:
    """Draws by Jacobians by the total impact and each estimate of the direct one."""
    sums = None
    for some in _together(weighted, n):
        batch, on_units, on_links = zip(*some)
        if sums is None:
            sums = np.zeros((len(b), len(jacobians), len(on_units[0])))
        stacked = np.vstack(on_units), np.vstack(on_links)
        reached = [(as_slice(node.draws), (node.weights / n)[:, None]) for node in batch]
        for v, jacobian in enumerate(jacobians):
            for piece in jacobian:
                each = np.split(piece.functional(*stacked), len(batch))
                for (draws, weights), rows in zip(reached, each):
                    sums[draws, v] += b[draws, piece.where] @ rows.T * weights
    assert sums is not None
    return sums


def as_effects(sums: Array) -> tuple[Array, Array]:
    total, estimates = sums[..., 0], sums[..., 1:]
    direct, groups = estimates.mean(axis=-1), estimates.shape[-1]
    error = estimates.mean(axis=0).std(axis=-1) / np.sqrt(max(groups - 1, 1))
    return np.stack([direct, total - direct, total], axis=-1), error


def unit_impacts(
    multipliers: Multipliers, values: Values, jacobian: list[DiagonalPart], effect: str
) -> Factored:
    """Draws by units: the diagonal of S J, or its row sums (received) or column sums (emitted)."""
    spec, b = multipliers.spec, multipliers.spec.weights_on_columns(values)
    used = np.unique([j for piece in jacobian for j in np.r_[piece.where]]).astype(int)
    if (nodes := shared_nodes(spec.lag, values, len(b), len(used))) is None:
        return Factored(_by_draw(multipliers, values, b, jacobian, effect))
    # Impacts are linear in b, so each node needs those of one coefficient at a time only.
    alone = 1.0 * (used[:, None] == np.arange(b.shape[1]))
    weights, parts = [], []
    for node in nodes:
        part = np.zeros((len(used), spec.n))
        if effect in ("total", "indirect"):
            part += node.swept(sum((piece.row_sums(alone) for piece in jacobian), part).T).T
        if effect != "total":
            part += _from_entries(
                multipliers.weightings(multipliers(node)), jacobian, alone, effect
            )
        weights.append(node.weights[:, None] * b[:, used])
        parts.append(part)
    return Factored(np.vstack(parts), np.hstack(weights))


def _by_draw(
    multipliers: Multipliers, values: Values, b: Array, jacobian: list[DiagonalPart], effect: str
) -> Array:
    out = np.zeros((len(b), multipliers.spec.n))
    if effect in ("total", "indirect"):
        sums = sum((piece.row_sums(b) for piece in jacobian), out)
        out = multipliers.spec.lag.within_period.solve(values, sums)
    found = multipliers.spec.lag.multipliers(values)
    for node, *weightings in multipliers.at_nodes(found) if effect != "total" else []:
        weighted = b[node.draws] * node.weights[:, None]
        out[node.draws] += _from_entries(weightings, jacobian, weighted, effect)
    return out


def _from_entries(
    weightings: Sequence[Array], jacobian: list[DiagonalPart], b: Array, effect: str
) -> Array | int:
    """What is received is the total less the direct impact, and what is emitted a column's rest."""
    sign, kind = -1 if effect == "indirect" else 1, "indirect" if effect == "emitted" else "direct"
    on_units, on_links = (sign * of_effect(rows, kind) for rows in weightings)
    return sum(piece.column_sums(on_units, on_links, b) for piece in jacobian)


def of_effect(rows: Array, effect: str) -> Array:
    """From a row for the total, and some for the direct effect."""
    direct = rows[1:].mean(axis=0)
    return {"direct": direct, "indirect": rows[0] - direct, "total": rows[0]}[effect]


def impact_container(impacts: Array, variables: list[str], chains: int, labels: Array) -> Container:
    """From draws by variables by effects. `labels` are those of the draws within a chain."""
    draws = Draws({effect: impacts[..., k].copy() for k, effect in enumerate(EFFECTS)}, chains)
    group = draws.group(
        dict.fromkeys(EFFECTS, ["variable"]), {"variable": variables, "draw": labels}
    )
    return compat.container({"posterior": compat.with_variable_axis(group)})


def impact_rows(variables: list[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([variables, EFFECTS], names=["variable", "effect"])
