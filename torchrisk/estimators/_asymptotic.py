"""Asymptotic CVaR of a Markov chain: Patel and Borkar."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import (
    check_choice,
    check_count,
    check_number,
    check_probabilities,
    check_table,
    check_tail,
)
from torchrisk._device import host_float64, to_device, to_float64
from torchrisk._random import resolve_seed, seeded_globally
from torchrisk.estimators._chain import best_cycle_mean, check_irreducible, stationary
from torchrisk.estimators._perron import solve_tilt
from torchrisk.estimators._two_timescale import kernel_density_quantile, simulate_tilt, warm_start

_RESOLUTION = 1e-9
_BANDWIDTH = 0.001


@dataclass(frozen=True, kw_only=True)
class AsymptoticCVaR:
    """How a chain behaves during a long stretch whose average reward is beyond a threshold.

    Attributes:
        value: The mean reward in such a stretch.
        threshold: The threshold.
        tilt: The exponent zeta on the rewards. It is negative for the lower side.
        rate: A stretch of n steps has probability about `exp(-n * rate)`.
        kernel: The chain's transitions during it.
        occupancy: The share of it spent in each state.
        trace: The simulation's tilt after each step. None for the exact method.
    """

    value: Tensor
    threshold: Tensor
    tilt: Tensor
    rate: Tensor
    kernel: Tensor
    occupancy: Tensor
    trace: Tensor | None = None

    def mean(self, values: Tensor) -> Tensor:
        """The mean during such a stretch of any other function of the state, `[states]`."""
        table = check_table("values", values, self.occupancy.shape)
        return self.occupancy @ table.to(self.occupancy)


def _standardise(
    transitions: Tensor, losses: Tensor, mass: Tensor, level: Tensor, sign: int
) -> tuple[Tensor, float]:
    """The losses less the level, in their own unit, and that unit. The level must be reachable."""
    with torch.no_grad():
        mean, extent = mass @ losses, float(losses.max() - losses.min())
        unit = max(float((mass @ (losses - mean).square()).sqrt()), 1e-3 * extent) or 1.0
        margin = _RESOLUTION * unit + 1e-14 * float(losses.abs().max())
        if level > mean + margin:
            best = best_cycle_mean(transitions, losses - level, margin)
            if best <= margin:
                raise ValueError(
                    f"threshold must be {'below' if sign > 0 else 'above'} "
                    f"{sign * (best + float(level)):g}, the best long-run average of any cycle, "
                    f"got {sign * float(level):g}: it is unreachable, so no finite tilt exists. "
                    "If it came from tail, take a larger tail."
                )
    return (losses - level) / unit, unit


def asymptotic_cvar(
    transitions: Tensor,
    rewards: Tensor | Callable[[Tensor], Tensor],
    *,
    tail: float | None = None,
    threshold: float | Tensor | None = None,
    side: Literal["upper", "lower"] = "upper",
    method: Literal["exact", "simulate"] = "exact",
    bandwidth: float | None = None,
    walkers: int = 2048,
    warmup: int = 1000,
    max_steps: int = 20_000,
    tolerance: float = 0.02,
    seed: int | None = None,
) -> AsymptoticCVaR:
    """The mean reward of a chain, given that its long-run average lies beyond a threshold.

    The value is `max(threshold, stationary mean)` on the upper side, so for independent draws it
    is the VaR, not the CVaR. What the method adds is the tilt, the rate and the kernel. The work is
    done in float64, and the results have the inputs' dtype.

    Args:
        transitions: `[states, states]`, irreducible. It may be periodic.
        rewards: `[states]`. To simulate, it may be a function from a batch of states to their
            rewards, noisy or not, whose means the warm start learns.
        tail: Sets the threshold to the stationary VaR of one step's reward.
        threshold: Sets it directly. Give this or `tail`.
        side: Whether high or low averages are the rare event.
        method: "exact" is differentiable in `transitions`, `rewards` and `threshold`. "simulate"
            is the paper's two-timescale scheme, which the remaining arguments control.
        bandwidth: Of the kernel density estimate that turns `tail` into a threshold. None is a
            thousandth of the rewards' standard deviation.
        walkers: Copies of the chain that run at once.
        warmup: Steps of the plain chain, to learn the rewards and their distribution.
        max_steps: The most steps of the tilted chain. Reaching it gives a warning.
        tolerance: Stop once the tilt has varied by less than this fraction over half of the run.
        seed: None draws one from the global generator.

    Examples:
        A fair coin that shows heads 80% of the time over a long stretch:

        >>> coin = torch.full((2, 2), 0.5)
        >>> asymptotic_cvar(coin, torch.tensor([0.0, 1.0]), threshold=0.8).kernel
        tensor([[0.2000, 0.8000],
                [0.2000, 0.8000]])
    """
    check_choice("side", side, ("upper", "lower"))
    check_choice("method", method, ("exact", "simulate"))
    if (tail is None) == (threshold is None):
        raise ValueError(f"give one of tail and threshold, got {tail=} and {threshold=}")
    if tail is not None:
        check_tail(tail)
    size = max(len(torch.atleast_1d(torch.as_tensor(transitions))), 1)
    chain = check_table("transitions", transitions, (size, size))
    check_probabilities("transitions", chain)
    check_irreducible(chain)
    dtype, device, sign = chain.dtype, chain.device, 1 if side == "upper" else -1
    chain = to_float64(chain)
    chain = chain / chain.sum(1, keepdim=True)
    if not callable(rewards):
        rewards = check_table("rewards", rewards, (size,))
        dtype, rewards = torch.promote_types(dtype, rewards.dtype), to_float64(rewards).to(chain)
    if threshold is not None:
        level = sign * check_table("threshold", host_float64(threshold).to(chain), ())

    trace = None
    if method == "exact":
        if callable(rewards):
            raise ValueError("rewards must be a tensor for method='exact', got a function")
        losses, occupancy = sign * rewards, stationary(chain)
        if tail is not None:
            level = RF.value_at_risk(losses, tail, weights=occupancy.detach())
        gains, unit = _standardise(chain, losses, occupancy, level, sign)
        tilt, rate, kernel = 0 * gains.sum(), 0 * gains.sum(), chain
        if occupancy @ gains < -_RESOLUTION:
            tilt, rate, kernel = solve_tilt(chain, gains)
            occupancy = stationary(kernel)
    else:
        for name, count in (("walkers", walkers), ("warmup", warmup), ("max_steps", max_steps)):
            check_count(name, count, at_least=2)
        check_number("tolerance", tolerance, above=0)
        if bandwidth is not None:
            check_number("bandwidth", bandwidth, above=0)
        with torch.no_grad(), seeded_globally(resolve_seed(seed), device):
            profile, mass, states = warm_start(chain, rewards, walkers, warmup, device)
            losses = sign * check_table("rewards", profile, (size,))
            if tail is not None:
                bandwidth = bandwidth or _BANDWIDTH * float(losses.std(correction=0))
                level = kernel_density_quantile(losses, mass, tail, bandwidth)
            gains, unit = _standardise(chain, losses, mass, level, sign)
            tilt, rate, kernel, occupancy, trace = simulate_tilt(
                chain, gains, states, max_steps, tolerance
            )

    def result(value: Tensor) -> Tensor:
        return to_device(value.to(dtype), device)

    return AsymptoticCVaR(
        value=result(sign * occupancy @ losses),
        threshold=result(sign * level),
        tilt=result(sign * tilt / unit),
        rate=result(rate.clamp(min=0)),
        kernel=result(kernel),
        occupancy=result(occupancy),
        trace=None if trace is None else result(sign * trace / unit),
    )
