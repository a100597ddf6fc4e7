"""Keeps a trainer's proposal fitted to its policy, and watches the effective sample size."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchrisk._checks import check_choice, check_count, check_number, check_type
from torchrisk._distributed import mean_over_processes, world_size
from torchrisk.envs import Env, TiltableEnv
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes, PolicyTilt, TransitionTilt, fit_tilt
from torchrisk.rollout._gradients import replay_gradient, trainable
from torchrisk.rollout._rollout import check_tiltable
from torchrisk.training._base import EpisodicModule
from torchrisk.training._state import Part

_COLLAPSE_PATIENCE = 10
_SHIFT_DECAY = 0.998


@dataclass(frozen=True, kw_only=True)
class ImportanceSampling:
    """How a trainer over-samples bad episodes. `importance_sampling=True` takes these defaults.

    Attributes:
        tilt: "transitions" tilts a `TiltableEnv` by a value function. "policy" acts by the policy
            with its parameters shifted, and learns the shift. "auto" takes the first if it can.
        share: The chance that an episode is tilted. The rest keep the VaR and the mean in view.
        omega: Fixes the strength of a transition tilt. None fits it.
        value: The value function of a transition tilt. None is the environment's own.
        refit_every: Iterations between fits of `omega`.
        fit_episodes: Plain episodes for each fit, on each process.
    """

    tilt: Literal["auto", "transitions", "policy"] = "auto"
    share: float = 0.75
    omega: float | None = None
    value: Callable[[Tensor], Tensor] | None = None
    refit_every: int = 50
    fit_episodes: int = 2000

    def __post_init__(self) -> None:
        check_choice("tilt", self.tilt, ("auto", "transitions", "policy"))
        check_number("share", self.share, above=0, at_most=1)
        if self.omega is not None:
            check_number("omega", self.omega)
        check_count("refit_every", self.refit_every)
        check_count("fit_episodes", self.fit_episodes)


def effective_size(log_ratio: Tensor) -> Tensor:
    return 1 / log_ratio.softmax(0).square().sum()


@dataclass(eq=False)
class Sampler(Part):
    """The proposal of a trainer.

    Attributes:
        omega: The strength of a transition tilt.
        shift: What a policy tilt adds to each parameter.
        collapsed: For how many iterations the tail's effective sample size has been too small.
    """

    omega: float | None = None
    shift: Sequence[Tensor] = ()
    collapsed: int = 0

    def __init__(self, options: ImportanceSampling | bool, env: Env, *, cost: bool) -> None:
        options = ImportanceSampling() if options is True else options
        check_type("importance_sampling", options, ImportanceSampling, "; True takes the defaults")
        assert isinstance(options, ImportanceSampling)
        if options.tilt == "auto":
            options = replace(
                options, tilt="transitions" if isinstance(env, TiltableEnv) else "policy"
            )
        if options.tilt == "transitions":
            check_tiltable(env)
        self.options, self.cost = options, cost
        self._warned = False

    def tilt(self, module: EpisodicModule) -> TransitionTilt | PolicyTilt:
        options, env = self.options, module.env
        if options.tilt == "policy":
            return PolicyTilt(self._proposal(module), share=options.share)
        assert isinstance(env, TiltableEnv)
        value = options.value
        if value is None and self.cost:
            value = env.value_function(module.policy, cost=True)
        if options.omega is not None:
            self.omega = options.omega
        elif self.omega is None or (module.iteration - 1) % options.refit_every == 0:
            omega = fit_tilt(
                env,
                module.policy,
                module._tail_at(module.iteration),
                episodes=options.fit_episodes,
                value=value,
                cost=self.cost,
                seed=module._seed("fit"),
            )
            self.omega = float(mean_over_processes(torch.tensor(omega, device=env.device)))
            module._counts.episodes += options.fit_episodes * world_size()
        return TransitionTilt(self.omega, value=value, share=options.share)

    def _proposal(self, module: EpisodicModule) -> Policy:
        proposal = copy.deepcopy(module.policy)
        with torch.no_grad():
            for parameter, shift in zip(trainable(proposal), self.shift, strict=False):
                parameter += shift.to(parameter)
        return proposal

    @torch.no_grad()
    def _learn_shift(self, module: EpisodicModule, local: Episodes, excess: Tensor) -> None:
        """One normalised step down the second moment of the importance-weighted excess."""
        assert local.log_ratio is not None
        ratio = local.log_ratio.exp()
        moment = (ratio * excess).square()
        total = mean_over_processes(moment.sum())
        # How much of the mixture's density comes from the proposal.
        owned = 1 - (1 - self.options.share) * ratio
        weights = moment * owned / total.clamp(min=torch.finfo(total.dtype).tiny)
        proposal = self._proposal(module)
        gradients = replay_gradient(module.env, proposal, local, weights, None)
        gradients = [mean_over_processes(gradient) for gradient in gradients]
        length = torch.stack([gradient.norm() for gradient in gradients]).norm()
        rate = 4 * proposal.default_lr / length.clamp(min=1)
        shifts = self.shift or [torch.zeros_like(gradient) for gradient in gradients]
        self.shift = [
            _SHIFT_DECAY * shift.to(gradient) + rate * gradient
            for shift, gradient in zip(shifts, gradients, strict=True)
        ]

    def observe(
        self, module: EpisodicModule, local: Episodes, batch: Episodes, threshold: Tensor | float
    ) -> None:
        """Adapt and log, given the VaR of the losses: costs, or negated returns."""

        def losses(episodes: Episodes) -> Tensor:
            return costs_of(episodes) if self.cost else -episodes.returns

        assert batch.log_ratio is not None
        if self.options.tilt == "policy":
            self._learn_shift(module, local, (losses(local) - threshold).clamp(min=0))
        elif self.omega is not None:
            module._log("train", {"omega": self.omega})
        in_tail = batch.log_ratio[losses(batch) >= threshold]
        tail_size = float(effective_size(in_tail)) if len(in_tail) else 0.0
        module._log("train", {"ess": effective_size(batch.log_ratio), "tail_ess": tail_size})

        # A strong tilt lowers the whole batch's size by design; only the tail's matters.
        plain = module._tail_at(module.iteration) * len(batch.returns)
        collapsed = plain >= 1 and tail_size < max(plain / 2, min(plain, 1.5))
        self.collapsed = collapsed * (self.collapsed + 1)
        if self.collapsed >= _COLLAPSE_PATIENCE and not self._warned:
            self._warned = True
            warnings.warn(
                f"The tail's effective sample size has collapsed to {tail_size:.1f}, where plain "
                f"sampling would give {plain:.1f}. Lower omega or share, or refit more often.",
                stacklevel=2,
            )


def costs_of(batch: Episodes) -> Tensor:
    """An environment may report a cost only when there is one."""
    return torch.zeros_like(batch.returns) if batch.costs is None else batch.costs
