from collections import defaultdict

import pytest
import torch

from tests.oracles import assert_mean
from tests.problems import shortcut
from torchrisk.envs import BettingGame, HazardGrid, TabularMDP
from torchrisk.policies import CategoricalPolicy, TabularPolicy
from torchrisk.rollout import rollout


def random_mdp():
    transitions, (rewards, costs) = torch.randn(4, 2, 4).softmax(-1), torch.randint(4, (2, 4, 2))
    mask = torch.tensor([[1, 1], [1, 0], [1, 1], [1, 1]]).bool()
    start = torch.tensor([0.7, 0.3, 0, 0])
    return TabularMDP(
        transitions, rewards, costs=costs, start=start, terminal=3, horizon=4, mask=mask
    )


def enumerate_paths(env, policy, signal):
    found = defaultdict(float)

    def walk(state, left, total, so_far, chance):
        if env.terminal[state] or not left:
            found[total] += chance
            return
        logits = policy(torch.tensor([state]), torch.tensor([so_far]))[0]
        actions = logits.masked_fill(~env.mask[state], -torch.inf).softmax(0)
        moves = actions[:, None] * env.transitions[state]
        for action, onward in moves.nonzero().tolist():
            sums = total + signal[state, action].item(), so_far + env.rewards[state, action].item()
            walk(onward, left - 1, *sums, chance * moves[action, onward].item())

    for state in (0, 1):
        walk(state, env.horizon, 0.0, 0.0, env.start[state].item())
    return dict(found)


@pytest.mark.parametrize("cost", [False, True])
def test_distribution_equals_enumeration_and_simulation(cost):
    env, policy = random_mdp(), TabularPolicy(4, 2, return_bins=None if cost else [1, 3])
    policy.requires_grad_(False).logits.normal_()
    totals, chances = env.distribution(policy, cost=cost)
    expected = enumerate_paths(env, policy, env.costs if cost else env.rewards)
    assert dict(zip(totals.tolist(), chances.tolist(), strict=True)) == pytest.approx(
        expected, rel=1e-5
    )
    batch = rollout(env, policy, 50_000)
    assert_mean((batch.costs if cost else batch.returns)[:, None] == totals, chances, slack=1e-4)


def test_the_horizon_truncates_and_the_goal_terminates():
    policy = TabularPolicy(3, 4)
    policy.logits.data[:, 1] = 50
    for horizon, cut_off in ((1, True), (2, False), (9, False)):
        batch = rollout(HazardGrid(["S7G"], slip=0, horizon=horizon), policy, 1)
        expected = (1, 0) if cut_off else (2, 7)
        assert (batch.lengths, batch.costs, batch.truncated) == (*expected, cut_off)


def test_staking_everything():
    network = torch.nn.Linear(7, 9)
    network.bias.data[-1] = 100
    returns = rollout(BettingGame(), CategoricalPolicy(network), 50_000).returns
    assert returns.unique().tolist() == [-16, 1008]
    assert_mean(returns, 252.4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": torch.ones(3, 2, 3)}, r"transitions\[0, 0\] sums to 3"),
        ({"rewards": torch.ones(3)}, "rewards must have shape"),
        ({"costs": torch.full((3, 2), torch.nan)}, "costs must be finite"),
        ({"terminal": 3}, "terminal must be from 0 to 2"),
        ({"start": 2}, "start must not be a terminal"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_bad_tables_are_named(change, message):
    good = {"transitions": shortcut().transitions, "rewards": torch.ones(3, 2), "terminal": 2}
    with pytest.raises(ValueError, match=message):
        TabularMDP(**{**good, "horizon": 2, **change})
