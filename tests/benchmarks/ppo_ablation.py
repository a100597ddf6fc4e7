"""`CVaRPPO` without each device that ordinary PPO lacks, on a task that needs it.

`ppo_ablation [WORD ...]` runs the rows whose names have those words.
"""

import contextlib
import functools
import statistics
import sys
from unittest.mock import patch

import torch

from tests.benchmarks.ppo_tasks import (
    TUNING,
    Task,
    battery_under_a_limit,
    gymnasium,
    score,
    trained,
)
from tests.control_problems import Execution
from torchrisk.policies._network import Network
from torchrisk.training._ppo._switch import _spread


class PaidExecution(Execution):
    """Every step also pays 1, which moves no optimum."""

    def step(self, state, action, noise):
        transition = super().step(state, action, noise)
        return transition._replace(reward=transition.reward + 1)


def without(target, replacement):
    return patch(f"torchrisk.training._ppo.{target}", replacement)


def no_baseline(critic, buffer):
    return torch.zeros(len(critic.network.clock))


def nothing(*_):
    return None


def no_novelty(_, ended, __):
    return torch.zeros(ended.numel())


def no_ramps(network, add_ramps=Network._add_ramps):
    add_ramps(network)
    network.ramps.zero_()


# A task, and the keywords of both of a row's runs.
SETUPS = {name: (task, {}) for name, task in TUNING.items()} | {
    "execution, paid 1 a step": (TUNING["execution"]._replace(make=PaidExecution), {}),
    "`LunarLander-v3`": (Task(gymnasium("LunarLander-v3"), 200_000, 0.2, episodes=100), {}),
    "`Hopper-v5`": (Task(gymnasium("Hopper-v5"), 294_912, 0.2, episodes=96), {}),
    "betting, a million steps": (TUNING["betting"]._replace(steps=1_000_000), {}),
    "cliff, a million steps": (TUNING["cliff"]._replace(steps=1_000_000), {}),
    "cliff, `lr=0.1`": (TUNING["cliff"], {"lr": 0.1, "validation_episodes": 100}),
    "acrobot, `follow_mean=False`": (TUNING["acrobot"], {"follow_mean": False}),
}

# The setup, and the patch or the keywords that remove the device.
ROWS = {
    "Following the mean first": ("portfolio", {"follow_mean": False}),
    "The mean's share of a thin tail": (
        "acrobot, `follow_mean=False`",
        without("_trainer.thinness", lambda _: 0.0),
    ),
    "Smoothing the utility": (
        "betting, a million steps",
        without("_trainer.bandwidth", lambda totals, *_: 0.01 * (_spread(totals) or 1.0)),
    ),
    "The augmented state": ("execution", without("_update.Learner.show", nothing)),
    "Its steep ramps": ("betting", patch.object(Network, "_add_ramps", no_ramps)),
    "The mean remainder by step": (
        "execution, paid 1 a step",
        without("_critic.Critic._mean_to_go", no_baseline),
    ),
    "Lambda by episode length": ("execution", {"gae_lambda": 0.95}),
    "Pop-Art": ("pendulum", without("_critic.Critic._keep_forecasts", nothing)),
    "The rising discount": ("`LunarLander-v3`", {"discount": 1.0}),
    "Fixing the standardisation": ("cart_pole", without("_trainer._STANDARDISED_BY", 2.0)),
    "The entropy floor": ("cliff, a million steps", without("_exploration._STIFFNESS", 0.0)),
    "Its high opening": ("cliff", without("_exploration._OPENING_FLOOR", 0.0)),
    "The final entropy penalty": ("execution", without("_exploration._PENALTY", 0.0)),
    "Novelty while returns are equal": (
        "acrobot",
        without("_update.novelty_advantages", no_novelty),
    ),
    "Backing off on the KL divergence": ("`Hopper-v5`", {"target_kl": 1e9}),
    "The best of the snapshots": ("cliff, `lr=0.1`", {"validation_episodes": 0}),
    "The margin under a limit": ("battery", without("_constrained._MARGIN", 0.0)),
}


def seeds(name):
    """More where a device prevents a rare failure, or the seeds' spread hides its gain."""
    return range(10, 35 if name in ("betting", "betting, a million steps", "cliff") else 15)


def cvars(name, **options):
    """The seeds' mean CVaR, and the worst."""
    if name == "battery":  # Of the cost, whose limit is 0.2.
        costs = [battery_under_a_limit(seed, validation_episodes=0)[0] for seed in seeds(name)]
        return f"{statistics.mean(costs):.3f} ({max(costs):.3f})"
    task, shared = SETUPS[name]
    options = {"validation_episodes": 0, **shared, **options}
    modules = (trained(task, seed, **options) for seed in seeds(name))
    values = [score(module.env, module.policy, task)[1] for module in modules]
    return f"{statistics.mean(values):.4g} ({min(values):.4g})"


if __name__ == "__main__":
    print("| Device | Task | Seeds | CVaR with it | Without it |")
    whole = functools.cache(cvars)
    for row, (name, change) in ROWS.items():
        if any(word in row for word in sys.argv[1:] or [""]):
            keywords = isinstance(change, dict)
            with contextlib.nullcontext() if keywords else change:
                ablated = cvars(name, **(change if keywords else {}))
            cells = (row, name, str(len(seeds(name))), whole(name), ablated)
            print("|", " | ".join(cells), "|", flush=True)
