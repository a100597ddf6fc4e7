"""A batch of whole episodes, laid out step by step for minibatch updates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.envs import Env
from torchrisk.rollout import Episodes

_CHUNK = 4096


@dataclass(frozen=True)
class Steps:
    """Tensors have one row for each step, in order of episode and then of time.

    Attributes:
        inputs: The observation, the return so far, the cost so far and the step.
        episode: Which episode each step belongs to.
        last: Whether the step is its episode's last.
    """

    inputs: tuple[Tensor, Tensor, Tensor, Tensor]
    mask: Tensor | None
    action: Tensor
    episode: Tensor
    last: Tensor

    def __len__(self) -> int:
        return len(self.action)

    @classmethod
    def of(cls, env: Env, episodes: Episodes) -> "Steps":
        played = episodes.trajectories
        assert played is not None
        times = torch.arange(played.actions.shape[1], device=played.actions.device)
        index = episode, step = (times < episodes.lengths.unsqueeze(1)).nonzero(as_tuple=True)
        state, so_far = played.states[index], played.returns_so_far[index]
        spent = 0 * so_far if played.costs_so_far is None else played.costs_so_far[index]
        inputs = (env.observe(state), so_far, spent, step)
        last = step + 1 == episodes.lengths[episode]
        return cls(inputs, env.action_mask(state), played.actions[index], episode, last)

    def select(self, rows: Tensor) -> "Steps":
        def pick(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, rows)

        observation, so_far, spent, step = map(pick, self.inputs)
        mask = None if self.mask is None else pick(self.mask)
        rest = map(pick, (self.action, self.episode, self.last))
        return Steps((observation, so_far, spent, step), mask, *rest)

    def chunks(self) -> list["Steps"]:
        """Pieces that a network can take at once."""
        rows = torch.arange(len(self), device=self.action.device)
        return [self.select(part) for part in rows.split(_CHUNK)]

    def sums_to_go(self, terms: Tensor, decay: float) -> Tensor:
        """For each step, the decayed sum of the terms from it to its episode's end."""
        carried, reach = decay * ~self.last, 1
        # Each pass doubles how far the sums reach.
        while reach <= self.inputs[3].max():
            terms = terms + carried * terms.roll(-reach)
            carried, reach = carried * carried.roll(-reach), 2 * reach
        return terms
