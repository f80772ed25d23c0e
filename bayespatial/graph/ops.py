"""PyTensor Ops: a NumPy function, which nothing need compile, and a leaner Cholesky factor."""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor import TensorVariable

from bayespatial.base import compat
from bayespatial.base.arrays import Array

Batched = Callable[[Array], Array]  # rows of inputs to rows of outputs


def jacobian(function: Batched, point: Array, units: Array) -> Array:
    """Inputs by outputs, from one batch of differences. Steps go towards 0, away from bounds."""
    steps = 1e-6 * np.where(point > 0, -1, 1) * (np.abs(point) + units)
    values = function(np.vstack([point, point + np.diag(steps)]))
    return (values[1:] - values[0]) / steps[:, None]


@compat.gradient_methods
class VectorFunction(Op):
    """Maps a vector to a vector, or each row of a matrix in a single call."""

    gufunc_signature = "(k)->(m)"

    def __init__(
        self, function: Batched, size: int, slopes: Callable[[Array], Array] | None = None
    ) -> None:
        self.function, self.size, self.slopes = function, size, slopes

    def make_node(self, point: TensorVariable) -> Apply:
        point = pt.as_tensor(point)
        shape = (*point.type.shape[:-1], self.size)
        return Apply(self, [point], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        (points,) = inputs
        with np.errstate(all="ignore"):
            values = self.function(points.reshape(-1, points.shape[-1]))
        outputs[0][0] = np.ascontiguousarray(values).reshape(*points.shape[:-1], self.size)

    def backward(
        self, inputs: list[TensorVariable], cotangents: list[TensorVariable]
    ) -> list[TensorVariable]:
        slopes, (point,) = self.slopes, inputs
        assert slopes is not None
        width = point.type.shape[-1]
        flat = VectorFunction(lambda rows: np.array([slopes(r) for r in rows]), width * self.size)
        return [(flat(point).reshape((width, self.size)) * cotangents[0]).sum(axis=1)]


@_vectorize_node.register(VectorFunction)
def _whole_batch(op: VectorFunction, node: Apply, points: TensorVariable) -> Apply:
    return op.make_node(points)


@compat.gradient_methods
class _Cholesky(compat.cholesky_class()):  # type: ignore[misc]
    """PyTensor's own gradient makes the compiler repeat the factorisation and all before it."""

    def backward(
        self, inputs: list[TensorVariable], cotangents: list[TensorVariable]
    ) -> list[TensorVariable]:
        upper, size = self(inputs[0]).T, inputs[0].type.shape[0]
        half = (upper @ cotangents[0]) * (np.tri(size) - np.eye(size) / 2)
        for _ in range(2):
            half = pt.linalg.solve_triangular(upper, half.T, lower=False)
        return [half]


def cholesky(matrix: TensorVariable, size: int) -> TensorVariable:
    """The lower factor of a matrix that is symmetric whatever its inputs are."""
    return _Cholesky()(pt.specify_shape(matrix, (size, size)))


@compat.gradient_methods
class Unseen(DeepCopyOp):
    """A value that no gradient passes through. PyMC rewrites PyTensor's own such Op away."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def backward(self, inputs: list[TensorVariable], cotangents: list[TensorVariable]) -> list:
        return [DisconnectedType()()]


def diagonal(matrix: TensorVariable, size: int) -> TensorVariable:
    """It compiles faster than pt.diagonal, whose gradient indexes by arrays."""
    return (matrix * np.eye(size)).sum(axis=0)


def held(array: Array, name: str) -> TensorVariable:
    """Numba caches no function that holds a large constant, so such an array is passed to it.

    PyMC's predictive sampling draws afresh whatever depends on one, so only observations may.
    """
    return (
        pytensor.shared(array, name, shape=array.shape)
        if array.nbytes > 1e6
        else pt.constant(array)
    )


def joined(tensors: list[TensorVariable], size: int) -> TensorVariable:
    """Scalars and vectors as one vector of known length."""
    return pt.specify_shape(pt.concatenate([pt.atleast_1d(t) for t in tensors]), size)
