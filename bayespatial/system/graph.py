"""A system as a PyMC model."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array
from bayespatial.equation.noise import student_log_density
from bayespatial.likelihood.graph.variables import variable
from bayespatial.system.factors import Factor
from bayespatial.system.parameters import DIMS, Parameters, correlation_root, whitened
from bayespatial.terms.predictor import Predictor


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


def _log_likelihood(
    factor: Factor, theta: dict[Predictor, TensorVariable], nu: Any, partial: Any
) -> TensorVariable:
    regressions, size = factor.regressions, len(factor.regressions)
    residuals = [r.y - _times(r.mean, r.mean.values, theta[r.mean]) for r in regressions]
    scales = [_times(r.noise, r.noise.values, theta[r.noise]) for r in regressions]
    errors = []
    for r, residual, scale in zip(regressions, residuals, scales):
        controls = (
            _times(r.mean, c.slopes, theta[r.mean]) * residuals[c.source] for c in r.controls
        )
        errors.append((residual - sum(controls)) * pt.exp(-scale))
    jacobian = -sum(scales)
    if partial is not None:
        root = correlation_root([partial[j] for j in range(size * (size - 1) // 2)], size)
        errors = whitened(errors, root)
        links = {(j, k): _times(p, slopes, theta[p]) for j, k, p, slopes in factor.links()}
        jacobian += pt.log(abs(_determinant(links, size))) - sum(pt.log(row[-1]) for row in root)
    distance: TensorVariable = sum(error**2 for error in errors)
    return jacobian + student_log_density(distance, nu, size, pt)


def build_graph(parameters: Parameters) -> pm.Model:
    """`fixed` is `beta` with intercepts at the regressors' means, and `z` is `u` standardised."""
    basis = parameters.coords["basis"]
    with pm.Model(model=None, coords={"basis": basis} if basis else {}) as model:
        free = {name: variable(v) for name, v in parameters.vectors.items() if v.labels}
        z = pm.Normal("z", dims="basis") if basis else None
        theta = {}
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
            rows = _log_likelihood(factor, theta, nu, free.get("partial"))
            pm.Potential(f"log_likelihood_{f}", rows.sum())
        shifted = [
            t - (np.arange(p.size) == p.intercept) * pt.dot(t, p.centres) for p, t in theta.items()
        ]
        fixed = [t[np.flatnonzero(p.fixed)] for p, t in zip(theta, shifted)]
        pm.Deterministic("beta", pt.concatenate(fixed), dims=DIMS["beta"])
        if basis:
            penalised = [t[np.flatnonzero(~p.fixed)] for p, t in theta.items() if not p.fixed.all()]
            pm.Deterministic("u", pt.concatenate(penalised), dims=DIMS["u"])
    return model
