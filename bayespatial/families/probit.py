"""y is 1 where z is above 0."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from bayespatial.base.arrays import Array
from bayespatial.families import binary
from bayespatial.families.base import Sites
from bayespatial.families.truncated import Truncated, log_normal
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame


class Probit(Truncated):
    name, sigma, rows_per_effect = "probit", 1.0, binary.ROWS_PER_EFFECT
    has_zero = is_whole = is_binary = has_unit_noise = True

    def read(self, frame: Frame, response: Expression) -> Array:
        return binary.read(frame, response, "A probit")

    def described(self, frame: Frame, response: Expression) -> str:
        return f"probit, for {binary.event(frame, response)}"

    def mean_of(self, label: str) -> str:
        return f"the probability of {label}"

    def doubts(self, y: Array, label: str) -> Iterator[str]:
        return binary.doubts(y, 1.0, label)

    def sites(self, y: Array) -> Sites:
        return Sites(2 * y - 1, 0 * y)

    def moments(self, y: Array, exposure: Array) -> tuple[float, float]:
        return float(ndtri(y.mean())), 1.0

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return 1.0 * (z > 0)

    def expected(self, mean: Array, sd: Array) -> Array:
        return ndtr(mean / sd)

    def slope(self, mean: Array, sd: Array) -> Array:
        return np.exp(log_normal(mean / sd)) / sd

    def statistics(self, y: Array) -> dict[str, Array]:
        return {"share of 1": y.mean(axis=1)}
