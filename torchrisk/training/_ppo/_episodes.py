"""The episodes in play, and the totals of those that have ended."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchrisk._distributed import gather, process_rank, world_size
from torchrisk.envs import Env
from torchrisk.rollout import Episodes
from torchrisk.rollout._segments import RolloutBuffer, Slots
from torchrisk.training._state import Part

_IN_THE_TAIL, _FOR_THE_LENGTH, _MOST_REMEMBERED = 20, 100, 4096


@dataclass(eq=False)
class InPlay(Part):
    """The unfinished episodes. Each process has its own, so they stay out of the state dict."""

    def __init__(self) -> None:
        self.slots: Slots | None = None

    def move_to(self, device: torch.device) -> None:
        self.slots = self.slots and Slots(*(each.to(device) for each in self.slots))

    def save(self, checkpoint: dict[str, Any], env: Env) -> None:
        """A simulator's own state cannot be saved, so its episodes start afresh."""
        own = None if env._holds_simulators else self.slots and [x.cpu() for x in self.slots]
        checkpoint["slots"] = [own] * world_size()
        if world_size() > 1:
            dist.all_gather_object(checkpoint["slots"], own)

    def load(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("slots", ())
        own = saved[process_rank()] if process_rank() < len(saved) else None
        self.slots = own and Slots(*own)


class Tally(NamedTuple):
    """All that the host learns of a segment, from all processes.

    Attributes:
        length: The steps of each slot.
        steps: The steps that belong to episodes.
        ended: For each episode that ended, in order of time: its return, cost and length, whether
            it was cut off, and how many steps before the segment's end it began.
        oldest: How many steps ago the oldest episode in play began.
        finite: Whether every total so far is.
        varied: Whether the slots' totals so far differ.
    """

    length: int
    steps: int
    ended: Tensor
    oldest: int
    finite: bool
    varied: bool = True

    @classmethod
    def of(cls, buffer: RolloutBuffer) -> "Tally":
        """One read from the device."""
        fields = buffer.returns, buffer.costs, buffer.step[:-1], buffer.terminated
        table = gather(torch.stack([*fields, buffer.ended, buffer.valid])).cpu().double()
        returns, costs, step, terminated, ended, valid = table
        age = step + torch.arange(len(step), 0, -1).unsqueeze(1)
        rows = torch.stack([returns, costs, step + 1, 1 - terminated, age], -1)[ended > 0]
        oldest = (age * (valid - ended))[-1].max()
        finite = (returns + costs)[valid > 0].isfinite().all()
        varied = (table[:2] != table[:2, :, :1]).any()
        return cls(len(step), int(valid.sum()), rows, int(oldest), bool(finite), bool(varied))


def as_episodes(rows: Tensor) -> Episodes:
    returns, costs, lengths, truncated = rows.unbind(1)[:4]
    return Episodes(
        returns=returns,
        costs=costs,
        lengths=lengths.long(),
        truncated=truncated > 0,
        log_prob=torch.zeros_like(returns),
        final_state=rows[:, :0],
    )


@dataclass(eq=False)
class RecentEpisodes(Part):
    """The latest segment's episodes, and enough earlier ones to place the tail's edge.

    Attributes:
        rows: As in `Tally.ended`.
        varied: Whether any two episodes have ever differed in their return or cost.
        worst: The lowest return of any episode.
    """

    rows: Tensor | None = None
    varied: bool = False
    worst: float = math.inf

    def add(self, tally: Tally, tail: float) -> None:
        ended = tally.ended
        rows = ended if self.rows is None else torch.cat([self.rows.cpu(), ended])
        kept = min(max(len(ended), round(_IN_THE_TAIL / tail), _FOR_THE_LENGTH), _MOST_REMEMBERED)
        self.rows = rows[-kept:].clone()
        self.varied |= tally.varied or bool((rows[:, :2] != rows[:1, :2]).any())
        if len(ended):
            self.worst = min(self.worst, float(ended[:, 0].min()))

    def latest(self, count: int = _MOST_REMEMBERED) -> Episodes:
        rows = torch.zeros(0, 4, dtype=torch.float64) if self.rows is None else self.rows
        return as_episodes(rows[-count:].cpu())

    def mean_length(self, default: float) -> float:
        lengths = self.latest(_FOR_THE_LENGTH).lengths
        return float(lengths.double().mean()) if len(lengths) else default
