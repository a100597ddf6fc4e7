"""The error of a series whose samples depend on each other, and a test that notices one."""

import torch
from torch import Tensor

BATCHES = 10
_MOST_TESTED_BATCHES, _HITS_A_BATCH = 50, 4


def batch_sums(terms: Tensor, batches: int) -> Tensor:
    """The sums over consecutive stretches, whose lengths differ by at most one."""
    ends = torch.arange(batches + 1, device=terms.device) * len(terms) // batches
    return torch.nn.functional.pad(terms.cumsum(0), (1, 0))[ends].diff()


def independence_p(terms: Tensor) -> float:
    """Small if the positive terms bunch in time: a chi-square test of their counts in batches."""
    hits = (terms > 0).to(terms.dtype)
    count, share = len(hits), float(hits.mean())
    batches = min(_MOST_TESTED_BATCHES, int(count * min(share, 1 - share)) // _HITS_A_BATCH)
    if batches < 2:
        return 1.0
    variances = batch_sums(torch.ones_like(hits), batches) * share * (1 - share)
    statistic = (batch_sums(hits - share, batches).square() / variances).sum()
    return float(torch.special.gammaincc(statistic.new_tensor((batches - 1) / 2), statistic / 2))
