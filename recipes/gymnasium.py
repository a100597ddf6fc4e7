"""Risk-neutral against CVaR training on any Gymnasium environment."""

from dataclasses import dataclass
from typing import Any

import gymnasium
import torch

import torchrisk.functional as RF
from torchrisk import GCVaRLoss, MeanLoss
from torchrisk.envs import GymnasiumEnv
from torchrisk.experiment import Results, Run
from torchrisk.policies import GaussianPolicy, MLPPolicy, Policy, TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import PolicyGradient

# Rewards for the goal, a hole and any other step. Crossing pays on average, but not in the tail.
LAKE = {"success_rate": 0.8, "reward_schedule": (10, -10, 0.1), "max_episode_steps": 20}


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        env: An environment id.
        env_options: Arguments of gymnasium.make. By default FrozenLake's holes cost 10.
        horizon: The most steps in an episode, if the environment has no limit of its own.
        tail: The share of worst episodes.
        steps: Iterations for each policy.
        episodes: Episodes an iteration.
        lr: Adam's step size. The default suits the kind of policy.
        entropy: The first entropy bonus, which fades out.
        test_episodes: Fresh episodes for the results.
    """

    env: str = "FrozenLake-v1"
    env_options: dict[str, Any] | None = None
    horizon: int | None = None
    tail: float = 0.1
    steps: int = 300
    episodes: int = 256
    lr: float | None = None
    entropy: float = 0.02
    test_episodes: int = 5000


QUICK = {"steps": 5, "episodes": 32, "test_episodes": 100}


def make_policy(env: GymnasiumEnv) -> Policy:
    observations, actions = env.observation_space, env.action_space
    size, choices = gymnasium.spaces.flatdim(observations), gymnasium.spaces.flatdim(actions)
    indexed = isinstance(observations, gymnasium.spaces.Discrete)
    if isinstance(actions, gymnasium.spaces.Box):
        return GaussianPolicy(1 if indexed else size, choices)
    return TabularPolicy(size, choices) if indexed else MLPPolicy(size, choices)


def main(config: Config, run: Run) -> Results:
    options = config.env_options
    if options is None:
        options = LAKE if config.env == "FrozenLake-v1" else {}
    try:
        env = GymnasiumEnv(config.env, horizon=config.horizon, **options)
    except (gymnasium.error.Error, TypeError) as error:
        raise ValueError(f"env {config.env!r} cannot be made: {error}") from None

    means, cvars, spread = run.panels(config.env, 3)
    risks = {"risk_neutral": MeanLoss(), "cvar": GCVaRLoss(config.tail, maximize=True)}
    results = {}
    for name, risk in risks.items():
        torch.manual_seed(run.seed("network"))
        policy = make_policy(env)
        module = PolicyGradient(
            env,
            policy,
            risk,
            episodes=config.episodes,
            lr=config.lr,
            entropy=lambda step: config.entropy * max(1 - 1.5 * step / config.steps, 0),
            tail=config.tail,
            validation_episodes=0,
            seed=run.seed(name),
        )
        history = run.fit(name, module, config.steps)
        # In batches, since each episode in play needs an environment of its own.
        with torch.no_grad():
            batches = [
                rollout(env, policy, len(batch), seed=run.seed("test", int(batch[0]))).returns
                for batch in torch.arange(config.test_episodes).split(config.episodes)
            ]
        returns = torch.cat(batches)
        results[name] = {
            "mean": float(returns.mean()),
            "cvar": -float(RF.cvar(-returns, config.tail)),
        }
        means.plot(*history["train/mean"], label=name)
        cvars.plot(*history["train/cvar"], label=name)
        spread.ecdf(returns, label=name)
    env.close()

    means.set(title="Mean return", xlabel="iteration")
    cvars.set(title=f"Mean of the worst {config.tail:.0%}", xlabel="iteration")
    spread.axhline(config.tail, c="k", ls=":", label="tail")
    spread.set(title="Fresh episodes", xlabel="return", ylabel="share with no more")
    for axes in (means, cvars, spread):
        axes.legend()
    return results
