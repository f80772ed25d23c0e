"""Rival weights matrices: checking them, and finding twins."""

from collections.abc import Mapping

from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.notices import quoted
from bayespatial.operators.dependence.base import Learnable
from bayespatial.tables.ids import positions
from bayespatial.weights.sources import ByPeriod, WeightsLike
from bayespatial.weights.weights import Weights


def _check_names(candidates: Mapping[str, object]) -> None:
    if not isinstance(candidates, Mapping) or len(candidates) < 2:
        raise BayespatialError(
            'Give two or more candidates by name, as in {"trade": W1, "language": W2}.'
        )
    if len({str(name) for name in candidates}) < len(candidates):
        shown = listing(map(repr, candidates))
        raise BayespatialError(f"Some of the names {shown} read alike as text. Rename them.")


def checked_candidates(candidates: Mapping[str, WeightsLike]) -> dict[str, Weights]:
    """Two or more named matrices over the same units."""
    _check_names(candidates)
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
        sides = ((first_name, first, other), (name, other, first))
        gaps = {owner: a.ids[positions(a.ids, b.ids) < 0] for owner, a, b in sides}
        facts = [f"only {owner!r} has {listing(ids)}" for owner, ids in gaps.items() if len(ids)]
        if facts:
            raise BayespatialError(
                f"{pair} have different ids: {'; '.join(facts)}. Keep the units that they share "
                "with W.subset(ids)."
            )
    return weights


def checked_by_period(
    candidates: Mapping[str, WeightsLike | ByPeriod],
) -> Mapping[str, Weights | ByPeriod]:
    """The same where some are dicts by period, which the panel's model checks."""
    given = candidates.values() if isinstance(candidates, Mapping) else []
    if not any(isinstance(source, Mapping) for source in given):
        return checked_candidates(candidates)  # type: ignore[arg-type]
    _check_names(candidates)
    return {
        str(n): s if isinstance(s, Mapping) else _checked(str(n), s) for n, s in candidates.items()
    }


def _checked(name: str, source: WeightsLike) -> Weights:
    if isinstance(source, Learnable):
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
        name: next(other for other in scaled if abs(matrix - scaled[other]).max() < 1e-6)
        for name, matrix in scaled.items()
    }


def twins_sentence(twins: Mapping[str, str]) -> str:
    """Names the candidates that are one matrix; empty if there are none."""
    groups = [[name for name in twins if twins[name] == first] for first in twins]
    sentence = "The data cannot tell {} apart: they are the same matrix, up to a factor."
    return " ".join(sentence.format(quoted(group)) for group in groups if len(group) > 1)
