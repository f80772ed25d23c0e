"""Rival weights matrices: checking them, finding twins, and saying whose a warning is."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.tables.ids import positions
from bayespatial.weights.weights import Weights

Value = TypeVar("Value")
Notices = list[tuple[str, type[Warning]]]


def checked_candidates(candidates: Any) -> dict[str, Weights]:
    """Two or more named matrices over the same units."""
    if not isinstance(candidates, Mapping) or len(candidates) < 2:
        raise BayespatialError(
            'Give two or more candidates by name, as in {"trade": W1, "language": W2}.'
        )
    if len({str(name) for name in candidates}) < len(candidates):
        shown = listing(map(repr, candidates))
        raise BayespatialError(f"Some of the names {shown} read alike as text. Rename them.")
    weights = {str(name): _checked(str(name), source) for name, source in candidates.items()}
    (first_name, first), *others = weights.items()
    for name, other in others:
        pair = f"The candidates {first_name!r} and {name!r}"
        if first.has_ids != other.has_ids:
            raise BayespatialError(f"{pair} must both have ids, or neither. Pass ids= to Weights.")
        if not first.has_ids and first.n != other.n:
            raise BayespatialError(
                f"{pair} have {first.n:,} and {other.n:,} units, and no ids. Pass ids= to Weights, "
                "then keep the units that they share with W.subset(ids)."
            )
        gaps = {
            owner: a.ids[positions(a.ids, b.ids) < 0]
            for owner, a, b in ((first_name, first, other), (name, other, first))
        }
        facts = [f"only {owner!r} has {listing(ids)}" for owner, ids in gaps.items() if len(ids)]
        if facts:
            raise BayespatialError(
                f"{pair} have different ids: {'; '.join(facts)}. Keep the units that they share "
                "with W.subset(ids)."
            )
    return weights


def _checked(name: str, source: Any) -> Weights:
    if hasattr(source, "_bind"):
        raise BayespatialError(
            f"The candidate {name!r} must be Weights. To set a Mixture or a Decay against other "
            "weights, fit each and use compare."
        )
    try:
        weights = Weights(source)
    except BayespatialError as error:
        raise BayespatialError(f"The candidate {name!r}: {error}") from error
    if not weights._matrix.nnz:
        raise BayespatialError(f"The candidate {name!r} has no links. Leave it out.")
    return weights


def first_twins(aligned: Mapping[str, Weights]) -> dict[str, str]:
    """For each candidate, the first one that is the same matrix up to a factor: often itself."""
    scaled = {name: w._matrix / abs(w._matrix).max() for name, w in aligned.items()}
    return {
        name: next(other for other in scaled if abs(matrix - scaled[other]).max() < 1e-9)
        for name, matrix in scaled.items()
    }


def twins_sentence(twins: Mapping[str, str]) -> str:
    """Names the candidates that are one matrix; empty if there are none."""
    groups = [[name for name in twins if twins[name] == first] for first in twins]
    return " ".join(
        f"The data cannot tell {joined(group)} apart: they are the same matrix, up to a factor."
        for group in groups
        if len(group) > 1
    )


def joined(names: Any) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last


def noticing(function: Callable[..., Value], *args: Any, **options: Any) -> tuple[Value, Notices]:
    """A function's value, and the warnings that it would have given."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        value = function(*args, **options)
    return value, [(str(notice.message), notice.category) for notice in caught]


def warn_by_candidate(notices: Mapping[str, Notices]) -> None:
    """Give each warning once, with the candidates that it is about unless that is all of them."""
    for notice in dict.fromkeys(notice for own in notices.values() for notice in own):
        names = [name for name, own in notices.items() if notice in own]
        prefix = "" if len(names) == len(notices) else f"With {joined(names)}: "
        warn(prefix + notice[0], notice[1])


def for_each(candidates: Mapping[str, Any], function: Callable[[Any], Value]) -> dict[str, Value]:
    """The function of each candidate, with warnings that name it."""
    found = {name: noticing(function, candidate) for name, candidate in candidates.items()}
    warn_by_candidate({name: notices for name, (_, notices) in found.items()})
    return {name: value for name, (value, _) in found.items()}
