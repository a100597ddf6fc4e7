import pytest
import torch
from torch.testing import assert_close

from tests.nn.losses import each_loss, value_and_gradients
from torchrisk import MeanLoss


@pytest.mark.slow
@each_loss
@pytest.mark.parametrize("dim", [None, 0, 1])
@pytest.mark.parametrize("kind", ["plain", "mask", "weights"])
def test_advantages_give_the_likelihood_ratio_gradient(make, dim, kind, device):
    rewards, log_prob = torch.randn(2, 9, 12, device=device)
    live = (torch.rand_like(rewards) < 0.8) | (kind == "plain")
    weights = {"plain": None, "mask": live, "weights": live * torch.rand_like(rewards)}[kind]
    loss = make(maximize=True, dim=dim).to(device)
    expected = value_and_gradients(loss, rewards, log_prob, weights=weights)[2]
    advantages = loss.advantages(rewards.requires_grad_(), weights=weights)
    assert not advantages.requires_grad
    assert_close(-advantages / live.sum(dim, keepdim=True), expected)


@each_loss
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_advantages_need_no_gradient_mode(make, mode):
    loss, rewards = make(maximize=True), torch.randn(20)
    with mode():
        found = loss.advantages(rewards.clone(), weights=torch.arange(20.0))
    assert_close(found, loss.advantages(rewards, weights=torch.arange(20.0)))


def test_the_mean_advantage_is_the_reward_less_the_mean_of_the_others():
    rewards = torch.randn(3, 5)
    others = (rewards.sum(1, keepdim=True) - rewards) / 4
    assert_close(MeanLoss(maximize=True, dim=1).advantages(rewards), rewards - others)
