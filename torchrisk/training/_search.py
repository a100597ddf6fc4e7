"""Policy search by the gradient-free optimizers."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchrisk._checks import check_type
from torchrisk._distributed import gather
from torchrisk._random import derive_seed, resolve_seed
from torchrisk._schedules import Schedule
from torchrisk.envs import Env
from torchrisk.nn import GCVaRLoss, RiskLoss
from torchrisk.optim import SPSA
from torchrisk.optim._base import GradientFreeOptimizer
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes
from torchrisk.rollout._compiled import Compile
from torchrisk.rollout._gradients import trainable
from torchrisk.rollout._rollout import rollout_candidates
from torchrisk.training._base import EpisodicModule, gather_episodes
from torchrisk.training._policy_gradient import logged_tail
from torchrisk.training._stall import StallWatch
from torchrisk.training._state import Logged


class PolicySearch(EpisodicModule):
    """Optimises a risk measure of the return with `SPSA`, `NewtonSPSA` or `MPS`.

    All of a step's candidates play in one batched rollout, on common random numbers. It logs what
    `PolicyGradient` does, over the candidates' episodes, and `loss`.

    Args:
        env: The environment.
        policy: The policy, which is trained in place. It must work under `torch.func.vmap`.
        risk: A risk loss without parameters. Higher returns are better whatever its `maximize`.
        optimizer: One of the three classes, or a `functools.partial` of one with its options. It is
            called with the parameters and `seed`.
        episodes: Episodes for each candidate on each process, or a schedule of them.
        tail: The tail that is logged. None is the risk's own, or 0.05.
        validation_episodes: Episodes for each validation. 0 turns it off, and `evaluation` too.
        seed: None draws one from the global generator.
        compile: As for `rollout`.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        risk: RiskLoss,
        *,
        optimizer: Callable[..., Optimizer] = SPSA,
        episodes: Schedule = 256,
        tail: float | None = None,
        validation_episodes: int = 1000,
        seed: int | None = None,
        compile: Compile = False,
    ) -> None:
        super().__init__(
            env,
            policy,
            tail=logged_tail(risk, tail),
            episodes=episodes,
            validation_episodes=validation_episodes,
            seed=seed,
            compile=compile,
        )
        if trainable(risk) or isinstance(risk, GCVaRLoss):
            raise ValueError(f"risk must need no gradient, got {risk!r}; use CVaRLoss")
        self.automatic_optimization = False
        self.risk = copy.copy(risk)
        self.risk.dim, self.risk.keepdim, self.risk.sync_dist = -1, False, False
        self._optimizer, self._stall = optimizer, StallWatch()

    def _upgrade(self) -> None:
        super()._upgrade()
        self._stall = StallWatch()

    def _trains_in_float16(self) -> bool:
        return True

    def configure_optimizers(self) -> Optimizer:
        seed = derive_seed(self._counts.seed, "optimizer")
        optimizer = self._optimizer(trainable(self.policy), seed=seed)
        check_type("optimizer", optimizer, GradientFreeOptimizer, "; use SPSA, NewtonSPSA or MPS")
        if optimizer.defaults["maximize"]:
            raise ValueError("optimizer must have maximize=False, since a risk loss is minimised")
        return optimizer

    def objective(self, batch: Episodes, candidates: int) -> Tensor:
        """The loss of each candidate, `[candidates]`. Override it to score more than the return.

        `batch` holds this process's episodes, the first candidate's first. The optimizer averages
        the result over the processes.
        """
        returns = gather(batch.returns.view(candidates, -1))
        return self.risk(returns if self.risk.maximize else -returns)

    def _validation_statistics(self, local: Episodes) -> Logged:
        return {**super()._validation_statistics(local), "loss": self.objective(local, 1)[0]}

    def training_step(self, *args: Any) -> Tensor:
        # Lightning's wrapper would hand it to a gradient scaler, which has no gradient to read.
        optimizer: Any = self.trainer.optimizers[0]
        names = [name for name, p in self.policy.named_parameters() if p.requires_grad]
        shared = optimizer.defaults["common_random_numbers"]
        played = []

        @torch.no_grad()
        def evaluate(stacks: list[Tensor]) -> Tensor:
            # The optimizer seeds the global generator for each step and process.
            seed, candidates = resolve_seed(None), dict(zip(names, stacks, strict=True))
            batch = rollout_candidates(
                self.env, self.policy, candidates, self._batch_size(), seed, shared, self._compile
            )
            played.append(gather_episodes(batch))
            self._count(played[-1])
            return self.objective(batch, len(stacks[0]))

        with self._manual_iteration():
            loss = optimizer.step(batched=evaluate)
            self._stall.observe(self, self.risk, played[-1])
        if self._is_read_this_step():
            self._log("train", {**self._statistics(played[-1]), "loss": loss})
        return loss
