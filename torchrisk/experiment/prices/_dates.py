"""Dates in any spelling. A column's order of day, month and year is decided once, for all of it."""

import functools
import re
import unicodedata
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any, Literal, get_args

from babel.dates import get_month_names

DateOrder = Literal["dmy", "mdy", "ymd"]
"""The order of day, month and year, for dates that could be read in several."""

_LANGUAGES = "en en_GB de de_AT fr es it pt nl sv da nb fi pl cs hu ro tr ru uk el id"
_TIME = re.compile(
    r"[t,\s]+\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|[a-z]{3,4})?\s*([+-]\d\d:?\d{0,2})?"
    r"(?=$|\s\d{4}$)"
)
_EXCEL_EPOCH, _UNIX_EPOCH = date(1899, 12, 30), datetime(1970, 1, 1)


@functools.cache
def _months() -> dict[str, int]:
    months = {"mrz": 3}  # German Excel's own abbreviation.
    for language in _LANGUAGES.split():
        for width in ("wide", "abbreviated"):
            for context in ("format", "stand-alone"):
                for month, name in get_month_names(width, context, language).items():
                    months.setdefault(name.lower().rstrip("."), month)
    return months


def _counted(number: int) -> date | None:
    """A date stored as one number: 20240131, Excel's count of days, or Unix time."""
    digits = len(str(number))
    if digits == 5 and 20_000 < number < 70_000:
        return _EXCEL_EPOCH + timedelta(number)
    if digits in (9, 10, 12, 13):
        return (_UNIX_EPOCH + timedelta(seconds=number / (1000 if digits > 10 else 1))).date()
    return _in_order(re.findall("^....|..", str(number)), "ymd") if digits == 8 else None


def _in_order(fields: list[str], order: str) -> date | None:
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if len(year) in (2, 4) and len(day) <= 2 and (month.isalpha() or len(month) <= 2):
        with suppress(ValueError):  # As in `strptime`, the short years run from 1969 to 2068.
            full = int(year) if len(year) == 4 else (int(year) + 31) % 100 + 1969
            if 1700 <= full <= 2200:
                return date(full, _months()[month] if month.isalpha() else int(month), int(day))
    return None


def _fields(text: str) -> list[str]:
    """The numbers and the month's name. A weekday that looks like a month comes before it."""
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    words = [i for i, part in enumerate(parts) if part.isalpha() and part not in "年月日년월일"]
    names = [i for i in words if parts[i] in _months()][-1:]
    # "Tuesday", "th" and "of" may be there, but not a sentence, nor the W of a week.
    if len(words) > 4 if names else len(words) > 1 or any(len(parts[i]) == 1 for i in words):
        return []
    fields = [part for i, part in enumerate(parts) if part.isdecimal() or i in names]
    if len(fields) == 2 and words == names and (names or re.search("[-/年년]", text)):
        # A month stands for its first day.
        if len(fields[0]) == 4 and fields[0].isdecimal():
            return [*fields, "1"]
        return ["1", *fields] if len(fields[1]) == 4 or re.match(r"\D+-", text) else []
    return fields


def is_count(cell: Any) -> bool:
    """Whether the cell is a bare number, which as a date could just as well be a price."""
    return bool(re.fullmatch(r"\d{1,13}(\.\d*)?", str(cell)))


def readings(cell: Any) -> dict[str, date]:
    """The date that the cell is under each order that fits it."""
    orders = get_args(DateOrder)
    if isinstance(cell, date):
        return dict.fromkeys(orders, date(cell.year, cell.month, cell.day))
    text = unicodedata.normalize("NFKC", str(cell)).lower().strip()
    if is_count(text):
        day = _counted(int(float(text)))
        return dict.fromkeys(orders, day) if day else {}
    fields = _fields(_TIME.sub("", text)) if len(text) < 60 else []
    found = {o: day for o in orders if len(fields) == 3 and (day := _in_order(fields, o))}
    if len(found) == 1 and any(len(field) == 4 or field.isalpha() for field in fields[:2]):
        return dict.fromkeys(orders, *found.values())  # It spells out its own order.
    return found


def _ambiguous(what: str, cell: Any, choices: dict[str, date]) -> ValueError:
    either = " or ".join(f"{day} ({order})" for order, day in choices.items())
    return ValueError(f"{what} {cell!r} could be {either}; give --date_order, or write 2015-01-31")


def read_date(name: str, value: str | int, order: DateOrder | None = None) -> date:
    """The date that the option `name` spells. A bare year or month means its first day.

    Examples:
        >>> read_date("split", "31 Jan 2015")
        datetime.date(2015, 1, 31)
    """
    text = str(value).strip()
    found = readings(f"{text}-01-01" if re.fullmatch(r"\d{4}", text) else text)
    if order in found:
        return found[order]
    if not found:
        raise ValueError(f"{name} must be a date such as 2015-01-31, got {value!r}")
    if len(set(found.values())) > 1:
        raise _ambiguous(name, value, found)
    return next(iter(found.values()))


def read_column(cells: dict[int, Any], order: DateOrder | None, notes: list[str]) -> list[date]:
    """The dates of the cells, which are keyed by their lines."""
    columns: dict[str, list[date]] = {o: [] for o in ([order] if order else get_args(DateOrder))}
    for line, cell in cells.items():
        found = readings(cell)
        if not found.keys() & columns.keys():
            fits = f" in the order {' or '.join(columns)}" if found else ""
            raise ValueError(f"line {line}: {str(cell)!r} is not a date{fits}")
        columns = {o: days for o, days in columns.items() if o in found}
        for each, days in columns.items():
            days.append(found[each])
    if len(set(map(tuple, columns.values()))) > 1:
        tidy = {o: d for o, d in columns.items() if sorted(d) in (d, d[::-1])}
        if len(set(map(tuple, tidy.values()))) != 1:
            for row, (line, cell) in enumerate(cells.items()):
                choices = {o: days[row] for o, days in (tidy or columns).items()}
                if len(set(choices.values())) > 1:
                    raise _ambiguous(f"line {line}:", cell, choices)
        columns = tidy
        notes.append(
            f"read the dates as {next(iter(tidy))}, the only order in which they are sorted"
        )
    return next(iter(columns.values()))
