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


@pytest.mark.slow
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


class Replay:
    """Gives the environment the random numbers that `simulate` draws from the same seed."""

    def __init__(self, env, runs, seed):
        self.batch_size, self.rates = runs, env._rates.double()
        self.table = torch.rand(runs, env.horizon, 12, generator=torch.manual_seed(seed))
        self.time = 0

    def integers(self, high, nodes):
        return (self.uniform(nodes) / self.rates * high).long().clamp(max=high - 1)

    def uniform(self, nodes):
        return self.table[:, self.time, -nodes:]


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [2, 40])
@pytest.mark.parametrize("pre_timed", [False, True])
def test_the_kernel_plays_the_same_runs_as_the_steps(capacity, pre_timed):
    env = TrafficGrid(horizon=60, arrival_rates=(0.3, 0.6), capacity=capacity)
    policy = env.pre_timed_policy() if pre_timed else env.make_policy().requires_grad_(False)
    if not pre_timed:
        policy.weight.uniform_(-1, 6)
    noise, infos = Replay(env, 3, seed=5), []
    state = env.reset(noise)
    for noise.time in range(env.horizon):
        cumulative = policy(env.observe(state), None).softmax(-1).cumsum(-1)
        action = (cumulative <= noise.table[:, noise.time, :4, None]).sum(-1)
        step = env.step(state, action, noise)
        state, infos = step.state, [*infos, step.info]
    expected = env.delay_counts(torch.stack(infos, 1), state).sum(0)
    assert torch.equal(env.simulate(policy, 3, seed=5), expected)


def test_the_kernel_refuses_a_policy_that_it_does_not_know():
    with pytest.raises(TypeError, match="policy must come from.*use rollout"):
        TrafficGrid().simulate(OnePhase(), 1)
