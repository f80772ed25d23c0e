"""What single precision does to terms, and terms that differ by no more than that."""

from collections.abc import Iterable

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.precision import SINGLE, is_single
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame, is_numeric


def _single_columns(frame: Frame, expressions: Iterable[Expression]) -> dict[Expression, Array]:
    """The most that each value may be off, with room for a step or two of arithmetic."""
    held = (e for top in expressions for e in top.walk() if e.column is not None)
    values = {column: frame.value(column) for column in held}
    return {e: SINGLE * np.abs(v) for e, v in values.items() if is_numeric(v) and is_single(v)}


def _moved(slope: Array | None, errors: Array) -> Array | float:
    return 0.0 if slope is None else np.nan_to_num(slope, posinf=0, neginf=0) * errors


def rounding_of(frame: Frame, expression: Expression) -> Array | float:
    """The most that the storage of its columns moves it, at each row."""
    columns = _single_columns(frame, [expression]).items()
    return sum(np.abs(_moved(frame.slope(expression, e), errors)) for e, errors in columns)


def refuse_rounded_copies(design: Design) -> None:
    """Linear terms that are collinear, or absorbed, but for the rounding of their columns."""
    frame = design.frame
    blocks = [b for b in design.blocks if not (b.is_smooth or b.lagged or b.is_added)]
    if not (single := _single_columns(frame, (e for b in blocks for e in b.expressions))):
        return
    linear = Design(frame, blocks)
    triangle = np.linalg.qr(design.within(linear.matrix()), "r")
    # Each is one column less its fit by the earlier ones, and has a length of 1.
    remainders, noise = np.linalg.inv(triangle), np.zeros(linear.size)
    for column, errors in single.items():
        holding = [(b, where) for b, where in linear if (b.slope(frame, column) is not None)]
        if holding:
            moves = np.hstack([_moved(b.slope(frame, column), errors[:, None]) for b, _ in holding])
            rows = np.r_[tuple(where for _, where in holding)]
            noise += ((np.linalg.qr(moves, "r") @ remainders[rows]) ** 2).sum(axis=0)
    for j in np.flatnonzero(noise > 1):
        parts = np.abs(remainders[:j, j]) * np.linalg.norm(triangle, axis=0)[:j]
        causes = [linear.names[k] for k in np.flatnonzero(parts > max(10, 1e-3 * parts.sum()))]
        causes += design.absorbed.labels if design.absorbed else []
        raise BayespatialError(
            f"{linear.names[j]} is collinear with {listing(causes)} but for the rounding of single "
            "precision, so the data cannot give it a coefficient of its own. Remove one of these "
            "terms from the formula."
        )
