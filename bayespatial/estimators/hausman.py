"""Whether random effects are correlated with the regressors, by a test of Hausman's kind.

If they are not, the slopes between the groups agree with those within them.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc

from bayespatial.base.arrays import Array, Values
from bayespatial.base.errors import listing
from bayespatial.equation.correlated import uncontrolled
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.absorbed import with_absorbed
from bayespatial.gaussian.covariance import homoskedastic, wald
from bayespatial.terms.projection import Projection
from bayespatial.terms.rank import independent

LEVEL = 0.01


def _slopes(columns: Array, response: Array, df: int) -> tuple[Array, Array]:
    sizes = np.linalg.norm(columns, axis=0)
    influence = np.linalg.pinv(columns / sizes) / sizes[:, None]
    left = response - columns @ (slopes := influence @ response)
    return slopes, homoskedastic(influence, left @ left / df)


def contrast(columns: Array, residuals: Array, codes: Array, share: float) -> tuple[float, Array]:
    """The p-value, and each column's gap in standard errors. `share` is tau^2 / sigma^2."""
    groups, gaps = Projection([codes]), np.zeros(columns.shape[1])
    within = groups.within(both := np.c_[columns, residuals])
    means = np.c_[np.ones(groups.size), groups.coefficients(both - both.mean(axis=0))]
    means[:, 1:-1] *= np.ptp(means[:, 1:-1], axis=0) > 1e-7 * columns.std(axis=0)
    means /= np.sqrt(share + 1 / groups.counts)[:, None]
    varies = independent(within[:, :-1], within[:, :0])
    differs = np.r_[True, independent(means[:, 1:-1], means[:, :1])]
    tested = varies & differs[1:]
    df = (groups.n - groups.size - varies.sum(), groups.size - differs.sum())
    if not tested.any() or min(df) < 3:
        return 1.0, gaps
    inner = _slopes(within[:, :-1][:, varies], within[:, -1], df[0])
    outer = _slopes(means[:, :-1][:, differs], means[:, -1], df[1])
    first, second = tested[varies], np.r_[False, tested][differs]
    gap = outer[0][second] - inner[0][first]
    covariance = inner[1][np.ix_(first, first)] + outer[1][np.ix_(second, second)]
    gaps[tested] = gap / np.sqrt(covariance.diagonal())
    return float(fdtrc(tested.sum(), df[1], wald(gap, covariance) / tested.sum())), gaps


def correlated_effects(spec: Spec, values: Values) -> Iterator[str]:
    """A sentence for each re() term that has no controls, and fails the test."""
    design = spec.design
    effects = [(b, w) for b, w in design if b in uncontrolled(design)]
    linear = [
        j
        for b, w in design
        if b.copies == 1 and b.expressions
        for j in np.r_[w]
        if design.unpenalised[j]
    ]
    if not (effects and linear):
        return
    mean = {name: draws.mean(axis=0, keepdims=True) for name, draws in values.items()}
    mean = with_absorbed(spec, mean, drawn=False) if spec.unseen else mean
    seen, within = spec.seen, spec.seen_design.within
    columns = design.unpenalised_columns()[seen][:, np.cumsum(design.unpenalised)[linear] - 1]
    labels = np.repeat([b.label for b in design.blocks], [b.size for b in design.blocks])[linear]
    for block, where in effects:
        b = spec.weights_on_columns(values).mean(axis=0, keepdims=True)
        b[:, where] = 0.0
        left = spec.unlagged(mean) - spec.offset() - design.fitted(b) - spec.controls(mean)
        tau = mean["tau"][0, design.penalty_names.index(block.label)] if "tau" in mean else 0.0
        codes, share = block.margins[0].inputs(design.frame), (tau / mean["sigma"][0]) ** 2  # type: ignore[attr-defined]
        codes = np.unique(codes[seen], return_inverse=True)[1]
        p_value, gaps = contrast(within(columns), within(left[0, seen]), codes, share)
        if p_value < LEVEL:
            names = listing(dict.fromkeys(labels[np.abs(gaps) >= min(2.0, np.abs(gaps).max())]))
            yield (
                f"The effects of {block.label} are correlated with the regressors: the slopes of "
                f"{names} differ between the groups and within them (Hausman's p = {p_value:.1g}). "
                f"Those slopes are biased, and their intervals miss. Write fe{block.label[2:]} "
                "instead."
            )
