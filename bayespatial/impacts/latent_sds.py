"""Each unit's own sd of z. With R = (I - lambda M)(I - A), its square is sigma^2 diag (R'R)^-1.

Errors that persist in time are independent across units before they spread. So within a period
they only change sigma^2 to their stationary variance, whatever the gaps in the panel.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse, Values, dense
from bayespatial.base.draws import take
from bayespatial.base.errors import ConvergenceWarning, warn
from bayespatial.base.progress import Progress
from bayespatial.equation.endogenous import error_variance
from bayespatial.impacts.factored import Factored
from bayespatial.numerics.cholesky import Cholesky, Pattern
from bayespatial.numerics.inverse import banded
from bayespatial.numerics.locality import locality
from bayespatial.operators.base import Operator
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.multipliers import Node

_DENSE_UNITS, _EXACT_WORK = 250, 2e10
_ORDERED_WORK = 1e12  # of a band. Links with more have no geometry, and even their analysis is slow
_BATCHES, _PROBES, _NOTABLE_ERROR = 8, 16, 0.03


class _Variances:
    """For noise of variance 1. `error` is the largest typical relative one that probes left."""

    def __init__(self, roles: list[Dependence]) -> None:
        self._n, self.error = roles[0].matrices.n, 0.0
        self._eye, self._pattern = sp.eye_array(self._n, format="csr"), None
        self._is_dense = self._n <= _DENSE_UNITS or any(
            weights.matrices.is_dense for weights in roles
        )
        if not self._is_dense:
            reach = self._eye
            for weights in roles:
                reach = reach + weights.matrices.pattern @ reach
            reach = sp.csr_array(reach.T @ reach)
            if (np.diff(banded(locality(reach))) ** 3.0).sum() <= _ORDERED_WORK:
                pattern = Pattern(reach)
                self._pattern = pattern if pattern.work <= _EXACT_WORK else None

    def __call__(self, lag: Node, error: Node) -> Array:
        steps = [node.links for node in (lag, error) if node.links is not None]
        form: Callable[..., Sparse] = dense if self._is_dense else sp.csr_array  # type: ignore[assignment]
        operator = form(self._eye) - form(steps[0])
        operator = operator - form(steps[1]) @ operator if len(steps) > 1 else operator
        if self._is_dense:
            return np.square(np.linalg.inv(operator)).sum(axis=1)
        if (pattern := self._pattern) is None:
            return self._probed(lag, error, operator)
        inverse = Cholesky(pattern, pattern.entries(operator.T @ operator)[None]).inverse()[0]
        return inverse[pattern.rows == pattern.cols][pattern.place]

    def _probed(self, lag: Node, error: Node, operator: Sparse) -> Array:
        """The first three terms of the inverse's series are exact, and probes find the rest."""
        links, rng, parts = self._eye - operator, np.random.default_rng(0), []
        near = self._eye + links + links @ links
        for _ in range(_BATCHES):
            signs = rng.choice([-1.0, 1.0], (self._n, _PROBES))
            solved = lag.swept(error.swept(signs, 1e-4), 1e-4)
            parts.append((solved**2 - (near @ signs) ** 2).mean(axis=1))
        least = 1 / operator.power(2).sum(axis=0)  # its variance given the others
        out = np.maximum(near.power(2).sum(axis=1) + np.mean(parts, axis=0), least)
        errors = np.std(parts, axis=0, ddof=1) / np.sqrt(_BATCHES) / out / 2
        self.error = max(self.error, float(np.median(errors)))
        return out


def latent_sds(lag: Operator, error: Operator, values: Values) -> Array:
    """Draws by units."""
    return np.sqrt(latent_variances(lag, error, values)())


def latent_variances(lag: Operator, error: Operator, values: Values) -> Factored:
    """Given the z of earlier periods, if the lag reaches them. First-stage errors are not given."""
    scale = error_variance(values)
    for factor in error.factors:
        scale = scale * factor.stationary_variance(values)
    spread = next((factor for factor in error.factors if factor.weights), Operator(error.rows))
    if not (roles := [part.weights for part in (lag, spread) if part.weights]):
        return Factored(np.ones((1, lag.n)), scale[:, None])
    variances, rough = _Variances(roles), len(roles) > 1
    of_errors: Values = {
        name: values[name] for name in ("sigma", *(p.name for p in spread.parameters))
    }

    def terms(progress: Progress) -> Iterator[tuple[Array, Array, Array]]:
        for done, first in enumerate(lag.multipliers(values, rough)):
            others = list(spread.multipliers(take(of_errors, first.draws), rough))
            progress.expect("Latent sds", first.count - done)
            weights = np.zeros((len(first.draws), len(others)))
            for column, second in zip(weights.T, others):
                column[second.draws] = first.weights[second.draws] * second.weights
            parts = np.array([variances(first, second) for second in others])
            yield first.draws, scale[first.draws, None] * weights, parts
            progress()

    with Progress("Latent sds", 1) as progress:
        out = Factored.summed(terms(progress), len(scale))
    if variances.error > _NOTABLE_ERROR:
        warn(
            "With so many units each one's latent sd is estimated, to about "
            f"{variances.error:.0%}. That averages out over the units, but stays in any table by "
            "unit.",
            ConvergenceWarning,
        )
    return out
