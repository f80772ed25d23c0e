"""The multiplier S of a system with weights, whose inverse is I - Lambda - W diag(rho).

With M = (I - Lambda)^-1 and P = M diag(rho) at each row, S = (I - P W)^-1 M. Where Lambda is the
same in every row, that is the sum of P^k M times W^k, and all draws share the powers of W.
Otherwise each draw has a selected inverse, with each row's equations side by side.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arithmetic import explained
from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.progress import Progress
from bayespatial.impacts.jacobian import DiagonalPart
from bayespatial.numerics.inverse import SelectedInverse, polynomial_entries
from bayespatial.numerics.logdet import solver
from bayespatial.numerics.traces import series_length
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.weights.matrices import Durbin

Slopes = Sequence[Sequence[Sequence[DiagonalPart]]]  # J's pieces, by variable and equation
_SERIES_RADIUS = 0.9  # beyond it, the powers take too long to die out
_FEW_INVERSES = 400


def distinct_rows(links: Array) -> Array:
    """Lambda at the first row alone, if it is the same in every row."""
    return links[:, :1] if (links == links[:, :1]).all() else links


class SystemMultipliers:
    """`rho` is draws by equations, and any `links` are Lambda, as draws by rows by those twice."""

    def __init__(self, lag: Fixed | None, rho: Array | None, durbin: Durbin = None) -> None:
        self._lag, self._rho, self._durbin = lag, rho, durbin
        none = np.zeros(0, int)
        self._rows, self._cols = (durbin.rows, durbin.cols) if durbin else (none, none)

    @cached_property
    def _scale(self) -> float:
        """W's spectral radius; or its norm, if no path returns but the powers take long to end."""
        if self._lag is None:
            return 0.0
        return self._lag.spectrum.radius or float(abs(self._lag.matrix).sum(axis=1).max())

    def _factors(self, links: Array) -> tuple[Array, Array]:
        """M and P, at the `distinct_rows`."""
        inverse = np.linalg.inv(np.eye(links.shape[-1]) - distinct_rows(links))
        return inverse, inverse * (0.0 if self._rho is None else self._rho[:, None, None])

    def _radii(self, links: Array) -> Array:
        """Of P W at each draw; infinite if Lambda differs between the rows."""
        if distinct_rows(links).shape[1] > 1:
            return np.full(len(links), np.inf)
        roots = np.linalg.eigvals(self._factors(links[:, :1])[1][:, 0])
        return self._scale * np.abs(roots).max(axis=1)

    def is_slow(self, links: Array) -> bool:
        """Whether many of the draws need an inverse of their own."""
        return bool((self._radii(links) >= _SERIES_RADIUS).sum() > _FEW_INVERSES)

    def explosive(self, links: Array) -> float:
        """The share of the draws that are beyond the multiplier's pole, at the rows' median P."""
        roots = np.linalg.eigvals(np.median(self._factors(links)[1], axis=1))
        return float(np.mean(self._scale * roots.real.max(axis=1) >= 1))

    def _spread(self, spatial: Array) -> Sparse:
        """P W, from one draw's P."""
        assert self._lag is not None
        W, size = self._lag.matrix, self._lag.matrix.shape[0] * spatial.shape[1]
        spatial = np.broadcast_to(spatial, (W.shape[0], *spatial.shape[1:]))
        cells = np.repeat(spatial, np.diff(W.indptr), axis=0) * W.data[:, None, None]
        return sp.bsr_array((cells, W.indices, W.indptr), shape=(size, size)).tocsr()

    @explained()
    def solved(self, links: Array, shifts: Array) -> Array:
        """S times shifts, which are draws by rows by equations."""
        inverse, spatials = self._factors(links)
        out = np.einsum("...jk,...k->...j", inverse, shifts)
        for draw, spatial in zip(out, spatials if self._lag else []):
            draw[:] = solver(self._spread(spatial))(draw.ravel()).reshape(draw.shape)
        return out

    def impacts(self, links: Array, slopes: Slopes, coefficients: Sequence[Array]) -> Array:
        """Draws by equations by variables: the mean impact on the row itself, and on all rows."""
        (draws, n, size, _), radii = links.shape, self._radii(links)
        inverse, spatial = self._factors(links)
        out, is_quick = np.empty((draws, size, len(slopes), 2)), radii < _SERIES_RADIUS
        if is_quick.any():
            b = [each[is_quick] for each in coefficients]
            shifts = self._by_power(n, radii[is_quick].max(), slopes, b)
            total, step = 0 * shifts[-1], spatial[is_quick, 0] * (self._scale or 1.0)
            for shift in shifts[::-1]:
                total = inverse[is_quick, 0] @ shift + step @ total
            out[is_quick] = total.reshape(-1, *out.shape[1:])
        selected = self._selected(n, size) if self._lag and not is_quick.all() else None
        at_rows = np.broadcast_to(inverse, links.shape)
        with Progress("Multipliers", int((~is_quick).sum())) as progress:
            for d in np.flatnonzero(~is_quick):
                on_units, on_links = self._weightings(selected, at_rows[d], spatial[d])
                out[d] = 0.0
                for k, b_k in enumerate(each[d] for each in coefficients):
                    for v, parts in enumerate(slopes):
                        found = _weighted(parts[k], on_units[k], on_links[k], b_k[None])
                        out[d, :, v] += found.reshape(2, size).T
                progress()
        return out / n

    def _by_power(self, n: int, radius: float, slopes: Slopes, b: Sequence[Array]) -> Array:
        """Powers by draws by equations: each variable's trace and sum of (W / its radius)^k J."""
        terms = series_length(radius, 1e-10) + len(b) if radius > 0 else len(b)
        W = self._lag.matrix if self._lag else sp.csr_array((n, n))
        unit, wanted = self._scale or 1.0, self._durbin.pattern if self._durbin else None
        powers = polynomial_entries(W / unit, wanted, np.eye(terms))
        on_units = np.vstack([(p.diagonal.mean(axis=0), p.column_sums) for p in powers])
        on_links = np.vstack([(p.entries.mean(axis=0), p.column_sums[self._rows]) for p in powers])
        out = np.empty((terms, len(b[0]), len(b), len(slopes), 2))
        for v, parts in enumerate(slopes):
            for k, draws in enumerate(b):
                found = _weighted(parts[k], on_units, on_links, draws)
                out[:, :, k, v] = found.reshape(-1, terms, 2).swapaxes(0, 1)
        return out.reshape(*out.shape[:3], -1)

    def _selected(self, n: int, size: int) -> SelectedInverse:
        """It gives each row's block of the inverse, and then the blocks opposite W(x)'s links."""
        rows, cols = (np.r_[np.arange(n), ends] for ends in (self._rows, self._cols))
        first, second = np.indices((size, size))
        cells = rows[:, None, None] * size + second, cols[:, None, None] * size + first
        entries = np.ones(cells[0].size), (cells[0].ravel(), cells[1].ravel())
        wanted = sp.csr_array(entries, shape=(n * size,) * 2)
        wanted.data = np.arange(1.0, wanted.nnz + 1)
        self._places = wanted[entries[1]].astype(int) - 1
        pattern = self._spread(np.ones((n, size, size)))
        return SelectedInverse(pattern, wanted, may_compile=n > 500)

    def _weightings(
        self, selected: SelectedInverse | None, inverse: Array, spatial: Array
    ) -> tuple[Array, Array]:
        """For each equation's J, weights on its diagonal and on its links.

        They have a row for the direct impact on each response, and then one for each total.
        """
        (n, size, _), rows = inverse.shape, self._rows
        sums = np.broadcast_to(np.eye(size), inverse.shape)
        near = np.r_[sums, sums[rows] * (rows == self._cols)[:, None, None]]
        if selected:
            spread = self._spread(spatial)
            bound = self._scale * np.abs(np.linalg.eigvals(np.abs(spatial).max(axis=0))).max()
            near = selected(spread, bound).entries.mean(axis=0)[self._places].reshape(near.shape)
            sums = solver(spread.T)(sums.reshape(-1, size)).reshape(inverse.shape).swapaxes(1, 2)
        near, sums = near @ np.r_[inverse, inverse[rows]], sums @ inverse
        pairs = (near[:n], sums), (near[n:], sums[rows])
        on_units, on_links = (np.hstack(pair).transpose(2, 1, 0) for pair in pairs)
        return on_units, on_links


def _weighted(parts: Sequence[DiagonalPart], on_units: Array, on_links: Array, b: Array) -> Array:
    """Draws by weightings: each one's sum of J."""
    sums = (b[:, part.where] @ part.functional(on_units, on_links).T for part in parts)
    return sum(sums, np.zeros((len(b), len(on_units))))
