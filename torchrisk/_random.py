"""Seeded randomness that leaves the global generator alone."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchrisk._checks import check_count
from torchrisk._device import on_host

Draw = tuple[str, tuple[int, ...], tuple[int, ...]]
"""A request for random numbers: the name of torch's function, its first arguments, and a shape."""


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return check_count("seed", seed, at_least=0, at_most=2**63 - 1)


def derive_seed(seed: int, *labels: int | str) -> int:
    """An independent seed for each set of labels. A counter then replaces saved generator state."""
    digest = hashlib.blake2b(repr((seed, *labels)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def make_generator(seed: int, device: torch.device) -> torch.Generator:
    return torch.Generator("cpu" if device.type == "meta" else device).manual_seed(seed)


@contextmanager
def seeded_globally(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators for code that takes no generator, and restore them after."""
    cpu_state = torch.get_rng_state()
    accelerator = None if device.type in ("cpu", "meta") else torch.get_device_module(device.type)
    device_state = accelerator and accelerator.get_rng_state(device)
    try:
        torch.default_generator.manual_seed(seed)
        if accelerator:
            accelerator.set_rng_state(make_generator(seed, device).get_state(), device)
        yield
    finally:
        torch.set_rng_state(cpu_state)
        if accelerator:
            accelerator.set_rng_state(device_state, device)


class Noise:
    """The random numbers of a batch of episodes. Each draw has one row per episode.

    Args:
        batch_size: The number of episodes.
        seed: None draws one from the global generator.
        device: Where the numbers are made.
        repeats: The batch is this many blocks that all get the same numbers, so that policies can
            be compared on the same luck.
    """

    def __init__(
        self,
        batch_size: int,
        *,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        repeats: int = 1,
    ) -> None:
        self.batch_size = check_count("batch_size", batch_size)
        if batch_size % check_count("repeats", repeats):
            raise ValueError(f"repeats must divide batch_size={batch_size}, got {repeats}")
        self.device = torch.device(device)
        self._generator = make_generator(resolve_seed(seed), self.device)
        self._rows = batch_size // repeats
        self._repeats = repeats

    def _draw(self, draw: Draw) -> Tensor:
        function, arguments, shape = draw
        block = getattr(torch, function)(
            *arguments, (self._rows, *shape), generator=self._generator, device=self.device
        )
        return block if self._repeats == 1 else torch.cat([block] * self._repeats)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform numbers in [0, 1), of shape `[batch_size, *shape]`."""
        return self._draw(("rand", (), shape))

    def normal(self, *shape: int) -> Tensor:
        """Standard normal numbers, of shape `[batch_size, *shape]`."""
        return self._draw(("randn", (), shape))

    def integers(self, high: int, *shape: int) -> Tensor:
        """Integers from 0 to `high - 1`, of shape `[batch_size, *shape]`."""
        return self._draw(("randint", (high,), shape))

    def categorical(self, probabilities: Tensor) -> Tensor:
        """An index into the last dimension of `[batch_size, ..., choices]` probabilities."""
        cumulative = probabilities.cumsum(-1)
        if not on_host(cumulative):
            # A parallel scan rounds each sum in its own way, so it can rise over a zero.
            cumulative = (cumulative * (probabilities > 0)).cummax(-1).values
        level = self.uniform(*probabilities.shape[1:-1], 1) * cumulative[..., -1:]
        return (cumulative <= level).sum(-1)
