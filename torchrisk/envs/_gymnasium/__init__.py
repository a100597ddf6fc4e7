"""Gymnasium environments behind the batched tensor interface."""

from torchrisk.envs._gymnasium._actor import Actor
from torchrisk.envs._gymnasium._env import GymnasiumEnv

__all__ = ["Actor", "GymnasiumEnv"]
