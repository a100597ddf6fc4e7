"""The policies that a run has been through, and the choice among them on fresh episodes."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchrisk._distributed import world_size
from torchrisk.policies import Policy
from torchrisk.rollout import Evaluation
from torchrisk.rollout._evaluate_report import summarise
from torchrisk.training._state import Part

_TAKEN_AT = (0.0, 0.5, 0.75, 0.9)
FEWEST_IN_TAIL, _AMPLE_IN_TAIL = 10, 500
# Shares of the steps trained on. With about seven validations they stay under a fifth.
FOR_A_VALIDATION, _FOR_CHOOSING, _FOR_THE_REPORT = 0.004, 0.08, 0.08

State = dict[str, Any]

Judge = Callable[[Sequence[Evaluation]], int]
"""Says which report is the best. The first is the trained policy's."""

Play = Callable[[int, str], Evaluation]
"""Evaluates the policy on a number of episodes, whose noise a name fixes."""


class Allowance(NamedTuple):
    """Turns shares of a run's steps into episodes, all for one process.

    Attributes:
        steps: The steps trained on.
        length: The policy's mean episode.
        tail: The tail to judge, times the number of processes.
        wave: The episodes that a simulator of fixed size plays, however few are asked for.
    """

    steps: float
    length: float
    tail: float
    wave: int

    def episodes(self, share: float) -> int:
        count = int(min(share * self.steps / self.length, _AMPLE_IN_TAIL / self.tail))
        return count if count < self.wave else count - count % self.wave


def _copy_of(policy: Policy) -> State:
    return copy.deepcopy(dict(policy.state_dict()))


def _joined(reports: Sequence[Evaluation]) -> Evaluation:
    returns = torch.cat([report.returns for report in reports])
    costs = torch.cat([0 * each.returns if each.costs is None else each.costs for each in reports])
    lengths = torch.cat([report.lengths for report in reports])
    return summarise(returns, costs, lengths, tail=reports[0].tail)


def _race(
    policy: Policy, candidates: Sequence[State], play: Play, steps: float, horizon: int, fewest: int
) -> list[Evaluation]:
    """A first round, sized for the longest episodes, shows how many more fit in the steps."""
    rounds: list[list[Evaluation]] = [[] for _ in candidates]
    count = max(int(steps / len(candidates) / horizon), fewest)
    for name in ("first round", "second round"):
        for candidate, own in zip(candidates, rounds, strict=True):
            policy.load_state_dict(candidate)
            own.append(play(count, name))
        spent = sum(own[0].env_steps for own in rounds) / world_size()
        if (count := int(count * (steps / spent - 1))) < fewest:
            break
    return [_joined(own) for own in rounds]


@dataclass(eq=False)
class Snapshots(Part):
    """State dicts of the policy.

    Attributes:
        earlier: The policy as it was given, and at later points of the run.
        latest: The policy that training had reached, while an earlier one stands in its place.
    """

    earlier: tuple[State, ...] = ()
    latest: State | None = None

    def take(self, policy: Policy, progress: float) -> None:
        if self.latest is not None:  # A run that was cut short goes on from where it was.
            policy.load_state_dict(self.latest)
            self.latest = None
        if len(self.earlier) < sum(progress >= point for point in _TAKEN_AT):
            self.earlier = (*self.earlier, _copy_of(policy))

    def conclude_with_best(
        self, policy: Policy, play: Play, best_of: Judge, allowance: Allowance, horizon: int
    ) -> Evaluation | None:
        """Leave the policy as the best of itself and its snapshots, and report on it.

        The candidates meet the same noise. The report has episodes of its own, since those that
        chose the policy flatter it. It is None if the allowance is too small for two episodes.
        """
        episodes, fewest = allowance.episodes(_FOR_CHOOSING), max(allowance.wave, 2)
        left = _FOR_CHOOSING + _FOR_THE_REPORT
        if self.earlier and episodes >= 2 * fewest:
            # The given policy always competes. The others do as far as they can be told apart.
            given, *later = self.earlier
            others = int(episodes / max(FEWEST_IN_TAIL / allowance.tail, fewest)) - 2
            candidates = [_copy_of(policy), *later[: max(others, 0)], given]
            steps, best = episodes * allowance.length, 0
            try:
                reports = _race(policy, candidates, play, steps, horizon, fewest)
                best = best_of(reports)
            finally:
                policy.load_state_dict(candidates[best])
            self.latest = candidates[0] if best else None
            left -= sum(report.env_steps for report in reports) / world_size() / allowance.steps
            allowance = allowance._replace(length=float(reports[best].lengths.float().mean()))
        episodes = allowance.episodes(left)
        return play(episodes, "evaluation") if episodes > 1 else None
