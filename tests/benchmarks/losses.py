"""The losses beside the lines that they replace, and beside `mean()`. Forward plus backward."""

import itertools
import math
from functools import partial

import torch
from torch import nn

import torchrisk.functional as RF
from tests.benchmarks.timing import interleaved, peak_bytes
from torchrisk import CVaRLoss, RiskAverse, SpectralRiskLoss

TAIL, SIZE = 0.05, 10**6


def step(loss, inputs):
    samples = next(inputs)
    risk = loss(samples)
    (risk.sum() if risk.ndim else risk).backward()
    samples.grad = None


def plain_spectral(distortion, samples):
    grid = torch.arange(len(samples) + 1, dtype=torch.float64) / len(samples)
    return (samples.sort(descending=True).values * distortion(grid).diff().float()).sum()


def row_means(samples):
    return samples.mean(-1)


def top_mean(samples, tail=TAIL):
    return samples.topk(math.ceil(tail * samples.shape[-1]), sorted=False).values.mean(-1)


def compare(name, shape, ours, theirs, mean=row_means, same=True):
    # A selection's time depends on its luck with the order, so each takes several inputs in turn.
    inputs = [torch.randn(shape, requires_grad=True) for _ in range(9)]
    samples = inputs[0]
    if same:
        torch.testing.assert_close(ours(samples), theirs(samples), rtol=0.01, atol=1e-5)
    calls = [partial(step, loss, itertools.cycle(inputs)) for loss in (ours, theirs, mean)]
    mine, other, least = (1e3 * time for time in interleaved(*calls, seconds=1.0, at_least=9))
    memory = peak_bytes(calls[0]) / (4 * samples.numel())
    shown = f"{memory:.1f}x" if samples.numel() >= SIZE else ""
    print(
        f"| {name} | {' x '.join(f'{size:,}' for size in shape)} | {mine:.3g} | {other:.3g} "
        f"| {other / mine:.2f}x | {least:.3g} | {shown} |"
    )


def measure(device):
    """The seconds of each loss and of the line that it replaces, on any device."""
    wait = getattr(torch, torch.device(device).type).synchronize
    loss, mask = CVaRLoss(TAIL), (torch.rand(SIZE) < 0.8).to(device)
    rows = {f"CVaR of {size:,}": ([size], loss, top_mean) for size in (256, 4096, SIZE)}
    rows["With a mask"] = [SIZE], partial(loss, weights=mask), lambda x: top_mean(x[mask])
    rows["With `dim`"] = [1000, 1000], CVaRLoss(TAIL, dim=1), top_mean

    def finished_step(loss, inputs):
        step(loss, inputs)
        wait()

    times = {}
    for name, (shape, *pair) in rows.items():
        inputs = [torch.randn(shape).to(device).requires_grad_() for _ in range(9)]
        calls = [partial(finished_step, each, itertools.cycle(inputs)) for each in pair]
        times[name] = tuple(interleaved(*calls, seconds=1.0, at_least=9))
    return times


def main():
    from pfhedge.nn import ExpectedShortfall  # `measure` does without it.

    torch.manual_seed(0)
    print(
        "| Loss | Samples | torchrisk, ms | Other, ms | Speed-up | `mean()`, ms | Memory / input |"
    )
    for size in (256, 4096, SIZE, 10 * SIZE):
        compare("CVaR", [size], CVaRLoss(TAIL, maximize=True), ExpectedShortfall(TAIL))

    loss, mask = CVaRLoss(TAIL), torch.rand(SIZE) < 0.8
    compare("A mask", [SIZE], partial(loss, weights=mask), lambda x: top_mean(x[mask]))
    compare("Weights", [SIZE], partial(loss, weights=torch.rand(SIZE)), top_mean)
    log_ratio = 0.1 * torch.randn(SIZE)
    compare("`log_ratio`", [SIZE], partial(loss, log_ratio=log_ratio), top_mean)
    for length, tail in ((1000, TAIL), (100, TAIL), (16, 1 / 16), (16, 1 / 4)):
        shape = [SIZE // length, length]
        compare(f"`dim`, tail {tail}", shape, CVaRLoss(tail, dim=1), partial(top_mean, tail=tail))

    target = torch.randint(4, (4, 500, 500)).masked_fill(~mask.view(4, 500, 500), -100)
    pixels = partial(nn.functional.cross_entropy, target=target)
    compare(
        "`RiskAverse` cross-entropy",
        [4, 4, 500, 500],
        partial(RiskAverse(nn.CrossEntropyLoss(), loss), target=target),
        lambda scores: top_mean(pixels(scores, reduction="none").flatten()),
        mean=pixels,
        same=False,  # The hand-written form counts ignored pixels as zero losses.
    )
    for distortion in (RF.ExponentialDistortion(5.0), RF.WangDistortion(1.0)):
        name = f"`{type(distortion).__name__}`"
        compare(name, [SIZE], SpectralRiskLoss(distortion), partial(plain_spectral, distortion))


if __name__ == "__main__":
    main()
