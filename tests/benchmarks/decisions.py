"""CVaRPPO's defaults against exact optima, at a million steps: `decisions [PROBLEM ...]`.

A problem is betting, cliff, bandit or generated. The defaults were tuned on seeds and generated
problems below 800.
"""

import logging
import statistics
import sys

import torch

from tests.problems import fit
from tests.training.decisions import bandit, cliff_walk, exact_cvar, gap_closed, generated
from torchrisk.envs import BettingGame
from torchrisk.training import CVaRPPO

NAMED = {"betting": (BettingGame, 0.2), "cliff": (cliff_walk, 0.1), "bandit": (bandit, 0.1)}


def trained(env, tail, seed):
    torch.manual_seed(seed)
    policy = env.make_policy()
    fit(CVaRPPO(env, policy, tail=tail, env_steps=1_000_000, seed=seed), -1, max_epochs=-1)
    return policy


def named(name):
    make, tail = NAMED[name]
    for seed in range(800, 805):
        env = make()
        print(name, seed, f"CVaR {exact_cvar(env, trained(env, tail, seed), tail):.3f}", flush=True)


def untuned():
    shares = []
    for seed in range(800, 820):
        env, tail = generated(seed)
        shares.append(gap_closed(env, trained(env, tail, seed), tail))
        size = f"{env.num_states} states, {env.num_actions} actions, horizon {env.horizon}"
        print(f"generated {seed}: {size}, tail {tail}: {shares[-1]:.1%} of the gap", flush=True)
    print(f"median {statistics.median(shares):.1%}, least {min(shares):.1%}")


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    for name in sys.argv[1:] or [*NAMED, "generated"]:
        untuned() if name == "generated" else named(name)
