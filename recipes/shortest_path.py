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
        loose_limit: A second limit, under which more than `tail` of the walks have a cost. Under
            the first, fewer do, so the VaR is 0 and the CVaR is the mean cost over `tail`.
        steps: Iterations for each policy.
        frontier: Further limits for the direct search, whose results draw the frontier.
        search_steps: The most iterations of each direct search.
    """

    tail: float = 0.1
    limit: float = 5.0
    steps: int = 3000
    frontier: tuple[float, ...] = (1.0, 8.0, 10.0, 12.0, 15.0, 30.0)
    search_steps: int = 100
    loose_limit: float = 15.0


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


def make_trainer(
    name: str, env: HazardGrid, tail: float, limit: float, seed: int
) -> PolicyGradient | CVaRConstrained:
    policy = TabularPolicy(env.num_states, env.num_actions)
    shared: dict[str, Any] = {"tail": tail, "validation_episodes": 0, "seed": seed}
    if name == "unconstrained":
        return PolicyGradient(env, policy, MeanLoss(), episodes=256, **shared)
    method: Any = "sa" if name == "sa" else "minibatch"
    return CVaRConstrained(env, policy, limit=limit, method=method, **shared)


def main(config: Config, run: Run) -> Results:
    env = HazardGrid()
    title = "Walks from S to G. Digits are costs, whose CVaR is limited"
    *maps, multipliers, risks, quantiles, frontier = run.panels(title, 4, rows=2)
    limits = dict.fromkeys(("unconstrained", "sa", "minibatch"), config.limit)
    limits["loose"] = config.loose_limit

    results = {}
    for index, ((name, limit), axes) in enumerate(zip(limits.items(), maps, strict=True)):
        module, color = make_trainer(name, env, config.tail, limit, run.seed(name)), f"C{index}"
        history = run.fit(name, module, config.steps)
        assert isinstance(module.policy, TabularPolicy)
        mean, risk = (each.item() for each in exact(env, module.policy, config.tail))
        costs, chances = (each.detach() for each in env.distribution(module.policy, cost=True))
        var = RF.value_at_risk(costs, config.tail, weights=chances).item()
        results[name] = {"mean": mean, "cost_var": var, "cost_cvar": risk, "limit": limit}
        draw_routes(axes, env, module.policy, run.seed("routes"))
        axes.set_title(name if name == "unconstrained" else f"{name}, limit {limit:g}")
        quantiles.step(costs, 1 - chances.cumsum(0), color, where="post", label=name)
        frontier.plot(risk, mean, "o", color=color, label=name)
        if name != "unconstrained":
            multipliers.plot(*history["train/multiplier"], color, label=name)
            risks.plot(*history["train/cost_cvar"], color, label=name)

    def search() -> dict[float, list[float]]:
        wanted = sorted({*limits.values(), *config.frontier})
        return {each: direct_search(env, config.tail, each, config.search_steps) for each in wanted}

    best = run.once("direct_search", search)
    for limit in sorted({*limits.values()}):
        if limit in best:  # A resumed run may have searched under other limits.
            run.note("The direct search has mean {:.4g} at cost_cvar {:.4g}".format(*best[limit]))
        frontier.axvline(limit, c="k", ls=":")
        risks.axhline(limit, c="k", ls=":")
    means, cvars = zip(*best.values(), strict=True)
    frontier.plot(cvars, means, "k.-", lw=0.8, zorder=1, label="direct search")
    frontier.set(title="Frontier", xlabel="CVaR of the cost", ylabel="mean return")
    multipliers.set(title="Multiplier", xlabel="iteration")
    top = 2 * max(limits.values())
    risks.set(title="Measured CVaR of the cost", xlabel="iteration", ylim=(0, top))
    quantiles.axhline(config.tail, c="k", ls=":", label="tail")
    quantiles.set(title="Chance of a higher cost", xlabel="cost", xlim=(0, 45))
    for axes in (multipliers, risks, quantiles, frontier):
        axes.legend()
    return results
