"""Prices in any spelling. The decimal mark is decided once, for the whole table."""

import math
import re
import unicodedata
from typing import Any

import numpy as np

_MISSING = re.compile(r"|[-\u2013\u2014.?]+|n[./]?[ad]\.?|nan|null|none|#[^\d]+0?!?", re.IGNORECASE)
_CURRENCIES = "$€£¥₹₩₽"
_ORNAMENTS = re.compile(rf"[{_CURRENCIES}\s'\u2019]")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[.,]?\d)([1-9]\d?\d?([{group}]\d\d\d?)*[{group}]\d{{3}}|\d*)"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def _bare(cell: str) -> str:
    return _ORNAMENTS.sub("", unicodedata.normalize("NFKC", cell))


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def _read(cell: Any) -> tuple[float, float]:
    """The cell's value under a decimal point and under a decimal comma, or NaN."""
    if not isinstance(cell, str):
        return (float(cell),) * 2 if type(cell) in (int, float) else (math.nan, math.nan)
    text = _bare(cell)
    return (
        float(text.replace(",", "")) if _FORMS["."].fullmatch(text) else math.nan,
        float(text.replace(".", "").replace(",", ".")) if _FORMS[","].fullmatch(text) else math.nan,
    )


def is_number(cell: Any) -> bool:
    return not all(map(math.isnan, _read(cell)))


def read_prices(
    columns: dict[str, list[Any]], lines: list[int], decimal: str | None, notes: list[str]
) -> np.ndarray:
    """A `[lines, assets]` array, with NaN where there is no price."""
    names = list(columns)

    def first(where: np.ndarray) -> str:
        row, column = np.argwhere(where)[0]
        name = names[column]
        return f"line {lines[row]} has {str(columns[name][row])[:40]!r} for {name}"

    both = np.stack([np.array(list(map(_read, cells))).T for cells in columns.values()], -1)
    point, comma = both
    unread = np.isnan(both).all(0)
    for row, column in np.argwhere(unread):
        unread[row, column] = not is_missing(columns[names[column]][row])
    if unread.any():
        raise ValueError(f"{first(unread)}, which is not a price")
    for name, cells in columns.items():
        text = "".join(map(str, cells))
        if len(signs := [sign for sign in _CURRENCIES if sign in text]) > 1:
            raise ValueError(f"{name} has prices in {' and '.join(signs)}; use one currency")

    needs = {".": np.isnan(comma) & ~np.isnan(point), ",": np.isnan(point) & ~np.isnan(comma)}
    marks = [mark for mark, where in needs.items() if where.any()]
    if decimal and set(marks) - {decimal}:
        other = needs["," if decimal == "." else "."]
        raise ValueError(f"{first(other)}, but the decimal mark was given as {decimal!r}")
    if len(marks) > 1:
        raise ValueError(f"{first(needs['.'])} and {first(needs[','])}; use one decimal mark")
    if not (decimal or marks):
        # 1,234 may be either. The returns are the same if a whole column is written that way.
        marked, plain = (point != comma) & ~np.isnan(point), point == comma
        unclear = marked & (plain.any(0) | ((point > comma).any(0) & (point < comma).any(0)))
        if unclear.any():
            raise ValueError(f"{first(unclear)}, whose mark could be decimal; give --decimal")
    prices = comma if (decimal or "".join(marks)) == "," else point
    if marks == [","]:
        notes.append("read commas as decimal marks")
    wrong = (prices <= 0) | np.isinf(prices)
    if wrong.any():
        raise ValueError(f"{first(wrong)}; prices must be positive, and empty where there is none")
    return prices
