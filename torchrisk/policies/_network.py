"""The network behind `NetworkPolicy` and the critics, which normalises its own inputs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk.policies._encoders import encoded_shape, make_encoder, orthogonal_linear
from torchrisk.policies._inputs import AugmentedState, rename

_RAMPS, _RAMP_HEIGHT, RAMP_SLOPE = 24, 1.5, 9.0
# The progress layer reads the two totals, the ramps of each, and then the clock.
RETURN_COLUMNS = [0, *range(2, 2 + _RAMPS)]
COST_COLUMNS = [1, *range(2 + _RAMPS, 2 + 2 * _RAMPS)]
_COLUMNS = 2 * (_RAMPS + 1) + 2
_FORMAT_2_NAMES = {"return_pace": "return_state", "cost_pace": "cost_state"}


class Network(nn.Module):
    """A network of the observation, the augmented states of the return and the cost, and the time.

    `forward` is `from_features(*features(...))`, so that a trainer can compute once what has no
    parameters. `FrozenNetwork` computes the same function, and must change with it.

    Attributes:
        parts: The shapes that a flat observation is cut into, each with an encoder, or None.
        progress: The first layer of the totals and the time. A network without a clock has None.
    """

    encoder: nn.Module
    progress: nn.Linear | None
    parts: list[tuple[int, ...]] | None = None
    clock: Tensor
    ramps: Tensor
    _without_cost: Tensor

    def __init__(
        self,
        observation_shape: Sequence[int],
        num_states: int | None,
        horizon: int,
        hidden: Sequence[int],
        outputs: int,
        *,
        parts: Sequence[Sequence[int]] | None = None,
        clock: bool = True,
    ) -> None:
        super().__init__()
        self.indexed = num_states is not None
        self.shape = encoded_shape(observation_shape)
        if num_states is not None:
            self.encoder = nn.Embedding(num_states, hidden[0])
            nn.init.normal_(self.encoder.weight, std=0.7)
        elif parts is None:
            self.encoder = make_encoder(self.shape, hidden[0])
        else:
            self.parts = [encoded_shape(part) for part in parts]
            self.encoder = nn.ModuleList(make_encoder(part, hidden[0]) for part in self.parts)
        self.return_state, self.cost_state = AugmentedState(horizon), AugmentedState(horizon)
        # The share of the horizon that is gone, and how near the last step is.
        steps = torch.arange(horizon)
        times = torch.stack([(2 * steps + 1) / horizon - 1, 2 / (horizon - steps)], 1)
        self.register_buffer("clock", times, persistent=False)
        self._add_ramps()
        self.progress = orthogonal_linear(_COLUMNS, hidden[0], math.sqrt(2)) if clock else None
        layers: list[nn.Module] = [nn.SiLU()]
        for before, after in itertools.pairwise(hidden):
            layers += [orthogonal_linear(before, after, math.sqrt(2)), nn.SiLU()]
        self.head = nn.Sequential(*layers, orthogonal_linear(hidden[-1], outputs, 0.01))

    def _add_ramps(self) -> None:
        # The best action can turn sharply with a total, so it is also given as steep ramps, each 0
        # on target. A small network is slow to learn such turns from one number.
        edges = (torch.arange(_RAMPS + 1.0) - _RAMPS // 2) * _RAMP_HEIGHT
        nearest = torch.where(edges[:-1] < 0, edges[1:], edges[:-1])
        ramps = torch.stack([-nearest, edges[:-1] - nearest, edges[1:] - nearest])
        self.register_buffer("ramps", ramps.to(self.clock), persistent=False)
        columns = torch.tensor([*RETURN_COLUMNS, _COLUMNS - 2, _COLUMNS - 1])
        self.register_buffer("_without_cost", columns.to(self.clock.device), persistent=False)

    def _encoders(self) -> list[Any]:
        return [self.encoder] if self.parts is None else list(self.encoder.children())

    def _cut(self, observation: Tensor) -> list[Tensor]:
        if math.prod(observation.shape[1:]) != math.prod(self.shape):
            raise ValueError(
                f"policy was made for observations of shape {list(self.shape)}, got "
                f"{list(observation.shape[1:])}; env.make_policy() gives one that fits"
            )
        whole = observation.reshape(observation.shape[0], *self.shape).to(self.clock.dtype)
        if self.parts is None:
            return [whole]
        pieces = whole.split([math.prod(part) for part in self.parts], 1)
        return [piece.unflatten(1, part) for piece, part in zip(pieces, self.parts, strict=True)]

    def update_statistics(self, observation: Tensor, valid: Tensor | None = None) -> None:
        """Follow the mean and scale of the `valid` rows of `[batch, ...]` observations."""
        if not self.indexed:
            for encoder, piece in zip(self._encoders(), self._cut(observation), strict=True):
                encoder[0].update(piece, valid)

    @torch.no_grad()
    def zero_weights_of_total(self, *, cost: bool = False) -> None:
        """Make the output independent of the return so far, or of the cost, until it learns."""
        if self.progress is not None:
            self.progress.weight[:, COST_COLUMNS if cost else RETURN_COLUMNS] = 0

    def _progress_features(
        self, return_so_far: Tensor | None, cost_so_far: Tensor | None, step: Tensor
    ) -> Tensor:
        clock = self.clock
        step = step.clamp(max=len(clock) - 1)
        if return_so_far is None:
            return clock[step]
        totals = self.return_state(return_so_far, step)
        if cost_so_far is None:
            totals = totals.unsqueeze(1).to(clock.dtype)
        else:
            totals = torch.stack([totals, self.cost_state(cost_so_far, step)], 1).to(clock.dtype)
        offset, low, high = self.ramps.unbind()
        ramps = torch.add(offset, totals.unsqueeze(2), alpha=RAMP_SLOPE).clamp(low, high)
        return torch.cat([totals, ramps.flatten(1), clock[step]], 1)

    def features(
        self,
        observation: Tensor,
        return_so_far: Tensor | None,
        cost_so_far: Tensor | None,
        step: Tensor,
    ) -> tuple[Tensor, ...]:
        """The standardised parts of the observation, and then the inputs of `progress`.

        None for the cost, or for both totals, gives the output of a `gain` of 0 with less work.
        """
        seen = [observation]
        if not self.indexed:
            pairs = zip(self._encoders(), self._cut(observation), strict=True)
            seen = [encoder[0](piece) for encoder, piece in pairs]
        if self.progress is None:
            return *seen, self.clock.new_empty(observation.shape[0], 0)
        return *seen, self._progress_features(return_so_far, cost_so_far, step)

    def _first_layer(self, *features: Tensor) -> Tensor:
        *seen, progress = features
        terms = []
        for encoder, term in zip(self._encoders(), seen, strict=True):
            for layer in [encoder] if self.indexed else list(encoder)[1:]:
                term = layer(term)
            terms.append(term)
        if self.progress is not None:
            weight = self.progress.weight
            if progress.shape[1] == 2:
                weight = weight[:, -2:]
            elif progress.shape[1] < _COLUMNS:
                weight = weight.index_select(1, self._without_cost)
            terms.append(nn.functional.linear(progress, weight, self.progress.bias))
        return sum(terms[1:], terms[0])

    def from_features(self, *features: Tensor) -> Tensor:
        """The output, given the `features` of this network or of one with its statistics."""
        return self.head(self._first_layer(*features))

    def forward(
        self,
        observation: Tensor,
        return_so_far: Tensor | None,
        cost_so_far: Tensor | None,
        step: Tensor,
    ) -> Tensor:
        return self.from_features(*self.features(observation, return_so_far, cost_so_far, step))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for old, new in _FORMAT_2_NAMES.items():
            rename(state, prefix + old, prefix + new)
        weight = state.get(prefix + "encoder.1.weight")
        if self.parts is not None and weight is not None:
            # Format 2 read an image among other observations as one flat vector.
            with torch.random.fork_rng(devices=[]):
                self.encoder = make_encoder(self.shape, len(weight)).to(self.clock)
            self.parts = None
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "return_pace" in self._modules:
            for old, new in _FORMAT_2_NAMES.items():
                rename(self._modules, old, new)
            self._add_ramps()
