"""The shocks and exposures of factors(), by quasi-likelihood (Bai 2009; Shi and Lee 2017).

The likelihood has several modes, so Gauss-Newton steps climb it from several starts. The fit
itself absorbs the product's tangent at the best one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, Sparse, Values
from bayespatial.base.errors import BayespatialError, IdentificationWarning, count, listing, warn
from bayespatial.equation.crossings import CROSSINGS
from bayespatial.equation.spec import Spec
from bayespatial.equation.specify import respecified
from bayespatial.estimators.factor_count import PLAIN, Grid, excess, spatially_filtered
from bayespatial.terms.factors import Factors, number_asked

MOST_FOUND = 5
_STEPS, _TOLERANCE = 500, 1e-9
_SHOWN, _PLAIN_UNFILTERED = 1.0, 1.7  # of `excess`
_LEAST_KEPT = 0.05  # of a regressor's variation


class _Mode(NamedTuple):
    misfit: float
    coefficients: Array  # rho, if there is a lag, and then those of the design
    residuals: Array
    exposures: Array  # both have orthonormal columns
    shocks: Array
    has_converged: bool = True


def _leading(cells: Array, k: int) -> tuple[Array, Array]:
    """The first k left and right singular vectors."""
    if len(cells) < cells.shape[1]:
        return _leading(cells.T, k)[::-1]
    right = np.linalg.eigh(cells.T @ cells)[1][:, ::-1][:, :k]
    return np.linalg.qr(cells @ right)[0], right


class _Pilot:
    """Under plain noise, and with no penalty on a smooth."""

    def __init__(self, spec: Spec) -> None:
        self.grid, self._within = Grid(spec.rows), spec.design.within
        self._lag = spec.lag.factors[0] if spec.lag.factors else None
        lagged = spec.lagged_y if self._lag else np.zeros((spec.n, 0))
        self._y = self._within(spec.y - spec.offset())
        self._x = self._within(np.c_[lagged, spec.design.matrix()])
        self._cells = np.moveaxis(self.grid(self._x), 2, 0)
        if self._lag:
            low, high = self._lag.parameters[0].bounds
            self._rhos = np.linspace(low, high, 402)[1:-1]
            self._jacobians = self._lag.logdet({self._lag.name: self._rhos}) * 2 / spec.n

    def _jacobian(self, coefficients: Array) -> float:
        if not self._lag:
            return 0.0
        return float(self._lag.logdet({self._lag.name: coefficients[:1]})[0]) * 2 / len(self._y)

    def _step(self, coefficients: Array, e: Array, exposures: Array, shocks: Array) -> Array:
        """To the best coefficients, with the regressors projected off both sides of the product."""
        cells = self._cells - self._cells @ shocks @ shocks.T
        flat = (cells - exposures @ (exposures.T @ cells)).reshape(len(cells), -1)
        lengths = np.linalg.norm(self._x, axis=0) + 1e-300
        units = np.outer(lengths, lengths)
        inverse = np.linalg.pinv(flat @ flat.T / units, 1e-10, hermitian=True) / units
        step = inverse @ (score := self._x.T @ e)
        if self._lag and inverse[0, 0] > 0:
            moves = self._rhos - coefficients[0] - step[0]
            squares = max(e @ e - score @ step, 1e-300) + moves**2 / inverse[0, 0]
            misfits = np.log(squares) - self._jacobians
            j = int(np.clip(misfits.argmin(), 1, len(moves) - 2))
            before, at, after = misfits[j - 1 : j + 2]
            shift = np.clip((before - after) / 2 / max(before - 2 * at + after, 1e-300), -1, 1)
            step = step + inverse[0] / inverse[0, 0] * (moves[j] + shift * (moves[1] - moves[0]))
        return coefficients + step

    def _at(self, coefficients: Array, k: int, common: Array) -> tuple[_Mode, Array]:
        """`common` is the product so far, which fills the cells that the panel lacks."""
        left = self._y - self._x @ coefficients
        cells = common + self.grid(left - self._within(self.grid.rows(common)))
        exposures, shocks = _leading(cells, k)
        common = cells @ shocks @ shocks.T
        e = left - self._within(self.grid.rows(common))
        misfit = np.log(e @ e + 1e-300) - self._jacobian(coefficients)
        return _Mode(misfit, coefficients, e, exposures, shocks), common

    def _climbed(self, start: Array, k: int) -> _Mode:
        mode, common = self._at(start, k, np.zeros(self.grid.shape))
        for _ in range(_STEPS):
            step = self._step(*mode[1:5]) - mode.coefficients
            for length in (1.0, 0.3, 0.05, 0.0):
                trial, product = self._at(mode.coefficients + length * step, k, common)
                if trial.misfit <= mode.misfit:
                    break
            gain, mode, common = mode.misfit - trial.misfit, trial, product
            if gain < _TOLERANCE:
                return mode
        return mode._replace(has_converged=gain * len(self._y) < 0.01)

    def _starts(self, k: int) -> Iterator[Array]:
        """No effect at all, and the fits net of no shock and of those that the data share."""
        yield (zero := np.zeros(self._x.shape[1]))
        every = np.r_[self.grid(self._y)[None], self._cells]
        every = every / (np.linalg.norm(every, axis=(1, 2), keepdims=True) + 1e-300)
        for size in (0, k, k + 1) if k else ():
            shocks = _leading(every.reshape(-1, every.shape[2]), size)[1]
            e = self.grid.rows(self.grid(self._y) - self.grid(self._y) @ shocks @ shocks.T)
            yield self._step(zero, e, np.zeros((self.grid.shape[0], 0)), shocks)

    def best(self, k: int) -> _Mode:
        return min((self._climbed(start, k) for start in self._starts(k)), key=lambda m: m.misfit)


def _lacking_effects(spec: Spec, grid: Grid) -> list[str]:
    """The fe() terms of the units and of the periods, where it does not absorb them."""
    names = [name or kind for name, kind in zip(spec.ids.names, ("unit", "period"))]
    patterns = np.cos(np.c_[grid.unit, grid.period])
    return [
        f"fe({name})" for name, left in zip(names, spec.design.within(patterns).T) if left.any()
    ]


def _has_one_rho(spec: Spec) -> bool:
    names = [factor.name for factor in spec.lag.factors]
    return not spec.lag.parameters or (names == ["rho"] and spec.lagged_y.shape[1] == 1)


def _links(spec: Spec) -> Sparse | None:
    weights = spec.durbin
    return weights.matrices.sparse(weights.typical) / weights.scale if weights else None


def _most(spec: Spec, grid: Grid) -> int:
    """As many as leave the noise two periods, two units and a fifth of the rows."""
    spare = spec.n - spec.design.absorbed_rank - spec.design.size - spec.n / 5
    sizes = range(1, min(grid.shape) - 2)
    return sum(k * (sum(grid.shape) - 2 - k) <= spare for k in sizes)


def _checked_grid(spec: Spec, label: str) -> Grid:
    spec.rows.check_panel(label)
    grid = Grid(spec.rows)
    if lacking := _lacking_effects(spec, grid):
        raise BayespatialError(
            f"{label} is what is left beside effects of the units and of the periods. Add "
            f"{' + '.join(lacking)} to the formula."
        )
    if not _has_one_rho(spec):
        raise BayespatialError(f"{label} takes a lag with one matrix and one rho, or none.")
    if not grid.is_small:
        raise BayespatialError(f"{label} needs a panel that has most units in most periods.")
    return grid


def _warn_of_mimics(plain: Spec, spec: Spec) -> None:
    columns = plain.design.unpenalised_columns()
    before, after = ((s.design.within(columns) ** 2).sum(axis=0) for s in (plain, spec))
    names = np.array(plain.design.names)[plain.design.unpenalised][after < _LEAST_KEPT * before]
    if len(names):
        warn(
            f"The factors take over {1 - _LEAST_KEPT:.0%} of the variation in {listing(names)}, so "
            "the data hardly tell its effect from a common shock. Compare fits with fewer factors.",
            IdentificationWarning,
        )


def with_estimated_factors(spec: Spec) -> Spec:
    """They stand in the options, so a saved fit or a simulation does not estimate them again."""
    if (call := spec.formula.common) is None:
        return spec
    grid, asked = _checked_grid(spec, call.label), number_asked(call)
    if (asked or 1) > (most := _most(spec, grid)):
        raise BayespatialError(
            f"{call.label}: {count(grid.shape[0], 'unit')} in {count(grid.shape[1], 'period')} "
            f"leave room for {count(most, 'factor')}. Ask for fewer, or leave the term out."
        )
    with numerical_work():
        pilot, links = _Pilot(spec), _links(spec)
        mode = pilot.best(k := asked or 0)
        while not asked:
            if excess(grid, spatially_filtered(mode.residuals, links), mode.shocks) <= _SHOWN:
                break
            if k == min(most, MOST_FOUND):
                warn(
                    f"factors() stopped at {k}, and the residuals show more. Compare fits with "
                    "other numbers of factors.",
                    IdentificationWarning,
                )
                break
            mode = pilot.best(k := k + 1)
    if not mode.has_converged:
        warn(
            f"The estimates of {count(k, 'factor')} did not settle, as happens where some units "
            "have few periods. Ask for fewer factors, or leave those units out.",
            IdentificationWarning,
        )
    factors = Factors(
        exposures=pd.DataFrame(mode.exposures * np.sqrt(grid.shape[0]), grid.units),
        shocks=pd.DataFrame(mode.shocks * np.sqrt(grid.shape[1]), grid.periods),
    )
    if not k:
        return spec.with_options(factors=factors)
    _warn_of_mimics(spec, out := respecified(spec, factors=factors))
    return out


def overlooked_factors(spec: Spec, values: Values) -> Iterator[str]:
    """A sentence if the residuals plainly show a factor, and the model could take the term."""
    is_barred = spec.formula.common or spec.choices & CROSSINGS["factors"].excludes.keys()
    if is_barred or spec.unseen or not (spec.rows.is_panel and spec.design.absorbed):
        return
    grid = Grid(spec.rows)
    if not (_has_one_rho(spec) and grid.is_small and _most(spec, grid)):
        return
    mean = {name: draws.mean(axis=0, keepdims=True) for name, draws in values.items()}
    left = spec.unlagged(mean) - spec.offset() - spec.design.fitted(spec.weights_on_columns(mean))
    e = spec.design.within(left[0])
    for codes in (grid.period, grid.unit):
        e = e - (np.bincount(codes, e) / np.bincount(codes))[codes]
    e, none = spatially_filtered(e, links := _links(spec)), np.zeros((grid.shape[1], 0))
    if excess(grid, e, none, levelled=True) > (_PLAIN_UNFILTERED if links is None else PLAIN):
        yield (
            "The residuals show a common shock to which the units are unequally exposed. It can "
            "pass for a spillover or for a regressor's effect. Add "
            f"{' + '.join([*_lacking_effects(spec, grid), 'factors()'])} to the formula."
        )
