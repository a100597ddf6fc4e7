"""Numbers in any spelling. The decimal mark is decided once, for the whole table."""

import math
import re
import unicodedata
from typing import Any, Literal

import numpy as np

Values = Literal["prices", "returns", "percent"]
"""What a table holds: prices, or simple returns in which 1% is 0.01, or is 1."""

_MISSING = re.compile(r"|[-\u2013\u2014.?]+|n[./]?[ad]\.?|nan|null|none|#[^\d]+0?!?", re.IGNORECASE)
_CURRENCIES = "$€£¥₹₩₽"
_ORNAMENTS = re.compile(rf"[{_CURRENCIES}\s'\u2019]|%$")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[.,]?\d)([1-9]\d?\d?([{group}]\d\d\d?)*[{group}]\d{{3}}|\d*)"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def _bare(cell: str) -> str:
    text = _ORNAMENTS.sub("", unicodedata.normalize("NFKC", cell)).replace("\u2212", "-")
    # Accountants write a loss in brackets.
    return f"-{text[1:-1].removesuffix('%')}" if text[:1] + text[-1:] == "()" else text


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


def read_numbers(
    columns: dict[str, list[Any]],
    lines: list[int],
    decimal: str | None,
    values: Values,
    notes: list[str],
) -> np.ndarray:
    """A `[lines, assets]` array of prices or of simple returns, with NaN where there is none."""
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
        raise ValueError(f"{first(unread)}, which is not a number")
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
        # 1,234 may be either. A whole column of prices written so has the same returns.
        marked, plain = (point != comma) & ~np.isnan(point), point == comma
        unclear = marked & (plain.any(0) | ((point > comma).any(0) & (point < comma).any(0)))
        unclear = unclear if values == "prices" else marked
        if unclear.any():
            raise ValueError(f"{first(unclear)}, whose mark could be decimal; give --decimal")
    numbers = comma if (decimal or "".join(marks)) == "," else point
    if marks == [","]:
        notes.append("read commas as decimal marks")
    signed = np.array([["%" in str(cell) for cell in cells] for cells in columns.values()]).T
    if values == "prices":
        wrong = (numbers <= 0) | signed
        rule = "prices must be positive or empty (for returns give --values returns or percent)"
    else:
        numbers = np.where(signed | (values == "percent"), numbers / 100, numbers)
        wrong, rule = numbers <= -1, "returns must be above -100% (or give --values percent)"
    if (wrong := wrong | np.isinf(numbers)).any():
        raise ValueError(f"{first(wrong)}; {rule}")
    return numbers
