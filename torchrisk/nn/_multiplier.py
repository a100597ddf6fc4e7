"""The Lagrange multiplier of a limit on a risk, and the units in which it moves."""

import warnings
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._checks import check_number
from torchrisk._device import at_least_float32, to_device, wide_dtype
from torchrisk._running import RunningMoments, Stateful

_WINDOW, _SMOOTHING, _PATIENCE = 50, 0.1, 1000
# Violations, in units: the least that shows, tolerable, near the limit, gross, and not believed.
_LEAST, _TOLERANCE, _NEAR, _GROSS, _WILD = 0.01, 0.05, 0.1, 0.25, 1000.0
# The probe's growth in a step, and its range. The top is lower for an objective that never varied.
_GROWTH, _LEAST_PROBE, _MOST_PROBE, _MOST_BLIND_PROBE = 0.07, 1e-9, 1e12, 100.0

Exchange = nn.Module  # Pickles of format 2 hold one, which `RiskConstraint` drops.


def mean_distance(
    point: float | None,
    samples: Tensor,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
) -> Tensor:
    """The samples' mean distance from a point or their mean. One that is not finite adds 0."""
    samples = at_least_float32(samples.detach())
    if log_ratio is not None:
        ratio = at_least_float32(log_ratio.detach()).exp()
        weights = ratio if weights is None else ratio * weights

    def mean(values: Tensor) -> Tensor:
        if weights is None:
            return values.nan_to_num(0, 0, 0).mean()
        mass = weights.detach().to(values.dtype)
        return ((values * mass).nan_to_num(0, 0, 0).sum() / mass.nansum()).nan_to_num(0)

    return mean((samples - (mean(samples) if point is None else point)).abs())


@dataclass
class _State:
    """What a multiplier keeps, beside its running moments.

    Attributes:
        price: The multiplier, in units of objective per unit of risk.
        coefficient: The multiplier plus the penalty's slope.
        recent: The violation in units, smoothed over about 10 steps.
        streak: For how many steps the window's mean violation has been intolerable.
        highest: The highest rate so far. A rate is a rough size for the multiplier.
        probe: A trial worth of one unit of risk, for an objective whose values tell too little.
        peak: The highest smoothed excess so far.
    """

    price: Tensor
    coefficient: Tensor
    recent: Tensor
    streak: Tensor
    highest: Tensor
    probe: Tensor
    peak: Tensor


class Multiplier(Stateful):
    """The dual side of one constraint, `risk <= limit`. `RiskConstraint` gives the equations.

    Every process must give it the same values. The first two updates only measure, since either
    could be wild, and one whose risk is not finite changes nothing.

    Args:
        limit: The most that the risk may be.
        penalty: The augmented Lagrangian's weight.
        max_multiplier: The cap, as a multiple of the highest rate.
        pace: How many ordinary steps an update stands for.

    Attributes:
        moments: Those of the excess, of the distance, whose mean is the unit, and of the worth or
            the objective.
    """

    state: Tensor

    def __init__(
        self, limit: float, penalty: float, max_multiplier: float, *, pace: float = 1.0
    ) -> None:
        super().__init__()
        self.pace = pace
        self.limit = check_number("limit", limit)
        self.penalty = check_number("penalty", penalty, at_least=0)
        self.max_multiplier = check_number("max_multiplier", max_multiplier, above=0)
        wide = wide_dtype(torch.get_default_device())
        self.register_buffer("state", torch.zeros(len(fields(_State)), dtype=wide))
        self.moments = RunningMoments((3,), window=round(_WINDOW / pace))
        self._warned = False

    @property
    def price(self) -> Tensor:
        """The multiplier, in units of objective per unit of risk."""
        return self.state[0].to(torch.get_default_dtype(), copy=True)

    def coefficient(self) -> Tensor:
        """What multiplies the risk's gradient: the multiplier plus the penalty's slope."""
        return self.state[1].to(torch.get_default_dtype(), copy=True)

    def saturation(self) -> Tensor:
        """The multiplier as a share of the most that it may be."""
        state = _State(*self.state.unbind())
        most = self.max_multiplier * self._or_conventional(state.highest)
        return (state.price / most).nan_to_num().clamp(max=1)

    def _or_conventional(self, rate: Tensor) -> Tensor:
        """An objective that has never varied is taken to be in units of 1."""
        return torch.where(rate > 0, rate, 1 / self.moments.location[1])

    @torch.no_grad()
    def update(self, excess: Tensor, distance: Tensor, worth: Tensor, lr: float) -> None:
        """One dual step, for a caller that knows the objective's spread.

        Args:
            excess: The risk less the limit.
            distance: The samples' mean distance from the limit.
            worth: The objective's spread in this batch. The highest rate counts, since a
                policy that settles on one route has none left.
            lr: The step size.
        """
        state, violation, lately, _, believed = self._observe(excess, distance, worth)
        _, unit, worth = self.moments.location
        state.highest = state.highest.maximum(worth / unit)
        rate = self._or_conventional(state.highest)
        self._step(state, violation, lately, believed, rate, rate, lr)

    @torch.no_grad()
    def update_from_objective(
        self, excess: Tensor, distance: Tensor, objective: Tensor, lr: float
    ) -> None:
        """One dual step, in which a unit of risk is worth the objective's spread over the risk's.

        An objective at its own optimum does not spread until it is pushed. So while the risk is
        over the limit and has yet to fall, and the objective moves smoothly if at all, a probe
        pushes ever harder, as the method of multipliers raises its penalty.
        """
        state, violation, lately, noise, believed = self._observe(excess, distance, objective)
        unit, spread = self.moments.location[1], self.moments.scale[2]
        noise = noise.clamp(min=_LEAST)
        worth, constant = spread / noise, spread == 0

        excess = state.recent * unit
        # A constant objective leaves the risk to some other term, so a fall proves nothing.
        peak = torch.addcmul(state.peak, state.peak, constant, value=-0.05).maximum(excess)
        stalled = torch.addcmul(peak, noise, unit, value=-2) < excess
        # A jump's square averages 2 for noise (von Neumann's ratio), and is near 0 if smooth.
        latest, before = self.moments.history[:2, 1, 2]
        jump = ((latest - before) / spread).nan_to_num()
        growth = torch.addcmul(stalled, jump, jump, value=-1).clamp(min=-2)
        growth.masked_fill_(state.recent <= noise, -2)
        probe = torch.addcmul(state.probe, state.probe, growth, value=_GROWTH)
        probe = probe.add(worth, alpha=_GROWTH / 100).clamp(_LEAST_PROBE, _MOST_PROBE)
        probe = torch.where(constant, probe.clamp(max=_MOST_BLIND_PROBE), probe)

        rate = worth.maximum(probe) / unit
        state.highest, state.probe, state.peak = state.highest.maximum(rate), probe, peak
        self._step(state, violation, lately, believed, rate, state.highest, lr)

    def _observe(
        self, excess: Tensor, distance: Tensor, other: Tensor
    ) -> tuple[_State, Tensor, Tensor, Tensor, Tensor]:
        """Take in a step's measurements.

        It returns the state with a new `recent`; the violation in units, with its running mean and
        scale; and whether it is to be believed.
        """
        gap = excess.abs()
        values = torch.stack([excess, distance.maximum(gap), other, gap])
        values = to_device(values, self.state.device).to(self.state.dtype)
        zeros = values[:3] - values[:3]  # NaN where a value is not finite, which leaves it out.
        self.moments.add(zeros + 1, values[:3], zeros)
        state, (location, scale, count) = _State(*self.state.unbind()), self.moments.estimate
        excesses = torch.stack([values[0], location[0], scale[0], values[3]])
        violation, lately, noise, gap = excesses / location[1]
        state.recent = state.recent.lerp(violation, self.pace * _SMOOTHING)
        return state, violation, lately, noise, (gap < _WILD) & (count[0] >= 3)

    def _step(
        self,
        state: _State,
        violation: Tensor,
        lately: Tensor,
        believed: Tensor,
        rate: Tensor,
        highest: Tensor,
        lr: float,
    ) -> None:
        # Near the limit the rate fades. The penalty's noise would exceed a small multiplier and,
        # cut off at 0, push one way only.
        fade = lately.abs().clamp(_NEAR / 100, _NEAR)
        size = torch.addcmul(state.price, rate, fade, value=1 / _NEAR)
        # The penalty answers a gross violation. Winding the multiplier up too would overshoot.
        step = violation / state.recent.clamp(min=_GROSS)
        price = torch.addcmul(state.price, size, step, value=lr * _GROSS)
        coefficient = torch.addcmul(price, size, state.recent, value=self.penalty)
        violated = lately > _TOLERANCE
        streak = torch.addcmul(violated, violated, state.streak)
        new = torch.stack(
            [price, coefficient, state.recent, streak, state.highest, state.probe, state.peak]
        )
        new[:2].clamp_(min=0).clamp_(max=self.max_multiplier * highest)
        torch.where(believed, new, self.state, out=self.state)

    def warn_if_violated(self, limit: float) -> None:
        """Warn once, of `limit` as the caller gave it, if it has long been violated."""
        if self._warned or _State(*self.state.unbind()).streak < _PATIENCE:
            return
        self._warned = True
        warnings.warn(
            f"The risk limit is not met: the risk is about {float(self.moments.location[0]):.3g} "
            f"beyond limit={limit:g}. The limit may be infeasible; loosen it, or train for longer.",
            stacklevel=3,
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "recent" in state_dict:
            keys = [key for key in state_dict if key.startswith(prefix)]
            stored = {key.removeprefix(prefix): state_dict.pop(key) for key in keys}
            state_dict.update(self._migrated(stored).state_dict(prefix=prefix))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"pace": 1.0, **state})
        if "recent" in self._buffers:
            new = self._migrated(dict(state["_buffers"]))
            self._buffers, self._modules = new._buffers, new._modules

    def _migrated(self, stored: dict[str, Tensor]) -> "Multiplier":
        """From formats 1 and 2: the same multiplier and slope, with moments to measure afresh."""
        old = {name: float(value) for name, value in stored.items()}
        if "dual" in old:  # Format 1 measured in absolute values.
            unit = max(old["risk_scale"], abs(self.limit)) or 1.0
            rate = (old["objective_scale"] or 1.0) / unit
            old.update(price=old["dual"] * rate, rate=rate, unit=unit)
            old["highest_rate"] = rate * (old["updates"] > 0)
        price, recent, unit, highest = (old[k] for k in ("price", "recent", "unit", "highest_rate"))
        coefficient = price + self.penalty * recent * (old["rate"] + price)
        coefficient = min(max(coefficient, 0), self.max_multiplier * highest)
        new = Multiplier(self.limit, self.penalty, self.max_multiplier, pace=self.pace)
        values = price, coefficient, recent, old["streak"], highest, 0, 0
        new.state.copy_(new.state.new_tensor(values))
        new.moments.location.copy_(new.state.new_tensor([old["trend"] * unit, unit, 0]))
        return new.to(stored["recent"].device)
