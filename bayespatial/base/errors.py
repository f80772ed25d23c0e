"""Errors and warnings, and the wording that they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


class BayespatialError(ValueError):
    """Input that we cannot use. The message names the cause and the way out."""


class BayespatialWarning(UserWarning):
    """Base of every warning that this package gives."""


class DataWarning(BayespatialWarning):
    """Something in the data or the weights that changes what a result means."""


class ConvergenceWarning(BayespatialWarning):
    """A sampler, optimiser or approximation whose result should not be trusted as it is."""


class IdentificationWarning(BayespatialWarning):
    """The data say little about a parameter: weak instruments, or rivals that fit alike."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's line rather than ours."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few culprits, and how many more there are."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: int, noun: str) -> str:
    """'1 row', '3 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the closest known name, or else lists them."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {listing(names, 20)}."


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if not isinstance(value, str | None) or value not in choices:
        options = listing(map(repr, choices), 20)
        raise BayespatialError(f"{name}={value!r} is not known. Choose from {options}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise BayespatialError(f"{name}={value!r} must be a whole number, {least} or more.")
