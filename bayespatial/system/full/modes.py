"""Where the full likelihood's posterior lies.

It is 0 where det(I - Lambda) is, so NUTS stays on the side where it starts, and the equations with
their roles swapped are a second mode. So the cross-effects are first explored as a whole, by
tempering, in the model with constant coefficients and normal errors. All else is profiled out:
integrated over vague priors, it would favour a mode for having large errors, against the
instruments.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import t as student
from scipy.stats import truncnorm

from bayespatial.base.arrays import Array
from bayespatial.priors.prior import Prior
from bayespatial.system.equation import Equation
from bayespatial.system.full.form import LINK_SDS

PARTICLES, MOVES = 1000, 5


class Modes:
    """`particles` are draws of the cross-effects, which `cells` places in Lambda."""

    def __init__(self, equations: Sequence[Equation], priors: Mapping[str, Prior]) -> None:
        responses = [e.response for e in equations]
        pairs = [(j, responses.index(v)) for j, e in enumerate(equations) for v in e.endogenous]
        self.cells = tuple(np.array(pairs, dtype=int).reshape(-1, 2).T)
        self.labels = [f"{equations[j].name}: {responses[k].label}" for j, k in pairs]
        self.y = np.column_stack([e.y for e in equations])
        bases = [np.linalg.qr(e.exogenous_matrix(e.constant))[0] for e in equations]
        self._owner = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
        self._x = np.hstack(bases)
        centres = self.y.mean(axis=0) * all(e.design.intercept is not None for e in equations)
        y = self.y - centres
        self._xx, self._xy, self._yy = self._x.T @ self._x, self._x.T @ y, y.T @ y
        sds, limits = self.y.std(axis=0), []
        for (j, k), label in zip(pairs, self.labels):
            usual = Prior("Normal", 0, LINK_SDS * sds[j] / sds[k])
            prior = priors.get(label, usual)
            shape = prior if "Normal" in prior.family and "mu" in prior.parameters else usual
            limits.append([shape.parameters["mu"], shape.parameters["sigma"], *prior._support])
        mean, sd, low, high = np.reshape(limits, (-1, 4)).T
        self._prior = truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
        self.particles = self._tempered(np.random.default_rng(0)) if pairs else np.empty((1, 0))

    def operators(self, points: Array) -> Array:
        """I - Lambda at each."""
        out = np.tile(np.eye(self.y.shape[1]), (len(points), 1, 1))
        out[:, self.cells[0], self.cells[1]] = -points
        return out

    def fitted(self, points: Array) -> tuple[Array, Array]:
        """The profile log likelihood, and the errors' covariance."""
        operator, (n, size), owner = self.operators(points), self.y.shape, self._owner
        member, turned = np.eye(size)[owner], operator.swapaxes(1, 2)
        xy, yy = self._xy @ turned, operator @ self._yy @ turned
        b = (xy * member).sum(axis=2)
        for is_last in (False, False, True):  # feasible GLS
            slopes = (b[..., None] * member).swapaxes(1, 2)
            cross = slopes @ xy
            covariance = (
                yy - cross - cross.swapaxes(1, 2) + slopes @ self._xx @ slopes.swapaxes(1, 2)
            )
            covariance = (covariance + 1e-12 * yy * np.eye(size)) / n
            if not is_last:
                precision = np.linalg.inv(covariance)[:, owner]
                gram = precision[:, :, owner] * self._xx
                b = np.linalg.solve(gram, (precision * xy).sum(axis=2)[..., None])[..., 0]
        out = n * (np.linalg.slogdet(operator)[1] - np.linalg.slogdet(covariance)[1] / 2)
        return np.nan_to_num(out, nan=-1e100), covariance

    def _log_posterior(self, points: Array) -> Array:
        return self.fitted(points)[0] + self._prior.logpdf(points).sum(axis=1)

    def _two_stage(self) -> Any:
        """Around 2SLS, drawn towards the priors where the instruments say little."""
        basis, (mean, variance) = orth(self._x), self._prior.stats()
        centre, sd = np.empty((2, len(mean)))
        for j in np.unique(self.cells[0]):
            at, x = self.cells[0] == j, self._x[:, self._owner == j]
            y = self.y - x @ (x.T @ self.y)
            regressors, noise = y[:, self.cells[1][at]], y[:, j].var()
            seen = regressors.T @ basis
            for _ in range(MOVES):  # strong feedback makes y vary far more than its noise
                covariance = np.linalg.inv(seen @ seen.T / noise + np.diag(1 / variance[at]))
                centre[at] = covariance @ (seen @ (y[:, j] @ basis) / noise + (mean / variance)[at])
                noise = min(noise, (y[:, j] - regressors @ centre[at]).var())
            sd[at] = np.sqrt(np.diag(covariance))
        return student(3, centre, 2 * sd)

    def _tempered(self, rng: np.random.Generator) -> Array:
        """From the priors and 2SLS in equal parts, since the right mode may be very narrow."""
        parts, shape = (self._prior, self._two_stage()), (PARTICLES // 2, len(self.labels))

        def heights(points: Array) -> Array:
            """The log density at the start, and how much higher it is at the end."""
            first = np.logaddexp(*(part.logpdf(points).sum(axis=1) for part in parts))
            return np.c_[first, np.maximum(self._log_posterior(points) - first, -1e100)]

        def spare(step: float) -> float:
            weights = softmax(step * (found[:, 1] - found[:, 1].max()))
            return 1 / (weights @ weights) - 0.4 * PARTICLES

        points = np.vstack([part.rvs(shape, random_state=rng) for part in parts])
        found, left = heights(points), 1.0
        while left > 0:
            step = left if spare(left) > 0 else brentq(spare, 1e-14, left, xtol=1e-14)
            kept = rng.choice(PARTICLES, PARTICLES, p=softmax(step * found[:, 1]))
            points, found, left = points[kept], found[kept], left - step
            for _ in range(MOVES):  # differences of particles, at sizes that suit one mode or all
                gaps = rng.permutation(points) - rng.permutation(points)
                moved = points + gaps * np.minimum(10 ** rng.uniform(-2, 0.5, (PARTICLES, 1)), 1)
                there = heights(moved)
                taken = -rng.standard_exponential(PARTICLES) < (there - found) @ [1, 1 - left]
                points[taken], found[taken] = moved[taken], there[taken]
        return points

    def regions(self, points: Array) -> Array:
        """0 where det(I - Lambda) > 0, which is one piece. The rest goes by the effects' signs."""
        signs = 1 + (points > 0) @ 2.0 ** np.arange(points.shape[1])
        return np.where(np.linalg.det(self.operators(points)) > 0, 0, signs)

    def best(self) -> Array:
        """The likeliest particle of the region that holds the most."""
        _, regions = np.unique(self.regions(self.particles), return_inverse=True)
        points = self.particles[regions == np.bincount(regions).argmax()]
        return points[np.argmax(self._log_posterior(points))]

    def missed(self, draws: Array) -> Array:
        """The particles in regions that these draws never visit, or far beyond them."""
        is_far = np.abs(self.particles - draws.mean(axis=0)) > np.ptp(draws, axis=0)
        is_apart = ~np.isin(self.regions(self.particles), self.regions(draws))
        return self.particles[is_far.any(axis=1) | is_apart]
