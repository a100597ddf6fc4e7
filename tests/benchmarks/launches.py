"""Kernel launches for forward plus backward, and the accelerator's CVaR timed on the CPU.

Run it as `STRICT_DEVICE=gpu python -m tests.benchmarks.launches`. A strict device counts one launch
for each operator that computes; a real GPU needs several for some, such as a sort.
"""

import itertools
import os
import time
from functools import partial
from unittest.mock import patch

import torch

from tests.benchmarks.timing import interleaved
from tests.strict_device import counting
from torchrisk import CVaRLoss, RiskConstraint, WorstGroupLoss

TAIL, BATCH, SIZE = 0.05, 256, 10**6


def top_mean(samples):
    return samples.topk(round(TAIL * len(samples)), sorted=False).values.mean()


def losses(device):
    """Each row of the table, as a function of the samples."""
    mask, groups = (torch.rand(BATCH) < 0.8).to(device), torch.randint(4, (BATCH,)).to(device)
    constraint = RiskConstraint(CVaRLoss(TAIL), limit=1.0).to(device)
    return {
        "`topk(...).mean()`": top_mean,
        "CVaR": CVaRLoss(TAIL),
        "With a mask": partial(CVaRLoss(TAIL), weights=mask),
        "With `memory`": CVaRLoss(TAIL, memory=1000).to(device),
        "`WorstGroupLoss`": partial(WorstGroupLoss(4).to(device), groups=groups),
        "`RiskConstraint`": lambda samples: constraint(samples.mean(), samples),
    }


def count(loss, device):
    """The counts of a step, once the first ones have set up any state."""
    for _ in range(3):
        samples = torch.randn(BATCH).to(device).requires_grad_()
        with counting() as counts:
            loss(samples).backward()
    return counts


def step(loss, inputs):
    torch.autograd.grad(loss(samples := next(inputs)), samples)


def main():
    device = os.environ.get("STRICT_DEVICE")
    if not device:
        raise SystemExit("Set STRICT_DEVICE to gpu or mps, which count launches.")
    torch.manual_seed(0)
    print("| Loss | Launches | Read-backs |")
    for name, loss in losses(device).items():
        counts = count(loss, device)
        print(f"| {name} | {counts.launches.total()} | {counts.reads.total()} |")

    # A selection's time depends on its luck with the order, so each takes several inputs in turn.
    inputs = [torch.randn(SIZE, requires_grad=True) for _ in range(9)]
    calls = [partial(step, loss, itertools.cycle(inputs)) for loss in (CVaRLoss(TAIL), top_mean)]
    with patch("torchrisk._device._HOST_PATHS", False):
        ours, theirs = interleaved(*calls, at_least=27, clock=time.process_time)
    print(
        f"The accelerator's path on the CPU, {SIZE:,} samples: {1e3 * ours:.1f} ms, "
        f"{ours / theirs:.2f}x the {1e3 * theirs:.1f} ms of `topk`"
    )


if __name__ == "__main__":
    main()
