"""Which columns a likelihood is adjusted for, and where leaving some out matters."""

from typing import Literal, TypeAlias

import numpy as np

from bayespatial.base.arrays import Array, Matrix, Values, blocks
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.equation.adjustment import orthonormal
from bayespatial.equation.spec import Spec
from bayespatial.operators.base import Projected

Adjust: TypeAlias = bool | Literal["fe"] | None  # as users pass it
_TOLERATED = 0.5  # in standard errors; for sigma, twice that


def usual_adjustment(spec: Spec) -> bool | None:
    """None stands for the fe() terms alone. A textbook model has none."""
    return None if spec.options["adjust"] else False


def checked_adjustment(spec: Spec, adjust: Adjust) -> bool | None:
    if not (adjust is None or isinstance(adjust, bool | np.bool_) or str(adjust) == "fe"):
        raise BayespatialError(f'adjust= takes True or False, or "fe", not {adjust!r:.60}.')
    return usual_adjustment(spec) if adjust is None else None if adjust == "fe" else bool(adjust)


def _static_columns(spec: Spec) -> Array:
    """Which of the unpenalised columns are not lags of the response."""
    return ~np.isin(np.flatnonzero(spec.design.unpenalised), spec.main.of_past)


def bases_of(spec: Spec, every: bool) -> list[Matrix]:
    design = spec.design
    bases: list[Matrix] = design.absorbed.projection.bases() if design.absorbed else []
    if every and (static := _static_columns(spec)).any():
        parts = map(design.unpenalised_columns, blocks(spec.n, design.ungrouped.size))
        bases.append(orthonormal(design, np.vstack(list(parts))[:, static]))
    return bases


class LagAdjustment:
    """tr(P log(I - rho W)), for the projection P on the fe() terms and, if `every`, on all the
    unpenalised columns."""

    def __init__(self, spec: Spec, every: bool) -> None:
        bases = bases_of(spec, every)
        self._n_absorbed = len(bases) - bool(every and _static_columns(spec).any())
        self._traces = spec.lag.within_period.logdet_on(bases) or Projected()

    def __call__(self, values: Values, logdet: Array, absorbed_only: bool = False) -> Array:
        traces = self._traces(values, logdet)
        return traces[:, : self._n_absorbed if absorbed_only else None].sum(axis=1)


def lag_adjustment(spec: Spec, adjust: bool | None) -> LagAdjustment | None:
    is_needed = adjust or (adjust is None and spec.design.absorbed)
    return LagAdjustment(spec, bool(adjust)) if spec.lag.weights and is_needed else None


def described(spec: Spec, adjust: bool | None) -> dict[str, str]:
    if adjust:
        return {"adjusted": "for every unpenalised column"}
    if not (absorbed := spec.design.absorbed):
        return {}
    return {"adjusted": f"for {listing(absorbed.labels)}" if adjust is None else "no"}


def moves(point: Values, sd: Values, adjusted: Values) -> list[str]:
    """The parameters that adjusting moves by enough to matter."""
    return [
        name
        for name, value in adjusted.items()
        if np.max(abs(value - point[name][0]) / sd[name][0]) > _TOLERATED * (1 + (name == "sigma"))
    ]
