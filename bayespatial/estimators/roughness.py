"""A cheap screen for a basis that is too small: what a larger one fits of its residuals."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from bayespatial.base.arrays import Array, blocks, side_by_side, spans
from bayespatial.base.parallel import threaded
from bayespatial.equation.spec import Spec
from bayespatial.terms.block import row_product
from bayespatial.terms.smooth import Sizes

_FEWEST_DF = 10
_RIDGE = 1e-9  # of each column's own sum of squares, since a basis may reach where no data are
_SIGNALS = np.logspace(-1, 5, 19)  # the variance of the strongest new pattern, over the noise's


def _left_over(spec: Spec, added: Callable[[slice], list[Array]]) -> Array:
    """Cross-products of [added, z, Wz] beyond the effects and the design, taken unpenalised.

    Those between two of the added parts are not computed, and must not be read.
    """
    design, projection = spec.design.ungrouped, spec.design.projection
    sides = np.c_[spec.z - spec.offset(), spec.lagged_y]
    sides -= sides.mean(axis=0)
    means = spec.main.means[~spec.design.grouped]

    def of_some(rows: slice) -> tuple[Array, Array]:
        given, parts = design.matrix(rows) - means, added(rows)
        shared = side_by_side([np.ones((len(given), 1)), given, sides[rows]])
        products = block_diag(*(part.T @ part for part in [shared, *parts]))
        first, *others = spans(part.shape[1] for part in [shared, *parts])
        for part, where in zip(parts, others):
            products[first, where] = shared.T @ part
            products[where, first] = products[first, where].T
        if not projection:
            return products, products[:0]
        return products, np.hstack([projection.columns[rows].T @ x for x in [shared, *parts]])

    gram = sums = np.zeros(())
    for products, by_group in threaded(of_some, blocks(spec.n, 3 * design.size, 2**20)):
        gram, sums = gram + products, sums + by_group
    p = design.size + 1
    order = np.r_[:p, p + sides.shape[1] : len(gram), p : p + sides.shape[1]]
    gram, sums = gram[np.ix_(order, order)], sums[:, order]
    lengths = np.sqrt(gram.diagonal()) + 1e-100
    scaled = gram / lengths / lengths[:, None]
    if projection:
        scaled -= (sums / lengths).T @ projection.solve(sums / lengths)
    root = cho_factor(scaled[:p, :p] + _RIDGE * np.eye(p))
    left = scaled[p:, p:] - scaled[p:, :p] @ cho_solve(root, scaled[:p, p:])
    return left * lengths[p:] * lengths[p:, None]


def _log_factor(gram: Array, score: Array, squares: float, df: int) -> float:
    """Of columns whose coefficients are independent and alike, at their best variance."""
    values, axes = np.linalg.eigh(gram)
    if not (values[-1] > 0 and squares > 0):
        return 0.0
    variances = _SIGNALS[:, None] / values[-1]
    inflation = 1 + variances * np.maximum(values, 0)
    share = ((score @ axes) ** 2 * variances / inflation).sum(axis=1) / squares
    gains = -df * np.log(np.maximum(1 - share, 1e-12)) - np.log(inflation).sum(axis=1)
    return float(gains.max() / 2)


def log_factors(spec: Spec, sizes: Sizes) -> dict[str, float]:
    """For each open basis, about the log Bayes factor of what those sizes would add to it.

    It is the greater of that with the response's lag as a regressor, and that without. A fitted rho
    takes up just the roughness that is sought.
    """
    design, frame = spec.design, spec.design.frame
    df = spec.n - design.absorbed_rank - design.ungrouped.size
    if df < _FEWEST_DF:
        return dict.fromkeys(sizes, 0.0)
    smooths = [s for s in design.smooths if s.is_open and s.basis_name in sizes]
    larger = [smooth.larger_bases(sizes[smooth.basis_name]) for smooth in smooths]

    def added(rows: slice) -> list[Array]:
        parts = []
        for smooth, bases in zip(smooths, larger):
            inputs = (margin.inputs(frame)[rows] for margin in smooth.margins)
            columns = row_product([basis.values(x) for basis, x in zip(bases, inputs)])
            parts.append(columns * smooth.by.values(frame, rows) if smooth.by else columns)
        return parts

    penalties = [reduce(np.add.outer, [b.penalty for b in bases]).ravel() for bases in larger]
    left, y = _left_over(spec, added), sum(map(len, penalties))
    responses = [left[y]]
    if spec.lagged_y.size and left[-1, -1] > 0:
        responses.append(left[y] - left[y, -1] / left[-1, -1] * left[-1])
    out = dict.fromkeys(sizes, 0.0)
    for smooth, penalty, where in zip(smooths, penalties, spans(map(len, penalties))):
        sds = np.where(penalty > 0, penalty, np.inf) ** -0.5
        gram = left[where, where] * np.outer(sds, sds)
        found = [_log_factor(gram, row[where] * sds, row[y], df) for row in responses]
        out[smooth.basis_name] = max(out[smooth.basis_name], *found)
    return out
