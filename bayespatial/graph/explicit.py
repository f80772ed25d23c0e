"""The PyMC model with every coefficient in it, and the response as an observed variable."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array, Values
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.base import Working
from bayespatial.gaussian.collapsed import are_kept
from bayespatial.gaussian.groups import Groups
from bayespatial.graph.coefficients import CoefficientVariables, Target, slopes_not_normal
from bayespatial.graph.distributions import Process, logdet_from, sparse_times
from bayespatial.graph.observation import through_latent
from bayespatial.graph.ops import VectorFunction, jacobian, joined
from bayespatial.graph.variables import variable
from bayespatial.graph.whitening import whitened_normal
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.priors.parameter import Layout, Parameter
from bayespatial.terms.absorbed import Absorbed
from bayespatial.terms.projection import FACTORISED_GROUPS


def explicit_model(spec: Spec, working: Working | None = None) -> pm.Model:
    """`working` says how to whiten the coefficients, where the noise is not plain."""
    ones = np.ones(spec.n)
    weight, offset = working or (ones, 0 * ones)
    with pm.Model(model=None, coords={"unit": spec.id_labels()}) as model:
        own = {r.sampled_name(j) for r in spec.regressions for j in r.sampled}
        tensors = {p.name: variable(p) for p in spec.lag_parameters}
        tensors |= {
            name: pt.constant(own[0], dtype="float64")
            for name, own in spec.noise.constants(1).items()
        }
        theta, jacobian = _lag(spec, tensors)
        for p in spec.parameters:
            if p.name not in own and p.name not in tensors:
                tensors[p.name] = variable(p)
        errors: list[TensorVariable] = []
        for stage in spec.stages:
            first, columns, sigma = stage.regression, stage.columns(), tensors[stage.sigma.name]
            x, shift = columns[:, -1], _controls(stage.earlier, tensors, errors)
            target = Target(x - first.anchor, 0 * ones - shift, sigma, ones)
            mean = CoefficientVariables(first, tensors, 0.0, columns[:, :-1], target).mean
            pm.Normal(first.prefix + "x", mean + shift, sigma, observed=x, dims="unit")
            if rank := spec.design.absorbed_rank:  # within the groups x has fewer dimensions
                pm.Potential(first.prefix + "within", rank * pt.log(np.sqrt(2 * np.pi) * sigma))
            errors.append(x - mean)
        shift = _controls(spec.control, tensors, errors)
        target = Target(
            spec.z - spec.offset() - spec.main.anchor, offset - shift, tensors["sigma"], weight
        )
        mean_lag = 0.0
        if spec.lag_weights:
            mean_lag = (theta * spec.mean_lags).sum()
            target.lags, target.theta = spec.lagged_y - spec.mean_lags * spec.main.is_centred, theta
        if spec.error_weights:
            target.error, target.lam = spec.error_weights.matrix, tensors["lambda"]
        columns = spec.design.ungrouped.matrix()
        coefficients = CoefficientVariables(spec.main, tensors, mean_lag, columns, target)
        mean = (
            coefficients.mean + np.array(spec.offset())
            if spec.formula.offsets
            else coefficients.mean
        )
        if absorbed := spec.design.absorbed:
            left = (
                spec.z - mean - shift - (pt.dot(spec.lagged_y, theta) if spec.lag_weights else 0.0)
            )
            mean += _absorbed(spec, absorbed, tensors, coefficients.level, left)
        if spec.lag_weights and spec.origin:
            mean -= pt.dot(spec.lag_weights.matrices.lag(np.full((spec.n, 1), spec.origin)), theta)
        lag = spec.lag_weights.matrices if spec.lag_weights else None
        error = spec.error_weights.weights if spec.error_weights else None
        lowest = next((p.bounds[0] for p in spec.parameters if p.name == "lambda"), 0.0)
        process = Process(spec.n, lag, error, spec.noise.is_student, lowest)
        others = (tensors.get("nu", 0.0), tensors.get("lambda", 0.0))
        sd = _sd(spec, tensors)
        arguments, options = process.arguments(mean, theta, jacobian, sd, *others, shift)
        if spec.family.is_latent:
            arguments, options = through_latent(spec, arguments, options)
        pm.CustomDist("y", *arguments, **options, observed=spec.y, dims="unit")
    return model


def _controls(
    parameter: Parameter | None, tensors: dict[str, TensorVariable], errors: list[TensorVariable]
) -> TensorVariable:
    return sum(tensors[parameter.name][k] * v for k, v in enumerate(errors)) if parameter else 0.0


def _past(spec: Spec, tensors: dict[str, TensorVariable]) -> TensorVariable | None:
    """The coefficients of the response's lags, kept within the stable region."""
    if not spec.past:
        return None
    slopes = slopes_not_normal(spec.main)
    own = pt.stack([slopes[j] for j in spec.main.of_past])
    margin = spec.past.margin(tensors.get("rho", pt.zeros(())), own, pt)
    pm.Potential("stable", pt.switch(margin > 0, 0.0, -np.inf))
    return own


def _lag(spec: Spec, tensors: dict[str, TensorVariable]) -> tuple[TensorVariable, TensorVariable]:
    """theta and log|I - A|. It leaves the priors' factors and W(x)'s loadings among the tensors."""
    lag, scaling, past = spec.lag_weights, spec.adjustment, _past(spec, tensors)
    if lag is None or isinstance(lag, Fixed):
        rho, whole = tensors.get("rho", pt.zeros(())), 0.0
        if lag:
            whole = logdet_from(lag.weights, rho, spec.lag_parameters[0].bounds[0])
        if scaling:
            tensors["scales"] = scaling.graph(rho, whole, past, pt)
        return rho[None], whole
    of_past = {spec.main.sampled_name(j) for j in spec.main.of_past}
    layout = Layout(spec.lag_parameters + [p for p in spec.parameters if p.name in of_past])

    def numbers(points: Array) -> Array:
        values: Values = layout.split(points)
        direction, log_determinant = lag.evaluate(values, values["rho"])
        basis = lag.durbin_basis(values) if lag.own_durbin else np.zeros((1, 0, 0))
        basis = np.broadcast_to(basis, (len(points), *basis.shape[1:]))
        scales = spec.scales(values, direction, log_determinant).values()
        return np.column_stack(
            [log_determinant, direction, basis.reshape(len(points), -1), *scales]
        )

    start = np.concatenate([np.ravel(p.start) for p in layout.parameters])
    size, k = numbers(start[None]).shape[1], lag.matrices.size
    op = VectorFunction(numbers, size, lambda point: jacobian(numbers, point, layout.units))
    out = op(
        joined(
            [*(tensors[p.name] for p in spec.lag_parameters), *[past] * bool(of_past)], layout.size
        )
    )
    tensors["direction"] = out[1 : k + 1]
    if scaling:
        size -= scaling.means.shape[1]
        tensors["scales"] = out[size:]
    if lag.own_durbin:
        tensors["durbin_basis"] = out[k + 1 : size].reshape((k, (size - k - 1) // k))
    return tensors["rho"] * tensors["direction"], out[0]


def _absorbed(
    spec: Spec,
    absorbed: Absorbed,
    tensors: dict[str, TensorVariable],
    level: TensorVariable,
    left: TensorVariable,
) -> TensorVariable:
    """The fe() terms at each row, from their independent `Projection.contrasts`.

    `left` is what the other terms leave of the response.
    """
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
    factor = tensors["scales"][spec.adjustment.of_absorbed] if spec.adjustment else pt.ones(())
    sd = pm.Deterministic("fe_sd", spec.main.fe.parameters["sigma"] * factor)
    counts = np.r_[projection.counts[projection.first], np.ones(len(projection.rest))]
    means = level * (np.arange(absorbed.rank) < first)
    sds, sums = sd * np.sqrt(spec.n / counts), sparse_times(projection.columns.T, left)
    pull = sums[projection.first]
    if len(projection.rest):
        inverse = np.linalg.inv(projection.root)
        beyond = sums[projection.rest] - sparse_times(projection.shares.T, pull)
        pull = pt.concatenate([pull, pt.dot(inverse, beyond)])
    root = pt.sqrt(1 + counts * (sds / tensors["sigma"]) ** 2)
    offset = sds * (pull - counts * means) / tensors["sigma"] ** 2 / root
    contrasts = whitened_normal("fe_contrast", means, sds, offset, root, absorbed.rank, "contrast")
    effects = pt.zeros(projection.size)[projection.first].set(contrasts[:first])
    if len(projection.rest):
        rest = pt.dot(contrasts[first:], inverse)
        effects = effects[projection.rest].set(rest)
        effects = effects[projection.first].inc(-sparse_times(projection.shares, rest))
    for where in projection.spans[1:]:
        mean = pt.dot(effects[where], projection.counts[where]) / spec.n
        effects = effects[where].inc(-mean)[projection.spans[0]].inc(mean)
    effects = pm.Deterministic("fe", effects, dims="group")
    return sum(effects[where.start + own] for where, own in zip(projection.spans, projection.codes))


def _sd(spec: Spec, tensors: dict[str, TensorVariable]) -> TensorVariable:
    noise, log_sd = spec.noise, -np.log(spec.noise.roots()) if spec.noise.case_weights else 0.0
    if noise.design is None:
        return tensors["sigma"]
    columns = noise.columns()
    if len(noise.fixed):
        log_sd = log_sd + pt.dot(columns[:, noise.fixed], tensors["log_sd"])
    if len(noise.penalised):
        penalties = noise.design.penalties[:, noise.penalised]
        precision = (penalties / tensors["log_sd_tau"][:, None] ** 2).sum(axis=0)
        log_sd = log_sd + pt.dot(
            columns[:, noise.penalised], tensors["log_sd_unit"] / pt.sqrt(precision)
        )
    return tensors["sigma"] * pt.exp(log_sd)
