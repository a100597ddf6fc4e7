"""Proximal policy optimisation of any risk measure of the return."""

import copy
import warnings
from typing import Any

from torch import Tensor

from torchrisk._schedules import Schedule
from torchrisk.envs import Env
from torchrisk.nn import CVaRLoss, MeanLoss, RiskLoss, ThinTailWarning
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes
from torchrisk.rollout._compiled import Compile
from torchrisk.training._policy_gradient import logged_tail
from torchrisk.training._proximal import Lessons, ProximalModule
from torchrisk.training._steps import Steps

_FEWEST_IN_TAIL = 10


class PPO(ProximalModule):
    """Optimises a risk measure of the whole undiscounted return, with a critic.

    An iteration plays a batch of whole episodes, turns the risk into a utility of the return, and
    takes clipped minibatch steps on that utility's generalised advantages. Lightning counts it as
    one step. It logs what `PolicyGradient` does, and `train/entropy`, `kl` and `env_steps`.

    Args:
        env: The environment. An episode that is cut off has the return that it had by then.
        policy: The policy, which is trained in place. Use `env.make_policy()`, which normalises
            its observations and can react to the return so far.
        risk: Any risk loss without parameters. Higher returns are better whatever its `maximize`.
        env_steps: The environment steps, over all processes, that the schedules span and after
            which `fit` stops. None spans the trainer's `max_steps`, or else a million steps.
        batch_steps: About how many steps an iteration plays on each process. None divides the
            run into 200 iterations, of 1,024 to 16,384 steps.
        epochs: Passes over each batch, of 8 minibatches each.
        lr: The policy's first step size, which fades and backs off when the KL divergence is
            large, or a schedule, which is followed as it is. None is the policy's `default_lr`.
        clip: How far a probability ratio may move from 1 before it stops counting.
        discount: Shortens how far advantages look ahead, and leaves the return as it is. None
            rises from 0.99 to 1 over the run.
        gae_lambda: None looks ahead a tenth of the mean episode, within 0.4 to 0.95.
        exploration: The floor under each state's entropy, as a share of a uniform policy's, from
            which it falls to nothing at 70% of the run. The first quarter starts higher still.
            0 leaves the entropy alone.
        tail: The tail that is logged. None is the risk's own, or 0.05.
        validation_episodes: Episodes for each validation. 0 turns it off.
        seed: None draws one from the global generator.
        compile: Compile each time step of the episodes, as `rollout` does.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        risk: RiskLoss,
        *,
        env_steps: int | None = None,
        batch_steps: int | None = None,
        epochs: int = 3,
        lr: Schedule | None = None,
        clip: float = 0.2,
        discount: float | None = None,
        gae_lambda: float | None = None,
        exploration: float = 0.7,
        tail: float | None = None,
        validation_episodes: int = 100,
        seed: int | None = None,
        compile: Compile = False,
    ) -> None:
        super().__init__(
            env,
            policy,
            env_steps=env_steps,
            batch_steps=batch_steps,
            epochs=epochs,
            lr=lr,
            clip=clip,
            discount=discount,
            gae_lambda=gae_lambda,
            exploration=exploration,
            tail=logged_tail(risk, tail),
            validation_episodes=validation_episodes,
            seed=seed,
            compile=compile,
        )
        if list(risk.parameters()):
            raise ValueError(
                f"risk must have no parameters, got {risk!r}; use CVaRLoss, since PPO finds the "
                "threshold itself"
            )
        self.risk = risk
        self._add_critic(tail=getattr(risk, "tail", 0.5))

    def _influence(self, returns: Tensor) -> Tensor:
        # These are all processes' returns, which no memory is to rank or keep.
        risk = copy.copy(self.risk)
        risk.dim, risk.keepdim, risk.sync_dist, risk.training = None, False, False, False
        return risk.advantages(returns if risk.maximize else -returns)

    def _lessons(self, steps: Steps, local: Episodes, batch: Episodes) -> Lessons:
        critic: Any = self.critics[0]
        # The return so far cannot help the mean, and would only be noise to the networks.
        neutral = isinstance(self.risk, MeanLoss) or critic.tail == 1
        self._observe(steps, critic, local.returns, shown=not neutral)
        lesson = self._lesson(critic, self._influence, steps, local.returns, len(batch.returns))
        return [(1.0, lesson)]

    def on_train_end(self) -> None:
        super().on_train_end()
        tail = getattr(self.risk, "tail", 1)
        if tail * self.episodes_played < _FEWEST_IN_TAIL and self.trainer.is_global_zero:
            warnings.warn(
                f"tail={tail:g} of the {self.episodes_played:,} episodes played is too few to "
                "learn from. Raise env_steps until it is well over a hundred, or widen the tail.",
                ThinTailWarning,
                stacklevel=2,
            )


class CVaRPPO(PPO):
    """Maximises the CVaR of the return: `PPO` with `CVaRLoss`.

    Args:
        env: The environment.
        policy: The policy, which is trained in place. Use `env.make_policy()`.
        tail: The probability mass of the worst episodes.
        env_steps: The environment steps that the schedules span and after which `fit` stops.
        seed: None draws one from the global generator.
        **options: The other keywords of `PPO`.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        env_steps: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        risk = CVaRLoss(tail, maximize=True)
        super().__init__(env, policy, risk, env_steps=env_steps, seed=seed, **options)
