"""The clustered covariance of a latent model, from a run of expectation propagation at its mode.

A row's score is its expected innovation, given all the outcomes, times that innovation's slope.
Those of neighbours are dependent even where the model holds, so the clusters' scores alone are no
sandwich. Their variance is divided by what the model's own errors would give it, which is found by
simulation under the run's sites. That design effect multiplies the data's information.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import take
from bayespatial.base.parallel import generator
from bayespatial.gaussian import clustered
from bayespatial.gaussian.covariance import Clusters, inverse, mapped
from bayespatial.gaussian.draw_map import Charts
from bayespatial.gaussian.interpolated import STEP
from bayespatial.gaussian.propagation import Propagated
from bayespatial.gaussian.sandwich import mapped_parameters, means_of
from bayespatial.gaussian.sparse_field import GivenParameters
from bayespatial.numerics.cholesky import Cholesky
from bayespatial.terms.projection import indicators

_SIMULATED_CLUSTERS, _FEWEST_SIMULATIONS = 6000, 16
_UNSEEN = 1e-3  # a share of the information, below which the clusters' scores say nothing of it


def _columns(given: GivenParameters) -> Array:
    """Those of the outcome's equation, and below them each first stage's."""
    stack, values = given.field.stack, given.values
    plain, out = stack.n_plain, [given.columns]
    for stage, (mapping,) in zip(stack.spec.stages, stack.maps(values)[1:]):
        first = given.field.whole[0][:, plain:] @ mapping / values[stage.sigma.name][0]
        out.append(np.pad(first, ((0, 0), (plain, 0))))
    return np.vstack(out)


def has_scores(run: Propagated) -> Array:
    """By b. A group's own effect rests on too few clusters, and so only follows the others."""
    main, order = run.field.spec.main, run.field.stack.order
    effects = [j for p in main.parts if p.label.startswith("re(") for j in np.r_[p.coefficients]]
    return ~np.isin(order, effects) | run.field.core.is_unpenalised


class _Scores:
    """Of some parameters a and then of b. `near` has each a in turn moved by its `steps`."""

    def __init__(self, run: Propagated, near: Values, steps: Array) -> None:
        self._run, given, spec = run, run.given, run.field.spec
        self._n, self._design = spec.n, _columns(given)[:, :-1]
        self._scored = self._design[:, has_scores(run)]
        self.errors, operator = self._innovations(given), spec.operator
        moved = [GivenParameters(run.field, take(near, slice(j, j + 1))) for j in range(len(steps))]
        self._slopes = [(self.errors - self._innovations(m)) / h for m, h in zip(moved, steps)]
        thetas = [operator.theta(m.values)[0] - operator.theta(given.values)[0] for m in moved]
        self._links = [operator.links(theta / step) for theta, step in zip(thetas, steps)]
        self._inverse = operator.inverse(given.values)

    def _innovations(self, given: GivenParameters) -> Array:
        joint = self._run.joint
        out = _columns(given) @ joint.combination[:, :1]
        out[: self._n] += given.operator @ joint.of_x[:, :1]
        return out

    def simulated(self, size: int) -> Iterator[Array]:
        """Expected innovations, if the sites were data from the model: what a fit leaves."""
        run, rng, n = self._run, generator(0), self._n
        field, given, joint = run.field, run.given, run.joint
        entries = field.ridges(given.values)[0] @ field.prior_entries
        entries[field.diagonal] += run.sites.precision
        on_diagonal = field.rows == field.cols
        entries += 1e-9 * on_diagonal * (entries + given.entries)
        half = sp.csr_array(
            (entries / (1 + on_diagonal), (field.rows, field.cols)), (field.size,) * 2
        )
        others, precision = Cholesky(field.pattern, entries[None]), half + half.T
        follows, spread = joint.follows[:, :-1], joint.of_b[:, 1:]
        for some in blocks(size, len(self._design), 2**21):
            width = len(range(size)[some])
            errors = rng.standard_normal((len(self._design), width))
            on_x = precision @ others.backward(rng.standard_normal((1, field.size, width)))[0]
            on_x += given.operator.T @ errors[:n]
            on_b = rng.standard_normal((len(spread), width)) * given.prior_precision[:, None] ** 0.5
            on_b += self._design.T @ errors + follows.T @ on_x
            b = np.linalg.solve(joint.precision, on_b)
            x = joint.factor.backward(joint.factor.forward(on_x[None]))[0] + follows @ b
            errors -= self._design @ b
            errors[:n] -= given.operator @ x
            yield errors

    def by_row(self, errors: Array) -> Iterator[Array]:
        """Rows by parameters, for each column of errors. The lags move with those."""
        n, of_a = self._n, []
        moves = self._inverse((errors - self.errors)[:n], False) if self._links else errors[:n]
        for slope, links in zip(self._slopes, self._links):
            scores = slope * errors
            scores[:n] += (links @ moves) * errors[:n]
            scores[:n] -= scores.sum(axis=0) / n  # the Jacobian's part, and the fit's
            of_a.append(scores)
        for j in range(errors.shape[1]):
            yield np.column_stack([*(s[:, j] for s in of_a), self._scored * errors[:, [j]]])


def _power(matrix: Array, power: float, floor: float = 0.0) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * (np.maximum(values, 0) + floor) ** power) @ vectors.T


def clustered_covariance(
    run: Propagated,
    near: Values,
    steps: Array,
    textbook: Array,
    prior: Array,
    groupings: Sequence[Clusters],
) -> Array:
    """Of some parameters a and then of b, from the `textbook`'s. No variance falls below that's.

    Row j of the completed values `near` is the run's own with a_j larger by the small `steps[j]`.
    `prior` is the precision of a's prior, which keeps its weight, as b's does.
    """
    n, scores = run.field.spec.n, _Scores(run, near, steps)
    found, copies = clustered.partitions(groupings, n), len(scores.errors) // n
    sums = [indicators(np.tile(p.codes, copies), p.codes.max() + 1).T for _, p in found]
    means = means_of(run.field.stack)[:, has_scores(run)]
    reported, is_first = clustered.with_means(len(textbook), means)
    root, least = np.linalg.cholesky(textbook), mapped(reported, textbook).diagonal()
    to_reported = (reported @ root).T / np.sqrt(least)
    size = max(_SIMULATED_CLUSTERS // min(s.shape[0] for s in sums), _FEWEST_SIMULATIONS)
    # All is in units in which the textbook's covariance is the identity.
    expected = np.zeros((len(sums), *root.shape))
    shares = [np.zeros((s.shape[0], len(reported))) for s in sums]
    for rows in (rows for errors in scores.simulated(size) for rows in scores.by_row(errors)):
        for summed, meat, share in zip(sums, expected, shares):
            by_cluster = (summed @ rows) @ root
            meat += by_cluster.T @ by_cluster / size
            share += (by_cluster @ to_reported) ** 2
    rows, eye = next(scores.by_row(scores.errors)), np.eye(len(root))
    priors = block_diag(prior, np.diag(run.given.prior_precision[has_scores(run)]))
    of_data = root @ _power(eye - mapped(root.T, priors.reshape(root.shape)), 0.5)
    robust = np.zeros(root.shape)
    for (sign, _), summed, meat, share in zip(found, sums, expected, shares):
        by_cluster = (summed @ rows) @ root
        effect = mapped(_power(meat, -0.5, _UNSEEN), by_cluster.T @ by_cluster - meat)
        robust += sign * (part := textbook + mapped(of_data, effect))
        clusters = clustered.effective_clusters(share.sum(axis=0), (share**2).sum(axis=0))
        fitted = mapped(reported @ of_data, effect + eye).diagonal()
        wider = clustered.allowance(np.maximum(clusters, 2), 1000) / (1 - 1 / clusters.clip(2))
        variances = mapped(reported, part).diagonal()
        least = np.maximum(least, (variances + fitted * (wider - 1)) * (sign > 0))
    return clustered.raised_in_turn(clustered.repaired(robust), textbook, reported, least, is_first)


def widened(
    run: Propagated,
    charts: Charts,
    textbook: Array,
    groupings: Sequence[Clusters],
    prior_of: Callable[[Charts, Array], Array] = lambda charts, sds: np.diag(0 * sds),
) -> tuple[Array, Array]:
    """The same for any charts, and which of them and of b have scores. The rest only follow.

    `prior_of` gives the precision of the prior of those that have, given their sds.
    """
    spec = run.field.spec
    values = {
        name: run.given.values[name] for name in ("sigma", *(p.name for p in spec.parameters))
    }
    names = {parameter.name for parameter in mapped_parameters(spec)}
    scored = Charts([chart for chart in charts.charts if chart.parameter.name in names])
    is_scored = np.r_[np.ones(charts.size, dtype=bool), has_scores(run)]
    is_scored[: charts.size] = [
        c.parameter.name in names for c in charts.charts for _ in range(c.size)
    ]
    steps, block = np.full(scored.size, STEP), np.ix_(is_scored, is_scored)
    near = scored.written(values, scored.read(values) + np.diag(steps))
    prior = prior_of(scored, textbook[block].diagonal()[: scored.size] ** 0.5)
    near = spec.completed(near) if scored.size else near
    wider = clustered_covariance(run, near, steps, textbook[block], prior, groupings)
    following = textbook[:, is_scored] @ inverse(textbook[block])
    return textbook + mapped(following, wider - textbook[block]), is_scored
