"""Partly centred coordinates for the penalised coefficients of the noise's log scale.

The model has them as standard scores times a sd, tau. Where the rows pin that product, scores and
tau lie on a thin curved ridge; and the coefficients themselves make a funnel where they do not. So
each is measured from its mean given tau, in its sd given tau, both by a normal approximation. That
is a change of variables, whose quality affects only the sampler's speed.
"""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.noise.base import Scores
from bayespatial.priors.parameter import Parameter, whole_values
from bayespatial.samplers.density import Density


class PartlyCentred(Density):
    """The same values and the same prior, on other coordinates than PyMC's."""

    def __init__(self, parameters: list[Parameter], scores: Scores) -> None:
        super().__init__(parameters)
        self._tau, self._where = scores.tau, self.slices[scores.name]
        totals = scores.penalties.sum(axis=0)
        self._shares, information = scores.penalties / totals, scores.information
        information = information / np.sqrt(np.outer(totals, totals))
        # Coefficients whose priors scale together can be rotated, to axes that suit every tau.
        self._information, self._axes = np.zeros(len(totals)), np.zeros(information.shape)
        kinds = np.unique(self._shares.round(9), axis=1, return_inverse=True)[1].ravel()
        for kind in np.unique(kinds):
            block = np.ix_(members := kinds == kind, members)
            values, self._axes[block] = np.linalg.eigh(information[block])
            self._information[members] = np.maximum(values, 0)
        self._pull = np.zeros(len(totals))  # the log likelihood's slope at 0, along the axes
        self._is_tuned = False

    def _conditional(self, points: Array) -> tuple[Array, Array]:
        """Along the axes: the scores' means for each unit of pull, and their sds."""
        tau = whole_values([self._tau], super().constrain(points))[self._tau.name]
        prior_variances = 1 / (tau**-2.0 @ self._shares)
        variances = 1 / (1 + prior_variances * self._information)
        return np.sqrt(prior_variances) * variances, np.sqrt(variances)

    @np.errstate(all="ignore")
    def _uncentred(self, points: Array) -> tuple[Array, Array]:
        """PyMC's coordinates, and the log of the Jacobian."""
        (gains, sds), out = self._conditional(points), points.copy()
        rotated = gains * self._pull + sds * (points[:, self._where] @ self._axes)
        out[:, self._where] = rotated @ self._axes.T
        return out, np.log(sds).sum(axis=1)

    def at(self, points: Array) -> tuple[Values, Array]:
        points, log_jacobian = self._uncentred(points)
        values, log_density = super().at(points)
        return values, log_density + log_jacobian

    def constrain(self, points: Array) -> Values:
        return super().constrain(self._uncentred(points)[0])

    @np.errstate(all="ignore")
    def unconstrain(self, values: Values) -> Array:
        gains, sds = self._conditional(points := super().unconstrain(values))
        rotated = (points[:, self._where] @ self._axes - gains * self._pull) / sds
        points[:, self._where] = rotated @ self._axes.T
        return points

    def retune(self, mode: Values) -> bool:
        """Only once, so that points that were found after it keep their meaning."""
        if self._is_tuned:
            return False
        gains = self._conditional(point := super().unconstrain(mode))[0]
        self._pull, self._is_tuned = (point[:, self._where] @ self._axes / gains)[0], True
        return True
