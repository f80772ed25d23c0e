"""The PyMC model with every coefficient in it, and the response as an observed variable."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import WORKING
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.base import Working
from bayespatial.gaussian.draw_map import DrawMap
from bayespatial.gaussian.pilot import pilot_of
from bayespatial.gaussian.recovery import are_kept
from bayespatial.graph.coefficients import CoefficientVariables, WorkingModel, slopes_not_normal
from bayespatial.graph.distributions import Process, sparse_times
from bayespatial.graph.observation import add_outcomes, noiseless_precisions
from bayespatial.graph.ops import VectorFunction, jacobian, joined
from bayespatial.graph.unseen import through_unseen
from bayespatial.graph.variables import variable
from bayespatial.graph.whitening import whitened_normal
from bayespatial.operators.base import LOGDET
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.operators.dynamic import PAST
from bayespatial.priors.parameter import Layout, Parameter
from bayespatial.terms.absorbed import Absorbed
from bayespatial.terms.projection import FACTORISED_GROUPS


class _Renaming(pm.Model):
    """Gives some variables the names of their working draws."""

    renamed: Collection[str] = ()

    def name_for(self, name: str) -> str:
        return super().name_for(name + WORKING * (name in self.renamed))


def explicit_model(
    spec: Spec, working: Working | None = None, draw_map: DrawMap | None = None
) -> pm.Model:
    """`working` says how to whiten the coefficients, where the noise is not plain."""
    if spec.unseen:  # the whitening takes them as known, so they had better be near
        y = pilot_of(spec).y
        spec = replace(spec, y=y, z=y)
    if draw_map and draw_map.margin and not spec.past:
        margin = VectorFunction(lambda rho: spec.margin({"rho": rho}, np)[:, None], 1)
        draw_map = replace(draw_map, margin=lambda values, _: margin(values["rho"])[:, 0])
    with _Renaming(model=None, coords={"unit": spec.id_labels()}) as model:
        model.renamed = draw_map.names if draw_map else ()
        _add_variables(spec, working)
        drawn = {name: model[name][None] for name in model.renamed}
        model.renamed = ()
        for name, value in draw_map(drawn, pt).items() if draw_map else ():
            pm.Deterministic(name, value[0], dims=model.named_vars_to_dims.get(name + WORKING))
    return model


def _add_variables(spec: Spec, working: Working | None) -> None:
    ones = np.ones(spec.n)
    weight, offset = working or (ones, 0 * ones)
    coefficients = {r.sampled_name(j) for r in spec.regressions for j in r.sampled}
    tensors = {p.name: variable(p) for p in spec.lag.parameters}
    tensors |= {
        name: pt.constant(value[0], dtype="float64")
        for name, value in spec.noise.constants(1).items()
    }
    if (precisions := noiseless_precisions(spec)) is not None:  # sigma then only whitens
        tensors["sigma"] = pt.constant(precisions.mean() ** -0.5, dtype="float64")
        weight = precisions / precisions.mean()
    theta, jacobian = _lag(spec, tensors)
    for p in spec.parameters:
        if p.name not in coefficients and p.name not in tensors:
            tensors[p.name] = variable(p)
    errors: list[TensorVariable] = []
    for stage in spec.stages:
        first, columns, sigma = stage.regression, stage.columns(), tensors[stage.sigma.name]
        x, shift = columns[:, -1], _controls(stage.earlier, tensors, errors)
        target = WorkingModel(x - first.anchor, 0 * ones - shift, sigma, ones)
        mean = CoefficientVariables(first, tensors, 0.0, columns[:, :-1], target).mean
        pm.Normal(first.prefix + "x", mean + shift, sigma, observed=x, dims="unit")
        if rank := spec.design.absorbed_rank:  # within the groups x has fewer dimensions
            pm.Potential(first.prefix + "within", rank * pt.log(np.sqrt(2 * np.pi) * sigma))
        errors.append(x - mean)
    shift = _controls(spec.control, tensors, errors)
    target = WorkingModel(
        spec.z - spec.offset() - spec.main.anchor, offset - shift, tensors["sigma"], weight
    )
    phi, of_filter = spec.filter.graph(tensors, pt)
    target.filter, target.phi = spec.filter, phi
    mean_lag, lagged, members = 0.0, 0.0, spec.lag.within_period.members
    if members:
        mean_lag, lagged = (theta * spec.mean_lags).sum(), pt.dot(spec.lagged_y, theta)
        target.lags, target.theta = spec.lagged_y - spec.mean_lags * spec.main.is_centred, theta
    columns = spec.design.ungrouped.matrix()
    regression = CoefficientVariables(
        spec.main, tensors, mean_lag, columns, target, spec.level_control
    )
    mean = regression.mean + (np.array(spec.offset()) if spec.formula.offsets else 0.0)
    if absorbed := spec.design.absorbed:
        left = spec.z - mean - shift - lagged
        mean += _absorbed(spec, absorbed, tensors, regression, left, theta)
    if spec.origin:
        mean -= pt.dot(np.transpose([b.sum(axis=1) for b in members]) * spec.origin, theta)
    if spec.lag.has_latent_past:  # the lags of z itself take the place of those of its start
        starts = np.array([b @ spec.z for b in spec.lag.members[len(members) :]])
        mean -= pt.dot(tensors[PAST], starts)
        members, (theta, jacobian) = spec.lag.members, spec.lag.graph(tensors, pt)
    process = Process(spec.n, members, spec.filter.members, not spec.noise.is_normal)
    sd, nu = spec.noise.graph(tensors, pt), tensors.get("nu", 0.0)
    arguments, options = process.arguments(mean, theta, jacobian + of_filter, sd, nu, phi, shift)
    if spec.family.is_latent:
        add_outcomes(spec, tensors, arguments, options)
        return
    if spec.unseen:
        arguments, options = through_unseen(spec, arguments, options)
    pm.CustomDist("y", *arguments, **options, observed=spec.seen_y, dims="unit")


def _controls(
    parameter: Parameter | None, tensors: dict[str, TensorVariable], errors: list[TensorVariable]
) -> TensorVariable:
    return sum(tensors[parameter.name][k] * v for k, v in enumerate(errors)) if parameter else 0.0


def _past(spec: Spec, tensors: dict[str, TensorVariable]) -> TensorVariable | None:
    """The coefficients of the response's lags, kept within the stable region."""
    if not spec.past:
        return None
    slopes = slopes_not_normal(spec.main)
    lags = pt.stack([slopes[j] for j in spec.main.of_past])
    margin = spec.past.margin(tensors.get("rho", pt.zeros(())), lags, pt)
    pm.Potential("stable", pt.switch(margin > 0, 0.0, -np.inf))
    return lags


def _lag(spec: Spec, tensors: dict[str, TensorVariable]) -> tuple[TensorVariable, TensorVariable]:
    """theta and log|I - A|. It leaves the priors' factors and W(x)'s loadings among the tensors."""
    adjustment, past = spec.adjustment, _past(spec, tensors)
    if not spec.lag.is_learned:
        theta, logdet = spec.lag.within_period.graph(tensors, pt)
        if past is not None:
            tensors[PAST] = past
        if adjustment:
            tensors["scales"] = adjustment.graph(tensors, logdet, pt)
        return theta, logdet
    lag = spec.lag.weights
    assert lag is not None
    of_past = {spec.main.sampled_name(j) for j in spec.main.of_past}
    layout = Layout([*spec.lag.parameters, *(p for p in spec.parameters if p.name in of_past)])

    def numbers(points: Array) -> Array:
        values: Values = layout.split(points)
        values |= spec.lag.evaluate(values)
        basis = lag.durbin_basis(values) if lag.has_weight_functions else np.zeros((1, 0, 0))
        basis = np.broadcast_to(basis, (len(points), *basis.shape[1:]))
        scales = spec.scales(values, values[LOGDET]).values()
        return np.column_stack(
            [values[LOGDET], values[MEMBER_WEIGHTS], basis.reshape(len(points), -1), *scales]
        )

    start = np.concatenate([np.ravel(p.start) for p in layout.parameters])
    size, k = numbers(start[None]).shape[1], lag.matrices.size
    op = VectorFunction(numbers, size, lambda point: jacobian(numbers, point, layout.units))
    out = op(
        joined(
            [*(tensors[p.name] for p in spec.lag.parameters), *[past] * bool(of_past)], layout.size
        )
    )
    tensors[MEMBER_WEIGHTS] = out[1 : k + 1]
    if adjustment:
        size -= adjustment.means.shape[1]
        tensors["scales"] = out[size:]
    if lag.has_weight_functions:
        tensors["durbin_basis"] = out[k + 1 : size].reshape((k, (size - k - 1) // k))
    return tensors["rho"] * tensors[MEMBER_WEIGHTS], out[0]


def _absorbed(
    spec: Spec,
    absorbed: Absorbed,
    tensors: dict[str, TensorVariable],
    regression: CoefficientVariables,
    left: TensorVariable,
    theta: TensorVariable,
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
    if not are_kept(spec, 4000):
        warn(
            "A posterior from sample() does not hold the draws of so many fixed effects, so PyMC "
            "would take them from the prior. Use fit.sample_posterior_predictive() with it."
        )
    model = pm.modelcontext(None)
    model.add_coords({"group": absorbed.names, "contrast": np.arange(absorbed.rank)})
    factor = tensors["scales"][spec.adjustment.of_absorbed] if spec.adjustment else pt.ones(())
    sd = pm.Deterministic("fe_sd", spec.fe_sd * factor)
    counts = np.r_[projection.counts[projection.first], np.ones(len(projection.rest))]
    constant = np.zeros((1, projection.size))
    constant[:, projection.constant] = 1.0
    if projection.largest not in projection.levels:
        constant = projection.coefficients(np.ones((spec.n, 1))).T
    means = regression.level * projection.contrasts(constant)["fe_contrast"][0]
    columns, levels = spec.main.group_levels
    if len(columns):
        means -= pt.dot(regression.weights[columns], projection.contrasts(levels.T)["fe_contrast"])
    if spec.group_lags is not None:
        means -= pt.dot(theta, projection.contrasts(spec.group_lags.T)["fe_contrast"])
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
    if projection.has_slopes:
        effects = sparse_times(projection.written, effects)
    main, *others = (projection.spans[j] for j in projection.levels)
    for where in others:
        mean = pt.dot(effects[where], projection.counts[where]) / spec.n
        effects = effects[where].inc(-mean)[main].inc(mean)
    effects = pm.Deterministic("fe", effects, dims="group")
    terms = zip(projection.spans, projection.codes, projection.slopes)
    return sum(
        effects[where.start + codes] * (1.0 if slopes is None else slopes)
        for where, codes, slopes in terms
    )
