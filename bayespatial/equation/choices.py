"""The rows of the table of crossings that a model stands in."""

from collections.abc import Mapping
from typing import Any

from bayespatial.families.base import Family
from bayespatial.noise.options import parse_noise
from bayespatial.operators.base import Roles
from bayespatial.operators.dependence.base import durbin_of
from bayespatial.terms.design import Design, is_car
from bayespatial.terms.formula import Formula
from bayespatial.terms.history import holds_past, lags_by_kind

# Under these the errors are not distributed as an effect of each row would be.
UNLIKE_EFFECTS = frozenset({"error", "ar1", "student", "variance", "case weights"})


def choices_asked(options: Mapping[str, Any], formula: Formula, roles: Roles) -> set[str]:
    """Those that its arguments show, before any column is read."""
    assert formula.response is not None
    (tails, scale), lag, durbin = parse_noise(options["noise"]), roles.get("lag"), durbin_of(roles)
    has_past = any(holds_past(factor, formula.response) for factor in formula.factors)
    latent, observed = lags_by_kind(formula) if "family" in options else ([], [])
    held = {
        "latent past": latent,
        "observed past": observed,
        "long latent past": any(lag != formula.response.shifted(1) for lag in latent),
        "textbook": not options["adjust"],
        "family": "family" in options,
        "no lag": lag is None,
        "learned": lag and lag.learned and not lag.matrices.names,
        "named lags": durbin
        and durbin.matrices.names
        and (formula.lagged or options["instruments"]),
        "weight functions": durbin and durbin.has_weight_functions,
        "past": has_past,
        "instruments": options["instruments"],
        "past with instruments": has_past and options["instruments"],
        "nothing endogenous": not (lag or has_past or options["instruments"]),
        "variance": scale,
        "car": any(map(is_car, formula.terms)),
        "event": any(factor.function == "event" for factor in formula.factors),
        "factors": formula.common,
        "offset": formula.offsets,
        "case weights": options.get("case_weights"),
    }
    kinds = [*roles, tails, lag.kind if lag else "", options.get("serial", "")]
    return {*filter(None, kinds), *(name for name, is_held in held.items() if is_held)}


def has_row_noise(family: Family, asked: set[str]) -> bool:
    """Whether the data could not tell an independent effect of each row from the model's noise.

    Counts give their sigma up to such an effect, unless it spills over.
    """
    is_one_trial = family.has_zero and not family.columns
    return (not family.is_smooth or is_one_trial or "lag" in asked) and not asked & UNLIKE_EFFECTS


def choices_of_design(design: Design, asked: set[str]) -> set[str]:
    labels = [block.unlagged.label for block in design.blocks if block.is_smooth]
    held = {
        "smooth": any(not label.startswith(("re(", "car(")) for label in labels),
        "re": any(label.startswith("re(") for label in labels),
        "fe": design.absorbed,
        "absorbed": design.absorbed,
        "spatial past": any(term.is_spatial for term in design.response_lags.values()),
        "past with fe": design.absorbed and design.response_lags,
    }
    return {name for name, is_held in held.items() if is_held}
