"""Checks of the options of public calls."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.errors import (
    BayespatialError,
    BayespatialWarning,
    count,
    listing,
    suggestion,
    warn,
)


def check_choice(name: str, value: str | None, choices: Iterable[str | None]) -> None:
    choices = list(choices)
    if not isinstance(value, str | None) or value not in choices:
        options = listing(map(repr, choices), 20)
        raise BayespatialError(f"{name}={value!r} is not known. Choose from {options}.")


def check_count(name: str, value: int, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise BayespatialError(f"{name}={value!r} must be a whole number, {least} or more.")


def check_flag(name: str, value: bool) -> bool:
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise BayespatialError(f"{name}={value!r} must be True or False.")
    return bool(value)


def check_finite(name: str, value: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise BayespatialError(f"{name}={value!r} must be a finite number.")


def check_positive(name: str, value: float, zero: bool = False) -> None:
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not number or not np.isfinite(float(value)) or value < 0 or (value == 0 and not zero):
        least = "0 or more" if zero else "above 0"
        raise BayespatialError(f"{name}={value!r} must be a finite number, {least}.")


def check_share(name: str, value: float, example: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < 1:
        raise BayespatialError(f"{name}={value!r} must lie between 0 and 1, as {example} does.")


def check_text(name: str, value: str | None) -> None:
    if not isinstance(value, str | None):
        raise BayespatialError(f"{name}={value!r} must be text.")


def names_in(name: str, value: str | Iterable[str]) -> list[str]:
    """One name, or several."""
    names = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if not all(isinstance(item, str) for item in names):
        raise BayespatialError(f"{name}={value!r} must be a name, or a list of names.")
    return names  # type: ignore[return-value]


def warn_of_idle(reason: str, **given: bool) -> None:
    """Options that were given, and that this call has no use for."""
    if idle := [f"{name}=" for name, is_given in given.items() if is_given]:
        verb = "has" if len(idle) == 1 else "have"
        warn(f"{listing(idle)} {verb} no effect {reason}.", BayespatialWarning, once=False)


def checked_grid(
    at: ArrayLike, requirement: str, valid: Callable[[Array], Array] = np.isfinite
) -> Array:
    """A user's at= as a vector of numbers."""
    try:
        is_time = np.asarray(at).dtype.kind in "mM"  # NumPy would count its ticks
        grid = np.atleast_1d(np.asarray(np.nan if is_time else at, dtype=float))
    except (TypeError, ValueError):
        grid = np.full(1, np.nan)
    if grid.ndim != 1 or not len(grid) or not valid(grid).all():
        raise BayespatialError(f"at= must be a list of {requirement}.")
    return grid


def checked_value(
    name: str, value: float, bounds: Mapping[str, tuple[float, float]], owner: str
) -> float:
    """A value at which a simulation fixes a parameter."""
    if name not in bounds:
        raise BayespatialError(
            f"The {owner} has no parameter {name!r} to fix. {suggestion(name, bounds)}"
        )
    low, high = bounds[name]
    if not isinstance(value, int | float | np.number) or not low < value < high:
        raise BayespatialError(f"{name}={value!r} must be a number in ({low:g}, {high:g}).")
    return float(value)


def refuse_rows(are_bad: Array, ids: pd.Index, fault: str, way_out: str) -> None:
    if are_bad.any():
        where = f"{count(int(are_bad.sum()), 'row')} (ids {listing(ids[are_bad])})"
        raise BayespatialError(f"{fault} in {where}. {way_out}")
