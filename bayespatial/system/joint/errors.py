"""The reduced form's errors: multivariate t, each regressed on those before it.

r_j = sum_k kappa_jk r_k + s_j e_j. Log s and kappa are linear in some `columns`, and each group may
have a precision of its own. Nothing here involves the cross-effects.
"""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.special import gammaln

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.noise.tails import default_tails
from bayespatial.priors.parameter import Parameter

LOG_SCALE_SD, KAPPA_SD = 2.0, 3.0  # of their constants
SPREADS = (
    200**-0.5,
    0.5**-0.5,
)  # the range of the coefficient of variation of the groups' precisions
_TRIES, _ROUNDS = 12, 2


def picked(log_weights: Array, rng: np.random.Generator) -> int:
    return int(np.argmax(log_weights + rng.gumbel(size=len(log_weights))))


def normal_draw(precision: Array, pull: Array, rng: np.random.Generator) -> Array:
    if not len(pull):
        return pull
    root = dpotrf(precision, lower=1)[0]
    half = dtrtrs(root, pull, lower=1)[0] + rng.standard_normal(len(pull))
    return dtrtrs(root, half, lower=1, trans=1)[0]


def _moved(
    now: float, width: float, log_density: Callable[[Array], Array], rng: np.random.Generator
) -> float:
    """A positive number, among exchangeable tries around it."""
    steps = rng.standard_normal(_TRIES) * width * np.exp(rng.uniform(-1, 1))
    tries = now * np.exp(steps - steps[0])
    return float(tries[picked(log_density(tries) + np.log(tries), rng)])


class Errors:
    """The columns are scaled so that their coefficients are standard normal."""

    def __init__(
        self, size: int, columns: Array, groups: Array | None, nu: Parameter | None
    ) -> None:
        self.size, self.groups, self.nu, ones = size, groups, nu, np.ones((len(columns), 1))
        self.of_scale = np.c_[LOG_SCALE_SD * ones, columns]
        self.of_kappa = np.c_[KAPPA_SD * ones, columns]
        self.pairs = np.tril_indices(size, -1)

    def scales(self, values: Values, rows: Positions = ALL, math: ModuleType = np) -> Array:
        """Draws by rows by responses."""
        out = math.exp(self.of_scale[rows] @ values["log_scale"])
        if self.groups is not None:
            out = out / math.sqrt(values["precision"])[:, self.groups[rows]]
        return out

    def regressions(self, values: Values, rows: Positions = ALL, math: ModuleType = np) -> Array:
        """I less the kappas, as draws by rows by responses by responses."""
        eye = np.eye(self.size)
        if self.size == 1:
            return np.ones((1, len(self.of_kappa[rows]), 1, 1))
        placing = eye[self.pairs[0], :, None] * eye[self.pairs[1], None]
        return eye - math.tensordot(self.of_kappa[rows] @ values["kappa"], placing, 1)

    def whitening(self, values: Values, rows: Positions = ALL, math: ModuleType = np) -> Array:
        """The lower triangles that take each row's errors to standard ones."""
        return self.regressions(values, rows, math) / self.scales(values, rows, math)[..., None]


class ErrorsChain:
    """Its `values` are one draw. `mixing` is each row's precision in the t's scale mixture."""

    def __init__(self, errors: Errors, start: Array) -> None:
        self.errors, size, width = errors, errors.size, errors.of_scale.shape[1]
        root = np.linalg.cholesky(start.T @ start / len(start) + 1e-8 * np.eye(size))
        kappa = -(np.linalg.inv(root) * root.diagonal()[:, None])[errors.pairs]
        first = np.eye(width, 1)[None]
        self.values = {"log_scale": first * np.log(root.diagonal()) / LOG_SCALE_SD}
        self.values |= {"kappa": first * kappa / KAPPA_SD} if size > 1 else {}
        if errors.groups is not None:
            self.values["precision"] = np.ones((1, errors.groups.max() + 1, size))
            self.values["spread"] = np.full((1, size), 0.3)
        if errors.nu:
            self.values["nu"] = np.array([errors.nu.start], float)
        self.mixing, self.is_arriving = np.ones(len(start)), False
        self._information = 2 * errors.of_scale.T @ errors.of_scale + np.eye(width)
        self._covariance = np.linalg.inv(self._information)
        self._root = np.linalg.cholesky(0.75 * self._covariance)

    def whitening(self) -> Array:
        return self.errors.whitening(self.values)[0] * np.sqrt(self.mixing)[:, None, None]

    def update(self, residuals: Array, rng: np.random.Generator) -> None:
        errors, values = self.errors, {name: v.copy() for name, v in self.values.items()}
        weights, left = np.sqrt(self.mixing)[:, None] / errors.scales(values)[0], residuals.copy()
        for j in range(1, errors.size):
            columns = (errors.of_kappa[:, :, None] * residuals[:, None, :j]).reshape(len(left), -1)
            rooted = columns * weights[:, [j]]
            precision = rooted.T @ rooted + np.eye(rooted.shape[1])
            kappa = normal_draw(precision, rooted.T @ (residuals[:, j] * weights[:, j]), rng)
            values["kappa"][0][:, errors.pairs[0] == j] = kappa.reshape(-1, j)
            left[:, j] -= columns @ kappa
        before = np.exp(2 * errors.of_scale @ values["log_scale"][0])
        squares = (left * weights) ** 2 * before
        for _ in range(2):
            values["log_scale"][0] = self._log_scale(values["log_scale"][0], squares, rng)
        squares = left**2 * np.exp(-2 * errors.of_scale @ values["log_scale"][0])
        for _ in range(1 if errors.groups is None else _ROUNDS):
            distances = squares
            if errors.groups is not None:
                self._precisions(values, errors.groups, squares * self.mixing[:, None], rng)
                distances = squares * values["precision"][0, errors.groups]
            if errors.nu:
                squares = squares * self._tails(values, errors.nu, distances.sum(axis=1), rng)
        self.values = values

    def _log_scale(self, now: Array, squares: Array, rng: np.random.Generator) -> Array:
        """By Metropolis, from half a step of Fisher scoring."""
        columns = self.errors.of_scale

        def scored(a: Array) -> tuple[Array, Array]:
            logs = columns @ a
            ratios = squares * np.exp(-2 * logs)
            density = -(logs + ratios / 2).sum(axis=0) - (a**2).sum(axis=0) / 2
            return density, a + self._covariance @ (columns.T @ (ratios - 1) - a) / 2

        for _ in range(4 * self.is_arriving):  # far from the mode, Metropolis refuses such steps
            step = scored(now)[1] - now
            now = now + step / np.maximum(np.abs(columns @ step).max(axis=0), 1)
        (old, centre), shocks = scored(now), rng.standard_normal(now.shape)
        new, back = scored(proposed := centre + self._root @ shocks)
        gaps = now - back
        gain = new - old + (shocks**2).sum(0) / 2 - (gaps * (self._information @ gaps)).sum(0) / 1.5
        return np.where(np.log(rng.random(len(gain))) < gain, proposed, now)

    def _precisions(
        self, values: Values, groups: Array, squares: Array, rng: np.random.Generator
    ) -> None:
        half = np.bincount(groups) / 2
        for j, column in enumerate(squares.T):
            sums = np.bincount(groups, column) / 2

            def density(spreads: Array, sums: Array = sums) -> Array:
                a = spreads[:, None] ** -2.0
                each = (
                    a * np.log(a) - gammaln(a) + gammaln(a + half) - (a + half) * np.log(a + sums)
                )
                return np.where(
                    (SPREADS[0] < spreads) & (spreads < SPREADS[1]), each.sum(1), -np.inf
                )

            spread = values["spread"][0, j] = _moved(
                values["spread"][0, j], 2 * len(half) ** -0.5, density, rng
            )
            values["precision"][0, :, j] = rng.gamma(spread**-2 + half) / (spread**-2 + sums)

    def _tails(
        self, values: Values, parameter: Parameter, distances: Array, rng: np.random.Generator
    ) -> float:
        """Nu moves with the scales, since heavier tails go with smaller ones. It gives the factor
        by which the squared standard errors grow."""
        size, (given,), n = self.errors.size, parameter.priors, len(distances)
        prior = (given if given.family == "Gamma" else default_tails()).parameters  # to start NUTS

        before, constants = values["nu"][0], values["log_scale"][0, 0]

        def shifts(nu: Array | float) -> Array:
            """Of the log scales, which keep the mean log distance nearly as it is."""
            return (1 / before - 1 / np.asarray(nu)) * 0.6

        def density(nu: Array) -> Array:
            shift = shifts(nu).clip(-20, 20)
            out = n * (gammaln((nu + size) / 2) - gammaln(nu / 2) - size * (np.log(nu) / 2 + shift))
            out -= (nu + size) / 2 * np.log1p(np.outer(np.exp(-2 * shift) / nu, distances)).sum(1)
            out += (prior["alpha"] - 1) * np.log(nu) - prior["beta"] * nu
            out -= ((constants + shift[:, None] / LOG_SCALE_SD) ** 2).sum(axis=1) / 2
            return np.where(nu > parameter.bounds[0], out, -np.inf)

        nu = values["nu"][0] = _moved(before, min(12 * n**-0.5, 1.0), density, rng)
        constants += shifts(nu) / LOG_SCALE_SD
        distances = distances * (factor := float(np.exp(-2 * shifts(nu))))
        self.mixing = rng.gamma((nu + size) / 2, size=n) / ((nu + distances) / 2)
        return factor
