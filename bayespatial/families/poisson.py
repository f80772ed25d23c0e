"""y is a count with the mean exp(exposure + z), so that sigma is its overdispersion."""

from collections.abc import Iterator
from types import ModuleType

import numpy as np
from scipy.special import gammaln

from bayespatial.base.arrays import Array
from bayespatial.base.checks import refuse_rows
from bayespatial.base.errors import BayespatialError
from bayespatial.families.base import Sites, whole_numbers
from bayespatial.families.smooth import Smooth
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

MOST_LOG_MEAN = 40.0  # NumPy draws no larger count


class Poisson(Smooth):
    name, rows_per_effect = "poisson", 3
    is_whole = is_overdispersed = True

    def read(self, frame: Frame, response: Expression) -> Array:
        y, ids, label = frame.numbers(response), frame.data.index, response.label
        refuse_rows(y < 0, ids, f"{label} is negative", "A count is 0 or more.")
        way_out = "For a rate, model the count itself and add offset(log(population))."
        return whole_numbers(frame, response, way_out)

    def mean_of(self, label: str) -> str:
        return f"the expected {label}"

    def doubts(self, y: Array, label: str) -> Iterator[str]:
        if y.max() == 1 and y.mean() > 0.2 and len(y) >= 50:
            yield f'{label} is never above 1. For a yes or a no, pass family="probit" or "logit".'

    def offsets(self, total: Array) -> tuple[Array, Array]:
        return np.broadcast_to(0.0, total.shape), total

    def sites(self, y: Array) -> Sites:
        """No z is ruled out, but a count of 0 is the likelier the lower it is."""
        return Sites(-1.0 * (y == 0), y)

    def moments(self, y: Array, exposure: Array) -> tuple[float, float]:
        """Rare counts hide how much z varies, so its sd is taken to be 1 at least."""
        if np.ptp(exposure) > MOST_LOG_MEAN:
            raise BayespatialError(
                f"The offset runs from {exposure.min():g} to {exposure.max():g}, but it is added "
                "to the log of the mean. Write offset(log(population))."
            )
        total = np.log(np.exp(exposure - exposure.max()).sum()) + exposure.max()
        mean = np.log(y.sum()) - total
        expected = np.exp(mean + exposure)
        return float(mean), max(float(np.log((y + 0.5) / (expected + 0.5)).std()), 1.0)

    def start(self, y: Array, exposure: Array) -> Array:
        mean = self.moments(y, exposure)[0]
        return mean + np.log((y + 1) / (np.exp(mean + exposure) + 1))

    def kernel(self, y: Array, z: Array, xp: ModuleType = np) -> Array:
        return y * z - xp.exp(z)

    def constant(self, y: Array, xp: ModuleType = np) -> Array:
        return -getattr(xp, "gammaln", gammaln)(y + 1)

    def derivatives(self, y: Array, z: Array) -> tuple[Array, Array]:
        rate = np.exp(z)
        return y - rate, rate

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return 1.0 * rng.poisson(np.exp(np.minimum(z, MOST_LOG_MEAN)))

    def expected(self, mean: Array, sd: Array) -> Array:
        return np.exp(mean + sd * sd / 2)

    slope = expected

    def statistics(self, y: Array) -> dict[str, Array]:
        spread = {"mean": y.mean(axis=1), "sd": y.std(axis=1), "maximum": y.max(axis=1)}
        return {"share of 0": (y == 0).mean(axis=1), **spread}
