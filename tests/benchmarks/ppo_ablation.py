"""`CVaRPPO` without each device that ordinary PPO lacks, on a task that needs it.

`ppo_ablation [WORD ...]` runs the rows whose names have those words.
"""

import contextlib
import functools
import sys
from unittest.mock import patch

import torch

from tests.benchmarks.ppo_tasks import TUNING, score, trained

SEEDS = (10, 11, 12)


def without(target, replacement):
    return patch(f"torchrisk.training._ppo.{target}", replacement)


def no_baseline(critic, buffer):
    return torch.zeros(len(critic.network.clock))


# The task, a patch and keywords.
ROWS = {
    "Following the mean first": ("slippery", None, {"follow_mean": False}),
    "Smoothing the utility": ("betting", without("_trainer.bandwidth", lambda *_: 0.01), {}),
    "The augmented state": ("execution", without("_update.Learner.show", lambda *_: None), {}),
    "The mean remainder by step": (
        "execution",
        without("_critic.Critic._mean_to_go", no_baseline),
        {},
    ),
    "Lambda by episode length": ("execution", None, {"gae_lambda": 0.95}),
    "The rising discount": ("acrobot", None, {"discount": 1.0}),
    "The entropy floor": ("betting", without("_exploration._STIFFNESS", 0.0), {}),
    "The floor's high opening": ("portfolio", without("_exploration._OPENING_FLOOR", 0.0), {}),
    "The final entropy penalty": ("cliff", without("_exploration._PENALTY", 0.0), {}),
    "Novelty while returns are equal": (
        "acrobot",
        without("_update.novelty_advantages", lambda _, ended, __: torch.zeros(ended.numel())),
        {},
    ),
    "Fixing the standardisation": ("acrobot", without("_trainer._STANDARDISED_BY", 2.0), {}),
    "Backing off on the KL divergence": ("portfolio", None, {"target_kl": 1e9}),
}


def cvars(name, **options):
    task = TUNING[name]
    modules = (trained(task, seed, validation_episodes=0, **options) for seed in SEEDS)
    return ", ".join(f"{score(module.env, module.policy, task)[1]:.4g}" for module in modules)


if __name__ == "__main__":
    print("| Device | Task | CVaR with it | Without it |")
    whole = functools.cache(cvars)
    for row, (name, change, options) in ROWS.items():
        if any(word in row for word in sys.argv[1:] or [""]):
            with change or contextlib.nullcontext():
                ablated = cvars(name, **options)
            print(f"| {row} | {name} | {whole(name)} | {ablated} |", flush=True)
