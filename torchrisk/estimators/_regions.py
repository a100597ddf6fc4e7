"""Finds the separate regions that a tail's samples lie in.

A region is a direction in the standardised variables, and holds the samples that reach most of
the way to its mean along it. That test ignores every other direction, so it works as well for an
explorer's widely scattered samples, and in many dimensions.
"""

import torch
from torch import Tensor

_MOST_REGIONS, _ROUNDS, _SEEDS, _STEPS = 48, 5, 24, 4
_MOST_SAMPLES, _FEWEST_MEMBERS = 1000, 2
_REACH = 0.65


def _shifted_means(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Means that samples lead to, and how much each would gain on the samples that it holds."""
    count, norms = len(points), points.square().sum(1)
    seeds = torch.multinomial(weights, min(_SEEDS, count))
    closeness = (points[seeds] @ points.T) / norms.sqrt().clamp(min=1e-12)
    # Neighbourhoods of several sizes, since the number of regions is unknown. The first holds all.
    sizes = count * 0.5 ** (1 + torch.arange(len(seeds), device=points.device) % 5)
    sizes = sizes.long().clamp(_FEWEST_MEMBERS, count)
    sizes[0] = count
    nearest = closeness.sort(1, descending=True).values
    members = closeness >= nearest.gather(1, sizes.unsqueeze(1) - 1)
    for _ in range(_STEPS):
        shares = members * weights
        mass = shares.sum(1, keepdim=True)
        shares = shares / mass.clamp(min=1e-30)
        means = shares @ points
        # Without its own part in the mean, a sample cannot vote for itself.
        reach = (means @ points.T - shares * norms) / (1 - shares).clamp(min=1e-3)
        length = (shares * reach).sum(1, keepdim=True)
        members = reach > _REACH * length
    # A mean's error costs as much as its length gains, and the choice of members adds to it.
    error = (shares.square() * (norms - length).clamp(min=0)).sum(1)
    length = length.squeeze(1)
    real = (length > 2 * error) & (members.sum(1) >= _FEWEST_MEMBERS)
    gains = (length - 2 * error) / 2 + (mass.squeeze(1) / weights.sum()).log()
    means = means * (length / means.square().sum(1).clamp(min=1e-30)).unsqueeze(1)
    return means[real], gains[real]


def find_regions(points: Tensor, log_weights: Tensor) -> Tensor:
    """The regions' means, `[regions, features]`.

    Each round looks only at samples that no region holds yet, and flattens their weights. A region
    thus counts even while its mass is slight, or known only from samples of negligible weight.
    """
    points = points.float()
    found, free = [points[:0]], torch.ones_like(log_weights, dtype=torch.bool)
    for _ in range(_ROUNDS):
        index = free.nonzero().squeeze(1)
        if len(index) < _FEWEST_MEMBERS:
            break
        index = index[torch.randperm(len(index), device=index.device)[:_MOST_SAMPLES]]
        flattened = (log_weights[index] - log_weights[index].median()).clamp(-20, 0).exp()
        means, gains = _shifted_means(points[index], flattened.float())
        means = means[gains.argsort(descending=True)]
        holds = means @ points.T > _REACH * means.square().sum(1, keepdim=True)
        before, holds = len(found), holds & free
        for mean, held, size in zip(means, holds, holds.sum(1).tolist(), strict=True):
            is_new = int((held & free).sum()) >= max(size / 2, _FEWEST_MEMBERS)
            if is_new and len(found) <= _MOST_REGIONS:
                found.append(mean.unsqueeze(0))
                free = free & ~held
        if len(found) == before:
            break
    return torch.cat(found)


def log_memberships(points: Tensor, means: Tensor) -> Tensor:
    """The log of each sample's share in each region, `[regions, samples]`."""
    reach = means @ points.float().T
    lengths = means.square().sum(1, keepdim=True)
    # A sample that is far from every region belongs to none, and would only blur the nearest.
    return (
        (reach - lengths / 2).log_softmax(0).masked_fill(reach < _REACH / 2 * lengths, -torch.inf)
    )
