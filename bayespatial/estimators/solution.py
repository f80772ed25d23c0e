"""What a reference estimator hands back."""

from dataclasses import dataclass, field

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws, take
from bayespatial.base.encoding import State
from bayespatial.base.errors import ConvergenceWarning, IdentificationWarning, warn
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.covariance import normal_draws


@dataclass
class Solution:
    """`point` and `sd` hold one draw. `draws` carry the uncertainty into impacts and curves."""

    point: Values
    draws: Values
    sd: Values | None  # None where the draws are a bootstrap, which the summary then uses
    facts: dict[str, str] = field(default_factory=dict)  # printed with the estimate
    details: State = field(default_factory=dict)  # attributes of the estimate
    calibrated_sd: Values | None = None  # behind the intervals, where `sd` is a conventional one


def flatten(values: Values) -> Array:
    return np.concatenate([np.ravel(value) for value in values.values()])


def unflatten(rows: Array, like: Values) -> Values:
    edges = np.cumsum([value.size for value in like.values()])[:-1]
    parts = np.split(rows, edges, axis=1)
    return {n: part.reshape(len(rows), *v.shape[1:]) for (n, v), part in zip(like.items(), parts)}


def sds_of(covariance: Array, like: Values) -> Values:
    return unflatten(np.sqrt(np.maximum(covariance.diagonal(), 0))[None], like)


def admissible(spec: Spec, point: Values, draws: Values) -> Values:
    """The draws at which the multipliers exist. It is reported when many are lost."""
    kept = np.ones(n_draws(draws), dtype=bool)
    for name, operator in ((a.name, a) for a in spec.autoregressions):
        inside, region = operator.is_stable(draws), "the stable region"
        if operator.element_bounds is None:
            low, high = operator.limits(np.r_[draws[name], point[name]])
            region = f"its range, {low:.4g} to {high:.4g}"
        if not operator.is_stable(point)[0]:
            shown = " and ".join(f"{value:.4g}" for value in point[name].ravel())
            warn(
                f"The estimate of {name}, {shown}, is outside {region}. The process is then "
                "explosive, and has no impacts.",
                ConvergenceWarning,
            )
            return draws
        if inside.mean() < 0.975:
            warn(
                f"The sampling distribution of {name} reaches outside {region}. Intervals for "
                f"impacts leave out that {1 - inside.mean():.0%} of it, and are unreliable; the "
                "posterior has no such problem.",
                ConvergenceWarning,
            )
        kept &= inside
    return take(draws, kept)


def normal_solution(
    spec: Spec,
    point: Values,
    covariance: Array,
    facts: dict[str, str],
    details: State,
    calibrated: Array | None = None,
) -> Solution:
    """`covariance` is that of flatten(point). Intervals and draws follow a `calibrated` one."""
    spread = covariance if calibrated is None else calibrated
    centre, control = flatten(point), spec.level_control
    columns = [
        j for j in (spec.design.intercept, *(control.columns if control else [])) if j is not None
    ]
    levels = unflatten(np.arange(len(centre))[None], point)["coefficients"][0, columns]
    draws = unflatten(normal_draws(centre, spread, levels=list(levels)), point)
    draws["sigma"] = np.abs(draws["sigma"])
    sd, wider = sds_of(covariance, point), None if calibrated is None else sds_of(calibrated, point)
    if spec.past and not spec.lag.stability(point)[0] > 0:
        facts = facts | {"stable": "NO, so the long run does not exist"}
        warn(
            "The estimate is unstable: a shock to the response never dies out, so the long run "
            "does not exist. Look for period effects or a trend that the model lacks.",
            IdentificationWarning,
        )
    return Solution(point, admissible(spec, point, draws), sd, facts, details, wider)
