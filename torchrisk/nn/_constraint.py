"""A limit on a risk, enforced through a Lagrange multiplier."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchrisk._checks import check_number, check_type
from torchrisk._device import at_least_float32, on_host, to_device
from torchrisk._distributed import mean_over_processes, world_size
from torchrisk.nn._base import RiskLoss, refuse_recomputation
from torchrisk.nn._losses import CPTLoss

# Pickles of format 1 look for `Multiplier` here.
from torchrisk.nn._multiplier import Multiplier, mean_distance


def _warn_if_detached(objective: Tensor, *inputs: Tensor | None) -> None:
    if torch.compiler.is_compiling() or not (torch.is_grad_enabled() and objective.requires_grad):
        return
    if not any(each is not None and each.requires_grad for each in inputs):
        warnings.warn(
            "objective has a gradient but samples have none, so the limit has no effect. "
            "Do not detach them, or pass their log_prob.",
            stacklevel=2,
        )


class RiskConstraint(nn.Module):
    """Minimise a loss while a risk stays under a limit, in any training loop.

    Each call in training mode takes one dual step, as batch normalisation updates its statistics,
    so no second optimizer is needed. With `v = (risk - limit) / unit`:

        multiplier <- max(0, multiplier + dual_lr * (rate + multiplier) * v)
        slope = max(0, multiplier + penalty * (rate + multiplier) * smoothed v)
        gradient = d objective + slope * d risk

    This is the augmented Lagrangian: a PI controller (Stooke et al.) whose gains grow with the
    multiplier, so that a large one is reached quickly. Its steps shrink in proportion once the
    smoothed `v` passes 1/4. `unit` is the recent mean distance of the samples from the limit, and
    `rate` is the objective's recent spread over the risk's, fading near the limit. So neither
    signal's origin or unit matters. A limit that stays violated by 5% of `unit` for 1,000 steps
    gives a warning: on an accelerator, at the next `eval()`.

    Args:
        risk: The measure to limit. It must reduce to a scalar.
        limit: The most that the risk may be. If the risk has `maximize=True`, the least that it
            may be, in the rewards' own sign.
        dual_lr: The step size of the multiplier.
        penalty: The weight of the quadratic penalty. 0 gives plain dual ascent, which cycles when
            the best policy is randomised.
        max_multiplier: The upper end of the projection, as a multiple of the highest `rate`.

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
        self.violation = torch.zeros(())

    @property
    def multiplier(self) -> Tensor:
        """The Lagrange multiplier, in units of objective per unit of risk."""
        return self._dual.price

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
        if self.training:
            refuse_recomputation(type(self).__name__)
        risk = self.risk(samples, log_prob, weights=weights, log_ratio=log_ratio)
        for name, value in (("objective", objective), ("risk", risk)):
            if value.ndim != 0:
                raise ValueError(f"{name} must give a scalar, got shape {list(value.shape)}")
        self._dual.follow(risk.device)
        objective = to_device(objective, risk.device)  # A constant is often left on the CPU.
        violation = at_least_float32(risk) - self._dual.limit
        # The coefficient comes from earlier batches, so its noise is independent of the gradient's.
        coefficient = self._dual.coefficient()
        if torch.compiler.is_compiling():
            # The backward pass would recompute it from the updated state, but never redoes a scan.
            coefficient = coefficient.view(1).cumsum(0)[0]
        if self.training:
            _warn_if_detached(objective, samples, log_prob, weights, log_ratio)
            # A prospect, or a caller's own measure such as a variance, is not on the samples' axis.
            apart = (
                isinstance(self.risk, CPTLoss) or type(self.risk).measure is not RiskLoss.measure
            )
            distance = mean_distance(None if apart else self.limit, samples, weights, log_ratio)
            self._step(objective, violation, distance)
        self.violation = violation.detach()
        # The risk's own parameters, such as a threshold, must learn while the limit is slack too.
        own = [parameter for parameter in self.risk.parameters() if parameter.requires_grad]
        if own and self.training:
            constants = [None if t is None else t.detach() for t in (log_prob, weights, log_ratio)]
            fit = self.risk(
                samples.detach(), constants[0], weights=constants[1], log_ratio=constants[2]
            )
            objective = objective + (fit - fit.detach())
        return torch.addcmul(objective, coefficient, violation)

    @torch.no_grad()
    def _step(self, objective: Tensor, excess: Tensor, distance: Tensor) -> None:
        if world_size() > 1:
            values = torch.stack([objective, excess, distance])
            objective, excess, distance = mean_over_processes(values)
        self._dual.update_from_objective(excess, distance, objective, self.dual_lr)
        if on_host(excess):
            self._dual.warn_if_violated(self.limit)

    def train(self, mode: bool = True) -> Self:
        # A step never waits for an accelerator, but a change of mode can afford to.
        if self.training and not mode and not self._dual.state.is_meta:
            self._dual.warn_if_violated(self.limit)
        return super().train(mode)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Format 2's moments of the last few steps, which are measured afresh.
        for key in [key for key in state_dict if key.startswith(prefix + "_exchange.")]:
            del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._modules.pop("_exchange", None)
        if (violation := self._buffers.pop("violation", None)) is not None:  # Formats 1 and 2.
            self.violation = violation

    def extra_repr(self) -> str:
        return f"limit={self.limit}"
