"""The quickest way past hazards while the CVaR of the harm stays under a limit: Prashanth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

import torchrisk.functional as RF
from torchrisk import MeanLoss
from torchrisk.envs import HazardGrid
from torchrisk.experiment import Results, Run
from torchrisk.policies import TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import CVaRConstrained, PolicyGradient


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of costliest walks.
        limit: The most that their mean cost may be.
        steps: Iterations for each policy.
        frontier: Further limits for the direct search, whose results draw the frontier.
        search_steps: The most iterations of each direct search.
    """

    tail: float = 0.1
    limit: float = 5.0
    steps: int = 3000
    frontier: tuple[float, ...] = (1.0, 8.0, 10.0, 12.0, 15.0, 30.0)
    search_steps: int = 100


QUICK = {"steps": 30, "frontier": [], "search_steps": 3}


def exact(env: HazardGrid, policy: TabularPolicy, tail: float) -> tuple[Tensor, Tensor]:
    """The mean return and the cost's CVaR, differentiable in the policy."""
    returns, chances = env.distribution(policy)
    costs, cost_chances = env.distribution(policy, cost=True)
    return returns @ chances, RF.cvar(costs, tail, weights=cost_chances)


def direct_search(env: HazardGrid, tail: float, limit: float, steps: int) -> list[float]:
    """The mean and CVaR of the best policy that SLSQP finds on the exact distributions."""
    policy = TabularPolicy(env.num_states, env.num_actions).double()
    known: dict[bytes, list[Any]] = {}

    # The search is over probabilities, since a softmax hides the gradient of a rare action.
    def evaluate(point: np.ndarray) -> list[Any]:
        if point.tobytes() not in known:
            chances = torch.tensor(point).view_as(policy.logits).clamp(min=1e-9)
            policy.logits.data = chances.log()
            pair = exact(env, policy, tail)
            slopes = [torch.autograd.grad(each, policy.logits)[0] / chances for each in pair]
            known[point.tobytes()] = [
                *(x.item() for x in pair),
                *(s.numpy().ravel() for s in slopes),
            ]
        return known[point.tobytes()]

    rows = np.kron(np.eye(env.num_states), np.ones(env.num_actions))
    found = minimize(
        lambda point: -evaluate(point)[0],
        np.full(rows.shape[1], 1 / env.num_actions),
        jac=lambda point: -evaluate(point)[2],
        method="SLSQP",
        bounds=[(0, 1)] * rows.shape[1],
        constraints=[
            {"type": "eq", "fun": lambda point: rows @ point - 1, "jac": lambda point: rows},
            {
                "type": "ineq",
                "fun": lambda point: limit - evaluate(point)[1],
                "jac": lambda point: -evaluate(point)[3],
            },
        ],
        options={"maxiter": steps, "ftol": 1e-5},
    )
    return evaluate(found.x)[:2]


def draw_routes(axes: Any, env: HazardGrid, policy: TabularPolicy, seed: int) -> None:
    with torch.no_grad():
        walks = rollout(env, policy, 150, seed=seed, record=True).trajectories
    assert walks is not None
    hazards = [[int(cell) if cell.isdigit() else 0 for cell in row] for row in env.layout]
    axes.imshow(hazards, cmap="Reds", vmin=0, vmax=14)
    width = len(env.layout[0])
    for states, (down, right) in zip(walks.states, 0.1 * torch.randn(150, 2), strict=True):
        axes.plot(states % width + right, states // width + down, "C0", alpha=0.12)
    for index, cell in enumerate("".join(env.layout).replace(".", " ")):
        axes.text(index % width, index // width, cell, ha="center", va="center", weight="bold")
    axes.set(xticks=[], yticks=[])


def main(config: Config, run: Run) -> Results:
    env = HazardGrid()
    title = f"Walks from S to G. Digits are costs, whose CVaR may be {config.limit:g}"
    *maps, multipliers, risks, frontier = run.panels(title, 3, rows=2)
    shared: dict[str, Any] = {"tail": config.tail, "validation_episodes": 0}
    modules: dict[str, PolicyGradient | CVaRConstrained] = {}
    for name in ("unconstrained", "sa", "minibatch"):
        policy = TabularPolicy(env.num_states, env.num_actions)
        shared["seed"] = run.seed(name)
        if name == "unconstrained":
            modules[name] = PolicyGradient(env, policy, MeanLoss(), episodes=256, **shared)
        else:
            shared["method"] = name
            modules[name] = CVaRConstrained(env, policy, limit=config.limit, **shared)

    results = {}
    for (name, module), axes, color in zip(modules.items(), maps, ("C0", "C1", "C2"), strict=True):
        history = run.fit(name, module, config.steps)
        assert isinstance(module.policy, TabularPolicy)
        mean, risk = (each.item() for each in exact(env, module.policy, config.tail))
        results[name] = {"mean": mean, "cost_cvar": risk, "limit": config.limit}
        draw_routes(axes, env, module.policy, run.seed("routes"))
        axes.set_title(name)
        frontier.plot(risk, mean, "o", color=color, label=name)
        if name != "unconstrained":
            multipliers.plot(*history["train/multiplier"], color, label=name)
            risks.plot(*history["train/cost_cvar"], color, label=name)

    def search() -> dict[float, list[float]]:
        limits = sorted({config.limit, *config.frontier})
        return {each: direct_search(env, config.tail, each, config.search_steps) for each in limits}

    best = run.once("direct_search", search)
    run.note("The direct search has mean {:.4g} at cost_cvar {:.4g}".format(*best[config.limit]))
    means, costs = zip(*best.values(), strict=True)
    frontier.plot(costs, means, "k.-", lw=0.8, zorder=1, label="direct search")
    frontier.axvline(config.limit, c="k", ls=":", label="limit")
    frontier.set(title="Frontier", xlabel="CVaR of the cost", ylabel="mean return")
    multipliers.set(title="Multiplier", xlabel="iteration")
    risks.axhline(config.limit, c="k", ls=":", label="limit")
    risks.set(title="Measured CVaR of the cost", xlabel="iteration", ylim=(0, 3 * config.limit))
    for axes in (multipliers, risks, frontier):
        axes.legend()
    return results
