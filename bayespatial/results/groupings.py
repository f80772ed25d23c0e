"""The effects of groups that a model has, however they are written: fe(), C() or 0/1 columns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.terms.linear import MANY_DUMMIES, Categorical, Linear
from bayespatial.terms.rank import independent


class Dummies(NamedTuple):
    """A term's columns in the design, and each seen row's group."""

    label: str
    columns: Array
    codes: Array


def absorbed_labels(spec: Spec) -> list[str]:
    return spec.design.absorbed.labels if spec.design.absorbed else []


def dummies_of(spec: Spec) -> list[Dummies]:
    """The categories of many levels. Their spatial lags count while they have the wide priors."""
    design, out, by_hand = spec.seen_design, [], []
    frame, codes = design.frame, np.zeros(design.n, dtype=int)
    for block, where in design:
        if not isinstance(term := block.unlagged, Linear) or not term.factors:
            continue
        is_wide = not block.lagged or spec.default_priors.issuperset(block.names)
        if term.is_categorical and len(block.names) >= MANY_DUMMIES and is_wide:
            held = (f.expression for f in term.factors if isinstance(f, Categorical))
            levels = np.array([pd.factorize(frame.value(e))[0] for e in held])
            groups = np.unique(levels, axis=1, return_inverse=True)[1].ravel()
            out.append(Dummies(block.label, np.r_[where], groups))
        elif block.size == 1 and not block.lagged:
            column = block.columns(frame)[:, 0]
            # Common traits are no groups, and would hide the groups that they overlap.
            is_dummy = np.isin(column, (0, 1)).all() and column.mean() < 1 / 3
            if is_dummy and not (codes * column).any():
                by_hand.append((block.label, where.start))
                codes[column == 1] = len(by_hand)
    if len(by_hand) >= MANY_DUMMIES:
        labels, columns = zip(*by_hand)
        out.append(Dummies(f"{labels[0]} to {labels[-1]}", np.array(columns), codes))
    return out


def groupings_of(spec: Spec) -> dict[str, Array]:
    """Each seen row's group, by term: those of fe(), of many dummies and of re() without by=."""
    design = spec.seen_design
    labels, projection = absorbed_labels(spec), design.projection
    out = {labels[j]: projection.codes[j] for j in projection.levels} if projection else {}
    out |= {term.label: term.codes for term in dummies_of(spec)}
    random = (b for b in design.smooths if b.function == "re" and not b.by)
    return out | {block.label: block.margins[0].inputs(design.frame) for block in random}


def unabsorbed(first: Spec, second: Spec, order: Array, by_columns: bool = False) -> list[str]:
    """The first's fe() terms that the second's do not span, even with its columns if `by_columns`.

    `order` is where the second's seen rows stand among the first's.
    """
    design, projection = second.seen_design, first.seen_design.projection
    out, rng = [], np.random.default_rng(0)
    terms = zip(projection.codes, projection.entries) if projection else []
    for label, (codes, entries) in zip(absorbed_labels(first), terms):
        effects = rng.standard_normal(codes.max() + 1)
        left = design.within((effects[codes] * entries)[order, None])
        given = design.within(design.unpenalised_columns()) if by_columns else left[:, :0]
        if independent(left, given)[0]:
            out.append(label)
    return out
