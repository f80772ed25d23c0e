"""Scores of least squares, and variances that hold whatever the errors' covariance within clusters.

The quadratic score loses its part within clusters, whose mean rests on that covariance (Born and
Breitung 2011; Baltagi and Yang 2013). It is then uncorrelated with the linear scores.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse
from bayespatial.gaussian.clustered import partitions, repaired
from bayespatial.gaussian.covariance import Clusters

_LEAST_LEFT = 0.01  # of a cluster's variance, by the fit
_STRONGEST = 0.95  # spatial errors that are allowed for, as a share of their range


class RobustScores:
    """`fitted @ mix` is an orthonormal basis of all that the residuals `e` are free of.

    The `links` have a spectral radius of 1.
    """

    def __init__(
        self,
        e: Array,
        fitted: Sparse,
        links: Sparse,
        groupings: Sequence[Clusters],
        mix: Sparse | None = None,
    ):
        self._mix = sp.eye_array(fitted.shape[1], format="csr") if mix is None else mix
        self._e, self._fitted, self._links = e, fitted, links
        self._partitions = partitions(groupings, len(e))
        self.clusters = min(int(clusters.codes.max()) + 1 for _, clusters in self._partitions)
        cells = sp.coo_array(links + links.T)
        for clusters in groupings:
            cells.data = cells.data * (clusters.codes[cells.row] != clusters.codes[cells.col])
        self._between = cells.tocsr()
        self._stretch = self._stretches()
        self.quadratic, self.of_quadratic, self._centre = self._quadratic()

    @staticmethod
    def _sums(clusters: Clusters, values: Array) -> Sparse:
        """Clusters by rows, with each row's value in its cluster."""
        return sp.csr_array((values, (clusters.codes, np.arange(len(values)))))

    def _stretches(self) -> Array:
        """The factors that give each cluster's residuals back the variance that the fit took."""
        clusters = self._partitions[-1][1]
        sums = self._sums(clusters, self._e)
        taken = (sums @ self._fitted @ self._mix).power(2).sum(axis=1)
        taken = taken / (sums.power(2).sum(axis=1) + 1e-300)
        return np.maximum(1 - taken, _LEAST_LEFT)[clusters.codes] ** -0.5

    def _quadratic(self) -> tuple[float, float, float]:
        """e'We less its mean, its variance, and that mean.

        The sums of e_i (MBM)_ij e_j by pairs of clusters, for B = W + W', are those of B plus a
        product of two thin matrices, so nothing is dense.
        """
        both, fitted, errors = self._between, self._fitted, self._e * self._stretch
        lagged, mix, sides, centre, within = both @ fitted, self._mix, [], 0.0, 0.0
        inner = mix.T @ (fitted.T @ lagged @ mix)
        # Its upper half: the dense columns, which come last, then fill no sparse one.
        half = sp.csr_array(sp.triu(inner, 1) + sp.diags_array(inner.diagonal() / 2))
        for sign, clusters in self._partitions:
            sums = self._sums(clusters, errors)
            near = sums @ fitted @ mix
            far = near @ half - sums @ lagged @ mix
            left, right = sp.hstack([near, far], "csr"), sp.hstack([far, near], "csr")
            diagonal = left.multiply(right).sum(axis=1)
            centre, within = centre + sign * diagonal.sum() / 2, within + sign * diagonal @ diagonal
            sides.append((sign, sums, left, right))
        squares = 0.0
        for first_sign, first, left, _ in sides:
            for second_sign, second, _, right in sides:
                plain = first @ both @ second.T
                total = plain.power(2).sum() + 2 * (plain @ right).multiply(left).sum()
                total += (left.T @ left).multiply(right.T @ right).sum()
                squares += first_sign * second_sign * total
        score = self._e @ (both @ self._e) / 2 - centre
        return float(score), float(max(squares - within, 0) / 2), float(centre)

    @property
    def sensitivity(self) -> float:
        """The quadratic score's slope in the dependence, over that of equal, unclustered errors."""
        links, squares = self._links, self._e**2
        usual = (links + links.T).multiply(links).sum() * squares.mean()
        return float(self._between.multiply(links).sum(axis=0) @ squares / usual)

    def meat(self, scores: Array) -> Array:
        """The variance of the sum of some rows of scores."""
        meats = [sign * clusters.meat(scores) for sign, clusters in self._partitions]
        return repaired(np.sum(meats, axis=0))

    def of_linear(self, columns: Array, dependence: float = 0.0) -> Array:
        """The variance of columns' e, where e - dependence W e is independent between clusters."""
        term = total = columns
        steps = np.log(1e-4) / np.log(dependence) if dependence else 0
        for _ in range(int(steps)):
            term = dependence * (self._links.T @ term)
            total = total + term
        errors = self._e - dependence * self._left(self._links @ self._e)
        return self.meat(total * (errors * self._stretch)[:, None])

    def _left(self, values: Array) -> Array:
        return values - self._fitted @ (self._mix @ (self._mix.T @ (self._fitted.T @ values)))

    def dependence(self, e: Array) -> float:
        """The least positive lambda at which the quadratic score of e - lambda W e vanishes."""
        pair = np.c_[e, self._left(self._links @ e)]
        form = pair.T @ (self._between @ pair / 2 - self._centre / (self._e @ self._e) * pair)
        if not (form[0, 0] > 0 and form[0, 1] > 0):
            return 0.0
        gap = form[0, 1] ** 2 - form[0, 0] * form[1, 1]
        root = form[0, 0] / (form[0, 1] + np.sqrt(gap)) if gap > 0 else form[0, 1] / form[1, 1]
        return float(min(root, _STRONGEST))
