"""Maximum likelihood for a family, with z and any random effects integrated out by EP."""

from dataclasses import replace
from itertools import compress

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, listing, warn
from bayespatial.base.parallel import generator
from bayespatial.base.progress import Progress
from bayespatial.equation.spec import Spec
from bayespatial.equation.specify import respecified, with_default_priors
from bayespatial.estimators.adjustment import Adjust, checked_adjustment, described, moves
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.solution import Solution, admissible, flatten, unflatten
from bayespatial.estimators.standard_errors import Errors
from bayespatial.gaussian import recovery
from bayespatial.gaussian.ascent import Ascent, settling
from bayespatial.gaussian.covariance import Clusters, inverse, mapped, normal_draws
from bayespatial.gaussian.design_effect import widened
from bayespatial.gaussian.draw_map import Charts, charts_of
from bayespatial.gaussian.interpolated import Support
from bayespatial.gaussian.propagation import Propagated
from bayespatial.gaussian.sparse_field import SparseField, Untrusted
from bayespatial.gaussian.stack import Stack
from bayespatial.priors.parameter import POSITIVE
from bayespatial.samplers.kept import SITES, sites_of

_PROBE = 0.25  # of the differences that give the curvature, in sds
_EDGE, _FLAT = 9.0, 3.0  # on the real line: a place, and a standard error


class _Maximum(Ascent):
    fine, near = 0.003, 0.02

    def __init__(self, stack: Stack, is_profiled: bool, start: Values, progress: Progress) -> None:
        charts = Charts(charts_of(stack.spec.parameters))
        super().__init__(SparseField(stack, is_profiled), charts, start, progress)

    def find(self) -> Values:
        """The higher peak, if there may be two."""
        height, first = self.height(self.climb(self.charts.read(self.values))[0]), dict(vars(self))
        if (start := self.swapped()) is not None and self.height(self.climb(start)[0]) < height:
            vars(self).update(first)
        return self.values

    def probed(self) -> tuple[Array, list[Support], list[Support]]:
        """The covariance on the real line, and the runs a probe below and above along each axis.

        An sd whose estimate is 0 has no standard error, and is taken as known.
        """
        below, above = (
            [self.run(self.moved(sign * _PROBE * axis), self.sites) for axis in self.axes]
            for sign in (-1, 1)
        )
        drops = np.reshape([a.slopes - b.slopes for a, b in zip(below, above)], self.axes.shape)
        curvature = self.axes @ drops.T / (2 * _PROBE)
        sizes, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        roots = np.linalg.solve(self.axes, vectors) * np.sqrt(np.maximum(np.abs(sizes), 1e-12))
        precision, out = roots @ roots.T, np.zeros(roots.shape)
        is_positive = np.array([(c.low, c.high) == POSITIVE for c in self.charts.charts], bool)
        self.is_at_zero = is_positive & (precision.diagonal() < _FLAT**-2)
        free = np.ix_(~self.is_at_zero, ~self.is_at_zero)
        out[free] = inverse(precision[free])
        return out, below, above


def _values_of(maximum: _Maximum, values: Values, drawn: Array, edf: Values) -> Values:
    """An estimate's, from the sampled parameters and from b and the effects side by side."""
    spec = maximum.spec
    named = recovery.named(maximum.field.stack, spec.completed(values), drawn)
    out = {name: values[name] for name in ("sigma", *(p.name for p in spec.parameters))}
    return out | edf | {"coefficients": spec.main.gathered(named)}


def _of_support(maximum: _Maximum, support: Support, move: Array | float = 0.0) -> Values:
    """`move` is added to b and the effects."""
    field = maximum.field
    prior = field.core.precision(maximum.spec.completed(support.values))[0]
    root = np.exp(support.log_sizes)[:, None] * support.root
    variances = inverse(root @ root.T + np.diag(prior)).diagonal()
    edf = recovery.by_term(field.stack, np.r_[1 - prior * variances, support.edf][None])
    drawn = np.r_[support.b, support.x[field.n_open :]] + move
    return _values_of(maximum, support.values, drawn[None], edf)


def _adjusted(spec: Spec, start: Values, progress: Progress) -> _Maximum:
    """Under the default priors, which follow the multiplier, with b integrated out."""
    return _Maximum(Stack(respecified(spec, adjust=True)), False, start, progress)


def _shifts(maximum: _Maximum, covariance: Array, progress: Progress) -> list[str]:
    """The autoregressive coefficients that adjusting would move by enough to matter."""
    if not (names := [factor.name for factor in maximum.spec.autoregressions]):
        return []
    other, values = _adjusted(maximum.spec, maximum.values, progress), maximum.values
    moved = maximum.moved(covariance @ other.run(values, maximum.sites, 0.1).slopes)
    wide = maximum.moved(1e-3 * np.sqrt(covariance.diagonal()))
    sds = {name: 1e3 * np.abs(wide[name] - values[name]) for name in names}
    return moves(values, sds, {name: moved[name][0] for name in names})


def _clustered(
    maximum: _Maximum, run: Propagated, textbook: Array, slopes: Array, errors: Errors
) -> Array:
    """Of the sampled parameters, and of what b lies from where its `slopes` in those put it."""
    to_b, is_free = np.eye(len(textbook)), textbook.diagonal() > 0
    to_b[len(slopes) :, : len(slopes)] = slopes.T
    charts, free = Charts(list(compress(maximum.charts.charts, is_free))), np.ix_(is_free, is_free)
    out = mapped(to_b, textbook)
    out[free] = widened(run, charts, out[free], errors.groupings)[0]
    return mapped(np.linalg.inv(to_b), out)


def _solution(maximum: _Maximum, peak: _Maximum, errors: Errors) -> Solution:
    """`peak` gives the sampled parameters, and `maximum` the coefficients there."""
    spec, field, (covariance, *probes) = maximum.spec, maximum.field, peak.probed()
    corrections = np.array([[s.correction for s in side] for side in probes])
    pull = np.linalg.solve(peak.axes, (corrections[1] - corrections[0]) / (2 * _PROBE))
    peak.check_correction(np.sqrt(pull @ covariance @ pull))
    step = peak.axes.T @ (peak.axes @ pull) + peak.step
    top = maximum.run(peak.moved(step), peak.sites)
    run, point = maximum.last, _of_support(maximum, top)
    if maximum is not peak:
        probes = [[maximum.run(s.values, maximum.last.sites) for s in side] for side in probes]

    # The slopes of b and the effects in the sampled parameters, and those of the estimates in both.
    k, p, centre = len(covariance), len(top.b), flatten(point)
    found = [[flatten(_of_support(maximum, s)) for s in side] for side in probes]
    ends = np.reshape(found, (2, k, len(centre)))
    of_a = np.linalg.solve(peak.axes, (ends[1] - ends[0]) / (2 * _PROBE))
    steps = np.c_[np.eye(p), -run.joint.follows[field.n_open :, :-1].T] / top.units[:, None]
    of_b = np.reshape([flatten(_of_support(maximum, top, s)) - centre for s in steps], (p, -1))
    joint = np.zeros((k + p, k + p))
    joint[:k, :k], joint[k:, k:] = covariance, inverse(run.joint.precision)
    if errors.groupings:
        moves = np.reshape([above.b - below.b for below, above in zip(*probes)], (k, p))
        joint = _clustered(
            maximum, run, joint, np.linalg.solve(peak.axes, moves / (2 * _PROBE)), errors
        )
    slopes = np.r_[of_a, of_b * top.units[:, None]]

    draws = unflatten(centre + normal_draws(np.zeros(k + p), joint) @ slopes, point)
    sd = unflatten(np.sqrt(np.einsum("ij,ij->j", slopes, joint @ slopes))[None], point)
    for parameter in spec.parameters:
        if parameter.bounds == POSITIVE:
            draws[parameter.name] = np.abs(draws[parameter.name])
    if recovery.effects_kept(spec, count := len(draws["sigma"])):
        shocks = generator(0).standard_normal((1, field.size, count // 2))
        noise = run.joint.factor.backward(shocks)[0, field.n_open :].T
        draws["coefficients"][:, spec.main.grouped] += np.r_[noise, -noise]
        sd["coefficients"][:, spec.main.grouped] = draws["coefficients"].std(0)[spec.main.grouped]
    for chart in compress(peak.charts.charts, peak.is_at_zero):
        sd[chart.parameter.name].flat[chart.index] = np.nan
    point[SITES] = sites_of(run)[None]
    loglik, size = top.log_evidence + float(top.correction), k + int(field.is_held.sum())
    details = {"loglik": loglik, "n_parameters": size, "n_effective": spec.n}
    details |= {"aic": 2 * (size - loglik), "bic": np.log(spec.n) * size - 2 * loglik}
    facts = {"likelihood": "by expectation propagation", "intervals": errors.description}
    return Solution(point, admissible(spec, point, draws), sd, facts, details)


def estimate(spec: Spec, options: ErrorOptions, adjust: Adjust) -> Solution:
    """By default it is adjusted for the unpenalised columns where that matters."""
    errors = options.of(spec)
    if any(grouping.kernel is not None for grouping in errors.groupings):
        raise BayespatialError(f"A family has no covariance={options.covariance!r}. Pass cluster=.")
    if errors.is_robust and not errors.groupings:  # each row is its own cluster
        errors = replace(errors, groupings=[Clusters(np.arange(spec.n))])
    how, spec = checked_adjustment(spec, adjust), with_default_priors(spec)
    start = {p.name: np.array([p.start], float) for p in spec.parameters}
    try:
        with settling(), Progress("Maximising", 100) as progress:
            peak = maximum = _Maximum(Stack(spec), True, start, progress)
            maximum.find()
            is_open = how is None and adjust is None
            biased = _shifts(maximum, maximum.axes.T @ maximum.axes, progress) if is_open else []
            if how or biased:
                peak = _adjusted(spec, maximum.values, progress)
                peak.find()
            out = _solution(maximum, peak, errors)
    except Untrusted as doubt:
        raise BayespatialError(
            f"The likelihood cannot be maximised by expectation propagation: {doubt}. Use sample()."
        ) from doubt
    out.details["adjust"] = True if peak is not maximum else how
    out.facts |= described(spec, out.details["adjust"])
    if biased:
        out.facts["adjusted"] += f", since estimating them biases {listing(biased)}"
    names = [chart.parameter.name for chart in peak.charts.charts]
    for name, x in zip(names, peak.charts.read(peak.values)):
        if abs(x) > _EDGE and name in (factor.name for factor in spec.autoregressions):
            warn(
                f"The estimate of {name} is at the edge of its range, so its standard error and "
                "the impacts are not to be trusted.",
                ConvergenceWarning,
            )
    return out
