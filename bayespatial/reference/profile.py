"""The likelihood of a penalised regression with coefficients and variance profiled out."""

from dataclasses import dataclass

import numpy as np

from bayespatial.base.arrays import Array, blocks
from bayespatial.base.errors import BayespatialError
from bayespatial.base.optimize import Mode, find_mode, other_peaks
from bayespatial.likelihood.collapsed import cholesky, inverse_factors, polynomial
from bayespatial.terms.block import ALL, Positions
from bayespatial.terms.rank import dependent_columns
from bayespatial.weights.spectrum import EIGENVALUE_UNITS, Spectrum


@dataclass
class PenalisedFit:
    strengths: dict[str, float]  # rho and lambda
    coefficients: Array
    variance: float
    smoothing: Array  # sigma^2 / tau^2
    edf: Array  # of each column
    covariance: Array  # of the coefficients, given everything else
    sse: float
    jacobian: float


class Profile:
    """Basile et al., eq. 11, with A = I - rho W; or the likelihood itself if not `restricted`.

    `gram` holds the cross-products of [C, y, Wy] by powers of lambda. A point is rho and lambda on
    the real line, and then the logs of the smoothing parameters.
    """

    def __init__(
        self,
        gram: Array,
        n: int,
        penalties: Array,
        spectra: dict[str, Spectrum] | None = None,
        restricted: bool = True,
    ) -> None:
        self.gram, self.n, self.penalties, self.restricted = gram, n, penalties, restricted
        self.spectra, self.size = spectra or {}, penalties.shape[1]
        self._penalised = penalties.any(axis=0)
        self.df = n - restricted * int((~self._penalised).sum())
        self._lowest = {
            name: s.lowest_rho if n <= EIGENVALUE_UNITS else -1 / s.scale
            for name, s in self.spectra.items()
        }

    def _factor(self, points: Array) -> tuple[dict[str, Array], Array, Array]:
        strengths = {}
        for (name, spectrum), u in zip(self.spectra.items(), points.T):
            low, high = self._lowest[name], 1 / spectrum.scale
            strengths[name] = low + (high - low) / (1 + np.exp(-u) * high / -low)
        gram, p = polynomial(self.gram, strengths), self.size
        bordered = np.broadcast_to(gram[:, : p + 1, : p + 1], (len(points), p + 1, p + 1)).copy()
        if "rho" in strengths:
            rho = strengths["rho"][:, None]
            bordered[:, p] -= rho * gram[:, p + 1, : p + 1]
            bordered[:, :, p] -= rho * gram[:, p + 1, : p + 1]
            bordered[:, p, p] += rho[:, 0] ** 2 * gram[:, p + 1, p + 1]
        penalty = np.exp(points[:, len(strengths) :]) @ self.penalties
        np.einsum("kii->ki", bordered)[:, :p] += penalty
        return strengths, penalty, cholesky(bordered)

    def _jacobian(self, strengths: dict[str, Array]) -> Array | int:
        return sum(self.spectra[name].logdet(value) for name, value in strengths.items())

    def _values(self, points: Array) -> Array:
        strengths, penalty, factors = self._factor(points)
        logs = np.log(np.einsum("kii->ki", factors))
        value = self._jacobian(strengths) - self.df * logs[:, -1]
        if self.restricted:
            value += np.log(penalty[:, self._penalised]).sum(axis=1) / 2 - logs[:, :-1].sum(axis=1)
        return np.where(np.isfinite(value), value, -np.inf)

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            chunks = blocks(len(points), self.gram[0].size, 2**19)
            return np.concatenate([self._values(points[chunk]) for chunk in chunks])

    def maximise(self, start: Array | None = None) -> Mode:
        """From `start` alone if it is given, and else from wherever a maximum may hide."""
        spatial, size = len(self.spectra), len(self.spectra) + len(self.penalties)
        if size == 0:
            return self._checked(Mode(np.zeros(0), self(np.zeros((1, 0)))[0], np.zeros((0, 0))))
        if start is not None:
            return self._checked(find_mode(self, start, np.ones(size), 1e-4))
        # At first the penalty about equals the data's weight on each smooth's smoothest column.
        weight = self.gram[0].diagonal()[: self.size]
        smoothing = [np.log((weight[row > 0] / row[row > 0]).max() / 100) for row in self.penalties]
        pairs = [[0.6] * spatial, *([[1.5, -1], [-1, 1.5]] if spatial == 2 else [])]
        if spatial == 1 and self.n <= EIGENVALUE_UNITS:
            pairs += [[-2.0], [3.0]]
        tolerance = 1e-7 if smoothing else 1e-11
        scales = np.ones(size)
        modes = [find_mode(self, np.r_[pair, smoothing], scales, tolerance) for pair in pairs]
        best = self._checked(max(modes, key=lambda mode: mode.value if mode else -np.inf))
        for point in other_peaks(self, best, list(range(spatial, size))):
            other = find_mode(self, point, np.ones(size), tolerance)
            best = other if other and other.value > best.value + 1e-6 else best
        for (name, spectrum), u in zip(self.spectra.items(), best.point):
            if u < -5 and spectrum.lowest_rho < 1.001 * self._lowest[name]:
                self._lowest[name] = spectrum.lowest_rho  # it pressed against the stable range
                return self.maximise()
        return best

    @staticmethod
    def _checked(mode: Mode | None) -> Mode:
        if mode is None or not np.isfinite(mode.value):
            raise BayespatialError(
                "The likelihood cannot be computed: the regressors fit the response exactly, or "
                "are nearly collinear. Remove some."
            )
        return mode

    def fit(self, point: Array) -> PenalisedFit:
        strengths, (penalty,), factors = self._factor(point[None])
        root = inverse_factors(factors[:, :-1, :-1])[0]
        inverse, coefficients = root @ root.T, root @ factors[0, -1, :-1]
        penalised_sse = factors[0, -1, -1] ** 2
        return PenalisedFit(
            {name: float(value[0]) for name, value in strengths.items()},
            coefficients,
            penalised_sse / self.df,
            np.exp(point[len(strengths) :]),
            1 - penalty * inverse.diagonal(),
            inverse * penalised_sse / self.df,
            float(penalised_sse - penalty @ coefficients**2),
            float(np.sum(self._jacobian(strengths))),
        )


def criteria(fit: PenalisedFit, n: int) -> dict[str, float]:
    """The log-likelihood at the estimates, and the information criteria that count the edf."""
    edf = float(fit.edf.sum())
    loglik = fit.jacobian - n / 2 * (np.log(2 * np.pi * fit.sse / n) + 1)
    parameters = edf + len(fit.strengths) + 1
    return {
        "loglik": float(loglik),
        "aic": float(-2 * loglik + 2 * parameters),
        "bic": float(-2 * loglik + np.log(n) * parameters),
        "edf": edf,
        "n_parameters": parameters,
        "sse": fit.sse,
        "aic_paper": float(np.log(fit.sse) + 2 * edf / n),
        "bic_paper": float(np.log(fit.sse) + np.log(n) * edf / n),
    }


@dataclass
class Stage:
    columns: Array
    response: Array
    penalties: Array
    start: Array | None = None

    def fixed_columns(self, rows: Positions = ALL) -> Array:
        return self.columns[:, ~self.penalties.any(axis=0)][rows]

    def fit(self, rows: Positions = ALL) -> PenalisedFit:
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
