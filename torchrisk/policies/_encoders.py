"""The first layers of a `Network`, for each kind of observation."""

import itertools
import math
from collections.abc import Sequence

from torch import Tensor, nn

from torchrisk.policies._inputs import Standardizer

_SMALL_IMAGE = 8


class _ChannelsFirst(nn.Module):
    def forward(self, images: Tensor) -> Tensor:
        return images.movedim(-1, 1)


def orthogonal_linear(inputs: int, outputs: int, gain: float) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


def _convolutions(shape: Sequence[int], width: int) -> list[nn.Module]:
    """They halve the image until it is small. The shorter end holds the channels."""
    channels_last = shape[-1] < shape[0]
    channels, *sides = (shape[-1], *shape[:-1]) if channels_last else shape
    layers: list[nn.Module] = [_ChannelsFirst()] if channels_last else []
    for filters in itertools.chain([16], itertools.repeat(32)):
        if max(sides) <= _SMALL_IMAGE:
            break
        layers += [nn.Conv2d(channels, filters, 3, stride=2, padding=1), nn.ReLU()]
        channels, sides = filters, [(side + 1) // 2 for side in sides]
    return [*layers, nn.Flatten(), orthogonal_linear(channels * math.prod(sides), width, 1.0)]


def encoded_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Three dimensions are an image. Anything else is taken flat."""
    return tuple(shape) if len(shape) == 3 else (math.prod(shape),)


def make_encoder(shape: Sequence[int], width: int) -> nn.Sequential:
    """A `Standardizer`, and then the layers for an image or a vector."""
    if len(shape) == 3:
        return nn.Sequential(Standardizer(()), *_convolutions(shape, width))
    return nn.Sequential(Standardizer(shape), orthogonal_linear(shape[0], width, math.sqrt(2)))
