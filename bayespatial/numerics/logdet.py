"""log|I - A| by factorisation, and its interpolation in rho."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev
from scipy.linalg import lu_solve
from scipy.linalg.lapack import dgetrf, dpotrf
from scipy.sparse.linalg import SuperLU, spilu, splu

from bayespatial.base.arithmetic import NumericalError
from bayespatial.base.arrays import Array, Matrix, Sparse, dense
from bayespatial.base.parallel import threaded

# In u = arctanh(rho r) the log-determinant is analytic in a strip, so short panels converge fast.
PANEL_EDGES = np.array([-8.0, -5, -3, -2, -1, 0, 1, 2, 3, 5, 8])
PANEL_DEGREE = 12
_THREADED_UNITS = 2000


def is_dense(matrix: Matrix) -> bool:
    """Whether dense algebra is the faster kind for this matrix."""
    n = matrix.shape[0]
    return isinstance(matrix, np.ndarray) or n <= 120 or matrix.nnz > 0.1 * n * n


def sparse_lu(matrix: Sparse, ordered: bool = False, pivoting: float = 0.01) -> SuperLU:
    """SuperLU, ordered for the nearly symmetric, heavy-diagonal matrices that we have."""
    try:
        return splu(
            sp.csc_array(matrix),
            permc_spec="NATURAL" if ordered else "MMD_AT_PLUS_A",
            diag_pivot_thresh=pivoting,
            panel_size=4,
            relax=2,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise _singular() from error


def sparse_order(links: Sparse) -> Array:
    """Of the units, such that the factors of any matrix on these links stay sparse."""
    # SciPy gives its minimum-degree order only with a factor, so we ask for one that drops all.
    heavy = abs(links) + sp.diags_array(1 + 2 * abs(links).sum(axis=0))
    factors = spilu(
        sp.csc_array(heavy),
        drop_tol=np.inf,
        drop_rule="basic",
        permc_spec="MMD_AT_PLUS_A",
        panel_size=1,
        relax=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)


def _singular() -> NumericalError:
    return NumericalError(
        "I - rho W has no inverse at this rho, so there is no multiplier. Keep rho inside "
        "W.rho_range."
    )


def solver(links: Matrix) -> Callable[[Array], Array]:
    """The function b -> (I - links)^-1 b."""
    n = links.shape[0]
    if is_dense(links):
        *factors, is_singular = dgetrf(np.eye(n) - dense(links))
        if is_singular:
            raise _singular()
        return lambda b: lu_solve(factors, b, check_finite=False)
    return sparse_lu(sp.eye_array(n, format="csr") - links).solve


def exact_logdet(links: Matrix, symmetric: bool = False, ordered: bool = False) -> float:
    """log|I - links|. `ordered` says that the units are in a fill-reducing order already."""
    n = links.shape[0]
    if is_dense(links):
        if symmetric:
            factor, failed = dpotrf((np.eye(n) - dense(links)).T, lower=1, clean=0, overwrite_a=1)
            if not failed:
                return float(2 * np.log(factor.diagonal()).sum())
        return float(np.linalg.slogdet(np.eye(n) - dense(links))[1])
    try:
        # SuperLU reads by columns, so the transpose needs no conversion.
        factors = sparse_lu((sp.eye_array(n, format="csr") - links).T, ordered)
    except NumericalError:
        return -np.inf
    return float(np.log(np.abs(factors.U.diagonal())).sum())


class InterpolatedLogdet:
    """log|I - x W| for a W of radius 1, from Chebyshev panels that are built when first met.

    They cover the x from `lowest` to 1.
    """

    def __init__(self, matrix: Sparse, lowest: float = -1.0) -> None:
        self._matrix, self._middle, self._half = matrix, (1 + lowest) / 2, (1 - lowest) / 2
        self._values: dict[float, float] = {}
        self._panels: dict[int, Array] = {}

    @cached_property
    def _ordered(self) -> Sparse:
        if is_dense(self._matrix):
            return self._matrix
        order = sparse_order(self._matrix)
        return self._matrix[order][:, order]

    def _exact(self, u: float) -> float:
        if u not in self._values:
            x = self._middle + self._half * np.tanh(u)
            self._values[u] = exact_logdet(x * self._ordered, ordered=True) if x else 0.0
        return self._values[u]

    def _panel(self, index: int) -> Array:
        if index not in self._panels:
            low, high = PANEL_EDGES[index : index + 2]
            nodes = chebyshev.chebpts2(PANEL_DEGREE + 1)
            run = threaded if self._ordered.shape[0] > _THREADED_UNITS else map
            values = list(run(self._exact, low + (nodes + 1) / 2 * (high - low)))
            self._panels[index] = chebyshev.chebfit(nodes, values, PANEL_DEGREE)
        return self._panels[index]

    def __call__(self, x: Array) -> Array:
        standard = (x - self._middle) / self._half
        inside = np.abs(standard) <= np.tanh(PANEL_EDGES[-1])
        u = np.arctanh(np.where(inside, standard, 0.0))
        panel = np.clip(np.searchsorted(PANEL_EDGES, u, "right") - 1, 0, len(PANEL_EDGES) - 2)
        out = np.empty(len(x))
        for index in np.unique(panel[inside]):
            here = inside & (panel == index)
            low, high = PANEL_EDGES[index : index + 2]
            position = 2 * (u[here] - low) / (high - low) - 1
            out[here] = chebyshev.chebval(position, self._panel(index))
        out[~inside] = [exact_logdet(value * self._matrix) for value in x[~inside]]
        return out
