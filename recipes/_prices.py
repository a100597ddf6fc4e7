"""The returns that `portfolio` and `forecast` work on."""

import datetime
import zlib
from typing import Any

import pandas as pd
from skfolio.datasets import load_sp500_dataset
from skfolio.preprocessing import prices_to_returns

from torchrisk.experiment._text import listed
from torchrisk.experiment.prices import read_date, read_returns


def digest(returns: pd.DataFrame) -> int:
    """Tells a resumed run whether its file has changed."""
    return zlib.crc32(returns.to_numpy().tobytes())


def split_returns(
    config: Any, bundled_split: datetime.date, assets: int | None = None
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The returns of `config.prices`, or of 20 stocks, before and from the split, with notes."""
    if config.prices is None:
        frame, notes = prices_to_returns(load_sp500_dataset()), list[str]()
    else:
        options = ("date_order", "decimal", "sheet", "encoding", "values")
        frame, notes = read_returns(config.prices, **{key: getattr(config, key) for key in options})
    if assets is not None and assets < frame.shape[1]:
        left = listed(frame.columns[assets:])
        notes.append(f"left out {left}, since --assets or --quick keeps only the first {assets}")
    frame, days = frame.iloc[:, :assets], frame.index.date
    if config.split is not None:
        split = read_date("split", config.split, config.date_order)
    else:
        split = days[len(days) * 3 // 4] if config.prices else bundled_split
    if not days[0] < split <= days[-1]:
        problem = f"split must be after {days[0]} and at most {days[-1]}, got {split}"
        raise ValueError("; ".join([problem, *notes]))
    early, late = frame[days < split], frame[days >= split]
    if riskless := list(early.columns[early.var(ddof=0) < 1e-15]):
        raise ValueError(
            f"the returns of {', '.join(riskless)} do not vary before {split}; remove an asset "
            "without risk from the prices, or give a later split"
        )
    notes.append(f"the assets are {listed(frame.columns, 50)}")
    notes.append(
        f"{len(early)} returns from {days[0]} for training, and "
        f"{len(late)} from {days[len(early)]} to {days[-1]} for the test"
    )
    return early, late, notes
