"""A regression's coefficients as variables of a PyMC model, whitened wherever they are normal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.tensor import TensorVariable

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Matrix, as_slice, dense
from bayespatial.base.errors import BayespatialError
from bayespatial.equation.regression import Regression
from bayespatial.equation.row_sums import LevelControl
from bayespatial.graph.distributions import sparse_times
from bayespatial.graph.ops import held
from bayespatial.graph.variables import Tensor, variable
from bayespatial.graph.whitening import Whitening, whitened_normal
from bayespatial.operators.base import Operator
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.operators.pairs import Pairs
from bayespatial.priors.parameter import Parameter

WHITENED_TOGETHER = 400  # each gradient factorises a matrix of this size


@dataclass
class WorkingModel:
    """A normal model that is near the likelihood. With the precisions weight / sigma^2,

    F (response - lags @ theta - C b) + offset is noise.
    """

    response: Array
    offset: Tensor
    sigma: TensorVariable
    weight: Array
    lags: Array | None = None
    theta: Tensor = 0.0
    filter: Operator | None = None
    phi: Tensor = 0.0  # its theta

    def _expanded(self, columns: Matrix) -> list[Matrix]:
        return self.filter.expanded(columns) if self.filter else [columns]

    def products(self, left: Array, right: Matrix) -> TensorVariable:
        """Of two filtered sets of columns under those weights, at a cost that n does not touch."""
        pairs = self.filter.pairs if self.filter else Pairs()
        lefts = [columns * self.weight[:, None] for columns in self._expanded(left)]
        first, *others = pairs.products(lefts, self._expanded(right))
        if not others:
            return pt.as_tensor(first)
        return first + (
            pairs.weights(pt.as_tensor(self.phi), pt)[1:, None, None] * np.array(others)
        ).sum(axis=0)

    def pull(self, left: Array, within: Callable[[Array], Array]) -> TensorVariable:
        """The same with what is left where b is 0."""
        out = self.products(left, within(self.response[:, None]))[:, 0]
        if self.lags is not None:
            out -= (self.products(left, within(self.lags)) * self.theta).sum(axis=1)
        if not isinstance(self.offset, np.ndarray) or self.offset.any():
            first, *lags = ((self.weight * self.offset) @ z for z in self._expanded(left))
            out += first - sum(self.phi[k] * lag for k, lag in enumerate(lags))  # type: ignore[index]
        return out


def slopes_not_normal(r: Regression) -> dict[int, TensorVariable]:
    """By position. They are added to the current model, unless they are in it."""

    def once(parameter: Parameter) -> TensorVariable:
        model = pm.modelcontext(None)
        known = model.named_vars.get(model.name_for(parameter.name))
        return variable(parameter) if known is None else known

    slopes = [j for j in r.sampled if j != r.intercept]
    if slopes and r.slopes and r.slopes.is_one_variable:
        return {j: once(r.slopes)[k] for k, j in enumerate(r.beta)}
    return {j: once(Parameter(r.sampled_name(j), [r.linear[j]], 0.0)) for j in slopes}


def _roots_of_fields(r: Regression) -> list[tuple[slice, Array]]:
    """Where each field's coefficients stand, and the matrix that gives them from shocks."""
    fields = [(part.where, part.field) for part in r.random if part.field]
    if not all(field.has_dense_root for _, field in fields):
        raise BayespatialError(
            f"model.pymc takes a car() term of up to {limits.COEFFICIENTS:,} areas. Use sample()."
        )
    return [(where, field.coloured(np.eye(field.size)).T) for where, field in fields]


class CoefficientVariables:
    """Adds them to the current model. `columns` are those that are not grouped.

    `mean` is C b, `weights` is b, and `level` the mean of a centred prior on the intercept or on
    fixed effects.
    """

    def __init__(
        self,
        regression: Regression,
        tensors: dict[str, TensorVariable],
        mean_lag: Tensor,
        columns: Array,
        target: WorkingModel,
        control: LevelControl | None = None,
    ) -> None:
        self._regression, self._tensors = regression, tensors
        self._columns, self._target = columns, target
        r, design = regression, regression.design
        self._scales = tensors.get("scales") if r.can_follow else None
        self._means: Array | TensorVariable = r.prior_mean
        if control:
            is_control = 1.0 * np.equal.outer(
                list(map(r.position_of, control.columns)), range(r.size)
            )
            self._means = r.prior_mean + pt.dot(control.means(tensors)[0], is_control)
        self._sd, self._values = self._prior_sds(), pt.as_tensor(self._means)
        self._intercept: Tensor = 0.0
        self._roots = _roots_of_fields(r)
        is_joint = r.size <= WHITENED_TOGETHER or not r.grouped.any()
        self._add_those_not_normal()
        if not is_joint:
            self._add_penalised(None)
        normal = [j for j in r.beta if j not in r.sampled]
        first = [j for j in r.linear if j == r.intercept and j not in r.sampled]
        whitening = self._whitening(first + normal + r.u * is_joint)
        if whitening and is_joint and r.u:
            self._add_penalised(whitening)
        if whitening and normal:
            self._add_slopes(whitening, normal)
        self._name_slopes()
        self.weights = weights = self._on_columns(self._values)
        self.level = r.anchor - mean_lag - (r.means * weights).sum()
        if whitening and first:
            mu = self.level if r.is_centred else r.prior_mean[r.intercept]
            self._intercept = whitening.normal(r.prefix + "Intercept", mu, None)
        self.mean = self._intercept
        slopes = np.arange(design.size) != design.intercept
        if design.grouped.any():
            indicators = sp.hstack(design.group_columns(design.frame), "csr")
            self.mean += sparse_times(indicators, weights[as_slice(np.flatnonzero(design.grouped))])
        if len(rest := np.flatnonzero(slopes & ~design.grouped)):
            used = columns[:, slopes[~design.grouped]]
            is_last = not r.prefix and not design.absorbed
            self.mean += pt.dot(
                held(used, "columns of y") if is_last else used, weights[as_slice(rest)]
            )

    def _prior_sds(self) -> TensorVariable:
        r = self._regression
        precision = pt.as_tensor(r.fixed_precision + np.isin(np.arange(r.size), r.sampled))
        if self._scales is not None:
            follows = r.factor_of[:, None] % (len(r.parts) + 2) == np.arange(len(r.parts) + 2)
            precision = (follows * precision[:, None] / self._scales**2).sum(axis=1)
        if r.tau:
            precision += (r.penalties / self._tensors[r.tau.name][:, None] ** 2).sum(axis=0)
        for part in (part for part in r.random if part.share is not None):
            portion = part.portion(self._tensors)  # type: ignore[arg-type]
            precision = precision[part.where].set(precision[part.where] / portion)
        return precision**-0.5

    def _set(self, which: list[int] | int, values: TensorVariable) -> None:
        self._values = self._values[which if isinstance(which, int) else as_slice(which)].set(
            values
        )

    def _add_those_not_normal(self) -> None:
        r = self._regression
        for j, slope in slopes_not_normal(r).items():
            self._set(j, slope)
        if r.intercept is not None and r.intercept in r.sampled:
            prior = r.linear[r.intercept]
            self._intercept = variable(Parameter(r.prefix + "Intercept", [prior], 0.0))
            self._set(r.intercept, self._intercept)

    def _add_penalised(self, whitening: Whitening | None) -> None:
        """Without a whitening each is scaled alone, which centres those that the data pin down."""
        r, target = self._regression, self._target
        dim, size, sd = r.prefix + "basis", len(r.u), self._sd[as_slice(r.u)]
        pm.modelcontext(None).add_coord(dim, [r.names[j] for j in r.u])
        if whitening:
            unit = whitening.normal(r.prefix + "u_unit", 0.0, size, dim, is_standard=True)
        else:
            columns, firsts = self._of_shocks(self._centred()), self._first_columns()[r.u]
            squares = (target.weight @ (columns * columns))[firsts]
            root = pt.sqrt(1 + squares * (sd / target.sigma) ** 2)
            unit = whitened_normal(r.prefix + "u_unit", 0.0, 1.0, 0.0, root, size, dim)
        u = unit * sd
        for where, root in self._roots:
            some = as_slice(np.searchsorted(r.u, np.r_[where]))
            u = u[some].set(pt.dot(root, u[some]))
        self._set(r.u, pm.Deterministic(r.prefix + "u", u, dims=dim))

    def _of_shocks(self, columns: Matrix) -> Matrix:
        """The design's columns, with a field's replaced by those of its independent shocks."""
        for where, root in self._roots:
            first = self._first_columns()[where.start]
            before, field = columns[:, :first], columns[:, first : first + len(root)]
            after = columns[:, first + len(root) :]
            columns = sp.hstack([before, sp.csr_array(field @ root), after], "csr")
        return columns

    def _first_columns(self) -> Array:
        parts = self._regression.parts
        return np.concatenate([np.resize(p.columns, len(np.r_[p.coefficients])) for p in parts])

    def _add_slopes(self, whitening: Whitening, normal: list[int]) -> None:
        r = self._regression
        assert r.slopes is not None and r.slopes.dim is not None
        pm.modelcontext(None).add_coord(r.slopes.dim, r.slopes.labels)
        if r.slopes.is_one_variable:
            mu = self._means[np.array(normal)]
            self._set(normal, whitening.normal(r.slopes.name, mu, len(normal), r.slopes.dim))
            return
        for j in reversed(normal):
            self._set(j, whitening.normal(r.sampled_name(j), self._means[j], None))

    def _name_slopes(self) -> None:
        """Priors of several families need a variable each."""
        r, model = self._regression, pm.modelcontext(None)
        if r.slopes and not r.slopes.is_one_variable:
            model.add_coord(r.slopes.dim, r.slopes.labels)
            slopes = pt.stack([model[r.sampled_name(j)] for j in r.beta])
            pm.Deterministic(r.slopes.name, slopes, dims=r.slopes.dim)

    def _on_columns(self, coefficients: Tensor) -> TensorVariable:
        """The weights on the design's columns, for a vector or for each column of a matrix."""
        parts, coefficients = self._regression.parts, pt.as_tensor(coefficients)
        if not any(part.through for part in parts):
            return coefficients
        rest = coefficients.type.shape[1:]
        weights = pt.zeros((self._regression.design.size, *rest))
        for part in parts:
            b = coefficients[part.coefficients]
            if part.through == MEMBER_WEIGHTS:
                b = pt.tensordot(self._tensors[MEMBER_WEIGHTS], b, 0).reshape((-1, *rest))
            elif part.through:
                b = pt.dot(self._tensors["durbin_basis"], b)
            weights = weights[part.columns].set(b)
        return weights

    def _centred(self) -> Matrix:
        """Every column of the design, as a centred prior on the intercept has them."""
        r, design = self._regression, self._regression.design
        means = r.means * r.is_centred * (np.arange(design.size) != design.intercept)
        centred = self._columns - means[~design.grouped]
        if not design.grouped.any():
            return centred
        order = np.argsort(np.argsort(design.grouped, kind="stable"))
        return sp.hstack([sp.csr_array(centred), *design.group_columns(design.frame)], "csr")[
            :, order
        ]

    def _whitening(self, which: list[int]) -> Whitening | None:
        """For some coefficients, given the values of those that have been added."""
        if not which:
            return None
        r, target, every = self._regression, self._target, self._centred()
        loading = None
        used = np.array(which)
        if any(part.through for part in r.parts):
            parts = [p for p in r.parts if np.isin(which, np.r_[p.coefficients]).any()]
            used = np.concatenate([part.columns for part in parts])
            chosen = 1.0 * (np.arange(r.size)[:, None] == which)
            loading = self._on_columns(chosen)[used]
        left = r.design.within(dense(self._of_shocks(every)[:, used]))
        gram = target.products(left, left)
        pull = target.pull(left, r.design.within)
        if len(which) < r.size or r.prior_mean.any() or r.added:
            pull -= pt.dot(target.products(left, every), self._on_columns(self._values))
        if loading is not None:
            gram, pull = loading.T @ gram @ loading, pull @ loading
        return Whitening(gram, pull, target.sigma, self._sd[as_slice(which)], len(which))
