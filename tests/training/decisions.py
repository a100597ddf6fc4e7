"""Decision problems whose best CVaR is known exactly."""

import torch

import torchrisk.functional as RF
from torchrisk.envs import TabularMDP
from torchrisk.policies import TabularPolicy


def cliff_walk(rows=3, columns=6, slip=0.02, horizon=30):
    """Each step pays -1 and a fall -50. An action is random with chance `slip`."""
    cells = rows * columns
    start, goal = cells - columns, cells - 1
    moved, rewards = torch.zeros(cells, 4, cells), -torch.ones(cells, 4)
    for cell in range(cells):
        for action, (down, right) in enumerate([(-1, 0), (0, 1), (1, 0), (0, -1)]):
            row = min(max(cell // columns + down, 0), rows - 1)
            column = min(max(cell % columns + right, 0), columns - 1)
            moved[cell, action, goal if start < cell < goal else row * columns + column] = 1
    rewards[start + 1 : goal] = -50
    transitions = (1 - slip) * moved + slip * moved.mean(1, keepdim=True)
    return TabularMDP(transitions, rewards, start=start, terminal=goal, horizon=horizon)


def bandit():
    """A sure 1, or 3 with chance 0.7 and else 0."""
    transitions, rewards = torch.zeros(3, 2, 3), torch.tensor([[1.0, 0], [3, 3], [0, 0]])
    transitions[:, :, 2] = 1
    transitions[0, 1] = torch.tensor([0, 0.7, 0.3])
    return TabularMDP(transitions, rewards, terminal=2, horizon=2)


def generated(seed):
    """A sparse random model with rare jackpots and accidents, and a tail for it."""
    generator = torch.Generator().manual_seed(seed)

    def integer(low, high, *shape):
        return torch.randint(low, high + 1, shape, generator=generator)

    states, actions, horizon = int(integer(5, 40)), int(integer(2, 6)), int(integer(4, 25))
    branches, ends = int(integer(2, 4)), bool(integer(0, 1))
    chances = torch.rand(states, actions, branches, generator=generator) ** 2 + 0.01
    targets = integer(0, states - (not ends), states, actions, branches)
    transitions = torch.zeros(states + 1, actions, states + 1)
    transitions[:-1].scatter_add_(2, targets, chances / chances.sum(-1, keepdim=True))
    luck = torch.rand(states + 1, 1, generator=generator)
    rewards = integer(-3, 3, states + 1, actions) + 15 * (luck > 0.85) - 20 * (luck < 0.15)
    unit, origin = 2.0 ** int(integer(-10, 10)), int(integer(-1, 1)) * (2 if ends else 100)
    tail = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5)[integer(0, 5)]
    rewards = (rewards + origin) * unit
    return TabularMDP(transitions, rewards, terminal=states, horizon=horizon), tail


def betting_distribution(env, policy):
    """The possible gains and their chances, round by round."""
    stakes = torch.linspace(0, 1, env.num_actions, dtype=torch.float64)
    growth = torch.stack([1 + stakes, 1 - stakes], 1)
    luck = stakes.new_tensor([env.win_probability, 1 - env.win_probability])
    wealth, chances = stakes.new_tensor([env.tokens]), stakes.new_ones(1)
    for played in range(env.horizon):
        held, step = wealth.float(), torch.full((len(wealth),), played)
        seen = env.observe(torch.stack([held, step], 1))
        choices = policy(seen, held - env.tokens, 0 * held, step).softmax(1)
        flow = chances[:, None, None] * choices[:, :, None] * luck
        wealth, to = (wealth[:, None, None] * growth).round(decimals=9).unique(return_inverse=True)
        chances = torch.zeros_like(wealth).index_add(0, to.flatten(), flow.flatten())
    return wealth - env.tokens, chances


@torch.no_grad()
def exact_cvar(env, policy, tail):
    tabular = isinstance(env, TabularMDP)
    returns, chances = env.distribution(policy) if tabular else betting_distribution(env, policy)
    return -float(RF.cvar(-returns, tail, weights=chances))


def gap_closed(env, policy, tail):
    """The share of the way from a uniform policy's CVaR to the best."""
    uniform = exact_cvar(env, TabularPolicy(env.num_states, env.num_actions), tail)
    return (exact_cvar(env, policy, tail) - uniform) / (env.best_cvar(tail) - uniform)
