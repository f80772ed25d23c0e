"""Tests on the residuals of least squares: does it need a lag, spatial errors or W(x)?

They are those of Anselin, Bera, Florax and Yoon (1996), and of Koley and Bera (2024) for W(x). With
fe() terms they apply to what those leave, and each score is centred by the trace that is left of W.
By default the same scores get the means and variances of `RobustScores`.
"""

import html

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.linalg import block_diag, solve_triangular
from scipy.special import betaincc, chdtrc, ndtr

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, Matrix, Sparse
from bayespatial.base.errors import BayespatialError, IdentificationWarning, warn
from bayespatial.equation.clusters import TEXTBOOK, Cluster, described
from bayespatial.equation.row_sums import lags_of
from bayespatial.equation.spec import Spec
from bayespatial.equation.specify import seen_alone
from bayespatial.equation.table import Missing
from bayespatial.estimators.factor_count import spatially_filtered
from bayespatial.estimators.strength import beyond, span
from bayespatial.gaussian.covariance import Clusters, score_statistic
from bayespatial.model import Model
from bayespatial.selection import panel_scores
from bayespatial.selection.robust_scores import RobustScores
from bayespatial.tables.kinds import Table
from bayespatial.terms.projection import indicators
from bayespatial.terms.rank import is_left
from bayespatial.weights.sources import ByPeriod, WeightsLike

LEVEL = 0.05
_MIXED_NUMBERS = 2**22


class _Tests(pd.DataFrame):
    """A table that shows its verdict beneath it."""

    @property
    def _constructor(self) -> type["_Tests"]:
        return _Tests  # so that it does after round(), too

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs.get('verdict', '')}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_() or ''}<p>{html.escape(self.attrs.get('verdict', ''))}</p>"


def _effects_basis(spec: Spec) -> tuple[Sparse, Sparse, list[Matrix]]:
    """Sparse columns and a matrix whose product is an orthonormal basis, and dense ones beyond.

    The product itself would have a dense column for each period.
    """
    if not (projection := spec.design.projection):
        return sp.csr_array((spec.n, 0)), sp.csr_array((0, 0)), []
    first, rest, root = projection.first, projection.rest, projection.root
    clusters = spec.groupings[0].size if spec.is_robust and len(spec.groupings) == 1 else spec.n
    height = max(len(first), clusters * spec.is_robust)
    if root is None or not 0 < height * len(rest) <= max(_MIXED_NUMBERS, spec.n):
        sparse, *dense = projection.bases()
        return sp.csr_array(sparse), sp.eye_array(sparse.shape[1], format="csr"), dense
    inverse = solve_triangular(root, np.eye(len(rest)), lower=True).T
    units = sp.diags_array(projection.counts[first] ** -0.5)
    mix = sp.block_array([[units, -projection.shares @ inverse], [None, inverse]], format="csr")
    return projection.columns[:, projection.kept], mix, []


class _Residuals:
    """The projection off a design's fe() terms, and off some orthonormal columns beyond them."""

    def __init__(self, spec: Spec, basis: Array) -> None:
        self._design, self._basis = spec.design, basis
        self._first, self._mix, dense = _effects_basis(spec)
        self._rest = np.hstack([basis, *dense])
        self.df = spec.n - spec.design.absorbed_rank - basis.shape[1]

    def __call__(self, columns: Array) -> Array:
        return beyond(self._basis, self._design.within(columns) if columns.size else columns)

    @property
    def fitted(self) -> Sparse:
        """Times `mix`, an orthonormal basis of all that it takes off."""
        return sp.hstack([self._first, sp.csr_array(self._rest)], "csr")

    @property
    def mix(self) -> Sparse:
        return sp.block_diag([self._mix, sp.eye_array(self._rest.shape[1])], "csr")

    def traces(self, links: Sparse) -> tuple[float, float]:
        """tr(MW) and tr(MWM(W + W')), from the few columns of I - M."""
        first, mix, rest, both = self._first, self._mix, self._rest, links + links.T
        lagged, far = both @ first, both @ rest
        inner = mix.T @ (first.T @ lagged @ mix)
        single = (inner.trace() + (rest * far).sum()) / -2
        double = both.power(2).sum() - 2 * (lagged.T @ lagged @ mix).multiply(mix).sum()
        double += inner.power(2).sum() + ((mix.T @ (first.T @ far)) ** 2).sum() - (far * far).sum()
        return float(single), float(double - (self(far) * far).sum()) / 2


def _panel_statistics(
    spec: Spec, e: Array, left: _Residuals, links: Sparse
) -> dict[str, tuple[float, float]]:
    """By default each allows for the dependence that the other tests for."""
    rows = spec.rows
    has_units, has_periods = (
        np.abs(np.bincount(codes, e)).max() < 1e-6 for codes in (rows.unit, rows.period)
    )
    in_time = left(spatially_filtered(e, links)) if spec.is_robust else e
    in_space = panel_scores.whitened(rows, e, has_units) if spec.is_robust else e
    lost = int(has_units and (spec.is_robust or has_periods))
    return {
        "serial": (panel_scores.serial(rows, in_time, left.fitted, left.mix), np.nan),
        "pesaran_cd": (panel_scores.pesaran_cd(rows, in_space, has_periods, lost), np.nan),
    }


def _heteroskedasticity(
    spec: Spec, residuals: Array, columns: Array, scores: RobustScores | None
) -> dict[str, tuple[float, int]]:
    """The residuals of one group have lost their mean, which ties their squares together."""
    lost, members = np.zeros(spec.n), sp.csr_array((spec.n, 0))
    if projection := spec.design.projection:
        # A group's hat matrix is the sum of qq' over its terms, and its square needs their pairs.
        terms = next(terms for terms in projection.groupings if projection.largest in terms)
        codes = projection.codes[projection.largest]
        units = [projection.entries[j] / np.sqrt(np.bincount(codes)[codes]) for j in terms]
        lost = np.sum(np.square(units), axis=0)
        pairs = [indicators(codes, codes.max() + 1, a * b) for a in units for b in units]
        members = sp.hstack(pairs, format="csr")
    kept = 1 - lost
    variance = residuals @ residuals / kept.sum()
    excess, varies = residuals**2 - kept * variance, np.ptp(columns, axis=0) > 0
    basis = span((columns - kept @ columns / kept.sum())[:, varies])
    score, sums = excess @ basis, members.T @ basis
    form = score_statistic(score, basis.T * (1 - 2 * lost) @ basis + sums.T @ sums)
    koenker = form * (kept @ kept) / (excess @ excess)
    if scores and spec.groupings:
        koenker = score_statistic(score, scores.meat(basis * excess[:, None]))
    return {
        "breusch_pagan": (form / (2 * variance**2), basis.shape[1]),
        "koenker": (koenker, basis.shape[1]),
    }


def _robust_statistics(
    scores: RobustScores, e: Array, extra: Array, wx: Array, spread: float
) -> dict[str, float]:
    """Each is a combination of the scores of spatial errors, of a lag beyond those, and of W(x).

    The tests for W(x) alone also allow for spatial errors, which W(x) would otherwise pick up.
    """
    columns, k = np.c_[extra, wx], wx.shape[1]
    score, axes = np.r_[scores.quadratic, e @ columns], np.eye(k + 2)
    dependence = scores.dependence(beyond(wx, e))
    plain, dependent = (
        block_diag(scores.of_quadratic, scores.of_linear(columns, value))
        for value in (0.0, dependence)
    )
    error, beyond_error, on_wx = axes[:1], axes[1:2], axes[2:]
    lag, shared, slope = error + beyond_error, wx.T @ extra, spread * scores.sensitivity
    in_rho = lag / (slope + extra @ extra + 1e-300)
    given_wx = lag - shared @ on_wx

    def test(rows: Array, variance: Array = plain) -> float:
        variance = rows @ variance @ rows.T
        if len(rows) >= scores.clusters or not (variance.diagonal() > 1e-9).all():
            return np.nan
        return score_statistic(rows @ score, variance)

    return {
        "moran": np.sign(scores.quadratic) * np.sqrt(test(error)),
        "lm_lag": test(lag),
        "lm_error": test(error),
        "robust_lm_lag": test(beyond_error),
        "robust_lm_error": test(error - slope * in_rho),
        "sarma": test(axes[:2]),
        "lm_wx": test(on_wx, dependent),
        "robust_lm_wx": test(on_wx - shared[:, None] * in_rho, dependent),
        "robust_lm_lag_wx": test(given_wx),
        "lm_durbin": test(np.r_[given_wx, on_wx]),
    }


def _statistics(spec: Spec) -> tuple[dict[str, tuple[float, float]], float]:
    """With their degrees of freedom. Moran's is a normal score, and has none; I itself follows."""
    design, y = spec.design, spec.y - spec.offset()
    links = spec.fixed_lag.matrix / spec.fixed_lag.scale
    columns = design.matrix()
    absorbed = _Residuals(spec, columns[:, :0])
    left = _Residuals(spec, span(design.within(columns)))
    e = left(y)
    if left.df < 3 or not e.std() > 1e-9 * y.std():
        raise BayespatialError("The terms fit the response exactly, or nearly so. Remove some.")
    variance = e @ e / absorbed.df
    (centre, spread) = absorbed.traces(links)
    (bias, square) = left.traces(links)
    spread -= 2 * centre**2 / absorbed.df
    if abs(bias * absorbed.df / left.df - centre) > np.sqrt(spread):
        warn(
            "So many of the terms are smooth in space that the LM tests lean towards negative "
            "dependence. Moran's test allows for that. Write fe() in place of C() for many "
            "dummies.",
            IdentificationWarning,
        )
    ratio, mean = e @ (links @ e) / (e @ e), bias / left.df
    moran = (ratio - mean) / np.sqrt((square + bias**2) / (left.df * (left.df + 2)) - mean**2)
    e, signal = e / np.sqrt(variance), lags_of(design, links, spec.y - e) / np.sqrt(variance)
    of_error, extra = ratio * absorbed.df - centre, left(signal)
    owners = [block for block in design.blocks for _ in range(block.size)]
    is_written = np.array([not block.is_added for block in owners], dtype=bool)
    is_plain = np.array([not (block.lagged or block.inner_lags) for block in owners], dtype=bool)
    lags = lags_of(design, links, columns[:, is_written & is_plain & (np.ptp(columns, axis=0) > 0)])
    new = left(lags)
    wx = span(new[:, is_left(new, lags)])

    def lag_test(signal: Array) -> float:
        return float((of_error + e @ signal) ** 2 / (spread + signal @ signal))

    error, lag, on_wx = of_error**2 / spread, lag_test(extra), float(((e @ wx) ** 2).sum())
    is_apart = np.linalg.norm(extra) > 1e-8 * max(
        float(np.linalg.norm(signal)), 1
    )  # else the two tests are one
    robust_lag = (e @ extra) ** 2 / (extra @ extra) if is_apart else np.nan
    given_wx, k = lag_test(beyond(wx, extra)), wx.shape[1]
    statistics = {
        "moran": (moran, np.nan),
        "lm_lag": (lag, 1),
        "lm_error": (error, 1),
        "robust_lm_lag": (robust_lag, 1),
        "robust_lm_error": (error + robust_lag - lag, 1),
        "sarma": (error + robust_lag, 2),
        "lm_wx": (on_wx, k),
        "robust_lm_wx": (on_wx + given_wx - lag, k),
        "robust_lm_lag_wx": (given_wx, 1),
        "lm_durbin": (on_wx + given_wx, k + 1),
    }
    scores = None
    if spec.is_robust:
        clusters = [Clusters(g.codes) for g in spec.groupings]
        scores = RobustScores(e, left.fitted, links, clusters, left.mix)
        robust = _robust_statistics(scores, e, extra, wx, spread)
        statistics = {
            name: (textbook if np.isnan(textbook) else robust[name], df)
            for name, (textbook, df) in statistics.items()
        }
    statistics |= _heteroskedasticity(spec, e, columns[:, is_written], scores)
    if len(spec.rows.by_period) > 1:
        statistics |= _panel_statistics(spec, e, left, links)
    return statistics, float(spec.n / links.sum() * ratio)


def _p_values(table: pd.DataFrame, spec: Spec) -> pd.Series:
    """Linear scores of G clusters, scaled by their own squares, are G times a beta (Hotelling)."""
    statistic, df = table["statistic"].clip(lower=0), table["df"]
    p = chdtrc(df, statistic)
    if spec.is_robust and spec.groupings:
        size = min(grouping.size for grouping in spec.groupings)
        for row in ("robust_lm_lag", "lm_wx", "koenker"):
            p[row] = betaincc(df[row] / 2, (size - df[row]) / 2, min(statistic[row] / size, 1))
    return p.mask(df.isna(), 2 * ndtr(-table["statistic"].abs()))


def suggested(p: pd.Series) -> str:
    """Anselin's sequence for a lag or errors, and then the test for W(x) that suits its result."""
    lag, error = p["lm_lag"] < LEVEL, p["lm_error"] < LEVEL
    if lag and error:
        lag = p["robust_lm_lag"] < p["robust_lm_error"]
    if lag:
        return "SDM" if p["robust_lm_wx"] < LEVEL else "SAR"
    return [["OLS", "SLX"], ["SEM", "SDEM"]][bool(error)][bool(p["lm_wx"] < LEVEL)]


def _verdict(p: pd.Series, spec: Spec) -> str:
    needed = {
        "OLS": "no spatial term",
        "SLX": "W(x) terms",
        "SAR": "a lag",
        "SEM": "spatial errors",
        "SDM": "a lag and W(x) terms",
        "SDEM": "spatial errors and W(x) terms",
    }[name := suggested(p)]
    unequal = ", and the variance differs between units" * bool(p["koenker"] < LEVEL)
    unequal += ". The errors are correlated over time" * bool(p.get("serial", 1.0) < LEVEL)
    kind = described(spec.groupings) if spec.is_robust else TEXTBOOK
    if spec.is_robust and spec.groupings and np.isnan(p["lm_error"]):
        kind += ", and no link joins two clusters, so spatial errors could not be tested"
    return (
        f"The tests are {kind}.\n"
        f"At the {LEVEL:.0%} level the tests suggest {needed} ({name}){unequal}."
    )


def spatial_tests(
    formula: str,
    data: Table,
    W: WeightsLike | ByPeriod,
    *,
    id: str | None = None,
    time: str | None = None,
    missing: Missing = "raise",
    adjust: bool = True,
    robust: bool | None = None,
    cluster: Cluster = None,
) -> pd.DataFrame:
    """Test the residuals of least squares for spatial dependence and unequal variances.

    Parameters
    ----------
    formula, data, id, time, missing
        As in `Model`, with linear terms and fe().
    W
        The weights.
    adjust, robust, cluster
        As in `Model`. By default the tests hold under unequal variances, and in a panel under any
        dependence within a unit, and control for unequal row sums of W. `adjust=False` gives those
        of spdep and spreg.

    Returns
    -------
    pandas.DataFrame
        By test: statistic, df and p_value. Moran's statistic is a normal score, with a two-sided
        p-value, and so are those of a panel's "serial" and "pesaran_cd". `attrs` holds "moran_i"
        itself and the "verdict", which is shown under the table.

    Examples
    --------
    >>> tests = bsp.spatial_tests(formula, houses, W, robust=False)
    >>> tests.loc[["moran", "robust_lm_lag", "robust_lm_error"]].round(2)
                     statistic   df  p_value
    test
    moran                 8.51  NaN      0.0
    robust_lm_lag        18.55  1.0      0.0
    robust_lm_error      28.52  1.0      0.0
    The tests are the textbook's.
    At the 5% level the tests suggest spatial errors and W(x) terms (SDEM), and the variance differs
    between units.
    """
    if W is None:
        raise BayespatialError("spatial_tests needs weights.")
    spec = Model(
        formula,
        data,
        lag=W,
        id=id,
        time=time,
        missing=missing,
        adjust=adjust,
        robust=robust,
        cluster=cluster,
    ).spec
    spec = seen_alone(spec)  # under the null, nothing passes through the other rows
    if reason := spec.unfit_for("score_tests"):
        raise BayespatialError(
            f"These tests do not suit the model: {reason}. Use select_model, or a fit's moran()."
        )
    with numerical_work():
        statistics, moran_i = _statistics(spec)
    table = _Tests.from_dict(statistics, "index", float, ["statistic", "df"])
    table.loc[table["df"] == 0, "statistic"] = np.nan
    table["p_value"] = _p_values(table, spec)
    table.index.name = "test"
    table.attrs = {"verdict": _verdict(table["p_value"], spec), "moran_i": moran_i}
    return table
