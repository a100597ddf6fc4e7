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
        length: The mean of the latest episodes.
        horizon: The longest that one can be.
        tail: The tail to judge, times the number of processes.
        wave: The episodes that a simulator of fixed size plays, however few are asked for.
    """

    steps: float
    length: float
    horizon: int
    tail: float
    wave: int

    def episodes(self, share: float) -> int:
        count = int(min(share * self.steps / self.length, _AMPLE_IN_TAIL / self.tail))
        return count if count < self.wave else count - count % self.wave


def _copy_of(policy: Policy) -> State:
    return copy.deepcopy(dict(policy.state_dict()))


def _joined(reports: Sequence[Evaluation]) -> Evaluation:
    returns = torch.cat([report.returns for report in reports])
    costs = None
    if any(report.costs is not None for report in reports):
        costs = torch.cat([0 * r.returns if r.costs is None else r.costs for r in reports])
    lengths = torch.cat([report.lengths for report in reports])
    return summarise(returns, costs, lengths, tail=reports[0].tail)


def _race(
    policy: Policy, candidates: Sequence[State], play: Play, allowance: Allowance, share: float
) -> list[Evaluation]:
    """Play each candidate on the same noise, in growing rounds that end within the share.

    The first is sized for the longest episodes, and shows how many more will fit.
    """
    rounds: list[list[Evaluation]] = [[] for _ in candidates]
    steps, wave = share * allowance.steps, allowance.wave
    fitting, most = steps / len(candidates) / allowance.horizon, _AMPLE_IN_TAIL / allowance.tail
    count, played = max(int(min(fitting, most) / wave) * wave, wave, 2), 0
    while count > played / 10:
        for candidate, own in zip(candidates, rounds, strict=True):
            policy.load_state_dict(candidate)
            own.append(play(count, f"{len(candidates)} candidates, round {len(own)}"))
        played += count
        spent = sum(report.env_steps for own in rounds for report in own) / world_size()
        fitting = 0.8 * played * (steps / spent - 1)
        count = int(min(fitting, 3 * played, most - played) / wave) * wave
    return [_joined(own) for own in rounds]


@dataclass(eq=False)
class Snapshots(Part):
    """State dicts of the policy.

    Attributes:
        earlier: The policy as it was given, and at later points of the run.
        of_the_mean: The policy when training left the mean.
        latest: The policy that training had reached, while an earlier one stands in its place.
    """

    earlier: tuple[State, ...] = ()
    of_the_mean: State | None = None
    latest: State | None = None

    def take(self, policy: Policy, progress: float) -> None:
        if self.latest is not None:  # A run that was cut short goes on from where it was.
            policy.load_state_dict(self.latest)
            self.latest = None
        if len(self.earlier) < sum(progress >= point for point in _TAKEN_AT):
            self.earlier = (*self.earlier, _copy_of(policy))

    def take_of_the_mean(self, policy: Policy) -> None:
        self.of_the_mean = _copy_of(policy)

    def conclude_with_best(
        self, policy: Policy, play: Play, best_of: Judge, allowance: Allowance
    ) -> Evaluation | None:
        """Leave the policy as the best of itself and its snapshots, and report on it.

        The candidates meet the same noise. The report has episodes of its own, since those that
        chose the policy flatter it. It is None if the allowance is too small for two episodes,
        except that a simulator of fixed size plays one wave.
        """
        episodes, fewest = allowance.episodes(_FOR_CHOOSING), max(allowance.wave, 2)
        left = _FOR_CHOOSING + _FOR_THE_REPORT
        if self.earlier and episodes >= 2 * fewest:
            # The given policy and the mean's compete. Others do as far as they can be told apart.
            given, *later = self.earlier
            candidates = [_copy_of(policy), *filter(None, [self.of_the_mean]), given]
            others = int(episodes / max(FEWEST_IN_TAIL / allowance.tail, fewest)) - len(candidates)
            candidates[1:1] = later[: max(others, 0)]
            best, left = 0, _FOR_THE_REPORT
            try:
                best = best_of(_race(policy, candidates, play, allowance, _FOR_CHOOSING))
            finally:
                policy.load_state_dict(candidates[best])
            self.latest = candidates[0] if best else None
        if allowance.wave == 1 and allowance.episodes(left) < 2:
            return None
        return _race(policy, [_copy_of(policy)], play, allowance, left)[0]
