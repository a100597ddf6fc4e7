"""Totals of samples by group, for the worst-group loss and metric."""

import math

import torch
from torch import Tensor

from torchrisk._device import on_host, wide_dtype
from torchrisk.functional._batch import check_inputs, check_weights


def by_group(
    name: str, samples: Tensor, groups: Tensor, weights: Tensor | None, num_groups: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The samples, their weights and their groups, flattened. A masked sample is 0, in group 0."""
    check_inputs(name, samples, groups=groups, weights=weights)
    if groups is None or groups.is_floating_point():
        raise TypeError(
            f"groups must be a tensor of integers, got {getattr(groups, 'dtype', None)}"
        )
    wide = wide_dtype(samples.device)
    values, groups = samples.flatten().to(wide), groups.flatten().long()
    if weights is None:
        mass = torch.ones_like(values)
    else:
        check_weights(weights)
        mass = weights.flatten().to(wide)
        values, groups = values.masked_fill(mass == 0, 0), groups.masked_fill(mass == 0, 0)
    known = groups.clamp(0, num_groups - 1)
    unknown = known != groups
    if on_host(unknown) and unknown.any():
        raise ValueError(
            f"groups must be from 0 to {num_groups - 1}, as num_groups={num_groups}, "
            f"got {groups[unknown][0].item()}"
        )
    # Where reading values back would stall the device, bad input gives NaN instead.
    bad = unknown if weights is None else unknown | (mass < 0)
    return values.masked_fill(bad, math.nan), mass, known


def totals(terms: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """The sums by group along the last dimension."""
    return terms.new_zeros(*terms.shape[:-1], num_groups).index_add(-1, groups, terms)


def worst_mean(sums: Tensor, sizes: Tensor) -> Tensor:
    """The largest mean among the groups that have samples, or NaN if none has."""
    absent = sizes == 0
    means = (sums / sizes.masked_fill(absent, 1)).masked_fill(absent, -math.inf)
    return means.amax().masked_fill(absent.all(), math.nan)
