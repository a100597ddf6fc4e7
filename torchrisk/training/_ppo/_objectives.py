"""PPO's formulas, as pure functions."""

import math

import torch
from torch import Tensor

_MOST_LOG_RATIO = 20.0


def discounted_sums(terms: Tensor, decays: Tensor) -> Tensor:
    """`sums[t] = terms[t] + decays[t] * sums[t + 1]` along the first dimension, in log time."""
    reach = 1
    while reach < len(terms):
        sums = torch.addcmul(terms[:-reach], decays[:-reach], terms[reach:])
        terms = torch.cat([sums, terms[-reach:]])
        decays = torch.cat([decays[:-reach] * decays[reach:], decays[-reach:]])
        reach *= 2
    return terms


def generalized_advantages(
    values: Tensor, next_values: Tensor, ended: Tensor, decay: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The advantages and the value targets of Schulman et al.'s GAE, `[time, slots]`.

    Args:
        values: The value of the state before each step.
        next_values: The step's reward plus the discounted value of the state after it.
        ended: Whether the step is its episode's last.
        decay: The discount times lambda.
    """
    advantages = discounted_sums(next_values - values, decay * ~ended)
    return advantages, values + advantages


def clipped_loss(log_ratio: Tensor, advantages: Tensor, clip: float) -> Tensor:
    """Minus the clipped surrogate objective of Schulman et al.'s PPO, for each step."""
    ratio = torch.nn.functional.hardtanh(log_ratio, -math.inf, _MOST_LOG_RATIO).exp()
    # min(ratio * A, clamp(ratio) * A) is min(ratio * A, most), here in the fewest kernels.
    most = torch.add(advantages, advantages.abs(), alpha=clip)
    return torch.addcmul(most, ratio, advantages, value=-1).relu() - most
