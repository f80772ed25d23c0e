"""Which terms the data can tell apart from the others, and from the absorbed effects."""

from collections.abc import Iterable

import numpy as np

from bayespatial.base.arrays import Array, blocks
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.parallel import threaded
from bayespatial.terms.absorbed import Absorbed
from bayespatial.terms.block import Block, Unpenalised, typical_function
from bayespatial.terms.frame import Frame
from bayespatial.terms.linear import MANY_DUMMIES, Linear
from bayespatial.terms.rank import dependent_columns
from bayespatial.terms.smooth import Smooth


def unabsorbed(every: list[Block], absorbed: Absorbed, frame: Frame) -> list[Block]:
    """Refuse a smooth that the effects absorb whole, unless it is varying='s own addition."""
    kept = []
    for block in every:
        column = typical_function(block, frame) if block.is_smooth else None
        if column is None or absorbed.projection.within(column).any():
            kept.append(block)
        elif isinstance(block, Smooth) and block.varies_intercept:
            if block.expressions:
                warn(
                    f"{absorbed.culprits(column)} absorbs the intercept's {block.label}, so the "
                    f"impacts of {block.moderators[0].label} are those through the slopes alone."
                )
        else:
            raise _absorbed(block.label, absorbed.culprits(column))
    return kept


def _absorbed(name: str, culprits: str) -> BayespatialError:
    return BayespatialError(
        f"{name} is absorbed by {culprits}: it does not vary beyond those groups, so the data "
        "cannot give it an effect of its own. Remove it, or use re() for the groups."
    )


def make_fixed_effects_independent(
    every: list[Block], absorbed: Absorbed | None, frame: Frame
) -> None:
    """Refuse collinear linear terms. A smooth, or dummies among effects, give up what is held."""
    single = [block for block in every if block.copies == 1]
    owners = [(b, j) for b in single for j in np.flatnonzero(~b.penalties.any(axis=0))]
    if (total := len(owners) + (absorbed.rank if absorbed else 0)) >= frame.n:
        raise BayespatialError(
            f"The model has {count(total, 'unpenalised coefficient')}, but the data have only "
            f"{count(frame.n, 'row')}. Use fewer terms{', or larger groups' * bool(absorbed)}."
        )
    if absorbed:
        _check_learned_lags([block for block in every if block.copies > 1], absorbed, frame)
    if not owners:
        return
    frame = frame.replacing({})  # lagged columns are remembered, and are about to change
    fixed, width = list(map(Unpenalised, single)), sum(b.size for b in single if not b.is_sparse)
    pieces: Iterable[Array] = threaded(
        lambda rows: np.hstack([block.columns(frame, rows) for block in fixed]),
        blocks(frame.n, width, 2**20),
    )
    lost: dict[int, str] = {}
    if absorbed:
        columns = np.vstack(list(pieces))
        pieces = [left := absorbed.projection.within(columns)]
        lost = {
            j: absorbed.culprits(columns[:, j])
            for j, remainder in enumerate(left.T)
            if not remainder.any()
        }
    dropped: dict[Block, list[int]] = {}
    dependent = dependent_columns(pieces)
    with_some = {block for column, (block, _) in enumerate(owners) if column not in dependent}
    for column, causes in dependent.items():
        block, j = owners[column]
        holders = {owners[c][0] for c in causes} - {block}
        if block.is_smooth or (block in with_some and _are_effects(block, holders, bool(absorbed))):
            dropped.setdefault(block, []).append(int(j))
        elif column in lost:
            raise _absorbed(block.names[j], lost[column])
        else:
            others = [owners[c][0].names[owners[c][1]] for c in causes]
            others += absorbed.labels if absorbed else []
            cause = f"collinear with {listing(others)}" if others else "0 in every row"
            raise BayespatialError(
                f"{block.names[j]} is {cause}, so the data cannot give it a coefficient of "
                "its own. Remove one of these terms from the formula."
            )
    smooths = {owners[j][0].label: names for j, names in lost.items() if owners[j][0].is_smooth}
    for label, culprits in smooths.items():
        warn(
            f"A straight-line part of {label} is absorbed by {culprits}, so its curves and impacts "
            "leave that part out."
        )
    for block, given_up in dropped.items():
        if not block.is_smooth:
            warn(
                f"{block.label} loses {count(len(given_up), 'column')} that the other effects hold "
                f"already ({listing([block.names[j] for j in given_up])}). Its other coefficients "
                "are measured against that, and its variables have no impacts."
            )
        block.keep(~np.isin(np.arange(block.size), given_up))


def _are_effects(block: Block, holders: set[Block], has_absorbed: bool) -> bool:
    """Whether a redundant dummy repeats only groups' effects, so that no regressor rests on it."""

    def has_many(term: Block) -> bool:
        return term.is_categorical and len(term.names) >= MANY_DUMMIES

    if not (isinstance(block, Linear) and block.is_categorical):
        return False
    others = [holder for holder in holders if holder.expressions]
    return all(map(has_many, [block, *others])) or (has_absorbed and not others)


def _check_learned_lags(lagged: list[Block], absorbed: Absorbed, frame: Frame) -> None:
    """Under learned weights W(x) has a column for each B_k, and is lost only if all of them are."""
    for block in (block for block in lagged if not block.is_smooth):
        columns = block.columns(frame).reshape(frame.n, block.copies, -1)
        for name, copies in zip(block.names, columns.transpose(2, 0, 1)):
            if not absorbed.projection.within(copies).any():
                raise _absorbed(name, absorbed.culprits(copies.sum(axis=1)))
