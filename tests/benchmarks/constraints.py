"""Constrained training on generated problems with known optima, under other units, and by PPO.

Name any of `generated`, `units` and `ppo` to run those alone. No default was tuned on these seeds.
"""

import sys
import warnings

import torch

import torchrisk.functional as RF
from tests.benchmarks.circle import Circle
from tests.constrained_problems import Allocation, Routes
from tests.problems import chance_of_action_one, fit, shortcut
from torchrisk import MeanLoss
from torchrisk.envs import TabularMDP
from torchrisk.policies import TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import PPO, CVaRConstrained

SEEDS = range(1000, 1010)
OPTIMIZERS = (torch.optim.SGD, torch.optim.Adam)
PLAIN = (1, 0)
CHANGES = {"plus 1000": (1, 1000), "times 1000": (1000, 0), "times 0.001": (0.001, 0)}
UNITS = {
    **{f"objective {name}": (change, PLAIN) for name, change in CHANGES.items()},
    **{f"cost {name}": (PLAIN, change) for name, change in CHANGES.items()},
}


def report(name, problem, solution):
    excess, closed = problem.score(solution)
    print(f"{name}: {excess:+.1%} of a deviation from the limit, {closed:.1%} of the gap closed")


def generated():
    for seed in SEEDS:
        problem, optimizer = Allocation(seed), OPTIMIZERS[seed // 2 % 2]
        report(f"RiskConstraint, {optimizer.__name__}, {seed}", problem, problem.solve(optimizer))
    for seed in SEEDS:
        problem, policy = Routes(seed), TabularPolicy(10, 3)
        options = {"tail": problem.tail, "limit": problem.limit, "validation_episodes": 0}
        fit(CVaRConstrained(problem.env, policy, seed=seed, **options), 3000, barebones=True)
        report(f"CVaRConstrained, {seed}", problem, policy)


def allocate(optimizer, units):
    return Allocation(SEEDS[0], units).solve(optimizer, 600)


def choose_route(optimizer, units):
    (gain, shift), (scale, offset) = units
    plain, first = shortcut(), torch.tensor([[1.0], [0], [0]])
    rewards, costs = gain * plain.rewards + shift * first, scale * plain.costs + offset * first
    env = TabularMDP(plain.transitions, rewards, costs=costs, terminal=2, horizon=2)
    options = {"optimizer": optimizer, "lr": 0.1 / gain} if optimizer is torch.optim.SGD else {}
    options.update(tail=0.2, limit=3 * scale + offset, validation_episodes=0, seed=SEEDS[0])
    module = CVaRConstrained(env, TabularPolicy(3, 2), **options)
    fit(module, 400, barebones=True)
    return torch.tensor(chance_of_action_one(module.policy))


def units():
    for name, solve in (("RiskConstraint", allocate), ("CVaRConstrained", choose_route)):
        for optimizer in OPTIMIZERS:
            plain = solve(optimizer, (PLAIN, PLAIN))
            print(f"{name}, {optimizer.__name__}: the solution is {plain.numpy().round(3)}")
            for change, pair in UNITS.items():
                moved = (solve(optimizer, pair) - plain).norm() / plain.norm()
                print(f"  {change} moves it by {moved:.3%}")


def ppo():
    env, limit, options = Circle(), 8.0, {"env_steps": 500_000, "validation_episodes": 0}

    def show(name, policy, **play):
        with torch.no_grad():
            played = rollout(env, policy, 20_000, seed=0, **play)
        risk = RF.cvar(played.costs, 0.1)
        print(f"{name}: mean {played.returns.mean():.2f}, cost's CVaR {risk:.2f}", flush=True)

    idle = env.make_policy()
    for parameter in idle.parameters():
        torch.nn.init.zeros_(parameter)
    show("do nothing", idle, greedy=True)
    for seed in SEEDS[:3]:
        torch.manual_seed(seed)
        free = PPO(
            env, env.make_policy(), MeanLoss(), seed=seed, **{**options, "env_steps": 100_000}
        )
        limited = CVaRConstrained(
            env, env.make_policy(), tail=0.1, limit=limit, method="ppo", seed=seed, **options
        )
        for name, module in (("unconstrained", free), (f"limit {limit:g}", limited)):
            fit(module, -1, max_epochs=-1, barebones=True)
            show(f"{name}, seed {seed}", module.policy)


if __name__ == "__main__":
    warnings.filterwarnings("always", "The risk limit")
    parts = {"generated": generated, "units": units, "ppo": ppo}
    for name in sys.argv[1:] or parts:
        parts[name]()
