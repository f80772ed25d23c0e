"""y counts the events in some trials, or in one, each of which has the log odds z."""

from collections.abc import Iterator
from types import ModuleType

import numpy as np
from scipy.special import expit, gammaln, logit, ndtr

from bayespatial.base.arrays import Array
from bayespatial.base.checks import refuse_rows
from bayespatial.base.errors import BayespatialError
from bayespatial.families import binary
from bayespatial.families.base import NO_NOISE, Sites, whole_numbers
from bayespatial.families.smooth import Smooth, softplus
from bayespatial.priors.prior import Prior
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

_LOGISTIC_SD = np.pi / np.sqrt(3)
# The logistic curve is this mixture of normal ones, to 3e-9 (Monahan and Stefanski 1992).
_SHARES = (
    0.003246343272134, 0.051517477033972, 0.195077912673858, 0.315569823632818,
    0.274149576158423, 0.131076880695470, 0.027912418727972, 0.001449567805354,
)  # fmt: skip
_RATES = (
    1.365340806296348, 1.059523971016916, 0.830791313765644, 0.650732166639391,
    0.508135425366489, 0.396313345166341, 0.308904252267995, 0.238212616409306,
)  # fmt: skip
_RARE = -7.0  # log odds below which two terms of a series have the smaller relative error


def _mixed(mean: Array, sd: Array) -> Iterator[tuple[float, Array, Array]]:
    """Each normal curve's share, its score, and the slope of that."""
    for share, rate in zip(_SHARES, _RATES):
        slope = (rate**-2 + sd * sd) ** -0.5
        yield share, mean * slope, slope


def _with_tail(mixed: Array, mean: Array, sd: Array, order: int) -> Array:
    """The mean of the logistic curve, or of its slope, from that of the mixture."""
    second = mean + 1.5 * sd * sd
    if not (is_rare := second < _RARE).any():
        return mixed
    first = np.exp(np.minimum(mean + sd * sd / 2, 0.0))
    return np.where(is_rare, first * (1 - 2**order * np.exp(np.minimum(second, 0.0))), mixed)


class Logit(Smooth):
    name, options, has_zero, is_whole = "logit", ("trials",), True, True
    trials: Array | float = 1.0

    def __init__(self, trials: str | None = None) -> None:
        self.columns = {} if trials is None else {"trials": Expression.of_column(trials)}

    def learn(self, frame: Frame, response: Expression) -> None:
        self.is_overdispersed = bool(np.max(self.trials) > 1)
        self.is_binary = not self.is_overdispersed
        # A yes or a no fits as well if sigma and all coefficients grow together, and under a loose
        # prior they would, since vague priors have more room for large coefficients.
        self.sigma_prior = Prior("Gamma", 16, 16) if self.is_binary else None
        self.rows_per_effect = int(np.ceil(binary.ROWS_PER_EFFECT / np.mean(self.trials)))

    def column(self, frame: Frame, expression: Expression) -> Array:
        trials = whole_numbers(frame, expression, "trials= takes the number of trials in each row.")
        fault = f"{expression.label} is below 1"
        refuse_rows(trials < 1, frame.data.index, fault, "Remove the rows without a trial.")
        return trials

    def read(self, frame: Frame, response: Expression) -> Array:
        if not self.columns:
            counts = ' For a count of events, name the column of its trials: trials="n".'
            return binary.read(frame, response, "A logit", counts)
        trials = self.columns["trials"].label
        way_out = f"With trials=, the response is the number of events among {trials}."
        y, fault = whole_numbers(frame, response, way_out), f"is not between 0 and {trials}"
        refuse_rows(
            (y < 0) | (y > self.trials), frame.data.index, f"{response.label} {fault}", way_out
        )
        if (y == self.trials).all():
            raise BayespatialError(f"{response.label} equals {trials} in every row. {way_out}")
        return y

    def described(self, frame: Frame, response: Expression) -> str:
        if self.columns:
            return f"logit, for {response.label} events in {self.columns['trials'].label} trials"
        return f"logit, for {binary.event(frame, response)}"

    def mean_of(self, label: str) -> str:
        return f"the expected {label}" if self.columns else f"the probability of {label}"

    def doubts(self, y: Array, label: str) -> Iterator[str]:
        return binary.doubts(y, self.trials, label)

    def sites(self, y: Array) -> Sites:
        """No z is ruled out, but all or none of the trials are the likelier the further it is."""
        return Sites(1.0 * (y == self.trials) - (y == 0), y)

    def moments(self, y: Array, exposure: Array) -> tuple[float, float]:
        mean = float(logit(y.mean() / np.mean(self.trials)))
        if self.is_binary:
            return mean, _LOGISTIC_SD
        return mean, max(float(self.start(y, exposure).std()), 1.0)

    def start(self, y: Array, exposure: Array) -> Array:
        share = y.mean() / np.mean(self.trials)
        weight = 1 / min(share, 1 - share)  # in trials, which hold one of the rarer outcome
        return logit((y + weight * share) / (self.trials + weight))

    def kernel(self, y: Array, z: Array, xp: ModuleType = np) -> Array:
        return y * z - self.trials * softplus(z, xp)

    def constant(self, y: Array, xp: ModuleType = np) -> Array:
        log_gamma = getattr(xp, "gammaln", gammaln)
        return log_gamma(self.trials + 1) - log_gamma(y + 1) - log_gamma(self.trials - y + 1)

    def derivatives(self, y: Array, z: Array) -> tuple[Array, Array]:
        events = self.trials * expit(z)
        return y - events, events * expit(-z)

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return 1.0 * rng.binomial(np.asarray(self.trials).astype(np.int64), expit(z))

    def expected(self, mean: Array, sd: Array) -> Array:
        if np.max(sd) <= 2 * NO_NOISE:
            return self.trials * expit(mean + 0 * sd)
        mixed = sum(share * ndtr(score) for share, score, _ in _mixed(mean, sd))
        return self.trials * _with_tail(np.asarray(mixed), mean, sd, 0)

    def slope(self, mean: Array, sd: Array) -> Array:
        if np.max(sd) <= 2 * NO_NOISE:
            return self.trials * expit(mean + 0 * sd) * expit(-mean)
        mixed = sum(share * slope * np.exp(-x * x / 2) for share, x, slope in _mixed(mean, sd))
        return self.trials * _with_tail(mixed / np.sqrt(2 * np.pi), -np.abs(mean), sd, 1)

    def statistics(self, y: Array) -> dict[str, Array]:
        if self.is_binary:
            return {"share of 1": y.mean(axis=1)}
        shares = y / self.trials
        ends = {"share of 0": (y == 0).mean(axis=1), "share of all": (shares == 1).mean(axis=1)}
        return {**ends, "mean share": shares.mean(axis=1), "sd of shares": shares.std(axis=1)}
