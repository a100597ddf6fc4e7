"""The hook through which an environment plays whole episodes itself."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from torchrisk.envs import Env, Noise, Transition
from torchrisk.policies import TabularPolicy
from torchrisk.rollout import Episodes, PolicyTilt, Trajectories, rollout


class Coins(Env):
    """Each step pays its action. The state is always 0, so all steps can be drawn at once."""

    def reset(self, noise):
        return torch.zeros(noise.batch_size, dtype=torch.long)

    def step(self, state, action, noise):
        return Transition(state, action.float(), state > 0)

    def fused_rollout(self, policy, request):
        if request.greedy:
            return None
        log_probs = policy.logits[0].log_softmax(0)
        assert not log_probs.requires_grad
        noise = Noise(request.episodes, seed=request.seed)
        actions = (noise.uniform(self.horizon) < log_probs[1].exp()).long()
        states = actions.new_zeros(request.episodes, self.horizon + 1)
        so_far = (actions.cumsum(1) - actions).float()
        return Episodes(
            returns=actions.sum(1).float(),
            costs=None,
            lengths=torch.full((request.episodes,), self.horizon),
            truncated=torch.ones(request.episodes, dtype=torch.bool),
            log_prob=log_probs[actions].sum(1),
            final_state=states[:, -1],
            trajectories=Trajectories(states=states, actions=actions, returns_so_far=so_far),
        )


def test_fused_episodes_get_their_gradient():
    env, policy = Coins(horizon=6), TabularPolicy(1, 2)
    env.step = None
    batch = rollout(env, policy, 50, seed=0)
    batch.log_prob.sum().backward()
    assert_close(policy.logits.grad[0, 1], (batch.returns - 3).sum())


def test_a_declined_request_is_stepped():
    policy = TabularPolicy(1, 2)
    policy.logits.data[0, 1] = 0.1
    assert rollout(Coins(horizon=6), policy, 3, greedy=True).returns.tolist() == [6, 6, 6]


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"entropy": True}, {}, "must have entropy"),
        ({"tilt": PolicyTilt(TabularPolicy(1, 2))}, {}, "must have log_ratio"),
        ({}, {"trajectories": None}, "must have trajectories"),
        ({}, {"returns": torch.zeros(2)}, r"must have returns of shape \[3\]"),
    ],
)
def test_a_result_that_ignores_the_request_is_refused(options, change, message):
    class Careless(Coins):
        def fused_rollout(self, policy, request):
            return replace(super().fused_rollout(policy, request), **change)

    with pytest.raises(ValueError, match=f"Careless.fused_rollout's result {message}"):
        rollout(Careless(horizon=6), TabularPolicy(1, 2), 3, **options)
