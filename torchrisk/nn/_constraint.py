"""A limit on a risk, enforced through a Lagrange multiplier."""

import warnings

import torch
from torch import Tensor, nn

from torchrisk._checks import check_number, check_type
from torchrisk._device import on_host
from torchrisk._distributed import mean_over_processes
from torchrisk.nn._base import RiskLoss

_SMOOTHING = 0.1
_TREND_SMOOTHING = 0.005
_SCALE_SMOOTHING = 0.02
_GROSS_VIOLATION = 0.25
_PATIENCE = 1000
_TOLERANCE = 0.05


class Multiplier(nn.Module):
    """The dual side of one constraint, `risk <= limit`. `RiskConstraint` gives the equations."""

    dual: Tensor
    updates: Tensor
    objective_scale: Tensor
    risk_scale: Tensor
    recent: Tensor
    trend: Tensor
    streak: Tensor

    def __init__(self, limit: float, penalty: float, max_multiplier: float) -> None:
        super().__init__()
        self.limit = check_number("limit", limit)
        self.penalty = check_number("penalty", penalty, at_least=0)
        self.max_multiplier = check_number("max_multiplier", max_multiplier, above=0)
        for name in ("dual", "objective_scale", "risk_scale", "recent", "trend"):
            self.register_buffer(name, torch.zeros(()))
        for name in ("updates", "streak"):
            self.register_buffer(name, torch.zeros((), dtype=torch.long))
        self._warned = False

    def _risk_unit(self) -> Tensor:
        unit = self.risk_scale.clamp(min=abs(self.limit))
        return unit.masked_fill(unit == 0, 1)

    def _exchange_rate(self) -> Tensor:
        return self.objective_scale.masked_fill(self.objective_scale == 0, 1) / self._risk_unit()

    def value(self) -> Tensor:
        """The multiplier, in units of objective per unit of risk."""
        return self.dual * self._exchange_rate()

    def coefficient(self) -> Tensor:
        """What multiplies the risk's gradient: the multiplier plus the penalty's slope."""
        augmented = (self.dual + self.penalty * self.recent * (1 + self.dual)).clamp(
            0, self.max_multiplier
        )
        return augmented * self._exchange_rate()

    @torch.no_grad()
    def update(self, objective: Tensor, risk: Tensor, lr: float) -> None:
        """One dual step, given the objective's size and the risk, unless either is not finite."""
        objective, risk = mean_over_processes(torch.stack([objective, risk]).to(self.dual))
        valid = objective.isfinite() & risk.isfinite()

        def assign(state: Tensor, value: Tensor) -> None:
            state.copy_(torch.where(valid, value, state))

        assign(self.updates, self.updates + 1)
        share = 1 / self.updates.to(self.dual.dtype)
        assign(self.objective_scale, self.objective_scale.lerp(objective.abs(), share))
        recently = share.clamp(min=_SCALE_SMOOTHING)
        assign(self.risk_scale, self.risk_scale.lerp(risk.abs(), recently))
        violation = (risk - self.limit) / self._risk_unit()
        # The penalty answers a gross violation. Winding the multiplier up too would overshoot.
        step = lr / (self.recent / _GROSS_VIOLATION).clamp(min=1)
        assign(self.recent, self.recent.lerp(violation, share.clamp(min=_SMOOTHING)))
        assign(self.trend, self.trend.lerp(violation, share.clamp(min=_TREND_SMOOTHING)))
        assign(self.streak, (self.streak + 1) * (self.trend > _TOLERANCE))
        ascent = self.dual + step * violation * (1 + self.dual)
        assign(self.dual, ascent.clamp(0, self.max_multiplier))
        if on_host(self.dual) and self.streak >= _PATIENCE:
            self.warn_if_violated()

    def warn_if_violated(self) -> None:
        if self._warned or self.trend <= _TOLERANCE:
            return
        self._warned = True
        risk = self.limit + float(self.trend * self._risk_unit())
        warnings.warn(
            f"The risk limit is not met: the risk is about {risk:.4g} against limit="
            f"{self.limit:.4g} after {int(self.updates)} steps. The limit may be infeasible; "
            "raise it, or train for longer.",
            stacklevel=2,
        )


class RiskConstraint(nn.Module):
    """Minimise a loss while a risk stays under a limit, in any training loop.

    Each call in training mode takes one dual step, as batch normalisation updates its statistics,
    so no second optimizer is needed. With `v = (risk - limit) / risk_unit`:

        dual <- clamp(dual + dual_lr * (1 + dual) * v, 0, max_multiplier)
        slope = max(0, dual + penalty * (1 + dual) * smoothed v)
        gradient = d objective + slope * unit ratio * d risk

    This is the augmented Lagrangian, with steps that grow with the multiplier so that a large one
    is reached quickly. They shrink in proportion once the smoothed `v` passes 1/4. `risk_unit` is
    the larger of `|limit|` and the recent mean of `|risk|`, and the unit ratio is the running mean
    of `|objective|` over it, so rescaling either signal changes nothing. A limit that stays
    violated for 1,000 steps gives a warning.

    Args:
        risk: The measure to limit. It must reduce to a scalar.
        limit: The most that the risk may be. If the risk has `maximize=True`, the least that it
            may be, in the rewards' own sign.
        dual_lr: The step size of the multiplier.
        penalty: The weight of the quadratic penalty. 0 gives plain dual ascent, which cycles when
            the best policy is randomised.
        max_multiplier: The upper end of the projection, in the scale-free units above.

    Examples:
        >>> from torchrisk import CVaRLoss
        >>> constraint = RiskConstraint(CVaRLoss(0.5), limit=3.0)
        >>> loss = constraint(torch.tensor(1.0), torch.tensor([1.0, 2.0, 3.0, 4.0]))
        >>> constraint.violation
        tensor(0.5000)
    """

    violation: Tensor
    """By how much the last batch's risk was on the wrong side of the limit."""

    def __init__(
        self,
        risk: RiskLoss,
        limit: float,
        *,
        dual_lr: float = 0.02,
        penalty: float = 2.0,
        max_multiplier: float = 100.0,
    ) -> None:
        super().__init__()
        check_type("risk", risk, RiskLoss)
        self.risk = risk
        self.limit = check_number("limit", limit)
        self.dual_lr = check_number("dual_lr", dual_lr, at_least=0)
        self._dual = Multiplier(-limit if risk.maximize else limit, penalty, max_multiplier)
        self.register_buffer("violation", torch.zeros(()), persistent=False)

    @property
    def multiplier(self) -> Tensor:
        """The Lagrange multiplier, in units of objective per unit of risk."""
        return self._dual.value()

    def forward(
        self,
        objective: Tensor,
        samples: Tensor,
        log_prob: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        log_ratio: Tensor | None = None,
    ) -> Tensor:
        """The Lagrangian of the scalar `objective`. The other arguments go to the risk."""
        check_type("objective", objective, Tensor)
        risk = self.risk(samples, log_prob, weights=weights, log_ratio=log_ratio)
        for name, value in (("objective", objective), ("risk", risk)):
            if value.ndim != 0:
                raise ValueError(f"{name} must give a scalar, got shape {list(value.shape)}")
        violation = risk - self._dual.limit
        # The coefficient comes from earlier batches, so its noise is independent of the gradient's.
        coefficient = self._dual.coefficient()
        if self.training:
            self._dual.update(objective.detach(), risk.detach(), self.dual_lr)
        self.violation.copy_(violation.detach())
        # The risk's own parameters, such as a threshold, must learn while the limit is slack too.
        own = [parameter for parameter in self.risk.parameters() if parameter.requires_grad]
        if own and self.training:
            constants = [None if t is None else t.detach() for t in (log_prob, weights, log_ratio)]
            fit = self.risk(
                samples.detach(), constants[0], weights=constants[1], log_ratio=constants[2]
            )
            objective = objective + (fit - fit.detach())
        return objective + coefficient * violation

    def extra_repr(self) -> str:
        return f"limit={self.limit}"
