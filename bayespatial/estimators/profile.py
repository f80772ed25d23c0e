"""The likelihood of a penalised regression with coefficients and variance profiled out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayespatial.base.arrays import Array, Values, blocks, spans
from bayespatial.base.errors import BayespatialError
from bayespatial.effects.base import Eliminated, Products
from bayespatial.estimators.adjustment import LagAdjustment
from bayespatial.numerics.optimize import Mode, find_mode, other_peaks
from bayespatial.numerics.spectrum import EIGENVALUE_UNITS
from bayespatial.numerics.stacks import cholesky, inverse_factors
from bayespatial.operators.base import Autoregression

_STEP = 0.01  # in the log of a ridge; wide, since standard errors difference the result again


@dataclass
class PenalisedFit:
    dependence: Values  # rho, lambda and the like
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

    `products` are those of [C, y, Wy]. A point is the coefficients of the `autoregressions` on the
    real line, and then the logs of the smoothing parameters. Fixed effects are integrated out if
    `transformed`, as all columns are if `restricted`. `adjustment` is taken from log|A|.
    """

    def __init__(
        self,
        products: Products,
        penalties: Array,
        autoregressions: Sequence[Autoregression] = (),
        restricted: bool = True,
        transformed: bool = False,
        adjustment: LagAdjustment | None = None,
    ) -> None:
        self.products, self.effects, self.n = products, products.effects, products.effects.n
        self.penalties, self.size, self.restricted = penalties, penalties.shape[1], restricted
        self.autoregressions, self.adjustment = {a.name: a for a in autoregressions}, adjustment
        self._lag = next((a for a in autoregressions if a.role == "lag"), None)
        self._penalised, self._random = penalties.any(axis=0), self.effects.taus
        self._integrates = restricted or transformed
        self.df = self.n - restricted * int((~self._penalised).sum())
        self.df -= self.effects.absorbed_df * self._integrates + self.effects.n_unseen
        sizes = [1 if a.element_bounds is None else len(a.element_bounds) for a in autoregressions]
        self.places, self.n_dependence = dict(zip(self.autoregressions, spans(sizes))), sum(sizes)
        # A vector has no range: its log-determinant is -inf outside the stable region.
        self._units = {
            a.name: a.element_bounds / 10 for a in autoregressions if a.element_bounds is not None
        }
        self._ranges = {
            a.name: (-a.bound, a.bound) for a in autoregressions if a.element_bounds is None
        }
        for a in map(
            self.autoregressions.__getitem__, self._ranges if self.n <= EIGENVALUE_UNITS else ()
        ):
            if np.isfinite(lowest := a.limits()[0]):
                self._ranges[a.name] = lowest, a.bound

    def as_wide_as(self, other: "Profile") -> "Profile":
        self._ranges = dict(other._ranges)
        return self

    def eliminated(
        self, dependence: Values, smoothing: Array, for_effects: bool = False
    ) -> Eliminated:
        flat = np.zeros((len(smoothing), int(self.effects.n_absorbed > 0)))
        return self.products.eliminate(
            dependence, np.c_[flat, smoothing[:, self._random]], for_effects
        )

    def _factor(self, points: Array) -> tuple[Values, Array, Array, Array]:
        """The dependence, the penalties, the bordered factors, and the determinants' term."""
        dependence = {name: points[:, self.places[name]] * x for name, x in self._units.items()}
        for name, (low, high) in self._ranges.items():
            u = points[:, self.places[name].start]
            dependence[name] = low + (high - low) / (1 + np.exp(-u) * high / -low)
        smoothing, p = np.exp(points[:, self.n_dependence :]), self.size
        left = self.eliminated(dependence, smoothing)
        gram = left.gram
        bordered = np.broadcast_to(gram[:, : p + 1, : p + 1], (len(points), p + 1, p + 1)).copy()
        if self._lag:
            rho = self._lag.rhos(dependence)[:, None]
            lagged = (rho @ gram[:, (lags := slice(p + 1, p + 1 + rho.shape[2]))])[:, 0]
            bordered[:, p] -= lagged[:, : p + 1]
            bordered[:, :, p] -= lagged[:, : p + 1]
            bordered[:, p, p] += (rho[:, 0] * lagged[:, lags]).sum(axis=1)
        penalty = smoothing @ self.penalties
        np.einsum("kii->ki", bordered)[:, :p] += penalty
        determinants = left.log_ratio
        if self.effects.n_absorbed and not (self._integrates or len(self._random)):
            determinants = self.effects.log_ratio_of_unseen(dependence, len(points))
        determinants = determinants + (
            0.0 if self.restricted else self._of_random(bordered, penalty)
        )
        factors = cholesky(bordered)
        if self.restricted:
            logs = np.log(np.einsum("kii->ki", factors)[:, :-1]).sum(axis=1)
            determinants = determinants + (
                np.log(penalty[:, self._penalised]).sum(axis=1) / 2 - logs
            )
        return dependence, penalty, factors, determinants

    def _of_random(self, bordered: Array, penalty: Array) -> Array | float:
        """What integrating out the penalised columns alone adds to the determinants."""
        if not len(which := np.flatnonzero(self._penalised)):
            return 0.0
        roots = np.einsum("kii->ki", cholesky(bordered[:, which][:, :, which]))
        return (np.log(penalty[:, which]) / 2 - np.log(roots)).sum(axis=1)

    def marginal(self, point: Array, fit: PenalisedFit) -> PenalisedFit:
        """The fit as the likelihood with the random effects integrated out counts it."""
        dependence, penalty, factors, _ = self._factor(point[None])
        lower = np.tril(factors)
        ratio = self.eliminated(dependence, fit.smoothing[None]).log_ratio
        jacobian = fit.jacobian + (ratio + self._of_random(lower @ lower.mT, penalty))[0]
        edf, variances, sse = (
            np.where(self._penalised, 0.0, 1.0),
            np.ones(len(fit.smoothing)),
            fit.variance * self.df,
        )
        return replace(fit, sse=sse, jacobian=jacobian, edf=edf, random_edf=variances)

    def _values(self, points: Array) -> Array:
        dependence, _, factors, determinants = self._factor(points)
        logdets = {name: a.logdet(dependence) for name, a in self.autoregressions.items()}
        value = sum(logdets.values()) - self.df * np.log(factors[:, -1, -1]) + determinants
        if self.adjustment and self._lag:
            value -= self.adjustment(dependence, logdets[self._lag.name])
        return np.where(np.isfinite(value), value, -np.inf)

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            width = self.products.gram[0].size + self.products.numbers()
            chunks = blocks(len(points), width, 2**19)
            return np.concatenate([self._values(points[chunk]) for chunk in chunks])

    def maximise(self, start: Array | None = None) -> Mode:
        """From `start` alone if it is given, and else from wherever a maximum may hide."""
        spatial, size = self.n_dependence, self.n_dependence + len(self.penalties)
        if size == 0:
            return self._checked(Mode(np.zeros(0), self(np.zeros((1, 0)))[0], np.zeros((0, 0))))
        if start is not None:
            return self._checked(find_mode(self, start, np.ones(size), 1e-4))
        # At first the penalty about equals the data's weight on each smooth's smoothest column.
        weight = self.products.gram[0].diagonal()[: self.size]
        most = [(weight[row > 0] / row[row > 0]).max(initial=0) for row in self.penalties]
        for j, typical in zip(self._random, self.effects.typical_weights()):
            most[j] = 100 * typical
        smoothing, pairs = list(np.log(np.array(most) / 100)), [[0.6] * spatial]
        if spatial > 1 and not self._units:  # rho and lambda may trade places
            pairs += [[*pair, *pairs[0][2:]] for pair in ([1.5, -1], [-1, 1.5])]
        if spatial == 1 and self.n <= EIGENVALUE_UNITS:
            pairs += [[-2.0], [3.0]]
        tolerance = 1e-7 if smoothing else 1e-11
        scales = np.ones(size)
        modes = [find_mode(self, np.r_[pair, smoothing], scales, tolerance) for pair in pairs]
        best = self._checked(max(modes, key=lambda mode: mode.value if mode else -np.inf))
        for point in other_peaks(self, best, list(range(spatial, size))):
            other = find_mode(self, point, np.ones(size), tolerance)
            best = other if other and other.value > best.value + 1e-6 else best
        for name, (low, high) in self._ranges.items():
            a, u = self.autoregressions[name], best.point[self.places[name].start]
            lowest, highest = a.limits() if abs(u) > 5 else (low, high)
            if np.isinf(highest) and high < 1e6 * a.bound:
                self._ranges[name] = 10 * low, 10 * high  # without cycles there is no bound
                return self.maximise()
            if u < -5 and -np.inf < lowest < 1.001 * low:
                self._ranges[name] = lowest, high  # it pressed on the stable range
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
        spatial: list[Array | float] = []
        for name, value in fit.dependence.items():
            if name in self._units:
                spatial += list(value / self._units[name])
                continue
            low, high = self._ranges[name]
            share = np.clip((value - low) / (high - low), 0.01, 1 - 1e-4)
            spatial.append(float(np.log(share / (1 - share) * high / -low)))
        return np.r_[spatial, np.log(fit.smoothing)]

    def fit(self, point: Array) -> PenalisedFit:
        dependence, (penalty,), factors, _ = self._factor(point[None])
        root = inverse_factors(factors[:, :-1, :-1])[0]
        inverse, coefficients = root @ root.T, root @ factors[0, -1, :-1]
        penalised_sse, random_edf = factors[0, -1, -1] ** 2, np.zeros(0)
        sse = penalised_sse - penalty @ coefficients**2
        if len(self._random):  # a ridge's slopes give its term's df and its sum of squares
            steps = _STEP * np.eye(len(point))[self.n_dependence + self._random]
            up, down = self._factor(point + steps), self._factor(point - steps)
            random_edf = (up[3] - down[3]) / _STEP
            sse -= (up[2][:, -1, -1] ** 2 - down[2][:, -1, -1] ** 2).sum() / (2 * _STEP)
        return PenalisedFit(
            {name: value[0] for name, value in dependence.items()},
            coefficients,
            penalised_sse / self.df,
            np.exp(point[self.n_dependence :]),
            1 - penalty * inverse.diagonal(),
            inverse * penalised_sse / self.df,
            float(sse),
            float(sum(a.logdet(dependence)[0] for a in self.autoregressions.values())),
            random_edf,
        )


def criteria(fit: PenalisedFit, n: int, absorbed: int = 0) -> dict[str, float]:
    """The log-likelihood at the estimates, and the information criteria that count the edf."""
    edf = float(fit.edf.sum() + fit.random_edf.sum() + absorbed)
    loglik = fit.jacobian - n / 2 * (np.log(2 * np.pi * fit.sse / n) + 1)
    parameters = edf + sum(map(np.size, fit.dependence.values())) + 1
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
