"""The depth of a path below its running peak."""

import math

import torch
from torch import Tensor

from torchrisk._checks import check_count
from torchrisk._device import at_least_float32, on_host, wide_dtype
from torchrisk.functional._batch import check_inputs


def drawdown(returns: Tensor, dim: int = -1, *, compounded: bool = False) -> Tensor:
    """How far the cumulative return is below its peak so far, at each step.

    The start counts as a peak. The result is a loss, 0 or more, so any measure of it is a drawdown
    risk: `cvar` gives the conditional drawdown at risk, and `amax` the maximum drawdown.

    Args:
        returns: Simple returns, or profits in any unit. Pad a shorter path with zeros, and mask
            those steps in the measure.
        dim: The dimension of time.
        compounded: Whether returns are reinvested. The drawdown is then the share of the peak
            wealth that is lost. Otherwise returns add up, and it is convex in them.

    Examples:
        >>> drawdown(torch.tensor([-1.0, 3.0, -2.0, 1.0]))
        tensor([1., 0., 2., 1.])
        >>> drawdown(torch.tensor([1.0, -0.5, -0.5]), compounded=True)
        tensor([0.0000, 0.5000, 0.7500])
    """
    check_inputs("returns", returns)
    ndim = max(returns.ndim, 1)
    check_count("dim", dim, at_least=-ndim, at_most=ndim - 1)
    steps = at_least_float32(returns)
    if compounded:
        if on_host(steps) and (steps < -1).any():
            raise ValueError(
                f"returns must be at least -1 to be compounded, got {steps.min().item():g}; "
                "a loss of 2% is -0.02"
            )
        ruin = steps == -1  # Its logarithm has no gradient.
        steps = steps.masked_fill(ruin, 0).log1p().masked_fill(ruin, -math.inf)
    # A small fall from a high peak is a difference of large sums.
    path = steps.to(wide_dtype(steps.device)).cumsum(dim)
    depth = (path.cummax(dim).values.clamp(min=0) - path).to(steps.dtype)
    return -torch.expm1(-depth) if compounded else depth
