"""The rows of a CSV file or a workbook, within a limit on its size."""

import csv
import io
import itertools
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import openpyxl

from torchrisk.experiment._text import decode
from torchrisk.experiment.prices._dates import is_count, readings
from torchrisk.experiment.prices._numbers import is_number

Rows = dict[int, list[Any]]
"""The cells of each line that has any, by its number. An empty cell is ""."""

MOST_BYTES, MOST_CELLS, MOST_LINES = 500 * 10**6, 20 * 10**6, 2**20
_SEPARATORS = ";\t,| "
_GLANCE = 200  # Lines enough to tell the separator, the sheet and the column of dates.


def check_size(*, size: int = 0, cells: int = 0, lines: int = 0) -> None:
    if size > MOST_BYTES or cells > MOST_CELLS or lines > MOST_LINES:
        raise ValueError(
            f"it is over the limit of {MOST_BYTES // 10**6} MB unpacked, "
            f"{MOST_CELLS:,} cells and {MOST_LINES:,} lines"
        )


def _trimmed(cell: Any) -> Any:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b")
    return "" if cell is None else cell


def _tidy(numbered: Iterable[tuple[int, Sequence[Any]]]) -> Rows:
    rows, width, seen = {}, 0, 0
    for line, cells in numbered:
        seen += len(cells)
        check_size(cells=seen, lines=line)
        row = list(map(_trimmed, cells))
        while row and row[-1] == "":
            row.pop()
        if row:
            rows[line], width = row, max(width, len(row))
    check_size(cells=len(rows) * width)
    return {line: row + [""] * (width - len(row)) for line, row in rows.items()}


def is_data(row: list[Any], column: int) -> bool:
    """Whether the row has a date in this column, and a number in another."""
    return bool(readings(row[column])) and any(map(is_number, row[:column] + row[column + 1 :]))


def date_column(rows: Rows) -> tuple[int, int]:
    """Where the dates are, and how many of the first rows are dated prices."""
    top = list(itertools.islice(rows.values(), _GLANCE))
    width = len(top[0]) if top else 0
    best = (False, 0, 0)
    for column in sorted({*range(min(width, 8)), *range(width)[-1:]}):
        dated = [row[column] for row in top if is_data(row, column)]
        spelled = 2 * sum(map(is_count, dated)) < len(dated)
        if not spelled:  # Prices look like counts of days too, but do not run one way.
            days = [day for cell in dated for day in list(readings(cell).values())[:1]]
            days = list(dict.fromkeys(days))  # A long table has each date once for every asset.
            dated = dated if sorted(days) in (days, days[::-1]) else []
        best = max(best, (spelled and len(dated) > 1, len(dated), -column))
    return -best[2], best[1]


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; is a quote left open?") from None


def _text_rows(data: bytes, encoding: str | None, notes: list[str]) -> Rows:
    try:
        text, guess = (data.decode(encoding), None) if encoding else decode(data)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"encoding {encoding!r} does not fit: {error}") from None
    if "\0" in text:
        raise ValueError("it is neither text nor an .xlsx workbook; save it as CSV or .xlsx")
    if guess:
        notes.append(f"took the encoding to be {guess}; give --encoding if names look wrong")
    check_size(
        cells=max(map(text.count, _SEPARATORS[:-1])), lines=max(map(text.count, ("\n", "\r")))
    )

    start = text[: 2 * 10**6]

    def fit(separator: str) -> tuple[int, int]:
        top = []
        with suppress(ValueError):  # Only the reading of the whole file reports a fault.
            for numbered in itertools.islice(_split(start, separator), _GLANCE):
                top.append(numbered)
        dated = date_column(_tidy(top))[1]
        return dated, 0 if dated else start.count(separator)

    return _tidy(_split(text, max(_SEPARATORS, key=fit)))


def _sheet_rows(sheet: Any, lines: int | None = None) -> Rows:
    sheet.reset_dimensions()  # Some programs record them wrongly.
    return _tidy(enumerate(itertools.islice(sheet.iter_rows(values_only=True), lines), 1))


def _workbook_rows(data: bytes, name: str | None, notes: list[str]) -> Rows:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(size=sum(member.file_size for member in archive.infolist()))
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if name is None:
            dated = [
                k for k, sheet in sheets.items() if date_column(_sheet_rows(sheet, _GLANCE))[1]
            ]
            if len(dated) > 1:
                raise ValueError(f"the sheets {dated} all hold dated numbers; give --sheet")
            name = dated[0] if dated else book.worksheets[0].title
            if len(sheets) > 1:
                notes.append(f"read only the sheet {name!r}, as no other has dated prices")
        if name not in sheets:
            raise ValueError(f"sheet must be one of {list(sheets)}, got {name!r}")
        return _sheet_rows(sheets[name])


def read_rows(path: Path, sheet: str | None, encoding: str | None, notes: list[str]) -> Rows:
    """The content tells a workbook from text, whatever the file is called."""
    check_size(size=path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)  # A pipe has no size to ask for.
    check_size(size=len(data))
    if not data.startswith(b"PK\3\4"):
        return _text_rows(data, encoding, notes)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it skips.
            return _workbook_rows(data, sheet, notes)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # Damage shows as an error of zip, zlib, XML or openpyxl.
        raise ValueError(f"it is not a whole .xlsx workbook ({error})") from None
