"""Keeping users' text as text in LaTeX, Markdown, plots and spreadsheets."""

import os
import re
from collections.abc import Hashable

import pandas as pd

from bayespatial.base.atomic import atomic_path

_NAMES = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_NAMES += " varsigma sigma tau upsilon phi chi psi omega"
_GREEK = {chr(0x3B1 + j): "\\" * (name != "o") + name for j, name in enumerate(_NAMES.split())}
_GREEK |= {capital: _GREEK[capital.lower()].title() for capital in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\textasciigrave{}",
        **{letter: f"${name}$" for letter, name in _GREEK.items()},
        **{"\u2264": r"$\leq$", "\u2265": r"$\geq$", "\u2212": "$-$"},
        "\u00b2": r"\textsuperscript{2}",
    }
)
_MARKDOWN = {ord(character): f"\\{character}" for character in "\\`*_[]|~$"}
_MARKDOWN |= {ord("&"): "&amp;", ord("<"): "&lt;", ord(">"): "&gt;"}
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")


def escape_latex(text: Hashable) -> str:
    """Text for a cell or a caption of a LaTeX table."""
    escaped = re.sub(r"-(?=-)", "-{}", one_line(text).translate(_LATEX))
    # At the start of a row, the \\ before it would take these for its own argument.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def escape_markdown(text: Hashable) -> str:
    """Text for a cell of a Markdown table, or for the middle of a line."""
    return one_line(text).translate(_MARKDOWN)


def plot_label(text: Hashable) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def inert(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A plain copy, in which text that a spreadsheet would run has a leading apostrophe."""
    frame = pd.DataFrame(table)
    safe = frame.copy()
    for i, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(i, frame.iloc[:, i].astype(object).map(_inert))
    safe.index, safe.columns = _inert_labels(frame.index), _inert_labels(frame.columns)
    return safe


def write_csv(frame: pd.DataFrame, path: str | os.PathLike, index: bool = True) -> None:
    """Write the `inert` table atomically, in UTF-8. Numbers are written as they are."""
    # CRLF makes the writer quote a cell that holds either character.
    text = inert(frame).to_csv(index=index, lineterminator="\r\n")
    with atomic_path(path) as temporary:
        # Excel needs the byte-order mark to recognise UTF-8; ASCII needs none.
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def one_line(text: Hashable) -> str:
    """Without line breaks, or the characters that XML cannot hold."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029\ufffe\uffff]+", " ", str(text))


def _inert(value: Hashable) -> Hashable:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _inert_labels(labels: pd.Index) -> pd.Index:
    names = [_inert(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [_inert_labels(labels.get_level_values(i)) for i in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels, names=names)
    if not pd.api.types.is_numeric_dtype(labels.dtype):
        labels = labels.astype(object).map(_inert)
    return labels.set_names(names)
