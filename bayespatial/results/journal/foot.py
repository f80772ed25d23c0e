"""What the foot of a table says of each fit: its model, effects, intervals and instruments."""

import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.errors import BayespatialError, suggestion
from bayespatial.equation import clusters
from bayespatial.results.result import Result, Sampled
from bayespatial.terms.design import Design
from bayespatial.terms.factors import AbsorbedFactors

Fits: TypeAlias = Mapping[str, Result]
Foot: TypeAlias = dict[str, list[str]]  # a text for each fit, by row
_BRIEFLY = {clusters.TEXTBOOK: "textbook", clusters.described([]): "robust"}


def described(fits: Fits, models: list[str], shown: Iterable[Hashable]) -> Foot:
    """`shown` are the table's rows, and the parts of their labels."""
    foot = {
        "Model": models,
        "Method": ["posterior" if isinstance(f, Sampled) else f.method for f in fits.values()],
    }
    stems = {str(label).partition("[")[0] for label in shown}
    effects = [
        [
            tag + label
            for tag, design in fit._tagged_designs.items()
            for label in _effects(design, stems)
        ]
        + fit._effects_in_errors
        for fit in fits.values()
    ]
    for label in (label for labels in effects for label in labels):
        foot[label] = ["Yes" if label in labels else "No" for labels in effects]
    factors = [fit.spec.description().get("factors", "") for fit in fits.values()]
    foot["Common factors"] = [text.partition(",")[0] for text in factors]
    foot["Intervals"] = [_briefly(fit._intervals) for fit in fits.values()]
    strengths = [fit._first_stage_f for fit in fits.values()]
    for name in (name for strength in strengths for name in strength):
        foot[f"First-stage F, {name}"] = [strength.get(name, "") for strength in strengths]
    return foot | {"Observations": [f"{len(fit.spec.responses()):,}" for fit in fits.values()]}


def _effects(design: Design, shown: set[str]) -> list[str]:
    """Its sets of effects, with the dummies of any category that the table does not show."""
    labels = list(design.absorbed.labels) if design.absorbed else []
    if isinstance(design.absorbed, AbsorbedFactors):
        labels.pop()  # they have a row of their own, with their number
    random = [smooth for smooth in design.smooths if smooth.function == "re"]
    for block in (block for block in design.blocks if not block.is_added):
        is_category = block.is_categorical and len(block.expressions) == 1 and not block.lagged
        if block in random or block.field or (is_category and block.label not in shown):
            labels.append(block.label)
    return labels


def _briefly(intervals: str) -> str:
    """Short enough for a cell. The notes have the whole."""
    details = r" \([\d,]+ clusters\)|'s, with .*"
    return _BRIEFLY.get(intervals) or re.sub(details, "", intervals)


def by_fit(subject: str, texts: Mapping[str, str], n_fits: int) -> list[str]:
    """A sentence for each distinct text, which names its fits unless all have it."""
    names: dict[str, list[str]] = {}
    for name, text in texts.items():
        names.setdefault(text, []).append(str(name))
    return [
        subject + f" of {', '.join(some)}" * (len(some) < n_fits) + f": {text}."
        for text, some in names.items()
    ]


def control_notes(fits: Fits) -> list[str]:
    added = {name: fit.spec.description().get("controls") for name, fit in fits.items()}
    return by_fit("Added controls", {name: text for name, text in added.items() if text}, len(fits))


def users_rows(footer: Mapping[str, Any] | None, names: list[str]) -> Foot:
    if not isinstance(footer, Mapping | None):
        raise BayespatialError('footer= takes a dict, such as {"Sample": ["All", "Cities"]}.')
    rows = {}
    for label, given in (footer or {}).items():
        if isinstance(given, Mapping | pd.Series):
            for name in (name for name in dict(given) if name not in names):
                raise BayespatialError(
                    f"The footer's row {label!r} names {name!r}, which is no fit. "
                    f"{suggestion(name, names)}"
                )
            values = [given.get(name) for name in names]
        elif isinstance(given, set | frozenset):
            raise BayespatialError(f"The footer's row {label!r} is a set, which has no order.")
        else:
            values = list(given) if pd.api.types.is_list_like(given) else [given] * len(names)
        if len(values) != len(names):
            raise BayespatialError(
                f"The footer's row {label!r} needs one value for each fit: {len(names)}, not "
                f"{len(values)}. A dict by fit may leave some out."
            )
        rows[str(label)] = [_text(value) for value in values]
    return rows


def _text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if pd.isna(value) is True:
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{value:.0f}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return str(value)
