"""What every loss module shares: signs, shapes, synchronisation and the two gradients."""

import warnings

import torch
from torch import Tensor, nn

from torchrisk._checks import check_type
from torchrisk._device import at_least_float32
from torchrisk._distributed import gather_optional
from torchrisk.functional._batch import Batch, Dim, check_inputs, flatten, make_batch, restore_dims


class ThinTailWarning(UserWarning):
    """The tail holds less than one sample of the batch, so the loss is the batch's maximum."""


class RiskLoss(nn.Module):
    """Base class of the risk losses. Each returns a number to minimise.

    Args:
        maximize: Whether the samples are rewards rather than losses.
        dim: The dimension or dimensions to reduce. None reduces all of them.
        keepdim: Whether reduced dimensions stay, with size 1.
        sync_dist: Whether to take the risk of all processes' samples together. Under DDP the
            parameter gradient is then that of one process on the whole batch.
    """

    def __init__(
        self,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__()
        check_type("maximize", maximize, bool)
        self.maximize = maximize
        self.dim = dim
        self.keepdim = keepdim
        self.sync_dist = sync_dist
        self._warned = False

    def forward(
        self,
        samples: Tensor,
        log_prob: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        log_ratio: Tensor | None = None,
    ) -> Tensor:
        """The risk of the samples.

        Args:
            samples: Losses, or rewards if `maximize` is set.
            log_prob: The log-probability of each sample. It leaves the value alone and adds the
                likelihood-ratio gradient to the pathwise one.
            weights: Non-negative sample weights. Zero masks a sample.
            log_ratio: Log importance ratios, target over proposal. With `log_prob` they are
                treated as constants, so that their gradient is not counted twice.
        """
        check_inputs("samples", samples, log_prob=log_prob, weights=weights, log_ratio=log_ratio)
        values, dim = samples, self.dim
        if self.sync_dist:
            inputs = [values, log_prob, weights, log_ratio]
            shards = [None if tensor is None else flatten(tensor, dim) for tensor in inputs]
            joined, log_prob, weights, log_ratio = gather_optional(shards, [0.0, 0.0, 1.0, 0.0])
            assert joined is not None
            values, dim = joined, -1
        if log_prob is not None and log_ratio is not None:
            log_ratio = log_ratio.detach()

        batch = make_batch("samples", values, weights, log_ratio, dim)
        risk = self._risk_of_rewards(batch) if self.maximize else self._risk(batch)
        if log_prob is not None:
            batch = batch.detach().negated() if self.maximize else batch.detach()
            log_prob = flatten(log_prob, dim)
            if batch.mass is not None:
                log_prob = log_prob.masked_fill(batch.mass == 0, 0)
            # Zero in value, with the gradient of the log-probability.
            score = at_least_float32(log_prob - log_prob.detach())
            term = self._score_term(batch, score, normalised=log_ratio is None)
            risk = risk + torch.where(risk.isfinite(), term, 0).to(risk.dtype)
        return restore_dims(risk, samples, self.dim, self.keepdim)

    def advantages(self, samples: Tensor, *, weights: Tensor | None = None) -> Tensor:
        """A number for each sample, for a PPO or GRPO loop of your own. Higher is better.

        `-(advantages * log_prob).mean(dim)`, over the unmasked samples, has this loss's
        likelihood-ratio gradient. The result is detached, and zero where `weights` is.

        Examples:
            >>> from torchrisk import MeanLoss
            >>> MeanLoss(maximize=True).advantages(torch.tensor([1.0, 2.0, 6.0]))
            tensor([-3.0000, -1.5000,  4.5000])
        """
        check_inputs("samples", samples, weights=weights)
        with torch.inference_mode(False), torch.enable_grad():
            samples = at_least_float32(samples.detach()).clone()
            log_prob = torch.zeros_like(samples, requires_grad=True)
            weights = None if weights is None else weights.detach().clone()
            (slopes,) = torch.autograd.grad(
                self(samples, log_prob, weights=weights).sum(), log_prob
            )
        live = torch.ones_like(samples, dtype=torch.bool) if weights is None else weights != 0
        return -slopes * live.sum(self.dim, keepdim=True)

    def _risk(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def _risk_of_rewards(self, batch: Batch) -> Tensor:
        return self._risk(batch.negated())

    def _advantage(self, batch: Batch) -> Tensor | None:
        """Coefficients of an unbiased likelihood-ratio gradient, where the measure has them."""
        return None

    def _score_term(self, batch: Batch, score: Tensor, *, normalised: bool) -> Tensor:
        """A term of value zero whose gradient is the likelihood-ratio gradient."""
        advantage = self._advantage(batch)
        if advantage is not None:
            return (advantage * score).sum(-1)
        # The plug-in influence function: let each sample's mass follow its probability.
        mass = score.exp() * (1 / score.shape[-1] if batch.mass is None else batch.mass)
        if normalised:
            mass = mass / mass.sum(-1, keepdim=True)
        risk = self._risk(Batch(batch.values, mass, batch.rounding))
        return risk - risk.detach()

    def _warn_if_thin(self, batch: Batch, tail: float) -> None:
        if torch.compiler.is_compiling() or self._warned or batch.mass is not None:
            return
        size = batch.values.shape[-1]
        if tail * size < 1 - 1e-9:
            self._warned = True
            warnings.warn(
                f"tail={tail:g} holds less than one of {size} samples, so {type(self).__name__} "
                f"is the worst sample and understates the risk. Use at least {1 / tail:.0f} "
                "samples, a larger tail, or RockafellarUryasevLoss, which is right at any size.",
                ThinTailWarning,
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        names = ("tail", "aversion", "distortion", "maximize", "dim", "keepdim", "sync_dist")
        shown = {name: getattr(self, name, None) for name in names}
        return ", ".join(f"{k}={v!r}" for k, v in shown.items() if v is not None and v is not False)
