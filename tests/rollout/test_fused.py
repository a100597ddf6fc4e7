"""The hook through which an environment plays whole episodes itself."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from torchrisk.envs import Env, Noise, Transition, check_env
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
        ({}, {"log_prob": torch.zeros(3, 1)}, r"must have log_prob of shape \[3\]"),
        ({}, {"costs": torch.zeros(3, 1)}, r"must have costs of shape \[3\]"),
        ({}, {"final_state": torch.zeros(3, 1)}, r"must have states of shape \[3, 7, 1\]"),
    ],
)
def test_a_result_that_ignores_the_request_is_refused(options, change, message):
    class Careless(Coins):
        def fused_rollout(self, policy, request):
            return replace(super().fused_rollout(policy, request), **change)

    with pytest.raises(ValueError, match=f"Careless.fused_rollout's result {message}"):
        rollout(Careless(horizon=6), TabularPolicy(1, 2), 3, **options)


class Clock(Env):
    """The state counts the steps. `fault` names a mistake for the fused rollout to make."""

    def __init__(self, fault=None):
        super().__init__(horizon=6)
        self.fault = fault

    def reset(self, noise):
        return torch.zeros(noise.batch_size, dtype=torch.long)

    def step(self, state, action, noise):
        return Transition(state + 1, 0.0 * action, state < 0)

    def fused_rollout(self, policy, request):
        count, log_probs = request.episodes, policy.logits[:6].log_softmax(1)
        seed = {"fixed seed": 0, "no seed": None}.get(self.fault, request.seed)
        actions = Noise(count, seed=seed).uniform(6) < log_probs[:, 1].exp()
        if request.greedy and self.fault != "not greedy":
            actions = log_probs.argmax(1).expand(count, 6)
        states = torch.arange(7).expand(count, 7) + (self.fault == "late states")
        return Episodes(
            returns=torch.zeros(count),
            costs=None,
            lengths=torch.full((count,), 6 - (self.fault == "short")),
            truncated=torch.ones(count, dtype=torch.bool),
            log_prob=log_probs[torch.arange(6), actions.long()].sum(1),
            final_state=states[:, -1],
            trajectories=Trajectories(
                states=states,
                actions=actions.float() if self.fault == "float actions" else actions.long(),
                returns_so_far=torch.zeros(count, 6),
            ),
        )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("late states", "state before action t"),
        ("short", "lengths counts the actions"),
        ("float actions", "actions like the policy's"),
        ("not greedy", "request.greedy"),
        ("fixed seed", "request.seed"),
        ("no seed", "request.seed"),
    ],
)
def test_check_env_replays_fused_episodes(fault, message):
    policy = TabularPolicy(8, 2)
    check_env(Clock(), policy)
    with pytest.raises(ValueError, match=message):
        check_env(Clock(fault), policy)
    assert not policy.logits.any()
