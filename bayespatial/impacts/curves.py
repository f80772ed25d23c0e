"""Effect curves and coefficient curves."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array, ArrayLike, Positions, Values, blocks, dense
from bayespatial.base.checks import checked_grid
from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.impacts.averages import of_effect
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.tables.kinds import as_days
from bayespatial.terms.bases import PSpline
from bayespatial.terms.block import Block
from bayespatial.terms.coefficients import block_effect, effect_columns
from bayespatial.terms.design import Design
from bayespatial.terms.distance_to import reach_of
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.smooth import Smooth

GRID_POINTS = 100


def grid_of(
    design: Design, variable: Expression, at: ArrayLike | None, points: int = GRID_POINTS
) -> Array:
    x = design.frame.numbers(variable)
    if at is None and Expression.parse(f"C({variable.text})") in design.regressors:
        return np.unique(x)
    if at is None:
        return np.linspace(x.min(), x.max(), points)
    if variable.key in design.frame.dates:
        at = as_days(at)
    grid = checked_grid(at, f"values of {variable.label}")
    limits.check_dense(
        4 * len(grid) * design.size, f"A curve at {len(grid):,} points", "Pass a shorter at=."
    )
    if grid.max() > (reach := reach_of(variable, design.frame) or np.inf):
        raise BayespatialError(
            f"{variable.label} is taken to have no effect from {reach:.6g} on, so its curve ends "
            "there. For a longer one, give it within=."
        )
    slack = 1e-9 * np.ptp(x)
    if grid.min() < x.min() - slack or grid.max() > x.max() + slack:
        is_smooth = any(b.is_smooth and _holds(b, variable) for b in design.blocks)
        warn(
            f"at= reaches beyond the data, where {variable.label} runs from {x.min():.6g} to "
            f"{x.max():.6g}.{' There a smooth continues linearly.' * is_smooth}"
        )
    return grid


def _reaches(expression: Expression, variable: Expression) -> bool:
    """Whether it holds the variable other than inside W()."""
    inner = [] if expression.function == "W" else expression.arguments
    return expression == variable or any(_reaches(argument, variable) for argument in inner)


def _holds(block: Block, variable: Expression) -> bool:
    return any(_reaches(expression, variable) for expression in block.expressions)


def _only_through(expression: Expression, variable: Expression) -> bool:
    if expression == variable:
        return True
    leaf = expression.column is not None or expression.function == "W"
    return not leaf and all(_only_through(a, variable) for a in expression.arguments)


def _mean_at(
    design: Design,
    block: Block,
    variable: Expression,
    grid: Array,
    inputs: list[Expression],
    columns: Callable[[Frame, Positions], Array],
) -> Array:
    """The mean of some columns over the data, with the variable set to each grid value."""
    frame = design.frame
    if all(_only_through(e, variable) for e in inputs):
        rows = pd.DataFrame(index=range(len(grid)))
        return columns(Frame(rows, None, frame.learned, {variable: grid}), slice(None))
    pinned = {lag: frame.value(lag) for lag in block.inner_lags}
    frames = (frame.replacing(pinned | {variable: np.full(frame.n, x)}) for x in grid)
    return np.array([_mean(columns, moved, block.size) for moved in frames])


def _mean(columns: Callable[[Frame, Positions], Array], frame: Frame, width: int) -> Array:
    sums = [columns(frame, rows).sum(axis=0) for rows in blocks(frame.n, width)]
    return np.sum(sums, axis=0) / frame.n


def _change(design: Design, block: Block, variable: Expression, grid: Array) -> Array:
    """The mean change in a block's columns if every unit's variable moved to each grid value."""
    inputs = block.expressions + (block.moderators if isinstance(block, Smooth) else [])
    moved = _mean_at(design, block, variable, grid, inputs, block.columns)
    if (reach := reach_of(variable, design.frame)) is not None:
        return moved - _mean_at(design, block, variable, np.array([reach]), inputs, block.columns)
    return moved - _mean(block.columns, design.frame, block.size)


def _parts(design: Design, variable: Expression, grid: Array) -> tuple[Array, Array]:
    """The curve's columns through a unit's own terms, and through its neighbours' W(x) terms."""
    frame = design.frame
    plain, lagged = np.zeros((2, len(grid), design.size))
    for block, where in design:
        if _holds(block, variable):
            change = np.tile(_change(design, block.unlagged, variable, grid), block.copies)
            (lagged if block.lagged else plain)[:, where] += change
        for lag in block.inner_lags:
            (inner,) = lag.arguments
            if lag != variable and frame.slope(inner, variable) is not None and frame.durbin:
                row_sum = frame.durbin.values.sum() / frame.n
                moved = (frame.replacing({variable: np.full(frame.n, x)}) for x in grid)
                levels = np.array([f.numbers(inner).mean() for f in moved]) * row_sum
                lagged[:, where] += _change(design, block, lag, levels) / row_sum
    return plain, lagged


def partial_columns(design: Design, variable: Expression, grid: Array) -> Array:
    plain, lagged = _parts(design, variable, grid)
    if not plain.any() and lagged.any():
        raise BayespatialError(
            f"{variable.label} enters only through its neighbours, so it has no partial curve. "
            'Ask for effect="total".'
        )
    return plain


def effect_curve(
    multipliers: Multipliers, values: Values, variable: Expression, grid: Array, effect: str
) -> Array:
    """Draws by grid points: the partial curve, times its average multiplier."""
    spec = multipliers.spec
    plain, lagged = _parts(spec.design, variable, grid)
    b = spec.weights_on_columns(values)
    matrices = spec.design.frame.durbin
    on_plain, on_lagged = np.zeros(len(b)), np.zeros((len(b), matrices.size if matrices else 1))
    for node, *weightings in multipliers.at_nodes(spec.lag.multipliers(values)):
        on_units, on_links = (of_effect(rows, effect) for rows in weightings)
        on_plain[node.draws] += node.weights * on_units.mean()
        if matrices and spec.design.has_lags:
            means = matrices.unfolded(on_links) @ matrices.values / spec.n
            on_lagged[node.draws] += np.outer(node.weights, means)
    used = plain.any(axis=0)
    curve = on_plain[:, None] * (b[:, used] @ plain[:, used].T)
    if not lagged.any():
        return curve
    blocks = spec.design.blocks
    matrix = [
        (k + (block.members.start or 0)) * block.lagged
        for block in blocks
        for k in range(block.copies)
        for _ in block.names
    ]
    return curve + (b * on_lagged[:, matrix]) @ lagged.T


def smoothed_curve(
    multipliers: Multipliers, values: Values, variable: Expression, grid: Array, effect: str
) -> Array:
    """S f(x) at each unit, smoothed on x (Basile et al., eq. 4-6 and footnote 15)."""
    spec = multipliers.spec
    design, frame = spec.design, spec.design.frame
    x = frame.numbers(variable)
    held = [(b, where) for b, where in design if any(variable in e.walk() for e in b.expressions)]
    basis = PSpline(x, min(10, max(4, len(np.unique(x)))))
    at_units = basis.values(x)
    normal = at_units.T @ at_units + np.diag(basis.penalty) * 1e-6 * spec.n
    smoother = basis.values(grid) @ np.linalg.inv(normal)
    columns = np.hstack([dense(block.columns(frame)) for block, _ in held])
    columns = columns - columns.mean(axis=0)
    b = np.hstack([spec.weights_on_columns(values)[:, where] for _, where in held])
    out = np.zeros((len(b), len(grid)))
    for node in spec.lag.multipliers(values):
        multiplier, total = multipliers(node), node.solve(columns)
        parts = []
        for block, _ in held:
            inner = dense(block.unlagged.columns(frame))
            scale = multiplier.diagonal.mean(axis=0)[None]
            if (block.lagged or block.inner_lags) and frame.durbin:
                scale = (
                    frame.durbin.only(block.members).column_sums(multiplier.entries).mean(axis=0)
                )
            parts += [(inner - inner.mean(axis=0)) * factor[:, None] for factor in scale]
        curve = smoother @ (at_units.T @ of_effect(np.array([total, np.hstack(parts)]), effect))
        out[node.draws] += node.weights[:, None] * (b[node.draws] @ curve.T)
    return out


def coefficient_axes(design: Design, name: str, over: str | None) -> tuple[str, Expression]:
    """The linear term and the moderator that a name stands for; it may be either of them."""
    pairs = [
        (block.by.name if block.by else "Intercept", moderator)
        for block in design.smooths
        if block.function != "re"
        if block.by or block.varies_intercept
        for moderator in block.moderators
    ]
    if over is not None:
        moderator = design.numeric_variable(over)
        pairs = [pair for pair in pairs if pair[1] == moderator]
    found = [p for p in pairs if p[0] == name]
    found = found or [p for p in pairs if p[1].label == name and p[0] != "Intercept"]
    if not found and over is not None and name != over:
        return name, moderator
    found = list(dict.fromkeys(found)) or _interacting(design, name)
    if len(found) != 1:
        known = listing(f"{term} over {moderator.label}" for term, moderator in found or pairs)
        raise BayespatialError(
            f"{name!r} does not name one coefficient curve. Name the linear term, and the "
            f"moderator as over=. The model has: {known or 'no varying coefficient'}."
        )
    return found[0]


def _interacting(design: Design, name: str) -> list[tuple[str, Expression]]:
    """The term with each numeric variable that a linear term multiplies it by."""
    terms = [b.expressions for b in design.blocks if not b.is_smooth and not b.lagged]
    others = [e for t in terms if name in (e.label for e in t) for e in t if e.label != name]
    return [(name, e) for e in dict.fromkeys(others) if e in design.variables.values()]


def coefficient_columns(design: Design, term: str, moderator: Expression, grid: Array) -> Array:
    """A coefficient along one moderator, averaged over any others."""
    out = np.tile(effect_columns(design, term).mean(axis=0), (len(grid), 1))
    for block, where in design:
        inputs = block.expressions + (block.moderators if isinstance(block, Smooth) else [])
        is_moved = any(_reaches(expression, moderator) for expression in inputs)
        if is_moved and block_effect(design, block, term, design.frame) is not None:
            if isinstance(block, Smooth) and (
                term == "Intercept" or block.by and block.by.name == term
            ):
                inputs = block.moderators  # the smooth itself is the coefficient
            columns = partial(_coefficient_rows, design, block, term)
            out[:, where] = _mean_at(design, block, moderator, grid, inputs, columns)
    return out


def _coefficient_rows(
    design: Design, block: Block, term: str, frame: Frame, rows: Positions
) -> Array:
    columns = block_effect(design, block, term, frame)
    assert columns is not None
    return dense(columns[rows])
