"""Finds the header, the dates and the assets among a file's rows."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from datetime import date
from typing import Any, NamedTuple

from torchrisk.experiment._text import listed
from torchrisk.experiment.prices._cells import Rows, date_column, is_data
from torchrisk.experiment.prices._dates import is_count, readings
from torchrisk.experiment.prices._fields import Label, are_fields, choose, derived, label, labels
from torchrisk.experiment.prices._numbers import is_missing, is_number

_KEY = re.compile(
    r"\W*(tickers?|tic|symbols?|code|isin|wkn|permno|(\w+[ _])?id|asset|stock)\W*", re.IGNORECASE
)
_COUNTER = re.compile(r"(unnamed: \d+|index|id|row|no|nr|lp|#)\.?", re.IGNORECASE)
_ONE_COLUMN_EACH = "give one row a date and one column an asset"


class Table(NamedTuple):
    """The cells of the dates by their lines, and those of each asset.

    A long table has one column of prices, and each line's ticker.
    """

    dates: dict[int, Any]
    assets: dict[str, list[Any]]
    tickers: list[str] | None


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


def _body(rows: Rows, headers: tuple[int, ...], when: int, notes: list[str]) -> Rows:
    header = max(headers)
    dated = {line for line, row in rows.items() if line > header and readings(row[when])}
    body, skipped, last = {}, [], max(dated)
    for line, row in rows.items():
        if line in dated:
            body[line] = row
            continue
        if line > header and all(row != rows[each] for each in headers):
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
        if line not in headers:
            skipped.append(line)
    if skipped:
        starts = (next(str(cell) for cell in rows[line] if cell != "")[:30] for line in skipped)
        shown = listed(f"{line} ({start!r})" for line, start in zip(skipped, starts, strict=True))
        notes.append(f"left out lines that are not dated prices: {shown}")
    if empty := [line for line in range(header, last) if line not in rows]:
        notes.append(f"left out empty lines: {listed(empty)}")
    return body


def _counts_rows(name: str, cells: list[Any]) -> bool:
    """Whether the column is whole numbers that mostly step by one, or that are named a counter."""
    if not all(re.fullmatch(r"\d{1,15}(\.0)?", str(cell)) for cell in cells):
        return False
    numbers = list(map(float, cells))
    steps = Counter(after - before for before, after in itertools.pairwise(numbers))
    unique = len(set(numbers)) == len(numbers)
    # Two or three prices may step by one too.
    by_one = 2 * max(steps[1], steps[-1]) >= len(numbers) and (min(numbers) < 2 or len(numbers) > 4)
    return unique and (by_one or bool(_COUNTER.fullmatch(name)))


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


def _holds_percentages(cells: list[Any]) -> bool:
    return all("%" in str(cell) for cell in cells if is_number(cell))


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


def _names(row: list[Any], columns: Iterable[int], *, merged: bool = False) -> dict[int, str]:
    """A workbook's merged cells leave a name in the first of their columns only."""
    names = [" ".join(str(cell).split()) for cell in row]
    if merged:
        for column in range(1, len(names)):
            names[column] = names[column] or names[column - 1]
    return {column: names[column] for column in columns}


def _two_headers(rows: Rows, header: int, when: int) -> tuple[int, int] | None:
    """The lines of fields and of tickers, where the header has both."""

    def names(line: int) -> list[str]:
        return [str(cell) for i, cell in enumerate(rows[line]) if i != when and cell != ""]

    above = itertools.takewhile(lambda line: not is_data(rows[line], when), rows)
    for other in sorted(filter(names, above), key=lambda line: abs(line - header))[1:3]:
        if are_fields(names(other)):
            return other, header
        repeats = len(set(names(header))) < len(names(header))
        if are_fields(names(header)) and (repeats or _KEY.fullmatch(str(rows[other][when]))):
            return header, other
    return None


def _ticker_column(columns: dict[int, list[Any]], header: list[Any], when: int) -> int | None:
    """In a long table, the column that tells the rows of one date apart."""
    dates = columns[when]

    def rank(column: int) -> tuple[bool, int, bool, int]:
        cells, named = columns[column], bool(_KEY.fullmatch(str(header[column])))
        pairs, kinds = len(set(zip(dates, cells, strict=True))), len(set(cells))
        least = len(set(dates)) * (1 if named else 1.5)
        text = not all(is_number(cell) or is_missing(cell) for cell in set(cells))
        fits = pairs > least and 2 * kinds <= pairs and (named or text)
        return fits, pairs, named, -kinds

    if len(set(dates)) == len(dates):
        return None
    best = max(columns, key=rank)
    return best if rank(best)[0] else None


def _in_one_spelling(tickers: list[Any]) -> list[str]:
    first: dict[str, str] = {}
    return [first.setdefault(name.casefold(), name) for name in map(str, tickers)]


def _numeric(
    columns: dict[int, list[Any]], body: Rows, header: list[Any], when: int, notes: list[str]
) -> list[int]:
    """Of these columns, those of numbers that are no dates and do not count the rows."""
    dates = [row[when] for row in body.values()]
    days = _days(dates)
    numeric, dated, others = [], [], []
    for column, cells in columns.items():
        if header[column] == "" and all(cell == "" for cell in cells):
            continue
        if _holds_dates(cells, dates):
            dated.append(column)
        elif any(map(is_number, cells)) and not (
            _counts_rows(str(header[column]), cells) or _is_calendar(cells, days)
        ):
            numeric.append(column)
            continue
        others.append(header[column] or f"column {column + 1}")
    for column in dated:
        _check_same_dates(body, when, column, numeric)
    if others:
        notes.append(f"left out columns that hold no prices: {listed(others, 20)}")
    return numeric


def find_table(rows: Rows, returns: bool, notes: list[str]) -> Table:
    when, count = date_column(rows)
    if not count:
        raise ValueError(f"found no column of dates with prices beside it; {_ONE_COLUMN_EACH}")
    header = _header(rows, when)
    headers = _two_headers(rows, header, when)
    body = _body(rows, headers or (header,), when, notes)
    columns = dict(enumerate(map(list, zip(*body.values(), strict=True))))
    key = _ticker_column(columns, rows[header], when)
    dates = dict(zip(body, columns.pop(when), strict=True))
    tickers = None if key is None else _in_one_spelling(columns.pop(key))
    numeric = _numeric(columns, body, rows[header], when, notes)

    if headers:
        fields, assets = (_names(rows[line], numeric, merged=True) for line in headers)
        names = {i: f"{assets[i]} {fields[i]}" for i in numeric}
        labelled = {i: Label(assets[i], label(fields[i]).field or "other") for i in numeric}
    else:
        names = _names(rows[header], numeric)
        labelled = labels(names)
    for column in (column for column, name in names.items() if not name):
        line = next(line for line, row in body.items() if row[column] != "")
        raise ValueError(
            f"line {line} has {str(body[line][column])!r} in column {column + 1}, which has no "
            f"name on line {header}; name it, or quote numbers that hold the separator"
        )
    chosen = choose(names, labelled, returns, notes)
    if headers:
        chosen = {column: labelled[column].asset for column in chosen}
    if not returns and (shares := [i for i in chosen if _holds_percentages(columns[i])]):
        shown = listed(chosen.pop(column) for column in shares)
        notes.append(f"left out columns of percentages: {shown}")
        if not chosen:
            raise ValueError(f"{shown} hold percentages; for returns give --values percent")
    if not chosen:
        raise ValueError("; ".join(["found no column of prices", *notes[-1:]]))
    if twice := [name for name, count in Counter(chosen.values()).items() if count > 1]:
        raise ValueError(f"line {header} names {listed(twice)} more than once; {_ONE_COLUMN_EACH}")
    if tickers and len(chosen) > 1:
        closes = {column: name for column, name in chosen.items() if labelled[column].field}
        if len(closes) != 1:
            raise ValueError(
                f"each row is one asset on one date, and its price could be any of "
                f"{listed(chosen.values())}; name one of them Close"
            )
        notes.append(f"read only the column {listed(closes.values())} of {listed(chosen.values())}")
        chosen = closes
    if tickers and "" in tickers:
        raise ValueError(f"line {list(body)[tickers.index('')]} names no asset")
    if doubtful := derived(list(chosen.values())):
        notes.append(f"took as assets columns that could describe others: {listed(doubtful, 20)}")
    return Table(dates, {name: columns[column] for column, name in chosen.items()}, tickers)
