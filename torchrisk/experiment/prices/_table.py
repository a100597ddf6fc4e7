"""Finds the header, the dates and the assets among a file's rows."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from datetime import date
from typing import Any, NamedTuple

from torchrisk.experiment.prices._cells import Rows, date_column, is_data
from torchrisk.experiment.prices._dates import is_count, readings
from torchrisk.experiment.prices._numbers import is_missing, is_number

_QUOTE_FIELDS = {"open", "high", "low", "close", "volume"}
_ONE_COLUMN_EACH = "give one row a date and one column an asset"


class Table(NamedTuple):
    """The cells of the dates by their lines, and those of each asset."""

    dates: dict[int, Any]
    assets: dict[str, list[Any]]


def listed(items: Iterable[Any], most: int = 6) -> str:
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def _has_digits(cell: Any) -> bool:
    return any(map(str.isdigit, str(cell)))


def _header(rows: Rows, when: int) -> int:
    """The line above the data with the most names, which a title or a row of units lacks."""
    above = list(itertools.takewhile(lambda line: not is_data(rows[line], when), rows))

    def names(line: int) -> set[Any]:
        return {cell for i, cell in enumerate(rows[line]) if i != when and cell != ""}

    def mistyped_data(line: int) -> bool:
        prices = all(is_number(cell) or is_missing(cell) for cell in names(line))
        return prices and _has_digits(rows[line][when])

    def rank(line: int) -> tuple[int, bool, bool, int]:
        corner = str(rows[line][when]).lower()
        return len(names(line)), bool(re.search("dat|day|time", corner)), corner != "", line

    lines = [line for line in above if not mistyped_data(line)]
    if not any(map(names, lines)):
        raise ValueError("no line of asset names comes before the prices")
    return max(lines, key=rank)


def _renames(row: list[Any], header: list[Any], when: int) -> bool:
    """Whether the row heads a second table, with other assets or another order."""
    new = {cell for cell, name in zip(row, header, strict=True) if cell not in ("", name)}
    return bool(new & set(header) or (new and row[when] == header[when] != ""))


def _body(rows: Rows, header: int, when: int, notes: list[str]) -> Rows:
    dated = {line for line, row in rows.items() if line > header and readings(row[when])}
    body, skipped, last = {}, [], max(dated)
    for line, row in rows.items():
        if line in dated:
            body[line] = row
            continue
        if line > header and row != rows[header]:
            if body and line < last and _renames(row, rows[header], when):
                raise ValueError(
                    f"line {line} names the columns differently from line {header}; "
                    f"{_ONE_COLUMN_EACH}"
                )
            # Only a summary below the table may have numbers and no date.
            priced = any(map(is_number, row)) and (line < last or _has_digits(row[when]))
            # An open quote or another separator leaves whole rows in one cell.
            if priced or re.match(r"(\d\D{0,3}){8}", str(row[when])):
                raise ValueError(f"line {line}: {str(row[when])[:40]!r} is not a date")
        if line != header:
            skipped.append(line)
    if skipped:
        starts = (next(str(cell) for cell in rows[line] if cell != "")[:30] for line in skipped)
        shown = listed(f"{line} ({start!r})" for line, start in zip(skipped, starts, strict=True))
        notes.append(f"left out lines that are not dated prices: {shown}")
    if empty := [line for line in range(header, last) if line not in rows]:
        notes.append(f"left out empty lines: {listed(empty)}")
    return body


def _counts_rows(cells: list[Any]) -> bool:
    texts = list(map(str, cells))
    runs = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    return any(run in (texts, texts[::-1]) for run in runs)


def _days(cells: list[Any]) -> list[set[date]]:
    return [set(readings(cell).values()) for cell in cells]


def _is_calendar(cells: list[Any], days: list[set[date]]) -> bool:
    """Whether the column is the dates' year, month or day."""
    return any(
        all(
            str(cell).lstrip("0") in {str(getattr(day, part)) for day in choices}
            for cell, choices in zip(cells, days, strict=True)
        )
        for part in (("year", "month", "day") if len(set(cells)) > 1 else ("year",))
    )


def _holds_dates(cells: list[Any], dates: list[Any]) -> bool:
    """Whether the column is dates too. Bare numbers must run one way and overlap `dates`."""
    cells = [cell for cell in cells if not is_missing(cell)]
    if not cells or not all(map(readings, cells)):
        return False
    if not any(map(is_number, cells)):
        return True
    if not all(map(is_count, [*cells, *dates])):
        return False
    numbers = list(map(float, cells))
    ordered = sorted(set(numbers)) in (numbers, numbers[::-1])
    return ordered and 2 * len(set(numbers) & set(map(float, dates))) > len(numbers)


def _check_same_dates(body: Rows, when: int, other: int, assets: list[int]) -> None:
    """Refuses tables side by side whose dates differ. Dates at the edge belong to no asset."""
    between = [min(when, other) < column < max(when, other) for column in assets]
    if all(between) or not any(between):
        return
    for line, row in body.items():
        first, second = _days([row[when], row[other]])
        if second and not first & second:
            raise ValueError(
                f"line {line} has two dates, {row[when]} and {row[other]}; {_ONE_COLUMN_EACH}"
            )


def find_table(rows: Rows, notes: list[str]) -> Table:
    when, count = date_column(rows)
    if not count:
        raise ValueError(f"found no column of dates with prices beside it; {_ONE_COLUMN_EACH}")
    header = _header(rows, when)
    body = _body(rows, header, when, notes)
    dates = [row[when] for row in body.values()]
    days = _days(dates)
    assets, others, dated = {}, [], []
    for column, name in enumerate(map(str, rows[header])):
        cells = [row[column] for row in body.values()]
        if column == when or (not name and all(cell == "" for cell in cells)):
            continue
        if _holds_dates(cells, dates):
            dated.append(column)
            others.append(name or f"column {column + 1}")
        elif not any(map(is_number, cells)) or _counts_rows(cells) or _is_calendar(cells, days):
            others.append(name or f"column {column + 1}")
        elif not name:
            line = next(line for line, row in body.items() if row[column] != "")
            raise ValueError(
                f"line {line} has {str(body[line][column])!r} in column {column + 1}, which has no "
                f"name on line {header}; name it, or quote numbers that hold the separator"
            )
        else:
            assets[column] = (" ".join(name.split()), cells)
    for column in dated:
        _check_same_dates(body, when, column, list(assets))
    if others:
        notes.append(f"left out columns that hold no prices: {listed(others, 20)}")
    names = Counter(name for name, _ in assets.values())
    if twice := [name for name, count in names.items() if count > 1]:
        raise ValueError(f"line {header} names {listed(twice)} more than once; {_ONE_COLUMN_EACH}")
    if len(_QUOTE_FIELDS & set(map(str.lower, names))) > 2:
        raise ValueError(f"the columns {listed(names)} describe one asset; {_ONE_COLUMN_EACH}")
    if len(names) < 2:
        raise ValueError(f"it must price two assets or more, got {list(names)}; {_ONE_COLUMN_EACH}")
    return Table(dict(zip(body, dates, strict=True)), dict(assets.values()))
