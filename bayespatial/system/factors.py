"""A system's likelihood as independent factors, each a few regressions with joint errors.

The limited-information likelihood has a factor for each equation with endogenous regressors e:

    e = R pi + v                      a first stage on the exogenous terms and the instruments
    y = C b + rho(z) v + u            rho(z) = kappa(z) - lambda(z), and u is uncorrelated with v

where lambda(z) is the coefficient of e in C b. So lambda multiplies the fitted e and kappa the
residual, and with independent priors on the two, only the first stage's fit identifies lambda.
The smooths and random effects that both lines hold are correlated too: those of b have the prior
mean rho_bar pi. Otherwise every group's intercept would serve as an instrument.

Equations without endogenous regressors share one factor, as seemingly unrelated regressions. The
full-information likelihood is one factor of all the equations, with a Jacobian.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.system.equation import Equation, independent
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.predictor import Part, Predictor, parts_of
from bayespatial.terms.smooth import Smooth

# Prior standard deviations, as changes of the response in its own standard deviations.
FIXED_SD = {"intercept": 10.0, "exogenous": 10.0, "link": 2.5, "varying": 1.0}
# The same for the log of the errors' scale.
LOG_SCALE_SD, LOG_SCALE_TERMS = 2.0, 0.5
NU_SHAPE, NU_RATE = 2.0, 0.1
# Slopes for groups smaller than this, on average, would be that many weak instruments.
ROWS_FOR_OWN_FIRST_STAGE = 20
_NO_PAIRS = np.zeros((2, 0), dtype=int)


@dataclass
class Control:
    """The regression of one error on an earlier one. Its slope at each row is `slopes` applied."""

    source: int
    slopes: Array
    average: Array  # over coefficients: gives rho_bar
    # The terms that both regressions hold, as positions in the source and in its own.
    inherited: Array = field(default_factory=lambda: _NO_PAIRS)  # smooths and random effects
    linear: Array = field(default_factory=lambda: _NO_PAIRS)


@dataclass
class Regression:
    variable: Expression
    y: Array
    mean: Predictor
    noise: Predictor
    controls: list[Control]
    equation: Equation | None  # None for a first stage

    def averages(self, coefficients: Array) -> Array:
        """The coefficient of each linear term of its equation, averaged over the rows."""
        assert self.equation is not None
        return self.mean.in_design(self.mean.uncentred(coefficients)) @ self.equation.averages.T


@dataclass
class Factor:
    name: str
    regressions: list[Regression]
    student: bool
    nu_prior: tuple[float, float] = (NU_SHAPE, NU_RATE)

    @property
    def predictors(self) -> list[Predictor]:
        return [p for r in self.regressions for p in (r.mean, r.noise)]

    @property
    def is_instrumented(self) -> bool:
        """Whether it is one equation after its first stages."""
        return self.regressions[0].equation is None

    def inheriting(self, means: Sequence[Array], sign: int = 1) -> list[Array]:
        """Add rho_bar pi to the shared smooths and random effects, or with sign=-1 take it away."""
        out = [own.copy() for own in means]
        for r, own in zip(self.regressions, out):
            for control in r.controls:
                source, target = control.inherited
                shared = means[control.source][..., source]
                own[..., target] += sign * (own @ control.average)[..., None] * shared
        return out

    def links(self) -> Iterator[tuple[int, int, Predictor, Array]]:
        """Each entry of Lambda: its row and column, and the predictor and values that give it."""
        variables = [r.variable for r in self.regressions]
        for j, r in enumerate(self.regressions):
            for k, variable in enumerate(r.equation.endogenous if r.equation else []):
                yield j, variables.index(variable), r.mean, r.mean.link(k)


def build_factors(
    equations: list[Equation], noise: Design, ordered: list[Expression], student: bool, full: bool
) -> list[Factor]:
    scale = parts_of(noise, ordered)
    factors: list[Factor] = []
    pooled: list[Regression] = []
    for equation in equations:
        parts = parts_of(equation.design, ordered, equation.links(equation.design))
        parts = [_as_link(part) for part in parts]
        if equation.endogenous and not full:
            factors.append(Factor(equation.name, _instrumented(equation, parts, scale), student))
            continue
        earlier = [] if full else pooled
        own = _regression(equation.name, equation.response, equation.y, parts, scale, earlier)
        pooled.append(replace(own, equation=equation))
    if pooled:
        factors.append(Factor(", ".join(r.mean.prefix for r in pooled), pooled, student))
    return factors


def _is_link(part: Part) -> bool:
    return any(link.any() for link in part.links)


def _as_link(part: Part) -> Part:
    """A cross-effect's level has one prior, whether a linear term or a smooth holds it."""
    constant = any(link[:, 0].any() and np.ptp(link[:, 0]) < 1e-12 for link in part.links)
    level = part.role == "exogenous" or (constant and part.fixed[0])
    return replace(part, role="link") if _is_link(part) and level else part


def _regression(
    prefix: str,
    variable: Expression,
    y: Array,
    parts: list[Part],
    scale: list[Part],
    earlier: Sequence[Regression] = (),
) -> Regression:
    """With a constant slope on the error of each earlier regression."""
    names = [f"control[{other.variable.label}]" for other in earlier]
    extra = [
        Part(name, [name], _centred(other.y), np.zeros((0, 1)), role="link")
        for name, other in zip(names, earlier)
    ]
    mean = Predictor(prefix, parts + extra)
    _set_default_priors(mean, y)
    controls = []
    for source, span in enumerate(mean.column_spans[len(parts) :]):
        slopes = np.zeros_like(mean.values)
        slopes[:, span], mean.values[:, span] = 1.0, 0.0
        controls.append(Control(source, slopes, np.zeros(mean.size)))
    noise = Predictor(f"{prefix}: log_sigma", scale)
    _set_default_noise_priors(noise, y)
    return Regression(variable, y, mean, noise, controls, None)


def _instrumented(equation: Equation, parts: list[Part], scale: list[Part]) -> list[Regression]:
    exogenous = [replace(part, links=()) for part in parts if not _is_link(part)]
    first_parts = exogenous + _instrument_parts(equation, parts, exogenous)
    stages: list[Regression] = []
    for variable in equation.endogenous:
        e = equation.design.frame.numbers(variable)
        prefix = f"{equation.name}: first stage[{variable.label}]"
        stages.append(_regression(prefix, variable, e, first_parts, scale, stages))
    twins = [
        (k, _control_part(part, k, variable))
        for k, variable in enumerate(equation.endogenous)
        for part in parts
        if part.links[k].any()
    ]
    every = parts + [replace(twin, links=()) for _, twin in twins]
    own = _regression(equation.name, equation.response, equation.y, every, scale)
    mean = own.mean
    spans = [span for part, span in zip(parts, mean.spans) if not _is_link(part)]
    pairs = [np.array([np.r_[a], np.r_[b]]) for a, b in zip(stages[0].mean.spans, spans)]
    inherited, linear = (
        np.hstack([_NO_PAIRS, *(p for p, e in zip(pairs, exogenous) if (e.batch is None) == free)])
        for free in (False, True)
    )
    for k in range(len(stages)):
        slopes = -mean.link(k)
        for (owner, twin), span in zip(twins, mean.column_spans[len(parts) :]):
            slopes[:, span], mean.values[:, span] = twin.links[k] * (owner == k), 0.0
        average = np.zeros(mean.size)
        average[mean.index[0, ~mean.grouped]] = slopes[:, ~mean.grouped].mean(axis=0)
        own.controls.append(Control(k, slopes, average, inherited, linear))
    return [*stages, replace(own, equation=equation)]


def _control_part(part: Part, k: int, variable: Expression) -> Part:
    """The twin of a cross-effect's term: kappa, which multiplies the first stage's error."""
    if part.label == variable.label:
        name = f"control[{variable.label}]"
        return replace(part, label=name, names=[name], where=None, centres=0.0)
    names = [f"control[{name}]" for name in part.names]
    penalty_names = [f"control[{name}]" for name in part.penalty_names]
    return replace(part, names=names, penalty_names=penalty_names, where=None, centres=0.0)


def _instrument_parts(equation: Equation, parts: list[Part], exogenous: list[Part]) -> list[Part]:
    """The first stage's own terms.

    Where a cross-effect varies, so does the whole reduced form: the instruments' coefficients
    vary with it, and so do those of any regressor that is constant in the structural equation.
    """
    n, none = len(equation.y), np.zeros((0, 1))
    instruments = dict(zip(equation.instrument_names, equation.instruments.T))
    out = [Part("Intercept", ["Intercept"], np.ones((n, 1)), none, role="intercept")]
    out += [Part(name, [name], _centred(z), none, role="link") for name, z in instruments.items()]
    linear = [part for part in exogenous if part.batch is None and part.role == "exogenous"]
    regressors = {name: column for p in linear for name, column in zip(p.names, p.values.T)}
    smooths = [part.block for part in exogenous if isinstance(part.block, Smooth)]
    held = {(b.function, *b.moderators, b.by.name if b.by else None) for b in smooths}
    for part in filter(_is_link, parts):
        block, link = part.block, next(link for link in part.links if link.any())
        if not isinstance(block, Smooth):
            for name, z in instruments.items():
                names = [f"{name} for {column}" for column in part.names]
                out.append(Part(names[0], names, link * _centred(z), part.penalties, role="link"))
        elif part.batch is not None:
            for by, values in [(None, np.ones(n)), *(regressors | instruments).items()]:
                if (key := (block.function, *block.moderators, by)) not in held:
                    held.add(key)
                    out += _times(part, block, link, by, values)
    given = np.hstack([np.empty((n, 0)), *(_fixed_columns(part) for part in exogenous)])
    kept = iter(independent(np.hstack([_fixed_columns(part) for part in out]), given))
    masks = [np.array([not fixed or next(kept) for fixed in part.fixed]) for part in out]
    return [p if mask.all() else p.keep(mask) for p, mask in zip(out, masks) if mask.any()]


def _times(part: Part, block: Smooth, link: Array, by: str | None, values: Array) -> list[Part]:
    """The basis of a varying cross-effect, times another variable."""
    spread = values.std()
    if by is not None and part.codes is not None:
        if len(values) < ROWS_FOR_OWN_FIRST_STAGE * len(part.names):
            return []
        # Across groups, a group's own slope could not be told from its own intercept.
        values = values - (np.bincount(part.codes, values) / np.bincount(part.codes))[part.codes]
    elif by is not None:
        values = values - values.mean()
    size = float(np.sqrt(np.mean(values**2)))
    if size <= 1e-8 * spread:
        return []
    inside = [e.label for e in block.moderators] + ([] if by is None else [f"by={by}"])
    label = f"{block.function}({', '.join(inside)})"
    names = [label + name.removeprefix(block.label) for name in part.names]
    taus = [label + name.removeprefix(block.label) for name in part.penalty_names]
    role, columns = "exogenous" if by is None else "varying", link * values[:, None]
    return [Part(label, names, columns, part.penalties, taus, size, role, part.codes, part.batch)]


def _fixed_columns(part: Part) -> Array:
    return part.values[:, part.fixed if part.codes is None else []]


def _centred(values: Array) -> Array:
    return (values - values.mean())[:, None]


def _set_default_priors(mean: Predictor, y: Array) -> None:
    size = y.std() if mean.intercept is not None else np.sqrt(np.mean(y**2))
    # The variation in all the slopes together is about as large as the bulk of the response.
    varying = sum(len(part.penalties) > 0 and part.role != "exogenous" for part in mean.parts)
    bulk = np.clip(np.subtract(*np.percentile(y, [75, 25])) / 1.349, y.std() / 4, y.std())
    share = bulk / np.sqrt(max(varying, 4))
    for part, span, taus in zip(mean.parts, mean.spans, mean.tau_spans):
        columns = np.sqrt(np.mean(_fixed_columns(part) ** 2, axis=0))
        mean.sd[span][part.fixed] = FIXED_SD[part.role] * size / columns
        typical = y.std() if part.role == "exogenous" else share
        mean.tau_scale[taus] = typical / part.size_unit
    if mean.intercept is not None:
        mean.mean[mean.intercept] = y.mean()


def _set_default_noise_priors(noise: Predictor, y: Array) -> None:
    for part, span, taus in zip(noise.parts, noise.spans, noise.tau_spans):
        columns = np.sqrt(np.mean(_fixed_columns(part) ** 2, axis=0))
        noise.sd[span][part.fixed] = LOG_SCALE_TERMS / columns
        noise.tau_scale[taus] = LOG_SCALE_TERMS / part.size_unit
    noise.mean[noise.intercept], noise.sd[noise.intercept] = np.log(y.std()), LOG_SCALE_SD
