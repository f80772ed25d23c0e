"""The SAR distribution and the log-determinant, for users' own PyMC models."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array, Matrix, Sparse
from bayespatial.base.checks import warn_of_idle
from bayespatial.base.compiler import without_compiler
from bayespatial.base.errors import BayespatialError
from bayespatial.graph.ops import Unseen
from bayespatial.graph.variables import Tensor
from bayespatial.numerics.logdet import solver
from bayespatial.operators.dependence.fixed import symbolic_logdet
from bayespatial.tables.ids import matched
from bayespatial.weights.matrices import Matrices
from bayespatial.weights.sources import WeightsLike
from bayespatial.weights.weights import Weights

Links: TypeAlias = WeightsLike | TensorVariable  # known, or a dense matrix that the model computes
_W: TypeAlias = WeightsLike | None


def logdet(weights: Links, rho: Tensor) -> TensorVariable:
    """The log-determinant of I - rho W, as a differentiable PyTensor expression.

    Parameters
    ----------
    weights
        W: known weights, or a dense PyTensor matrix. For the latter, the prior must keep rho inside
        the stable range.
    rho
        A number, or a variable of a PyMC model.

    Returns
    -------
    TensorVariable
        For known weights it is -inf outside the stable range.

    Examples
    --------
    >>> print(bsp.logdet(W, 0.5).eval(mode="FAST_COMPILE").round(2))
    -5.92
    """
    if isinstance(weights, TensorVariable):
        return pt.linalg.slogdet(np.eye(size_of(weights)) - rho * weights)[1]
    return symbolic_logdet(Weights(weights)._spectrum, rho, 0.0, pt)


def spectral_radius(G: TensorVariable) -> TensorVariable:
    """The spectral radius of a symmetric matrix that a PyMC model computes, with its gradient.

    It is tr(G^66)^(1/66), which is smooth where eigenvalues cross. That is too high by 1% where two
    of them tie for the largest size, and by far less where one leads.

    Parameters
    ----------
    G
        A dense, symmetric PyTensor matrix.

    Returns
    -------
    TensorVariable
        What to divide G by, so that it can be the W of `SAR` with rho between -1 and 1.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> G = pt.as_tensor([[1.0, 2.0], [2.0, 1.0]])
    >>> print(bsp.spectral_radius(G).eval(mode="FAST_COMPILE").round(3))
    3.0
    """
    if not isinstance(G, TensorVariable):
        raise BayespatialError("G must be a PyTensor matrix. Weights have .spectral_radius.")
    size_of(G)
    with without_compiler():
        example = pm.draw(G, random_seed=0, mode="FAST_COMPILE")
    if not np.allclose(example, example.T):
        raise BayespatialError("G must be symmetric. Else normalise its rows, for a radius of 1.")
    # The gradient is a multiple of G^65, so it need not pass back through the products.
    unit = Unseen()(G / pt.sqrt((G**2).sum()))
    power = pt.linalg.matrix_power(unit, 65)
    return (G * power).sum() / (unit * power).sum() ** (65 / 66)


def size_of(weights: TensorVariable) -> int:
    shape = weights.type.shape
    if None in shape:
        with without_compiler():
            shape = tuple(pm.draw(weights, mode="FAST_COMPILE").shape)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise BayespatialError(f"W must be a square matrix, and its shape is {shape}.")
    return int(shape[0])


def sparse_times(matrix: Sparse, vector: TensorVariable) -> TensorVariable:
    """matrix @ vector along the last axis, in operations that every back end has."""
    if isinstance(vector, Constant) and vector.ndim == 1:
        return pt.constant(matrix @ vector.data)
    cells = matrix.tocoo()
    turned = pt.moveaxis(vector[..., cells.col] * cells.data, -1, 0)
    zeros = pt.zeros((matrix.shape[0], *(turned.shape[i] for i in range(1, turned.ndim))))
    return pt.moveaxis(pt.inc_subtensor(zeros[cells.row], turned), 0, -1)


def _combined(matrices: Matrices | None, y: TensorVariable, weights: TensorVariable) -> Tensor:
    """sum_k weights[k] B_k y."""
    if matrices is None:
        return 0.0
    lags = sparse_times(matrices.stacked, y)
    shape = (*(lags.shape[i] for i in range(lags.ndim - 1)), matrices.n, matrices.size)
    return (lags.reshape(shape) * weights[..., None, :]).sum(axis=-1)


class Process:
    """(I - sum_j phi_j M_j) ((I - sum_k theta_k B_k) y - mu) = shift + sd * noise."""

    theta_axes = "k"

    def __init__(
        self, n: int, lag: Sequence[Sparse], errors: Sequence[Sparse], student: bool
    ) -> None:
        """The B_k and the M_j."""
        self.n, self.student = n, student
        self.lag, self.errors = (
            Matrices.of([b.tocsr() for b in members]) if members else None
            for members in (lag, errors)
        )

    def _lagged(self, y: TensorVariable, theta: TensorVariable) -> Tensor:
        return _combined(self.lag, y, theta)

    def _links(self, theta: Array) -> Matrix | None:
        return None if self.lag is None else self.lag.matrix(theta)

    def logp(self, y: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        mu, theta, jacobian, sd, nu, phi, shift = parameters
        residual = y - mu - self._lagged(y, theta)
        residual -= _combined(self.errors, residual, phi)
        if self.student:
            noise = pm.StudentT.dist(nu=nu[..., None], mu=shift, sigma=sd)
        else:
            noise = pm.Normal.dist(shift, sd)
        return jacobian + pm.logp(noise, residual).sum(axis=-1)

    def random(
        self, *parameters: Array, rng: np.random.Generator, size: Sequence[int] | None = None
    ) -> Array:
        cores = (1, len(self.theta_axes), 0, 1, 0, 1, 1)
        batches = [np.shape(p)[: np.ndim(p) - core] for p, core in zip(parameters, cores)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        spread = [
            np.broadcast_to(p, batch + np.shape(p)[len(axes) :])
            for p, axes in zip(parameters, batches)
        ]
        out = np.empty((*batch, self.n))
        solvers: dict[bytes, Callable[[Array], Array]] = {}
        for index in np.ndindex(*batch):
            mu, theta, _, sd, nu, phi, shift = (p[index] for p in spread)
            noise = rng.standard_t(nu, self.n) if self.student else rng.standard_normal(self.n)
            out[index] = shift + sd * noise
            if self.errors is not None:
                out[index] = solver(self.errors.sparse(phi))(out[index])
            out[index] += mu
            if (key := theta.tobytes()) not in solvers:
                links = self._links(theta)
                solvers = {key: np.asarray if links is None else solver(links)}
            out[index] = solvers[key](out[index])
        return out

    def support_point(
        self, rv: TensorVariable, size: Tensor, mu: Tensor, *others: Tensor
    ) -> TensorVariable:
        return pt.zeros_like(rv) + mu

    def arguments(self, *parameters: Tensor) -> tuple[list[Tensor], dict[str, Any]]:
        """The positional and the named arguments of pm.CustomDist, from those of `logp`."""
        mu, theta, jacobian, sd, nu, phi, shift = (
            pt.as_tensor(p).astype("float64") for p in parameters
        )
        mu, sd, shift = (v + np.zeros(self.n) for v in (mu, sd, shift))
        theta, phi = (pt.zeros(1) if v.type.shape == (0,) else v for v in (theta, phi))
        methods = {"logp": self.logp, "random": self.random, "support_point": self.support_point}
        signature = f"(n),({','.join(self.theta_axes)}),(),(n),(),(j),(n)->(n)"
        options = {**methods, "signature": signature, "class_name": "SAR"}
        return [mu, theta, jacobian, sd, nu, phi, shift], options


class _DenseProcess(Process):
    """theta is the whole matrix."""

    theta_axes = "nn"

    def _lagged(self, y: TensorVariable, theta: TensorVariable) -> Tensor:
        return (theta * y[..., None, :]).sum(axis=-1)

    def _links(self, theta: Array) -> Array:
        return theta


class SAR:
    """The distribution of y = rho W y + mu + u, with u = lam M u + noise, for use in a pm.Model.

    Vectors are in the order of `W.ids`; an observed Series in another order is refused.

    Parameters
    ----------
    name
        Of the variable in the model.
    mu
        The right-hand side without the lag: a number, or one for each unit.
    rho
        The strength of the lag.
    sigma
        The noise's scale: a number or a vector.
    W
        Weights, or a dense PyTensor matrix that the model computes.
    nu
        Degrees of freedom, which make the noise Student-t.
    error, lam
        The weights M of spatial errors, and their strength.
    **options
        Those of `pm.CustomDist`, such as `observed` and `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as graph:
    ...     rho, sigma = pm.Uniform("rho", *W.rho_range), pm.HalfNormal("sigma")
    ...     mu = pm.Normal("Intercept", 0, 20)
    ...     y = bsp.SAR("y", mu, rho, sigma, W, observed=np.log(houses["price"]))
    >>> graph.observed_RVs
    [y]
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        mu: Tensor = 0.0,
        rho: Tensor = 0.0,
        sigma: Tensor = 1.0,
        W: Links | None = None,
        *,
        nu: Tensor | None = None,
        error: _W = None,
        lam: Tensor = 0.0,
        **options: Any,
    ) -> TensorVariable:
        arguments, custom = _arguments(mu, rho, sigma, W, nu, error, lam)
        observed: Any = options.get("observed")
        known = [links for links in (W, error) if not isinstance(links, TensorVariable | None)]
        if hasattr(observed, "iloc") and known and (weights := Weights(known[0])).has_ids:
            if not np.array_equal(matched(observed.index, weights.ids), np.arange(weights.n)):
                raise BayespatialError(
                    "The observed values are not in the order of the weights, so mu may not be "
                    "either. Sort the data first, with data.loc[W.ids]."
                )
            options["observed"] = observed.to_numpy(dtype=float)
        return pm.CustomDist(name, *arguments, **custom, **options)

    @classmethod
    def dist(
        cls,
        mu: Tensor = 0.0,
        rho: Tensor = 0.0,
        sigma: Tensor = 1.0,
        W: Links | None = None,
        *,
        nu: Tensor | None = None,
        error: _W = None,
        lam: Tensor = 0.0,
        **options: Any,
    ) -> TensorVariable:
        """The same distribution outside a model, for `pm.logp` and `pm.draw`.

        Parameters
        ----------
        mu, rho, sigma, W, nu, error, lam
            As in `SAR`.
        **options
            Those of `pm.CustomDist.dist`, such as `size`.

        Returns
        -------
        TensorVariable
            A vector over the units, with one joint density.

        Examples
        --------
        >>> import pymc as pm
        >>> y = bsp.SAR.dist(mu=1.0, rho=0.5, sigma=0.1, W=W)
        >>> draw = pm.draw(y, random_seed=1, mode="FAST_COMPILE")
        >>> print(draw.shape, draw.mean().round(1))  # near mu / (1 - rho)
        (293,) 2.0
        """
        arguments, custom = _arguments(mu, rho, sigma, W, nu, error, lam)
        return pm.CustomDist.dist(*arguments, **custom, **options)


def _arguments(
    mu: Tensor,
    rho: Tensor,
    sigma: Tensor,
    W: Links | None,
    nu: Tensor | None,
    error: _W,
    lam: Tensor,
) -> tuple[list[Tensor], dict[str, Any]]:
    if W is None and error is None:
        raise BayespatialError("SAR needs weights: pass W=, error= or both.")
    for name, value, weights, role in (("rho", rho, W, "W"), ("lam", lam, error, "error")):
        is_zero = isinstance(value, int | float) and value == 0
        warn_of_idle(f"without {role}=", **{name: weights is None and not is_zero})
    errors = None if error is None else Weights(error)
    theta, phi = (pt.as_tensor(x).astype("float64")[..., None] for x in (rho, lam))
    lag = None if W is None or isinstance(W, TensorVariable) else Weights(W)
    if lag is not None and errors is not None:
        errors = errors._aligned(lag.ids) if errors.has_ids or lag.has_ids else errors
    members = [[] if links is None else [links.sparse] for links in (lag, errors)]
    if isinstance(W, TensorVariable):
        process: Process = _DenseProcess(size_of(W), [], members[1], nu is not None)
        theta, jacobian = rho * W, logdet(W, rho)
    else:
        process = Process((lag or errors).n, members[0], members[1], nu is not None)  # type: ignore[union-attr]
        jacobian = 0.0 if lag is None else logdet(lag, rho)
    jacobian += 0.0 if errors is None else logdet(errors, lam)
    return process.arguments(mu, theta, jacobian, sigma, 0.0 if nu is None else nu, phi, 0.0)
