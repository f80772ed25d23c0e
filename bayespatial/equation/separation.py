"""Data that leave the coefficients of a model of a latent z unbounded."""

import numpy as np
from scipy.optimize import linprog

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, IdentificationWarning, count, listing, warn
from bayespatial.families.base import Family
from bayespatial.terms.design import Design

_ROWS_AT_A_TIME, _SLACK = 500, 1e-6


def check_absorbed(family: Family, design: Design, y: Array, label: str) -> None:
    """An effect of a few rows is noisy, and through a curve that noise biases the rest."""
    if not (absorbed := design.absorbed):
        return
    side = family.sites(y).side
    for term, margin, codes in zip(absorbed.labels, absorbed.margins, absorbed.projection.codes):
        way_out, sizes = f"Write re{term[2:]} in its place", np.bincount(codes)
        if sizes.mean() < family.rows_per_effect:
            raise BayespatialError(
                f"{term} has {sizes.mean():.3g} rows a group, and family={family.name!r} needs "
                f"{family.rows_per_effect}: with fewer, the other estimates are biased. "
                f"{way_out}, with the groups' means of the regressors as terms."
            )
        if len(same := margin.levels[np.abs(np.bincount(codes, side)) == sizes]):
            raise BayespatialError(
                f"{label} has one value throughout {count(len(same), 'group')} of {term} "
                f"({listing(same)}), whose effects have no bound. {way_out}."
            )
    if (family.is_binary or family.has_unit_noise) and absorbed.rank**2 > design.n:
        warn(
            f"With {absorbed.rank:,} effects of {listing(absorbed.labels)}, the "
            f"coefficients are some {absorbed.rank / design.n:.0%} too far from 0, which their "
            "intervals do not allow for. Compare with re().",
            IdentificationWarning,
        )


def _direction(columns: Array, side: Array) -> Array | None:
    """Coefficients that move some z the way that its y asks, and none against it.

    A linear programme finds them on a few rows, to which those that object are added.
    """
    used, gains = np.arange(0, len(side), -(-len(side) // _ROWS_AT_A_TIME)), side @ columns
    while True:
        sided, level = used[side[used] != 0], used[side[used] == 0]
        below, equal = -side[sided, None] * columns[sided], columns[level]
        found = linprog(-gains, below, np.zeros(len(below)), equal, np.zeros(len(equal)), (-1, 1))
        if not found.success or -found.fun < 1e-4:
            return None
        moves = columns @ found.x
        faults = np.where(side == 0, np.abs(moves), -side * moves)
        faults[used] = 0.0
        if faults.max() < _SLACK:
            return found.x
        used = np.union1d(used, np.argsort(-faults)[:_ROWS_AT_A_TIME])


def warn_of_separation(family: Family, design: Design, y: Array, label: str) -> None:
    side, columns = family.sites(y).side, design.unpenalised_columns()
    names = [name for name, is_free in zip(design.names, design.unpenalised) if is_free]
    if design.absorbed or design.intercept is not None:
        varies = np.ptp(columns, axis=0) > 0
        names = ["", *(name for name, is_kept in zip(names, varies) if is_kept)]
        columns = np.c_[np.ones(len(y)), (columns - columns.mean(axis=0))[:, varies]]
    if not side.any() or not names:
        return
    columns, kept = columns / np.abs(columns).max(axis=0), list(range(len(names)))
    if (direction := _direction(columns, side)) is None:
        return
    kept = [j for j in kept if abs(direction[j]) > _SLACK or not names[j]]
    for j in sorted(kept, key=lambda j: abs(direction[j])):  # so that only the culprits stay
        others = [k for k in kept if k != j]
        if names[j] and others and _direction(columns[:, others], side) is not None:
            kept = others
    warn(
        f"Perfect separation: {listing(names[j] for j in kept if names[j])} can tell some values "
        f"of {label} without error. The data do not bound those coefficients, so the prior decides "
        "their size. Remove the term, merge rare levels, or set priors= deliberately.",
        IdentificationWarning,
    )
