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

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.noise.modelled import LOG_SCALE_TERMS
from bayespatial.noise.tails import default_tails
from bayespatial.priors.chooser import PriorChooser
from bayespatial.system.equation import Equation
from bayespatial.system.predictor import Part, Predictor, Sizes, parts_of
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.rank import independent
from bayespatial.terms.smooth import Smooth

# Prior standard deviations, as changes of the response in its own standard deviations.
FIXED_SD = {"intercept": 10.0, "exogenous": 10.0, "link": 2.5, "varying": 1.0}
LOG_SCALE_SD = 2.0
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
class Response:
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
    regressions: list[Response]
    nu_prior: tuple[float, float] | None  # a gamma's shape and rate, unless the errors are normal

    @property
    def student(self) -> bool:
        return self.nu_prior is not None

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
    equations: list[Equation],
    noise: Design,
    ordered: list[Expression],
    student: bool,
    full: bool,
    priors: PriorChooser,
) -> list[Factor]:
    regress = partial(_regression, parts_of(noise, ordered), priors)
    members: dict[str, list[Response]] = {}
    pooled: list[Response] = []
    for equation in equations:
        parts = parts_of(equation.design, ordered, equation.links(equation.design))
        parts = [_as_link(part) for part in parts]
        if equation.endogenous and not full:
            members[equation.name] = _instrumented(equation, parts, regress)
        else:
            pooled.append(regress(equation, equation.response, parts, [] if full else pooled))
    factors = []
    for name, own in [*members.items(), (", ".join(r.mean.prefix for r in pooled), pooled)]:
        if own:
            nu = priors.like(f"{name}: nu", default_tails(), "nu").parameters if student else None
            factors.append(Factor(name, own, (nu["alpha"], nu["beta"]) if nu else None))
    return factors


def _is_link(part: Part) -> bool:
    return any(link.any() for link in part.links)


def _as_link(part: Part) -> Part:
    """A cross-effect's level has one prior, whether a linear term or a smooth holds it."""
    constant = any(np.ptp(link[:, 0]) < 1e-12 * abs(link[0, 0]) for link in part.links)
    level = part.role == "exogenous" or (constant and part.fixed[0])
    return replace(part, role="link") if _is_link(part) and level else part


def _regression(
    scale: list[Part],
    priors: PriorChooser,
    equation: Equation,
    variable: Expression,
    parts: list[Part],
    earlier: Sequence[Response] = (),
) -> Response:
    """An equation or a first stage of it, with a constant slope on each earlier one's error."""
    is_own, y = variable == equation.response, equation.design.frame.numbers(variable)
    prefix = equation.name + f": first stage[{variable.label}]" * (not is_own)
    names = [f"control[{other.variable.label}]" for other in earlier]
    extra = [
        Part(name, [name], _centred(other.y), np.zeros((0, 1)), role="link")
        for name, other in zip(names, earlier)
    ]
    mean = Predictor(prefix, parts + extra, _usual_sizes(parts, y), priors, is_own)
    controls = []
    for source, span in enumerate(mean.column_spans[len(parts) :]):
        slopes = np.zeros_like(mean.values)
        slopes[:, span], mean.values[:, span] = 1.0, 0.0
        controls.append(Control(source, slopes, np.zeros(mean.size)))
    terms = dict.fromkeys(FIXED_SD, LOG_SCALE_TERMS)
    sizes = Sizes(np.log(y.std()), terms | {"intercept": LOG_SCALE_SD}, terms)
    noise = Predictor(f"{prefix}: log_sigma", scale, sizes, priors)
    return Response(variable, y, mean, noise, controls, equation if is_own else None)


def _instrumented(
    equation: Equation, parts: list[Part], regress: Callable[..., Response]
) -> list[Response]:
    exogenous = [replace(part, links=()) for part in parts if not _is_link(part)]
    first_parts = exogenous + _instrument_parts(equation, parts, exogenous)
    stages: list[Response] = []
    for variable in equation.endogenous:
        stages.append(regress(equation, variable, first_parts, stages))
    twins = [
        (k, _control_part(part, variable))
        for k, variable in enumerate(equation.endogenous)
        for part in parts
        if part.links[k].any()
    ]
    every = parts + [replace(twin, links=()) for _, twin in twins]
    own = regress(equation, equation.response, every)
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
    return [*stages, own]


def _control_part(part: Part, variable: Expression) -> Part:
    """The twin of a cross-effect's term: kappa, which multiplies the first stage's error."""
    if part.label == variable.label:
        name = f"control[{variable.label}]"
        return replace(part, label=name, names=[name], block=None, where=None, centres=0.0)
    names = [f"control[{name}]" for name in part.names]
    penalty_names = [f"control[{name}]" for name in part.penalty_names]
    return replace(
        part, names=names, penalty_names=penalty_names, block=None, where=None, centres=0.0
    )


def _instrument_parts(equation: Equation, parts: list[Part], exogenous: list[Part]) -> list[Part]:
    """The first stage's own terms.

    Where a cross-effect varies, so does the whole reduced form: the instruments' coefficients
    vary with it, and so do those of any regressor that is constant in the structural equation.
    """
    n, none = len(equation.y), np.zeros((0, 1))
    instruments = dict(equation.linear_instruments)
    out = [Part("Intercept", ["Intercept"], np.ones((n, 1)), none, role="intercept")]
    out += [Part(name, [name], _centred(z), none, role="link") for name, z in instruments.items()]
    out += equation.smooth_instruments
    for part in equation.smooth_instruments:  # of these only the straight line varies
        instruments |= zip(np.array(part.names)[part.fixed], part.fixed_columns.T)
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
    given = np.hstack([np.empty((n, 0)), *(part.fixed_columns for part in exogenous)])
    kept = iter(independent(np.hstack([part.fixed_columns for part in out]), given))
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


def _centred(values: Array) -> Array:
    return (values - values.mean())[:, None]


def _usual_sizes(parts: list[Part], y: Array) -> Sizes:
    size = y.std() if any(p.role == "intercept" for p in parts) else np.sqrt(np.mean(y**2))
    # The variation in all the slopes together is about as large as the bulk of the response.
    varying = sum(len(part.penalties) > 0 and part.role != "exogenous" for part in parts)
    bulk = np.clip(np.subtract(*np.percentile(y, [75, 25])) / 1.349, y.std() / 4, y.std())
    smooth = dict.fromkeys(FIXED_SD, bulk / np.sqrt(max(varying, 4))) | {"exogenous": y.std()}
    return Sizes(y.mean(), {role: sds * size for role, sds in FIXED_SD.items()}, smooth)
