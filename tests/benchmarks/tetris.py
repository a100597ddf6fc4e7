"""Moves a second of the Tetris kernel beside the tensor path, and the published weights' lines."""

from functools import partial

import torch

from tests.benchmarks.timing import interleaved
from tests.envs.test_tetris import TensorTetris, soft_policy
from torchrisk.envs import Tetris
from torchrisk.rollout import TransitionTilt, rollout


def play(env, **options):
    batch = rollout(env, soft_policy(5), 1000, seed=0, **options)
    batch.log_prob.sum().backward()
    return batch.lengths.sum().item()


if __name__ == "__main__":
    cases = {
        "kernel, softmax and its score": partial(play, Tetris()),
        "kernel, tilted": partial(play, Tetris(), tilt=TransitionTilt(0.01)),
        "tensor path, softmax and its score": partial(play, TensorTetris(horizon=50)),
    }
    print("| Path | Million moves a second |")
    for (name, case), seconds in zip(cases.items(), interleaved(*cases.values()), strict=True):
        print(f"| {name} | {case() / seconds / 1e6:.3g} |")
    with torch.no_grad():
        env = Tetris(height=10, scores=(1, 2, 3, 4), horizon=10**6)
        lines = rollout(env, soft_policy(1), 10_000, greedy=True, seed=1).returns
    print(f"Greedy on 10x10: {lines.mean():.0f} +- {lines.std() / 100:.0f} lines (standard error)")
