"""A lunar lander with a gamble on one side of the pad, flown for the mean and for the CVaR."""

from dataclasses import dataclass
from typing import Any

import Box2D  # noqa: F401 - so that a missing extra is named before any work.
import gymnasium
import numpy as np
import torch

from torchrisk import CVaRLoss, MeanLoss
from torchrisk.envs import GymnasiumEnv
from torchrisk.experiment import Results, Run
from torchrisk.metrics import compare
from torchrisk.rollout import evaluate, rollout
from torchrisk.training import PPO, CVaRPPO

_FLIGHTS_SHOWN = 30


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst flights.
        env_steps: Environment steps for each policy.
        test_episodes: Fresh flights for the results.
    """

    tail: float = 0.2
    env_steps: int = 1_500_000
    test_episodes: int = 500


QUICK = {"env_steps": 1500, "test_episodes": 60}


class RiskyLander(gymnasium.Wrapper):
    """The lander of Mead et al.: one fixed start, and ending at x > 0 adds 70 + 100 N(0, 1)."""

    def __init__(self) -> None:
        super().__init__(gymnasium.make("LunarLander-v3"))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.luck = np.random.default_rng(seed)
        return self.env.reset(seed=4, options=options)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if (terminated or truncated) and observation[0] > 0:
            reward = float(reward) + 70 + 100 * self.luck.normal()
            info = {**info, "gambled": True}
        return observation, reward, terminated, truncated, info


def gambled(observation: Any, action: Any, reward: float, info: dict[str, Any]) -> float:
    return float("gambled" in info)


def main(config: Config, run: Run) -> Results:
    # The test counts gambles as a cost, which comes too late for a policy to see.
    env, test_env = GymnasiumEnv(RiskyLander), GymnasiumEnv(RiskyLander, cost=gambled)
    title = "Ending right of the pad's middle adds a gamble of 70 ± 100"
    means, cvars, spread, flights = run.panels(title, 2, rows=2)
    results, returns = {}, {}
    for name, color in (("risk_neutral", "C0"), ("cvar", "C1")):
        torch.manual_seed(run.seed("network"))
        policy = env.make_policy()
        options: dict[str, Any] = {"tail": config.tail, "env_steps": config.env_steps}
        options.update(seed=run.seed(name))
        if name == "cvar":
            module: PPO = CVaRPPO(env, policy, **options)
        else:
            module = PPO(env, policy, MeanLoss(maximize=True), **options)
        history = run.fit(name, module, None)

        report = evaluate(
            test_env, policy, tail=config.tail, episodes=config.test_episodes, seed=run.seed("test")
        )
        assert report.costs is not None
        returns[name] = report.returns
        results[name] = {
            "mean": report.mean.value,
            "cvar": report.cvar.value,
            "cvar_low": report.cvar.low,
            "cvar_high": report.cvar.high,
            "gambles": float(report.costs.mean()),
        }

        played = [steps / 1e6 for steps in history["train/env_steps"][1]]
        means.plot(played, history["train/mean"][1], color, label=name)
        cvars.plot(played, history["train/cvar"][1], color, label=name)
        spread.ecdf(report.returns, color=color, label=name)
        with torch.no_grad():
            batch = rollout(env, policy, _FLIGHTS_SHOWN, seed=run.seed("shown"), record=True)
        assert batch.trajectories is not None
        for path, length in zip(batch.trajectories.states, batch.lengths, strict=True):
            flights.plot(*path[: length + 1, :2].T, color, alpha=0.25, lw=0.7)
        flights.plot(*batch.final_state[:, :2].T, ".", color=color, label=name)
    env.close()
    test_env.close()
    gain = compare(CVaRLoss(config.tail, maximize=True), returns["cvar"], returns["risk_neutral"])
    run.conclude(f"Against PPO for the mean, CVaRPPO changes the CVaR by {gain}.")

    means.set(title="Mean return", xlabel="million steps")
    cvars.set(title=f"Mean of the worst {config.tail:.0%}", xlabel="million steps")
    spread.axhline(config.tail, c="k", ls=":", label="tail")
    spread.set(title="Fresh flights", xlabel="return", ylabel="share with this return or less")
    flights.axvspan(0, 1, color="r", alpha=0.07, label="gamble")
    flights.plot([-0.2, 0.2], [-0.04, -0.04], "k", lw=3, label="pad")
    flights.set(title="Where they land", xlabel="x", ylabel="height", xlim=(-0.7, 0.7))
    for axes in (means, cvars, spread, flights):
        axes.legend()
    return results
