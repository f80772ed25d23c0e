"""Steps for the errors' scales and tails, with the latent Student weights integrated out."""

from collections.abc import Callable

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.noise.tails import student_log_density
from bayespatial.system.predictor import Predictor
from bayespatial.system.sampling.smoothing import Smoothing

Density = Callable[[Array], tuple[Array, Array]]  # log scales to log likelihoods and their slopes


class NoiseSteps:
    """The state of some joint errors' model. The first axis of every array is the chain.

    The predictors, of each error's log scale, have the same columns. `nu_prior` is a gamma's shape
    and rate, or None for normal errors.
    """

    def __init__(
        self,
        predictors: list[Predictor],
        nu_prior: tuple[float, float] | None,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self.predictors, self.nu_prior, self.rng, self.size = (
            predictors,
            nu_prior,
            rng,
            len(predictors),
        )
        self.climbing = False  # in early warm-up only: it leaves no distribution invariant
        self.smoothing = [Smoothing(predictor) for predictor in self.predictors]
        shared = self.predictors[0]
        self.matrix, self.values, self.index = shared.matrix(), shared.values.T, shared.index.T
        self.theta = [np.tile(p.prior_mean, (chains, 1)) for p in self.predictors]
        for theta in self.theta:
            theta[:, shared.intercept] += rng.uniform(-0.5, 0.5, chains)
        scales = [predictor.tau_scale for predictor in self.predictors]
        self.tau = [scale * rng.uniform(0.1, 1, (chains, len(scale))) for scale in scales]
        for theta, tau, p in zip(self.theta, self.tau, self.predictors):
            spread = p.precision_at(tau)[:, ~p.fixed] ** -0.5
            theta[:, ~p.fixed] = spread * rng.standard_normal(spread.shape)
        shape = chains, 1
        self.nu = rng.uniform(3, 30, shape) if nu_prior else np.full(shape, np.inf)
        self.log_scale = np.array([(self.matrix @ theta.T).T for theta in self.theta])

    def weights(self, errors: Array) -> Array:
        """The errors' precisions, given a fresh draw of the latent weight of each row."""
        precision = np.exp(-2 * self.log_scale)
        if not self.nu_prior:
            return precision
        distance = (errors**2 * precision).sum(axis=0)
        latent = self.rng.standard_gamma((self.nu + self.size) / 2, distance.shape)
        return precision * 2 * latent / (self.nu + distance)

    def update_levels(self, standardised: Array) -> None:
        """Given the latent weights, the likelihood of each scale's level is a gamma density.

        That is proposed, and the prior accepts it. Unlike a Newton step, it reaches the mode from
        any distance.
        """
        sums, n = np.square(standardised).sum(axis=-1), standardised.shape[-1]
        shifts = 0.5 * np.log(sums / self.rng.chisquare(n, sums.shape))
        for shift, log_scale, theta, p in zip(shifts, self.log_scale, self.theta, self.predictors):
            offset = theta[:, p.intercept] - p.prior_mean[p.intercept]
            ratio = -shift * (offset + shift / 2) / p.sd[p.intercept] ** 2
            shift = np.where(self.rng.standard_exponential(len(shift)) > -ratio, shift, 0.0)
            theta[:, p.intercept] += shift
            log_scale += shift[:, None]

    def update(self, errors: Array) -> None:
        if not self.nu_prior and self.predictors[0].size == 1:
            return  # `update_levels` leaves nothing to do
        squares = errors**2
        for r in range(self.size):
            others = np.delete(squares * np.exp(-2 * self.log_scale), r, axis=0).sum(axis=0)
            self._update_scale(r, self._density(squares[r], others))
        if self.nu_prior:
            self._update_tails((squares * np.exp(-2 * self.log_scale)).sum(axis=0), *self.nu_prior)

    def _density(self, squares: Array, others: Array) -> Density:
        def density(log_scale: Array) -> tuple[Array, Array]:
            own = squares * np.exp(-2 * np.maximum(log_scale, -300))
            if not self.nu_prior:
                return -log_scale - own / 2, own - 1
            total, power = self.nu + others + own, self.nu + self.size
            return -log_scale - power / 2 * np.log(total), power * own / total - 1

        return density

    def _update_scale(self, r: int, density: Density) -> None:
        predictor, smoothing = self.predictors[r], self.smoothing[r]
        theta, tau = self.theta[r], self.tau[r]
        precision = predictor.precision_at(tau)
        dense = predictor.index[0, ~predictor.grouped]
        offset = theta[:, dense] - predictor.prior_mean[dense]
        columns = self.values[None, ~predictor.grouped]
        theta[:, dense] += self._newton(r, density, columns, precision[:, dense], offset)
        for part, span in zip(predictor.parts, predictor.spans):
            if part.codes is not None:
                x, effects = part.values[:, 0], theta[:, span]
                self._by_level(r, density, part.codes, x, effects, precision[:, span])
                if (part.values == 1).all():
                    self._trade_with_intercept(r, span, precision)
        if tau.size:
            smoothing.given_coefficients(theta, tau, self.rng)
            columns = smoothing.directions(self.values, theta, self.index)
            stiffness = smoothing.stretch_precision(tau)
            ones = np.ones_like(stiffness)
            step = self._newton(r, density, columns, stiffness, ones, smoothing.log_jacobian)
            smoothing.stretch(theta, tau, 1 + step)

    def _damping(self) -> tuple[Array, Array, Array]:
        """The information of a row, and a random share of a Newton step with its variance.

        A full step is nearly an independent draw. Short ones still move far from the mode.
        """
        chains = len(self.nu)
        share = np.minimum(1.0, 4 * self.rng.random((chains, 1)) ** 2 + 1e-3)
        return 2 - 6 / (self.nu + self.size + 2), share, share * (2 - share)

    def _newton(
        self,
        r: int,
        density: Density,
        columns: Array,
        precision: Array,
        offset: Array,
        log_jacobian: Callable[[Array], Array] | None = None,
    ) -> Array:
        """Metropolis-Hastings with a Fisher-scoring proposal (Gamerman 1997)."""
        information, share, variance = self._damping()
        curvature = information[..., None] * (columns @ columns.mT)
        np.einsum("cii->ci", curvature)[:] += precision
        lower = np.linalg.cholesky(curvature)
        inverse = np.linalg.inv(lower)

        def at(log_scale: Array, offset: Array) -> tuple[Array, Array]:
            value, slope = density(log_scale)
            gradient = columns @ slope[..., None] - (precision * offset)[..., None]
            value = value.sum(axis=1) - 0.5 * (precision * offset**2).sum(axis=1)
            return value, share * (inverse @ gradient)[..., 0]

        before, drift = at(self.log_scale[r], offset)
        noise = self.rng.standard_normal(offset.shape)
        whitened = drift + np.sqrt(variance) * noise
        step = whitened[:, None] @ inverse
        moved = self.log_scale[r] + (step @ columns)[:, 0]
        after, back = at(moved, offset + step[:, 0])
        ratio = after - before + 0.5 * (noise**2 - (whitened + back) ** 2 / variance).sum(axis=1)
        if self.climbing:
            # Far from the mode the way back is so unlikely that even good steps would be refused.
            ratio = np.maximum(ratio, after - before)
        ratio += log_jacobian(offset + step[:, 0]) if log_jacobian else 0.0
        accept = (self.rng.standard_exponential(len(ratio)) > -ratio)[:, None]
        np.copyto(self.log_scale[r], moved, where=accept)
        return np.where(accept, step[:, 0], 0.0)

    def _by_level(
        self, r: int, density: Density, codes: Array, x: Array, effects: Array, precision: Array
    ) -> None:
        """The same step for a random effect, accepted for each group on its own."""
        information, share, variance = self._damping()
        cells = (codes + effects.shape[1] * np.arange(len(effects))[:, None]).ravel()
        spread = (information * np.bincount(codes, x**2) + precision) ** -0.5

        def at(log_scale: Array, effects: Array) -> tuple[Array, Array]:
            value, slope = density(log_scale)
            value = np.bincount(cells, value.ravel()).reshape(effects.shape)
            slope = np.bincount(cells, (slope * x).ravel()).reshape(effects.shape)
            drift = share * spread * (slope - precision * effects)
            return value - 0.5 * precision * effects**2, drift

        before, drift = at(self.log_scale[r], effects)
        noise = self.rng.standard_normal(effects.shape)
        whitened = drift + np.sqrt(variance) * noise
        step = spread * whitened
        after, back = at(self.log_scale[r] + step[:, codes] * x, effects + step)
        ratio = after - before + 0.5 * (noise**2 - (whitened + back) ** 2 / variance)
        step = np.where(self.rng.standard_exponential(ratio.shape) > -ratio, step, 0.0)
        effects += step
        self.log_scale[r] += step[:, codes] * x

    def _trade_with_intercept(self, r: int, span: slice, precision: Array) -> None:
        """Move the intercept against the groups' effects, which leaves the likelihood as it is."""
        theta, predictor = self.theta[r], self.predictors[r]
        j = predictor.intercept
        total = precision[:, span].sum(axis=1) + precision[:, j]
        pull = (precision[:, span] * theta[:, span]).sum(axis=1)
        pull -= precision[:, j] * (theta[:, j] - predictor.prior_mean[j])
        shift = pull / total + self.rng.standard_normal(len(total)) / np.sqrt(total)
        theta[:, j] += shift
        theta[:, span] -= shift[:, None]

    def _update_tails(self, distance: Array, shape: float, rate: float) -> None:
        """A random walk on log nu that carries the scales along: heavier tails, smaller scale."""
        j, n = self.predictors[0].intercept, distance.shape[1]
        sds = np.array([p.sd[j] for p in self.predictors])
        offsets = np.array(
            [t[:, j] - p.prior_mean[j] for t, p in zip(self.theta, self.predictors)]
        ).T

        def log_density(nu: Array, shift: Array) -> Array:
            rows = student_log_density(distance * np.exp(-2 * shift), nu, self.size)
            prior = -0.5 * (((offsets + shift) / sds) ** 2).sum(axis=1, keepdims=True)
            value = rows.sum(axis=1, keepdims=True) - n * self.size * shift
            return value + prior + shape * np.log(nu) - rate * nu

        shift = np.zeros_like(self.nu)
        current = log_density(self.nu, shift)
        for width in (min(1.0, 6 / np.sqrt(n)), 1.0):
            nu = self.nu * np.exp(width * self.rng.standard_normal(self.nu.shape))
            moved = shift + 0.9 * (np.log1p(1 / self.nu) - np.log1p(1 / nu))
            proposed = log_density(nu, moved)
            accept = self.rng.standard_exponential(nu.shape) > current - proposed
            for old, new in ((self.nu, nu), (shift, moved), (current, proposed)):
                np.copyto(old, new, where=accept)
        self.log_scale += shift
        for theta in self.theta:
            theta[:, j] += shift[:, 0]
