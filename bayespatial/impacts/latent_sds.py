"""Each unit's own sd of z. With R = (I - lambda M)(I - A) it is sigma^2 times diag (R'R)^-1."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse, Values, dense
from bayespatial.base.draws import take
from bayespatial.base.errors import ConvergenceWarning, warn
from bayespatial.base.progress import Progress
from bayespatial.numerics.inverse import SelectedInverse
from bayespatial.operators.base import Operator
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.multipliers import Node

_DENSE_UNITS, _EXACT_WORK = 250, 4e9
_BATCHES, _PROBES, _NOTABLE_ERROR = 8, 16, 0.03


class _Variances:
    """For noise of variance 1. `error` is the largest typical relative one that probes left."""

    def __init__(self, roles: list[Dependence]) -> None:
        self._n, self.error = roles[0].matrices.n, 0.0
        self._eye, self._inverse = sp.eye_array(self._n, format="csr"), None
        self._is_dense = self._n <= _DENSE_UNITS or any(
            weights.matrices.is_dense for weights in roles
        )
        if not self._is_dense:
            reach = self._eye
            for weights in roles:
                reach = reach + weights.matrices.pattern @ reach
            self._inverse = SelectedInverse(sp.csr_array(reach.T @ reach), None, _EXACT_WORK)

    def __call__(self, lag: Node, error: Node) -> Array:
        steps = [node.links for node in (lag, error) if node.links is not None]
        form: Callable[..., Sparse] = dense if self._is_dense else sp.csr_array  # type: ignore[assignment]
        operator = form(self._eye) - form(steps[0])
        operator = operator - form(steps[1]) @ operator if len(steps) > 1 else operator
        if self._inverse is None:
            return np.square(np.linalg.inv(operator)).sum(axis=1)
        if self._inverse.exact:
            return self._inverse(self._eye - operator.T @ operator, 1.0).diagonal[0]
        return self._probed(lag, error, operator)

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
    """Draws by units, or by 1 where the units do not interact."""
    if not (roles := [part.weights for part in (lag, error) if part.weights]):
        return values["sigma"][:, None]
    variances, rough = _Variances(roles), len(roles) > 1
    out = np.zeros((len(values["sigma"]), roles[0].matrices.n))
    of_errors: Values = {
        name: values[name] for name in ("sigma", *(p.name for p in error.parameters))
    }
    with Progress("Latent sds", 1) as progress:
        for done, first in enumerate(lag.multipliers(values, rough)):
            others = list(error.multipliers(take(of_errors, first.draws), rough))
            progress.expect("Latent sds", first.count - done)
            weights = np.zeros((len(first.draws), len(others)))
            for column, second in zip(weights.T, others):
                column[second.draws] = first.weights[second.draws] * second.weights
            reached = slice(None) if len(first.draws) == len(out) else first.draws
            out[reached] += weights @ np.array([variances(first, second) for second in others])
            progress()
    if variances.error > _NOTABLE_ERROR:
        warn(
            "With so many units each one's latent sd is estimated, to about "
            f"{variances.error:.0%}. That averages out over the units, but stays in any table by "
            "unit.",
            ConvergenceWarning,
        )
    return values["sigma"][:, None] * np.sqrt(out)
