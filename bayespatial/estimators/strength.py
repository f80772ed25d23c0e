"""How strong instruments are, and a warning when they are weak."""

import re

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import IdentificationWarning, warn
from bayespatial.equation.endogenous import excluded_columns
from bayespatial.equation.spec import Spec
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.profile import PenalisedFit
from bayespatial.estimators.stage import Stage
from bayespatial.estimators.standard_errors import Errors
from bayespatial.gaussian.covariance import score_statistic
from bayespatial.terms.design import Design

WEAK_F = 10.0  # Staiger and Stock's rule of thumb
WANTED = f"{WEAK_F:.0f} or more is wanted"
LEANING = "The data say little about those effects, and estimates lean towards least squares or "
LEANING += "the prior."
_COLUMNS = ["F", "df", "df_residual", "partial_r2"]


def span(columns: Array) -> Array:
    """An orthonormal basis."""
    norms = np.linalg.norm(columns, axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1), full_matrices=False)
    return vectors[:, values > 1e-9 * values.max(initial=0)]


def beyond(basis: Array, columns: Array) -> Array:
    """The columns less their projection on an orthonormal basis."""
    rest = columns - basis @ (basis.mT @ columns)
    return rest - basis @ (basis.mT @ rest)  # once more, for what rounding left


def _given_the_others(columns: Array, explained: Array) -> Array:
    """Each column less the others, weighed as the instruments' part of it is on theirs."""
    sizes = np.linalg.norm(explained, axis=0) + 1e-300
    weights, explained = np.eye(columns.shape[1]), explained / sizes
    for j, others in enumerate(weights == 0):
        weights[others, j] = -np.linalg.lstsq(explained[:, others], explained[:, j])[0]
    return columns @ (weights * sizes / sizes[:, None])


def _robust_ratio(
    excluded: Array, moved: Array, residuals: Array, df: float, errors: Errors | None
) -> float:
    """A first stage's Wald statistic under those errors, over that under one variance.

    `excluded` is a basis of the instruments beyond the other terms. Too few clusters leave their
    covariance singular, and its trace then stands in for it (Montiel Olea and Pflueger 2013).
    """
    slopes, sse = moved @ excluded, residuals @ residuals
    if errors is None or not (errors.is_robust and slopes.any() and sse > 1e-20 * slopes @ slopes):
        return 1.0
    rows = errors.n - (errors.absorbed.rank if errors.absorbed else 0)
    covariance = errors.conventional(excluded.T, residuals, rows - df) / (sse / df)
    if not errors.groupings:
        covariance *= rows / df
    values = np.linalg.eigvalsh(covariance)
    if len(slopes) >= errors.n_clusters - 1 or values[0] < 1e-9 * values[-1]:
        return float(1 / values.mean())
    return score_statistic(slopes, covariance) / (slopes @ slopes)


def first_stage_table(
    endogenous: Array,
    included: Array,
    every: Array,
    names: list[str],
    absorbed: int = 0,
    errors: Errors | None = None,
) -> pd.DataFrame:
    """Each regressor's F given the others (Sanderson and Windmeijer 2016), and partial R^2.

    The columns may be what so many `absorbed` effects leave.
    """
    inner, outer = span(included), span(every)
    x = endogenous - inner @ (inner.T @ endogenous)
    df = outer.shape[1] - inner.shape[1] - len(names) + 1, len(x) - outer.shape[1] - absorbed
    rest = _given_the_others(x, outer.T @ x)
    shares = ((outer.T @ rest) ** 2).sum(axis=0) / (rest**2).sum(axis=0)
    rows = [(s / max(1 - s, 1e-300) * df[1] / df[0] if df[0] > 0 else 0.0, *df, s) for s in shares]
    table = pd.DataFrame(rows, index=names, columns=_COLUMNS)
    if errors and errors.is_robust and df[0] > 0:
        excluded = outer @ np.linalg.qr(outer.T @ inner, "complete").Q[:, inner.shape[1] :]
        table["F"] *= [_robust_ratio(excluded, x, beyond(outer, x), df[1], errors) for x in rest.T]
    return table


def cragg_donald(endogenous: Array, exogenous: Array, excluded: Array, absorbed: int) -> float:
    """Cragg and Donald's (1993) F, from columns that so many `absorbed` effects leave."""
    included = span(exogenous)
    E, Z = (span(beyond(included, columns)) for columns in (endogenous, excluded))
    freedom = len(Z) - absorbed - included.shape[1] - Z.shape[1]
    smallest = np.linalg.svd(Z.T @ E, compute_uv=False)[-1] ** 2
    return float(smallest / max(1 - smallest, 1e-300) * freedom / Z.shape[1])


def penalised_table(
    endogenous: Array,
    design: Design,
    excluded: Array,
    names: list[str],
    errors: Errors,
    fits: list[PenalisedFit] | None = None,
) -> pd.DataFrame:
    """`first_stage_table` for stages with smooths: fitted by REML, and counted in effective df."""
    columns, penalties = design.matrix(), design.penalties[:, ~excluded]
    inner, penalties = columns[:, ~excluded], penalties[penalties.any(axis=1)]

    def both(x: Array, full: PenalisedFit | None = None) -> tuple[PenalisedFit, PenalisedFit]:
        full = full or Stage(columns, x, design.penalties, design.projection).fit()
        return full, Stage(inner, x, penalties, design.projection).fit()

    pairs = [both(x, fits[j] if fits else None) for j, x in enumerate(endogenous.T)]
    moved = np.column_stack([columns @ a.coefficients - inner @ b.coefficients for a, b in pairs])
    moved, n, rows = design.within(moved), design.n - design.absorbed_rank, []
    if len(names) > 1:
        endogenous = _given_the_others(endogenous, moved)
        pairs = [both(x) for x in endogenous.T]
    fixed, curved = design.unpenalised, excluded & ~design.unpenalised
    for x, (full, without) in zip(endogenous.T, pairs):
        df, rest = max(full.edf[excluded].sum() - len(names) + 1, 1.0), n - full.edf.sum()
        gain, ratio = max(without.sse - full.sse, 0.0), 1.0
        if errors.is_robust:
            fitted, curve = (
                columns @ full.coefficients,
                columns[:, curved] @ full.coefficients[curved],
            )
            lines = design.within(np.c_[columns[:, excluded & fixed], curve])
            basis = span(beyond(span(design.within(columns[:, fixed & ~excluded])), lines))
            sides = design.within(np.c_[fitted - inner @ without.coefficients, x - fitted]).T
            ratio = _robust_ratio(basis, sides[0], sides[1], rest, errors)
        rows.append((ratio * gain / df / (full.sse / rest), df, rest, gain / without.sse))
    return pd.DataFrame(rows, index=names, columns=_COLUMNS)


def joint_first_stage_table(spec: Spec) -> pd.DataFrame:
    """For a posterior, whose first stages share one design."""
    design = spec.stages[0].regression.design
    endogenous = np.column_stack([stage.regression.response for stage in spec.stages])
    names = [stage.expression.label for stage in spec.stages]
    excluded = excluded_columns(design, spec.design)
    return penalised_table(endogenous, design, excluded, names, ErrorOptions().of(spec))


def describe_strength(table: pd.DataFrame) -> str:
    return ", ".join(f"F = {f_text(f)} for {name}" for name, f in table["F"].items())


def f_text(f: float) -> str:
    return f"{f:.0f}" if f >= 100 else f"{f:.3g}"


def strengths_in(description: str) -> dict[str, str]:
    """Each F of `describe_strength` by name. A saved estimate keeps only that text."""
    pairs = re.findall(r"F = (\S+) for (.+?)(?=, F = | and \d+ more$|$)", description)
    return {name: f for f, name in pairs}


def warn_if_weak(table: pd.DataFrame) -> None:
    if len(weak := table[~(table["F"] >= WEAK_F)]):
        sentence = f"The instruments are weak (first-stage {describe_strength(weak)}; {WANTED})."
        warn(f"{sentence} {LEANING}", IdentificationWarning)
