"""Natural-gradient steps: the direction, and a check of how far the policy really moved."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer

from torchrisk._device import wide_dtype
from torchrisk._distributed import mean_over_processes
from torchrisk.envs._replay import step_inputs
from torchrisk.policies import ActionDistribution
from torchrisk.policies._distributions import Categorical, Gaussian, per_episode
from torchrisk.rollout import Episodes
from torchrisk.rollout._gradients import episode_scores, trainable
from torchrisk.training._base import EpisodicModule
from torchrisk.training._state import Part

MAX_PARAMETERS = 2048
_DAMPING = 1e-4
_FLOOR_SHARE, _FLOOR_DECAY = 0.5, 0.9
_CHECKED_STEPS, _CHECKED_ELEMENTS = 2**14, 2**17
_TOLERANCE, _MAX_TRIALS = 1.15, 12


@dataclass(eq=False)
class NaturalGradient(Part):
    """A step is `prepare` on its episodes, `precondition` before the optimizer, then `shorten`.

    Attributes:
        fisher_floor: The least information that each parameter is taken to have.
    """

    fisher_floor: Tensor | None = None

    def prepare(self, module: EpisodicModule, local: Episodes) -> None:
        scores = episode_scores(module.env, module.policy, local)
        scores = scores.to(wide_dtype(scores.device))
        with torch.autocast(scores.device.type, enabled=False):
            self._fisher = mean_over_processes(scores.T @ scores / len(scores))
        self._start = [parameter.detach().clone() for parameter in trainable(module.policy)]
        self._measure = _divergence_meter(module, local)

    def precondition(self, parameters: list[Tensor]) -> None:
        """Replace the gradient by the natural one, of unit length in the damped Fisher metric."""
        gradients = [p.grad for p in parameters if p.grad is not None]
        flat = torch.cat([gradient.flatten() for gradient in gradients]).to(self._fisher.dtype)
        diagonal = self._fisher.diagonal()
        # As a choice nears certainty its information vanishes, and so does the KL of any step
        # onward. The step would throw the weight to where no gradient brings it back, so the
        # information is allowed to fall only gradually.
        floor = _FLOOR_SHARE * diagonal
        if self.fisher_floor is not None:
            floor = floor.maximum(_FLOOR_DECAY * self.fisher_floor.to(floor))
        self.fisher_floor = floor.nan_to_num(0, 0)
        damping = _DAMPING * (diagonal + _DAMPING * diagonal.mean()) + (floor - diagonal).relu()
        with torch.autocast(flat.device.type, enabled=False):
            natural = torch.linalg.solve(self._fisher + (damping + 1e-30).diag(), flat)
            natural = natural / (natural @ flat).clamp(min=1e-30).sqrt()
        pieces = natural.split([gradient.numel() for gradient in gradients])
        for gradient, piece in zip(gradients, pieces, strict=True):
            gradient.copy_(piece.view_as(gradient))

    def shorten(self, parameters: list[Tensor], optimizer: Optimizer) -> float:
        """Keep the step to the divergence that its size stands for, and return the divergence."""
        limit = math.inf
        if isinstance(optimizer, SGD):  # Under any other, the size stands for none.
            group = optimizer.param_groups[0]
            limit = (float(group["lr"]) / max(1 - group["momentum"], 1e-3)) ** 2 / 2
        found = _back_off(parameters, self._start, self._measure, limit)
        del self._fisher, self._start, self._measure
        return found


def _divergence(old: ActionDistribution, new: ActionDistribution, action: Tensor) -> Tensor:
    """KL(old, new) at each state: exact where the form is known, or else from the action taken."""
    if isinstance(old, Categorical) and isinstance(new, Categorical):
        gap = (old.log_probs - new.log_probs).masked_fill(old.log_probs.isneginf(), 0)
        # The second term sums to 0, and cancels the rounding of the first.
        return per_episode(old.log_probs.exp() * gap + (new.log_probs.exp() - old.log_probs.exp()))
    if isinstance(old, Gaussian) and isinstance(new, Gaussian):
        shrink = 2 * (old.log_std - new.log_std)
        shift = (old.mean - new.mean) * torch.exp(-new.log_std)
        return per_episode(shrink.expm1() - shrink + shift.square()) / 2
    log_ratio = new.log_prob(action) - old.log_prob(action)
    return log_ratio.expm1() - log_ratio


@torch.no_grad()
def _divergence_meter(module: EpisodicModule, local: Episodes) -> Callable[[], float]:
    """A function for the KL divergence an episode, from the policy as it is to what it will be."""
    env, policy, length = module.env, module.policy, float(local.lengths.float().mean())
    if local.trajectories is None:
        # A linear policy keeps no steps, so a few episodes are played again for their states.
        few = min(len(local.returns), math.ceil(_CHECKED_STEPS / max(length, 1)))
        local = module._record(few, "train")
    times = torch.arange(int(local.lengths.max()), device=local.lengths.device)
    steps = (times < local.lengths.unsqueeze(1)).nonzero()
    most = max(_CHECKED_ELEMENTS // env.observe(local.final_state[:1]).numel(), 256)
    if len(steps) > most:
        generator = torch.Generator().manual_seed(module._seed("divergence"))
        steps = steps[torch.randperm(len(steps), generator=generator)[:most].to(steps.device)]
    *inputs, mask, action = step_inputs(env, policy, local, (steps[:, 0], steps[:, 1]))

    def choices() -> ActionDistribution:
        # Mixed precision would round the change away, and an output may be a view of a parameter.
        with torch.autocast(steps.device.type, enabled=False):
            return policy.action_distribution(policy(*inputs).clone(), mask)

    old = choices()
    return lambda: float(mean_over_processes(_divergence(old, choices(), action).mean() * length))


@torch.no_grad()
def _back_off(
    parameters: list[Tensor], start: list[Tensor], measure: Callable[[], float], limit: float
) -> float:
    """Shorten the step from `start` until its divergence is about `limit`, and return that."""
    found = measure()
    if found <= _TOLERANCE * limit:
        return found
    end = [parameter.clone() for parameter in parameters]

    def move(share: float) -> float:
        for parameter, before, after in zip(parameters, start, end, strict=True):
            parameter.copy_(before.lerp(after, share))
        return measure()

    short, long, share = 0.0, 1.0, 1.0
    for _ in range(_MAX_TRIALS):
        # A short step's divergence is quadratic in its length. Where that misleads, bisect.
        share *= math.sqrt(limit / found) if 0 < found < math.inf else 0.1
        if not short < share < long:
            share = (short + long) / 2
        found = move(share)
        if limit / _TOLERANCE <= found <= _TOLERANCE * limit:
            return found
        short, long = (share, long) if found < limit else (short, share)
    return move(short)
