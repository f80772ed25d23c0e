"""Proposal distributions for the independence sampler, fitted to weighted draws."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse.linalg import lsqr
from scipy.special import gammaln, ndtr

from bayespatial.base.arrays import Array, log_sum

_MOST_FITTED = 4000  # EM on more points than this costs more than the density did


class Proposal(Protocol):
    def draw(self, size: int, rng: np.random.Generator) -> Array: ...

    def log_density(self, points: Array) -> Array: ...


class Student:
    """A multivariate t."""

    def __init__(self, centre: Array, covariance: Array, df: float) -> None:
        self.centre, self.covariance, self.df = centre, covariance, df
        self._root = np.linalg.cholesky(covariance + 1e-10 * np.diag(covariance.diagonal()))
        self._inverse = np.linalg.inv(self._root)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((size, len(self.centre))) @ self._root.T
        return self.centre + normal / np.sqrt(rng.chisquare(self.df, size) / self.df)[:, None]

    def log_density(self, points: Array) -> Array:
        size, df = len(self.centre), self.df
        standard = (points - self.centre) @ self._inverse.T
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(np.pi * df)
        constant -= np.log(self._root.diagonal()).sum()
        return constant - (df + size) / 2 * np.log1p(np.einsum("ij,ij->i", standard, standard) / df)


@dataclass
class Blend:
    """A mixture of proposals."""

    parts: list[Proposal]
    shares: Array

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(size, self.shares / self.shares.sum())
        return rng.permutation(np.vstack([p.draw(c, rng) for p, c in zip(self.parts, counts)]))

    def weighted_log_densities(self, points: Array) -> Array:
        shares = np.log(self.shares / self.shares.sum())
        return np.array([part.log_density(points) for part in self.parts]) + shares[:, None]

    def log_density(self, points: Array) -> Array:
        return log_sum(self.weighted_log_densities(points))


@dataclass
class Separable:
    """One proposal for the first coordinates, and an independent one for the rest."""

    first: Proposal
    rest: Proposal
    split: int

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return np.c_[self.first.draw(size, rng), self.rest.draw(size, rng)]

    def log_density(self, points: Array) -> Array:
        first, rest = np.hsplit(points, [self.split])
        return self.first.log_density(first) + self.rest.log_density(rest)


class Warped:
    """A mixture of near-normals, each coordinate of which is bent to the target's own margin.

    The log of a smoothing parameter has a long left tail. A t pays for that once per smooth, which
    is ruinous with many of them; a margin of the right shape does not.
    """

    _SCORES = np.linspace(-2.25, 2.25, 13)
    _KNOTS = np.r_[-1e6, -8, -6, -4.5, -3.5, -2.8, _SCORES, 2.8, 3.5, 4.5, 6, 8, 1e6]

    def __init__(self, points: Array, weights: Array, parts: int, rng: np.random.Generator) -> None:
        ess = 1 / (weights**2).sum()
        self._margins = [self._margin(column, weights, ess) for column in points.T]
        self._base = normal_mixture(self._scores(points)[0], weights, parts, rng)

    def _margin(self, x: Array, weights: Array, ess: float) -> Array:
        order = np.argsort(x)
        levels = np.cumsum(weights[order]) - weights[order] / 2
        quantiles = np.interp(ndtr(self._SCORES), levels, x[order])
        trust = np.exp(-(self._SCORES**2) / 6)
        curve = np.polynomial.Polynomial.fit(self._SCORES, quantiles, 3 + 2 * (ess > 700), w=trust)
        middles = (self._KNOTS[1:] + self._KNOTS[:-1]) / 2
        slopes = curve.deriv()(np.clip(middles, -2, 2))
        slopes = np.maximum(slopes, 0.15 * np.ptp(quantiles) / np.ptp(self._SCORES))
        slopes *= np.clip(np.abs(middles) / 2.1, 1, 4)  # exponential tails beyond the draws
        rises, centre = slopes * np.diff(self._KNOTS), len(self._KNOTS) // 2
        below, above = np.cumsum(rises[:centre][::-1])[::-1], np.cumsum(rises[centre:])
        return curve(0.0) + np.r_[-below, 0.0, above]

    def _scores(self, points: Array) -> tuple[Array, Array]:
        scores, log_slope = np.empty_like(points), np.zeros(len(points))
        for j, margin in enumerate(self._margins):
            slopes = np.diff(margin) / np.diff(self._KNOTS)
            piece = np.clip(np.searchsorted(margin, points[:, j]) - 1, 0, len(slopes) - 1)
            inner = piece + (piece == 0)
            scores[:, j] = self._KNOTS[inner] + (points[:, j] - margin[inner]) / slopes[piece]
            log_slope += np.log(slopes)[piece]
        return scores, log_slope

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        pairs = zip(self._base.draw(size, rng).T, self._margins)
        return np.column_stack([np.interp(z, self._KNOTS, margin) for z, margin in pairs])

    def log_density(self, points: Array) -> Array:
        scores, log_slope = self._scores(points)
        return self._base.log_density(scores) - log_slope


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum()
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)


def regressed(scores: Array, weights: Array, log_density: Array) -> tuple[Array, Array, float]:
    """The means and sds of independent normals, by least squares on a log density near N(0, I).

    Last comes the variance that they leave in the log weights. The error of this fit shrinks with
    that variance, whereas moments are as noisy for a normal target as for any other.
    """
    size, used = scores.shape[1], weights > 0
    scores, weights = scores[used], weights[used] / weights[used].sum()
    squares = scores**2 / 2
    # A ridge holds each coordinate near the standard one, but hardly holds their common scale.
    columns = np.c_[scores, squares, squares.sum(axis=1), log_density[used] + squares.sum(axis=1)]
    columns = (columns - weights @ columns) * np.sqrt(weights)[:, None]
    ridge = size * (weights**2).sum() / 2
    fit, _, _, residual = lsqr(columns[:, :-1], columns[:, -1], np.sqrt(ridge), 1e-4, 1e-4)[:4]
    precisions = np.clip(1 - fit[size:-1] - fit[-1], 0.25, 4.0)
    return fit[:size] / precisions, precisions**-0.5, residual**2


def resampled(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Positions by systematic resampling, in order."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (rng.random() + np.arange(size)) / size * totals[-1])


def normal_mixture(points: Array, weights: Array, parts: int, rng: np.random.Generator) -> Blend:
    """Weighted EM, with each covariance shrunk towards the overall one."""
    size, ess = points.shape[1], 1 / (weights**2).sum()
    mean, overall = moments(points, weights)
    shrink = size / (size + ess)
    overall = (1 - shrink) * overall + shrink * np.diag(overall.diagonal())
    df = 30.0 + 4 * size
    if parts == 1:
        return Blend([Student(mean, overall, df)], np.ones(1))
    used = weights > 1e-3 / len(weights)
    points, weights = points[used], weights[used] / weights[used].sum()
    if len(points) > _MOST_FITTED:
        chosen, repeats = np.unique(resampled(weights, _MOST_FITTED, rng), return_counts=True)
        points, weights = points[chosen], repeats / _MOST_FITTED
    centres = points[rng.choice(len(points), parts, replace=False, p=weights)]
    blend = Blend([Student((c + mean) / 2, overall, df) for c in centres], np.ones(parts))
    for _ in range(25):
        terms = blend.weighted_log_densities(points)
        members = np.exp(terms - log_sum(terms)) * weights
        members = members[members.sum(axis=1) > 0.01]
        fitted: list[Proposal] = []
        for member in members:
            centre, covariance = moments(points, member)
            shrink = size / (size + member.sum() ** 2 / (member**2).sum())
            fitted.append(Student(centre, (1 - shrink) * covariance + shrink * overall, df))
        blend = Blend(fitted, members.sum(axis=1))
    return blend
