"""The reduced form's coefficients Pi on the exogenous columns E, which identify the cross-effects.

An equation's instruments, net of its own regressors, must not move its error. With R the least
squares of E on those instruments, that is R Pi_j = sum_k lambda_jk R Pi_k. The `levels` are the
directions of Pi that this leaves free. Their priors are on Pi itself: on the structural
coefficients they would bring a power of det(I - Lambda) into the cross-effects' posterior.
"""

from types import ModuleType

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, spans
from bayespatial.system.joint.responses import Responses
from bayespatial.terms.rank import independent

LINK_SD, LEVEL_SD = 2.5, 10.0  # in standard units; the first is also that of an instrument's pull


def _least_squares(columns: Array, targets: Array) -> Array:
    sizes = np.linalg.norm(columns, axis=0)
    return np.linalg.lstsq(columns / sizes, targets)[0] / sizes[:, None]


def _tidy(matrix: Array) -> Array:
    return np.where(np.abs(matrix) > 1e-9, matrix, 0.0)


class Levels:
    """Pi is flat, a response after another. It is `free @ levels + excluded @ implied`.

    `pulls` marks the levels that anything is implied by. `own` has, for each equation, the least
    squares of E on its exogenous regressors beside its instruments.
    """

    def __init__(self, responses: Responses, are_named: bool) -> None:
        self.responses, n = responses, responses.n
        held = {c.at: c.equation.design.matrix()[:, c.levels] for c in responses.columns}
        given_columns = [*held.values(), *(c.equation.instruments for c in responses.columns)]
        every = responses.standard(np.hstack(given_columns))
        self.has_constant = responses.is_centred and not responses.projection
        every = np.c_[np.ones((n, int(self.has_constant))), every]
        self.columns = exogenous = every[:, independent(every, every[:, :0])]
        self.width = exogenous.shape[1]

        self.own: dict[int, Array] = {}
        eye = np.eye(self.width)
        self.on_instruments, excluded = [eye[:0]] * responses.size, [eye[:, :0]] * responses.size
        for columns in responses.columns:
            at, equation = columns.at, columns.equation
            given = responses.within(held[at]) if responses.projection else held[at]
            instruments = responses.standard(equation.instruments)
            if not (equation.endogenous or are_named):  # as in seemingly unrelated regressions
                instruments = exogenous[:, independent(exogenous, given)]
            found = _least_squares(np.c_[given, instruments], exogenous)
            self.own[at], self.on_instruments[at] = np.split(found, [given.shape[1]])
            excluded[at] = _least_squares(exogenous, instruments)
        free = [_tidy(eye - z @ r) for z, r in zip(excluded, self.on_instruments)]
        free = [f[:, independent(f, f[:, :0]) & f.any(axis=0)] for f in free]
        self.free, self.excluded = block_diag(*free), _tidy(block_diag(*excluded))

        # What one unit of each link implies, from Pi.
        rows, parts = spans(map(len, self.on_instruments)), spans([self.width] * responses.size)
        implied = np.zeros((len(responses.links), *self.excluded.T.shape))
        for each, (to, source) in zip(implied, responses.links):
            each[rows[to], parts[source]] = self.on_instruments[to]
        self._of_free, self._of_implied = _tidy(implied @ self.free), _tidy(implied @ self.excluded)
        self.pulls = self._of_free.any(axis=(0, 1))
        self.sds = np.where(self.pulls, LINK_SD, LEVEL_SD)

    def implied(self, links: Array, which: Array, math: ModuleType = np) -> Array:
        """Draws by the instruments' coefficients by some of the levels."""
        direct = math.tensordot(links, self._of_free[..., which], 1)
        if not self._of_implied.any():
            return direct
        eye = np.eye(self._of_implied.shape[1])
        return math.linalg.solve(eye - math.tensordot(links, self._of_implied, 1), direct)

    def coefficients(self, links: Array, levels: Array, math: ModuleType = np) -> Array:
        """Pi, as draws by responses by columns."""
        flat = levels @ self.free.T
        if self.pulls.any():
            which = np.flatnonzero(self.pulls)
            implied = (self.implied(links, which, math) * levels[:, None, which]).sum(axis=-1)
            flat = flat + implied @ self.excluded.T
        return flat.reshape((levels.shape[0], self.responses.size, self.width))
