"""The PyMC model with every coefficient in it, and the response as an observed variable."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array, Values
from bayespatial.dependence.fixed import Fixed
from bayespatial.equation.regression import Regression
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.graph.distributions import Process, logdet
from bayespatial.likelihood.graph.ops import VectorFunction, jacobian, joined
from bayespatial.likelihood.graph.variables import Tensor, variable
from bayespatial.priors import Layout, Parameter, Prior


def explicit_model(spec: Spec) -> pm.Model:
    with pm.Model(coords={"unit": spec.id_labels()}) as model:
        own = {r.sampled_name(j) for r in spec.regressions for j in r.sampled}
        tensors = {p.name: variable(p) for p in spec.parameters if p.name not in own}
        theta, jacobian = _lag(spec, tensors)
        errors: list[TensorVariable] = []
        for stage in spec.stages:
            first = stage.regression
            mean = _mean(first, tensors, 0.0)
            shift = _controls(stage.earlier, tensors, errors)
            sigma = tensors[stage.sigma.name]
            pm.Normal(first.prefix + "x", mean + shift, sigma, observed=first.response, dims="unit")
            errors.append(first.response - mean)
        mean = _mean(spec.main, tensors, (theta * spec.mean_row_sums).sum() if spec.lag else 0.0)
        lag, error = spec.lag.matrices if spec.lag else None, spec.error
        process = Process(spec.n, lag, error.weights if error else None, spec.noise.is_student)
        others = (tensors.get("nu", 0.0), tensors.get("lambda", 0.0))
        shift = _controls(spec.control, tensors, errors)
        sd = _sd(spec, tensors)
        arguments, options = process.arguments(mean, theta, jacobian, sd, *others, shift)
        pm.CustomDist("y", *arguments, **options, observed=spec.y, dims="unit")
    return model


def _controls(
    parameter: Parameter | None, tensors: dict[str, TensorVariable], errors: list[TensorVariable]
) -> TensorVariable:
    return sum(tensors[parameter.name][k] * v for k, v in enumerate(errors)) if parameter else 0.0


def _lag(spec: Spec, tensors: dict[str, TensorVariable]) -> tuple[TensorVariable, TensorVariable]:
    """theta and log|I - A|. A learned lag also leaves the loadings of W(x) among the tensors."""
    lag = spec.lag
    if lag is None:
        return pt.zeros(1), 0.0
    if isinstance(lag, Fixed):
        return tensors["rho"][None], logdet(lag.weights, tensors["rho"])
    layout = Layout(spec.lag_parameters)

    def numbers(points: Array) -> Array:
        values: Values = layout.split(points)
        direction, log_determinant = lag.evaluate(values, values["rho"])
        basis = lag.durbin_basis(values) if lag.own_durbin else np.zeros((1, 0, 0))
        basis = np.broadcast_to(basis, (len(points), *basis.shape[1:]))
        return np.c_[log_determinant, direction, basis.reshape(len(points), -1)]

    start = np.concatenate([np.ravel(p.start) for p in layout.parameters])
    size, k = numbers(start[None]).shape[1], lag.matrices.size
    op = VectorFunction(numbers, size, lambda point: jacobian(numbers, point, layout.units))
    out = op(joined([tensors[p.name] for p in layout.parameters], layout.size))
    tensors["direction"] = out[1 : k + 1]
    if lag.own_durbin:
        tensors["durbin_basis"] = out[k + 1 :].reshape((k, (size - k - 1) // k))
    return tensors["rho"] * tensors["direction"], out[0]


def _mean(
    regression: Regression, tensors: dict[str, TensorVariable], mean_lag: Tensor
) -> TensorVariable:
    """C b, having added the regression's coefficients to the model."""
    prefix, design = regression.prefix, regression.design
    coefficients = pt.zeros(regression.size)
    if regression.beta:
        priors = [regression.linear[j] for j in regression.beta]
        labels = [regression.names[j] for j in regression.beta]
        beta = variable(Parameter(prefix + "beta", priors, 0.0, prefix + "term", labels))
        coefficients = coefficients[regression.beta].set(beta)
    if regression.u:
        labels, u = [regression.names[j] for j in regression.u], regression.u
        standard = [Prior("Normal", 0, 1)] * len(u)
        unit = variable(Parameter(prefix + "u_unit", standard, 0.0, prefix + "basis", labels))
        tau = tensors[prefix + "tau"][:, None]
        precision = regression.fixed_precision[u] + (regression.penalties[:, u] / tau**2).sum(0)
        smooth = pm.Deterministic(prefix + "u", unit / pt.sqrt(precision), dims=prefix + "basis")
        coefficients = coefficients[u].set(smooth)
    weights = coefficients
    if any(part.through for part in regression.parts):
        weights = pt.zeros(design.size)
        for part in regression.parts:
            own = coefficients[part.coefficients]
            if part.through == "direction":
                own = pt.outer(tensors["direction"], own).ravel()
            elif part.through:
                own = (tensors["durbin_basis"] * own).sum(axis=1)
            weights = weights[part.columns].set(own)
    mean = pt.dot(design.matrix(), weights) if design.size else 0.0
    if regression.intercept is None:
        return mean
    prior = regression.linear[regression.intercept]
    if not regression.is_centred:
        return mean + variable(Parameter(prefix + "Intercept", [prior], 0.0))
    centre = regression.anchor * (1 - mean_lag) - (regression.means * weights).sum()
    return mean + pm.Normal(prefix + "Intercept", centre, prior.parameters["sigma"])


def _sd(spec: Spec, tensors: dict[str, TensorVariable]) -> TensorVariable:
    noise, log_sd = spec.noise, 0.0
    if noise.design is None:
        return tensors["sigma"]
    columns = noise.columns()
    if len(noise.fixed):
        log_sd += pt.dot(columns[:, noise.fixed], tensors["log_sd"])
    if len(noise.penalised):
        penalties = noise.design.penalties[:, noise.penalised]
        precision = (penalties / tensors["log_sd_tau"][:, None] ** 2).sum(axis=0)
        log_sd += pt.dot(columns[:, noise.penalised], tensors["log_sd_unit"] / pt.sqrt(precision))
    return tensors["sigma"] * pt.exp(log_sd)
