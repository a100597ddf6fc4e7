"""Advantages for a segment, and epochs of clipped minibatch updates on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchrisk._distributed import mean_over_processes
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import checked
from torchrisk.policies._network import Network
from torchrisk.rollout._graphs import Graph
from torchrisk.rollout._segments import RolloutBuffer, hide_totals
from torchrisk.training._ppo._critic import TINY, Critic, ValueTargets
from torchrisk.training._ppo._exploration import Exploration, entropy_loss, novelty_advantages
from torchrisk.training._ppo._objectives import clipped_loss
from torchrisk.training._ppo._settings import Settings
from torchrisk.training._ppo._step import Stepper
from torchrisk.training._ppo._utility import Utility


class Objective(NamedTuple):
    """The policy maximises the weighted sum of mean utilities, one for each critic's total."""

    utilities: list[Utility]
    weights: list[float]
    logged: Mapping[str, float] = MappingProxyType({})


class Rows(NamedTuple):
    """What an update reads, with one row for each step.

    Attributes:
        log_prob: Of the action, under the policy that took it.
        most_entropy: That of an indifferent policy.
    """

    policy_inputs: tuple[Tensor, ...]
    critic_inputs: tuple[Tensor, ...]
    mask: Tensor | None
    action: Tensor
    log_prob: Tensor
    advantages: Tensor
    most_entropy: Tensor
    valid: Tensor
    targets: tuple[ValueTargets, ...]


class Batch(NamedTuple):
    """A segment that is ready to learn from. `utilities` are in the units of the targets."""

    rows: Rows
    utilities: list[Utility]
    entropy: Tensor
    entropy_share: Tensor
    errors: Tensor


def _takes_features(policy: Policy) -> bool:
    """Whether the part of `forward` that has no parameters can be computed once for all epochs."""
    plain = type(policy).forward is NetworkPolicy.forward
    return plain and not (policy._forward_hooks or policy._forward_pre_hooks)


def prepare(
    policy: Any,
    critics: Sequence[Critic],
    buffer: RolloutBuffer,
    utilities: Sequence[Utility],
    numbers: Tensor,
    totals_shown: int,
    seeks_novelty: bool,
) -> Batch:
    """`numbers` are the discount, lambda and the weights. Hidden totals need not be computed."""
    valid, action, output = (x.flatten(0, 1) for x in (buffer.valid, buffer.action, buffer.output))
    mask = None if buffer.mask is None else buffer.mask.flatten(0, 1)
    choices = checked(policy.action_distribution(output, mask), len(valid))
    most = policy.action_distribution(torch.zeros_like(output), mask).entropy().clamp(min=1e-3)
    entropy = choices.entropy().mean()

    shown = hide_totals(buffer.inputs, totals_shown)
    features = critics[0].network.features(*shown)
    if _takes_features(policy):
        inputs = policy.network.features(*shown)
    else:
        inputs = policy_inputs(policy, *buffer.inputs)

    discount, gae_lambda, weights = numbers[0], numbers[1], numbers[2:].unsqueeze(1)
    assessments = [
        critic.assess(buffer, features, utility, discount, gae_lambda)
        for critic, utility in zip(critics, utilities, strict=True)
    ]
    advantages = (weights * torch.stack([each.advantages for each in assessments])).sum(0)
    if seeks_novelty and features[0].is_floating_point():
        advantages = novelty_advantages(features[0], buffer.ended, gae_lambda)
    advantages = (advantages - mean_over_processes(advantages.mean())) * valid
    spread = mean_over_processes(advantages.square().mean()).sqrt()
    rows = Rows(
        tuple(each[: len(valid)] for each in inputs),
        tuple(each[: len(valid)] for each in features),
        mask,
        action,
        choices.log_prob(action),
        advantages / spread.clamp(min=TINY),
        most,
        valid.float(),
        tuple(each.targets for each in assessments),
    )
    in_units = [each.utility for each in assessments]
    return Batch(rows, in_units, entropy, entropy / most.mean(), assessments[0].errors)


def minibatches(rows: Any, order: Tensor, count: int) -> Iterator[Any]:
    """Shuffle nested tuples of tensors, and cut them into minibatches of one size."""
    if isinstance(rows, tuple):
        rebuild = getattr(rows, "_make", tuple)
        return map(rebuild, zip(*(minibatches(each, order, count) for each in rows), strict=True))
    if rows is None:
        return iter([None] * count)
    return iter(rows.index_select(0, order).unflatten(0, (count, -1)).unbind())


class MinibatchLoss(nn.Module):
    """The loss of the policy and the critics together, and each action's log probability ratio."""

    def __init__(self, policy: Policy, critics: Sequence[Critic], clip: float) -> None:
        super().__init__()
        self.policy: Any = policy
        self.critics: Any = nn.ModuleList(critics)
        self.clip = clip

    def forward(
        self, rows: Rows, utilities: Sequence[Utility], exploration: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        policy = self.policy
        forward = policy._from_features if _takes_features(policy) else policy
        choices = policy.action_distribution(forward(*rows.policy_inputs), rows.mask)
        log_ratio = choices.log_prob(rows.action) - rows.log_prob
        losses = clipped_loss(log_ratio, rows.advantages, self.clip)
        losses = losses + entropy_loss(choices.entropy() / rows.most_entropy, *exploration)
        for critic, targets, utility in zip(self.critics, rows.targets, utilities, strict=True):
            losses = losses + critic.loss(rows.critic_inputs, targets, utility)
        return (losses * rows.valid).mean(), log_ratio.detach()


class Learner:
    """Prepares batches for a policy and its critics and learns from them, eagerly or compiled.

    Attributes:
        shows_return: Whether any network sees the return so far.
    """

    def __init__(
        self,
        policy: Policy,
        critics: list[Critic],
        settings: Settings,
        before_step: Callable[[Optimizer], None],
    ) -> None:
        self._policy, self._critics, self._settings = policy, critics, settings
        self._own = [module for module in policy.modules() if isinstance(module, Network)]
        self._networks = [*self._own, *(critic.network for critic in critics)]
        self.shows_return = any(network.return_state.gain for network in self._networks)
        shows_cost = any(network.cost_state.gain for network in self._networks)
        self._totals_shown = 2 if shows_cost else int(self.shows_return)
        self._showing: set[Critic] = set()
        self._prepare = Graph(prepare, settings.compile, "The estimate of advantages")
        loss = MinibatchLoss(policy, critics, settings.clip)
        self._step = Stepper(loss, settings.max_grad_norm, settings.compile, before_step)

    @property
    def totals_read(self) -> int:
        """How many of the return and the cost so far the policy must be given."""
        return self._totals_shown if _takes_features(self._policy) else 2

    def show(self, critic: Critic) -> None:
        """Let every network see the critic's total so far. One that did not starts indifferent."""
        for network in self._networks:
            if critic not in self._showing and not critic.state_in(network).gain:
                network.zero_weights_of_total(cost=critic.cost)
            critic.show_in(network)
        self._showing.add(critic)
        self._totals_shown = max(self._totals_shown, 1 + critic.cost)

    def standardise(self, buffer: RolloutBuffer) -> None:
        """Follow the observations' mean and scale. The critics all read the first one's."""
        for network in (*self._own, self._critics[0].network):
            network.update_statistics(buffer.observation[:-1].flatten(0, 1), buffer.valid.flatten())

    @torch.no_grad()
    def prepare(
        self,
        buffer: RolloutBuffer,
        objective: Objective,
        discount: float,
        gae_lambda: float,
        *,
        seeks_novelty: bool,
    ) -> Batch:
        device = buffer.valid.device
        utilities = [utility.to(device) for utility in objective.utilities]
        numbers = [discount, gae_lambda, *objective.weights]
        uploaded = torch.tensor(numbers, dtype=torch.float32, device=device)
        return self._prepare(
            self._policy,
            self._critics,
            buffer,
            utilities,
            uploaded,
            self._totals_shown,
            seeks_novelty,
        )

    def update(
        self,
        batch: Batch,
        exploration: Exploration,
        optimizer: Optimizer,
        count: int,
        generator: torch.Generator,
    ) -> dict[str, float]:
        """Take `count` steps in each epoch, and read back what there is to log."""
        settings, size, device = self._settings, len(batch.rows.action), batch.entropy.device
        self._step.begin(optimizer)
        entropy_terms = torch.tensor(exploration, dtype=torch.float32, device=device).unbind()
        for _ in range(settings.epochs):
            order, log_ratios = torch.randperm(size, generator=generator, device=device), []
            for rows in minibatches(batch.rows, order[: size - size % count], count):
                log_ratios.append(self._step(rows, batch.utilities, entropy_terms))

        log_ratio = torch.cat(log_ratios).clamp(max=20)
        change, (error, variance) = log_ratio.expm1(), batch.errors
        logged = {
            "entropy": batch.entropy,
            "kl": (change - log_ratio).mean(),
            "clip_fraction": (change.abs() > settings.clip).float().mean(),
            "value_loss": error,
            "explained_variance": 1 - error / variance.clamp(min=TINY),
        }
        values = mean_over_processes(torch.stack(list(logged.values()))).tolist()
        return dict(zip(logged, values, strict=True))
