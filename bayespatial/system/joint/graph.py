"""A reduced form as a PyMC model."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import WORKING
from bayespatial.graph.distributions import sparse_times
from bayespatial.graph.ops import VectorFunction, jacobian
from bayespatial.graph.variables import variable
from bayespatial.noise.tails import student_log_density
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior
from bayespatial.system.joint.densities import drawn
from bayespatial.system.joint.errors import SPREADS
from bayespatial.system.joint.form import ReducedForm
from bayespatial.system.joint.levels import LEVEL_SD
from bayespatial.system.joint.space import REACH
from bayespatial.system.structure import DIMS


def _sizes(form: ReducedForm) -> TensorVariable:
    out = pt.as_tensor(form.scale)
    if form.is_mixed.any():
        mixing = pm.Gamma("chi_square", 0.5, 0.5, shape=int(form.is_mixed.sum()))
        out = out[form.is_mixed.nonzero()].set(form.scale[form.is_mixed] * pt.sqrt(mixing))
    if form.is_free.any():
        free = form.is_free.nonzero()
        out = out[free].set(out[free] * pm.HalfNormal("size_unit", shape=int(form.is_free.sum())))
    for j, (prior, unit) in form.odd_sizes.items():
        out = out[j].set(variable(Parameter(f"size_{j}", [prior], unit, bounds=POSITIVE)) / unit)
    return pm.Deterministic("size", out)


def _variables(form: ReducedForm, link: Parameter) -> Values:
    errors, size, width = form.errors, form.responses.size, len(form.grouped)
    out = {"level": pm.Normal("level", 0, form.levels.sds)}
    out |= {"link": variable(link)} if link.priors else {}
    out |= {"size": _sizes(form)} if len(form.scale) else {}
    if space := form.space:
        reach = REACH / space.weights.scale
        out["phi"] = pm.Uniform("phi", -reach, reach, shape=len(space.at))
    normals = {
        "score": (1.0, (len(form.owner),)),
        "other": (LEVEL_SD, (form.n_others,)),
        "effect": (1.0, (form.n_groups, width)),
        "cross": (form.scale[form.n_smooths + form.crosses[0]], (len(form.crosses[0]),)),
        "log_scale": (1.0, (errors.of_scale.shape[1], size)),
        "kappa": (1.0, (errors.of_kappa.shape[1], len(errors.pairs[0]))),
    }
    out |= {n: pm.Normal(n, 0, sd, shape=shape) for n, (sd, shape) in normals.items() if all(shape)}
    if errors.groups is not None:
        shape = pm.Uniform("spread", *SPREADS, shape=size) ** -2
        out["precision"] = pm.Gamma("precision", shape, shape, shape=(form.n_groups, size))
    out |= {"nu": variable(errors.nu)} if errors.nu else {}
    return {name: value[None] for name, value in out.items()}


def _observe(form: ReducedForm, values: Values) -> None:
    """All the responses as one variable, in their own units and the equations' order."""
    responses, space, size = form.responses, form.space, form.responses.size
    back, has_tails = np.argsort(responses.shown), "nu" in values
    psi = pt.zeros((size, 1))
    sides = form.mean(values, pt)[0] + responses.offset / responses.unit
    if space:
        psi = space.spread(form.standard_links(values), values["phi"], pt)[0][0]
        sides -= space.offset @ psi.T

    def logdets(flat: Array) -> Array:
        assert space is not None
        return space.logdet(flat.reshape(len(flat), size, -1))[:, None]

    def logp(y: Array, sides: Array, whitening: Array, nu: Array, psi: Array) -> TensorVariable:
        scaled, out = y[:, back] / responses.unit, -responses.n * np.log(responses.unit).sum()
        if space:
            lags = pt.stack([sparse_times(space.weights.matrix, scaled[:, j]) for j in space.at], 1)
            logdet = VectorFunction(logdets, 1, lambda x: jacobian(logdets, x, np.ones(len(x))))
            sides = sides + lags @ psi.T
            out += logdet(pt.specify_shape(psi.ravel(), size * len(space.at)))[0]
        distances = ((whitening * (scaled - sides)[:, None]).sum(axis=-1) ** 2).sum(axis=-1)
        out += pt.log((whitening * np.eye(size)).sum(axis=-1)).sum()
        return out + student_log_density(distances, nu if has_tails else None, size, pt).sum()

    def random(*given: Array, rng: np.random.Generator, size: Sequence[int] | None = None) -> Array:
        sides, whitening, nu, psi = (
            x.reshape(x.shape[x.ndim - k :]) for x, k in zip(given, (2, 3, 0, 2))
        )
        found = drawn(form, sides, whitening, float(nu) if has_tails else None, psi, rng)
        return found.reshape(*(size or ()), *found.shape)

    nu = values["nu"][0] if has_tails else pt.zeros(())
    whitening, observed = (
        form.errors.whitening(values, math=pt)[0],
        responses.raw[:, responses.shown],
    )
    dims = ("row", "response") if responses.extra else DIMS["y"]
    signature = "(n,m),(n,m,m),(),(m,e)->(n,m)"
    options = {"logp": logp, "random": random, "signature": signature, "observed": observed}
    pm.CustomDist("y", sides, whitening, nu, psi, **options, dims=dims)


def graph(
    form: ReducedForm,
    link: Parameter,
    factors: dict[tuple[str, int], Prior],
    widened: Callable[..., Values] | None,
) -> pm.Model:
    """`factors` are priors on entries of the structural variables, which multiply the others.

    `widened` maps a draw to the one that is reported.
    """
    responses = form.responses
    coords = {"row": range(responses.n), "response": [responses.labels[k] for k in responses.shown]}
    with pm.Model(
        model=None, coords=coords | {k: v for k, v in form.structure.coords.items() if v}
    ) as model:
        values = _variables(form, link)
        working = form.structural(values, pt)
        for name, value in working.items():
            pm.Deterministic(name + WORKING * bool(widened), value[0], dims=DIMS[name])
        for name, value in form.structural(widened(values, pt), pt).items() if widened else ():
            pm.Deterministic(name, value[0], dims=DIMS[name])
        for (name, j), prior in factors.items():
            given = prior._variable
            given = getattr(pm, prior.family).dist(**prior.parameters) if given is None else given
            pm.Potential(f"prior of {name}_{j}", pm.logp(given, working[name][0, j]))
        _observe(form, values)
    return model
