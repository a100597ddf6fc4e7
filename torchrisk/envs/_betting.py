"""A repeated favourable bet, where the best mean and the best tail are far apart."""

import torch
from torch import Tensor

from torchrisk._checks import check_count, check_number
from torchrisk._random import Noise
from torchrisk.envs._base import Env, Transition
from torchrisk.envs._fit import check_num_actions
from torchrisk.policies import Policy


class BettingGame(Env):
    """Stake a fraction of your wealth on each of several even-money bets.

    Action `a` stakes `a / (num_actions - 1)` of the wealth, and the reward is the change in wealth.
    The state is (wealth, round). The observation is `log(wealth / tokens)`, floored near ruin,
    followed by the round as a one-hot vector.

    Args:
        tokens: The initial wealth.
        rounds: The number of bets.
        win_probability: The chance of winning each.
        num_actions: The number of stakes, evenly spaced from nothing to everything.
    """

    ordered_actions = True

    def __init__(
        self,
        *,
        tokens: float = 16.0,
        rounds: int = 6,
        win_probability: float = 0.8,
        num_actions: int = 9,
    ) -> None:
        super().__init__(horizon=check_count("rounds", rounds))
        self.tokens = check_number("tokens", tokens, above=0)
        self.win_probability = check_number(
            "win_probability", win_probability, at_least=0, at_most=1
        )
        self.num_actions = check_count("num_actions", num_actions, at_least=2)
        self.observation_size = 1 + rounds

    def check_policy(self, policy: Policy) -> None:
        check_num_actions(self, policy, self.num_actions)

    def reset(self, noise: Noise) -> Tensor:
        wealth = self._anchor.new_full((noise.batch_size,), self.tokens)
        return torch.stack([wealth, torch.zeros_like(wealth)], 1)

    def observe(self, state: Tensor) -> Tensor:
        wealth, played = state[:, :1], state[:, 1:]
        rounds = torch.arange(self.horizon, device=state.device)
        return torch.cat([(wealth / self.tokens).clamp(min=0.05).log(), played == rounds], 1)

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        wealth, played = state.unbind(1)
        stake = wealth * action / (self.num_actions - 1)
        gain = torch.where(noise.uniform() < self.win_probability, stake, -stake)
        wealth, played = wealth + gain, played + 1
        over = (played >= self.horizon) | (wealth <= 0)
        return Transition(torch.stack([wealth, played], 1), gain, over)
