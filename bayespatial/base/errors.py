"""Errors and warnings, and the wording that they share."""

import difflib
import functools
import sys
import traceback
import warnings
from collections.abc import Hashable, Iterable
from contextvars import ContextVar
from pathlib import Path
from weakref import WeakKeyDictionary

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]
_said: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()  # by each model and fit
held_back = ContextVar("held_back", default=False)  # while warnings are collected, not shown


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


def warn(message: str, category: type[Warning] = DataWarning, *, once: bool = True) -> None:
    """Warn at the user's line, unless a model or a fit whose method is running has said this."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    files = [frame.f_code.co_filename for frame in frames]
    ours = [k for k, name in enumerate(files) if name.startswith(_PACKAGE)]
    methods = (frames[k] for k in ours if frames[k].f_code.co_varnames[:1] == ("self",))
    speakers = [frame.f_locals.get("self") for frame in methods if once]
    if _has_said(speakers, message) and _action(message, category) != "error":
        return
    # Frames of functools or joblib can stand between ours, so the outermost of ours counts.
    level = ours[-1] + 2
    level += files[level - 1 : level] == [functools.__file__]  # around a cached property
    warnings.warn(message, category, stacklevel=level)
    remember(speakers, message, category)


def _is_model(speaker: object) -> bool:
    return hasattr(type(speaker), "sample") and hasattr(type(speaker), "estimate")


def _is_fit(speaker: object) -> bool:
    return hasattr(type(speaker), "save")


def _has_said(speakers: list[object], message: str) -> bool:
    """A fit has said what its model has."""
    models = [vars(fit).get("model") for fit in filter(_is_fit, speakers)]
    return any(message in _said.get(x, ()) for x in speakers + models if _is_model(x) or _is_fit(x))


def remember(speakers: list[object], message: str, category: type[Warning]) -> None:
    """Only what reached the user counts. Convergence is of one fit, and not of its model."""
    if held_back.get() or _action(message, category) == "ignore":
        return
    for speaker in speakers:
        if _is_fit(speaker) or (_is_model(speaker) and category is not ConvergenceWarning):
            _said.setdefault(speaker, set()).add(message)


def _action(message: str, category: type[Warning]) -> str:
    """That of the first filter that applies in every module."""
    for action, text, kind, module, _ in warnings.filters:
        if issubclass(category, kind) and not module and (not text or text.match(message)):
            return action
    return "default"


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
