"""The policies that a run has been through, and the choice among them on fresh episodes."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrisk.policies import Policy
from torchrisk.rollout import Evaluation
from torchrisk.rollout._evaluate_report import summarise
from torchrisk.training._state import Part

_TAKEN_AT = (0.0, 0.5, 0.75, 0.9)

Play = Callable[[int, str], Evaluation]
"""Evaluates the policy on a number of episodes, whose noise a name fixes."""


def _copy_of(policy: Policy) -> dict[str, Tensor]:
    return copy.deepcopy(dict(policy.state_dict()))


def _joined(reports: Sequence[Evaluation]) -> Evaluation:
    returns = torch.cat([report.returns for report in reports])
    costs = torch.cat([0 * each.returns if each.costs is None else each.costs for each in reports])
    lengths = torch.cat([report.lengths for report in reports])
    return summarise(returns, costs, lengths, tail=reports[0].tail)


@dataclass(eq=False)
class Snapshots(Part):
    """State dicts of the policy.

    Attributes:
        earlier: The policy as it was given, and at later points of the run.
        latest: The policy that training had reached, while an earlier one stands in its place.
    """

    earlier: tuple[dict[str, Tensor], ...] = ()
    latest: dict[str, Tensor] | None = None

    def take(self, policy: Policy, progress: float) -> None:
        if progress == 0:
            self.earlier, self.latest = (), None
        if self.latest is not None:  # A run that was cut short goes on from where it was.
            policy.load_state_dict(self.latest)
            self.latest = None
        if len(self.earlier) < sum(progress >= point for point in _TAKEN_AT):
            self.earlier = (*self.earlier, _copy_of(policy))

    def choose(
        self,
        policy: Policy,
        play: Play,
        best_of: Callable[[Sequence[Evaluation]], int],
        *,
        steps: float,
        others: int,
        horizon: int,
        fewest: int,
    ) -> Evaluation:
        """Leave the policy as the best of itself and its snapshots, on common random numbers.

        Args:
            policy: The trained policy.
            play: Evaluates `policy`.
            best_of: Which report is the best. The first is the trained policy's.
            steps: The environment steps to spend.
            others: How many snapshots to try besides the policy that was given.
            horizon: The most steps in an episode.
            fewest: The fewest episodes worth playing at once.

        Returns:
            The report on the chosen policy, which flatters it, with the steps spent on all.
        """
        given, *later = self.earlier
        candidates = [_copy_of(policy), *later[:others], given]
        reports: list[list[Evaluation]] = [[] for _ in candidates]
        # The first round, sized for the longest episodes, shows how many more will fit.
        count, spent = max(int(steps / len(candidates) / horizon), fewest), 0
        chosen = 0
        try:
            for name in ("first round", "second round"):
                for candidate, own in zip(candidates, reports, strict=True):
                    policy.load_state_dict(candidate)
                    own.append(play(count, name))
                    spent += own[-1].env_steps
                if (count := int(count * (steps / spent - 1))) < fewest:
                    break
            joined = [_joined(own) for own in reports]
            chosen = best_of(joined)
        finally:
            policy.load_state_dict(candidates[chosen])
        self.latest = candidates[0] if chosen else None
        return replace(joined[chosen], env_steps=spent)
