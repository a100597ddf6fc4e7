"""What `evaluate` returns, and how it is made from the totals of episodes."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_number
from torchrisk._device import host_float64
from torchrisk._extras import import_extra
from torchrisk.estimators._diagnostics import FEWEST_TAIL_SAMPLES
from torchrisk.functional import CVaRDistortion
from torchrisk.metrics._asymptotic import doubts_of, estimate_of, warn_of
from torchrisk.metrics._estimate import Estimate
from torchrisk.metrics._influence import Influence, Sample, influence_of
from torchrisk.metrics._intervals import UNBOUNDED, guaranteed_interval
from torchrisk.nn import CVaRLoss

_SAMPLES = ("returns", "costs", "lengths", "baseline_returns")
_BINS = 50


@dataclass(frozen=True, kw_only=True, repr=False)
class Evaluation:
    """How a policy did on fresh whole episodes. It prints as a table.

    Attributes:
        tail: The share of episodes that each CVaR averages.
        mean: The mean return.
        cvar: The mean of the lowest returns.
        cost_cvar: The mean of the highest costs, or None if the environment gave none.
        gain: `cvar` less the baseline's on the same noise, or None without a baseline.
        mean_gain: The same for `mean`.
        baseline_mean: The baseline's own `mean`.
        baseline_cvar: The baseline's own `cvar`.
        env_steps: The steps played, the baseline's included.
        returns: Each episode's total reward, on the CPU.
        costs: Each episode's total cost, or None.
        lengths: Each episode's number of steps.
        baseline_returns: The baseline's total reward in each episode, or None.
    """

    tail: float
    mean: Estimate
    cvar: Estimate
    cost_cvar: Estimate | None = None
    gain: Estimate | None = None
    mean_gain: Estimate | None = None
    baseline_mean: Estimate | None = None
    baseline_cvar: Estimate | None = None
    env_steps: int
    returns: Tensor = field(compare=False)
    costs: Tensor | None = field(compare=False)
    lengths: Tensor = field(compare=False)
    baseline_returns: Tensor | None = field(compare=False)

    @property
    def episodes(self) -> int:
        """How many episodes the policy played."""
        return len(self.returns)

    def verdict(self, limit: float) -> str:
        """Whether the cost's CVaR is within `limit`: "met", "not met" or "too close to tell"."""
        limit = check_number("limit", limit)
        if self.cost_cvar is None:
            raise ValueError("limit needs an environment with costs, and these episodes had none")
        if self.cost_cvar.high <= limit:
            return "met"
        return "too close to tell" if self.cost_cvar.low <= limit else "not met"

    def state_dict(self) -> dict[str, Any]:
        """The report as tensors and numbers, which `torch.load` opens with `weights_only`."""
        state = {name: getattr(self, name) for name in ("tail", "env_steps", *_SAMPLES)}
        return {**state, "confidence": self.mean.confidence}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Evaluation":
        """The report whose `state_dict` this is."""
        return summarise(**state)

    def __repr__(self) -> str:
        worst = f"worst {100 * self.tail:g}%"
        estimates = {
            "mean return": self.mean,
            f"CVaR of return, {worst}": self.cvar,
            f"CVaR of cost, {worst}": self.cost_cvar,
            "baseline's mean": self.baseline_mean,
            "baseline's CVaR": self.baseline_cvar,
            "gain in mean": self.mean_gain,
            "gain in CVaR": self.gain,
        }
        rows = [
            (f"{self.episodes:,} episodes", "value", f"{100 * self.mean.confidence:g}% interval")
        ]
        for name, estimate in estimates.items():
            if estimate is not None:
                value, low, high = estimate._digits()
                rows.append((name, value, f"{low} to {high}"))
        left, right = (max(len(row[column]) for row in rows) for column in range(2))
        return "\n".join(f"{name:<{left}}  {value:>{right}}  {ends}" for name, value, ends in rows)

    def plot(self, ax: Any = None) -> Any:
        """Draw the histogram of the returns with the tail shaded, and the baseline's in outline.

        Returns:
            The matplotlib figure and axes, as a metric's `plot` does.
        """
        if ax is None:
            ax = import_extra("matplotlib.pyplot", "recipes").subplots()[1]
        played = [x for x in (self.returns, self.baseline_returns) if x is not None]
        returns, *baseline = (host_float64(x[x.isfinite()]).sort().values for x in played)
        bins = _bin_edges(torch.cat([returns, *baseline])).numpy()
        worst = returns[: math.ceil(self.tail * len(returns) - 1e-9)]
        ax.hist(returns.numpy(), bins, color="C0", alpha=0.4, label="policy")
        ax.hist(worst.numpy(), bins, color="C3", label=f"its worst {100 * self.tail:g}%")
        ax.axvline(self.cvar.value, color="C3", linestyle="--", label="its CVaR")
        if self.baseline_cvar is not None:
            ax.hist(baseline[0].numpy(), bins, histtype="step", color="0.3", label="baseline")
            ax.axvline(self.baseline_cvar.value, color="0.3", linestyle=":", label="its CVaR")
        ax.set(title=f"CVaR {self.cvar}", xlabel="return", ylabel="episodes")
        ax.legend()
        return ax.figure, ax


def _bin_edges(values: Tensor) -> Tensor:
    """Whole numbers get bins of a whole width, or some bins would hold more of them than others."""
    if not len(values) or not torch.equal(values, values.round()):
        return values.histogram(_BINS).bin_edges
    span = float(values.max() - values.min()) + 1
    width = math.ceil(span / _BINS)
    return values.min() - 0.5 + float(width) * torch.arange(math.ceil(span / width) + 1).double()


def summarise(
    returns: Tensor,
    costs: Tensor | None,
    lengths: Tensor,
    *,
    tail: float,
    baseline_returns: Tensor | None = None,
    confidence: float = 0.95,
    env_steps: int | None = None,
    warn: bool = False,
) -> Evaluation:
    """The report on independent episodes. Row i of `baseline_returns` met the same noise."""
    seen: list[Influence] = []

    def measured(losses: Tensor, share: float) -> tuple[Estimate, Influence]:
        side = influence_of(CVaRLoss(share), Sample(losses))
        seen.append(side)
        estimate = estimate_of(side, confidence=confidence)
        if side.too_few and math.isfinite(side.value):
            # However few the episodes, they can show that a tail is bad, but not that it is good.
            low, _ = guaranteed_interval(losses, CVaRDistortion(share), confidence, UNBOUNDED)
            estimate = replace(estimate, low=low)
        return estimate, side

    found: dict[str, Any] = {}
    for name, gain, share in (("mean", "mean_gain", 1.0), ("cvar", "gain", tail)):
        estimate, own = measured(-host_float64(returns), share)
        found[name] = -estimate
        if baseline_returns is not None:
            estimate, other = measured(-host_float64(baseline_returns), share)
            found[f"baseline_{name}"] = -estimate
            found[gain] = estimate_of(other, own, confidence=confidence, paired=True)
    if costs is not None:
        found["cost_cvar"], _ = measured(host_float64(costs), tail)
    if warn:
        # Episodes are independent, and often have a worst outcome that many of them share.
        doubts = [doubts_of(side)._replace(independence=1.0, tied=False) for side in seen]
        fewest = math.ceil(FEWEST_TAIL_SAMPLES / tail - 1e-9)
        enough = f"at least {fewest:,}" if len(returns) < fewest else "more"
        warn_of(doubts, f"Play {enough} episodes.")
    for name, samples in zip(_SAMPLES, (returns, costs, lengths, baseline_returns), strict=True):
        found[name] = None if samples is None else samples.detach().to("cpu", copy=True)
    steps = int(found["lengths"].sum()) if env_steps is None else int(env_steps)
    return Evaluation(tail=float(tail), env_steps=steps, **found)
