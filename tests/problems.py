"""Small problems with known answers, and a quiet trainer."""

import lightning
import torch

from torchrisk.envs import TabularMDP


def fit(module, steps, *, ckpt_path=None, **options):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(max_steps=steps, **{**quiet, **options})
    trainer.fit(module, ckpt_path=ckpt_path, weights_only=True)
    return trainer


def shortcut(scale=1.0, hazard=0.1):
    """Action 0 has reward -2 and cost 1. Action 1 has reward -1, and cost 10 with chance `hazard`.

    At tail 0.2 and limit 3, the best chance of action 1 is 4/9.
    """
    transitions = torch.zeros(3, 2, 3)
    transitions[:, :, 2] = 1
    transitions[0, 1] = torch.tensor([0, hazard, 1 - hazard])
    rewards = torch.tensor([[-2.0, -1.0], [0, 0], [0, 0]])
    costs = torch.tensor([[1.0, 0], [10, 10], [0, 0]]) * scale
    return TabularMDP(transitions, rewards, costs=costs, terminal=2, horizon=2)


def gamble():
    """Action 0 pays 1. Action 1 pays 3, less 10 with chance 0.1: a better mean and a worse tail."""
    transitions = shortcut().transitions
    return TabularMDP(
        transitions, torch.tensor([[1.0, 3], [-10, -10], [0, 0]]), terminal=2, horizon=2
    )


def rare_losses(stages=4, chances=(0.004, 0.012)):
    """At each stage, action 1 pays a little more than action 0 but risks an accident more often."""
    states = 2 * stages + 1
    transitions, rewards = torch.zeros(states, 2, states), torch.zeros(states, 2)
    for stage in range(stages):
        road, accident, onward = 2 * stage, 2 * stage + 1, 2 * stage + 2
        transitions[road, :, accident] = torch.tensor(chances)
        transitions[road, :, onward] = 1 - torch.tensor(chances)
        transitions[accident, :, onward] = 1
        rewards[road, 1], rewards[accident] = 0.25, -4.0 * (stage + 2)
    costs = (-rewards).clamp(min=0)
    return TabularMDP(transitions, rewards, costs=costs, terminal=states - 1, horizon=2 * stages)


def chance_of_action_one(policy):
    return policy.logits.softmax(-1)[0, 1].item()
