"""Returns between the dates on which every asset has a price."""

import os
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from torchrisk._checks import check_choice
from torchrisk.experiment._text import listed
from torchrisk.experiment.prices._cells import check_size, read_rows
from torchrisk.experiment.prices._dates import DateOrder, read_column
from torchrisk.experiment.prices._numbers import Values, read_numbers
from torchrisk.experiment.prices._table import find_table

_LONGEST_HOLIDAY = 7  # Dates on which other markets trade.
_LONGEST_CLOSURE = 14  # Calendar days on which none does.
_ODD_FACTOR = 1.9  # Just under what a two-for-one split does.
_WILD_STEP = 0.05  # A median change from one date to the next that few prices reach.
_ENOUGH_TO_JUDGE = 30


def _by_date(frame: pd.DataFrame, lines: np.ndarray, notes: list[str]) -> pd.DataFrame:
    """One row a date, oldest first. A long table's index has a second level, of tickers."""
    keys = frame.groupby(level=list(range(frame.index.nlevels)))
    clashes = (frame.notna() & frame.ne(keys.transform("first"))).to_numpy()
    if clashes.any():
        row, column = np.argwhere(clashes)[0]
        same = frame.index.isin([frame.index[row]]) & frame.iloc[:, column].notna().to_numpy()
        raise ValueError(
            f"lines {lines[same][0]} and {lines[row]} give different prices for one asset on "
            f"{frame.index.get_level_values(0)[row].date()}; keep one of them, or name the "
            "assets in a column Ticker"
        )
    if (again := frame.index.duplicated()).any():
        notes.append(f"merged lines whose date repeats another: {listed(lines[again])}")
    if frame.index.nlevels == 1:
        if not frame.index[~again].is_monotonic_increasing:
            notes.append("sorted the rows, oldest first")
        return keys.first()
    dates, tickers = (frame.index.unique(level) for level in (0, 1))
    check_size(cells=len(dates) * len(tickers))
    notes.append(f"read each row as one asset on one date: {listed(tickers)}")
    return keys.first().iloc[:, 0].unstack()[tickers]


def _without(prices: pd.DataFrame, rows: Any, why: str, notes: list[str]) -> pd.DataFrame:
    if rows.any():
        days = (day.date() for day in prices.index[rows])
        notes.append(f"left out {rows.sum()} of the dates {why}: {listed(days, 3)}")
    return prices[~rows]


def _to_drop(frame: pd.DataFrame, firsts: np.ndarray, lasts: np.ndarray) -> str:
    """Names the columns to remove, so that the others share as many prices as they can."""

    def most(start: int) -> tuple[int, int, int]:
        ends = np.sort(lasts[firsts <= start])[::-1]
        sizes = (ends - start) * np.arange(1, len(ends) + 1)
        return sizes.max(), start, ends[sizes.argmax()]

    _, start, end = max(map(most, np.unique(firsts)))
    riskless = (frame.iloc[start : end + 1].nunique() == 1).to_numpy()
    dropped = frame.columns[(firsts > start) | (lasts < end) | riskless]
    return (
        f"remove the assets {', '.join(dropped)}, and the others have varying prices from "
        f"{frame.index[start].date()} to {frame.index[end].date()}"
    )


def _shared_period(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    quoted = frame.notna().to_numpy()
    firsts, lasts = quoted.argmax(0), len(frame) - 1 - quoted[::-1].argmax(0)
    if firsts.max() >= lasts.min():
        remedy = _to_drop(frame, firsts, lasts) if (firsts < lasts).any() else "add dates"
        raise ValueError(f"the assets share no two dates; {remedy}")
    start, end = frame.index[firsts.max()], frame.index[lasts.min()]
    late, gone = (
        listed(frame.columns[at]) for at in (firsts == firsts.max(), lasts == lasts.min())
    )
    if 2 * (lasts.min() - firsts.max()) < np.median(lasts - firsts):
        notes.append(f"the shared period is short; {_to_drop(frame, firsts, lasts)}")
    before, after = frame.index < start, frame.index > end
    frame = _without(frame, before, f"before the first price of {late} ({start.date()})", notes)
    return _without(frame, after[~before], f"after the last of {gone} ({end.date()})", notes)


def _returns(frame: pd.DataFrame, values: Values, notes: list[str]) -> pd.DataFrame:
    same = (frame.diff() if values == "prices" else frame).eq(0).all(axis=1)
    frame = _without(frame, same, "that repeat every price of the date before", notes)
    if frame.empty:
        raise ValueError("every return is 0")
    frame = _shared_period(frame, notes)
    # Carrying a price forward would invent days without risk.
    gaps, lacking = frame.isna().any(axis=1), listed(frame.columns[frame.isna().any()])
    returns = frame = _without(frame, gaps, f"that lack a price of {lacking}", notes)
    if values == "prices":
        spans = gaps.cumsum()[~gaps].diff().iloc[1:]
        # Rows that are absent altogether show only in the calendar.
        days = frame.index.to_series().diff().dt.days.iloc[1:]
        absent = days > max(_LONGEST_CLOSURE, (_LONGEST_HOLIDAY + 1) * days.median())
        long = (spans > _LONGEST_HOLIDAY) | absent
        why = "whose return spans a long gap"
        returns = _without(frame.pct_change().iloc[1:], long, why, notes)
    if returns.empty:
        raise ValueError(f"too few dates have a price of {lacking or 'every asset'}")
    _point_out(returns, notes)
    if len(returns) < _ENOUGH_TO_JUDGE:
        return returns
    if values == "prices":
        _point_out_other_fields(frame, notes)
    elif positive := list(returns.columns[returns.gt(0).all()]):
        notes.append(f"took as returns columns that stay above 0, like prices: {listed(positive)}")
    return returns


def _point_out(returns: pd.DataFrame, notes: list[str]) -> None:
    still = returns.eq(0).rolling(_LONGEST_HOLIDAY + 1).min().eq(1)
    if stale := [name for name in still if still[name].any()]:
        notes.append(
            f"kept prices that stand still for more than {_LONGEST_HOLIDAY} dates, which hides "
            f"risk if they were carried forward: {listed(stale)}"
        )
    sizes = np.abs(np.log1p(returns.to_numpy()))
    if odd := int((sizes > np.log(_ODD_FACTOR)).sum()):
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        notes.append(
            f"kept {odd} of the returns that a typo or an unadjusted split would explain, such as "
            f"{returns.iat[row, column]:+.0%} for {returns.columns[column]} on "
            f"{returns.index[row].date()}"
        )


def _point_out_other_fields(prices: pd.DataFrame, notes: list[str]) -> None:
    """Finds by their behaviour the fields of a quote whose names are not known."""
    levels = np.log(prices.to_numpy())
    steps = np.diff(levels, axis=0)
    typical = np.median(np.abs(steps), 0)
    # A price stays where it went, while a volume comes back.
    returning = (steps[1:] * steps[:-1]).sum(0) < -0.2 * (steps**2).sum(0)
    twins = np.median(np.abs(np.diff(levels)), 0) < 2 * np.minimum(typical[1:], typical[:-1])
    for how, odd in {
        "jump back and forth, like a volume": returning & (typical > _WILD_STEP),
        "move only one way, like a counter": (steps > 0).all(0) | (steps < 0).all(0),
        "stay level with the next, like an open and a close": np.r_[twins, 0] + np.r_[0, twins] > 0,
    }.items():
        if odd.any():
            notes.append(f"took as assets columns that {how}: {listed(prices.columns[odd], 20)}")


def read_returns(
    path: str | os.PathLike[str],
    *,
    date_order: DateOrder | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    values: Values = "prices",
) -> tuple[pd.DataFrame, list[str]]:
    """Simple returns from a table of prices, with one column an asset or one row a quote.

    Of an asset's open, close, volume and so on, it reads the adjusted close, or else the close.
    The first four options are needed only where the file is ambiguous, and the error names the one.

    Args:
        path: A CSV file or an .xlsx workbook.
        date_order: The order of day, month and year.
        decimal: The decimal mark.
        sheet: The workbook's sheet.
        encoding: The text's encoding.
        values: What the table holds: prices, or simple returns in which 1% is 0.01, or is 1.

    Returns:
        The returns by date, oldest first, and a line for each thing left out or assumed.
    """
    check_choice("date_order", date_order, (*get_args(DateOrder), None))
    check_choice("decimal", decimal, (".", ",", None))
    check_choice("values", values, get_args(Values))
    notes: list[str] = []
    try:
        rows = read_rows(Path(path).expanduser(), sheet, encoding, notes)
        table = find_table(rows, values != "prices", notes)
        lines = np.array(list(table.dates))
        dates = pd.DatetimeIndex(read_column(table.dates, date_order, notes))
        numbers = read_numbers(table.assets, list(table.dates), decimal, values, notes)
        index = pd.MultiIndex.from_arrays([dates, table.tickers]) if table.tickers else dates
        frame = _by_date(pd.DataFrame(numbers, index, list(table.assets)), lines, notes)
        frame = _without(frame, frame.isna().all(axis=1), "that have no price", notes)
        if (empty := frame.isna().all()).any():
            notes.append(f"left out assets that have no price: {listed(frame.columns[empty], 20)}")
        return _returns(frame.loc[:, ~empty], values, notes), notes
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read the prices in {path}: {cause}") from None
