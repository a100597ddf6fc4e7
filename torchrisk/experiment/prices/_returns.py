"""Returns between the dates on which every asset has a price."""

import os
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from torchrisk._checks import check_choice
from torchrisk.experiment.prices._cells import read_rows
from torchrisk.experiment.prices._dates import DateOrder, read_column
from torchrisk.experiment.prices._numbers import read_prices
from torchrisk.experiment.prices._table import find_table, listed

_LONGEST_HOLIDAY = 7  # Dates on which other markets trade.
_LONGEST_CLOSURE = 14  # Calendar days on which none does.
_ODD_FACTOR = 1.9  # Just under what a two-for-one split does.


def _in_date_order(prices: pd.DataFrame, lines: np.ndarray, notes: list[str]) -> pd.DataFrame:
    repeated = prices.reset_index(names=[""]).duplicated().to_numpy()
    if (clashes := prices.index.duplicated() & ~repeated).any():
        row = clashes.argmax()
        earlier = lines[int(np.argmax(prices.index == prices.index[row]))]
        raise ValueError(
            f"lines {earlier} and {lines[row]} give different prices for "
            f"{prices.index[row].date()}; give one row a date and one column an asset"
        )
    if repeated.any():
        notes.append(f"left out lines that repeat another: {listed(lines[repeated])}")
    if not prices.index[~repeated].is_monotonic_increasing:
        notes.append("sorted the rows, oldest first")
    return prices[~repeated].sort_index()


def _without(prices: pd.DataFrame, rows: Any, why: str, notes: list[str]) -> pd.DataFrame:
    if rows.any():
        days = (day.date() for day in prices.index[rows])
        notes.append(f"left out {rows.sum()} of the dates {why}: {listed(days, 3)}")
    return prices[~rows]


def _shared_period(prices: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    quoted = prices.notna()
    firsts, lasts = quoted.idxmax(), quoted[::-1].idxmax()
    start, end = firsts.max(), lasts.min()
    late, gone = listed(firsts.index[firsts == start]), listed(lasts.index[lasts == end])
    if start >= end:
        raise ValueError(
            f"the prices of {gone} end on {end.date()} and those of {late} start on "
            f"{start.date()}; remove one of the columns"
        )
    before, after = prices.index < start, prices.index > end
    prices = _without(prices, before, f"before the first price of {late} ({start.date()})", notes)
    return _without(prices, after[~before], f"after the last of {gone} ({end.date()})", notes)


def _returns(prices: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    same = prices.diff().eq(0).all(axis=1)
    prices = _without(prices, same, "that repeat every price of the date before", notes)
    prices = _shared_period(prices, notes)
    # Carrying a price forward would invent days without risk.
    gaps, lacking = prices.isna().any(axis=1), listed(prices.columns[prices.isna().any()])
    prices = _without(prices, gaps, f"that lack a price of {lacking}", notes)
    returns = prices.pct_change().iloc[1:]
    spans = gaps.cumsum()[~gaps].diff().iloc[1:]
    # Rows that are absent altogether show only in the calendar.
    days = prices.index.to_series().diff().dt.days.iloc[1:]
    absent = days > max(_LONGEST_CLOSURE, (_LONGEST_HOLIDAY + 1) * days.median())
    long = (spans > _LONGEST_HOLIDAY) | absent
    returns = _without(returns, long, "whose return spans a long gap", notes)
    if returns.empty:
        raise ValueError(f"too few dates have a price of {lacking or 'every asset'}")
    _point_out(returns, notes)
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


def read_returns(
    path: str | os.PathLike[str],
    *,
    date_order: DateOrder | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Simple returns from a table of prices, with one row a date and one column an asset.

    The options are needed only where the file is ambiguous, and the error then names the one.

    Args:
        path: A CSV file or an .xlsx workbook.
        date_order: The order of day, month and year.
        decimal: The decimal mark.
        sheet: The workbook's sheet.
        encoding: The text's encoding.

    Returns:
        The returns by date, oldest first, and a line for each thing left out or assumed.
    """
    check_choice("date_order", date_order, (*get_args(DateOrder), None))
    check_choice("decimal", decimal, (".", ",", None))
    notes: list[str] = []
    try:
        table = find_table(read_rows(Path(path).expanduser(), sheet, encoding, notes), notes)
        lines = np.array(list(table.dates))
        dates = pd.DatetimeIndex(read_column(table.dates, date_order, notes))
        values = read_prices(table.assets, list(table.dates), decimal, notes)
        prices = pd.DataFrame(values, dates, list(table.assets))
        closed = np.isnan(values).all(1)
        prices = _without(prices, closed, "that have no price", notes)
        return _returns(_in_date_order(prices, lines[~closed], notes), notes), notes
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read the prices in {path}: {cause}") from None
