"""Criteria that teach a model to forecast VaR and CVaR, and an output layer for them."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torchrisk._checks import check_choice, check_count, check_type, warn_if_confidence_level
from torchrisk._device import at_least_float32, on_host
from torchrisk.functional._batch import check_inputs, check_weights
from torchrisk.functional._scores import check_forecast_tail, fz0_score, pinball_score


class _ForTails(nn.Module):
    def __init__(self, tail: float | Sequence[float], maximize: bool) -> None:
        super().__init__()
        check_type("maximize", maximize, bool)
        given = tail.tolist() if hasattr(tail, "tolist") else tail
        self._several = isinstance(given, list | tuple)
        self._tails = tuple(map(check_forecast_tail, given if self._several else [given]))  # type: ignore[arg-type]
        if not self._tails:
            raise ValueError(f"tail must hold at least one number, got {tail!r}")
        warn_if_confidence_level(self, max(self._tails))
        self.tail = self._tails if self._several else self._tails[0]
        self.maximize = maximize

    def extra_repr(self) -> str:
        return f"tail={self.tail}" + (", maximize=True" if self.maximize else "")


class _ForecastLoss(_ForTails):
    def __init__(
        self,
        tail: float | Sequence[float],
        *,
        maximize: bool = False,
        reduction: Literal["mean", "sum", "none"] = "mean",
    ) -> None:
        super().__init__(tail, maximize)
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.reduction = reduction

    def _as_losses(
        self, losses: Tensor, weights: Tensor | None, **forecasts: Tensor
    ) -> list[Tensor]:
        """The forecasts and then the outcomes, with a last dimension of tails, and 1 if masked."""
        check_inputs("losses", losses, weights=weights)
        shape = [*losses.shape, len(self._tails)] if self._several else list(losses.shape)
        for name, forecast in forecasts.items():
            check_inputs(name, forecast)
            if list(forecast.shape) != shape:
                raise ValueError(
                    f"{name} must have the shape of losses{' and then of tail' * self._several}, "
                    f"{shape}, got {list(forecast.shape)}"
                )
        given = [f if self._several else f[..., None] for f in forecasts.values()]
        given.append(losses[..., None].expand_as(given[0]))
        given = [-at_least_float32(x) if self.maximize else at_least_float32(x) for x in given]
        if weights is None:
            return given
        check_weights(weights)
        return [x.masked_fill(weights[..., None] == 0, 1) for x in given]

    def _reduce(
        self, score: Callable[..., Tensor], inputs: list[Tensor], weights: Tensor | None
    ) -> Tensor:
        by_tail = [score(*(x[..., i] for x in inputs), tail) for i, tail in enumerate(self._tails)]
        scores = torch.stack(by_tail, -1)
        if weights is not None:
            # Where reading values back would stall the device, bad weights give NaN instead.
            weights = weights.to(scores.dtype).masked_fill(weights < 0, math.nan)
            if self.reduction == "mean":
                weights = weights / weights.mean().clamp(min=torch.finfo(scores.dtype).tiny)
            scores = scores * weights[..., None]
        if self.reduction == "none":
            return scores if self._several else scores[..., 0]
        return scores.mean() if self.reduction == "mean" else scores.sum()


class VaRForecastLoss(_ForecastLoss):
    """The pinball score, whose expectation is least when the forecast `v` is the VaR of `y`.

        (1 - tail) * max(y - v, 0) + tail * max(v - y, 0)

    Args:
        tail: The share of worst outcomes, below 1. With several, forecasts have a last dimension
            with one entry for each.
        maximize: Whether outcomes and forecasts are returns, whose low end is the bad one.
        reduction: As in torch's criteria. `"mean"` divides by the sum of the weights, and is 0 if
            all are 0.

    Examples:
        >>> VaRForecastLoss(0.25, reduction="none")(torch.ones(2), torch.tensor([0.0, 3.0]))
        tensor([0.2500, 1.5000])
    """

    def forward(self, var: Tensor, losses: Tensor, weights: Tensor | None = None) -> Tensor:
        """Score the forecasts. `weights` has the shape of `losses`, and 0 masks an outcome."""
        return self._reduce(pinball_score, self._as_losses(losses, weights, var=var), weights)


class CVaRForecastLoss(_ForecastLoss):
    """The FZ0 score, whose expectation is least when `v` and `e` are the VaR and CVaR of `y`.

        (v + max(y - v, 0) / tail) / e + log(e) - 1

    CVaR has no score without its VaR. A change of unit adds a constant to this one, so series of
    any size can share a model. It needs `e > 0`, or `e < 0` with `maximize`, which `ForecastHead`
    ensures. Any other `e` is an error on the CPU, and gives NaN on an accelerator.

    Args:
        tail: The share of worst outcomes, below 1. With several, forecasts have a last dimension
            with one entry for each.
        maximize: Whether outcomes and forecasts are returns, whose low end is the bad one.
        reduction: As in `VaRForecastLoss`.

    Examples:
        >>> CVaRForecastLoss(0.25)(torch.tensor(0.5), torch.tensor(1.0), torch.tensor(2.0))
        tensor(5.5000)
    """

    def forward(
        self, var: Tensor, cvar: Tensor, losses: Tensor, weights: Tensor | None = None
    ) -> Tensor:
        """Score the forecasts. `weights` has the shape of `losses`, and 0 masks an outcome."""
        inputs = self._as_losses(losses, weights, var=var, cvar=cvar)
        if on_host(cvar) and (outside := inputs[1] <= 0).any():
            side, sign = ("negative with maximize=True", -1) if self.maximize else ("positive", 1)
            raise ValueError(
                f"cvar must be {side}, got {sign * inputs[1][outside][0].item():g}. End the model "
                "with ForecastHead. If the true CVaR has that sign, subtract a typical value from "
                "the outcomes; if they are returns, mind maximize."
            )
        return self._reduce(fz0_score, inputs, weights)


class ForecastHead(_ForTails):
    """A linear output layer that gives `(var, cvar)`, with `cvar` beyond both `var` and 0.

    It starts at a standard normal's forecasts. So standardise the outcomes, or multiply both
    outputs by a positive scale, such as the recent volatility.

    Args:
        in_features: The size of the input's last dimension, which the outputs lack.
        tail: The loss's. With several, the outputs have a last dimension with one entry for each,
            and a thinner tail's forecasts are never the milder.
        maximize: The loss's.

    Examples:
        >>> var, cvar = ForecastHead(8, [0.05, 0.01])(torch.randn(100, 8))
        >>> var.shape, bool((cvar > var).all())
        (torch.Size([100, 2]), True)
    """

    def __init__(
        self, in_features: int, tail: float | Sequence[float], *, maximize: bool = False
    ) -> None:
        super().__init__(tail, maximize)
        widest_first, normal = sorted(self._tails, reverse=True), NormalDist()
        self._places = [widest_first.index(tail) for tail in self._tails]
        var = [-normal.inv_cdf(tail) for tail in widest_first]
        gaps = [normal.pdf(v) / tail - max(v, 0) for v, tail in zip(var, widest_first, strict=True)]
        self.linear = nn.Linear(check_count("in_features", in_features), 2 * len(var))
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
            self.linear.bias.copy_(torch.tensor([*var, *(math.log(math.expm1(g)) for g in gaps)]))

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The forecasts of VaR and CVaR."""
        var, gap = at_least_float32(self.linear(features)).chunk(2, -1)
        cvar = var.relu() + softplus(gap) + torch.finfo(gap.dtype).eps
        pair = torch.stack([var, cvar])
        if self._several:
            ordered = pair.sort(-1).values
            pair = torch.stack([ordered[..., place] for place in self._places], -1)
        else:
            pair = pair[..., 0]
        pair = -pair if self.maximize else pair
        return pair[0], pair[1]
