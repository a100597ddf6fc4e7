"""Tetris: the environment, its features as tensors, and a numba kernel that plays whole games."""

from torchrisk.envs._tetris._env import Tetris

__all__ = ["Tetris"]
