"""The network behind `NetworkPolicy` and the critics, which normalises its own inputs."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchrisk._device import wide_dtype
from torchrisk._distributed import mean_over_processes

MOST_DEVIATIONS = 8.0
_SMALL_IMAGE = 8
_RAMPS, _RAMP_HEIGHT, RAMP_SLOPE = 24, 1.5, 9.0


class Pace(nn.Module):
    """How far an episode's running total is ahead of a target, given what is usually still to come.

    Attributes:
        target: The total that training aims at.
        par: For each step, the running total from which an average remainder ends on the target.
        gain: One over the unit of totals. It is 0, which hides the total, until a trainer sets it.
    """

    target: Tensor
    par: Tensor
    gain: Tensor

    def __init__(self, horizon: int) -> None:
        super().__init__()
        self.register_buffer("target", torch.zeros(()))
        self.register_buffer("par", torch.zeros(horizon))
        self.register_buffer("gain", torch.zeros(()))

    def lead(self, so_far: Tensor, step: Tensor) -> Tensor:
        return so_far - self.par[step]

    def forward(self, so_far: Tensor, step: Tensor) -> Tensor:
        return (self.lead(so_far, step) * self.gain).asinh()


class Standardizer(nn.Module):
    """Centres and scales by the moments of all observations so far. It starts as the identity."""

    count: Tensor
    mean: Tensor
    variance: Tensor
    gain: Tensor

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros((), dtype=torch.long))
        self.register_buffer("mean", torch.zeros(tuple(shape)))
        self.register_buffer("variance", torch.zeros(tuple(shape)))
        self.register_buffer("gain", torch.ones(tuple(shape)))

    def update(self, observations: Tensor) -> None:
        """Take in the observations of every process."""
        rows = observations.reshape(-1, *self.mean.shape).to(wide_dtype(self.mean.device))
        count = mean_over_processes(rows.new_tensor(len(rows)))
        mean = mean_over_processes(rows.sum(0)) / count
        variance = mean_over_processes((rows - mean).square().sum(0)) / count
        self.count += count.long()
        share, shift = count / self.count, mean - self.mean
        variance = share * variance + (1 - share) * (self.variance + share * shift.square())
        self.mean += share * shift
        self.variance.copy_(variance)
        # What has never varied beyond rounding has no unit, and says nothing.
        constant = self.variance <= (1e-6 * self.mean).square()
        self.gain.copy_(self.variance.rsqrt().masked_fill(constant, 0))

    def forward(self, observation: Tensor) -> Tensor:
        standard = (observation - self.mean) * self.gain
        return standard.clamp(-MOST_DEVIATIONS, MOST_DEVIATIONS)


class _ChannelsFirst(nn.Module):
    def forward(self, images: Tensor) -> Tensor:
        return images.movedim(-1, 1)


def _linear(inputs: int, outputs: int, gain: float) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


def _image_encoder(shape: Sequence[int], width: int) -> nn.Sequential:
    """Convolutions that halve the image until it is small. The shorter end holds the channels."""
    channels_last = shape[-1] < shape[0]
    channels, *sides = (shape[-1], *shape[:-1]) if channels_last else shape
    layers: list[nn.Module] = [Standardizer(()), *([_ChannelsFirst()] if channels_last else [])]
    for filters in itertools.chain([16], itertools.repeat(32)):
        if max(sides) <= _SMALL_IMAGE:
            break
        layers += [nn.Conv2d(channels, filters, 3, stride=2, padding=1), nn.ReLU()]
        channels, sides = filters, [(side + 1) // 2 for side in sides]
    return nn.Sequential(*layers, nn.Flatten(), _linear(channels * math.prod(sides), width, 1.0))


class Network(nn.Module):
    """A network of the observation, the pace of the return and of the cost, and the time.

    `FrozenNetwork` computes the same function, and must change with it.
    """

    encoder: nn.Module
    clock: Tensor
    ramps: Tensor

    def __init__(
        self,
        observation_shape: Sequence[int],
        num_states: int | None,
        horizon: int,
        hidden: Sequence[int],
        outputs: int,
    ) -> None:
        super().__init__()
        self.indexed = num_states is not None
        self.shape = tuple(observation_shape)
        if num_states is not None:
            self.encoder = nn.Embedding(num_states, hidden[0])
            nn.init.normal_(self.encoder.weight, std=0.7)
        elif len(self.shape) == 3:
            self.encoder = _image_encoder(self.shape, hidden[0])
        else:
            self.shape = (math.prod(self.shape),)
            layer = _linear(self.shape[0], hidden[0], math.sqrt(2))
            self.encoder = nn.Sequential(Standardizer(self.shape), layer)
        self.return_pace, self.cost_pace = Pace(horizon), Pace(horizon)
        # The share of the horizon that is gone, and how near the last step is.
        steps = torch.arange(horizon)
        clock = torch.stack([(2 * steps + 1) / horizon - 1, 2 / (horizon - steps)], 1)
        self.register_buffer("clock", clock, persistent=False)
        # The best action can turn sharply with the pace, so it is also given as steep ramps, each
        # 0 on target. A small network is slow to learn such turns from one number.
        edges = torch.arange(_RAMPS + 1.0) - _RAMPS // 2
        nearest = torch.where(edges[:-1] < 0, edges[1:], edges[:-1])
        ramps = torch.stack([edges[:-1], edges[1:], nearest])
        self.register_buffer("ramps", ramps * _RAMP_HEIGHT, persistent=False)
        self.progress = _linear(2 * (_RAMPS + 1) + 2, hidden[0], math.sqrt(2))
        layers: list[nn.Module] = [nn.SiLU()]
        for before, after in itertools.pairwise(hidden):
            layers += [_linear(before, after, math.sqrt(2)), nn.SiLU()]
        self.head = nn.Sequential(*layers, _linear(hidden[-1], outputs, 0.01))

    def forward(
        self, observation: Tensor, return_so_far: Tensor, cost_so_far: Tensor, step: Tensor
    ) -> Tensor:
        dtype = self.clock.dtype
        if not self.indexed:
            observation = observation.reshape(len(observation), *self.shape).to(dtype)
        step = step.clamp(max=len(self.clock) - 1)
        paces = [self.return_pace(return_so_far, step), self.cost_pace(cost_so_far, step)]
        pace, (low, high, on_target) = torch.stack(paces, 1).to(dtype), self.ramps
        ramps = (RAMP_SLOPE * pace.unsqueeze(2)).clamp(low, high) - on_target
        progress = torch.cat([pace, ramps.flatten(1), self.clock[step]], 1)
        return self.head(self.encoder(observation) + self.progress(progress))
