"""A move along the ridge on which only a first stage tells one cross-effect from another.

Given an endogenous regressor, the response depends on the instruments through the product of
their first-stage fit and rho_bar, the mean slope of one error on the other. With weak instruments
or strong endogeneity that product is known far better than its factors, and steps in one factor
at a time crawl. This move multiplies the fit by s and divides rho_bar by s, as a step on the group
of scalings (Liu and Sabatti 2000).
"""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.system.factors import Control, Factor


class RidgeStep:
    def __init__(self, control: Control, factor: Factor) -> None:
        self.stage, regressions = control.source, factor.regressions
        stage, structural = regressions[self.stage], regressions[-1]
        self.followers = [
            (r, regression.mean.matrix(own.slopes), own.average)
            for r, regression in enumerate(regressions)
            for own in regression.controls
            if own.source == self.stage
        ]
        self.first, self.second = first, second = stage.mean, structural.mean
        self.average, (self.source, self.own) = control.average, control.linear
        held = np.r_[self.source, control.inherited[0]]
        self.excluded = ~np.isin(np.arange(first.size), held)
        self.excluded[first.index[0, ~first.values.any(axis=0) & ~first.grouped]] = False
        self.fit = first.matrix(first.values * self.excluded[first.index[0]])
        self.taus = first.penalties[:, self.excluded].any(axis=1)
        self.free = np.flatnonzero(self.excluded & first.fixed)
        self.level = self._level(second.link(control.source), stage.y)

    def _level(self, link: Array, regressor: Array) -> Array | None:
        """Coefficients whose fit is minus the regressor, if the cross-effect has a free level."""
        mean = self.second
        for column in np.flatnonzero(mean.fixed[mean.index[0]] & link.all(axis=0)):
            slope = link[0, column]
            offset = mean.values[0, column] / slope - regressor[0]
            movable = mean.intercept is not None or abs(offset) < 1e-9 * regressor.std()
            if movable and np.ptp(link[:, column]) < 1e-12 * abs(slope):
                out = np.zeros(mean.size)
                out[mean.index[0, column]] = -1 / slope
                if mean.intercept is not None:
                    out[mean.intercept] = offset
                return out
        return None

    def move(
        self,
        theta: list[Array],
        tau: list[Array],
        errors: Array,
        roots: Array,
        rng: np.random.Generator,
    ) -> None:
        """Every error is linear in the share of its instruments' fit that the stage gives up."""
        slopes = np.zeros_like(errors)
        fit = slopes[self.stage] = (self.fit @ theta[self.stage].T).T
        for r, matrix, average in self.followers:
            slopes[r] = fit * (theta[r] @ average - matrix @ theta[r].T).T
        weighted = slopes * roots**2
        sums = [(weighted * other).sum(axis=(0, 2)) for other in (slopes, errors)]
        s = self._scale(theta[self.stage], tau[self.stage], theta[-1], sums, rng)
        errors += (1 - s)[:, None] * slopes

    def _scale(
        self, first: Array, tau: Array, second: Array, sums: list[Array], rng: np.random.Generator
    ) -> Array:
        """Update the coefficients and return s.

        The log likelihood is -square d^2 / 2 - cross d in d = 1 - s. That and the first stage's
        priors make a normal proposal, which the other priors and the Jacobian accept or refuse.
        """
        square, cross = sums
        sd, free = self.first.sd[self.free], first[:, self.free]
        stiffness = ((tau / self.first.tau_scale)[:, self.taus] ** 2).sum(axis=1)
        precision = square + stiffness + ((free / sd) ** 2).sum(axis=1)
        pull = square + cross + free @ (self.first.prior_mean[self.free] / sd**2)
        precision = np.maximum(precision, 1e-300)
        s = pull / precision + rng.standard_normal(len(pull)) / np.sqrt(precision)
        direction = np.tile(np.asarray(self.level), (len(s), 1))
        direction[:, self.own] += first[:, self.source]
        step = direction * ((1 / s - 1) * (second @ self.average))[:, None]
        offset = second - self.second.prior_mean
        ratio = -(step * (offset + step / 2)) @ self.second.sd**-2.0
        ratio += (len(self.free) + self.taus.sum() - 2) * np.log(np.abs(s))
        accept = rng.standard_exponential(len(s)) > -ratio
        s = np.where(accept, s, 1.0)
        second[accept] += step[accept]
        first[:, self.excluded] *= s[:, None]
        tau[:, self.taus] *= np.abs(s)[:, None]
        return s
