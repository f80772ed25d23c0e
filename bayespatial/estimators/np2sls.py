"""Series two-stage least squares, then local-linear coefficients (Koroglu and Sun 2016).

With g, each m and each theta expanded in basis functions, the model is linear, y = V xi + u, and
xi = (V'PV)^-1 V'Py, where P projects on the instruments (eq. 10 to 15). The second step takes the
estimated lags from y, and fits theta again by local-linear regression (eq. 16).
"""

from collections.abc import Iterable
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Values
from bayespatial.base.checks import check_positive, names_in, warn_of_idle
from bayespatial.base.draws import joined_draws
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    count,
    listing,
    suggestion,
    warn,
)
from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.equation.spec import Spec
from bayespatial.estimators import strength
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.local_linear import cross_validated, local_linear
from bayespatial.estimators.series_form import (
    linear_columns,
    series_form,
    series_lag,
    varying_terms,
)
from bayespatial.estimators.solution import Solution
from bayespatial.estimators.standard_errors import Errors
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.logdet import solver
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.operators.dependence.decay import Decaying, Series
from bayespatial.operators.dependence.shapes import laguerre
from bayespatial.terms.bases import Laguerre
from bayespatial.terms.rank import dependent_columns

_CHUNK = 50  # replications a task
_Pilot: TypeAlias = tuple[Array, Array, Array]  # the weights of G, the mean, and the residuals


def unsuitable(spec: Spec) -> str | None:
    if not isinstance(lag := spec.lag.weights, Decaying):
        return "its lag is not a Decay"
    if lag.options["monotone"]:
        return "a series estimate cannot be kept monotone"
    curves = spec.design.smooths
    lagged = any(block.lagged and block.is_smooth for block in spec.design.blocks)
    if lagged or any(b.function != "s" or b.moderators != curves[0].moderators for b in curves):
        return "its smooth terms are not all s(d) or s(d, by=x) of one variable d"
    if curves and spec.design.absorbed:
        return "its local-linear step cannot absorb fe() terms"
    return None


class FirstStep:
    """V = [lags of y, constant-coefficient columns, series in d times each varying regressor]."""

    def __init__(
        self, spec: Spec, lag: Series, terms: int, unit: float | None, only: list[str] | None
    ) -> None:
        self.spec, self.lag, self.matrices, design = spec, lag, lag.matrices, spec.design
        self.varying = varying_terms(design)
        in_curves = {j for v in self.varying for j in [*range(design.size)[v.curve], v.level]}
        self.constant = [j for j in range(design.size) if j not in in_curves]
        self.columns = design.matrix()[:, self.constant]
        self.x = np.column_stack([np.empty((spec.n, 0)), *(v.column for v in self.varying)])
        self.d, self.basis = np.zeros(spec.n), np.empty((spec.n, 0))
        if self.varying:
            self.d = design.frame.numbers(spec.design.smooths[0].moderators[0])
            self.basis = laguerre((self.d - self.d.min()) / (unit or np.ptp(self.d)), terms)
        series = (self.x[:, :, None] * self.basis[:, None, :]).reshape(spec.n, -1)
        self.exogenous = design.within(np.c_[self.columns, series])
        self._check_regressors()
        self.excluded = self._excluded(only)
        lags = [self.matrices.lag(column[:, None]) * by for column, by in self.excluded.values()]
        self.instruments = design.within(np.column_stack([self.exogenous, *lags]))
        self._span = strength.span(self.instruments)
        self._check_instruments()
        self._projected = self._span.T @ self.exogenous

    def _excluded(self, only: list[str] | None) -> dict[str, tuple[Array, Array | float]]:
        """What each instrument lags with every basis function, and then multiplies by."""
        spec, design = self.spec, self.spec.design
        regressors = {name: design.matrix()[:, j] for name, j in linear_columns(design).items()}
        regressors |= {v.name: v.column for v in self.varying}
        inner = [block.unlagged for block in design.blocks if block.lagged]
        lagged = {n: column for b in inner for n, column in zip(b.names, b.columns(design.frame).T)}
        if only is not None:
            known = lagged | regressors
            if unknown := [name for name in only if name not in known]:
                raise BayespatialError(
                    f"instrument_lags= names {listing(map(repr, unknown))}, which the model does "
                    f"not have as a regressor. {suggestion(unknown[0], known)}"
                )
            lagged, regressors = (
                {n: c for n, c in named.items() if n in only} for named in (lagged, regressors)
            )
        if self.matrices.centred or spec.level_control:
            lagged, regressors = (
                {n: c - c.mean() if np.ptp(c) else c for n, c in named.items()}
                for named in (lagged, regressors)
            )
        moving = {n: c for n, c in (lagged | regressors).items() if np.ptp(c) > 0}
        out: dict[str, tuple[Array, Array | float]] = {
            f"W({name})": (column, 1.0)
            for name, column in regressors.items()
            if f"W({name})" not in spec.weight_functions
        }
        for name, column in list(moving.items())[:1]:
            out[f"W({name}):{name}"] = column, column[:, None]
        if self.varying:
            out[f"W({spec.design.smooths[0].moderators[0].label})"] = self.d, 1.0
        else:  # the paper relies on the lags of d; without one, second-order lags stand in
            out |= {
                f"W(W({n}))": (self.matrices.lag(c[:, None])[:, 0], 1.0) for n, c in moving.items()
            }
        return out

    def _check_regressors(self) -> None:
        spec = self.spec
        names = [v.name for v in self.varying] + [spec.design.names[j] for j in self.constant]
        if self.exogenous.shape[1] + self.matrices.size >= spec.n / 2:
            raise BayespatialError(
                f"The series have {self.exogenous.shape[1] + self.matrices.size} coefficients, too "
                f"many for {count(spec.n, 'row')}. Lower k in the Decay, or pass a smaller terms=."
            )
        if names and (
            spare := dependent_columns([spec.design.within(np.c_[self.x, self.columns])])
        ):
            raise BayespatialError(
                f"{listing(names[j] for j in spare)} cannot be told from the other regressors. "
                "Remove that term, or lower k or change the scale in the Decay."
            )

    def _check_instruments(self) -> None:
        if self._span.shape[1] >= self.spec.n - self.spec.design.absorbed_rank:
            raise BayespatialError(
                f"There are as many instruments as rows ({self.spec.n}), so the estimate would be "
                "least squares. Lower k in the Decay, or use sample()."
            )
        if dependent_columns([self._span.T @ np.c_[self.exogenous, self.spec.lagged_y]]):
            raise BayespatialError(
                f"The model is not identified: the instruments ({listing(self.excluded)}) do not "
                "tell the series terms apart. Lower k in the Decay or terms=, change the scale, "
                "add regressors, or use sample()."
            )

    def fit(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """g's coefficients, the constant ones, the series', and y less all but the series."""
        lags, k = self.matrices.lag(y[:, None] - self.spec.origin), self.matrices.size
        projected = np.c_[self._span.T @ lags, self._projected]
        norms = np.linalg.norm(projected, axis=0)
        xi = np.linalg.lstsq(projected / norms, self._span.T @ y)[0] / norms
        alpha, constant, series = np.split(xi, [k, k + len(self.constant)])
        return alpha, constant, series, y - lags @ alpha - self.columns @ constant


def _second_step(first: FirstStep, spec: Spec, bandwidth: float, ys: Array) -> Values:
    """Both steps, for each row of ys."""
    alpha, constant, _, partial_y = (np.array(part) for part in zip(*map(first.fit, ys)))
    b = np.zeros((len(ys), spec.design.size))
    b[:, first.constant] = constant
    if first.varying:
        spline = spec.design.smooths[0].margins[0].basis
        grid = np.linspace(first.d.min(), first.d.max(), 2 * len(spline.penalty))
        theta = local_linear(first.d, first.x, partial_y.T, bandwidth, grid)
        carried = np.tensordot(np.linalg.pinv(spline.values(grid)), theta, 1)
        at_units = spline.values(first.d)
        for curve, term in zip(carried.transpose(1, 2, 0), varying_terms(spec.design)):
            partial_y -= curve @ at_units.T * term.column
            b[:, term.curve] = curve
            if term.level is not None:
                b[:, term.level] = curve @ at_units.mean(axis=0)
                b[:, term.curve.start] -= b[:, term.level] / at_units[0, 0]
    rho = np.array([np.copysign(first.lag.radius(a), a[0]) for a in alpha])
    sigma = np.sqrt(
        (spec.design.within(partial_y.T).T ** 2).sum(axis=1) / (spec.n - spec.design.absorbed_rank)
    )
    return {"rho": rho, MEMBER_WEIGHTS: alpha / rho[:, None], "sigma": sigma, "coefficients": b}


def _replicate(
    first: FirstStep,
    spec: Spec,
    bandwidth: float,
    pilot: _Pilot,
    errors: Errors,
    task: tuple[int, int],
) -> Values:
    (alpha, mean, residuals), rng, size = pilot, np.random.default_rng(task[0]), task[1]
    if errors.is_robust:
        signs = rng.choice([-1.0, 1.0], (size, errors.n_clusters))
        shocks = np.sqrt(errors.widening) * residuals * signs[:, errors.codes]
    else:
        shocks = rng.choice(residuals, (size, spec.n))
    ys = spec.origin + solver(first.matrices.matrix(alpha))((mean - spec.origin + shocks).T).T
    values = _second_step(first, spec, bandwidth, ys)
    if errors.is_robust:  # signs leave the squares as they are, so sigma's spread is a resample's
        squares, rows = np.bincount(errors.codes, residuals**2), np.bincount(errors.codes)
        drawn = rng.integers(0, len(rows), (size, len(rows)))
        ratio = squares[drawn].sum(axis=1) / rows[drawn].sum(axis=1) / (residuals**2).mean()
        values["sigma"] *= np.sqrt(ratio / errors.widening)
    return values


def _bootstrap(
    first: FirstStep,
    spec: Spec,
    widths: Array,
    errors: Errors,
    size: int,
    seed: int | None,
    n_jobs: int | None,
) -> Values:
    """Around an oversmoothed fit, through its multiplier, and at the same bandwidth.

    Robust errors keep their rows and get a random sign for each cluster. Others are resampled.
    """
    alpha, constant, _, residuals = first.fit(spec.y)
    mean = first.columns @ constant
    if first.varying:
        theta = local_linear(first.d, first.x, residuals[:, None], widths[1], first.d)
        smooth = (first.x * theta[..., 0]).sum(axis=1)
        mean, residuals = mean + smooth, residuals - smooth
    if rank := spec.design.absorbed_rank:
        left = spec.design.within(residuals)
        kept = errors.unfitted(errors.codes) if errors.is_robust else 1 - rank / spec.n
        mean, residuals = mean + residuals - left, left / np.sqrt(kept)
    sizes = np.diff([*range(0, size, _CHUNK), size])
    pilot = (alpha, mean, residuals - residuals.mean())
    work = partial(_replicate, first, spec, widths[0], pilot, errors)
    tasks = zip(spawn_seeds(seed, len(sizes)), sizes)
    return joined_draws(parallel_map(work, tasks, n_jobs, "Bootstrap"))


def _default_terms(spec: Spec, lag: Series) -> int:
    bases = [block.margins[0].basis for block in spec.design.smooths]
    given = [len(basis.penalty) - 1 for basis in bases if isinstance(basis, Laguerre)]
    return max(given, default=lag.options["k"])


def estimate(
    spec: Spec,
    stack: Stack,
    options: ErrorOptions,
    bootstrap: int = 999,
    bandwidth: float | None = None,
    terms: int | None = None,
    moderator_scale: float | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    instrument_lags: str | Iterable[str] | None = None,
) -> Solution:
    """The first step expands each coefficient in `terms` Laguerre functions of d / moderator_scale.

    By default that scale is d's range, the distance scale is the Decay's or else the median
    distance to the nearest unit, and the bandwidth is cross-validated. `instrument_lags` names the
    regressors whose lags are instruments, by default all of them, with "Intercept". The lags of d
    are instruments in any case.
    """
    lag, errors = series_lag(spec), options.of(spec)
    options.check_one_way(errors, "The bootstrap of 'np2sls'")
    only = None if instrument_lags is None else names_in("instrument_lags", instrument_lags)
    if only == []:
        raise BayespatialError("instrument_lags= is empty. Name a regressor, or leave it out.")
    given = {"bandwidth": bandwidth, "terms": terms, "moderator_scale": moderator_scale}
    terms = _default_terms(spec, lag) if terms is None else terms
    limits.check_repetitions("terms", terms, 4 * spec.n * spec.design.size)
    limits.check_repetitions("bootstrap", bootstrap, 4 * spec.design.size, 0)
    for name, value in (("bandwidth", bandwidth), ("moderator_scale", moderator_scale)):
        if value is not None:
            check_positive(name, value)
    if not spec.design.smooths:
        warn_of_idle("where no coefficient varies", **{n: v is not None for n, v in given.items()})
    coarse = series_form(spec, lag, None)
    first, oversmoothed = FirstStep(coarse, lag, terms, moderator_scale, only), 0.0
    _, _, series, partial_y = first.fit(spec.y)
    facts = {"series": f"{first.matrices.size} terms of distance / {lag.unit:.4g}"}
    if first.varying:
        how = "cross-validated" if bandwidth is None else "as given"
        bandwidth = float(bandwidth or cross_validated(first.d, first.x, partial_y))
        how += "; so wide that each curve is a line" * bool(bandwidth > 2 * np.ptp(first.d))
        oversmoothed = bandwidth * spec.n ** (1 / 5 - 1 / 9)
        facts["series"] += f"; {terms} Laguerre terms for each coefficient"
        facts["second step"] = f"local-linear, bandwidth {bandwidth:.4g} ({how})"
    else:
        bandwidth = 0.0
    fine = series_form(spec, lag, bandwidth)
    draws = point = _second_step(first, fine, bandwidth, spec.y[None])
    names = [f"W({spec.response.label})[{j + 1}]" for j in range(first.matrices.size)]
    columns = coarse.design.within(coarse.lagged_y), first.exogenous, first.instruments
    table = strength.first_stage_table(*columns, names, spec.design.absorbed_rank, errors)
    strength.warn_if_weak(table)
    radius = abs(float(point["rho"][0]))
    replications = int(bootstrap) if radius < 1 else 0
    if replications:
        draws = _bootstrap(
            first, fine, np.r_[bandwidth, oversmoothed], errors, replications, seed, n_jobs
        )
    unstable = float(np.mean(~(np.abs(draws["rho"]) < 1)))
    facts |= {
        "instruments": ", ".join(first.excluded),
        "first stage": strength.describe_strength(table),
        "stable": _stability(radius, unstable),
        "bootstrap": f"{replications:,} replications" if replications else "none",
        "intervals": errors.description if replications else "none",
    }
    details = {
        "spectral_radius": radius,
        "stable": radius < 1,
        "unstable_share": unstable if replications else None,
        "bandwidth": bandwidth or None,
        "oversmoothed_bandwidth": oversmoothed or None,
        "bootstrap": replications,
        "instruments": list(first.excluded),
        "strength": table,
        "first_step": pd.DataFrame(
            first.basis @ series.reshape(first.x.shape[1], first.basis.shape[1]).T,
            index=spec.ids,
            columns=[term.name for term in first.varying],
        ),
    }
    return Solution(point, draws, None, facts, details)


def _stability(radius: float, unstable: float) -> str:
    if not radius < 1:
        warn(
            f"The estimate of G is unstable: its spectral radius is {radius:.3g}, not below 1. It "
            "has no impacts and no bootstrap intervals. Change the Decay's scale or k, or use "
            "sample(), whose every draw is stable.",
            ConvergenceWarning,
        )
        return f"NO: the spectral radius of G is {radius:.3g}"
    if unstable > 0.025:
        warn(
            f"G is unstable in {unstable:.0%} of the bootstrap replications. Intervals for impacts "
            "leave those out, and are unreliable; the posterior has no such problem.",
            ConvergenceWarning,
        )
    return f"yes: the spectral radius of G is {radius:.3g}"
