"""Errors and warnings, and the wording that they share."""

import difflib
import functools
import sys
import traceback
import warnings
from collections.abc import Hashable, Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


class BayespatialError(ValueError):
    """Input that we cannot use. The message names the cause and the way out.

    Examples
    --------
    >>> try:
    ...     W.relabel(["a", "b"])
    ... except bsp.BayespatialError as error:
    ...     print(error)
    The weights have 293 units, and got 2 ids.
    """


class BayespatialWarning(UserWarning):
    """Base of every warning that this package gives.

    Examples
    --------
    To have a program stop at any of them:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=bsp.BayespatialWarning):
    ...     estimate = model.estimate("ml")
    """


class DataWarning(BayespatialWarning):
    """Something in the data or the weights that changes what a result means.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     curve = ml.curve("age", at=[5.0])  # no house is five centuries old
    >>> caught[0].category.__name__
    'DataWarning'
    """


class ConvergenceWarning(BayespatialWarning):
    """A sampler, optimiser or approximation whose result should not be trusted as it is.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     short = model.sample(20, seed=1, method="collapsed")
    >>> short.converged, caught[0].category.__name__
    (False, 'ConvergenceWarning')
    """


class IdentificationWarning(BayespatialWarning):
    """The data say little about a parameter: weak instruments, or rivals that fit alike.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     twins = bsp.Mixture({"one": W, "the same": W})
    >>> caught[0].category.__name__
    'IdentificationWarning'
    """


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's line rather than ours."""
    # Frames of functools or joblib can stand between ours, so the outermost of ours counts.
    frames = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    ours = [level for level, name in enumerate(frames, 1) if name.startswith(_PACKAGE)]
    level = ours[-1] + 1
    level += frames[level - 1 : level] == [functools.__file__]  # around a cached property
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Hashable], most: int = 8) -> str:
    """The first few culprits, and how many more there are."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: int, noun: str) -> str:
    """'1 row', '3 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: Hashable, known: Iterable[Hashable]) -> str:
    """A sentence that offers the closest known name, or else lists them."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {listing(names, 20)}."
