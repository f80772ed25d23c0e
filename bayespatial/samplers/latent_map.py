"""The map that makes a latent model's intervals clustered, from the runs around its mode."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.gaussian.covariance import Clusters, inverse
from bayespatial.gaussian.design_effect import widened
from bayespatial.gaussian.draw_map import Charts, DrawMap, LocalMap, charts_of, gathered
from bayespatial.gaussian.interpolated import STEP, Interpolated, Support
from bayespatial.gaussian.propagation import Propagated
from bayespatial.gaussian.sandwich import change_between, mapped_parameters, moves_of, slots_of
from bayespatial.numerics.optimize import derivatives
from bayespatial.samplers.target import Target


def _prior_precision(target: Target, top: Support, charts: Charts, sds: Array) -> Array:
    def density(x: Array) -> Array:
        return target.prior.at(target.unconstrain(charts.written(top.values, x)))[1]

    if not charts.size:
        return np.zeros((0, 0))
    values, axes = np.linalg.eigh(-derivatives(density, charts.read(top.values), sds / 30)[2])
    return (axes * np.maximum(values, 0)) @ axes.T / np.outer(sds / 30, sds / 30)


def latent_map(
    target: Target, run: Propagated, supports: list[Support], axes: Array, step: Array
) -> DrawMap | None:
    """The first support is the run's, which lies a `step` short of the mode. The others lie around
    it, and the rows of `axes` are sds.

    Sigma and the family's parameters have no scores here, and only follow the rest.
    """
    assert isinstance(target.likelihood, Interpolated)
    spec, field, every, top = target.spec, run.field, target.likelihood.charts, supports[0]
    scored = {parameter.name for parameter in mapped_parameters(spec)}
    held = scored | {"sigma", *(parameter.name for parameter in spec.family.parameters)}
    slots = {(c.parameter.name, c.index[0]): c.slot for c in charts_of(spec.parameters, spec)}
    names = np.array([c.parameter.name for c in every.charts for _ in range(c.size)], dtype=str)
    slotted = [replace(c, slot=slots[c.parameter.name, c.index[0]]) for c in every.charts]
    charts = Charts([chart for chart in slotted if chart.parameter.name in held])
    is_held, k, p = np.isin(names, list(held)), charts.size, len(top.b)
    if not (scored or p):
        return None

    # The normal approximation of a, of b, and of the means of the effects.
    places = np.array([every.read(support.values) for support in supports])
    means = np.array([np.r_[support.b, support.x[field.n_open :]] for support in supports])
    slopes = np.linalg.solve(places[1:] - places[0], means[1:] - means[0])
    roots = np.c_[axes[:, is_held], axes @ slopes[:, :p]]
    textbook = roots.T @ roots
    textbook[k:, k:] += inverse(run.joint.precision)
    of_a = np.linalg.solve(textbook[:k, :k], roots[:, :k].T @ axes @ slopes)

    groupings = [Clusters(grouping.codes) for grouping in spec.groupings]
    prior_of = partial(_prior_precision, target, top)
    robust, is_scored = widened(run, charts, textbook, groupings, prior_of)

    to_gaps = np.eye(k + p)  # from (a, b) to a and what b lies from its mean given a
    to_gaps[k:, :k] = -of_a[:, :p].T
    order = np.argsort(~is_scored, kind="stable")
    change = change_between(textbook, robust, order, int(is_scored.sum()))
    change = np.linalg.inv(to_gaps).T @ change @ to_gaps.T

    centre, sds = (places[0] + step)[is_held], np.sqrt(textbook.diagonal()[k:])
    moves = np.r_[np.zeros((1, k)), np.kron(STEP * np.eye(k), [[1], [-1]]), np.zeros((p, k))]
    drawn = means[0] + step @ slopes + moves @ of_a
    drawn[2 * k + 1 :] += sds[:, None] * np.c_[np.eye(p), -run.joint.follows[field.n_open :, :-1].T]
    values = spec.completed(charts.written(top.values, centre + moves))
    at_mode, of_variables = moves_of(field.stack, charts, values, drawn, np.full(k, STEP), sds)
    of_b = slots_of(field.stack)
    b = gathered(at_mode, of_b, np)[0] if p else np.zeros(0)
    shift, covariance = np.zeros(k + p), textbook[:k, :k]
    piece = LocalMap(charts, centre, covariance, shift, change, of_b, b, of_variables)
    return DrawMap([piece], spec.margin if spec.lag.is_cut else None)
