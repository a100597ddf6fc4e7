"""Returns from a CSV or Excel table of dated prices, however it was saved."""

from torchrisk.experiment.prices._dates import DateOrder, read_date
from torchrisk.experiment.prices._numbers import Values
from torchrisk.experiment.prices._returns import read_returns

__all__ = ["DateOrder", "Values", "read_date", "read_returns"]
