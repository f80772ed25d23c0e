"""Recognising numbers that arrive as text."""

import re

import pandas as pd

from bayespatial.base.errors import count, listing

# Compared in lower case. "None" is left out, being as often a category (no garage) as a gap.
MISSING = frozenset(
    ["", ".", "..", "...", "…", "-", "--", "---", "–", "—", "?", ":", "na", "n/a", "n.a.", "n.a"]
    + ["nan", "-nan", "null", "(null)", "\\n", "nil", "<na>", "missing", "n.d.", "n/d", "k.a."]
    + ["#n/a", "#na", "#n/a n/a", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#nv"]
)

GROUP = "['’ \u00a0\u202f\u2009]"
CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|kr\.?|zł)"
_SPACE = "[ \u00a0\u202f]*"
_DIGITS = rf"(?:[0-9]+(?:[.,][0-9]+|{GROUP}[0-9]{{3}})*[.,]?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?"
_SIGN = "[-+−–]?"
_DRESSED = (
    rf"['(<>≤≥~]?{_SPACE}{_SIGN}{CURRENCY}?{_SPACE}{_SIGN}{_DIGITS}"
    rf"{_SPACE}(?:{CURRENCY}|%|‰|°|\*+)?[-)]?"
)
PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_DATE = r"[0-9]{1,2}\.[0-9]{1,2}\.[0-9]{2,4}"


def is_number(text: str) -> bool:
    """Whether a cell is a number in some convention."""
    return bool(re.fullmatch(_DRESSED, text)) and not re.fullmatch(_DATE, text)


def numbers_as_text(series: pd.Series) -> str | None:
    """A sentence of evidence if a text column is all or mostly numbers, else None.

    A column of the categorical dtype is taken at its word, and so gives None.
    """
    if not (series.dtype == object or isinstance(series.dtype, pd.StringDtype)):
        return None
    counts = series.dropna().astype(str).str.strip().value_counts(sort=False)
    text = pd.Series(counts.index, dtype=object)
    weight = counts.to_numpy(dtype=int)
    gap = text.str.lower().isin(MISSING).to_numpy()
    plain = text.str.fullmatch(PLAIN).to_numpy(dtype=bool)
    dressed = (text.str.fullmatch(_DRESSED) & ~text.str.fullmatch(_DATE)).to_numpy(dtype=bool)
    number = plain | dressed
    word = ~number & ~gap
    # Many different numbers beside one frequent word ("unknown") are a measurement too.
    varied = number.sum() >= 10 and number.sum() > 4 * word.sum()
    if not varied and weight[number].sum() <= weight[word].sum():
        return _with_units(series.name, text[~gap])
    subject = _subject(series.name)
    facts = []
    if (dressed & ~plain).any():
        facts.append(
            "some have a decimal comma, a thousands separator or a symbol "
            f"({_shown(text[dressed & ~plain])})"
        )
    if not number.all():
        others = int(weight[~number].sum())
        verb = "is not a number" if others == 1 else "are not numbers"
        facts.append(f"{count(others, 'value')} {verb} ({_shown(text[~number])})")
    if not facts:
        return f"{subject} holds numbers stored as text ({_shown(text)})."
    return f"{subject} is text that holds numbers: {', and '.join(facts)}."


def _with_units(name: object, text: pd.Series) -> str | None:
    """Many numbers that all carry one unit, as in '120 m2'."""
    units = text.str.extract(rf"^{_SIGN}{_DIGITS}{_SPACE}([^\W\d][\w/. ]{{0,11}})$", expand=False)
    if len(text) < 10 or units.isna().any() or units.nunique() > 1:
        return None
    return f"{_subject(name)} holds numbers with a unit ({_shown(text)})."


def _subject(name: object) -> str:
    return "The column" if name is None else f"The column {name!r}"


def _shown(text: pd.Series) -> str:
    return listing(map(repr, text), 4)
