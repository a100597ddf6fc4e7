"""CVaR beside pfhedge, and spectral risk beside the plain sorted form. Forward plus backward."""

from functools import partial

import torch
from pfhedge.nn import ExpectedShortfall

import torchrisk.functional as RF
from tests.benchmarks.timing import interleaved, peak_bytes
from torchrisk import CVaRLoss, SpectralRiskLoss


def step(loss, samples):
    samples.grad = None
    loss(samples).backward()


def plain_spectral(distortion, samples):
    grid = torch.arange(len(samples) + 1, dtype=torch.float64) / len(samples)
    return (samples.sort(descending=True).values * distortion(grid).diff().float()).sum()


def compare(name, ours, theirs, size):
    samples = torch.randn(size, requires_grad=True)
    torch.testing.assert_close(ours(samples), theirs(samples), rtol=0.01, atol=0)
    mine, other = interleaved(partial(step, ours, samples), partial(step, theirs, samples))
    samples.grad = None
    memory = peak_bytes(partial(step, ours, samples)) / (4 * size)
    shown = f"{memory:.1f}x" if size >= 10**6 else ""
    print(
        f"| {name} | {size:,} | {mine * 1e3:.3g} | {other * 1e3:.3g} | {other / mine:.2f}x "
        f"| {shown} |"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    print("| Loss | Samples | torchrisk, ms | Other, ms | Speed-up | Memory / input |")
    for size in (256, 4096, 10**6, 10**7):
        compare("CVaR", CVaRLoss(0.05, maximize=True), ExpectedShortfall(0.05), size)
    for distortion in (RF.ExponentialDistortion(5.0), RF.WangDistortion(1.0)):
        name = type(distortion).__name__
        compare(name, SpectralRiskLoss(distortion), partial(plain_spectral, distortion), 10**6)
