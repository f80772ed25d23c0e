"""Normal coefficients that a sampler sees as independent and standard, whatever the rest is.

In units w of their priors, coefficients have the precision Q = LL' given the other parameters, and
the mean Q^-1 m. A sampler moves z = L'w - L^-1 m instead. That is a PyMC transform, so the priors
stay as they are written and the posterior is exact even where Q and m are rough. The funnel between
a smooth's coefficients and its tau is gone, and so are the ridges between coefficients.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor import TensorVariable

from bayespatial.graph.ops import cholesky, diagonal
from bayespatial.graph.variables import Tensor


def _plus(value: TensorVariable, shift: Tensor, sign: int = 1) -> TensorVariable:
    """A constant 0 is left out. Under nutpie, PyTensor's rewrites can loop for ever on 0 / x."""
    shift = pt.as_tensor(shift)
    if isinstance(shift, Constant) and not shift.data.any():
        return value
    return value + shift if sign > 0 else value - shift


class _Normal(SymbolicRandomVariable):
    """Normal(mu, sd). A transform sees only its variable's inputs, so they hold its two as well."""

    name, _print_name = "normal", ("Normal", "\\operatorname{Normal}")

    def dist_params(self, node: Apply) -> tuple[TensorVariable, ...]:
        return tuple(node.inputs[1:3])


class _Whitened(Transform):
    """`root` is a lower triangle or, for coefficients that stand alone, a diagonal."""

    name = "whitened"

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        _, mu, sd, offset, root = inputs
        w = _plus(value, mu, -1) / sd
        return (pt.dot(w, root) if root.ndim == 2 else w * root) - offset

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        _, mu, sd, offset, root = inputs
        w = _plus(value, offset)
        w = pt.linalg.solve_triangular(root.T, w, lower=False) if root.ndim == 2 else w / root
        return _plus(sd * w, mu)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        _, _, sd, _, root = inputs
        return pt.log(sd / (diagonal(root, value.type.shape[0]) if root.ndim == 2 else root))


@_logprob.register(_Normal)
def _density(
    op: _Normal, values: Sequence[TensorVariable], *inputs: TensorVariable, **options: object
) -> TensorVariable:
    _, mu, sd, *_ = inputs
    return -((_plus(values[0], mu, -1) / sd) ** 2 + np.log(2 * np.pi)) / 2 - pt.log(sd)


@_support_point.register(_Normal)
def _conditional_mean(op: _Normal, rv: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    return _Whitened().backward(pt.zeros_like(inputs[1]), *inputs)


def _shaped(value: Tensor, shape: tuple[int, ...]) -> TensorVariable:
    if not isinstance(value, TensorVariable):
        return pt.constant(np.full(shape, value, dtype=float))
    return value if value.type.shape == shape else pt.specify_shape(value + np.zeros(shape), shape)


def whitened_normal(
    name: str,
    mu: Tensor,
    sd: Tensor,
    offset: Tensor,
    root: TensorVariable,
    size: int | None,
    dim: str | None,
) -> TensorVariable:
    """Add a variable of so many elements, or a scalar, to the current model."""
    shape = () if size is None else (size,)
    inputs = [pm.Normal.dist().owner.inputs[0], *(_shaped(v, shape) for v in (mu, sd, offset))]
    inputs.append(pt.specify_shape(root, shape * max(root.ndim, 1)))
    inner = [given.type() for given in inputs]
    outputs = pm.Normal.dist(inner[1], inner[2], rng=inner[0]).owner.outputs
    signature = "[rng],(),(),(),()->[rng],()"
    rv = _Normal(inputs=inner, outputs=outputs, extended_signature=signature)(*inputs)
    dims = None if dim is None else (dim,)
    return pm.modelcontext(None).register_rv(rv, name, dims=dims, default_transform=_Whitened())


class Whitening:
    """Coefficients that share one Q. Their variables are added from the last to the first.

    The likelihood's precision is gram / sigma^2, and its slope at the priors' means pull / sigma^2.
    """

    def __init__(
        self, gram: Tensor, pull: Tensor, sigma: Tensor, sd: TensorVariable, size: int
    ) -> None:
        self._sd, self._left, relative = sd, size, sd / sigma
        self._root = cholesky(relative[:, None] * relative * gram + np.eye(size), size)
        self._offset = pt.linalg.solve_triangular(self._root, relative * pull / sigma, lower=True)

    def normal(
        self,
        name: str,
        mu: Tensor,
        size: int | None,
        dim: str | None = None,
        is_standard: bool = False,
    ) -> TensorVariable:
        """The last so many that are left, given those before; perhaps in units of their priors."""
        stop, start = self._left, self._left - (size or 1)
        last = start if size is None else slice(start, stop)
        root, sd = self._root[last, last], 1.0 if is_standard else self._sd[last]
        rv = whitened_normal(name, mu, sd, self._offset[last], root, size, dim)
        if start:
            w, below = _plus(rv, mu, -1) / sd, self._root[last, :start]
            self._offset = self._offset[:start] - (w * below if size is None else pt.dot(w, below))
        self._left = start
        return rv
