"""The tasks on which PPO is compared with training for the mean, and how a policy is scored."""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import torchrisk.functional as RF
from tests.control_problems import Battery, Execution, LostSales
from tests.problems import fit, rare_losses
from tests.rollout.cart_pole import CartPole
from tests.solved_problems import Newsvendor
from tests.training.decisions import cliff_walk, exact_cvar
from torchrisk import MeanLoss
from torchrisk.envs import BettingGame, Env, GymnasiumEnv, TabularMDP, Transition
from torchrisk.rollout import rollout
from torchrisk.training import PPO, CVaRConstrained, CVaRPPO


class Task(NamedTuple):
    make: Callable
    steps: int
    tail: float = 0.1
    episodes: int = 2000


class Insurance(Env):
    """Each month, insure a share of a loss that comes one month in twenty, at a 40% loading."""

    action_bounds = ([0.0], [1.0])

    def reset(self, noise):
        return noise.uniform(1)

    def step(self, state, action, noise):
        exposure, cover = 0.5 + state[:, 0], action[:, 0]
        loss = 20 * exposure * (noise.uniform() < 0.05)
        reward = -1.4 * exposure * cover - (1 - cover) * loss
        return Transition(noise.uniform(1), reward, reward > 1)


class Harvest(Env):
    """Fish a logistic stock. The lower it is, the likelier a collapse that ends the fishery."""

    action_bounds = ([0.0], [0.6])

    def reset(self, noise):
        return 0.6 + 0.3 * noise.uniform(1)

    def step(self, state, action, noise):
        catch = state[:, 0] * action[:, 0]
        left = state[:, 0] - catch
        grown = (left + 0.6 * left * (1 - left)) * (0.05 * noise.normal()).exp()
        return Transition(grown[:, None], catch, noise.uniform() < 0.08 * (0.8 - left).relu() ** 2)


def gymnasium(name, **options):
    def make():
        if name.startswith("or_gymnasium:"):
            __import__("or_gymnasium")
        return GymnasiumEnv(name.removeprefix("or_gymnasium:"), **options)

    return make


TUNING = {
    "betting": Task(BettingGame, 500_000, 0.2),
    "execution": Task(Execution, 400_000, episodes=20_000),
    "cliff": Task(cliff_walk, 200_000),
    "portfolio": Task(gymnasium("or_gymnasium:PortfolioOpt-v0", horizon=10), 60_000, episodes=1000),
    "slippery": Task(gymnasium("CliffWalkingSlippery-v1", horizon=200), 200_000, episodes=500),
    "acrobot": Task(gymnasium("Acrobot-v1"), 120_000, episodes=200),
    "cart_pole": Task(lambda: CartPole(horizon=500), 150_000, episodes=500),
    "pendulum": Task(gymnasium("Pendulum-v1"), 100_000, episodes=200),
}
HELD_OUT = {
    "insurance": Task(lambda: Insurance(horizon=12), 150_000, episodes=20_000),
    "harvest": Task(lambda: Harvest(horizon=30), 200_000, episodes=20_000),
    "accidents": Task(lambda: rare_losses(4, (0.004, 0.012)), 200_000, 0.05),
    "lost_sales": Task(LostSales, 200_000, episodes=20_000),
    "newsvendor": Task(Newsvendor, 100_000, 0.3, episodes=200_000),
    "frozen_lake": Task(gymnasium("FrozenLake-v1"), 150_000, 0.5, episodes=1000),
}


@torch.no_grad()
def score(env, policy, task):
    """The policy's mean and CVaR: exact where that is possible, or else on fresh episodes."""
    if isinstance(env, TabularMDP | BettingGame):
        return exact_cvar(env, policy, 1.0), exact_cvar(env, policy, task.tail)
    returns = rollout(env, policy, task.episodes, seed=12345).returns
    return float(returns.mean()), -float(RF.cvar(-returns, task.tail))


def trained(task, seed, *, for_mean=False, **options):
    """`CVaRPPO`, or `PPO` with `MeanLoss`, after a run with the defaults."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    env = task.make()
    options = {"tail": task.tail, "env_steps": task.steps, "seed": seed, **options}
    trainer = partial(PPO, risk=MeanLoss(maximize=True)) if for_mean else CVaRPPO
    module = trainer(env, env.make_policy(), **options)
    fit(module, -1, max_epochs=-1)
    return module


def battery_under_a_limit(seed, **options):
    """The cost's CVaR and the mean return on 50,000 episodes, and the trainer's verdict."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    env = Battery()
    options = {"tail": 0.1, "limit": 0.2, "env_steps": 400_000, "seed": seed, **options}
    module = CVaRConstrained(env, env.make_policy(), method="ppo", **options)
    fit(module, -1, max_epochs=-1)
    with torch.no_grad():
        check = rollout(env, module.policy, 50_000, seed=12345)
    return float(RF.cvar(check.costs, 0.1)), float(check.returns.mean()), module.verdict
