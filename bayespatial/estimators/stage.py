"""One penalised regression on columns that are held whole, as each of two steps is."""

from dataclasses import dataclass, replace

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.effects.base import Effects, Products
from bayespatial.estimators.profile import PenalisedFit, Profile
from bayespatial.terms.projection import Projection
from bayespatial.terms.rank import dependent_columns


@dataclass
class Stage:
    columns: Array
    response: Array
    penalties: Array
    absorbed: Projection | None = None
    start: Array | None = None

    def within(self, columns: Array) -> Array:
        return self.absorbed.within(columns) if self.absorbed else columns

    def resampled(self, rows: Array, absorbed: Projection | None) -> "Stage":
        return replace(
            self, columns=self.columns[rows], response=self.response[rows], absorbed=absorbed
        )

    def fixed_columns(self) -> Array:
        return self.columns[:, ~self.penalties.any(axis=0)]

    def residuals(self, coefficients: Array) -> Array:
        return self.within(self.response - self.columns @ coefficients)

    def influence(self, fit: PenalisedFit) -> Array:
        """Of the response on the coefficients, given the smoothing parameters."""
        return fit.covariance / fit.variance @ self.within(self.columns).T

    def fit(self) -> PenalisedFit:
        """The first fit leaves its optimum as the start of later ones."""
        if dependent_columns([self.within(self.fixed_columns())]):
            raise BayespatialError(
                "The model is not identified: the instruments do not move the endogenous "
                "regressors apart from the other terms."
            )
        table = self.within(np.c_[self.columns, self.response])
        # Beside an intercept, centring loses nothing and keeps the cross-products accurate.
        has_intercept = (table[:, 0] == 1).all()
        shift = np.r_[0, table[:, 1:].mean(axis=0)] * has_intercept
        table -= shift
        gram, n = table.T @ table, len(table) - (self.absorbed.rank if self.absorbed else 0)
        profile = Profile(Products(Effects(n), gram[None]), self.penalties)
        point = profile.maximise(self.start).point
        if self.start is None:
            # A smooth that came out straight must be free to bend in a resample.
            weight = gram.diagonal()[:-1]
            limits = [np.log((weight[row > 0] / row[row > 0]).max()) for row in self.penalties]
            self.start = np.minimum(point, limits)
        fit, uncentre = profile.fit(point), np.eye(len(shift) - 1)
        if has_intercept:
            uncentre[0] -= shift[:-1]
            fit.coefficients = uncentre @ fit.coefficients
            fit.coefficients[0] += shift[-1]
            fit.covariance = uncentre @ fit.covariance @ uncentre.T
        return fit
