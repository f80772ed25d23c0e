"""Log evidences that agree with the robust intervals, for the probabilities of rival models.

The evidence takes the errors to be just as the model has them. Here the rivals are joined in a
tree by their shortest steps, and each step is corrected by what the map did to the parameters in
which its ends differ. A long step's correction is rough, so none stands between two close rivals.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from bayespatial.base.arrays import Array
from bayespatial.equation.report import reported
from bayespatial.equation.spec import Spec
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.results.comparability import row_order
from bayespatial.results.posterior import Posterior
from bayespatial.tables.ids import positions

# A step that changes both the terms and the dependence also divides the price of the terms' priors,
# which it should not. It counts as up to this much longer.
_CROOKED = 40.0


def fitted_order(first: Spec, second: Spec) -> Array | None:
    """Where the first's rows stand among the second's, unless they differ in the unseen ones."""
    if first.ids.equals(second.ids):
        return np.arange(first.n)
    order = positions(first.ids, second.ids)
    return order if first.n == second.n and (order >= 0).all() else None


def same_links(a: Dependence, b: Dependence | None, order: Array | None) -> bool:
    if order is None or not (isinstance(a, Fixed) and isinstance(b, Fixed)):
        return False
    return bool(abs(a.matrix - b.matrix[order][:, order]).max() < 1e-6 * abs(a.matrix).max())


def controls_beyond(small: Spec, large: Spec) -> Array:
    """The columns of the large model's controls that add something to the small model."""
    design, order = large.seen_design, row_order(small, large)
    blocks = [(b, where) for b, where in design if b.is_added and b.copies == 1]
    if not blocks:
        return np.zeros(0, dtype=int)
    columns = np.hstack([block.columns(design.frame) for block, _ in blocks])
    return np.r_[tuple(where for _, where in blocks)][small.seen_design.lacks(columns[order])]


def inflations(textbook: Array, robust: Array) -> Array:
    """The ratios of two sets of draws' variances, along the axes on which both are independent."""
    sds = textbook.std(axis=0) + 1e-300
    values, axes = np.linalg.eigh(np.atleast_2d(np.cov((textbook / sds).T)))
    whitening = axes[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    return np.linalg.eigvalsh(np.atleast_2d(np.cov((robust / sds @ whitening).T)))


def _weights(spec: Spec) -> list[Dependence | None]:
    return [spec.lag.weights, spec.filter.weights, spec.durbin if spec.design.has_lags else None]


def _wald(draws: pd.DataFrame) -> float:
    scaled = (draws / draws.std()).to_numpy()
    mean = scaled.mean(axis=0)
    return float(mean @ np.linalg.pinv(np.atleast_2d(np.cov(scaled.T))) @ mean)


class _Rival:
    """`dependence` and `slopes` name the parameters that drop out of the model at 0."""

    def __init__(self, fit: Posterior) -> None:
        self.spec = spec = fit.spec
        self.evidence = float(fit.info["log_evidence"])
        self.robust, self.working = (
            fit.parameter_draws().copy(),
            reported(spec, fit._working.values),
        )
        self.names = set(self.working)
        for table, values in ((self.robust, fit.draws.values), (self.working, fit._working.values)):
            for j in spec.main.added:
                table[spec.main.names[j]] = values["beta"][:, spec.main.beta.index(j)]
        self.dependence = {factor.name for factor in spec.autoregressions} & self.names
        self.slopes = {spec.main.names[j] for j in spec.main.beta} & set(self.working)

    def inflations(self, names: set[str]) -> Array:
        if not (held := sorted(names & (self.dependence | self.slopes))):
            return np.zeros(0)
        return inflations(self.working[held].to_numpy(), self.robust[held].to_numpy())

    def shares_weights(self, other: "_Rival") -> bool:
        """Whether the other has each of its matrices, in the same role."""
        order, pairs = (
            fitted_order(self.spec, other.spec),
            zip(_weights(self.spec), _weights(other.spec)),
        )
        return all(a is None or same_links(a, b, order) for a, b in pairs)


def _nested_step(small: _Rival, large: _Rival) -> tuple[float, float]:
    """By the Savage-Dickey ratio of the added parameters, as if their draws were normal."""
    added, n, gain = large.names - small.names, large.spec.n_seen, large.evidence - small.evidence
    controls = controls_beyond(small.spec, large.spec)
    added |= {large.spec.design.names[j] for j in controls}
    textbook, robust = (_wald(draws[sorted(added)]) for draws in (large.working, large.robust))
    # Far from 0, Wald's statistic overstates the likelihood ratio. That exceeds the gain in
    # evidence only by the price of the priors' width, which is seldom more than this.
    price = np.log(n) * (len(added) - len(added & large.dependence) / 2) + 2 * len(
        added & large.slopes
    )
    ratio = np.clip(n / 2 * np.log1p(textbook / n), gain, max(gain, 0) + price)
    change = (robust - textbook) * (ratio + 1) / (textbook + 2)
    return ratio, change + np.log(large.inflations(added)).sum() / 2


def _step(first: _Rival, second: _Rival) -> tuple[float, float]:
    """Its length, and what is to be added to the second's log evidence over the first's."""
    is_within = first.shares_weights(second)
    added = second.names - first.names
    is_nested = first.names < second.names and added <= second.dependence | second.slopes
    if is_within and is_nested:
        return _nested_step(first, second)
    apart, dependence = first.names ^ second.names, first.dependence | second.dependence
    is_crooked = bool(apart - dependence)
    if is_within and first.dependence == second.dependence:
        is_crooked = False
    else:
        apart |= dependence
    if not apart & (dependence | first.slopes | second.slopes):
        apart = first.names | second.names
    found = np.r_[first.inflations(apart), second.inflations(apart)]
    factor, gain = max(found.mean(), 1) if len(found) else 1, second.evidence - first.evidence
    return abs(gain) + is_crooked * _CROOKED * (1 - 1 / factor), gain / factor - gain


def robust_evidence(fits: Sequence[Posterior]) -> Array:
    """Only their differences mean anything. With textbook intervals they are the log evidences."""
    evidence = np.array([fit.info["log_evidence"] for fit in fits], dtype=float)
    if not (np.isfinite(evidence).all() and any(fit.spec.is_robust for fit in fits)):
        return evidence
    rivals = [_Rival(fit) for fit in fits]
    lengths, changes = np.zeros((2, len(fits), len(fits)))
    by_size = sorted(range(len(fits)), key=lambda j: len(rivals[j].names))
    for i, j in combinations(by_size, 2):
        length, changes[i, j] = _step(rivals[i], rivals[j])
        lengths[i, j], changes[j, i] = 1 + length, -changes[i, j]
    order, parents = breadth_first_order(minimum_spanning_tree(lengths), 0, directed=False)
    corrections = np.zeros(len(fits))
    for j in order[1:]:
        corrections[j] = corrections[parents[j]] + changes[parents[j], j]
    return evidence + corrections
