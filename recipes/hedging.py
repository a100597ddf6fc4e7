"""A neural hedge of a short call under transaction costs, against the Black-Scholes delta."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.envs import Env, Noise, Transition
from torchrisk.experiment import Results, Run
from torchrisk.rollout import evaluate, rollout
from torchrisk.training import CVaRPathwise

STRIKE, DAILY_VOLATILITY = 100.0, 0.2 / math.sqrt(250)
_PATHS_SHOWN = 2000


@dataclass(frozen=True)
class Config:
    """The recipe's options. The stock and the strike are both 100, and there is no interest.

    Args:
        tail: The share of worst paths.
        cost: The cost of a trade, as a share of its value.
        days: Days to expiry, with one trade on each.
        steps: Adam steps.
        paths: Simulated paths a step.
        test_paths: Fresh paths for the results.
    """

    tail: float = 0.05
    cost: float = 0.005
    days: int = 30
    steps: int = 400
    paths: int = 512
    test_paths: int = 200_000


QUICK = {"steps": 5, "paths": 256, "test_paths": 2000, "days": 10}


def black_scholes(price: Tensor, days: Tensor) -> tuple[Tensor, Tensor]:
    """The call's value and delta."""
    spread = (DAILY_VOLATILITY * days.sqrt()).clamp(min=1e-9)
    moneyness = (price / STRIKE).log() / spread + spread / 2
    delta = torch.special.ndtr(moneyness)
    return price * delta - STRIKE * torch.special.ndtr(moneyness - spread), delta


class ShortCall(Env):
    """The action is the stock to hold. The call is marked to market, so rewards are daily profits.

    The state is the call's delta, the stock held, the stock's price, the call's and the days left.
    """

    action_bounds = ([0.0], [1.0])

    def __init__(self, days: int, cost: float) -> None:
        super().__init__(horizon=days)
        self.cost = cost

    def _state(self, held: Tensor, price: Tensor, days: Tensor) -> Tensor:
        value, delta = black_scholes(price, days)
        return torch.stack([delta, held, price, value, days], 1)

    def reset(self, noise: Noise) -> Tensor:
        held = torch.zeros(noise.batch_size, device=self.device)
        return self._state(held, held + STRIKE, held + self.horizon)

    def observe(self, state: Tensor) -> Tensor:
        return state[:, :2]

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        # The market does not depend on the hedge, and needs no gradient.
        held, wanted, (price, value, days) = state[:, 1], action[:, 0], state[:, 2:].detach().T
        moved = price * (DAILY_VOLATILITY * noise.normal() - DAILY_VOLATILITY**2 / 2).exp()
        state = self._state(wanted, moved, days - 1)
        profit = wanted * (moved - price) - (state[:, 3] - value)
        return Transition(state, profit - self.cost * price * (wanted - held).abs(), days <= 1)


def delta_hedge(observation: Tensor) -> Tensor:
    return observation[:, :1]


def main(config: Config, run: Run) -> Results:
    if config.days < 1:
        raise ValueError(f"days must be at least 1, got {config.days}")
    env, tail = ShortCall(config.days, config.cost), config.tail
    torch.manual_seed(run.seed("network"))
    policy = env.make_policy()
    module = CVaRPathwise(
        env, policy, tail=tail, episodes=config.paths, validation_episodes=0, seed=run.seed("train")
    )
    history = run.fit("pathwise", module, config.steps)

    report = evaluate(
        env,
        policy,
        baseline=delta_hedge,
        tail=tail,
        episodes=config.test_paths,
        seed=run.seed("test"),
        quiet=True,
    )
    assert report.baseline_mean is not None
    assert report.baseline_cvar is not None
    assert report.baseline_returns is not None
    results = {
        "delta": {"mean": -report.baseline_mean.value, "cvar": -report.baseline_cvar.value},
        "cvar": {"mean": -report.mean.value, "cvar": -report.cvar.value},
    }
    run.conclude(f"The network lowers the CVaR of the loss by {report.gain}.")

    curve, spread, holdings = run.panels(f"Hedging a short call at a cost of {config.cost:.1%}", 3)
    curve.axhline(results["delta"]["cvar"], c="C0", label="delta")
    curve.plot(
        [steps / 1e6 for steps in history["train/env_steps"][1]],
        [-value for value in history["train/cvar"][1]],
        "C1",
        label="cvar",
    )
    curve.set(title="Training", xlabel="million days", ylabel=f"mean loss of the worst {tail:.0%}")
    curve.set_ylim(0, 2 * results["delta"]["cvar"])
    for name, returns in (("delta", report.baseline_returns), ("cvar", report.returns)):
        spread.hist(-returns, 100, alpha=0.6, density=True, label=name)
    spread.set(title="Fresh paths", xlabel="loss, after the premium", ylabel="density")

    with torch.no_grad():
        paths = rollout(env, policy, _PATHS_SHOWN, seed=run.seed("paths"), record=True).trajectories
    assert paths is not None
    (delta, _, price, *_), held = (x[:, config.days // 2].T for x in (paths.states, paths.actions))
    holdings.plot(price.sort().values, delta.sort().values, label="delta", zorder=3)
    holdings.plot(price, held[0], ".", ms=2, label="cvar")
    holdings.set(title="Halfway to expiry", xlabel="stock price", ylabel="stock held")
    for axes in (curve, spread, holdings):
        axes.legend()
    return results
