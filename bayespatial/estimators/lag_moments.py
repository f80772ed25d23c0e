"""What robust GMM needs of G = W (I - rho W)^-1, for many values of rho at once.

The quadratic moment is e'Pe, where P is G less its diagonal (Lin and Lee 2010). The first axis of
every argument counts data sets. W is divided by its spectral radius, so |rho| < 1 is stable.
"""

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Sparse
from bayespatial.gaussian.covariance import between_clusters, of_quadratic_moments
from bayespatial.numerics.logdet import is_dense, solver
from bayespatial.terms.projection import Projection
from bayespatial.weights.matrices import Matrices

INTERPOLATED_UNITS = 400
_DEGREE, _WIDTH, _REACH = 11, 0.5, 3.0  # of panels in arctanh(rho); the error is about 1e-9
_SERIES_POWERS, _SERIES_LINKS = 4, 150
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


def _derived(kind: str, g: Array) -> Array:
    """From a stack of G: itself, its squares, P, or the products P (P + P') entry by entry."""
    if kind in ("G", "squares"):
        return g if kind == "G" else g * g
    p = g * (1 - np.eye(g.shape[-1]))
    return p if kind == "P" else p * (p + p.mT)


def centring(form: Sparse, absorbed: Projection | None) -> Sparse:
    """A diagonal C for which e'(A + C)e has mean 0 in the errors e = Q noise that effects leave.

    The effects of periods correlate the units' residuals. Lee and Yu (2014) take tr(AQ) / tr(Q)
    off the diagonal for that. Here it is done row by row, since the variances may differ.
    """
    taken, left = np.zeros(form.shape[0]), np.ones(form.shape[0])
    for basis in absorbed.bases() if absorbed else []:
        taken += (basis * ((form + form.T) @ basis)).sum(axis=1) / 2
        left -= (basis * basis).sum(axis=1)
    return sp.diags_array(taken / np.where(left > 1e-8, left, np.inf), format="csr")


class LagMoments:
    """By dense algebra."""

    description = "G less its diagonal"
    absorbed: Projection | None = None

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.n = matrix, matrix.shape[0]
        self.first_form = matrix
        self.spread = float((matrix * (matrix + matrix.T)).sum())  # the variance of e'We
        self._panels: dict[tuple[int, str], Array] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_panels": {}}

    def within(self, columns: Array) -> Array:
        """What any absorbed effects leave of columns whose second axis counts the rows."""
        if self.absorbed is None:
            return columns
        return self.absorbed.within(columns.swapaxes(0, 1)).swapaxes(0, 1)

    def _exact(self, rho: Array) -> Array:
        matrix = self.matrix.toarray()
        return np.linalg.solve(np.eye(self.n) - rho[:, None, None] * matrix, matrix[None])

    def _panel(self, index: int, kind: str) -> Array:
        if (index, kind) not in self._panels:
            rho = np.tanh(_WIDTH * (index + (_NODES + 1) / 2))
            g = self._exact(rho) if kind == "G" else self._panel(index, "G")
            self._panels[index, kind] = _derived(kind, g)
        return self._panels[index, kind]

    def _times(self, rho: Array, **columns: Array) -> list[Array]:
        """Each named kind of matrix times its columns.

        A bootstrap interpolates in rho, which turns its inversions into a few matrix products.
        """
        out = {kind: np.empty(right.shape) for kind, right in columns.items()}
        inside = (np.abs(rho) < np.tanh(_REACH)) & (len(rho) > 1 and self.n <= INTERPOLATED_UNITS)
        panels, position = np.divmod(np.arctanh(rho * inside) / _WIDTH, 1)
        weights = chebyshev.chebvander(2 * position - 1, _DEGREE) @ _TO_SERIES
        for panel in np.unique(panels[inside]):
            here = inside & (panels == panel)
            for kind, right in columns.items():
                flat = right[here].mT.reshape(-1, self.n)
                at_nodes = flat @ self._panel(int(panel), kind).reshape(-1, self.n).T
                at_nodes = at_nodes.reshape(here.sum(), -1, len(_NODES), self.n)
                out[kind][here] = (weights[here, None, None] @ at_nodes)[:, :, 0].mT
        for j in np.flatnonzero(~inside):
            g = self._exact(rho[[j]])[0]
            for kind, right in columns.items():
                out[kind][j] = _derived(kind, g) @ right[j]
        return list(out.values())

    def lagged(self, rho: Array, vectors: Array) -> Array:
        """G v."""
        return self._times(rho, G=vectors[..., None])[0][..., 0]

    def second_step(
        self, rho: Array, signal: Array, residuals: Array, columns: Array
    ) -> tuple[Array, Array, Array, Array]:
        """G signal, Z'PZ, and the variance and slope of e'Pe (Debarsy and Ertur, eq. 11-12).

        The variance is tr(S P S (P + P')) for S = diag(e^2). Their eq. 12 transposes S P as a
        whole, which is the same only under one variance.
        """
        squares = residuals[..., None] ** 2
        lagged, off, weighted = self._times(rho, G=signal[..., None], P=columns, products=squares)
        variance, slope = (weighted * squares).sum(axis=(1, 2)), weighted.sum(axis=(1, 2))
        return lagged[..., 0], columns.mT @ off, variance, slope

    def expected_errors(self, rho: Array, residuals: Array) -> Array:
        """E(e_i | w_i'y) = G_ii s_i (G e)_i / sum_j G_ij^2 s_j, with e^2 for the variances s."""
        e = residuals[..., None]
        lagged, off, variance = self._times(rho, G=e, P=e, squares=e**2)
        return ((lagged - off) * e * lagged / np.where(variance > 0, variance, 1.0))[..., 0]


class SeriesMoments(LagMoments):
    """For a large sparse W: P holds the first terms of G's series.

    Any P without a diagonal gives a valid moment. Its slope is then that of the sample.
    With `clusters`, P leaves out every pair within one. `absorbed` effects add a `centring`.
    """

    def __init__(
        self, matrix: Sparse, clusters: Array | None = None, absorbed: Projection | None = None
    ) -> None:
        super().__init__(matrix)
        self.absorbed = absorbed
        powers = [matrix]
        growth = matrix.nnz / self.n
        while len(powers) < _SERIES_POWERS and powers[-1].nnz * growth < 4 * _SERIES_LINKS * self.n:
            if (power := powers[-1] @ matrix).nnz > _SERIES_LINKS * self.n:
                break
            powers.append(power)
        codes, left_out = (np.arange(self.n), "its diagonal")
        if clusters is not None:
            codes, left_out = clusters, "the pairs within a cluster"
            self.first_form = form = between_clusters(matrix, clusters)
            self.spread = float((form * (form + form.T)).sum())
        forms = [between_clusters(power, codes) for power in powers]
        if absorbed:
            forms = [form + centring(form, absorbed) for form in forms]
            self.first_form = forms[0]
        self._series = Matrices.of(forms)
        self.description = f"the series of G up to W^{len(powers)}, less {left_out}"

    def form(self, rho: float) -> Sparse:
        """P."""
        return self._series.sparse(rho ** np.arange(self._series.size))

    def lagged(self, rho: Array, vectors: Array) -> Array:
        return np.array([self.matrix @ solver(r * self.matrix)(v) for r, v in zip(rho, vectors)])

    def second_step(
        self, rho: Array, signal: Array, residuals: Array, columns: Array
    ) -> tuple[Array, Array, Array, Array]:
        both, parts = self.within(self.lagged(rho, np.stack([signal, residuals], axis=-1))), []
        for r, e, z, lagged_errors in zip(rho, residuals, columns, both[..., 1]):
            p = self.form(r)
            twice = p + p.T
            spread = of_quadratic_moments(e, twice, twice)
            parts.append((z.T @ (p @ z), spread, lagged_errors @ (twice @ e)))
        form, variance, slope = map(np.array, zip(*parts))
        return both[..., 0], form, variance, slope


def lag_moments(matrix: Sparse, dense_units: int) -> LagMoments:
    """Dense algebra up to so many units, and beyond them if W itself is dense."""
    n = matrix.shape[0]
    if n > dense_units and not is_dense(matrix):
        return SeriesMoments(matrix)
    limits.check_dense(5 * n * n, "Robust GMM on dense matrices", "Use sample() instead.")
    return LagMoments(matrix)
