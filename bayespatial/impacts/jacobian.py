"""J, the derivative of the right-hand side in one variable, as a sum of three kinds of piece.

Every impact is a sum of the entries of J weighted by entries of S. Such a weighting is given as
one number for each unit (the diagonal) and one for each link of the Durbin matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import ALL, Array, Positions, Sparse, blocks, dense
from bayespatial.base.parallel import threaded
from bayespatial.terms.block import Block, Level
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.treatments import is_binary, is_exposure, jumps_with
from bayespatial.weights.matrices import Matrices

_CACHED_NUMBERS = 2**22


@dataclass
class DiagonalPart:
    """J = diag(D b): the unit's own variable enters the term."""

    where: slice  # of b
    slopes: Callable[[Positions], Array]  # rows of D
    n: int

    @cached_property
    def _whole(self) -> Array:
        return self.slopes(ALL)

    def _width(self) -> int:
        return self.where.stop - self.where.start

    def _project(self, weights: Array) -> Array:
        """weights @ D, without holding a large D whole."""
        if self.n * self._width() <= _CACHED_NUMBERS or sp.issparse(self.slopes(slice(0, 1))):
            return weights @ self._whole
        runs = blocks(self.n, self._width(), 2**19)
        return sum(threaded(lambda r: weights[..., r] @ self.slopes(r), runs))  # type: ignore[return-value]

    def functional(self, on_units: Array, on_links: Array) -> Array:
        """For each row of weights, the vector that b multiplies to give the weighted sum of J."""
        return self._project(on_units)

    def column_sums(self, on_units: Array, on_links: Array, b: Array) -> Array:
        """Of the weighted J, draws by units."""
        return b[:, self.where] @ self._whole.T * on_units

    def row_sums(self, b: Array) -> Array:
        return b[:, self.where] @ self._whole.T

    def matrix(self, b: Array) -> Sparse:
        """J itself, for one draw."""
        return sp.diags_array(self._whole @ b[self.where], format="csr")


@dataclass
class LagInside(DiagonalPart):
    """J = diag(D b) W diag(r), as for s(W(x))."""

    links: Sparse  # W diag(r), on the pattern of the Durbin matrix
    matrices: Matrices

    def _weighted(self, on_links: Array) -> Sparse:
        links, on_links = self.links, self.matrices.unfolded(on_links)
        return sp.csr_array((links.data * on_links, links.indices, links.indptr), links.shape)

    def functional(self, on_units: Array, on_links: Array) -> Array:
        return self._project(np.array([self._weighted(row).sum(axis=1) for row in on_links]))

    def column_sums(self, on_units: Array, on_links: Array, b: Array) -> Array:
        return b[:, self.where] @ (self._weighted(on_links).T @ self._whole).T

    def row_sums(self, b: Array) -> Array:
        return super().row_sums(b) * self.links.sum(axis=1)

    def matrix(self, b: Array) -> Sparse:
        return super().matrix(b) @ self.links


@dataclass
class LagOutside(DiagonalPart):
    """J = sum_k B_k diag(D b_k), as for W(x) and W(s(x))."""

    matrices: Matrices

    def _by_matrix(self, b: Array) -> Array:
        return b[..., self.where].reshape(*b.shape[:-1], self.matrices.size, -1)

    def functional(self, on_units: Array, on_links: Array) -> Array:
        matrices = self.matrices
        if self._width() == matrices.size > 1:  # one slope for many B_k, which need no sums by unit
            slopes = dense(self._whole)[matrices.cols, 0]
            return np.array([(row * slopes) @ matrices.values for row in on_links])
        return self._project(matrices.column_sums(on_links)).reshape(len(on_links), -1)

    def column_sums(self, on_units: Array, on_links: Array, b: Array) -> Array:
        sums = self.matrices.column_sums(on_links[None])[0]
        return b[:, self.where] @ (sums[:, None, :] * self._whole.T).reshape(-1, self.n)

    @cached_property
    def _lagged(self) -> Array:
        return self.matrices.lag(self._whole)

    def row_sums(self, b: Array) -> Array:
        return b[:, self.where] @ self._lagged.T

    def matrix(self, b: Array) -> Sparse:
        matrices = self.matrices
        entries = (matrices.values @ self._by_matrix(b)) * self._whole[matrices.cols]
        return matrices.on_links(entries.sum(axis=1))


def _difference(block: Block, frames: list[Frame], rows: Positions) -> Array:
    return block.columns(frames[0], rows) - block.columns(frames[1], rows)


def _inside(
    design: Design, block: Block, where: slice, frame: Frame, lag: Expression, inner: Array | None
) -> list[DiagonalPart]:
    """Through one W(...) among a block's arguments, whose inside moves by `inner`."""
    if inner is None or block.slope(frame, lag, slice(0, 1)) is None:
        return []
    slopes = partial(block.slope, frame, lag)
    return [LagInside(where, slopes, design.n, *_links(design, inner))]  # type: ignore[arg-type]


def _links(design: Design, inner: Array) -> tuple[Sparse, Matrices]:
    """W diag(inner), and W."""
    matrices = design.frame.durbin
    assert matrices is not None
    return matrices.on_links(matrices.values @ np.ones(1) * inner[matrices.cols]), matrices


def _shared(
    where: slice, change: Callable[[Positions], Array], links: Sparse, matrices: Matrices
) -> LagInside:
    """Each row's change, put down to its neighbours in proportion to their links."""
    sums = links.sum(axis=1)
    shares = np.divide(1.0, sums, out=np.zeros(len(sums)), where=sums != 0)[:, None]
    return LagInside(where, lambda rows: change(rows) * shares[rows], len(sums), links, matrices)


def _across(
    design: Design, block: Block, where: slice, frame: Frame, lag: Expression, ends: list[Frame]
) -> list[DiagonalPart]:
    """Through one W(...), as every unit goes from the second frame's value to the first's."""
    inner = np.subtract(*(end.numbers(lag.arguments[0]) for end in ends))
    if not inner.any():
        return []
    frames = [frame.replacing({lag: end.value(lag)}) for end in ends]
    return [_shared(where, partial(_difference, block, frames), *_links(design, inner))]


def _part(
    design: Design,
    variable: Expression | Level,
    block: Block,
    where: slice,
    slopes: Callable[[Positions], Array],
) -> DiagonalPart:
    """Through the block's own arguments. Only a unit's neighbours can move its exposure."""
    if block.lagged and (matrices := design.frame.durbin):
        return LagOutside(where, slopes, design.n, matrices.only(block.members))
    if is_exposure(variable):
        return _shared(where, slopes, *_links(design, np.ones(design.n)))
    return DiagonalPart(where, slopes, design.n)


def _with_lags(end: Frame, block: Block, start: Frame) -> Frame:
    """With the block's inner lags as they were at the start."""
    lags = block.inner_lags
    return end.replacing({lag: start.value(lag) for lag in lags}) if lags else end


def pieces(
    design: Design, variable: Expression | Level, frame: Frame | None = None
) -> list[DiagonalPart]:
    """For a level of a categorical variable, J holds the change from the reference level."""
    frame, out = frame or design.frame, list[DiagonalPart]()
    if isinstance(variable, Level):
        ends = variable.frames(frame)
        for block, where in design:
            if variable.is_in(block.expressions):
                frames = [_with_lags(end, block, frame) for end in ends]
                change = partial(_difference, block.unlagged, frames)
                out.append(_part(design, variable, block, where, change))
                for lag in block.inner_lags:
                    out += _across(design, block, where, frame, lag, ends)
        return out
    for block, where in design:
        if block.slope(frame, variable, slice(0, 1)) is not None:
            out.append(_part(design, variable, block, where, partial(block.slope, frame, variable)))  # type: ignore[arg-type]
        for lag in block.inner_lags:
            inner = frame.slope(lag.arguments[0], variable)
            if inner is not None and jumps_with(block, lag) and is_binary(variable, design.frame):
                ends = [frame.replacing({variable: np.full(frame.n, end)}) for end in (1.0, 0.0)]
                out += _across(design, block, where, frame, lag, ends)
            else:
                out += _inside(design, block, where, frame, lag, inner)
    return out


def pieces_between(
    design: Design, variable: Expression | Level, start: Frame, end: Frame
) -> list[DiagonalPart]:
    """Column j holds what changes if unit j alone goes from one frame's value to the other's.

    Only inside a smooth of W(x), or a product with it, is that taken to be linear.
    """
    out = list[DiagonalPart]()
    lags = {lag: start.value(lag) for block in design.blocks for lag in block.inner_lags}
    frames = [end.replacing(lags), start]
    for block, where in design:
        if isinstance(variable, Level):
            is_held = variable.is_in(block.expressions)
        else:
            is_held = any(variable in e.walk() for e in block.expressions)
            is_held |= block.unlagged.holds_product(variable)
            is_held |= variable in block.unlagged.parts().values()
        if not is_held:
            continue
        change = partial(_difference, block.unlagged, frames)
        out.append(_part(design, variable, block, where, change))
        for lag in block.inner_lags:
            if jumps_with(block, lag):
                out += _across(design, block, where, start, lag, [end, start])
                continue
            inner = end.numbers(lag.arguments[0]) - start.numbers(lag.arguments[0])
            out += _inside(design, block, where, start, lag, inner)
    return out
