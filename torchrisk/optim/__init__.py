"""Optimizers that need only the objective's value, and schedules for their gains."""

from torchrisk._schedules import LinearSchedule, LogSchedule, PowerSchedule, Schedule
from torchrisk.optim._mps import MPS
from torchrisk.optim._newton import NewtonSPSA
from torchrisk.optim._spsa import SPSA

__all__ = [
    "MPS",
    "SPSA",
    "LinearSchedule",
    "LogSchedule",
    "NewtonSPSA",
    "PowerSchedule",
    "Schedule",
]
