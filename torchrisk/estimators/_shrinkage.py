"""Noisy means pulled together. A tilt's error in each coordinate multiplies its variance."""

import math

import torch
from torch import Tensor


def shrink(estimates: Tensor, noise: Tensor) -> Tensor:
    """James and Stein's estimate along dimension 1, sparing the entries that clearly stand out.

    Many coordinates that act alike then share one estimate, and a few that matter keep their own.

    Args:
        estimates: `[sets, coordinates, kinds]`.
        noise: The variance of each estimate.
    """
    size = estimates.shape[1]
    if size < 4:
        return estimates
    noise = noise.maximum(noise.mean(1, keepdim=True))
    offsets = estimates - estimates.median(1, keepdim=True).values
    alike = offsets.square() <= (2 * math.log(size) + 4) * noise

    def mean(values: Tensor) -> Tensor:
        return (values * alike).sum(1, keepdim=True) / alike.sum(1, keepdim=True)

    centre = mean(estimates)
    kept = (1 - mean(noise) / mean((estimates - centre).square())).nan_to_num(0).clamp(min=0)
    return torch.where(alike, centre + kept * (estimates - centre), estimates)
