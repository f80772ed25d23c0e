"""Terms that share a variable, as x, x:z and I(x**2) do.

The further the variables lie from 0, the more alike such columns are, and the larger are the
coefficients that give the same function. Priors that were scaled by each column's sd would cut
those off.
"""

from collections import Counter

import numpy as np

from bayespatial.terms.block import Block
from bayespatial.terms.design import Design

_MOST_RATIO = 5.0  # of a column's sd, as its prior takes it, over what the others leave of it


def _sharing(blocks: list[Block]) -> list[Block]:
    held = {b: {column for e in b.expressions for column in e.columns} for b in blocks}
    uses = Counter(column for columns in held.values() for column in columns)
    return [b for b in blocks if any(uses[column] > 1 for column in held[b])]


def largest_sds(design: Design) -> dict[str, float]:
    """For each such column by name, the largest sd by which its prior may be scaled."""
    linear = [b for b in design.blocks if not b.is_smooth and b not in design.response_lags]
    out: dict[str, float] = {}
    for are_lagged in (False, True):
        if blocks := _sharing([b for b in linear if b.lagged == are_lagged]):
            parts = [(b if b.copies == 1 else b.unlagged).columns(design.frame) for b in blocks]
            columns = design.within(np.hstack(parts))
            if design.intercept is not None:
                columns = columns - columns.mean(axis=0)
            sizes = np.sqrt((columns**2).mean(axis=0))
            triangle = np.linalg.qr(columns / np.where(sizes > 0, sizes, 1), "r")
            inflations = np.sqrt(design.n) * np.linalg.norm(np.linalg.pinv(triangle), axis=1)
            names = (name for block in blocks for name in block.names)
            found = zip(names, sizes, inflations)
            out |= {name: _MOST_RATIO * size / ratio for name, size, ratio in found if size}
    return out
