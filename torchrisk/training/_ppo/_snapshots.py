"""The policies that a run has been through, and the choice among them on fresh episodes."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk._distributed import world_size
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes, Evaluation
from torchrisk.rollout._evaluate_report import summarise
from torchrisk.training._ppo._episodes import RecentEpisodes, as_episodes
from torchrisk.training._state import Part

_STRETCHES = 10
_AMPLE_IN_TAIL = 500
# Shares of the steps trained on. With about seven validations they stay under a fifth.
FOR_A_VALIDATION, _FOR_CHOOSING, _FOR_THE_REPORT = 0.004, 0.08, 0.08
FEWEST_TO_CHOOSE = 2 * 2 / _FOR_CHOOSING  # Training episodes that buy two for each of two policies.

State = dict[str, Any]

Judge = Callable[[Sequence[Evaluation | Episodes]], int]
"""Says which episodes are the best. A tie goes to the first."""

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
        count = int(min(fitting, played, most - played) / wave) * wave
    return [_joined(own) for own in rounds]


@dataclass(eq=False)
class Snapshots(Part):
    """State dicts of the policy, taken at the start of each of a few stretches of the run.

    A stretch's own episodes vouch for its snapshot, at no cost. They could not vouch for the policy
    at its end, whose faults take an episode's length to show.

    Attributes:
        given: The policy before training.
        best: The policy that began the best stretch so far.
        record: That stretch's latest episodes, as in `Tally.ended`.
        pending: The policy that began the present stretch.
        stretch: That stretch's number.
        episodes_before: The episodes that had ended when it began.
        latest: The policy that training had reached, while an earlier one stands in its place.
    """

    given: State | None = None
    best: State | None = None
    record: Tensor | None = None
    pending: State | None = None
    stretch: int = 0
    episodes_before: int = 0
    latest: State | None = None

    def begin(self, policy: Policy) -> None:
        self.load_state_dict({"given": _copy_of(policy)})

    def resume(self, policy: Policy) -> None:
        """A run that was cut short goes on from where it was."""
        if self.latest is not None:
            policy.load_state_dict(self.latest)
            self.latest = None

    def follow(
        self, policy: Policy, progress: float, recent: RecentEpisodes, ended: int, best_of: Judge
    ) -> None:
        """Close a stretch if it is over, given how many episodes have `ended` in the whole run."""
        stretch, new = int(progress * _STRETCHES), ended - self.episodes_before
        if stretch == self.stretch or recent.rows is None or not new:
            return
        rivals = [rows for rows in (recent.rows[-new:], self.record) if rows is not None]
        if self.pending is not None and not best_of([as_episodes(x.cpu()) for x in rivals]):
            self.best, self.record = self.pending, rivals[0].clone()
        self.pending, self.stretch, self.episodes_before = _copy_of(policy), stretch, ended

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
        rivals = [each for each in (self.given, self.best) if each is not None]
        if rivals := rivals[: max(episodes // fewest - 1, 0)]:
            candidates = [_copy_of(policy), *rivals]
            best, left = 0, _FOR_THE_REPORT
            try:
                best = best_of(_race(policy, candidates, play, allowance, _FOR_CHOOSING))
            finally:
                policy.load_state_dict(candidates[best])
            self.latest = candidates[0] if best else None
        if allowance.wave == 1 and allowance.episodes(left) < 2:
            return None
        return _race(policy, [_copy_of(policy)], play, allowance, left)[0]
