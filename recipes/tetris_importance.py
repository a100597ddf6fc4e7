"""The worst 1% of Tetris games, with and without importance sampling: Tamar et al., section E."""

import copy
from dataclasses import dataclass

import torch

from torchrisk import MeanLoss
from torchrisk.envs import Tetris
from torchrisk.experiment import Results, Run
from torchrisk.policies import Policy
from torchrisk.rollout import evaluate
from torchrisk.training import CVaRSGD, ImportanceSampling, PolicyGradient


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst games.
        games: Games an iteration.
        warm_steps: Iterations of standard policy gradient that both runs start from.
        warm_games: Games in each. With few, random play scores too rarely to learn from.
        steps: Iterations for each run after that.
        lr: The natural-gradient step of both.
        refit_every: Iterations between fits of the tilt.
        fit_games: Plain games for each fit.
        checks: Points on each learning curve.
        check_games: Fresh games for each point.
        moves: The most moves in a game.
        test_games: Fresh games for the results.
    """

    tail: float = 0.01
    games: int = 200
    warm_steps: int = 30
    warm_games: int = 1000
    steps: int = 250
    lr: float = 0.3
    refit_every: int = 50
    fit_games: int = 2000
    checks: int = 25
    check_games: int = 2000
    moves: int = 1000
    test_games: int = 10_000


QUICK = {
    "warm_steps": 15,
    "warm_games": 300,
    "steps": 6,
    "fit_games": 300,
    "checks": 2,
    "check_games": 200,
    "moves": 60,
    "test_games": 300,
}


def main(config: Config, run: Run) -> Results:
    env = Tetris(horizon=config.moves)
    warm = env.make_policy()
    shared: dict = {"natural_gradient": True, "validation_episodes": 0, "seed": run.seed("warm")}
    module = PolicyGradient(env, warm, MeanLoss(), episodes=config.warm_games, lr=1.0, **shared)
    run.fit("warm_start", module, config.warm_steps)

    def judge(policy: Policy) -> dict[str, float]:
        games, seed = config.test_games, run.seed("test")
        report = evaluate(env, policy, tail=config.tail, episodes=games, seed=seed, quiet=True)
        return {"mean": report.mean.value, "cvar": report.cvar.value}

    sampling = ImportanceSampling(refit_every=config.refit_every, fit_episodes=config.fit_games)
    start, results, histories = judge(warm)["cvar"], {}, {}
    for name in ("plain", "importance"):
        policy = copy.deepcopy(warm)
        shared.update(validation_episodes=config.check_games, seed=run.seed(name))
        module = CVaRSGD(
            env,
            policy,
            tail=config.tail,
            episodes=config.games,
            lr=config.lr,
            importance_sampling=name == "importance" and sampling,
            **shared,
        )
        period = max(config.steps // max(config.checks, 1), 1)
        histories[name] = run.fit(
            name, module, config.steps, val_check_interval=period, check_val_every_n_epoch=None
        )
        results[name] = judge(policy)

    # A level that both runs reach, so that their speeds can be compared.
    target = start + 0.8 * (min(row["cvar"] for row in results.values()) - start)
    by_step, by_game, sizes = run.panels(f"Learning the worst {config.tail:.0%} of Tetris games", 3)
    for name, history in histories.items():
        checked, values = history.get("val/cvar", ([], []))
        steps, cvars = torch.tensor([0, *checked]), torch.tensor([start, *values])
        games = steps * config.games
        fitting = (steps / config.refit_every).ceil() * config.fit_games * (name == "importance")
        reached = int((cvars < target).cumprod(0).sum().clamp(max=len(cvars) - 1))
        results[name]["games_to_target"] = float(games[reached])
        results[name]["with_fitting"] = float((games + fitting)[reached])
        by_step.plot(steps, cvars, label=name)
        by_game.plot(games + fitting, cvars, label=name)

    for axes, label in ((by_step, "iteration"), (by_game, "games, with those spent on fitting")):
        axes.axhline(target, c="k", ls=":", label="target")
        axes.set(xlabel=label, ylabel="CVaR of fresh games")
        axes.locator_params("x", nbins=5)
        axes.legend()
    sizes.plot(*histories["importance"]["train/tail_ess"], "C1", label="importance")
    sizes.axhline(config.tail * config.games, c="C0", label="plain")
    sizes.set(xlabel="iteration", ylabel="effective games in the tail")
    sizes.legend()
    return results
