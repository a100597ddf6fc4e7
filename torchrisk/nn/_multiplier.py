"""The Lagrange multiplier of a limit on a risk, and the units in which it moves."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._checks import check_number
from torchrisk._device import at_least_float32

_SMOOTHING = 0.1
_UNIT_SMOOTHING = 0.02
_TREND_SMOOTHING = 0.005
_GROSS_VIOLATION = 0.25
_PATIENCE = 1000
_TOLERANCE = 0.05
_NEAR, _LEAST_GAIN = 0.1, 0.01
_LEAST_MOVE = 0.02
_LEAST_PROBE, _MOST_PROBE = 1e-12, 1e12


def distance_from(
    point: float | None,
    samples: Tensor,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The finite samples' weighted distances from a point or their mean, and weights, summed."""
    samples = at_least_float32(samples.detach())
    mass = torch.ones_like(samples) if weights is None else weights.detach().to(samples)
    if log_ratio is not None:
        mass = mass * at_least_float32(log_ratio.detach()).exp()
    live = samples.isfinite() & (mass > 0)
    samples, mass = torch.where(live, samples, 0), torch.where(live, mass, 0)
    total = mass.sum()
    centre = _ratio((mass * samples).sum(), total) if point is None else point
    return (mass * (samples - centre).abs()).sum(), total


def overwrite(state: Tensor, value: Tensor) -> None:
    """Through a view, since `torch.compile` drops a direct write to a float64 scalar on the CPU."""
    state.view(-1).copy_(value)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0)


class _Statistics(nn.Module):
    """Running statistics, which move only on finite values and never in half precision."""

    def _assign(self, valid: Tensor, **values: Tensor) -> None:
        for name, value in values.items():
            state = getattr(self, name)
            overwrite(state, torch.where(valid, value, state))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def keep_precision(state: Tensor) -> Tensor:
            moved = fn(state)
            halved = moved.dtype in (torch.float16, torch.bfloat16)
            return state.to(moved.device) if halved else moved

        return super()._apply(keep_precision, recurse)


class Multiplier(_Statistics):
    """The dual side of one constraint, `risk <= limit`. `RiskConstraint` gives the equations.

    Attributes:
        pace: How many ordinary steps an update stands for.
        price: The multiplier, in units of objective per unit of risk.
        rate: A rough size for it, from which it starts to grow.
        gain: The share of the caller's rough size that `rate` is.
        unit: The risk's unit, in which `recent`, `lately` and `trend` are the violation, smoothed
            over about 10, 50 and 200 steps.
    """

    pace = 1.0
    price: Tensor
    rate: Tensor
    gain: Tensor
    highest_rate: Tensor
    unit: Tensor
    recent: Tensor
    lately: Tensor
    trend: Tensor
    updates: Tensor
    streak: Tensor

    def __init__(
        self, limit: float, penalty: float, max_multiplier: float, *, pace: float = 1.0
    ) -> None:
        super().__init__()
        self.pace = pace
        self.limit = check_number("limit", limit)
        self.penalty = check_number("penalty", penalty, at_least=0)
        self.max_multiplier = check_number("max_multiplier", max_multiplier, above=0)
        for name in ("price", "rate", "highest_rate", "unit", "recent", "lately", "trend"):
            self.register_buffer(name, torch.zeros(()))
        for name in ("updates", "streak"):
            self.register_buffer(name, torch.zeros((), dtype=torch.long))
        self.register_buffer("gain", torch.ones(()))
        self._warned = False

    def _moved(self, violation: Tensor) -> Tensor:
        moved = self.price + violation * (self.rate + self.price)
        return moved.clamp(min=0).minimum(self.max_multiplier * self.highest_rate)

    def saturation(self) -> Tensor:
        """The multiplier as a share of the most that it may be."""
        return _ratio(self.price, self.max_multiplier * self.highest_rate).clamp(max=1)

    def coefficient(self) -> Tensor:
        """What multiplies the risk's gradient: the multiplier plus the penalty's slope."""
        return self._moved(self.penalty * self.recent)

    def _next_gain(self, lr: float) -> Tensor:
        """Near the limit, bring the rate down to twice the multiplier.

        The penalty's noise would otherwise exceed a small multiplier. Cut off at 0, it would push
        one way only, and hold the risk short of the limit.
        """
        pull = (2 * _ratio(self.price, self.rate) - 1).clamp(max=1) * (self.lately.abs() < _NEAR)
        growth = lr / 4 * pull + self.pace * _SMOOTHING / 2 * (self.lately > _NEAR)
        return (self.gain * growth.exp()).clamp(_LEAST_GAIN, 1)

    @torch.no_grad()
    def update(self, excess: Tensor, distance: Tensor, worth: Tensor, lr: float) -> None:
        """One dual step, unless a value is not finite. Every process must give the same values.

        Args:
            excess: The risk less the limit.
            distance: The samples' mean distance from the limit.
            worth: Roughly how much of the objective one unit of risk is worth.
            lr: The step size.
        """
        excess, distance, worth = (each.to(self.price) for each in (excess, distance, worth))
        valid = (excess + distance + worth).isfinite()
        # Each running mean starts as a plain one.
        share = 1 / (self.updates + 1).to(self.price)
        fast, medium, slow = (
            share.clamp(min=self.pace * smoothing)
            for smoothing in (_SMOOTHING, _UNIT_SMOOTHING, _TREND_SMOOTHING)
        )
        unit = self.unit.lerp(distance.maximum(excess.abs()), medium)
        # A unit that grew with this batch would discount the rare large violations.
        settled = (share < medium) & (unit < 2 * self.unit)
        violation = _ratio(excess, torch.where(settled, self.unit, unit))
        rate, gain = _ratio(worth, unit), self._next_gain(lr)
        highest = self.highest_rate.maximum(rate)
        self._assign(valid, unit=unit, rate=gain * rate, gain=gain, highest_rate=highest)
        # The penalty answers a gross violation. Winding the multiplier up too would overshoot.
        step = lr / (self.recent / _GROSS_VIOLATION).clamp(min=1)
        trend = self.trend.lerp(violation, slow)
        self._assign(
            valid,
            price=self._moved(step * violation),
            recent=self.recent.lerp(violation, fast),
            lately=self.lately.lerp(violation, medium),
            trend=trend,
            streak=(self.streak + 1) * (trend > _TOLERANCE),
            updates=self.updates + 1,
        )

    def warn_if_violated(self, limit: float, *, patient: bool = False) -> None:
        """Warn once, of `limit` as the caller gave it. If `patient`, only after a long while."""
        if patient and (self.streak < _PATIENCE or self.lately <= _TOLERANCE):
            return
        if self._warned or self.trend <= _TOLERANCE:
            return
        self._warned = True
        warnings.warn(
            f"The risk limit is not met: the risk is about {float(self.trend * self.unit):.3g} "
            f"beyond limit={limit:g}. The limit may be infeasible; loosen it, or train for longer.",
            stacklevel=3,
        )

    def _migrate(self, state: dict[str, Any], prefix: str) -> None:
        """Format 1 measured in absolute values. Keep its multiplier, and measure afresh."""
        if prefix + "dual" not in state:
            return
        names = ("dual", "objective_scale", "risk_scale")
        dual, size, unit = (at_least_float32(state.pop(prefix + name)) for name in names)
        unit = unit.clamp(min=abs(self.limit))
        unit = unit.masked_fill(unit == 0, 1)
        rate = size.masked_fill(size == 0, 1) / unit
        new = {"price": dual * rate, "rate": rate, "unit": unit, "lately": 0 * unit}
        new["highest_rate"] = rate * (state[prefix + "updates"] > 0)
        new["gain"] = torch.ones_like(unit)
        new["updates"] = torch.zeros_like(state[prefix + "updates"])
        state.update({prefix + name: value for name, value in new.items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self._migrate(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._migrate(self._buffers, "")


class Exchange(_Statistics):
    """How much of an objective a unit of risk is worth, judged from their values alone.

    It is the ratio of how far the two have strayed from their running means. An objective that
    starts at its own optimum has not strayed, and will not until it is pushed. So while the risk
    is over the limit and has yet to fall, and the objective moves smoothly if at all, a probe
    pushes ever harder.

    Attributes:
        last: The latest objective and excess of the risk. The next three are pairs too.
        lead: How far they were above their running means.
        spread: The mean size of `lead`.
        jump: The mean size of their changes from one call to the next.
        worst: The highest smoothed violation since the limit was last met, or infinity once the
            risk has fallen from it.
    """

    last: Tensor
    lead: Tensor
    spread: Tensor
    jump: Tensor
    worst: Tensor
    probe: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("last", "lead", "spread", "jump"):
            self.register_buffer(name, torch.zeros(2))
        for name in ("worst", "probe"):
            self.register_buffer(name, torch.zeros(()))

    @torch.no_grad()
    def update(self, values: Tensor, dual: Multiplier, *, movable: bool) -> Tensor:
        """Take in the objective and the excess. The objective is `movable` if it has a gradient."""
        values = values.to(self.last)
        share = (1 / (dual.updates + 1).to(values)).clamp(min=_UNIT_SMOOTHING)
        change = values - self.last
        lead = (1 - share) * (self.lead + change)
        spread = self.spread.lerp(lead.abs(), share)
        rounding = 2 * torch.finfo(values.dtype).eps * values.abs()
        jump = self.jump.lerp((change.abs() - rounding).relu() * (dual.updates > 0), share)
        # Over the first few calls, the risk may have stayed put by chance.
        worth = spread[0] / _ratio(spread[1], dual.unit).clamp(min=share / 2)

        violation = dual.recent * dual.unit
        fell = self.worst - violation > (2 * jump[1]).maximum(_LEAST_MOVE * dual.unit)
        over = (violation > 0) & (dual.updates >= 1 / _SMOOTHING)
        worst = torch.where(over, self.worst.maximum(violation).masked_fill(fell, torch.inf), 0)
        # The push can grow fast until the objective first feels it.
        unfelt = (jump[0] == 0) & (spread[0] <= rounding[0] / 2)
        growth = torch.where(unfelt, 1.5, 1 + 0.05 * (jump[0] <= spread[0] / 2))
        probe = (self.probe * growth).maximum(worth / 100)
        probe = (over & ~fell) * probe.clamp(_LEAST_PROBE, _MOST_PROBE if movable else 1.0)
        self._assign(
            values.isfinite().all(),
            last=values,
            lead=lead,
            spread=spread,
            jump=jump,
            worst=worst,
            probe=probe,
        )
        return worth.maximum(probe)
