"""How strong instruments are, and a warning when they are weak."""

import numpy as np
import pandas as pd

from bayespatial.arrays import Array
from bayespatial.errors import IdentificationWarning, listing, warn
from bayespatial.spec.spec import Spec
from bayespatial.terms.design import Design

WEAK_F = 10.0  # Staiger and Stock's rule of thumb


def span(columns: Array) -> Array:
    """An orthonormal basis."""
    norms = np.linalg.norm(columns, axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1), full_matrices=False)
    return vectors[:, values > 1e-9 * values.max(initial=0)]


def first_stage_table(
    endogenous: Array, included: Array, every: Array, names: list[str]
) -> pd.DataFrame:
    """Each regressor's F given the others (Sanderson and Windmeijer 2016), and partial R^2."""
    inner, outer = span(included), span(every)
    x = endogenous - inner @ (inner.T @ endogenous)
    fitted, rows = outer @ (outer.T @ x), []
    df = outer.shape[1] - inner.shape[1] - len(names) + 1, len(x) - outer.shape[1]
    for j in range(len(names)):
        others = np.arange(len(names)) != j
        rest = x[:, j] - x[:, others] @ np.linalg.lstsq(fitted[:, others], x[:, j])[0]
        share = np.sum((outer.T @ rest) ** 2) / (rest @ rest)
        ratio = share / max(1 - share, 1e-300) * df[1] / df[0] if df[0] > 0 else 0.0
        rows.append((ratio, *df, share))
    return pd.DataFrame(rows, index=names, columns=["F", "df", "df_residual", "partial_r2"])


def excluded_columns(design: Design, main: Design) -> Array:
    """Which columns of a first stage belong to terms that the outcome's equation lacks."""
    own = {"Intercept", *(block.label for block in main.blocks)}
    return np.concatenate([np.full(block.size, block.label not in own) for block in design.blocks])


def joint_first_stage_table(spec: Spec) -> pd.DataFrame:
    """For a posterior. Penalised columns count only where the data can spare them."""
    included, every = [], []
    for stage in spec.stages:
        design = stage.regression.design
        used = ~design.penalties.any(axis=0) | (3 * design.size < spec.n)
        every.append(design.matrix()[:, used])
        included.append(design.matrix()[:, used & ~excluded_columns(design, spec.design)])
    endogenous = np.column_stack([stage.regression.response for stage in spec.stages])
    names = [stage.expression.label for stage in spec.stages]
    return first_stage_table(endogenous, included[0], np.hstack(every), names)


def describe_strength(table: pd.DataFrame) -> str:
    return listing(f"F = {f:.3g} for {name}" for name, f in table["F"].items())


def warn_if_weak(table: pd.DataFrame) -> None:
    weak = table[~(table["F"] >= WEAK_F)]
    if len(weak):
        warn(
            f"The instruments are weak (first-stage {describe_strength(weak)}; {WEAK_F:.0f} or "
            "more is wanted). The data say little about those effects, and estimates lean towards "
            "least squares or the prior.",
            IdentificationWarning,
        )
