"""Warnings that are held back: given once for several fits, or not given a second time."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

from bayespatial.base.errors import BayespatialWarning, held_back, remember, warn

Value = TypeVar("Value")
Candidate = TypeVar("Candidate")
Given = ParamSpec("Given")
Notices = list[tuple[str, type[Warning]]]


def quoted(names: Iterable[str]) -> str:
    """'a', 'b' and 'c'."""
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last


def noticing(
    function: Callable[Given, Value], *args: Given.args, **options: Given.kwargs
) -> tuple[Value, Notices]:
    """A function's value, and the warnings that it would have given."""
    token = held_back.set(True)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            value = function(*args, **options)
    finally:
        held_back.reset(token)
    return value, [(str(notice.message), notice.category) for notice in caught]


def warn_by_candidate(notices: Mapping[str, Notices], always_named: bool = False) -> None:
    """Give each warning once, with its candidates; by default, not if that is all of them."""
    for notice in dict.fromkeys(notice for given in notices.values() for notice in given):
        names = [name for name, given in notices.items() if notice in given]
        is_named = always_named or len(names) < len(notices)
        prefix = f"With {quoted(names)}: " if is_named else ""
        warn(prefix + notice[0], notice[1])


def for_each(
    candidates: Mapping[str, Candidate],
    function: Callable[[Candidate], Value],
    always_named: bool = False,
) -> dict[str, Value]:
    """The function of each candidate, with warnings that name it."""
    found = {name: noticing(function, candidate) for name, candidate in candidates.items()}
    warn_by_candidate({name: notices for name, (_, notices) in found.items()}, always_named)
    for name, (value, notices) in found.items():
        for notice in notices:
            remember([candidates[name], value], *notice)
    return {name: value for name, (value, _) in found.items()}


@contextmanager
def silenced() -> Iterator[None]:
    """Mostly for building something again, whose warnings the user had the first time."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayespatialWarning)
        yield
