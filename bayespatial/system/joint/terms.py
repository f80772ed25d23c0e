"""What the reduced form holds beyond its levels: smooths, varying coefficients and groups' effects.

A term that only some equations hold reaches the other responses through the pilot's cross-effects.
Through the sampled ones, its prior would act as an instrument. The effects of groups reach their
own response alone, for the same reason.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.system.joint.responses import Columns, Responses
from bayespatial.terms.block import Block
from bayespatial.terms.expression import Expression
from bayespatial.terms.smooth import Smooth


@dataclass
class Term:
    """Its `columns` have mean squares that sum to 1. With `is_grouped` there is one, of which each
    group has a coefficient.

    For the response of each equation that holds it, `mixes` take its coefficients to the design's.
    Without a `block` it has no tau.
    """

    label: str
    columns: Array
    block: Block | None
    is_grouped: bool = False
    mixes: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # positions, and a matrix

    @property
    def is_slope(self) -> bool:
        return getattr(self.block, "by", None) is not None

    @property
    def is_random(self) -> bool:
        return getattr(self.block, "function", "") == "re"


def _random_walk(size: int) -> Array:
    steps = np.tri(size, size - 1, -1)
    return steps - steps.mean(axis=0)


def basis_of(block: Block, ordered: list[Expression]) -> tuple[Array, Array]:
    """Its penalised columns' positions, and the map onto them from independent standard normals."""
    penalty = np.tile(block.penalties.sum(axis=0), block.copies)
    which, inner = np.flatnonzero(penalty), block.unlagged
    if isinstance(inner, Smooth) and inner.function == "re" and inner.moderators[0] in ordered:
        return which, _random_walk(len(which))
    return which, np.diag(penalty[which] ** -0.5)


def normalised(columns: Array) -> Array:
    return columns / np.sqrt((columns**2).mean(axis=0).sum())


def grouping(responses: Responses, ordered: list[Expression]) -> Array | None:
    """Each row's group, in the grouping of fe() or re() that has the most."""
    found = list(responses.projection.codes) if responses.projection else []
    for design in (columns.equation.design for columns in responses.columns):
        random = (b for b in design.smooths if b.function == "re")
        labels = (b.groups(design.frame) for b in random if b.moderators[0] not in ordered)
        found += [pd.factorize(each)[0] for each in labels]
    return pd.factorize(max(found, key=np.max))[0] if found else None


def is_same_grouping(codes: Array, groups: Array | None) -> bool:
    return groups is not None and np.array_equal(pd.factorize(codes)[0], groups)


def _pieces(
    columns: Columns, matrix: Array, ordered: list[Expression], groups: Array | None
) -> Iterator[tuple[Term, Array, Array]]:
    """One equation's terms, with their positions in its design and their maps onto those."""
    design, every = columns.equation.design, np.arange(columns.equation.design.size)
    is_level = np.isin(
        every, [*columns.levels, *(np.abs(c).argmax() for c in columns.constant.values())]
    )
    for j in np.flatnonzero(design.unpenalised & ~columns.line & ~is_level):  # such as y:x
        yield _dense(columns, matrix, Term(design.names[j], matrix, None), np.r_[j], np.eye(1))
    for block, where in (pair for pair in design if pair[0].is_smooth):
        if len(line := every[where][columns.line[where]]):
            scales = np.diag((matrix[:, line] ** 2).mean(axis=0) ** -0.5)
            yield _dense(columns, matrix, Term(f"{block.label} line", matrix, block), line, scales)
        which, mix = basis_of(block, ordered)
        which, term = every[where][which], Term(block.label, matrix, block)
        if (
            isinstance(block, Smooth)
            and term.is_random
            and block.moderators[0] not in ordered
            and is_same_grouping(block.groups(design.frame), groups)
        ):
            codes = block.function_columns(design.frame)[:, which - where.start].argmax(axis=1)
            values = matrix[:, which].sum(axis=1, keepdims=True)
            term.columns, term.is_grouped = normalised(values), True
            yield term, which[pd.unique(codes)], np.mean(values**2) ** -0.5 * np.ones(1)
        else:
            yield _dense(columns, matrix, term, which, mix)


def _dense(
    columns: Columns, matrix: Array, term: Term, which: Array, mix: Array
) -> tuple[Term, Array, Array]:
    """A cross-effect's variation is centred over the rows, so that its level is its average."""
    whole = np.zeros((matrix.shape[1], mix.shape[1]))
    whole[which] = mix
    for at, slopes in columns.slopes.items():
        whole -= np.outer(columns.constant[at], slopes[:, which].mean(axis=0) @ mix)
    used = np.flatnonzero(whole.any(axis=1))
    values = matrix[:, used] @ whole[used]
    term.columns = normalised(values)
    return term, used, whole[used] / np.sqrt((values**2).mean(axis=0).sum())


def terms_of(
    responses: Responses, fitted: Array, ordered: list[Expression], groups: Array | None
) -> list[Term]:
    """With the `fitted` responses in place of the endogenous regressors."""
    gaps, out = (fitted - responses.y) * responses.unit, list[Term]()
    for columns in responses.columns:
        matrix = columns.equation.design.matrix().copy()
        for at, slopes in columns.slopes.items():
            matrix += slopes * gaps[:, [at]]
        for term, which, mix in _pieces(columns, matrix, ordered, groups):
            alike = (
                t for t in out if (t.label, t.columns.shape) == (term.label, term.columns.shape)
            )
            if not (
                known := next((t for t in alike if np.allclose(t.columns, term.columns)), None)
            ):
                out.append(known := term)
            known.mixes[columns.at] = which, mix
    return out


def loadings(holders: list[int], links: Array) -> Array:
    """Holders by responses: each moves its own by 1 and no other holder's, under those links."""
    out, rest = np.eye(len(links))[holders], np.setdiff1d(np.arange(len(links)), holders)
    if len(rest):
        within = np.eye(len(rest)) - links[np.ix_(rest, rest)]
        out[:, rest] = np.linalg.lstsq(within, links[np.ix_(rest, np.array(holders))])[0].T
    return out


def moderator_bases(
    responses: Responses, ordered: list[Expression], groups: Array | None
) -> dict[str, tuple[list[Array], bool]]:
    """By what any coefficient varies with: its line and its curvature, and whether a link does."""
    out: dict[str, tuple[list[Array], bool]] = {}
    for columns in responses.columns:
        design, is_endogenous = columns.equation.design, columns.equation.endogenous_columns
        for block, where in design:
            if not (isinstance(block, Smooth) and block.by):
                continue
            is_open = block.function != "re" or block.moderators[0] in ordered
            if is_open or not is_same_grouping(block.groups(design.frame), groups):
                values, (which, mix) = (
                    block.function_columns(design.frame),
                    basis_of(block, ordered),
                )
                parts = [values[:, columns.line[where]], values[:, which] @ mix]
                parts = [normalised(part - part.mean(axis=0)) for part in parts if part.size]
                was_link = out.get(block.basis_name, ([], False))[1]
                out[block.basis_name] = parts, was_link or bool(is_endogenous(design)[where].any())
    return out
