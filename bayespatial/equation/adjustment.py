"""The factors by which default priors follow the multiplier.

Each unpenalised column takes a dimension out of the residuals, which the log-determinant still
counts. That pulls rho down wherever the columns are smooth in space. Prior sds times factors whose
logs add up to tr(P log(I - A)), for the projection P on those columns, cancel it. With
lags of the response in A, they cancel the Nickell bias too.

The prior of tau does not follow: scaling it too pushed rho up under a wiggly trend.
"""

from types import ModuleType

import numpy as np
from scipy.linalg import qr

from bayespatial.base.arrays import Array, Matrix, Values, blocks
from bayespatial.base.foreign import TensorVariable
from bayespatial.base.parallel import threaded
from bayespatial.equation.regression import Regression
from bayespatial.operators.base import Operator, Projected
from bayespatial.terms.design import Design

LOG_FACTORS = -30.0, 30.0  # without cycles the traces can grow past what a float holds


def orthonormal(design: Design, columns: Array) -> Array:
    """A basis of what the absorbed effects leave of some columns, in their order."""
    return qr(design.within(columns), mode="economic", check_finite=False)[0]


class Adjustment:
    """Its factors are by columns: one for each part's unpenalised coefficients, one for the
    absorbed effects, and last a 1 for whatever does not follow.
    """

    def __init__(self, main: Regression, lag: Operator) -> None:
        design, parts = main.design, len(main.parts)
        self.of_absorbed = parts if main.fe and main.fe._follows else -1
        bases = _unpenalised_bases(main)
        if design.absorbed and self.of_absorbed >= 0:
            bases += [(self.of_absorbed, basis) for basis in design.absorbed.projection.bases()]
        self._traces = lag.logdet_on([basis for _, basis in bases]) or Projected()
        self.means = np.zeros((len(bases), parts + 2))  # from traces to the logs of factors
        sizes = np.zeros(self.means.shape[1])
        for row, (factor, basis) in zip(self.means, bases):
            row[factor] = 1.0
            sizes[factor] += (basis * basis).sum()
        self.means /= np.maximum(sizes, 1)

    def __call__(self, values: Values, logdet: Array) -> Array:
        """Given log|G|."""
        return np.exp(np.clip(self._traces(values, logdet) @ self.means, *LOG_FACTORS))

    def graph(self, tensors: Values, logdet: TensorVariable, pt: ModuleType) -> TensorVariable:
        """The same for one point and a known W, given pytensor.tensor."""
        traces = self._traces.graph(tensors, logdet, pt)
        return pt.exp(pt.clip((traces[:, None] * self.means).sum(axis=0), *LOG_FACTORS))


def _unpenalised_bases(main: Regression) -> list[tuple[int, Matrix]]:
    """For each part that follows, what its columns add to the intercept and to the parts before it.

    The columns under the user's own priors come early, so that no coding of a category matters.
    """
    design, factor_of = main.design, main.factor_of
    if not (factor_of >= 0).any():
        return []
    free = sorted((main.linear | main.null).keys() - main.of_past)
    # Under learned weights W(x) has a column for each B_k, and their sum stands for it.
    position = np.cumsum(design.unpenalised) - 1
    summing = np.zeros((design.unpenalised.sum(), len(free)))
    for k, j in enumerate(free):
        part = next(part for part in main.parts if part.coefficients.stop > j)
        width = part.coefficients.stop - part.coefficients.start
        summing[position[part.columns[j - part.coefficients.start :: width]], k] = part.typical
    order = np.argsort(
        [(j != main.intercept) * (1 + (factor_of[j] >= 0)) for j in free], kind="stable"
    )
    runs, summing = blocks(design.n, design.ungrouped.size, 2**19), summing[:, order]
    columns = np.vstack(
        list(threaded(lambda rows: design.unpenalised_columns(rows) @ summing, runs))
    )
    basis, owners = orthonormal(design, columns), factor_of[np.array(free)[order]]
    return [(k, basis[:, owners == k].copy()) for k in np.unique(owners[owners >= 0])]


def adjustment_of(main: Regression, lag: Operator) -> Adjustment | None:
    """None if no prior follows the multiplier."""
    follows = (main.factor_of >= 0).any() or (main.fe and main.fe._follows)
    return Adjustment(main, lag) if main.can_follow and follows else None
