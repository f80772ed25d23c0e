"""Models that the data cannot identify, though each of their columns adds something."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import ALL, Array, Positions
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.equation.choices import UNLIKE_EFFECTS
from bayespatial.equation.spec import Spec
from bayespatial.terms.block import Unpenalised
from bayespatial.terms.car import Car
from bayespatial.terms.design import Design
from bayespatial.terms.projection import Projection
from bayespatial.terms.rank import dependent_columns
from bayespatial.terms.smooth import Smooth

_FEW_ROWS = 500
_NO_NOISE = "so no noise is left, and nothing can be estimated"


def check_degenerate(spec: Spec) -> None:
    _check_future(spec)
    _check_absorbed_response(spec)
    if not spec.family.is_latent:
        _check_exact_fit(spec)
    _check_random_effects(spec)


def _check_future(spec: Spec) -> None:
    response = spec.response
    for expression in spec.regressors:
        leads = [r for r in expression.reads.values() if r.steps < min(0, *response.steps)]
        if {read.column for read in response.reads.values()} <= {r.column for r in leads}:
            raise BayespatialError(
                f"{expression.label} holds the response's future, which depends on its present "
                "error. Remove it."
            )


def _check_absorbed_response(spec: Spec) -> None:
    absorbed, y = spec.seen_design.absorbed, spec.seen_y
    if absorbed and not spec.family.is_latent and not absorbed.projection.within(y).any():
        raise BayespatialError(
            f"The response, {spec.response.label}, is absorbed by {absorbed.culprits(y)}: it does "
            f"not vary beyond those groups, {_NO_NOISE}. Remove that term, or fit one row a group."
        )


def _exact_terms(design: Design, y: Array, rows: Positions) -> list[str] | None:
    """The unpenalised terms that give y on these rows, beside any effects, if some do."""
    owners = [block for block in design.blocks if block.copies == 1]
    fixed = list(map(Unpenalised, owners))
    labels = [block.label for block, part in zip(owners, fixed) for _ in part.names]
    columns = np.column_stack([*(block.columns(design.frame, rows) for block in fixed), y[rows]])
    if projection := design.projection:
        columns = (projection if rows is ALL else projection.on(rows)).within(columns)
    elif design.intercept is not None:  # so that a response far from 0 is judged by its spread
        columns = columns - columns.mean(axis=0)
    causes = dependent_columns([columns]).get(len(labels))
    return None if causes is None else list(dict.fromkeys(labels[j] for j in causes))


def _check_exact_fit(spec: Spec) -> None:
    """What holds in all the rows holds in a few, so those are tried first."""
    design, y = spec.seen_design, spec.seen_y - spec.offset()[spec.seen]
    few = 2 * int(design.unpenalised.sum()) + _FEW_ROWS
    if design.n > few:
        projection = design.projection
        groups = projection.codes[projection.largest] if projection else np.arange(design.n)
        some = np.flatnonzero(groups <= few * (groups.max() + 1) // design.n)
        if _exact_terms(design, y, some) is None:
            return
    if (terms := _exact_terms(design, y, ALL)) is not None:
        terms += design.absorbed.labels if design.absorbed else []
        raise BayespatialError(
            f"The response, {spec.response.label}, is an exact function of {listing(terms)}, "
            f"{_NO_NOISE}. Remove the term that was computed from it."
        )


def _check_random_effects(spec: Spec) -> None:
    design = spec.design
    effects: list[Car | Smooth] = [block for block in design.blocks if isinstance(block, Car)]
    effects += [block for block in design.smooths if block.function == "re" and not block.by]
    seen: dict[bytes, str] = {}
    for block in effects:
        codes = pd.factorize(block.groups(design.frame))[0]
        if (twin := seen.setdefault(codes.tobytes(), block.label)) != block.label:
            raise _no_variance(block.label, f"has the same groups as {twin}")
        if codes.max() + 1 == design.n and _has_plain_noise(spec) and not block.field:
            raise _no_variance(block.label, "has one row a group, and is one with the noise")
        if dummies := _dummies_of(design, codes):
            raise _no_variance(block.label, f"repeats the dummies of {dummies}")


def _has_plain_noise(spec: Spec) -> bool:
    """Whether it is distributed as an effect of each row would be."""
    return not (UNLIKE_EFFECTS | {"family"}) & spec.choices


def _dummies_of(design: Design, codes: Array) -> str | None:
    """A categorical term within whose levels these groups do not vary."""
    for block in design.blocks:
        is_plain = block.is_categorical and len(block.expressions) == 1 and not block.lagged
        if is_plain and block.size >= codes.max():
            levels = pd.factorize(design.frame.value(block.expressions[0]))[0]
            if not Projection([levels]).within(1.0 * codes).any():
                return block.label
    return None


def _no_variance(label: str, cause: str) -> BayespatialError:
    return BayespatialError(
        f"{label} {cause}, so the data cannot give it a variance of its own. Remove it."
    )
