"""Tetris for the best mean score and for the best CVaR: section 5.1 of Tamar et al."""

import copy
from dataclasses import dataclass

import torch

from torchrisk import CVaRLoss, GCVaRLoss, MeanLoss, RiskLoss
from torchrisk.envs import Tetris
from torchrisk.experiment import History, Results, Run
from torchrisk.metrics import compare
from torchrisk.optim import PowerSchedule
from torchrisk.policies import LinearSoftmaxPolicy
from torchrisk.rollout import evaluate
from torchrisk.training import PolicyGradient


@dataclass(frozen=True)
class Config:
    """The recipe's options. Both policies get the same ones.

    Args:
        tail: The share of worst games.
        games: Games an iteration.
        warm_steps: Iterations of standard policy gradient that both policies start from.
        steps: Iterations for each policy after that.
        lr: The first natural-gradient step.
        moves: The most moves in a game.
        test_games: Fresh games for the results.
    """

    tail: float = 0.05
    games: int = 1000
    warm_steps: int = 40
    steps: int = 400
    lr: float = 2.0
    moves: int = 1000
    test_games: int = 10_000


QUICK = {"games": 100, "warm_steps": 20, "steps": 5, "moves": 100, "test_games": 300}


def main(config: Config, run: Run) -> Results:
    env = Tetris(horizon=config.moves)
    risks = {"risk_neutral": MeanLoss(), "cvar": GCVaRLoss(config.tail, maximize=True)}

    def train(name: str, policy: LinearSoftmaxPolicy, risk: RiskLoss, steps: int) -> History:
        module = PolicyGradient(
            env,
            policy,
            risk,
            episodes=config.games,
            lr=PowerSchedule(config.lr, -1, offset=100),
            natural_gradient=True,
            tail=config.tail,
            validation_episodes=0,
            seed=run.seed(name),
        )
        return run.fit(name, module, steps)

    warm = env.make_policy()
    train("warm_start", warm, risks["risk_neutral"], config.warm_steps)

    means, cvars, whole, left, weights, lost = run.panels("Risk-averse Tetris", 3, rows=2)
    reports = {}
    for index, (name, risk) in enumerate(risks.items()):
        policy = copy.deepcopy(warm)
        history = train(name, policy, risk, config.steps)
        reports[name] = games = evaluate(
            env, policy, tail=config.tail, episodes=config.test_games, seed=run.seed("test")
        )
        scores = games.returns

        means.plot(*history["train/mean"], label=name)
        cvars.plot(*history["train/cvar"], label=name)
        bins = torch.linspace(0, config.moves, 101)
        whole.hist(scores.clamp(max=config.moves), bins, alpha=0.6, label=name)
        left.hist(scores, bins[:51], alpha=0.6, label=name)
        places = torch.arange(len(env.FEATURES)) + 0.4 * index - 0.2
        weights.barh(places, policy.weight.detach(), 0.4, label=name)
        moves = torch.arange(0, config.moves, 10)
        lost.plot(moves, (games.lengths <= moves[:, None]).float().mean(1), label=name)

    for measure, tail in (("mean", 1), ("CVaR", config.tail)):
        ours, theirs = (reports[name].returns for name in ("cvar", "risk_neutral"))
        gain = compare(CVaRLoss(tail, maximize=True), ours, theirs)
        run.conclude(f"Training for the tail changes the {measure} by {gain}.")

    means.set(title="Mean score", xlabel="iteration")
    cvars.set(title=f"Mean of the worst {config.tail:.0%}", xlabel="iteration")
    whole.set(title="Fresh games", xlabel="score", ylabel="games")
    left.set(title="Their left tail", xlabel="score", ylabel="games")
    weights.set(title="Weights", yticks=range(len(env.FEATURES)), yticklabels=env.FEATURES)
    lost.set(title="Share of games lost so far", xlabel="move")
    for axes in (means, cvars, whole, left, weights, lost):
        axes.legend()
    return {name: {"mean": r.mean.value, "cvar": r.cvar.value} for name, r in reports.items()}
