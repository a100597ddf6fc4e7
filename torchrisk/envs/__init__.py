"""Batched tensor environments."""

from torchrisk._random import Noise
from torchrisk.envs._base import Env, TiltableEnv, Transition
from torchrisk.envs._betting import BettingGame
from torchrisk.envs._check import check_env
from torchrisk.envs._grid import HazardGrid
from torchrisk.envs._gymnasium import Actor, GymnasiumEnv
from torchrisk.envs._tabular import TabularMDP
from torchrisk.envs._tetris import Tetris
from torchrisk.envs._traffic import TrafficGrid

__all__ = [
    "Actor",
    "BettingGame",
    "Env",
    "GymnasiumEnv",
    "HazardGrid",
    "Noise",
    "TabularMDP",
    "Tetris",
    "TiltableEnv",
    "TrafficGrid",
    "Transition",
    "check_env",
]
