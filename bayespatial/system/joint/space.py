"""A spatial lag in each equation, which puts Psi W y in the reduced form (Yang and Lee 2017)."""

from types import ModuleType

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.numerics.traces import SeriesLogdet, probes, series_parts
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.system.joint.levels import Levels

_TERMS, _EXACT_UNITS = 160, 1500
REACH = 2.0  # of the diagonal of Psi, in units of rho's usual range


class Space:
    """`lags` are those of the equations' responses, in standard units and less their `offset`.

    With `adjusts`, the log-determinant leaves out what the levels and the fixed effects take.
    """

    def __init__(self, weights: Fixed, levels: Levels, adjusts: bool) -> None:
        self.responses = responses = levels.responses
        self.weights, self.at = weights, [columns.at for columns in responses.columns]
        whole = weights.matrix @ (responses.raw / responses.unit)[:, self.at]
        self.lags = responses.within(whole)
        self.offset, self._placing = whole - self.lags, responses.placing()
        matrix, roots = weights.matrix / weights.scale, weights.spectrum.eigenvalues
        if roots is not None and len(roots) == responses.n:
            traces = (
                np.cumprod(np.tile(roots / weights.scale, (_TERMS, 1)), axis=0).sum(axis=1).real
            )
        else:
            traces = SeriesLogdet(matrix).traces(_TERMS).mean(axis=1)
        taken = np.linalg.qr(levels.columns)[0]
        if projection := responses.projection:
            is_few = projection.size * responses.n <= _EXACT_UNITS**2
            signs = probes(responses.n) / 4
            bases = projection.bases() if is_few else [signs - projection.within(signs)]
            taken = np.hstack([taken, *(basis @ np.eye(basis.shape[1]) for basis in bases)])
        power = taken
        for k in range(_TERMS * adjusts):
            power = matrix @ power
            traces[k] -= np.vdot(taken, power)
        self._excess, self._odd, self._even = series_parts(traces[:, None])

    def spread(self, links: Array, phi: Array, math: ModuleType = np) -> tuple[Array, Array]:
        """Psi, as draws by responses by equations, and rho. `phi` is the diagonal of Psi."""
        eye = np.eye(self.responses.size)
        inverse = eye[None]
        if len(self._placing):
            inverse = math.linalg.inv(eye - math.tensordot(links, self._placing, 1))
        rho = phi / (inverse * eye).sum(axis=1)[:, self.at]
        return inverse[:, :, self.at] * rho[:, None], rho

    def logdet(self, psi: Array) -> Array:
        """Of each draw's I - Psi (x) W, which is -inf where the process is not stable."""
        square = np.nan_to_num(psi[:, self.at]) * self.weights.scale
        roots = np.linalg.eigvals(square).astype(complex)
        is_stable = (np.abs(roots) < 1).all(axis=1)
        roots[~is_stable] = 0.0
        head = (
            np.cumprod(np.repeat(roots[..., None], _TERMS, axis=-1), axis=-1) @ self._excess[:, 0]
        )
        each = -head - self._odd * np.arctanh(roots) + self._even * np.log1p(-(roots**2)) / 2
        return np.where(is_stable, each.real.sum(axis=1), -np.inf)

    def solved(self, psi: Array, sides: Array) -> Array:
        """(I - Psi (x) W)^-1 times one draw's rows by responses."""
        out = sides
        for _ in range(10_000):
            out, before = sides + (self.weights.matrix @ out[:, self.at]) @ psi.T, out
            if not np.abs(out - before).max() > 1e-9 * np.abs(out).max():
                break
        return out
