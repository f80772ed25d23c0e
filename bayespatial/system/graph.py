"""A system as a PyMC model."""

from collections.abc import Iterator
from functools import cache
from math import comb
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array
from bayespatial.graph.variables import variable
from bayespatial.noise.tails import student_log_density
from bayespatial.system.equation import feed_back
from bayespatial.system.factors import Factor, Response
from bayespatial.system.parameters import DIMS, Parameters, correlation_root, whitened
from bayespatial.system.predictor import Predictor

_Coefficients: TypeAlias = dict[Predictor, TensorVariable]
_Conditional: TypeAlias = tuple[Response, TensorVariable, TensorVariable, TensorVariable | None]


def _times(predictor: Predictor, values: Array, coefficients: TensorVariable) -> TensorVariable:
    """`values`, which are shaped as the predictor's own, applied to its coefficients."""
    used = values.any(axis=0)
    dense, grouped = used & ~predictor.grouped, used & predictor.grouped
    out = pt.zeros(len(values))
    if dense.any():
        own = coefficients[predictor.index[0, dense]]
        out += pt.dot(np.ascontiguousarray(values[:, dense]), own)
    if grouped.any():
        effects = coefficients[predictor.index[:, grouped].ravel()].reshape((len(values), -1))
        out += (effects * values[:, grouped]).sum(axis=1)
    return out


def _determinant(links: dict[tuple[int, int], TensorVariable], size: int) -> TensorVariable:
    """det(I - Lambda) for each row, by expansion in minors, which skips the absent links."""

    @cache
    def minor(columns: tuple[int, ...]) -> TensorVariable:
        row, total = size - len(columns), 0.0 if columns else 1.0
        for position, column in enumerate(columns):
            if column == row or (row, column) in links:
                entry = 1.0 if column == row else -links[row, column]
                total += (-1) ** position * entry * minor(tuple(c for c in columns if c != column))
        return total

    return pt.as_tensor(minor(tuple(range(size))))


class _Joint:
    """A row's responses under the full likelihood: (I - Lambda) y = shift + scale * errors."""

    def __init__(self, size: int, cells: list[tuple[int, int]], student: bool) -> None:
        self.size, self.cells, self.student = size, cells, student

    def _root(self, partial: Array | TensorVariable) -> list[list]:
        return correlation_root([partial[..., j] for j in range(comb(self.size, 2))], self.size)

    def logp(self, y: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        shift, log_scale, entries, partial, nu = parameters
        links = {cell: entries[..., c] for c, cell in enumerate(self.cells)}
        errors, root = [y[..., j] - shift[..., j] for j in range(self.size)], self._root(partial)
        for (j, k), link in links.items():
            errors[j] -= link * y[..., k]
        errors = whitened([e * pt.exp(-log_scale[..., j]) for j, e in enumerate(errors)], root)
        jacobian = pt.log(abs(_determinant(links, self.size))) - log_scale.sum(axis=-1)
        jacobian -= sum(pt.log(row[-1]) for row in root)
        distance = pt.add(*(error**2 for error in errors))
        return jacobian + student_log_density(distance, nu if self.student else None, self.size, pt)

    def random(self, *parameters: Array, rng: np.random.Generator, size: Any = None) -> Array:
        shift, log_scale, entries, partial, nu = parameters
        batch = shift.shape[:-1] if size is None else tuple(size)
        z = rng.standard_normal((self.size, *batch))
        z *= np.sqrt(nu / rng.chisquare(nu, batch)) if self.student else 1.0
        errors = [sum(entry * own for entry, own in zip(row, z)) for row in self._root(partial)]
        links = np.zeros((*batch, self.size, self.size))
        for c, (j, k) in enumerate(self.cells):
            links[..., j, k] = entries[..., c]
        return feed_back(links, shift + np.exp(log_scale) * np.stack(errors, axis=-1))


def _observe_jointly(factor: Factor, theta: _Coefficients, nu: Any, partial: Any) -> None:
    regressions = factor.regressions
    shifts = [_times(r.mean, r.mean.values, theta[r.mean]) for r in regressions]
    scales = [_times(r.noise, r.noise.values, theta[r.noise]) for r in regressions]
    links = {(j, k): _times(p, slopes, theta[p]) for j, k, p, slopes in factor.links()}
    for (j, k), link in links.items():
        shifts[j] -= link * regressions[k].y
    joint = _Joint(len(regressions), list(links), nu is not None)
    by_row = [pt.stack(own, axis=-1) for own in (shifts, scales, [*links.values()] or scales)]
    pm.CustomDist(
        "y",
        *by_row,
        partial,
        1.0 if nu is None else nu,
        logp=joint.logp,
        random=joint.random,
        signature="(m),(m),(l),(p),()->(m)",
        observed=np.column_stack([r.y for r in regressions]),
        dims=("row", "equation"),
    )


def _conditionals(factor: Factor, theta: _Coefficients, nu: Any) -> Iterator[_Conditional]:
    """Each regression given those before it. A joint t is a chain of ever lighter-tailed ones."""
    residuals: list[TensorVariable] = []
    distance = 0.0
    for j, r in enumerate(factor.regressions):
        mean = _times(r.mean, r.mean.values, theta[r.mean])
        residuals.append(r.y - mean)
        for control in r.controls:
            mean += _times(r.mean, control.slopes, theta[r.mean]) * residuals[control.source]
        scale = pt.exp(_times(r.noise, r.noise.values, theta[r.noise]))
        widened = scale * pt.sqrt((nu + distance) / (nu + j)) if nu is not None and j else scale
        yield r, mean, widened, None if nu is None else nu + j
        distance += ((r.y - mean) / scale) ** 2


def _observe(name: str, dim: str, conditionals: list[_Conditional]) -> None:
    regressions, means, scales, tails = zip(*conditionals)
    pm.modelcontext(None).add_coord(dim, [r.mean.prefix for r in regressions])
    options = {"mu": pt.stack(means, axis=-1), "sigma": pt.stack(scales, axis=-1)}
    options |= {"observed": np.column_stack([r.y for r in regressions]), "dims": ("row", dim)}
    if tails[0] is None:
        pm.Normal(name, **options)
    else:
        pm.StudentT(name, nu=pt.stack(tails), **options)


def build_graph(parameters: Parameters) -> pm.Model:
    """`fixed` is `beta` with intercepts at the regressors' means, and `z` is `u` standardised."""
    basis = parameters.coords["basis"]
    coords = {"basis": basis} if basis else {}
    coords["equation"] = [r.mean.prefix for r in parameters.structural]
    with pm.Model(
        model=None, coords={"row": np.arange(len(parameters.structural[0].y)), **coords}
    ) as model:
        free = {name: variable(v) for name, v in parameters.vectors.items() if v.labels}
        z = pm.Normal("z", dims="basis") if basis else None
        theta: _Coefficients = {}
        conditionals: dict[Predictor, _Conditional] = {}
        for p, beta, u, tau in parameters.spans():
            pieces = [free["beta"][beta]]
            if z is not None and len(p.tau_scale):
                precision = pt.dot(free["tau"][tau] ** -2, p.penalties[:, ~p.fixed])
                pieces.append(z[u] / pt.sqrt(precision))
            order = np.argsort(np.r_[np.flatnonzero(p.fixed), np.flatnonzero(~p.fixed)])
            theta[p] = pt.concatenate(pieces)[order]
        for f, factor in enumerate(parameters.factors):
            for r in factor.regressions:
                for control in (c for c in r.controls if c.inherited.size):
                    source, own = control.inherited
                    shared = theta[factor.regressions[control.source].mean][source]
                    average = pt.dot(theta[r.mean], control.average)
                    theta[r.mean] = pt.inc_subtensor(theta[r.mean][own], average * shared)
            nu = free["nu"][f] if "nu" in free else None
            if "partial" in free:
                _observe_jointly(factor, theta, nu, free["partial"])
            else:
                conditionals |= {own[0].mean: own for own in _conditionals(factor, theta, nu)}
        if conditionals:
            _observe("y", "equation", [conditionals.pop(r.mean) for r in parameters.structural])
        if conditionals:
            _observe("first_stage", "stage", list(conditionals.values()))
        shifted = [
            t - (np.arange(p.size) == p.intercept) * pt.dot(t, p.centres) for p, t in theta.items()
        ]
        fixed = [t[np.flatnonzero(p.fixed)] for p, t in zip(theta, shifted)]
        pm.Deterministic("beta", pt.concatenate(fixed), dims=DIMS["beta"])
        if basis:
            penalised = [t[np.flatnonzero(~p.fixed)] for p, t in theta.items() if not p.fixed.all()]
            pm.Deterministic("u", pt.concatenate(penalised), dims=DIMS["u"])
    return model
