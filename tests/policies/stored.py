"""Network policies and Gymnasium adapters as format 2 stored them, with what they then did.

`python stored.py FILE`, under that release, wrote `fixtures/format2/players.pkl.xz`.
"""

import lzma
import pickle
import sys

import gymnasium as gym
import torch

from torchrisk.envs import Actor, GymnasiumEnv
from torchrisk.policies import NetworkPolicy
from torchrisk.rollout import rollout

ARGUMENTS = {
    "real": {"observation_shape": [3], "action_bounds": ([-2, 0], [2, float("inf")])},
    "ordered": {"observation_shape": [2, 2], "num_actions": 5, "ordered": True},
    "image": {"observation_shape": [9, 4, 1], "num_actions": [2, 3]},
    "flat image": {"observation_shape": [38], "num_actions": 2},
}


def make(name, **options):
    return NetworkPolicy(**ARGUMENTS[name], horizon=4, hidden=(4,), **options)


def behaviour(policy, name):
    shape = ARGUMENTS[name]["observation_shape"]
    seen = (torch.arange(6.0 * torch.Size(shape).numel()).sin() * 9 + 50).view(6, *shape)
    steps = torch.arange(6)
    output = policy(seen, steps - 2.5, 1 - steps / 3, steps)
    choices = policy.action_distribution(output, None)
    return [output, choices.mode(), choices.log_prob(choices.mode()), choices.entropy()]


def plays(env):
    policy = NetworkPolicy([4], horizon=500, num_actions=2, hidden=(4,))
    for parameter in policy.parameters():
        parameter.detach().zero_()
    return rollout(env, policy, 5, seed=0).returns


@torch.no_grad()
def write(path):
    torch.manual_seed(0)
    saved = {}
    for name, arguments in ARGUMENTS.items():
        policy = make(name)
        for key, tensor in policy.state_dict().items():
            if not key.startswith("network.encoder.0"):
                tensor.normal_(std=0.4)
        policy.network.encoder[0].update(50 + 7 * torch.randn(99, *arguments["observation_shape"]))
        saved[name] = pickle.dumps(policy), policy.state_dict(), behaviour(policy, name)
    sources = ["CartPole-v1", gym.make("CartPole-v1"), gym.make_vec("CartPole-v1", 3)]
    envs = [GymnasiumEnv(source) for source in sources]
    saved["envs"] = [(plays(env), pickle.dumps(env)) for env in envs]
    actor = Actor(envs[0].make_policy(), envs[0], greedy=True)
    actor.start([0.1] * 4)
    saved["actor"] = pickle.dumps(actor), actor.act([0.2] * 4, 1.0)
    with lzma.open(path, "wb") as file:
        pickle.dump(saved, file)


if __name__ == "__main__":
    write(sys.argv[1])
