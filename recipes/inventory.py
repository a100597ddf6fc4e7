"""Ordering stock ahead of lost sales: one policy gives the whole frontier of mean against CVaR."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.envs import Env, Noise, Transition
from torchrisk.experiment import Results, Run
from torchrisk.policies import NetworkPolicy
from torchrisk.rollout import Evaluation, evaluate
from torchrisk.training import CVaRPathwise, CVaRPPO

MEAN_DEMAND, LOST_SALE, LARGEST_ORDER = 5.0, 9.0, 20
_MOST_STOCK, _FRONTIER_POINTS = 60, 5


@dataclass(frozen=True)
class Config:
    """The recipe's options. Daily demand is Poisson(5). Holding a unit costs 1, and a lost sale 9.

    Args:
        tail: The share of costliest episodes.
        days: Days in an episode.
        lead_time: Days from an order to its delivery, from 1 to 4.
        env_steps: Environment steps for the pathwise policy, which learns all tails up to 1.
        ppo_steps: Environment steps for `CVaRPPO`.
        test_episodes: Fresh episodes for the results.
    """

    tail: float = 0.05
    days: int = 30
    lead_time: int = 3
    env_steps: int = 8_000_000
    ppo_steps: int = 2_000_000
    test_episodes: int = 100_000


QUICK = {"days": 6, "env_steps": 40_000, "ppo_steps": 2000, "test_episodes": 400, "tail": 0.2}


class LostSales(Env):
    """The state is the day, the stock, and the orders on their way. Rewards are negated costs."""

    action_bounds = ([0.0], [float(LARGEST_ORDER)])
    chances: Tensor

    def __init__(self, days: int, lead_time: int) -> None:
        super().__init__(horizon=days)
        self.lead_time = lead_time
        demand = torch.distributions.Poisson(MEAN_DEMAND)
        self.register_buffer("chances", demand.log_prob(torch.arange(25.0)).exp())

    def reset(self, noise: Noise) -> Tensor:
        first = torch.tensor([0] + [MEAN_DEMAND] * self.lead_time, device=self.device)
        return first.repeat(noise.batch_size, 1)

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        day, stock = state[:, :1], state[:, 1:2]
        demand = (self.chances.cumsum(0) < noise.uniform(1)).sum(1, keepdim=True)
        left, coming = (stock - demand).relu(), torch.cat([state[:, 2:], action], 1)
        cost = left + LOST_SALE * (demand - stock).relu()
        state = torch.cat([day + 1, left + coming[:, :1], coming[:, 1:]], 1)
        return Transition(state, -cost[:, 0], state[:, 0] >= self.horizon)


def base_stock(level: int, state: Tensor) -> Tensor:
    """Order up to `level`, counting what is on its way."""
    return (level - state[:, 1:].sum(1, keepdim=True)).clamp(0, LARGEST_ORDER)


def mean_optimum(env: LostSales) -> tuple[Callable[[Tensor], Tensor], float]:
    """The policy of least mean cost, and that cost, by dynamic programming."""
    stock, orders = torch.arange(_MOST_STOCK + 1), torch.arange(LARGEST_ORDER + 1)
    surplus = stock[:, None] - torch.arange(len(env.chances))
    daily = (surplus.relu() + LOST_SALE * (-surplus).relu()) @ env.chances
    left = torch.zeros(len(stock), len(stock))
    left.scatter_add_(1, surplus.relu(), env.chances.expand(surplus.shape))
    delivered = (stock[:, None] + orders).clamp(max=_MOST_STOCK)
    to_go, best = torch.zeros(len(stock), *[len(orders)] * (env.lead_time - 1)), []
    for _ in range(env.horizon):
        to_go, order = torch.tensordot(left, to_go[delivered], 1).min(-1)
        to_go = to_go + daily.view(-1, *[1] * (env.lead_time - 1))
        best.append(order.to(torch.uint8))
    table = torch.stack(best[::-1])

    def policy(state: Tensor) -> Tensor:
        day, stock, *coming = state.long().T
        return table[(day, stock.clamp(max=_MOST_STOCK), *coming)].float().unsqueeze(1)

    return policy, float(to_go[(int(MEAN_DEMAND),) * env.lead_time])


def _costs(report: Evaluation) -> dict[str, float]:
    row: dict[str, float] = {}
    for name, cost in (("mean", -report.mean), ("cvar", -report.cvar)):
        row |= {name: cost.value, f"{name}_low": cost.low, f"{name}_high": cost.high}
    return row


def _draw(axes: Any, rows: list[dict[str, float]], style: str, label: str) -> None:
    points, bars = [], []
    for name in ("mean", "cvar"):
        points.append([row[name] for row in rows])
        bars.append(
            [[abs(row[name + end] - row[name]) for row in rows] for end in ("_low", "_high")]
        )
    axes.errorbar(*points, xerr=bars[0], yerr=bars[1], fmt=style, capsize=2, label=label)


def main(config: Config, run: Run) -> Results:
    if not 1 <= config.lead_time <= 4:
        raise ValueError(f"lead_time must be from 1 to 4, got {config.lead_time}")
    if not 0 < config.tail < 1:
        raise ValueError(f"tail must be above 0 and below 1, got {config.tail}")
    env, tail = LostSales(config.days, config.lead_time), config.tail
    torch.manual_seed(run.seed("network"))
    policy, ppo = env.make_policy(), env.make_policy()
    assert isinstance(policy, NetworkPolicy)
    options: dict[str, Any] = {"validation_episodes": 0, "seed": run.seed("train")}
    tails = (1, tail**0.5, tail)
    history = run.fit(
        "pathwise",
        CVaRPathwise(env, policy, tail=tails, env_steps=config.env_steps, **options),
        None,
    )
    ppo_history = run.fit(
        "ppo", CVaRPPO(env, ppo, tail=tail, env_steps=config.ppo_steps, **options), None
    )

    judge = partial(evaluate, env, tail=tail, greedy=True, quiet=True)
    trial = partial(judge, episodes=max(config.test_episodes // 5, 1), seed=run.seed("levels"))
    usual = int(MEAN_DEMAND * (config.lead_time + 1))
    rules = [partial(base_stock, level) for level in range(usual - 2, usual + 10)]
    test = partial(judge, episodes=config.test_episodes, seed=run.seed("test"))
    played = [tail ** (point / (_FRONTIER_POINTS - 1)) for point in range(_FRONTIER_POINTS)]
    frontier = [_costs(test(policy.for_tail(each))) for each in played]
    optimum, least = mean_optimum(env)
    results = {
        "base_stock": _costs(test(max(rules, key=lambda rule: trial(rule).cvar.value))),
        "mean_optimum": _costs(test(optimum)),
        "ppo": _costs(test(ppo)),
        "pathwise": frontier[-1],
        "pathwise_mean": frontier[0],
    }
    run.save_table(
        "frontier", dict(zip(map("{:.3g}".format, played), frontier, strict=True)), label="tail"
    )
    run.conclude(f"No policy has a mean cost under {least:.1f}.")

    curve, trade = run.panels(f"Lost sales over {config.days} days", 2)
    worst = f"mean cost of the worst {tail:.0%}"
    for name, logged, color in (("pathwise", history, "C0"), ("ppo", ppo_history, "C1")):
        steps = [each / 1e6 for each in logged["train/env_steps"][1]]
        curve.plot(steps, [-each for each in logged["train/cvar"][1]], color, lw=0.8, label=name)
    curve.set(title="Training", xlabel="million steps", ylabel=worst)
    curve.set_ylim(0.8 * frontier[-1]["cvar"], 1.6 * frontier[-1]["cvar"])
    _draw(trade, frontier, "C0o-", "pathwise, by tail")
    for each, row in zip(played, frontier, strict=True):
        at = row["mean"], row["cvar"]
        trade.annotate(f"{each:.2g}", at, xytext=(4, 5), textcoords="offset points", color="C0")
    for name, style in (("ppo", "C1s"), ("base_stock", "C2^"), ("mean_optimum", "kx")):
        _draw(trade, [results[name]], style, name)
    trade.set(title="Fresh episodes, with 95% intervals", xlabel="mean cost", ylabel=worst)
    low, high = trade.get_ylim()
    trade.set(xmargin=0.1, ylim=(low, high + 0.25 * (high - low)))
    trade.legend(loc="upper center", ncols=2, fontsize="small")
    curve.legend()
    return results
