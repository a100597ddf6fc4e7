"""The Tetris kernel's speed, with and without AVX-512, and the published weights' lines."""

import os
import platform
import subprocess
import sys
from functools import partial

import torch

from tests.benchmarks.timing import interleaved
from tests.envs.test_tetris import soft_policy
from torchrisk.envs import Tetris
from torchrisk.rollout import TransitionTilt, rollout


def play(env, **options):
    batch = rollout(env, soft_policy(5), 1000, seed=0, **options)
    batch.log_prob.sum().backward()
    return batch.lengths.sum().item()


def report(cases):
    for (name, case), seconds in zip(cases.items(), interleaved(*cases.values()), strict=True):
        print(f"| {name} | {case() / seconds / 1e6:.3g} |", flush=True)


def main():
    cases = {
        "kernel, softmax and its score": partial(play, Tetris()),
        "kernel, tilted": partial(play, Tetris(), tilt=TransitionTilt(0.01)),
    }
    print("| Path | Million moves a second |")
    report(cases)
    if platform.machine() in ("x86_64", "AMD64"):
        # numba reads its target once, so the other form needs a process of its own.
        target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
        command = [sys.executable, "-m", "tests.benchmarks.tetris", "kernel, AVX2 alone"]
        subprocess.run(command, env={**os.environ, **target}, check=True)
    with torch.no_grad():
        env = Tetris(height=10, scores=(1, 2, 3, 4), horizon=10**6)
        lines = rollout(env, soft_policy(1), 10_000, greedy=True, seed=1).returns
    print(f"Greedy on 10x10: {lines.mean():.0f} +- {lines.std() / 100:.0f} lines (standard error)")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        report({sys.argv[1]: partial(play, Tetris())})
    else:
        main()
