"""The PyMC model with every coefficient in it, and the response as an observed variable."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array, Values
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.dependence.fixed import Fixed
from bayespatial.dependence.projected import FixedShares
from bayespatial.equation.regression import Regression
from bayespatial.equation.scaling import LOG_FACTORS
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.collapsed import are_kept
from bayespatial.likelihood.graph.distributions import Process, logdet_from, sparse_times
from bayespatial.likelihood.graph.ops import VectorFunction, jacobian, joined
from bayespatial.likelihood.graph.variables import Tensor, variable
from bayespatial.likelihood.groups import Groups
from bayespatial.priors import Layout, Parameter, Prior
from bayespatial.terms.absorbed import Absorbed
from bayespatial.terms.projection import FACTORISED_GROUPS


def explicit_model(spec: Spec) -> pm.Model:
    with pm.Model(model=None, coords={"unit": spec.id_labels()}) as model:
        own = {r.sampled_name(j) for r in spec.regressions for j in r.sampled}
        tensors = {p.name: variable(p) for p in spec.lag_parameters}
        theta, jacobian = _lag(spec, tensors)
        for p in spec.parameters:
            if p.name not in own and p.name not in tensors:
                tensors[p.name] = variable(p)
        errors: list[TensorVariable] = []
        for stage in spec.stages:
            first = stage.regression
            columns = stage.columns()
            mean, x = _mean(first, tensors, 0.0, columns[:, :-1])[0], columns[:, -1]
            shift = _controls(stage.earlier, tensors, errors)
            sigma = tensors[stage.sigma.name]
            pm.Normal(first.prefix + "x", mean + shift, sigma, observed=x, dims="unit")
            if rank := spec.design.absorbed_rank:  # within the groups x has fewer dimensions
                pm.Potential(first.prefix + "within", rank * pt.log(np.sqrt(2 * np.pi) * sigma))
            errors.append(x - mean)
        mean_lag = (theta * spec.mean_lags).sum() if spec.lag else 0.0
        mean, level = _mean(spec.main, tensors, mean_lag, spec.design.ungrouped.matrix())
        if spec.design.absorbed:
            mean += _absorbed(spec, spec.design.absorbed, tensors, level)
        if spec.lag and spec.origin:
            mean -= pt.dot(spec.lag.matrices.lag(np.full((spec.n, 1), spec.origin)), theta)
        lag = spec.lag.matrices if spec.lag else None
        error = spec.error.weights if spec.error else None
        lowest = next((p.bounds[0] for p in spec.parameters if p.name == "lambda"), 0.0)
        process = Process(spec.n, lag, error, spec.noise.is_student, lowest)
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
    """theta and log|I - A|. It leaves the priors' factors and W(x)'s loadings among the tensors."""
    lag, scaling = spec.lag, spec.scaling
    if lag is None:
        return pt.zeros(1), 0.0
    if isinstance(lag, Fixed):
        rho = tensors["rho"]
        whole = logdet_from(lag.weights, rho, spec.lag_parameters[0].bounds[0])
        if scaling and isinstance(scaling.shares, FixedShares):
            logs = scaling.shares.graph(rho, whole, pt) @ scaling.means
            tensors["scales"] = pt.exp(pt.clip(logs, *LOG_FACTORS))
        return rho[None], whole
    layout = Layout(spec.lag_parameters)

    def numbers(points: Array) -> Array:
        values: Values = layout.split(points)
        direction, log_determinant = lag.evaluate(values, values["rho"])
        basis = lag.durbin_basis(values) if lag.own_durbin else np.zeros((1, 0, 0))
        basis = np.broadcast_to(basis, (len(points), *basis.shape[1:]))
        scales = spec.scales(values["rho"], direction, log_determinant).values()
        return np.column_stack(
            [log_determinant, direction, basis.reshape(len(points), -1), *scales]
        )

    start = np.concatenate([np.ravel(p.start) for p in layout.parameters])
    size, k = numbers(start[None]).shape[1], lag.matrices.size
    op = VectorFunction(numbers, size, lambda point: jacobian(numbers, point, layout.units))
    out = op(joined([tensors[p.name] for p in layout.parameters], layout.size))
    tensors["direction"] = out[1 : k + 1]
    if scaling:
        size -= scaling.means.shape[1]
        tensors["scales"] = out[size:]
    if lag.own_durbin:
        tensors["durbin_basis"] = out[k + 1 : size].reshape((k, (size - k - 1) // k))
    return tensors["rho"] * tensors["direction"], out[0]


def _mean(
    regression: Regression, tensors: dict[str, TensorVariable], mean_lag: Tensor, columns: Array
) -> tuple[TensorVariable, TensorVariable]:
    """C b, having added the regression's coefficients to the model, and the mean of a centred
    prior on its level. `columns` are those that are not grouped."""
    prefix, design = regression.prefix, regression.design
    coefficients = pt.zeros(regression.size)
    scales = tensors.get("scales") if regression.lag else None

    def factors(which: list[int]) -> TensorVariable:
        return pt.ones(len(which)) if scales is None else scales[regression.factor_of[which]]

    if regression.slopes:
        beta = variable(regression.slopes, None if scales is None else factors(regression.beta))
        coefficients = coefficients[regression.beta].set(beta)
    if regression.u:
        labels, u = [regression.names[j] for j in regression.u], regression.u
        standard = [Prior("Normal", 0, 1)] * len(u)
        unit = variable(Parameter(prefix + "u_unit", standard, 0.0, prefix + "basis", labels))
        tau = tensors[prefix + "tau"][:, None]
        precision = regression.fixed_precision[u] / factors(u) ** 2
        precision += (regression.penalties[:, u] / tau**2).sum(0)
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
    mean = 0.0
    if design.grouped.any():
        indicators = sp.hstack(design.group_columns(design.frame), "csr")
        mean = sparse_times(indicators, weights[np.flatnonzero(design.grouped)])
    if columns.shape[1]:
        mean += pt.dot(columns, weights[np.flatnonzero(~design.grouped)])
    centre = regression.anchor - mean_lag - (regression.means * weights).sum()
    if regression.intercept is None:
        return mean, centre
    prior = regression.linear[regression.intercept]
    if not regression.is_centred:
        return mean + variable(Parameter(prefix + "Intercept", [prior], 0.0)), centre
    sd = prior.parameters["sigma"] * factors([regression.intercept])[0]
    return mean + pm.Normal(prefix + "Intercept", centre, sd), centre


def _absorbed(
    spec: Spec, absorbed: Absorbed, tensors: dict[str, TensorVariable], level: TensorVariable
) -> TensorVariable:
    """The fe() terms at each row, from their independent `Projection.contrasts`."""
    projection, first = absorbed.projection, len(absorbed.projection.first)
    if projection.root is None:
        raise BayespatialError(
            f"model.pymc takes {FACTORISED_GROUPS:,} groups beside those of the largest fe() term. "
            "Use model.pymc_collapsed, or sample()."
        )
    if not are_kept(Groups(spec), 4000):
        warn(
            "A posterior from sample() does not hold the draws of so many fixed effects, so PyMC "
            "would take them from the prior. Use fit.sample_posterior_predictive() with it."
        )
    assert spec.main.fe is not None
    model = pm.modelcontext(None)
    model.add_coords({"group": absorbed.names, "contrast": np.arange(absorbed.rank)})
    factor = tensors["scales"][spec.scaling.of_absorbed] if spec.scaling else pt.ones(())
    sd = pm.Deterministic("fe_sd", spec.main.fe.parameters["sigma"] * factor)
    counts = np.r_[projection.counts[projection.first], np.ones(len(projection.rest))]
    means = level * (np.arange(absorbed.rank) < first)
    contrasts = pm.Normal("fe_contrast", means, sd * np.sqrt(spec.n / counts), dims="contrast")
    effects = pt.zeros(projection.size)[projection.first].set(contrasts[:first])
    if len(projection.rest):
        rest = pt.dot(contrasts[first:], np.linalg.inv(projection.root))
        effects = effects[projection.rest].set(rest)
        effects = effects[projection.first].inc(-sparse_times(projection.shares, rest))
    for where in projection.spans[1:]:
        mean = pt.dot(effects[where], projection.counts[where]) / spec.n
        effects = effects[where].inc(-mean)[projection.spans[0]].inc(mean)
    effects = pm.Deterministic("fe", effects, dims="group")
    return sum(effects[where.start + own] for where, own in zip(projection.spans, projection.codes))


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
