"""The sandwich of a likelihood's maximum: the posterior's map, with flat priors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.equation.spec import Spec
from bayespatial.estimators.solution import flatten, unflatten
from bayespatial.gaussian.covariance import Clusters, mapped
from bayespatial.gaussian.draw_map import Charts, DrawMap, charts_of, gathered
from bayespatial.gaussian.linearised import Expansion
from bayespatial.gaussian.sandwich import Sandwich, mapped_parameters
from bayespatial.gaussian.stack import Stack
from bayespatial.operators.base import LOGDET


def _named(spec: Spec, values: Values) -> Values:
    """As a posterior and a sampler have them. The groups' effects, which they lack, are 0."""
    main, dense = spec.main, values["coefficients"]
    every = np.zeros((len(dense), main.size))
    every[:, ~main.grouped] = dense
    others = {name: v for name, v in values.items() if name not in ("coefficients", "edf")}
    return others | main.named(every) | {main.sampled_name(j): every[:, j] for j in main.sampled}


def robust_covariance(
    spec: Spec, stack: Stack, values: Values, covariance: Array, clusters: Sequence[Clusters]
) -> Array:
    """From the textbook's, of flatten(values).

    Unequal variances can bias rho. The estimate stays the likelihood's, so that counts as error.
    """
    main, point, centre = spec.main, _named(spec, values), flatten(values)
    charts = Charts(
        [replace(c, low=-np.inf, high=np.inf) for c in charts_of(mapped_parameters(spec), spec)]
    )
    if not (charts.size or len(stack.order)):
        return covariance
    places = _named(spec, unflatten(np.arange(len(centre))[None], values))
    where = gathered(places, charts.slots, np)[0].astype(int) if charts.size else np.zeros(0, int)
    precision = np.zeros(len(stack.order))
    if main.tau:
        precision = values["tau"][0] ** -2.0 @ main.penalties[:, stack.order]
    weights = np.broadcast_to(spec.noise.roots() ** 2, spec.n)
    sampled = {p.name: point[p.name] for p in spec.parameters}
    at = Expansion(
        sampled, stack.integrated(point)[0], precision, 0 * precision, (weights, 0 * weights)
    )

    def complete(some: Values) -> Values:
        return some | {LOGDET: spec.lag.logdet(some) + spec.filter.logdet(some)}

    units = [chart.unit for chart in charts.charts]
    textbook = covariance[np.ix_(where, where)] / np.outer(units, units)
    sandwich = Sandwich(stack, charts, at, complete, textbook, clusters)
    bread = sandwich.recentring.bread(sandwich.textbook)
    found = DrawMap(
        [sandwich.local_map(bread, 0 * bread, 0 * where, -bread @ sandwich.recentring.excess)]
    )
    sds = np.sqrt(covariance.diagonal()) + 1e-300
    around = unflatten(centre + np.vstack([0 * sds, np.diag(sds)]), values)
    moved = (named := _named(spec, around)) | found(named)
    moved["coefficients"] = main.gathered(moved)[:, ~main.grouped]
    rows = np.column_stack([(around | moved)[name] for name in values])
    bias, slopes = rows[0] - centre, (rows[1:] - rows[0]).T / sds
    return mapped(slopes, covariance) + np.outer(bias, bias)
