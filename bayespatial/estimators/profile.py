"""The likelihood of a penalised regression with coefficients and variance profiled out."""

from dataclasses import dataclass, replace

import numpy as np

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.errors import BayespatialError
from bayespatial.estimators.adjustment import LagAdjustment
from bayespatial.gaussian.groups import Eliminated, PlainGroups
from bayespatial.numerics.optimize import Mode, find_mode, other_peaks
from bayespatial.numerics.spectrum import EIGENVALUE_UNITS, Spectrum
from bayespatial.numerics.stacks import cholesky, inverse_factors, polynomial

_STEP = 0.01  # in the log of a ridge; wide, since standard errors difference the result again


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
    random_edf: Array  # of each sparse re() term, whose effects the fields above leave out


class Profile:
    """Basile et al., eq. 11, with A = I - rho W; or the likelihood itself if not `restricted`.

    `gram` holds the cross-products of [C, y, Wy] by powers of lambda. A point is rho and lambda on
    the real line, and then the logs of the smoothing parameters. `groups` are columns beside
    those of C. Their fixed effects are integrated out if `transformed`, as all are if `restricted`.
    `adjustment` is taken from the lag's log-determinant.
    """

    def __init__(
        self,
        gram: Array,
        n: int,
        penalties: Array,
        spectra: dict[str, Spectrum] | None = None,
        restricted: bool = True,
        groups: PlainGroups | None = None,
        transformed: bool = False,
        adjustment: LagAdjustment | None = None,
    ) -> None:
        self.gram, self.n, self.penalties, self.restricted = gram, n, penalties, restricted
        self.spectra, self.size = spectra or {}, penalties.shape[1]
        self._penalised = penalties.any(axis=0)
        self.groups, self.adjustment = groups, adjustment
        self._integrates = restricted or transformed
        self._random = groups.groups.taus if groups else np.zeros(0, dtype=int)
        self.df = n - restricted * int((~self._penalised).sum())
        self.df -= groups.groups.n_absorbed if groups and self._integrates else 0
        self._ranges = {
            name: (s.lowest_rho if n <= EIGENVALUE_UNITS and s.radius else -s.bound, s.bound)
            for name, s in self.spectra.items()
        }

    def as_wide_as(self, other: "Profile") -> "Profile":
        self._ranges = dict(other._ranges)
        return self

    def eliminated(
        self, strengths: Values, smoothing: Array, for_effects: bool = False
    ) -> Eliminated:
        if not self.groups:
            return Eliminated(polynomial(self.gram, strengths), np.zeros(1))
        flat = np.zeros((len(smoothing), int(self.groups.groups.n_absorbed > 0)))
        return self.groups.eliminate(
            strengths, np.c_[flat, smoothing[:, self._random]], for_effects
        )

    def _factor(self, points: Array) -> tuple[Values, Array, Array, Array]:
        """The strengths, the penalties, the bordered factors, and the determinants' term."""
        strengths = {}
        for (name, (low, high)), u in zip(self._ranges.items(), points.T):
            strengths[name] = low + (high - low) / (1 + np.exp(-u) * high / -low)
        smoothing, p = np.exp(points[:, len(strengths) :]), self.size
        left = self.eliminated(strengths, smoothing)
        gram = left.gram
        bordered = np.broadcast_to(gram[:, : p + 1, : p + 1], (len(points), p + 1, p + 1)).copy()
        if "rho" in strengths:
            rho = strengths["rho"][:, None]
            bordered[:, p] -= rho * gram[:, p + 1, : p + 1]
            bordered[:, :, p] -= rho * gram[:, p + 1, : p + 1]
            bordered[:, p, p] += rho[:, 0] ** 2 * gram[:, p + 1, p + 1]
        penalty = smoothing @ self.penalties
        np.einsum("kii->ki", bordered)[:, :p] += penalty
        determinants = left.log_ratio * (self._integrates or len(self._random) > 0)
        determinants = determinants + (
            0.0 if self.restricted else self._of_random(bordered, penalty)
        )
        factors = cholesky(bordered)
        if self.restricted:
            logs = np.log(np.einsum("kii->ki", factors)[:, :-1]).sum(axis=1)
            determinants = determinants + (
                np.log(penalty[:, self._penalised]).sum(axis=1) / 2 - logs
            )
        return strengths, penalty, factors, determinants

    def _of_random(self, bordered: Array, penalty: Array) -> Array | float:
        """What integrating out the penalised columns alone adds to the determinants."""
        if not len(own := np.flatnonzero(self._penalised)):
            return 0.0
        roots = np.einsum("kii->ki", cholesky(bordered[:, own][:, :, own]))
        return (np.log(penalty[:, own]) / 2 - np.log(roots)).sum(axis=1)

    def marginal(self, point: Array, fit: PenalisedFit) -> PenalisedFit:
        """The fit as the likelihood with the random effects integrated out counts it."""
        strengths, penalty, factors, _ = self._factor(point[None])
        lower = np.tril(factors)
        ratio = self.eliminated(strengths, fit.smoothing[None]).log_ratio
        jacobian = fit.jacobian + (ratio + self._of_random(lower @ lower.mT, penalty))[0]
        edf, variances, sse = (
            np.where(self._penalised, 0.0, 1.0),
            np.ones(len(fit.smoothing)),
            fit.variance * self.df,
        )
        return replace(fit, sse=sse, jacobian=jacobian, edf=edf, random_edf=variances)

    def _values(self, points: Array) -> Array:
        strengths, _, factors, determinants = self._factor(points)
        logdets = {name: self.spectra[name].logdet(value) for name, value in strengths.items()}
        value = sum(logdets.values()) - self.df * np.log(factors[:, -1, -1]) + determinants
        if self.adjustment:
            value -= self.adjustment(strengths["rho"], logdets["rho"])
        return np.where(np.isfinite(value), value, -np.inf)

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            width = self.gram[0].size
            if self.groups and not self.groups.is_pooled:
                width += self.groups.groups.band.numbers + self.groups.groups.size * self.size
            chunks = blocks(len(points), width, 2**19)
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
        most = [(weight[row > 0] / row[row > 0]).max(initial=0) for row in self.penalties]
        if self.groups:
            for j, own in zip(self._random, self.groups.groups.typical_weights()):
                most[j] = 100 * own
        smoothing = [np.log(own / 100) for own in most]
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
            low, high = self._ranges[name]
            if abs(u) > 5 and not spectrum.radius and high < 1e6 * spectrum.bound:
                self._ranges[name] = 10 * low, 10 * high  # without cycles there is no bound
                return self.maximise()
            if u < -5 and spectrum.radius and spectrum.lowest_rho < 1.001 * low:
                self._ranges[name] = spectrum.lowest_rho, high  # it pressed on the stable range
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

    def point_of(self, fit: PenalisedFit) -> Array:
        """Where another profile's fit lies, or as near to it as this one's range allows."""
        spatial = []
        for name, value in fit.strengths.items():
            low, high = self._ranges[name]
            share = np.clip((value - low) / (high - low), 0.01, 1 - 1e-4)
            spatial.append(np.log(share / (1 - share) * high / -low))
        return np.r_[spatial, np.log(fit.smoothing)]

    def fit(self, point: Array) -> PenalisedFit:
        strengths, (penalty,), factors, _ = self._factor(point[None])
        root = inverse_factors(factors[:, :-1, :-1])[0]
        inverse, coefficients = root @ root.T, root @ factors[0, -1, :-1]
        penalised_sse, random_edf = factors[0, -1, -1] ** 2, np.zeros(0)
        sse = penalised_sse - penalty @ coefficients**2
        if len(self._random):  # a ridge's slopes give its term's df and its sum of squares
            steps = _STEP * np.eye(len(point))[len(strengths) + self._random]
            up, down = self._factor(point + steps), self._factor(point - steps)
            random_edf = (up[3] - down[3]) / _STEP
            sse -= (up[2][:, -1, -1] ** 2 - down[2][:, -1, -1] ** 2).sum() / (2 * _STEP)
        return PenalisedFit(
            {name: float(value[0]) for name, value in strengths.items()},
            coefficients,
            penalised_sse / self.df,
            np.exp(point[len(strengths) :]),
            1 - penalty * inverse.diagonal(),
            inverse * penalised_sse / self.df,
            float(sse),
            float(sum(self.spectra[name].logdet(value)[0] for name, value in strengths.items())),
            random_edf,
        )


def criteria(fit: PenalisedFit, n: int, absorbed: int = 0) -> dict[str, float]:
    """The log-likelihood at the estimates, and the information criteria that count the edf."""
    edf = float(fit.edf.sum() + fit.random_edf.sum() + absorbed)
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
