"""A favourable bet, staked for the best mean and for the best CVaR, beside the exact optimum."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk import CVaRLoss, MeanLoss
from torchrisk.envs import BettingGame
from torchrisk.experiment import Results, Run
from torchrisk.metrics import compare
from torchrisk.optim import LinearSchedule
from torchrisk.policies import TabularPolicy
from torchrisk.rollout import evaluate, rollout
from torchrisk.training import CVaRPPO, CVaRSGD, PolicyGradient


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst games.
        first_tail: The tail that CVaRSGD starts from.
        steps: Iterations for each of the two tables.
        episodes: Games an iteration.
        lr: Adam's step size, which falls to nothing over the last fifth.
        entropy: The first entropy bonus. Without one, the CVaR policy settles early and badly.
        test_episodes: Fresh games for the results.
        env_steps: Bets for CVaRPPO, which trains a network with its defaults.
    """

    tail: float = 0.2
    first_tail: float = 0.35
    steps: int = 2500
    episodes: int = 2048
    lr: float = 0.1
    entropy: float = 3.0
    test_episodes: int = 400_000
    env_steps: int = 1_000_000


QUICK = {"steps": 30, "episodes": 256, "test_episodes": 5000, "env_steps": 4000}
LABELS = {
    "risk_neutral": "policy gradient for the mean",
    "cvar": "CVaRSGD for the tail",
    "ppo": "CVaRPPO for the tail",
}


class Rounds(BettingGame):
    """The policy sees the round. It knows its wealth from the return so far."""

    def observe(self, state: Tensor) -> Tensor:
        return state[:, 1].long().clamp(max=self.horizon - 1)


def optimum(env: BettingGame, tail: float) -> dict[str, float]:
    """The best CVaR of any policy, by dynamic programming, and the best mean that goes with it.

    The CVaR is the most that `t - E[(t - wealth)+] / tail` reaches, at some final wealth `t`. For
    each `t`, the least expected shortfall is an ordinary control problem.
    """
    stakes = torch.linspace(0, 1, env.num_actions, dtype=torch.float64)
    growth = torch.stack([1 + stakes, 1 - stakes], 1)
    chances = stakes.new_tensor([env.win_probability, 1 - env.win_probability])
    wealth, moves = stakes.new_tensor([env.tokens]), []
    for _ in range(env.horizon):
        reached = (wealth[:, None, None] * growth).round(decimals=10)
        wealth, move = reached.unique(return_inverse=True)
        moves.append(move)

    def least(costs: Tensor) -> Tensor:
        for move in reversed(moves):
            costs = (costs[:, move] @ chances).amin(-1)
        return costs[:, 0]

    def shortfalls(levels: Tensor) -> Tensor:
        return torch.cat([least((part[:, None] - wealth).relu()) for part in levels.split(16)])

    # The shortfall rises with t, so a coarse pass rules out all but a few stretches of levels.
    stretches = wealth.split(50)
    lows, highs = (torch.stack([stretch[end] for stretch in stretches]) for end in (0, -1))
    penalties = shortfalls(lows) / tail
    hopeful = highs - penalties >= (lows - penalties).max()
    levels = torch.cat([stretch for stretch, keep in zip(stretches, hopeful, strict=True) if keep])
    best, index = (levels - shortfalls(levels) / tail).max(0)
    # A faint reward for wealth breaks ties between the policies with that CVaR.
    costs = (levels[index] - wealth).relu()
    plain, tied = least(torch.stack([costs, costs - 1e-8 * wealth]))
    return {"mean": float(plain - tied) / 1e-8 - env.tokens, "cvar": float(best) - env.tokens}


def table_trainer(name: str, config: Config, seed: int) -> PolicyGradient:
    def lr(step: int) -> float:
        return config.lr * min(1, max(5 * (1 - step / config.steps), 0) + 0.02)

    def entropy(step: int) -> float:
        return config.entropy * max(1 - step / (0.85 * config.steps), 0) ** 2

    env = Rounds()
    policy = TabularPolicy(env.horizon, env.num_actions, return_bins=range(-15, 30))
    options: dict = {"episodes": config.episodes, "lr": lr, "entropy": entropy, "seed": seed}
    if name == "risk_neutral":
        return PolicyGradient(env, policy, MeanLoss(maximize=True), tail=config.tail, **options)
    # The gradient ignores games above the VaR, so a policy that secures a modest gain stays there.
    # Coming from a wider tail, it aims high and lowers its sights instead.
    first = max(config.first_tail, config.tail)
    tail = LinearSchedule(first, config.tail, math.ceil(0.7 * config.steps))
    return CVaRSGD(env, policy, tail=tail, **options)


@torch.no_grad()
def last_bets(module: PolicyGradient | CVaRPPO, seed: int) -> tuple[Tensor, Tensor]:
    """The wealth before the last bet of some games, and the share of it that was staked."""
    env = module.env
    games = rollout(env, module.policy, 3000, seed=seed, record=True)
    steps, last = games.trajectories, games.lengths == env.horizon
    assert steps is not None
    assert isinstance(env, BettingGame)
    return steps.states[last, -2, 0], steps.actions[last, -1] / (env.num_actions - 1)


def main(config: Config, run: Run) -> Results:
    env = BettingGame()
    torch.manual_seed(run.seed("network"))
    modules: dict[str, PolicyGradient | CVaRPPO] = {
        name: table_trainer(name, config, run.seed(name)) for name in ("risk_neutral", "cvar")
    }
    modules["ppo"] = CVaRPPO(
        env, env.make_policy(), tail=config.tail, env_steps=config.env_steps, seed=run.seed("ppo")
    )

    curves, spread, stakes = run.panels("Six bets, each won 80% of the time, from 16 tokens", 3)
    reports = {}
    for (name, module), color in zip(modules.items(), ("C0", "C1", "C2"), strict=True):
        history = run.fit(name, module, None if name == "ppo" else config.steps)
        # With one seed, every policy meets the same wins and losses.
        test: dict = {"tail": config.tail, "episodes": config.test_episodes}
        reports[name] = evaluate(module.env, module.policy, seed=run.seed("test"), **test)

        iterations, cvars = history["train/cvar"]
        games_each = module.episodes_played / module.iteration
        curves.plot([games_each * step for step in iterations], cvars, color, label=LABELS[name])
        spread.ecdf(reports[name].returns[:20_000], color=color)
        stakes.plot(*last_bets(module, run.seed("stakes")), ".", color=color)
    results = {name: {"mean": r.mean.value, "cvar": r.cvar.value} for name, r in reports.items()}
    results["optimum"] = optimum(env, config.tail)

    worst = f"the worst {100 * config.tail:g}%"
    curves.axhline(results["optimum"]["cvar"], c="k", ls="--", label="the best possible tail")
    curves.set(
        title="Training", xscale="log", xlabel="games played", ylabel=f"mean gain of {worst}"
    )
    curves.tick_params(which="minor", labelbottom=False)
    spread.axhline(config.tail, c="k", ls=":", label=f"edge of {worst}")
    spread.set(title="Fresh games", xscale="symlog", xlabel="gain")
    spread.set(ylabel="share with this gain or less")
    stakes.set(title="Policies", xscale="log", xlabel="wealth before the last bet")
    stakes.set(ylabel="share staked")
    curves.figure.legend(loc="outside lower center", ncols=5, frameon=False)

    run.note("\n".join(f"{name}: {label}" for name, label in LABELS.items()))
    risk, neutral = CVaRLoss(config.tail, maximize=True), reports["risk_neutral"].returns
    for name, trainer in (("ppo", "CVaRPPO"), ("cvar", "CVaRSGD")):
        gain = compare(risk, reports[name].returns, neutral)
        run.conclude(
            f"In {worst} of games, {trainer} beats training for the mean by {gain} tokens."
        )
    return results
