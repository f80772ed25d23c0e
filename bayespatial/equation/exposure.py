"""Catches an exposure that was passed without its log."""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import warn
from bayespatial.families.negbin import NegativeBinomial
from bayespatial.terms.design import Design
from bayespatial.terms.formula import Formula

_MOST_ROWS, _MOST_STEPS = 10_000, 50
_DECISIVE = 12.0  # a right offset loses by so much deviance in under 1 in 1,000 independent samples


def _fitted(y: Array, basis: Array, offset: Array) -> tuple[float, float]:
    """Of a negative binomial regression, which large counts cannot rule: twice its log
    likelihood, and Pearson's dispersion. The columns are orthonormal and span a constant."""
    family, z = NegativeBinomial(), offset + np.log(y.sum()) - np.logaddexp.reduce(offset)
    now = family.kernel(y, z).sum()
    for _ in range(_MOST_STEPS):
        slope, curvature = family.derivatives(y, z)
        step = basis @ np.linalg.lstsq(basis.T @ (basis * curvature[:, None]), basis.T @ slope)[0]
        if (gain := slope @ step) < 1e-3:
            break
        while (new := family.kernel(y, z + step).sum()) < now and gain > 1e-6:
            step, gain = step / 2, gain / 2
        z, now = z + step, new
    mean = np.exp(z) + 1e-12
    return 2 * now, float(np.mean((y - mean) ** 2 / (mean + family.dispersion * mean**2)))


def warn_of_missing_log(formula: Formula, design: Design, y: Array, exposure: Array) -> None:
    """A column that holds logs already looks the same, so only the fit can tell."""
    rows = slice(None, None, -(-len(y) // _MOST_ROWS))
    for offset in formula.offsets:
        values = design.frame.numbers(offset)[rows]
        is_logged = any(str(e.function).startswith("log") for e in offset.walk())
        if is_logged or values.min() <= 0 or not np.ptp(values) or not y[rows].any():
            continue
        columns = np.c_[np.ones(len(values)), design.unpenalised_columns()[rows]]
        basis, total = np.linalg.qr(columns)[0], exposure[rows]
        given = _fitted(y[rows], basis, total)[0]
        logged, dispersion = _fitted(y[rows], basis, total - values + np.log(values))
        if logged - given > _DECISIVE * max(dispersion, 1.0):
            warn(
                f"The offset {offset.label} is added to the log of the mean, and the counts fit "
                f"its log far better. If it is an exposure, write offset(log({offset.text}))."
            )
