"""The one rule of what can be compared. Every call and table that sets fits side by side asks it.

Any score needs the same outcomes on the same rows, and leave-one-out needs no more. The evidence
and the likelihood also need the same effects: each pays for a wide prior in the one, and is fitted
to a few rows or taken out of the data in the other. Outcomes that were not seen are integrated out
of every score, so only the seen rows count, until one model must nest the other.
"""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.equation.spec import Spec
from bayespatial.results.groupings import absorbed_labels, dummies_of, unabsorbed
from bayespatial.results.result import Result, Specification
from bayespatial.tables.ids import positions
from bayespatial.terms.linear import MANY_DUMMIES

Score: TypeAlias = Literal["loo", "evidence", "likelihood", "ratio"]
_ROWS_AN_EFFECT = 20  # from which a likelihood may count it as any other coefficient
_TEST_EFFECTS = "To test for effects, pass the fits without and with them to bsp.effects_test."


class Obstacle(NamedTuple):
    """Two fits differ in their `subject`. The `reason` follows their names in a sentence."""

    subject: str
    reason: str
    remedy: str


def check_fits(fits: Mapping[str, Result], least: int) -> None:
    if not isinstance(fits, Mapping) or len(fits) < least:
        raise BayespatialError(
            f'Give {least} or more fits by name, as in {{"a": fit, "b": other}}.'
        )
    for name, fit in fits.items():
        if not isinstance(fit, Result):
            raise BayespatialError(f"{name!r} is not a fit. Call sample() or estimate() first.")


def row_order(first: Specification, second: Specification) -> Array:
    """Where the first's seen rows stand among the second's, or -1."""
    ours, theirs = first.responses().index, second.responses().index
    if ours.equals(theirs):
        return np.arange(len(ours))
    can_pair = ours.is_unique and theirs.is_unique and ours.nlevels == theirs.nlevels
    return positions(ours, theirs) if can_pair else np.full(len(ours), -1)


def also_in_evidence(spec: Specification) -> frozenset[str]:
    """The regressors that the evidence covers, and the groups within which it does."""
    if not isinstance(spec, Spec) or not spec.stages:
        return frozenset()
    return frozenset([*(stage.expression.label for stage in spec.stages), *absorbed_labels(spec)])


def _are_masses(spec: Specification) -> Array:
    values = spec.responses().to_numpy()[:, 0]
    return (
        spec.family.is_discrete(values) if isinstance(spec, Spec) else np.zeros(len(values), bool)
    )


def of_outcomes(first: Specification, second: Specification) -> Obstacle | None:
    ours, theirs, order = first.responses(), second.responses(), row_order(first, second)
    if len(ours) != len(theirs) or (order < 0).any():
        apart = ours.index.to_flat_index().symmetric_difference(
            theirs.index.to_flat_index(), sort=False
        )
        remedy = "Fit both to the same rows."
        if any(
            isinstance(s, Spec) and any(r.steps for r in s.reads.values()) for s in (first, second)
        ):
            remedy = (
                "A lag in time uses up each unit's first rows. Leave those out of the data of the "
                "model with the shorter lags only."
            )
        sizes = f"{count(len(ours), 'row')} and {len(theirs):,}; ids {listing(apart)}"
        return Obstacle("rows", f"were fitted to different rows ({sizes})", remedy)
    theirs = theirs[ours.columns] if set(theirs.columns) == set(ours.columns) else theirs
    values, scale = theirs.to_numpy()[order], 1e-9 * ours.std().max()
    if values.shape != ours.shape or not np.allclose(values, ours, rtol=1e-9, atol=scale):
        names = f"{listing(ours.columns)} and {listing(theirs.columns)}"
        return Obstacle(
            "responses",
            f"have different responses ({names}), so their densities cannot be compared",
            "Give both the same response.",
        )
    if (_are_masses(first) != _are_masses(second)[order]).any():
        return Obstacle(
            "families",
            "cannot be compared: where one gives an outcome a probability, the other gives it a "
            "density",
            "Use one family, with the same limits, or look at each one's predictive_check().",
        )
    return None


_OTHER_FACTORS = Obstacle(
    "factors",
    "do not have the same estimated factors, so their likelihoods are of different contrasts",
    "Read the intervals of the larger model, and let factors() choose the number.",
)


def _have_same_factors(first: Spec, second: Spec) -> bool:
    ours, theirs = (
        s.options["factors"]["shocks"] if "factors" in s.options else pd.DataFrame()
        for s in (first, second)
    )
    return ours.equals(theirs) or (ours.empty and theirs.empty)


def _absorb_alike(first: Spec, second: Spec) -> bool:
    return not (
        unabsorbed(first, second, row_order(second, first))
        or unabsorbed(second, first, row_order(first, second))
    )


def _n_dummies(spec: Spec) -> int:
    return sum(len(term.columns) for term in dummies_of(spec))


def _different_effects(first: Spec, second: Spec, consequence: str, remedy: str) -> Obstacle:
    held = [
        " + ".join([*absorbed_labels(spec), *(term.label for term in dummies_of(spec))]) or "none"
        for spec in (first, second)
    ]
    return Obstacle(
        "effects", f"have different effects ({held[0]} against {held[1]}), {consequence}", remedy
    )


def of_evidence(first: Specification, second: Specification) -> Obstacle | None:
    """Given the same outcomes."""
    if also_in_evidence(first) != also_in_evidence(second):
        return Obstacle(
            "endogenous regressors",
            "differ in their endogenous regressors or in the fe() terms beside those, and the "
            "evidence is the density of those regressors too",
            "Choose instruments by what you know of the data, and not by a score.",
        )
    if not (isinstance(first, Spec) and isinstance(second, Spec)):
        return None
    if not _have_same_factors(first, second):
        return _OTHER_FACTORS
    dummies = _n_dummies(first), _n_dummies(second)
    if np.ptp(dummies) >= MANY_DUMMIES or not _absorb_alike(first, second):
        consequence = "and the evidence would measure only the width of their priors"
        return _different_effects(first, second, consequence, f"Go by elpd_loo. {_TEST_EFFECTS}")
    gap = 0.0  # that the widths alone put between the log evidences
    if first.main.fe and second.main.fe:
        ratio = first.main.fe.parameters["sigma"] / second.main.fe.parameters["sigma"]
        gap = first.seen_design.absorbed_rank * abs(np.log(ratio))
    has_effects = first.design.absorbed or any(dummies)
    if gap > 1 or (has_effects and first.options["adjust"] != second.options["adjust"]):
        return Obstacle(
            "priors of the effects",
            "give their effects priors of different widths, which the evidence would measure",
            'Give both models the same adjust=, and the same prior for "fe".',
        )
    return None


def counted_effects(fit: Result) -> int:
    """Those that its likelihood counts as coefficients, and has not taken out of the data."""
    spec = fit.spec
    assert isinstance(spec, Spec)
    design, dummies = spec.seen_design, _n_dummies(spec)
    dummies += bool(dummies) and design.intercept is not None  # the effect of the first group
    return dummies + design.absorbed_rank * (_taken_out(fit) == 0)


def _taken_out(fit: Result) -> int:
    n = len(fit.spec.responses())
    return n - getattr(fit, "n_effective", n)


def of_adjustments(first: Result, second: Result) -> Obstacle | None:
    """Whether the likelihoods are of the same kind, and of the same contrasts of the outcomes."""
    ours, theirs = first.spec, second.spec
    if not (isinstance(ours, Spec) and isinstance(theirs, Spec)):
        return None
    if not _have_same_factors(ours, theirs):
        return _OTHER_FACTORS
    taken = _taken_out(first), _taken_out(second)
    if any(taken) and not _absorb_alike(ours, theirs):
        consequence = "so their likelihoods are adjusted for different columns"
        remedy = f"Give both models the same fe() terms. {_TEST_EFFECTS}"
        return _different_effects(ours, theirs, consequence, remedy)
    if np.ptp(taken) or any(getattr(fit, "adjust", None) for fit in (first, second)):
        return Obstacle(
            "adjustments",
            "have likelihoods that are adjusted for different columns",
            'Estimate both by "ml" or "reml" with adjust="fe".',
        )
    if ours.main.tau and theirs.main.tau and first.method != second.method:
        return Obstacle(
            "methods",
            'cannot be compared: "ml" integrates random effects out, and "reml" counts their '
            "degrees of freedom",
            'Use one method: "ml", unless there are smooths.',
        )
    return None


def _of_likelihoods(first: Result, second: Result) -> Obstacle | None:
    ours, theirs = first.spec, second.spec
    if found := of_adjustments(first, second):
        return found
    if isinstance(ours, Spec) and isinstance(theirs, Spec):
        apart = abs(counted_effects(first) - counted_effects(second))
        if apart >= MANY_DUMMIES and apart * _ROWS_AN_EFFECT > len(ours.responses()):
            consequence = "with too few rows to each for a likelihood or its criteria to judge them"
            return _different_effects(ours, theirs, consequence, _TEST_EFFECTS)
    return None


def _of_unseen(first: Specification, second: Specification) -> Obstacle | None:
    """A ratio needs one model within the other. Without weights, unseen rows do nothing."""
    assert isinstance(first, Spec) and isinstance(second, Spec)
    if first.dependence and second.dependence and first.n != second.n:
        return Obstacle(
            "unseen outcomes",
            f"integrate out different unseen outcomes ({first.n - first.n_seen:,} and "
            f"{second.n - second.n_seen:,}), so neither nests the other",
            "Read the intervals of the added terms in the full fit.",
        )
    return None


def obstacle(first: Result, second: Result, score: Score) -> Obstacle | None:
    """What keeps that score of two fits from being compared, if anything does."""
    if (found := of_outcomes(first.spec, second.spec)) or score == "loo":
        return found
    if score == "evidence":
        return of_evidence(first.spec, second.spec)
    found = _of_likelihoods(first, second)
    return found if found or score == "likelihood" else _of_unseen(first.spec, second.spec)


def _first_objection(
    names: list[str], between: Callable[[str, str], Obstacle | None]
) -> str | None:
    for a, b in combinations(names, 2):
        if found := between(a, b):
            return f"{a!r} and {b!r} {found.reason}. {found.remedy}"
    return None


def objection(fits: Mapping[str, Result], score: Score) -> str | None:
    """The first obstacle among some fits, in words."""
    return _first_objection(list(fits), lambda a, b: obstacle(fits[a], fits[b], score))


def check_comparable(fits: Mapping[str, Result], score: Score) -> None:
    if sentence := objection(fits, score):
        raise BayespatialError(sentence)


def check_rivals(specs: Mapping[str, Spec]) -> None:
    """Before they are sampled."""

    def between(a: str, b: str) -> Obstacle | None:
        found = of_outcomes(specs[a], specs[b])
        return found or of_evidence(specs[a], specs[b])

    if sentence := _first_objection(list(specs), between):
        raise BayespatialError(sentence)


def comparable_sets(fits: Mapping[str, Result], score: Score) -> tuple[list[list[str]], list[str]]:
    """The fits in sets within which that score compares, and what the sets differ in."""
    sets: list[list[str]] = []
    subjects: dict[str, None] = {}
    for name, fit in fits.items():
        for names in sets:
            if not (found := [o for n in names if (o := obstacle(fits[n], fit, score))]):
                names.append(name)
                break
            subjects[found[0].subject] = None
        else:
            sets.append([name])
    return sets, list(subjects)
