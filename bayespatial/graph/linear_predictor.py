"""The regression of a hand-written PyMC model, with the geometry that `Model.pymc` has."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from bayespatial.base.arrays import Array, ArrayLike, spans
from bayespatial.base.checks import check_flag, warn_of_idle
from bayespatial.base.compiler import without_compiler
from bayespatial.base.errors import BayespatialError
from bayespatial.equation.adjustment import LOG_FACTORS
from bayespatial.graph.distributions import Links, logdet, size_of
from bayespatial.graph.ops import held
from bayespatial.graph.variables import Tensor
from bayespatial.graph.whitening import Whitening
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.operators.projected import FixedTraces, symbolic_traces
from bayespatial.terms.rank import dependent_columns
from bayespatial.weights.weights import Weights

_Given: TypeAlias = ArrayLike | TensorVariable


def linear_predictor(
    terms: Mapping[str, tuple[_Given, _Given]],
    y: ArrayLike,
    sigma: _Given = 1.0,
    *,
    rho: Tensor = 0.0,
    W: Links | None = None,
    offset: _Given = 0.0,
    adjust: bool = False,
    name: str = "coefficients",
) -> TensorVariable:
    """Add coefficients with normal priors to the current PyMC model, in a form that NUTS likes.

    A sampler sees them as independent and standard if y = rho W y + result + Normal(0, sigma). That
    is only a change of variables: write any likelihood, and the posterior is exactly its own.

    Parameters
    ----------
    terms
        By the name of their coefficients: the columns, and the sd of a prior around 0. Columns are
        a number, a vector or a matrix. Either may depend on other variables of the model.
    y
        The observed response.
    sigma
        The noise's scale: a number, or one for each row.
    rho, W
        The spatial lag, as in `SAR`. A W that the model computes must have spectral radius 1.
    offset
        Whatever else the mean holds.
    adjust
        Whether the priors follow the multiplier, as a Model's do by default. It applies to the
        terms whose columns and sds are plain numbers.
    name
        Of the one free variable that holds them all.

    Returns
    -------
    TensorVariable
        The offset plus each term's columns times its coefficients.

    Examples
    --------
    >>> import pymc as pm
    >>> y = np.log(houses["price"])
    >>> with pm.Model() as graph:
    ...     rho, sigma = pm.Uniform("rho", *W.rho_range), pm.HalfNormal("sigma")
    ...     terms = {"Intercept": (1, 20), "age": (houses["age"], 5)}
    ...     mu = bsp.linear_predictor(terms, y, sigma, rho=rho, W=W)
    ...     observed = bsp.SAR("y", mu, rho, sigma, W, observed=y)
    >>> graph.free_RVs, graph.deterministics
    ([rho, sigma, coefficients], [Intercept, age])
    """
    response, adjust = _checked(y, "y"), check_flag("adjust", adjust)
    if not isinstance(response, np.ndarray) or response.ndim != 1:
        raise BayespatialError("y must be a vector of the observed numbers.")
    if not isinstance(terms, Mapping) or not terms:
        raise BayespatialError('terms must be a dict such as {"beta": (columns, sd)}.')
    has_rho = not (isinstance(rho, int | float) and rho == 0)
    warn_of_idle("without W=", rho=has_rho and W is None, adjust=adjust and W is None)
    n, own = len(response), [_Term(label, pair, len(response)) for label, pair in terms.items()]
    sigma, offset = _by_row(sigma, "sigma", n), _by_row(offset, "offset", n)
    links = W if isinstance(W, TensorVariable | None) else Weights(W)
    if links is not None and (links.n if isinstance(links, Weights) else size_of(links)) != n:
        raise BayespatialError(f"W must have a row for each of the {n:,} values of y.")
    sd = pt.concatenate([term.sd for term in own])
    if adjust and links is not None:
        sd *= _factors(own, links, pt.as_tensor(rho))
    is_known = all(isinstance(term.columns, np.ndarray) for term in own)
    X = (np if is_known else pt).concatenate([term.columns for term in own], axis=1)
    lagged = 0 * response if links is None else getattr(links, "sparse", links) @ response
    if is_known and sigma.ndim == 0:
        gram, shift = X.T @ X, offset @ X if offset.ndim else offset * X.sum(axis=0)
        pull = response @ X - rho * (lagged @ X) - shift
    else:
        scaled = X / (sigma[:, None] if sigma.ndim else sigma)
        gram, pull = scaled.T @ scaled, (response - rho * lagged - offset) / sigma @ scaled
        sigma = np.ones(())
    size = sum(term.size for term in own)
    gram, pull, sigma = (_frozen(value) for value in (gram, pull, sigma))
    coefficients = Whitening(gram, pull, sigma, sd, size).normal(name, 0.0, size)
    for term, where in zip(own, spans(term.size for term in own)):
        pm.Deterministic(term.name, coefficients[where.start if term.is_scalar else where])
    return offset + pt.dot(held(X, f"columns of {name}") if is_known else X, coefficients)


class _Term:
    def __init__(self, name: str, pair: tuple[_Given, _Given], n: int) -> None:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise BayespatialError(f"The term {name!r} must be a pair: its columns and their sd.")
        columns, sd = _checked(pair[0], f"The columns of {name!r}"), _checked(pair[1], "An sd")
        self.name, self.is_scalar = name, columns.ndim < 2
        self.columns = (columns + np.zeros(n))[:, None] if columns.ndim == 0 else columns
        self.columns = self.columns[:, None] if columns.ndim == 1 else self.columns
        rows, self.size, *others = _shape(self.columns)
        if rows != n or others or _shape(sd) not in ((), (1,), (self.size,)):
            raise BayespatialError(
                f"The term {name!r} must have {n:,} rows, and one sd or one for each column."
            )
        if isinstance(sd, np.ndarray) and not (sd > 0).all():
            raise BayespatialError(f"The sd of {name!r} must be positive.")
        self.follows = isinstance(columns, np.ndarray) and isinstance(sd, np.ndarray)
        self.sd = pt.specify_shape(sd * np.ones(self.size), self.size)


def _checked(value: _Given, what: str) -> Array | TensorVariable:
    if isinstance(value, TensorVariable):
        return value
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise BayespatialError(f"{what} must be finite numbers, with none missing.")
    return numbers


def _shape(value: Array | TensorVariable) -> tuple[int, ...]:
    if isinstance(value, np.ndarray):
        return value.shape
    known = value.type.shape
    with without_compiler():
        return known if None not in known else pm.draw(value, mode="FAST_COMPILE").shape


def _by_row(value: _Given, name: str, n: int) -> Array | TensorVariable:
    if _shape(checked := _checked(value, name)) not in ((), (n,)):
        raise BayespatialError(f"{name} must be one number, or one for each of the {n:,} rows.")
    return checked


def _frozen(value: Tensor) -> TensorVariable:
    """With pm.Data as it is now. New data would else have PyMC draw coefficients from the prior."""
    value = pt.as_tensor(value)
    inputs = ancestors([value], blockers=pm.modelcontext(None).basic_RVs)
    data = [own for own in inputs if isinstance(own, TensorSharedVariable)]
    constants = {own: own.type.filter_variable(pt.constant(own.get_value())) for own in data}
    return graph_replace(value, constants) if data else value


def _factors(terms: list[_Term], links: Weights | TensorVariable, rho: TensorVariable) -> Tensor:
    """Of each coefficient's prior sd, as a `Adjustment` gives them."""
    following = sorted((t for t in terms if t.follows), key=lambda t: bool(np.ptp(t.columns)))
    if not following:
        return 1.0
    columns = np.hstack([term.columns for term in following])
    if dependent_columns([columns]):
        raise BayespatialError("adjust=True needs terms of which none is a sum of the others.")
    basis, sizes = np.linalg.qr(columns)[0], np.array([term.size for term in following])
    bases, whole = [basis[:, where] for where in spans(sizes)], logdet(links, rho)
    if isinstance(links, Weights):
        shares = FixedTraces(Fixed(links), bases).graph(rho, whole, pt)
    else:
        shares = symbolic_traces(links, bases, rho, whole, pt)
    members = [[term is other for other in following] for term in terms for _ in range(term.size)]
    return pt.exp(pt.clip(pt.dot(members / sizes, shares), *LOG_FACTORS))
