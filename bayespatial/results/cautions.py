"""Doubts about results: what they owe to priors and bounds, and what impacts leave out."""

from collections.abc import Iterable, Iterator

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import take
from bayespatial.base.errors import BayespatialError, IdentificationWarning, listing, warn
from bayespatial.equation.spec import Spec
from bayespatial.estimators.factors import overlooked_factors
from bayespatial.operators.base import Autoregression
from bayespatial.priors.parameter import Parameter
from bayespatial.results.modes import Modes
from bayespatial.terms.block import Level
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.variables import is_step

# The share of the draws in the fifth of the way from a bound to the median that is nearest to it.
# A normal posterior that is cut one sd from its mode has this much there.
_PRESSING_SHARE = 0.08


def presses_on(draws: Array, bound: float) -> bool:
    gaps = np.abs(draws - bound)
    share, error = np.mean(gaps < np.median(gaps) / 5), np.sqrt(_PRESSING_SHARE / len(gaps))
    return bool(np.isfinite(bound) and share > max(_PRESSING_SHARE, 4 * error))


def pressed_priors(parameters: Iterable[Parameter], values: Values) -> Iterator[str]:
    """Where a prior ends inside its parameter's range, and the posterior piles up there."""
    for p in (p for p in parameters if p.name in values and p.priors[0].family != "Dirichlet"):
        for row, prior, draws in zip(p.rows, p.priors, values[p.name].reshape(-1, p.size).T):
            for end in (end for end in prior._support if p.bounds[0] < end < p.bounds[1]):
                if presses_on(draws, end):
                    yield (
                        f"The posterior of {row} presses on {end:.4g}, where its prior ends, so "
                        "that bound and not the data decides its interval."
                    )


def _of_autoregression(spec: Spec, factor: Autoregression, draws: Array) -> Iterator[str]:
    name, (low, high) = factor.name, factor.parameters[0].bounds
    if name in spec.default_priors and draws.std() > 0.9 * (high - low) / np.sqrt(12):
        yield f"The data say little about {name}: its posterior is about as wide as its prior."
        return
    for end in (end for end in (low, high) if end and presses_on(draws, end)):  # 0 is no fault
        least, most = factor.limits(end * 1.001)
        fact = f"The posterior of {name} presses on {end:.4g}, the end of its range"
        if least < end * 1.001 < most:
            wider = f"{max(least, 5 * low):.3g}, {min(most, 5 * high):.3g}"
            yield f'{fact}. The model allows more: pass priors={{"{name}": "Uniform({wider})"}}.'
        else:
            yield (
                f"{fact}, where the process turns explosive. Look for a trend or for fixed effects "
                "that the model lacks."
            )


def _shaped_by_defaults(spec: Spec, values: Values) -> Iterator[str]:
    main, names = spec.main, []
    for j, draws in zip(main.beta, values.get("beta", np.zeros((0, 0))).T):
        sd = main.linear[j].parameters.get("sigma", np.inf)
        sd *= values["scales"][:, main.factor_of[j]].mean() if "scales" in values else 1.0
        is_default = main.names[j] in spec.default_priors and j not in main.added
        if is_default and (draws.std() > 0.4 * sd or abs(draws.mean()) > 2 * sd):
            names.append(main.names[j])
    if names:
        yield (
            f"The default prior shapes the estimates of {listing(names)}: the terms are nearly "
            "collinear or weakly identified. Centre a variable before taking its powers and "
            "products, or set priors= deliberately."
        )


def cautions(spec: Spec, values: Values, has_model_priors: bool) -> list[str]:
    factors = [factor for factor in spec.autoregressions if factor.element_bounds is None]
    likeliest = Modes(spec, values).of_draws(values) == 0  # two sharp modes are not a wide one
    found = [s for f in factors for s in _of_autoregression(spec, f, values[f.name][likeliest])]
    if presses_on(spec.lag.stability(values), 0.0):
        found.append(
            "The posterior presses on the edge of the stable region, where shocks last for ever. "
            "That edge and not the data ends the intervals of the response's lags, and the long "
            "run may not exist. Look for period effects or a trend that the model lacks, or model "
            "the response's changes."
        )
    found += overlooked_factors(spec, values)
    if not has_model_priors:
        return found
    parameters, every = [p for p in spec.parameters if p.reported], dict(values)
    for regression in spec.regressions:
        for j in regression.sampled:
            if j in regression.of_past and regression.names[j] in spec.default_priors:
                continue
            name = regression.names[j]
            parameters.append(Parameter(name, [regression.linear[j]], 0.0))
            every[name] = regression.gathered(values)[:, j]
    return [*found, *pressed_priors(parameters, every), *_shaped_by_defaults(spec, values)]


def with_long_run(spec: Spec, values: Values, point: Values | None) -> Values:
    """The draws that have one. An estimate may not, and its draws may reach where there is none."""
    is_stable = spec.lag.stability(values) > 0
    if not is_stable.any() or (point and not spec.lag.stability(point)[0] > 0):
        main, shown = spec.main, point or values
        rho = {factor.name: shown[factor.name] for factor in spec.lag.factors}
        total = float((sum(rho.values()) + main.past_coefficients(shown).sum(axis=1)).mean())
        names = listing([*rho, *(main.names[j] for j in main.of_past)])
        raise BayespatialError(
            f"The long run does not exist: the estimate is unstable ({names} add up to "
            f"{total:.3f}), so a lasting change moves the response without bound. Ask for a finite "
            "horizon."
        )
    if is_stable.mean() < 0.975:
        warn(
            f"In {1 - is_stable.mean():.0%} of the sampling distribution the model is unstable, "
            "and the long run does not exist. Its intervals leave that part out, and are "
            "unreliable.",
            IdentificationWarning,
        )
    return values if is_stable.all() else take(values, is_stable)


def warn_of_steps(design: Design, names: list[str]) -> None:
    """A slope does not see a jump, so a variable's steps have rows of their own."""
    asked = [e for e in map(design.variable, names) if isinstance(e, Expression)]
    for label, other in design.impact_rows.items():
        inner = other.expression if isinstance(other, Level) else other
        is_jump = isinstance(other, Level) or is_step(inner)
        held = [e.label for e in asked if e != inner and e in inner.walk()]
        if is_jump and held and label not in names:
            warn(
                f"The impacts of {listing(held)} are slopes, and leave out the jump in {label}. "
                "Ask for its impacts too, or for the curve."
            )
