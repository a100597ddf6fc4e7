import pytest
import torch

from tests.control_problems import Battery
from tests.training.test_pathwise import TRAINERS, make
from torchrisk.rollout import _pathwise, rollout


def test_a_replayed_gradient(same_as_cpu, stand_in, monkeypatch):
    monkeypatch.setattr(_pathwise, "_STEPS_IN_A_GRAPH", 2)

    def gradient(device):
        env = Battery(horizon=3)
        policy = env.make_policy(hidden=[4]).to(device)
        batch = rollout(env.to(device), policy, 8, seed=0, pathwise=True)
        return torch.autograd.grad(batch.returns.sum(), [*policy.parameters()])

    same_as_cpu(gradient)


@pytest.mark.parametrize("name", ["several", "limit"])
def test_training(name, trainer):
    module = make(TRAINERS[name], Battery(horizon=2), episodes=12)
    before = module.policy.network.head[-1].bias.clone()
    trainer(max_steps=2).fit(module)
    assert module.iteration == 2
    assert module.policy.network.head[-1].bias.cpu() != before
