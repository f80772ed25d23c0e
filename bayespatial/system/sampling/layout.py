"""A factor as the arrays that the compiled steps take, and the order in which they are drawn."""

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, spans
from bayespatial.system.factors import Factor
from bayespatial.system.sampling.blocks import Block, Columns, Shrinkage

_LEADING = 3  # of a smooth's columns, which hold most of its variance
_LIGHT_TURNS = 7  # after each costly one


def columns_of(factor: Factor) -> Columns:
    means = [r.mean for r in factor.regressions]
    starts = [span.start for span in spans(mean.size for mean in means)]
    every = [(r, part) for r, mean in enumerate(means) for part in mean.parts]
    codes = {part.batch: part.codes for _, part in every if part.codes is not None}
    widths = [part.values.shape[1] for _, part in every]
    owner = np.repeat([r for r, _ in every], widths)
    grouping = [-1 if part.codes is None else list(codes).index(part.batch) for _, part in every]
    first = np.concatenate([start + m.index.min(axis=0) for start, m in zip(starts, means)])
    values = np.ascontiguousarray(np.hstack([mean.values for mean in means]).T)
    slopes, averages = np.zeros_like(values), np.zeros(len(values))
    source, is_shared = np.full(len(values), -1), np.zeros(len(values), dtype=bool)
    for r, regression in enumerate(factor.regressions):
        own = np.flatnonzero(owner == r)
        for control in regression.controls:
            slopes[own] += control.slopes.T
            averages[own] += control.average[first[own] - starts[r]]
            source[own[control.slopes.any(axis=0)]] = control.source
            is_shared |= np.isin(first, starts[control.source] + control.inherited[0])
    return Columns(
        np.array([r.y for r in factor.regressions], dtype=float),
        values,
        slopes,
        averages,
        owner,
        source,
        is_shared,
        first,
        np.concatenate([np.ptp(mean.index, axis=0) + 1 for mean in means]),
        np.repeat(grouping, widths),
        np.array(list(codes.values()), dtype=np.int64).reshape(len(codes), values.shape[1]),
    )


def shrinkage_of(factor: Factor) -> Shrinkage:
    means = [r.mean for r in factor.regressions]
    return Shrinkage(
        np.concatenate([mean.prior_mean for mean in means]),
        np.concatenate([mean.fixed_precision for mean in means]),
        block_diag(*(mean.penalties for mean in means)),
        np.concatenate([mean.tau_scale for mean in means]),
    )


class Schedule:
    """Each sweep draws every penalised term alone, and then the blocks of one turn.

    Terms that stand in for one another must also move together. A light turn joins the likeliest of
    them: linear terms, groups' intercepts, the smooths' leading columns and the instruments. Now
    and then a costly turn joins all the terms of one grouping, the smooths with the finest.
    """

    def __init__(self, factor: Factor, data: Columns) -> None:
        parts = [part for r in factor.regressions for part in r.mean.parts]
        widths = [part.values.shape[1] for part in parts]
        pairs = zip(spans(widths), spans(len(part.penalties) for part in parts))
        terms = [(c.start, c.stop, t.start, t.stop) for c, t in pairs if t.stop > t.start]
        self._data, self._terms = data, np.array(terms, np.int64).reshape(-1, 4)
        kinds = 2 * data.owner[self._terms[:, 0]] + data.is_shared[self._terms[:, 0]]
        self.terms = [self._terms[kinds == kind] for kind in np.unique(kinds)]

        self._free = np.concatenate([r.mean.fixed[r.mean.index[0]] for r in factor.regressions])
        dense, plain = data.grouping < 0, np.repeat([p.role == "exogenous" for p in parts], widths)
        self._intercepts = plain & ~dense
        smooth = np.repeat([part.batch == "smooth" for part in parts], widths)
        leading = smooth & np.concatenate([np.arange(width) < _LEADING for width in widths])
        instruments = np.isin(data.owner, data.source) & ~data.is_shared & dense
        by_size = np.argsort(-data.codes.max(axis=1))
        finest, *others = [data.grouping == g for g in by_size] or [self._free]
        light = self._turn(finest & plain | leading | instruments, False)
        batches = [finest | smooth, *others, dense & ~smooth]
        costly = [self._turn(own, True) for own in batches if (own & ~self._free).any()]
        self.turns = [turn for own in costly for turn in [own, *[light] * _LIGHT_TURNS]] or [light]

    def _turn(self, batch: Array, has_taus: bool) -> list[Block]:
        """The intercepts and linear terms of later regressions must follow a first stage."""
        data, out = self._data, []
        for r in range(len(data.y)):
            own, later = data.owner == r, (data.owner > r) & (data.source < 0)
            chosen = own & (self._free | batch) | later & (self._free | batch & self._intercepts)
            grouped, dense = (
                np.flatnonzero(chosen & is_it) for is_it in (data.grouping >= 0, data.grouping < 0)
            )
            columns = np.r_[grouped, dense]
            effects = data.first[grouped, None] + np.arange(data.groups[grouped].max(initial=0))
            whole = [has_taus and (own & chosen)[a:b].all() for a, b, *_ in self._terms]
            terms = self._terms[np.array(whole, dtype=bool)]
            for term in terms:
                term[:2] += np.flatnonzero(columns == term[0])[0] - term[0]
            out += [Block(columns, effects, data.first[dense], terms)] if len(columns) else []
        return out
