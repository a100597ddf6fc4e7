"""Scores of forecasts of a tail of losses. The true forecast has the least expected score."""

from typing import Any

from torch import Tensor

from torchrisk._checks import check_number, check_tail


def check_forecast_tail(tail: Any) -> float:
    """The whole distribution has no VaR to forecast, so 1 is refused."""
    return check_number("tail", check_tail(tail), above=0, below=1)


def pinball_score(var: Tensor, losses: Tensor, tail: float) -> Tensor:
    excess = losses - var
    return (1 - tail) * excess.relu() + tail * (-excess).relu()


def fz0_score(var: Tensor, cvar: Tensor, losses: Tensor, tail: float) -> Tensor:
    """Patton, Ziegel and Chen's member of the Fissler-Ziegel family. NaN unless `cvar > 0`."""
    return (var + (losses - var).relu() / tail) / cvar + cvar.log() - 1
