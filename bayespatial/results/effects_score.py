"""The share of a fit's innovations that the effects of some further groups would explain.

Under normal errors of one variance that share is a beta, which is the F test. Otherwise its mean
and variance come from giving the innovations random signs.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.special import betaincc

from bayespatial.base.arrays import Array, Sparse, Values, blocks
from bayespatial.base.errors import BayespatialError
from bayespatial.equation.clusters import TEXTBOOK
from bayespatial.equation.spec import Spec
from bayespatial.estimators.standard_errors import is_nested
from bayespatial.results.comparability import row_order
from bayespatial.results.estimate import Estimate
from bayespatial.results.probabilities import fitted_order
from bayespatial.terms.design import Design
from bayespatial.terms.projection import indicators

_RIDGE = 1e-10
_SIGNS, _SIGNED_NUMBERS = (200, 2000), 2 * 10**7
_LEAST_LEFT = 0.25  # of the share's variance, once the dependence is estimated


class _LeastSquares:
    """On sparse columns that may repeat each other."""

    def __init__(self, columns: Sparse) -> None:
        self._units = 1 / (np.sqrt(columns.power(2).sum(axis=0)) + 1e-150)
        self._columns = sp.csr_array(columns @ sp.diags_array(self._units))
        gram, size = self._columns.T @ self._columns, columns.shape[1]
        self._factor, other = (
            splu(sp.csc_array(gram + ridge * sp.eye_array(size)), diag_pivot_thresh=0)
            for ridge in (_RIDGE, 10 * _RIDGE)
        )
        # Only the pivot of a column that adds nothing grows with the ridge.
        self.rank = int((np.abs(other.U.diagonal() / self._factor.U.diagonal()) < 3).sum())

    def coefficients(self, y: Array) -> Array:
        return self._units * self._factor.solve(self._columns.T @ y)

    def left(self, y: Array) -> Array:
        return y - self._columns @ self._factor.solve(self._columns.T @ y)


def _columns(design: Design) -> Sparse:
    """All but the response's lags. A smooth's and a random effect's count as fixed."""
    has_constant = design.absorbed or design.intercept is not None
    parts = [design.projection.columns if design.projection else Sparse((design.n, 1))]
    for block in (block for block in design.blocks if block not in design.response_lags):
        columns = block.columns(design.frame)
        if has_constant and block.expressions and not sp.issparse(columns):
            columns = columns - columns.mean(axis=0) * (columns != 0).all(axis=0)
        parts.append(Sparse(columns))
    return sp.hstack(parts, format="csr")


def _added_columns(spec: Spec, full: Spec) -> Sparse:
    """On the restricted model's rows. Where only it has unseen ones, they are 0 there."""
    if (order := fitted_order(spec, full)) is not None:
        return _columns(full.design)[order]
    design, held = full.seen_design, {block.label for block in spec.design.blocks}
    design = design.with_blocks([block for block in design.blocks if block.label not in held])
    places = np.arange(spec.n)[spec.seen][row_order(full, spec)]
    return indicators(places, spec.n).T @ _columns(design)


def _sign_groups(spec: Spec, added: list[Array], intervals: str) -> Array:
    """By seen row: the clusters that the added groups cut across, or else the rows themselves.

    They are numbered in the order of the ids, so that the order of the rows does not matter.
    """
    named = [name for name in spec.given if f" by {name} (" in intervals]
    rows = spec.seen_rows
    ranks = np.argsort(np.argsort(np.asarray(rows.labels()), kind="stable"))
    for grouping in spec.groupings_of(named):
        codes = grouping.codes[spec.seen]
        if not any(is_nested(groups, codes) for groups in added):
            return pd.Series(ranks).groupby(codes).transform("min").to_numpy()
    return ranks


class _Share:
    def __init__(self, restricted: Estimate, full: Spec) -> None:
        spec, point = restricted.spec, restricted._solution.point
        self._spec, self._roots = spec, np.broadcast_to(spec.noise.roots(), spec.n)
        self.seen = np.arange(spec.n)[spec.seen]
        unseen = spec.unseen.positions if spec.unseen else np.zeros(0, dtype=int)
        columns, self._y = _columns(spec.design), spec.y.copy()
        held = sp.hstack([columns, spec.lag.within_period.matrix(point)[:, unseen]], format="csr")
        filtering = sp.diags_array(self._roots) @ spec.filter.matrix(point)
        self.small = _LeastSquares(filtering @ held)
        self.large = _LeastSquares(filtering @ sp.hstack([held, _added_columns(spec, full)]))
        found = self.small.coefficients(filtering @ self._unlagged(point))
        self._trend = columns @ found[: columns.shape[1]]
        self._y[unseen] -= found[columns.shape[1] :]

    def _unlagged(self, values: Values) -> Array:
        spec, design = self._spec, self._spec.design
        out = spec.lag.within_period.matrix(values) @ self._y - spec.offset()
        if spec.past:
            for block, slope in zip(design.response_lags, spec.main.past_coefficients(values)[0]):
                out = out - slope * block.columns(design.frame)[:, 0]
        return out

    def innovations(self, values: Values) -> Array:
        disturbances = self._unlagged(values) - self._trend
        return self.small.left(self._roots * (self._spec.filter.matrix(values) @ disturbances))

    def __call__(self, e: Array) -> Array:
        return 1 - (self.large.left(e) ** 2).sum(axis=0) / (e**2).sum(axis=0)


def _variance_taken(share: _Share, restricted: Estimate) -> float:
    """What estimating rho, the filter and the lags in time takes off (Pierce 1982)."""
    spec, point, draws = restricted.spec, restricted._solution.point, restricted._solution.draws
    places: list[tuple[str, Any]] = [(f.name, np.s_[:]) for f in spec.autoregressions]
    places += [("coefficients", np.s_[:, j]) for j in spec.main.of_past]
    moves = np.zeros(len(draws["sigma"]))
    for name, where in places:
        step = np.zeros(point[name].shape)
        step[where] = 1e-3 * draws[name][where].std()
        up, down = (
            share(share.innovations(point | {name: point[name] + s})) for s in (step, -step)
        )
        moves += (up - down) / (2 * step.sum()) * draws[name][where]
    return float(moves.var())


def effects_score(
    restricted: Estimate, full: Spec, added: list[Array], intervals: str
) -> pd.Series:
    """`added` are groups of the full model's seen rows, and `intervals` the restricted fit's."""
    spec, share = restricted.spec, _Share(restricted, full)
    df, rest = share.large.rank - share.small.rank, spec.n - share.large.rank
    if df < 1:
        raise BayespatialError(
            "The restricted model has effects of those groups already, so there is nothing to test."
        )
    if rest < 3:
        raise BayespatialError("The effects leave too few rows to be tested.")
    e = share.innovations(restricted._solution.point)
    found, mean = float(share(e)), df / (df + rest)
    variance = mean * (1 - mean) / ((df + rest) / 2 + 1)
    if intervals != TEXTBOOK:
        order, groups = row_order(spec, full), spec.n + np.arange(spec.n)
        groups[share.seen] = _sign_groups(spec, [codes[order] for codes in added], intervals)
        groups, rng, shares = (
            np.unique(groups, return_inverse=True)[1],
            np.random.default_rng(0),
            [],
        )
        for some in blocks(int(np.clip(_SIGNED_NUMBERS // spec.n, *_SIGNS)), spec.n, 2**19):
            signs = rng.choice([-1.0, 1.0], (groups.max() + 1, some.stop - some.start))
            shares.append(share(share.small.left(signs[groups] * e[:, None])))
        mean, variance = np.concatenate(shares).mean(), np.concatenate(shares).var()
    # The slopes grow with the share, and those of a typical share are wanted.
    taken = _variance_taken(share, restricted) * (mean / max(found, mean)) ** 2
    variance = max(variance - taken, _LEAST_LEFT * variance)
    size = mean * (1 - mean) / variance - 1
    p_value = float(betaincc(mean * size, (1 - mean) * size, np.clip(found, 0, 1)))
    statistic = found / df / max(1 - found, 1e-300) * rest
    return pd.Series({"statistic": statistic, "df": df, "df_residual": rest, "p_value": p_value})
