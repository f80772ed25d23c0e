"""From cells of text to typed columns, whichever way the file writes its numbers."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.tables.cells import Cells
from bayespatial.tables.numbers import CURRENCY, GROUP, MISSING, PLAIN, numbers_as_text

_TRUTH = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}
_INFINITE = r"[-+]?(?:[Ii]nf|INF|[Ii]nfinity)"


def _number(point: str, group: str) -> str:
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+{group}[0-9]{{3}}"
    )
    digits = rf"(?:{grouped}|[0-9]+)(?:{point}[0-9]*)?|{point}[0-9]+"
    return rf"[-+]?(?:{digits})(?:[eE][-+]?[0-9]+)?|{_INFINITE}"


_FORMS = {".": _number(r"\.", ","), ",": _number(",", r"\.")}


@dataclass
class Reading:
    """Some cells, and the decimal marks under which every one is a number or a gap."""

    text: pd.Series
    bare: pd.Series  # without currency signs and the like
    gaps: Array
    stored: Array
    percent: Array
    misfits: dict[str, Array]

    @property
    def marks(self) -> list[str]:
        return [mark for mark, misfit in self.misfits.items() if not misfit.any()]

    def doubtful(self) -> Array:
        """Cells such as 1.234, whose value depends on the mark."""
        return _true(self.bare.str.contains("[.,]")) & ~self.stored & ~self.gaps

    def values(self, mark: str) -> Array:
        bare = self.bare
        if mark == "," or _true(bare.str.contains(",", regex=False)).any():
            other = "," if mark == "." else "."
            pointed = bare.str.replace(other, "", regex=False).str.replace(",", ".", regex=False)
            bare = bare.where(self.stored, pointed)
        bare = bare.str.removeprefix("+")
        whole = _true(bare.str.fullmatch(r"-?[0-9]{1,18}")).all()
        if whole and not self.gaps.any() and not self.percent.any():
            return bare.astype("int64[pyarrow]").to_numpy(dtype=np.int64)
        values = bare.mask(self.gaps, "nan").astype("float64[pyarrow]")
        return values.to_numpy(dtype=float, na_value=np.nan) / np.where(self.percent, 100, 1)


def reading(cells: Cells, places: Array, missing: Collection[str] = ()) -> Reading:
    text, stored = unguarded(cells.at(places)), cells.stored_numbers[places]
    gaps = _true(text.str.lower().isin(MISSING | {"none"}) | text.isin(list(missing)))
    bare, percent = text, np.zeros(len(text), dtype=bool)
    if not _true(text.str.contains("[0-9]|[Ii][Nn][Ff]")).any():
        return Reading(text, bare, gaps, stored, percent, dict.fromkeys(_FORMS, ~gaps))
    if not (gaps | _true(text.str.fullmatch(PLAIN))).all():
        bare = text.str.replace("[−–]", "-", regex=True).str.removeprefix("'")
        signs = bare[_true(bare.str.contains(CURRENCY))].head(1000).str.extract(f"({CURRENCY})")
        if len(signs):  # only one: amounts in several currencies are not comparable
            bare = bare.str.replace(signs.iloc[0, 0], "", n=1, regex=False)
        percent = _true(bare.str.endswith("%"))
        bare = bare.str.removesuffix("%").str.strip()
        bare = bare.str.replace(r"^\(\s*([0-9.,][^()]*?)\s*\)$", r"-\1", regex=True)
        bare = bare.str.replace(r"^([0-9.,]+)-$", r"-\1", regex=True)
        bare = bare.str.replace(r"^-\s+", "-", regex=True)
        spaced = _true(
            bare.str.fullmatch(rf"[-+]?[0-9]{{1,3}}(?:{GROUP}[0-9]{{3}})+(?:[.,][0-9]*)?")
        )
        bare = bare.mask(spaced, bare.str.replace(GROUP, "", regex=True))
    misfits = {
        mark: ~(gaps | stored | _true(bare.str.fullmatch(f"(?:{form})")))
        for mark, form in _FORMS.items()
    }
    return Reading(text, bare, gaps, stored, percent, misfits)


def unguarded(text: pd.Series) -> pd.Series:
    """Without the devices that make a spreadsheet keep text: ="007" and '=x."""
    if not _true(text.str.startswith(("'", "="))).any():
        return text
    text = text.str.replace(r'^="(.*)"$', r"\1", regex=True)
    return text.str.replace(r"^'([-=+@]|[0-9]+$)", r"\1", regex=True)


def as_ids(text: pd.Series) -> pd.Index:
    """Integers if that loses nothing, and otherwise the text."""
    text = unguarded(text)
    whole = text.str.removesuffix(".0")
    if _true(whole.str.fullmatch(r"(?:0|-?[1-9][0-9]{0,17})")).all():
        return pd.Index(whole.astype("int64[pyarrow]").to_numpy(dtype=np.int64))
    return pd.Index(text.astype(str)).rename(None)


def typed_columns(
    body: Cells,
    names: list[str],
    decimal: str | None,
    missing: Collection[str],
    text: Collection[str],
) -> dict[str, Array | pd.Series]:
    readings = {name: reading(body, body.places[:, j], missing) for j, name in enumerate(names)}
    numeric = {
        name: cells
        for name, cells in readings.items()
        if name not in text and cells.marks and not _is_code(cells)
    }
    seen = {cells.marks[0] for cells in numeric.values() if len(cells.marks) == 1}
    columns: dict[str, Array | pd.Series] = {}
    for name, cells in readings.items():
        if name in numeric:
            mark = decimal_mark(cells, body, body.lines, f"the column {name!r}", decimal, seen)
            columns[name] = cells.values(mark)
            _warn_of_values(cells, columns[name], body, name)
        else:
            columns[name] = _words(cells, body, name, missing, asked=name in text)
    return columns


def decimal_mark(
    cells: Reading, body: Cells, lines: Array, what: str, decimal: str | None, seen: Collection[str]
) -> str:
    """The mark of some numeric cells: as told, as they show, or as the other columns show."""
    if decimal is not None:
        if decimal not in cells.marks:
            i = int(cells.misfits[decimal].argmax())
            raise BayespatialError(
                f"{body.name}, line {lines[i]}: {cells.text[i]!r} in {what} is not a number with "
                f"decimal={decimal!r}. Correct it, or leave decimal= out."
            )
        return decimal
    if len(cells.marks) == 1 or not (doubtful := cells.doubtful()).any():
        return cells.marks[0]
    i = int(doubtful.argmax())
    has_comma = _true(cells.bare.str.contains(",", regex=False)).any()
    doubt = (
        f"{body.name}, line {lines[i]}: the mark in {cells.text[i]!r}, in {what}, could separate "
        "decimals or thousands."
    )
    if body.separator in (",", " ") and not has_comma and "," not in seen:
        return "."
    if len(seen) == 1 and (body.separator != "," or has_comma):
        mark = next(iter(seen))
        if (mark == ",") == has_comma:
            warn(f"{doubt} Other columns suggest decimals; decimal={mark!r} confirms it.")
        return mark
    if has_comma or "," in seen or body.separator == ";":
        raise BayespatialError(f'{doubt} Pass decimal="." or decimal=",".')
    warn(f'{doubt} It was read as a decimal point; pass decimal="." or "," to settle it.')
    return "."


def _true(condition: pd.Series) -> Array:
    return condition.to_numpy(dtype=bool)


def _is_code(cells: Reading) -> bool:
    """Whole numbers with leading zeros, or with more digits than a number would keep."""
    text = cells.text[~cells.gaps]
    if not _true(text.str.fullmatch("[0-9]+")).all():
        return False
    most = 15 if cells.gaps.any() else 18
    return bool(_true(text.str.fullmatch(f"(?:0[0-9]+|[0-9]{{{most + 1},}})")).any())


def _words(
    cells: Reading, body: Cells, name: str, missing: Collection[str], asked: bool
) -> Array | pd.Series:
    text, lower = cells.text, cells.text.str.lower()
    gaps = cells.gaps & (_true(lower != "none") | _true(text.isin(list(missing))))
    if asked:
        gaps = _true(text.isin(["", *missing]))
    elif _true(lower[~gaps].isin(list(_TRUTH))).all():
        truth = lower.map(_TRUTH).to_numpy(dtype=float, na_value=np.nan)
        return truth if gaps.any() else truth.astype(bool)
    elif "NA" not in missing and _true(text[~gaps].str.fullmatch("[A-Z]{2}")).all():
        gaps &= _true(text != "NA")  # Namibia, North America, Napoli
        if _true(text == "NA").sum() > 1:
            warn(
                f"{body.name}: NA in the column {name!r} was kept as a code, like the others "
                'there. If it marks a gap, pass missing=["NA"].'
            )
    column = text.astype(str).mask(gaps).rename(name)
    if not asked and not cells.marks and _true(text.str.contains("[0-9]")).any():
        _warn_of_stray_text(cells, column, body)
    if not asked and not cells.marks:
        _warn_of_near_repeats(column, body)
    return column


def _warn_of_near_repeats(column: pd.Series, body: Cells) -> None:
    levels = column.dropna().drop_duplicates()
    if len(levels) > len(column) / 2:
        return
    keys = levels.str.lower().str.rstrip(".").str.replace(" +", " ", regex=True)
    alike = levels[keys.duplicated(keep=False) & (keys.str.len() > 2)]
    if len(alike):
        shown = [
            f"{alike[i]!r} (line {body.lines[i]})" for i in keys[alike.index].sort_values().index
        ]
        warn(
            f"{body.name}: the column {column.name!r} has values that differ only in case, spaces "
            f"or a full stop: {listing(shown, 6)}. They stay different categories."
        )


def _warn_of_stray_text(cells: Reading, column: pd.Series, body: Cells) -> None:
    misfit = min(cells.misfits.values(), key=np.sum)
    if misfit.mean() > 0.9 or numbers_as_text(column) is None:
        return
    shown = [f"{cells.text[i]!r} on line {body.lines[i]}" for i in np.flatnonzero(misfit)[:4]]
    warn(
        f"{body.name}: the column {column.name!r} holds mostly numbers, but stays text because of "
        f"{listing(shown)}{' and others' if misfit.sum() > 4 else ''}. Correct those cells, pass "
        "missing= if they mark gaps, or pass text= if the column is not a quantity."
    )


def _warn_of_values(cells: Reading, values: Array, body: Cells, name: str) -> None:
    if cells.percent.any():
        i = int(cells.percent.argmax())
        warn(
            f"{body.name}: percentages in the column {name!r} were read as fractions, so "
            f"{cells.text[i]!r} is {values[i]:g}."
        )
    for code in (-99, -999, -9999, -99999, -999999, 999, 9999, 99999, 999999):
        hits = values == code
        others = values[~hits & ~np.isnan(values)] if hits.any() else values[:0]
        if len(others) > 2 and (others.min() > code / 3 if code < 0 else others.max() < code / 5):
            warn(
                f"{body.where(hits.argmax())}: {code} in the column {name!r} lies far from the "
                f"other values, and was kept as a number. If it marks a gap, pass missing=[{code}]."
            )
