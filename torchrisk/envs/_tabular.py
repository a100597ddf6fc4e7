"""A finite Markov decision process given by its tables."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchrisk._checks import check_count, check_probabilities, check_table, check_tail
from torchrisk._device import fit_for, to_device, to_float64
from torchrisk._random import Noise
from torchrisk.envs._base import TiltableEnv, Transition
from torchrisk.envs._exact import best_cvar, total_distribution
from torchrisk.envs._fit import check_num_actions
from torchrisk.policies import Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import Categorical


def _table(name: str, value: Any, shape: Sequence[int]) -> Tensor:
    return check_table(name, value, shape).detach().clone()


class TabularMDP(TiltableEnv):
    """States and observations are indices. An episode ends on entering a terminal state.

    Args:
        transitions: `[states, actions, states]` probabilities. Rows of terminal states are ignored.
        rewards: `[states, actions]`.
        costs: `[states, actions]`, a second signal for constraints.
        start: The first state, or a vector of probabilities over states.
        terminal: A terminal state, several, or a boolean vector over states.
        horizon: The most steps in an episode.
        mask: `[states, actions]`, true where an action is legal.
    """

    rewards: Tensor
    costs: Tensor | None
    terminal: Tensor
    start: Tensor
    mask: Tensor | None
    _targets: Tensor
    _chances: Tensor

    def __init__(
        self,
        transitions: Tensor,
        rewards: Tensor,
        *,
        costs: Tensor | None = None,
        start: int | Tensor = 0,
        terminal: int | Sequence[int] | Tensor,
        horizon: int,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(horizon=horizon)
        shape = torch.as_tensor(transitions).shape
        if len(shape) != 3 or shape[0] != shape[2]:
            raise ValueError(f"transitions must be [states, actions, states], got {list(shape)}")
        self.num_states, self.num_actions = shape[:2]
        chances = _table("transitions", transitions, shape)
        device = chances.device
        ends = self._terminal_mask(terminal).to(device)
        legal = None if mask is None else _table("mask", mask, shape[:2]).bool().to(device)
        if legal is not None and not (legal.any(1) | ends).all():
            raise ValueError("mask must allow an action in every state that is not terminal")
        unused = ends[:, None] if legal is None else ends[:, None] | ~legal
        stay = torch.eye(self.num_states, device=device).unsqueeze(1)
        chances = torch.where(unused[..., None], stay, chances)
        check_probabilities("transitions", chances)

        # Only the reachable states are kept, so a step costs little in a sparse model.
        chances, targets = chances.topk(int((chances > 0).sum(-1).max()))
        self._constant("_chances", chances)
        self._constant("_targets", targets)
        self._constant("terminal", ends)
        self._constant("mask", legal)
        self._constant("start", self._start_distribution(start, ends.cpu()))
        for name, table in (("rewards", rewards), ("costs", costs)):
            signal = None if table is None else to_device(_table(name, table, shape[:2]), device)
            self._constant(name, None if signal is None else signal.masked_fill(ends[:, None], 0))
        self.to(device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Tables from NumPy are in float64, which not every device has."""
        return super()._apply(lambda tensor: fn(fit_for(fn, tensor)), recurse)

    def _terminal_mask(self, terminal: int | Sequence[int] | Tensor) -> Tensor:
        given = torch.as_tensor(list(terminal) if isinstance(terminal, set) else terminal).cpu()
        if given.dtype == torch.bool:
            return _table("terminal", given, [self.num_states]).bool()
        ends = torch.zeros(self.num_states, dtype=torch.bool)
        for state in given.flatten().tolist():
            ends[check_count("terminal", state, at_least=0, at_most=self.num_states - 1)] = True
        return ends

    def _start_distribution(self, start: int | Tensor, ends: Tensor) -> Tensor:
        if torch.as_tensor(start).ndim == 0:
            chances = torch.zeros(self.num_states)
            chances[check_count("start", start, at_least=0, at_most=self.num_states - 1)] = 1
        else:
            chances = _table("start", start, [self.num_states]).cpu()
            check_probabilities("start", chances)
        if chances[ends].any():
            raise ValueError(f"start must not be a terminal state, got {start!r}")
        return chances

    @property
    def transitions(self) -> Tensor:
        """The `[states, actions, states]` table, with terminal states absorbing."""
        table = self._chances.new_zeros(self.num_states, self.num_actions, self.num_states)
        return table.scatter(-1, self._targets, self._chances)

    def check_policy(self, policy: Policy) -> None:
        check_num_actions(self, policy, self.num_actions)

    def reset(self, noise: Noise) -> Tensor:
        return noise.categorical(self.start.expand(noise.batch_size, -1))

    def action_mask(self, state: Tensor) -> Tensor | None:
        return None if self.mask is None else self.mask[state]

    def successors(self, state: Tensor, action: Tensor) -> tuple[Transition, Tensor]:
        pair = state * self.num_actions + action

        def rows(table: Tensor) -> Tensor:
            return table.flatten(0, 1).index_select(0, pair)

        targets = rows(self._targets)
        reward = rows(self.rewards).unsqueeze(1).expand_as(targets)
        cost = None if self.costs is None else rows(self.costs).unsqueeze(1).expand_as(targets)
        return Transition(targets, reward, self.terminal[targets], cost), rows(self._chances)

    def _signal(self, cost: bool) -> Tensor:
        if not cost:
            return self.rewards
        if self.costs is None:
            raise ValueError("cost=True needs an environment with costs, but costs is None")
        return self.costs

    def _action_probabilities(
        self, policy: Policy, totals: Tensor, step: int = 0, *, cost: bool = False
    ) -> Tensor:
        """`[totals, states, actions]`, for returns so far or for costs so far, the other at 0."""
        states = torch.arange(self.num_states, device=self.device).repeat(len(totals))
        given = totals.repeat_interleave(self.num_states).to(self.rewards.dtype).to(self.device)
        so_far = (0 * given, given) if cost else (given, 0 * given)
        inputs = policy_inputs(policy, self.observe(states), *so_far, torch.full_like(states, step))
        logits, legal = policy(*inputs).to(totals.device), self.action_mask(states)
        legal = None if legal is None else legal.to(totals.device)
        log_probs = Categorical(logits.to(totals.dtype), legal).log_probs
        return log_probs.exp().view(len(totals), self.num_states, -1)

    def _reacts(self, policy: Policy, *, cost: bool) -> bool:
        """Whether the policy depends on the return so far, or on the cost so far."""
        reach = self.horizon * to_float64(self._signal(cost).abs().max())
        probes = [
            self._action_probabilities(policy, total.view(1), cost=cost)
            for total in (0 * reach, -reach, reach)
        ]
        return not all(probe.equal(probes[0]) for probe in probes[1:])

    @torch.no_grad()
    def value_function(self, policy: Policy, *, cost: bool = False) -> Callable[[Tensor], Tensor]:
        """The exact expected return, or minus the cost, from each state over a whole horizon."""
        signal = -self._signal(True) if cost else self.rewards
        choices = self._action_probabilities(policy, signal.new_zeros(1))[0]
        values = signal.new_zeros(self.num_states)
        for _ in range(self.horizon):
            values = (choices * (signal + (self._chances * values[self._targets]).sum(-1))).sum(-1)
        return values.__getitem__

    def distribution(self, policy: Policy, *, cost: bool = False) -> tuple[Tensor, Tensor]:
        """The exact distribution of an episode's return, or of its cost.

        Returns:
            The possible totals in increasing order, and their probabilities, in float64 if the
                device has it. The probabilities are differentiable in the policy and fit any
                measure's `weights`.
        """
        if self.costs is not None and self._reacts(policy, cost=not cost):
            other = "return" if cost else "cost"
            raise ValueError(f"policy must ignore the {other} so far when cost={cost}")
        totals, chances = total_distribution(
            to_float64(self.transitions),
            to_float64(self._signal(cost)),
            to_float64(self.start),
            self.horizon,
            lambda totals, step: self._action_probabilities(policy, totals, step, cost=cost),
        )
        return to_device(totals, self.device), to_device(chances, self.device)

    def best_cvar(self, tail: float) -> float:
        """The highest CVaR of the return that any policy reaches, with any use of its history.

        It is exact, by dynamic programming, and needs rewards with few distinct sums.
        """
        transitions, rewards, start = map(to_float64, (self.transitions, self.rewards, self.start))
        legal = None if self.mask is None else self.mask | self.terminal.unsqueeze(1)
        return best_cvar(transitions, rewards, start, legal, self.horizon, check_tail(tail))
