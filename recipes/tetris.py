"""Tetris for the best mean score and for the best CVaR: section 5.1 of Tamar et al."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk import GCVaRLoss, MeanLoss, RiskLoss
from torchrisk.envs import Tetris
from torchrisk.experiment import History, Results, Run
from torchrisk.optim import PowerSchedule
from torchrisk.policies import LinearSoftmaxPolicy
from torchrisk.rollout import rollout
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


def cvar_terms(scores: Tensor, tail: float) -> Tensor:
    """Per-game terms whose mean is the CVaR, so that their spread gives its standard error."""
    level = -RF.value_at_risk(-scores, tail)
    return level - (level - scores).relu() / tail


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
    terms: dict[str, dict[str, Tensor]] = {}
    for index, (name, risk) in enumerate(risks.items()):
        policy = copy.deepcopy(warm)
        history = train(name, policy, risk, config.steps)
        with torch.no_grad():
            games = rollout(env, policy, config.test_games, seed=run.seed("test", name))
        scores = games.returns.double()
        terms[name] = {"mean": scores, "cvar": cvar_terms(scores, config.tail)}

        means.plot(*history["train/mean"], label=name)
        cvars.plot(*history["train/cvar"], label=name)
        bins = torch.linspace(0, config.moves, 101)
        whole.hist(scores.clamp(max=config.moves), bins, alpha=0.6, label=name)
        left.hist(scores, bins[:51], alpha=0.6, label=name)
        places = torch.arange(len(env.FEATURES)) + 0.4 * index - 0.2
        weights.barh(places, policy.weight.detach(), 0.4, label=name)
        moves = torch.arange(0, config.moves, 10)
        lost.plot(moves, (games.lengths <= moves[:, None]).float().mean(1), label=name)

    for column in ("cvar", "mean"):
        ours, theirs = (terms[name][column] for name in ("cvar", "risk_neutral"))
        margin = 1.96 * ((ours.var() + theirs.var()) / config.test_games).sqrt()
        gap = ours.mean() - theirs.mean()
        run.note(f"{column}: the CVaR policy less the other is {gap:+.1f} +- {margin:.1f} (95%)")

    means.set(title="Mean score", xlabel="iteration")
    cvars.set(title=f"Mean of the worst {config.tail:.0%}", xlabel="iteration")
    whole.set(title="Fresh games", xlabel="score", ylabel="games")
    left.set(title="Their left tail", xlabel="score", ylabel="games")
    weights.set(title="Weights", yticks=range(len(env.FEATURES)), yticklabels=env.FEATURES)
    lost.set(title="Share of games lost so far", xlabel="move")
    for axes in (means, cvars, whole, left, weights, lost):
        axes.legend()
    return {name: {k: float(v.mean()) for k, v in row.items()} for name, row in terms.items()}
