"""Patel and Borkar's simulation, on many copies of the chain at once."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk._device import to_float64

_FAST_STEP, _FAST_OFFSET, _FAST_DECAY = 0.5, 10_000, 0.6
_SLOW_WINDOW, _SLOW_OFFSET, _SLOW_DECAY = 10.0, 100, 0.8
_CHECK_EVERY, _MIN_STEPS = 100, 600
# A tilt below this many inverse standard deviations is held to an absolute tolerance.
_SMALL_TILT = 0.02


def _advance(kernel: Tensor, states: Tensor) -> Tensor:
    """One step of every walker. Row i's levels fill [i, i + 1), so one search serves them all."""
    size, cumulative = len(kernel), kernel.cumsum(1)
    rows = torch.arange(size, device=kernel.device).unsqueeze(1)
    levels = (cumulative / cumulative[:, -1:] + rows).flatten()
    draws = torch.rand_like(states, dtype=kernel.dtype) * (1 - 1e-9)
    return torch.searchsorted(levels, states + draws, right=True) % size


def warm_start(
    transitions: Tensor,
    rewards: Tensor | Callable[[Tensor], Tensor],
    walkers: int,
    steps: int,
    device: torch.device,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the plain chain. Returns each state's reward, its stationary share, and the walkers.

    A function for `rewards` is given its states on `device`.
    """
    size = len(transitions)
    states = torch.randint(size, (walkers,), device=transitions.device)
    visits, settled, totals = transitions.new_zeros(3, size)
    for step in range(steps):
        counts = states.bincount(minlength=size)
        visits += counts
        settled += counts * (step >= steps // 4)
        if callable(rewards):
            seen = rewards(states.to(device))
            if not isinstance(seen, Tensor) or seen.shape != states.shape:
                raise ValueError(f"rewards must map states [{walkers}] to a tensor of that shape")
            totals.index_add_(0, states, to_float64(seen).to(totals))
        states = _advance(transitions, states)
    if callable(rewards):
        rewards = torch.where(visits > 0, totals / visits, totals.sum() / visits.sum())
    # Counting each visit's whole row, not the one state drawn from it, removes most of the noise.
    return rewards, settled @ transitions / settled.sum(), states


def kernel_density_quantile(values: Tensor, mass: Tensor, tail: float, bandwidth: float) -> Tensor:
    """The point that a Gaussian kernel density estimate exceeds with probability `tail`."""
    low, high = values.min() - 6 * bandwidth, values.max() + 6 * bandwidth
    for _ in range(60 if bandwidth else 0):
        middle = (low + high) / 2
        above = mass @ torch.special.ndtr((values - middle) / bandwidth)
        low, high = (middle, high) if above > tail else (low, middle)
    return high


class Simulation(NamedTuple):
    tilt: Tensor
    rate: Tensor
    kernel: Tensor
    occupancy: Tensor
    trace: Tensor


def simulate_tilt(
    transitions: Tensor, gains: Tensor, states: Tensor, max_steps: int, tolerance: float
) -> Simulation:
    """Learn the eigenvector on the fast timescale, and the tilt on the slow one.

    `gains` are the rewards less the threshold, in standard deviations.
    """
    size, log_transitions, anchor = len(gains), transitions.log(), gains.argmax()
    potential, clocks = transitions.new_zeros(2, size)
    drift = torch.zeros_like(states, dtype=gains.dtype)
    tilt, trace, visit_totals = 0.0, [], [clocks.clone()]
    visits = clocks.clone()
    for step in range(1, max_steps + 1):
        onward = (log_transitions + potential).logsumexp(1)
        kernel = (log_transitions + potential - onward.unsqueeze(1)).exp()
        counts = states.bincount(minlength=size)
        visits += counts
        # The paper's ratio p / p_n cancels the sampled state, leaving `onward`. A few random
        # states learn too, since the tilted chain shuns some that other rows depend on.
        learns = (counts > 0) | (torch.rand_like(clocks) < 0.5)
        learns[anchor] = True
        clocks += learns
        fast = learns * _FAST_STEP * (1 + clocks / _FAST_OFFSET) ** -_FAST_DECAY
        target = tilt * gains + onward - potential[anchor]
        potential = torch.logaddexp(potential + (-fast).log1p(), target + fast.log())

        states = _advance(kernel, states)
        # The slow step is divided by the curvature, which is how fast the walkers' sums spread.
        window = _SLOW_WINDOW * (1 + step / _SLOW_OFFSET) ** _SLOW_DECAY
        drift = drift * (1 - 1 / window) + gains[states]
        curvature = max(float(drift.var(correction=0)) * 2 / window, 1e-6)
        newton = -float(gains[states].mean()) / curvature
        tilt = max(tilt + max(-1 - tilt, min(newton, 1 + tilt)) / (2 * window), 0.0)
        trace.append(tilt)

        if step % _CHECK_EVERY == 0:
            visit_totals.append(visits.clone())
            recent = trace[step // 2 :]
            if step >= _MIN_STEPS and max(recent) - min(recent) <= tolerance * max(
                tilt, _SMALL_TILT
            ):
                break
    else:
        warnings.warn(
            f"The tilt had not settled to tolerance={tolerance:g} after max_steps={max_steps}. "
            "Raise max_steps or walkers.",
            stacklevel=4,
        )
    late_visits = visits - visit_totals[math.floor((len(visit_totals) - 1) / 2)]
    tilts = gains.new_tensor(trace)
    average = tilts[len(trace) // 2 :].mean()
    return Simulation(average, -potential[anchor], kernel, late_visits / late_visits.sum(), tilts)
