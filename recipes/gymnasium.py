"""Risk-neutral against CVaR training on any Gymnasium environment."""

from dataclasses import dataclass
from typing import Any, Literal

import gymnasium
import torch

from torchrisk import CVaRLoss, GCVaRLoss, MeanLoss
from torchrisk.envs import GymnasiumEnv
from torchrisk.experiment import Results, Run
from torchrisk.metrics import compare
from torchrisk.policies import GaussianPolicy, MLPPolicy, Policy, TabularPolicy
from torchrisk.rollout import Evaluation, evaluate, rollout
from torchrisk.training import PPO, CVaRConstrained, CVaRPPO, PolicyGradient

# Rewards for the goal, a hole and any other step. Crossing pays on average, but not in the tail.
LAKE = {"success_rate": 0.8, "reward_schedule": (10, -10, 0.1), "max_episode_steps": 20}
Method = Literal["risk_neutral", "cvar", "ppo", "cvar_ppo"]
LABELS = {
    "risk_neutral": "policy gradient for the mean",
    "cvar": "policy gradient for the tail",
    "ppo": "PPO for the mean",
    "cvar_ppo": "CVaRPPO for the tail",
    "constrained": "PPO under the limit",
}


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        env: An environment id.
        env_options: Arguments of gymnasium.make. By default FrozenLake's holes cost 10.
        horizon: The most steps in an episode, if the environment has no limit of its own.
        tail: The share of worst episodes.
        steps: Iterations for each policy gradient, to which the next three also apply.
        episodes: Episodes an iteration.
        lr: Adam's step size. The default suits the kind of policy.
        entropy: The first entropy bonus, which fades out.
        test_episodes: Fresh episodes for the results.
        methods: Which to train. risk_neutral and cvar are policy gradients, which suit only small
            environments; ppo and cvar_ppo suit any.
        env_steps: Environment steps for each PPO method.
        limit: Also train PPO with the CVaR of an episode's info["cost"] held to this.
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
    methods: tuple[Method, ...] = ("risk_neutral", "cvar", "ppo", "cvar_ppo")
    env_steps: int = 300_000
    limit: float | None = None


QUICK = {"steps": 5, "episodes": 32, "test_episodes": 100, "env_steps": 1500}


def make_policy(env: GymnasiumEnv) -> Policy:
    observations, actions = env.observation_space, env.action_space
    size, choices = gymnasium.spaces.flatdim(observations), gymnasium.spaces.flatdim(actions)
    indexed = isinstance(observations, gymnasium.spaces.Discrete)
    if isinstance(actions, gymnasium.spaces.Box):
        return GaussianPolicy(1 if indexed else size, choices)
    if not isinstance(actions, gymnasium.spaces.Discrete):
        return env.make_policy()
    return TabularPolicy(size, choices) if indexed else MLPPolicy(size, choices)


def make_env(config: Config) -> GymnasiumEnv:
    options = config.env_options
    if options is None:
        options = LAKE if config.env == "FrozenLake-v1" else {}
    try:
        env = GymnasiumEnv(config.env, horizon=config.horizon, **options)
    except (gymnasium.error.Error, TypeError, ModuleNotFoundError) as error:
        raise ValueError(f"env {config.env!r} cannot be made: {error}") from None
    if config.limit is not None and rollout(env, env.make_policy(), 8, seed=0).costs is None:
        raise ValueError(f"limit needs costs, but {config.env!r} gives no info['cost']")
    return env


def make_trainer(name: str, env: GymnasiumEnv, config: Config, seed: int) -> Any:
    options: dict[str, Any] = {"tail": config.tail, "validation_episodes": 0, "seed": seed}
    if name in ("risk_neutral", "cvar"):
        return PolicyGradient(
            env,
            make_policy(env),
            GCVaRLoss(config.tail, maximize=True) if name == "cvar" else MeanLoss(),
            episodes=config.episodes,
            lr=config.lr,
            entropy=lambda step: config.entropy * max(1 - 1.5 * step / config.steps, 0),
            **options,
        )
    options.update(env=env, policy=env.make_policy(), env_steps=config.env_steps)
    if name == "constrained":
        assert config.limit is not None
        return CVaRConstrained(limit=config.limit, method="ppo", **options)
    return CVaRPPO(**options) if name == "cvar_ppo" else PPO(risk=MeanLoss(), **options)


def conclude(reports: dict[str, Evaluation], config: Config, run: Run) -> None:
    risk = CVaRLoss(config.tail, maximize=True)
    for name, baseline in (("cvar", "risk_neutral"), ("cvar_ppo", "ppo")):
        if name in reports and baseline in reports:
            gain = compare(risk, reports[name].returns, reports[baseline].returns)
            run.conclude(f"Against {LABELS[baseline]}, {LABELS[name]} changes the CVaR by {gain}.")
    if config.limit is not None:
        report = reports["constrained"]
        verdict = report.verdict(config.limit)
        run.conclude(f"The constrained cost's CVaR is {report.cost_cvar}. The limit: {verdict}.")


def main(config: Config, run: Run) -> Results:
    names = list(dict.fromkeys(config.methods)) + ([] if config.limit is None else ["constrained"])
    if not names:
        raise ValueError("methods must name at least one method, got none")
    env = make_env(config)
    means, cvars, spread, *of_costs = run.panels(config.env, 3 if config.limit is None else 4)
    results, reports = {}, {}
    for name in names:
        torch.manual_seed(run.seed("network"))
        module = make_trainer(name, env, config, run.seed(name))
        history = run.fit(
            name, module, config.steps if isinstance(module, PolicyGradient) else None
        )
        # With one seed, every policy meets the same episodes.
        reports[name] = report = evaluate(
            env,
            module.policy,
            tail=config.tail,
            episodes=config.test_episodes,
            seed=run.seed("test"),
        )
        results[name] = {"mean": report.mean.value, "cvar": report.cvar.value}
        if config.limit is not None and report.cost_cvar is not None:
            results[name]["cost_cvar"] = report.cost_cvar.value
            of_costs[0].ecdf(report.costs, complementary=True)
        for axes, key in ((means, "train/mean"), (cvars, "train/cvar")):
            iterations, values = history[key]
            axes.plot([step / module.iteration for step in iterations], values)
        spread.ecdf(report.returns, label=LABELS[name])
    env.close()

    worst = f"the worst {100 * config.tail:g}%"
    means.set(title="Mean return", xlabel="share of training")
    cvars.set(title=f"Mean of {worst}", xlabel="share of training")
    spread.axhline(config.tail, c="k", ls=":", label=f"edge of {worst}")
    spread.set(title="Fresh episodes", xlabel="return", ylabel="share with this return or less")
    for axes in of_costs:
        axes.axvline(config.limit, c="k", ls="--", label="limit on the cost's CVaR")
        axes.set(title="Their costs", xlabel="cost", ylabel="share with a higher cost")
    spread.figure.legend(loc="outside lower center", ncols=7, frameon=False)
    run.note("\n".join(f"{name}: {LABELS[name]}" for name in names))
    conclude(reports, config, run)
    return results
