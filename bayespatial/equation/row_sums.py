"""The control that frees a model from the zeros of its variables.

Where the rows of W have unequal sums, adding c to a variable adds c W1 to its lag. So W1 is a
regressor too. Its prior is centred on what the variables' means contribute to it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse, Values
from bayespatial.base.errors import BayespatialError
from bayespatial.operators.base import Operator
from bayespatial.operators.dependence.base import Dependence, durbin_of
from bayespatial.terms.added import RowSums
from bayespatial.terms.design import Design
from bayespatial.terms.lagged import Lagged

_EQUAL = 1e-6  # single precision leaves normalised rows this near each other


def are_unequal(sums: Array) -> bool:
    return bool(np.ptp(sums, axis=0).max() > _EQUAL * np.abs(sums).max())


def _of_role(design: Design, weights: Dependence, role: str, label: str) -> list[RowSums]:
    """None where the terms hold it already, as fe(id) or W(1) do, or have no constant.

    Matrices with coefficients of their own have a control each.
    """
    if weights.matrices.centred or not are_unequal(weights.matrices.row_sums):
        return []
    if any(b.lagged and not (b.expressions or b.is_smooth) and b.copies > 1 for b in design.blocks):
        return []
    sums, ids = weights.matrices.row_sums, design.frame.data.index
    every = [
        RowSums(f"{label} ({name})", sums[:, [k]], np.ones(1), ids, role, [k])
        for k, name in enumerate(weights.matrices.names)
        if are_unequal(sums[:, [k]])
    ] or [RowSums(label, sums, weights.typical, ids, role)]
    has_constant = not design.lacks(np.ones((design.n, 1)))[0]
    return [block for block in every if has_constant and design.lacks(block.in_one().fitted)[0]]


def centred(design: Design) -> Design:
    """With the means of the variables in W(x) left to the control."""
    assert design.frame.durbin is not None
    means = design.frame.durbin.row_sums.mean(axis=0)
    blocks = [b.centred(design.frame, means) if isinstance(b, Lagged) else b for b in design.blocks]
    return design.with_blocks(blocks)


def lags_of(design: Design, links: Sparse, columns: Array) -> Array:
    """Without the lags of the columns' means, if the design holds those."""
    sums = links.sum(axis=1)[:, None]
    needed = np.c_[np.ones(design.n), (sums - sums.mean()) * are_unequal(sums)]
    return links @ (columns if design.lacks(needed).any() else columns - columns.mean(axis=0))


def with_row_sums(
    design: Design,
    dependence: Mapping[str, Dependence],
    has_zero: bool,
    lags_instruments: bool,
    others: Sequence[pd.Series],
) -> Design:
    """`has_zero` says that the response's zero is real. `others` are rivals' controls, by id."""
    lag, durbin = None if has_zero else dependence.get("lag"), durbin_of(dependence)
    of_lag = _of_role(design, lag, "lag", "row sums of W") if lag else []
    of_durbin = of_lag
    if durbin is not lag:
        is_used = lags_instruments or any(block.lagged for block in design.blocks)
        role = next((role for role, weights in dependence.items() if weights is durbin), "")
        label = "row sums of W" + " in W(x)" * bool(of_lag)
        of_durbin = _of_role(design, durbin, role, label) if durbin and is_used else []
    added = list(dict.fromkeys(of_lag + of_durbin))
    for k, sums in enumerate(others, 1):
        column = sums.reindex(ids := design.frame.data.index, fill_value=0.0).to_numpy()[:, None]
        added.append(RowSums(f"row sums of candidate {k}", column, np.ones(1), ids))
    if not added:
        return design
    design = centred(design) if of_durbin else design
    is_new = design.lacks(np.hstack([sums.in_one().fitted for sums in added]))
    return design.adding([sums for sums, keep in zip(added, is_new) if keep])


class LevelControl(NamedTuple):
    """The controls of the response's lag. Their priors' mean is -rho times the response's level."""

    lag: Operator
    columns: list[int]  # the first of each, in the design
    lags: Array  # what they hold of each B_k times that level
    loadings: Array  # the same in terms of the controls, as rhos by controls

    def means(self, values: Values) -> Array:
        """Draws by controls."""
        return -(self.lag.rhos(values) @ self.loadings)


def level_control(design: Design, lag: Operator, level: float) -> LevelControl | None:
    found = {w.start: b for b, w in design if isinstance(b, RowSums) and b.role == "lag"}
    if not (found and lag.weights):
        return None
    fitted = np.hstack([block.fitted for block in found.values()])
    if fitted.shape[1] == len(lag.members) and not lag.weights.matrices.names:
        return LevelControl(lag, list(found), level * fitted, np.full((1, 1), level))
    if design.lacks(sums := lag.lagged(np.ones(design.n))).any():
        raise BayespatialError(
            "The rows of these weights have unequal sums, so this lag would depend on the zero of "
            'the response. Build them with normalize="row", or pass adjust=False.'
        )
    loadings = level * np.linalg.lstsq(fitted, sums)[0]
    return LevelControl(lag, list(found), fitted @ loadings, loadings.T)


def under(design: Design, dependence: Mapping[str, Dependence]) -> dict[RowSums, Array]:
    """The controls' columns under other weights."""
    blocks = (b for b in design.blocks if isinstance(b, RowSums))
    return {
        b: b.under(dependence[b.role].matrices) for b in blocks if b.role and b.role in dependence
    }


def shared(first: Design, main: Design) -> Design:
    """A first stage with the controls of the outcome's equation."""
    for block in main.added:
        block = block.in_one() if isinstance(block, RowSums) else block
        if first.lacks(block.columns(first.frame)).all():
            first = first.adding([block])
    if any(b.lagged for b in first.blocks) and first.added and first.frame.durbin:
        first = first if first.lacks(first.frame.durbin.row_sums).any() else centred(first)
    return first
