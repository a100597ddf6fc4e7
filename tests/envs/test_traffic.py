import pytest
import torch

from tests import oracles
from torchrisk.envs import Noise, TrafficGrid
from torchrisk.policies import Policy
from torchrisk.rollout import rollout


class OnePhase(Policy):
    def forward(self, observation, return_so_far):
        return torch.tensor([0.0, 0, 99, 0], device=observation.device).expand(
            len(observation), 4, 4
        )


def play(env, policy, runs=4):
    with torch.no_grad():
        batch = rollout(env, policy, runs, seed=0)
    return batch, env.delay_counts(batch.info, batch.final_state)


@pytest.mark.parametrize("capacity", [2, 40])
def test_vehicles_and_their_delays_are_conserved(capacity, device):
    """With an arrival at all eight edge nodes on every step, the total is known."""
    env = TrafficGrid(horizon=60, arrival_rates=(1, 1), capacity=capacity).to(device)
    batch, counts = play(env, env.boltzmann_policy())
    assert (counts.unflatten(1, (8, 7)).sum((2, 3)) == 60).all()
    delays = (counts.sum(1) * torch.arange(counts.shape[-1], device=device)).sum(1)
    assert torch.equal(delays, -batch.returns.long())


def test_starving_lanes_does_not_pay():
    env = TrafficGrid(horizon=300, capacity=10)
    (starved, cut), (fair, counts) = play(env, OnePhase()), play(env, env.pre_timed_policy())
    assert torch.equal(cut.sum(2), counts.sum(2))
    assert (starved.returns < 5 * fair.returns).all()
    assert (env.cpt_value(cut, torch.ones(56)) < env.cpt_value(counts, torch.ones(56))).all()


def test_a_long_queue_attracts_green():
    env, noise = TrafficGrid(arrival_rates=(0, 1)), Noise(1, seed=0)
    state = env.reset(noise)
    for _ in range(10):
        state = env.step(state, torch.zeros(1, 4, dtype=torch.long), noise).state
    assert (env.boltzmann_policy()(env.observe(state), None).argmax(-1) >= 2).all()


def test_objective_weights_each_path_by_its_users():
    env, reference = TrafficGrid(horizon=40), 8 * torch.rand(56)
    counts = play(env, env.boltzmann_policy(), 1)[1]
    expected = sum(
        row.sum() / counts.sum() * oracles.cpt(level - torch.arange(len(row)), row)
        for row, level in zip(counts[0], reference, strict=True)
        if row.any()
    )
    assert env.cpt_value(counts, reference).item() == pytest.approx(float(expected), rel=1e-4)
