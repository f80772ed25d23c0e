"""The times that the labels of periods spell, under each reading that they allow."""

import datetime
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.tables.kinds import is_time

Readings: TypeAlias = dict[str, Array]  # from a reading, in words, to a time for each label
TOLERANCE = 0.05  # of a step

_YEAR = r"(?:1[5-9]|2[01])\d\d"
_NAMED_YEAR = r"(?:[acfs]y ?)?"  # academic, calendar, fiscal or school
_PARTS = {"h|hy|half|s|sem|semester": 2, "q|qtr|quarter|quartal|t|trim|k": 4, "m|month": 12}
_PARTS |= {"w|wk|week|kw": 52}
_ROMAN = {"i": "q1", "ii": "q2", "iii": "q3", "iv": "q4"}
_MONTHS = "january february march april may june july august september october november december"
_SHORT = {month: month[:3] for month in _MONTHS.split()} | {"sept": "sep"}
_FILLERS = r"st|nd|rd|th|of|[年月日]|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
_CLOCK = r"[t :_]+(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
_BACKWARDS = r"(?<![a-z])(ago|before|pre|prior|lag|minus|bce?|bp)(?![a-z])|^t ?-$"
# By the place of the year. Formats of one group are equally likely.
_FORMATS = [
    ["%Y %m %d", "%Y %b %d", "%Y %b"],
    ["%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%b %Y"],
    ["%d %m %y", "%m %d %y", "%d %b %y", "%b %d %y", "%b %y"],
    ["%y %m %d", "%y %b"],
    ["%d %b", "%b %d", "%b"],
]
_FIELDS = {"%Y": "year", "%y": "year", "%m": "month", "%b": "month", "%d": "day"}
# How Excel, Stata, R and Unix count.
_EPOCHS = [("D", "1899-12-30"), ("D", "1960-01-01"), ("D", "unix"), ("s", "unix")]


def readings_of(labels: pd.Index) -> Readings:
    """Of distinct labels. There are none if the labels do not tell the time."""
    labels = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(labels, pd.IntervalIndex):
        return readings_of(labels.left)
    if isinstance(labels, pd.PeriodIndex):
        return {"periods": labels.asi8}
    if labels.dtype.kind in "biuf":
        return _of_numbers(labels.to_numpy(float))
    if labels.dtype.kind == "m":
        return {"durations": labels.total_seconds().to_numpy()}
    if is_time(pd.Series(labels)):
        dates = pd.DatetimeIndex(labels)
        return {"dates": _of_instants(dates.tz_localize(None), dates if dates.tz else None)}
    text = pd.Series([" ".join(str(label).lower().split()) for label in labels], dtype=object)
    text = text.str.normalize("NFKC").str.replace("[–—−]", "-", regex=True).astype(object)
    readers = (_of_digits, _of_spans, _of_named_parts, _of_bare_parts, _of_dates, _of_counters)
    return next(filter(None, (reader(text) for reader in readers)), {})


def steps_of(times: Array) -> Array | None:
    """From the earliest time to each, if all gaps are multiples of the shortest."""
    if _unevenness(times) > TOLERANCE:
        return None
    order = np.argsort(times)
    gaps = np.diff(times[order])
    steps = np.r_[0, np.cumsum(np.rint(gaps / gaps.min())) if len(gaps) else []]
    return steps[np.argsort(order)].astype(np.int64)


def _unevenness(times: Array) -> float:
    if not np.isfinite(times).all() or not (gaps := np.diff(np.sort(times).astype(float))).all():
        return np.inf
    ratios = gaps / gaps.min(initial=np.inf)
    return float(np.abs(ratios - np.rint(ratios)).max(initial=0))


def _is_gapless(times: Array) -> bool:
    return (steps := steps_of(times)) is not None and steps.max() == len(times) - 1


def _elapsed(dates: pd.DatetimeIndex) -> Array:
    """Months and years differ in length, so dates that are so far apart count in months."""
    days = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy()
    months, gaps = (12 * dates.year + dates.month).to_numpy(), np.diff(np.sort(days))
    if (gaps < 25).any() or len(set(months)) < len(months):  # last working days can be so close
        return days
    is_weekly = len(gaps) > 1 and gaps.min() % 7 == 0 and not (gaps % gaps.min()).any()
    return days if is_weekly and gaps.min() < 90 else months


def _of_instants(clock: pd.DatetimeIndex, zoned: pd.DatetimeIndex | None) -> Array:
    """Where clocks change, days follow the clock on the wall, and hours do not."""
    if zoned is None:
        return _elapsed(clock)
    local, universal = _elapsed(clock), _elapsed(zoned.tz_convert(None))
    is_hourly = (np.diff(np.sort(local)) < 1.5 / 24).any()
    return universal if is_hourly or _unevenness(universal) < _unevenness(local) else local


def _with_century(years: Array) -> Array:
    """Years of two digits begin after the longest gap between them, so that 00 follows 99."""
    if years.max() >= 100:
        return years
    known = np.unique(years)
    first = known[np.diff(known, prepend=known[-1] - 100).argmax()]
    return years + 100 * (years < first) + (1900 if first > 30 else 2000)


def _of_weeks(years: Array, weeks: Array) -> Readings:
    long = np.unique(years[weeks == 53])
    found = {"weeks, 52 to a year": 52 * years + np.searchsorted(long, years) + weeks}
    try:
        mondays = [datetime.date.fromisocalendar(y, w, 1) for y, w in zip(years, weeks)]
    except ValueError:
        return found
    iso = {"ISO weeks": np.array([monday.toordinal() for monday in mondays])}
    return iso if len(long) else found | iso


def _of_parts(years: Array, parts: Array, size: int) -> Readings:
    """Parts of a year that has `size` of them."""
    if parts.min() < 1 or parts.max() > size + (size == 52):
        return {}
    name = {2: "half years", 4: "quarters", 12: "months"}.get(size, f"{size} periods to a year")
    return _of_weeks(years, parts) if size == 52 else {name: size * years + parts}


def _of_unnamed_parts(years: Array, parts: Array, digits: int) -> Readings:
    """If no year gets to the last of its parts, it may have fewer."""
    most = int(parts.max())
    size = 4 if digits == 1 else 12 if most <= 12 else 52
    found = _of_parts(years, parts, size)
    if found and 1 < most < size and (most <= 4 or _is_gapless(most * years + parts)):
        return found | _of_parts(years, parts, most)
    return found


def _of_numbers(numbers: Array) -> Readings:
    plain = {"plain numbers": numbers}
    if _is_gapless(numbers) or not np.isfinite(numbers).all() or np.abs(numbers).max() > 2**53:
        return plain
    if (numbers % 1).any():
        return _of_fractions(numbers) or plain
    whole = numbers.astype(np.int64)
    if whole.min() >= 0 and whole.max() < 100 and np.diff(np.sort(whole)).max() > 50:
        years = _with_century(whole)
        return plain | {"years of two digits": years} if _is_gapless(years) else plain
    return _of_codes(whole) or _of_serial_dates(whole) or plain


def _of_fractions(numbers: Array) -> Readings:
    """2001.4 for a quarter, 2001.12 for a month, or twelfths that were rounded."""
    for digits in (1, 2):
        codes = numbers * 10**digits
        is_code = (np.abs(codes - np.rint(codes)) < 0.02).all()
        is_dated = numbers.min() >= 1500 and numbers.max() < 2200
        if is_code and is_dated:
            years, parts = np.divmod(np.rint(codes).astype(np.int64), 10**digits)
            if parts.max() <= 12 and (found := _of_unnamed_parts(years, parts, digits)):
                return found
            if 11 in parts and np.isin(parts, [11, 12, *range(10, 100, 10)]).all():
                # Months without a leading zero, among which 2001.10 has become 2001.1.
                is_october = (parts == 10) & np.isin(years, years[np.isin(parts, [90, 11])])
                is_late = is_october | (parts % 10 > 0)
                return {"months": 12 * years + np.where(is_late, parts, parts // 10)}
    months = np.rint(12 * numbers)
    is_rounded = steps_of(numbers) is None and (np.abs(12 * numbers - months) < 0.07).all()
    return {"months": months} if is_rounded and len(set(months)) == len(months) else {}


def _of_codes(codes: Array) -> Readings:
    """A year, and then the digits of its quarter, month, week, day or hour."""
    text = pd.Series(codes.astype(str), dtype=object)
    digits = len(text[0]) - 4
    if digits < 1 or not text.str.fullmatch(rf"{_YEAR}\d{{{digits}}}").all():
        return {}
    years, parts = np.divmod(codes, 10**digits)
    if digits in (2, 4) and ((years + 1) % 10**digits == parts).all():
        return {"years": years}
    if digits <= 2:
        return _of_unnamed_parts(years, parts, digits)
    format = {3: "%Y%j", 4: "%Y%m%d", 6: "%Y%m%d%H", 8: "%Y%m%d%H%M", 10: "%Y%m%d%H%M%S"}
    if digits not in format:
        return {}
    dates = pd.DatetimeIndex(pd.to_datetime(text, format=format[digits], errors="coerce"))
    is_exact = not dates.hasnans and list(dates.strftime(format[digits])) == list(text)
    return {"dates": _elapsed(dates)} if is_exact else {}


def _of_serial_dates(counts: Array) -> Readings:
    """Days or seconds since some program's origin, if they all begin or all end a month."""
    for unit, origin in _EPOCHS if steps_of(counts) is None else []:
        if counts.min() > 1000 and counts.max() < (80_000 if unit == "D" else 2**32):
            dates = pd.to_datetime(counts, unit=unit, origin=origin)
            if dates.is_normalized and (dates.is_month_start.all() or dates.is_month_end.all()):
                return {"dates": _elapsed(dates)}
    return {}


def _fields(text: pd.Series, pattern: str) -> pd.DataFrame | None:
    """The pattern's groups, if every label has them."""
    found = [re.fullmatch(pattern, label, re.ASCII) for label in text]
    return pd.DataFrame([f.groupdict() for f in found if f], dtype=object) if all(found) else None


def _integers(digits: pd.Series) -> Array:
    return np.array([int(value) for value in digits])


def _of_digits(text: pd.Series) -> Readings:
    numbers = pd.to_numeric(text, errors="coerce")
    # 2001.1 and 2001.10 are one number, and two months.
    is_month = (
        text.str.fullmatch(rf"{_YEAR}\.([1-9]|1[0-2])").all() and text.str.len().nunique() > 1
    )
    return {} if numbers.hasnans or is_month else _of_numbers(numbers.to_numpy(float))


def _of_spans(text: pd.Series) -> Readings:
    """2001-2002, 2001/02 or 1990-94, by their first years."""
    pattern = rf"{_NAMED_YEAR}(?P<start>{_YEAR}|\d\d) ?(?:[-/_]|to) ?(?P<end>{_YEAR}|\d\d)"
    if (found := _fields(text, pattern)) is None:
        return {}
    starts = _integers(found["start"])
    lengths = set((_integers(found["end"]) - starts) % 100)
    is_whole = all(len(digits) == 4 for digits in found.to_numpy().ravel())
    is_regular = len(lengths) == 1 and 0 < min(lengths) <= (10 if starts.min() > 99 else 1)
    return {"years": _with_century(starts)} if is_whole or is_regular else {}


def _words(label: str) -> list[str]:
    words = re.findall(r"\d+|[^\W\d_]+", label)
    return [_SHORT.get(word, word) for word in words if not re.fullmatch(_FILLERS, word)]


def _of_named_parts(text: pd.Series) -> Readings:
    """2001Q1, Q1 2001, 1Q01, 2001-IV, 2001m12, 2001H2 or 2001-W05."""
    spaced = text.map(lambda label: " ".join(_words(label)))
    if not spaced.str.contains("[a-hj-uw-z]").any():
        spaced = spaced.map(
            lambda s: " ".join(_words(" ".join(_ROMAN.get(w, w) for w in s.split())))
        )
    for marks, size in _PARTS.items():
        mark, part = f"(?:{marks})", r"(?P<part>\d\d?)"
        year, short = (rf"{_NAMED_YEAR}(?P<year>{digits})" for digits in (_YEAR, r"\d\d"))
        patterns = [f"{year} {mark} {part}", f"{mark} {part} {year}", f"{part} {mark} {year}"]
        patterns += [f"{year} {part} {mark}"]
        if size <= 4:
            patterns += [rf"{short} {mark} (?P<part>\d)", rf"(?P<part>\d) {mark} {short}"]
            patterns += [rf"{mark} (?P<part>\d) {short}"]
        for pattern in patterns:
            if (found := _fields(spaced, pattern)) is not None:
                years, parts = _with_century(_integers(found["year"])), _integers(found["part"])
                readings = _of_parts(years, parts, size)
                if len(readings) > 1 and text.str.fullmatch(r"\d+-w\d\d").all():
                    del readings["weeks, 52 to a year"]
                elif len(readings) > 1 and text.str.fullmatch(r"\d+w[1-9]\d?").all():  # Stata's
                    del readings["ISO weeks"]
                return readings
    return {}


def _of_bare_parts(text: pd.Series) -> Readings:
    """2001-03, 3/2001 or 2001:4."""
    year, part = rf"(?P<year>{_YEAR})", r"(?P<part>\d\d?)"
    for pattern in (f"{year}[-/:._ 年]{part}月?", f"{part}[-/._ ]{year}"):
        if (found := _fields(text, pattern)) is not None:
            years, parts = _integers(found["year"]), _integers(found["part"])
            if text.str.fullmatch(r"\d{4}-(0\d|1[0-2])|.*月").all():
                return _of_parts(years, parts, 12)
            return _of_unnamed_parts(years, parts, 1 if _are_quarters(text) else 2)
    return {}


def _are_quarters(text: pd.Series) -> bool:
    return bool(text.str.fullmatch(r"\d{4}:[1-4]").all())


def _parsed(days: pd.Series, format: str) -> pd.DatetimeIndex | None:
    dates = pd.DatetimeIndex(pd.to_datetime(days, format=format, errors="coerce"))
    if dates.hasnans:
        return None
    if "%y" in format:  # pandas would put 68 a century after 69
        years = _with_century(dates.year.to_numpy() % 100)
        fields = {"year": years, "month": dates.month, "day": dates.day}
        dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(fields), errors="coerce"))
    return None if dates.hasnans else dates


def _of_dates(text: pd.Series) -> Readings:
    """pandas parses them under each order of day, month and year."""
    clocks = text.str.extract(_CLOCK).astype(object)
    written = text.str.replace(_CLOCK, "", regex=True)
    days = written.map(lambda label: " ".join(_words(label)))
    days = days.str.replace(rf"^({_YEAR})(\d\d)(\d\d)$", r"\1 \2 \3", regex=True)
    hours = "2000-01-01 " + clocks[0].fillna("00:00")
    times = pd.DatetimeIndex(pd.to_datetime(hours, format="mixed", errors="coerce"))
    if times.hasnans or clocks[1].isna().nunique() > 1:
        return {}
    zones = "2000-01-01T00:00" + clocks[1].fillna("z").str.replace("^[a-z]+$", "Z", regex=True)
    midnights = pd.DatetimeIndex(pd.to_datetime(zones, utc=True, format="ISO8601", errors="coerce"))
    if midnights.hasnans:
        return {}
    groups = []
    for formats in _FORMATS:
        found = {}
        for format in formats:
            is_alike = days.str.count(" ").eq(format.count(" ")).all()
            if is_alike and (dates := _parsed(days, format)) is not None:
                since = dates - pd.Timestamp("2000-01-01")
                name = "-".join(_FIELDS[field] for field in format.split())
                zoned = midnights + since + (times - times.normalize())
                found[name] = _of_instants(times + since, zoned)
        if "day-month-year" in found and written.str.fullmatch(r"\d+\. ?\d+\. ?\d+\.?").all():
            return {"dates": found["day-month-year"]}  # nobody puts the month first with points
        groups.append(found)
    gapless = [found for found in groups if any(map(_is_gapless, found.values()))]
    if not gapless and not any(groups[:-1]):
        return {}  # without a year, a gap may be the turn of one
    return {name: times for found in gapless or groups for name, times in found.items()}


def _of_counters(text: pd.Series) -> Readings:
    """One number among words that all labels share: wave10, FY2001, or t-1, t0 and t+1."""
    for number in (r"\d{1,15}", r"[-+]?\d{1,15}"):
        found = _fields(
            text, rf"(?P<before>\D*?) ?(?P<number>{number})(?:st|nd|rd|th)?(?P<after>\D*)"
        )
        if found is not None and len(found[["before", "after"]].drop_duplicates()) == 1:
            before, numbers = found["before"][0], _integers(found["number"])
            if re.search(_BACKWARDS, f"{before} {found['after'][0]}".strip()):
                return {}
            is_year = before and re.fullmatch(_NAMED_YEAR, before)
            return _of_numbers((_with_century(numbers) if is_year else numbers).astype(float))
    return {}
