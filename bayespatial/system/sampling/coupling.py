"""Joins the factors' draws, so that equations err together as their estimating functions do.

Near its centre, a factor's draw is H^-1 J' n: the response of its estimates to standard normal
noise n in each row's errors and in each prior, where J has the slopes of those, and H = J'J. The
factors were sampled apart, so their noises are independent. But two equations' errors in one row
are correlated, and so are their effects of one group. So we draw the noise behind each draw, give
those parts of it the correlation that the residuals show, and move the draw by the change. Each
factor keeps its mean and covariance, and two factors gain the covariance of their estimates.

Weak instruments make a cross-effect far from normal, and a prior can do so to any coefficient.
These take part by their ranks, so that their draws keep their values and only change their order.
"""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import ndtri

from bayespatial.base.arrays import Array, Sparse, Values, blocks, spans
from bayespatial.base.progress import Progress
from bayespatial.numerics.cholesky import Cholesky, Pattern
from bayespatial.system.factors import Factor
from bayespatial.system.parameters import Parameters
from bayespatial.system.sampling.blocks import errors_of, fitted, whitened
from bayespatial.system.sampling.layout import columns_of, shrinkage_of

_ROWS = "rows"
_PRIOR_GROUPS = 3  # an LKJ prior with eta = 2 shrinks a correlation as so many more groups would
# By rows and by grouping: each is a matrix that picks a structural error out of a factor's noise.
_Channels: TypeAlias = dict[Hashable, list[Sparse]]


class _Linearised:
    """One factor about its centre. `deviations` are its draws, as near to normal as we can."""

    def __init__(self, factor: Factor, parameters: Parameters, values: Values) -> None:
        self.factor, self.means = factor, [r.mean for r in factor.regressions]
        self.spans = spans(mean.size for mean in self.means)
        held = factor.inheriting([parameters.coefficients(values, p) for p in self.means], -1)
        self.deviations = np.hstack(held)
        self.centre = self.deviations.mean(axis=0)
        self.deviations -= self.centre
        names = [name if free else "" for m in self.means for name, free in zip(m.names, m.fixed)]
        self._odd = np.array([bool(n) and parameters.priors[n].family != "Normal" for n in names])
        extra = np.zeros(len(names))
        self._linearise(parameters, values, extra)
        if self._odd.any():  # normal priors stand in for the others, and give the same variances
            found = self.deviations[:, self._odd].var(axis=0)
            extra[self._odd] = np.maximum(1 / found - 1 / self._variances(self._units()), 0)
            self._linearise(parameters, values, extra)
        self._shares: dict[int, Array] = {}
        self._bend(-1)
        self._to_ranks()

    def _linearise(self, parameters: Parameters, values: Values, extra: Array) -> None:
        factor, data, priors = self.factor, columns_of(self.factor), shrinkage_of(self.factor)
        (size, n), fit = data.y.shape, fitted(data, self.centre)
        noises = [r.noise for r in factor.regressions]
        scales = np.exp([p.matrix() @ parameters.coefficients(values, p).mean(0) for p in noises])
        scores, information = errors_of(fit) / scales, 1.0
        if factor.student:
            nu = np.median(values["nu"][:, parameters.position(factor)])
            information = (nu + size) / (nu + size + 2)
            scores *= (nu + size) / (nu + np.square(scores).sum(axis=0))
        taus = [
            values["tau"][:, t] for p, *_, t in parameters.spans() if p in self.means and t.stop
        ]
        squares = np.concatenate([np.zeros(0), *(np.mean(tau**2, axis=0) for tau in taus)])
        roots = np.sqrt(priors.precision + extra + 1 / squares @ priors.penalties)
        slopes = whitened(data, fit, np.sqrt(information) / scales, np.arange(len(data.owner)))[:-1]
        index = np.hstack([span.start + mean.index for span, mean in zip(self.spans, self.means)])
        columns, rows = np.nonzero(slopes)
        cells = slopes[columns, rows], (rows, index[rows % n, columns])
        of_rows = sparse.csr_array(cells, shape=(size * n, len(roots)))
        self.jacobian = sparse.vstack([of_rows, sparse.diags_array(roots)], "csr")
        normal = sparse.csr_array(self.jacobian.T @ self.jacobian)
        pattern = Pattern(normal)
        self._roots = Cholesky(pattern, pattern.entries(normal)[None])
        if np.isnan(self._roots.logdet).any():
            raise np.linalg.LinAlgError("A posterior precision is not positive definite.")
        self.scores = np.r_[scores.ravel(), roots * (priors.mean - self.centre)]

        loadings = np.zeros((size, size, n))  # of each residual on the independent errors
        for r in range(size):
            loadings[r, r] = scales[r]
            loadings[r] += np.einsum("kn,ksn->sn", fit.slopes[r], loadings)
        self.channels: _Channels = {
            _ROWS: self._picking(np.arange(size * n).reshape(size, n), loadings[-1])
        }
        self._add_groupings(size * n, fit.averages[-1], roots)

    def _picking(self, positions: Array, loadings: Array) -> list[Sparse]:
        """With a first stage, the one structural error; else each regression's independent one."""
        width, levels = self.jacobian.shape[0], np.arange(positions.shape[1])
        if self.factor.is_instrumented:
            weights = [loadings / np.linalg.norm(loadings, axis=0)]
        else:
            weights = [np.outer(own, np.ones(len(levels))) for own in np.eye(len(positions))]
        cells = np.tile(levels, len(positions)), positions.ravel()
        return [sparse.csr_array((w.ravel(), cells), shape=(len(levels), width)) for w in weights]

    def _add_groupings(self, start: int, averages: Array, roots: Array) -> None:
        found: dict[Hashable, dict[int, Array]] = {}
        for r, (mean, whole) in enumerate(zip(self.means, self.spans)):
            for part, span in zip(mean.parts, mean.spans):
                if part.role == "exogenous" and part.batch not in (None, "smooth") and part.block:
                    found.setdefault(part.batch, {})[r] = whole.start + np.r_[span]
        shares = np.r_[averages[:-1], 1.0]
        for grouping, own in found.items():
            positions = np.array(list(own.values()))
            loadings = shares[list(own), None] / roots[positions]
            self.channels[grouping] = self._picking(start + positions, loadings)

    def solve(self, right: Array) -> Array:
        """H^-1 right."""
        return self._roots.backward(self._roots.forward(right[None]))[0]

    def _bend(self, sign: int) -> None:
        """Linear terms hold rho_bar times their first stage, of which J has only the tangent.

        A tight prior lets a term hold less of that, so the share is read off the draws.
        """
        own, odd = self.deviations[:, self.spans[-1]], self._odd[self.spans[-1]]
        for control in self.factor.regressions[-1].controls:
            (source, target), k = control.linear, control.source
            bent = (own @ control.average)[:, None] * self.deviations[
                :, self.spans[k].start + source
            ]
            if sign < 0:
                share = (bent * own[:, target]).sum(axis=0) / (np.square(bent).sum(axis=0) + 1e-300)
                self._shares[k] = np.clip(share, 0, 1) * ~odd[target]
            own[:, target] += sign * self._shares[k] * bent

    def _units(self) -> Array:
        """A column that picks each coefficient whose prior is not normal."""
        return 1.0 * (np.arange(len(self._odd))[:, None] == np.flatnonzero(self._odd))

    def _variances(self, columns: Array) -> Array:
        return (columns * self.solve(columns)).sum(axis=0) if columns.size else np.zeros(0)

    def _to_ranks(self) -> None:
        mean, self._ranked = self.means[-1], self._units()
        for k in range(len(self.means) - 1 if self.factor.is_instrumented else 0):
            average = np.zeros(len(self.centre))
            average[self.spans[-1]] = mean.matrix(mean.link(k)).mean(axis=0)
            if not average[self._odd].any():
                self._ranked = np.c_[self._ranked, average]
        effects = self.deviations @ self._ranked
        sizes = np.linalg.norm(effects, axis=0) + 1e-300
        self._sorted = np.sort(effects, axis=0)
        self._carried = np.linalg.pinv(effects / sizes) @ self.deviations / sizes[:, None]
        sds = np.sqrt(self._variances(self._ranked))
        self._put(np.outer(ndtri((np.arange(len(effects)) + 0.5) / len(effects)), sds))

    def _put(self, ascending: Array) -> None:
        """Give what is ranked these values, in the order of its ranks. The rest follows."""
        effects = self.deviations @ self._ranked
        placed = np.take_along_axis(ascending, effects.argsort(axis=0).argsort(axis=0), axis=0)
        self.deviations += (placed - effects) @ self._carried

    def coefficients(self) -> list[Array]:
        self._put(self._sorted)
        self._bend(1)
        return self.factor.inheriting([self.centre[s] + self.deviations[:, s] for s in self.spans])


def _mixing(scores: list[Array], are_groups: bool) -> Array:
    """The root of the channels' correlations, less I. Those of one factor stay independent."""
    stacked = np.vstack(scores)
    stacked = stacked / (np.linalg.norm(stacked, axis=1, keepdims=True) + 1e-300)
    between = stacked @ stacked.T * (1 - block_diag(*(np.ones((len(s),) * 2) for s in scores)))
    between *= stacked.shape[1] / (stacked.shape[1] + _PRIOR_GROUPS * are_groups)
    values, vectors = np.linalg.eigh(between)
    values /= max(1.0, -values.min())
    return vectors * (np.sqrt(1 + values) - 1) @ vectors.T


def coupled(parameters: Parameters, values: Values, seed: int) -> Values:
    """`beta` and `u` of the joint posterior, from draws in which the factors are independent."""
    factors = [_Linearised(factor, parameters, values) for factor in parameters.factors]
    rng, draws, mixings = np.random.default_rng(seed), len(values["beta"]), []
    for key in dict.fromkeys(key for f in factors for key in f.channels):
        members = [(j, f.channels[key]) for j, f in enumerate(factors) if key in f.channels]
        if len(members) > 1:
            scores = [np.array([pick @ factors[j].scores for pick in own]) for j, own in members]
            picks = [(j, pick) for j, own in members for pick in own]
            mixings.append((picks, _mixing(scores, key != _ROWS)))
    with Progress("Joining the equations", draws) as progress:
        for some in blocks(draws, sum(f.jacobian.shape[0] for f in factors)):
            noises = [_noise_behind(f, f.deviations[some].T, rng) for f in factors]
            changes = [np.zeros_like(noise) for noise in noises]
            for picks, mixing in mixings:
                steps = np.tensordot(mixing, [pick @ noises[j] for j, pick in picks], 1)
                for (j, pick), step in zip(picks, steps):
                    changes[j] += pick.T @ step
            for f, change in zip(factors, changes):
                f.deviations[some] += f.solve(f.jacobian.T @ change).T
            progress(noises[0].shape[1])
    theta = {p: parameters.coefficients(values, p) for p in parameters.predictors}
    for f in factors:
        theta |= zip(f.means, f.coefficients())
    packed = parameters.pack(list(theta.values()), [np.empty(0)])
    return {name: packed[name] for name in ("beta", "u") if packed[name].size}


def _noise_behind(factor: _Linearised, deviations: Array, rng: np.random.Generator) -> Array:
    """A draw of n given H^-1 J' n."""
    fresh = rng.standard_normal((factor.jacobian.shape[0], deviations.shape[1]))
    return fresh + factor.jacobian @ (deviations - factor.solve(factor.jacobian.T @ fresh))
