"""One penalised regression by REML, which can be fitted again to a resample of its rows."""

from dataclasses import dataclass

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.reference.profile import PenalisedFit, Profile
from bayespatial.terms.block import ALL, Rows
from bayespatial.terms.rank import dependent_columns


@dataclass
class Stage:
    columns: Array
    response: Array
    penalties: Array
    start: Array | None = None

    def fixed_columns(self, rows: Rows = ALL) -> Array:
        return self.columns[:, ~self.penalties.any(axis=0)][rows]

    def fit(self, rows: Rows = ALL) -> PenalisedFit:
        """The first fit leaves its optimum as the start of later ones."""
        if dependent_columns([self.fixed_columns(rows)]):
            raise BayespatialError(
                "The model is not identified: the instruments do not move the endogenous "
                "regressors apart from the other terms."
            )
        table = np.c_[self.columns, self.response][rows]
        # Beside an intercept, centring loses nothing and keeps the cross-products accurate.
        shift = np.r_[0, table[:, 1:].mean(axis=0)] * (table[:, 0] == 1).all()
        table -= shift
        gram = table.T @ table
        profile = Profile(gram[None], len(table), self.penalties)
        point = profile.maximise(self.start).point
        if self.start is None:
            # A smooth that came out straight must be free to bend in a resample.
            weight = gram.diagonal()[:-1]
            limits = [np.log((weight[row > 0] / row[row > 0]).max()) for row in self.penalties]
            self.start = np.minimum(point, limits)
        fit, uncentre = profile.fit(point), np.eye(len(shift) - 1)
        uncentre[0] -= shift[:-1]
        fit.coefficients = uncentre @ fit.coefficients
        fit.coefficients[0] += shift[-1]
        fit.covariance = uncentre @ fit.covariance @ uncentre.T
        return fit
