"""What every loss module shares: signs, shapes, synchronisation and the two gradients."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_type
from torchrisk._device import at_least_float32, is_eager, on_host, wide_dtype
from torchrisk._distributed import gather_optional
from torchrisk.functional._batch import (
    Batch,
    Dim,
    check_inputs,
    flatten,
    kept_shape,
    make_batch,
    restore_dims,
)
from torchrisk.functional._parameters import Number, broadcast, may_learn, parameters_of
from torchrisk.functional._ranking import rank
from torchrisk.nn._collapse import CollapseWatch
from torchrisk.nn._registered import ParametricModule, describe
from torchrisk.nn._watch import Watch


class ThinTailWarning(UserWarning):
    """The tail holds less than one sample of the batch, so the loss is the batch's maximum."""


def refuse_recomputation(name: str) -> None:
    """Activation checkpointing repeats a call during backward, by when its state has moved."""
    if not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1:
        raise RuntimeError(
            f"{name} learns from each training call, so activation checkpointing cannot repeat "
            "one. Checkpoint the model, and call the loss outside it."
        )


class RiskLoss(ParametricModule):
    """Base class of the risk losses. Each returns a number to minimise.

    For a measure of your own, subclass it and write `measure`.

    A loss's numbers, such as its `tail`, may be tensors, and so may those of its distortion or
    preferences. They broadcast against the result, and an `nn.Parameter` among them is registered.

    Args:
        maximize: Whether the samples are rewards rather than losses.
        dim: The dimension or dimensions to reduce. None reduces all of them.
        keepdim: Whether reduced dimensions stay, with size 1.
        sync_dist: Whether to take the risk of all processes' samples together. Under DDP the
            parameter gradient is then that of one process on the whole batch.
    """

    _warned = False
    _warned_of_target = False
    _only_looking = False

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
        self._start_watches()

    def _start_watches(self) -> None:
        self._fewest, self._collapse = Watch(1), CollapseWatch()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start_watches()  # Older pickles have none.
        super().__setstate__(state)

    @property
    def tail_mass(self) -> float | None:
        """The probability mass of the bad tail that the risk looks at.

        It is 1 for the mean, and None where no tail is singled out, as for the entropic risk.
        Trainers log at this level and size their batches by it. A subclass declares its own by
        setting `self.tail`. Of a tensor of tails it is the narrowest.

        Examples:
            >>> from torchrisk import SpectralRiskLoss, functional
            >>> SpectralRiskLoss(functional.CVaRDistortion(0.1)).tail_mass
            0.1
        """
        tail = self._declared_tail()
        return float(tail.detach().min()) if isinstance(tail, Tensor) else tail

    def _declared_tail(self) -> Number | None:
        return getattr(self, "tail", None)

    def _tail_if_free(self) -> float | None:
        """`tail_mass` for use within a call, where a tensor is not read back from its device."""
        tail = self._declared_tail()
        return None if isinstance(tail, Tensor) and not on_host(tail) else self.tail_mass

    def measure(self, losses: Tensor, probabilities: Tensor) -> Tensor:
        """The risk of the distributions along the last dimension, which it removes.

        This is all that a subclass must write. Autograd through `losses` gives the pathwise
        gradient, and through `probabilities` the likelihood-ratio one.

        Args:
            losses: Larger is worse, whatever `maximize`. A masked sample is a copy of the least
                unmasked one.
            probabilities: Of the same shape and dtype. They sum to 1, and are 0 where masked.

        Examples:
            >>> class MeanPlusVariance(RiskLoss):
            ...     def measure(self, losses, probabilities):
            ...         mean = (probabilities * losses).sum(-1, keepdim=True)
            ...         return (probabilities * (losses + (losses - mean) ** 2)).sum(-1)
            >>> MeanPlusVariance()(torch.tensor([1.0, 3.0, 9.0]), weights=torch.tensor([1, 1, 0]))
            tensor(3.)
        """
        if type(self)._risk is RiskLoss._risk:
            raise NotImplementedError(
                f"{type(self).__name__} must define measure(losses, probabilities)"
            )
        return self._risk(make_batch("losses", losses, probabilities, None, -1))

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
        if log_prob is not None or self.sync_dist:  # Otherwise `make_batch` checks in time.
            check_inputs(
                "samples", samples, log_prob=log_prob, weights=weights, log_ratio=log_ratio
            )
        if log_prob is not None:
            self._check_log_prob(samples, log_prob)
        values, dim = samples, self.dim
        if self.sync_dist:
            inputs = [values, log_prob, weights, log_ratio]
            shards = [None if tensor is None else flatten(tensor, dim) for tensor in inputs]
            joined, log_prob, weights, log_ratio = gather_optional(
                shards, [0.0, 0.0, 1.0, 0.0], mask_at=2
            )
            assert joined is not None
            values, dim = joined, -1
        if log_prob is not None:
            log_prob = flatten(log_prob, dim)
            log_ratio = None if log_ratio is None else log_ratio.detach()

        batch = make_batch("samples", values, weights, log_ratio, dim)
        void = None
        if self._holds_tensors:
            kept = kept_shape(samples, self.dim) if self.keepdim else None
            batch, void = broadcast(batch, parameters_of(self), kept)
            if log_prob is not None and log_prob.shape != batch.samples.shape:
                log_prob = log_prob if kept is None else log_prob.reshape(*kept, -1)
                log_prob = log_prob.expand_as(batch.samples)
        risk = self._reduce(batch, log_prob, weights)
        if void is not None:
            risk = risk.masked_fill(void, math.nan)
        if self._collapse.concerns(samples) and self._is_learning() and self._can_collapse():
            self._collapse.observe(batch, risk, type(self).__name__)
        return restore_dims(risk, samples, self.dim, self.keepdim)

    def advantages(
        self, samples: Tensor, *, weights: Tensor | None = None, remember: bool = False
    ) -> Tensor:
        """A number for each sample, for a PPO or GRPO loop of your own. Higher is better.

        `-(advantages * log_prob).mean(dim)`, over the unmasked samples, has this loss's
        likelihood-ratio gradient. The result is detached, and zero where `weights` is.

        Args:
            samples: Losses, or rewards if `maximize` is set.
            weights: Non-negative sample weights. Zero masks a sample.
            remember: Whether the samples also join the loss's `memory`, as they do in a call.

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
            self._only_looking = not remember
            try:
                risk = self(samples, log_prob, weights=weights)
            finally:
                self._only_looking = False
            (slopes,) = torch.autograd.grad(risk.sum(), log_prob)
        live = torch.ones_like(samples, dtype=torch.bool) if weights is None else weights != 0
        return -slopes * restore_dims(flatten(live, self.dim).sum(-1), samples, self.dim, True)

    def _is_learning(self) -> bool:
        """Whether this call is a training step, from which the module's state may learn."""
        return self.training and torch.is_grad_enabled() and not self._only_looking

    def _can_collapse(self) -> bool:
        return not self.maximize and self._tail_if_free() != 1

    def _check_log_prob(self, samples: Tensor, log_prob: Tensor) -> None:
        advice = (
            f"{type(self).__name__} takes one loss a sample, not (prediction, target). Compute "
            "the losses first, or wrap a criterion in RiskAverse."
        )
        if not log_prob.is_floating_point():
            raise TypeError(f"log_prob must be floating-point, got {log_prob.dtype}. {advice}")
        mistaken = samples.requires_grad and not log_prob.requires_grad
        if mistaken and is_eager(samples) and not self._warned_of_target:
            self._warned_of_target = True
            warnings.warn(
                f"log_prob has no gradient, so it changes nothing. If it is a target: {advice}",
                stacklevel=5,
            )

    def _reduce(self, batch: Batch, log_prob: Tensor | None, weights: Tensor | None) -> Tensor:
        """The risk with both gradients. `weights` are the caller's, before any simplification."""
        risk = self._risk_of_rewards(batch) if self.maximize else self._risk(batch)
        if log_prob is None:
            return risk
        batch = batch.detach().negated() if self.maximize else batch.detach()
        return self._with_score(risk, batch, log_prob)

    def _risk(self, batch: Batch) -> Tensor:
        values, mass = batch.values, batch.mass
        if mass is None:
            mass = torch.full_like(values, 1 / values.shape[-1])
        else:
            if batch.log_ratio is not None:
                # Mass is counted from the bad end until it makes 1, as for the ranked measures.
                ranking = rank(batch)
                mass = ranking.unsort(ranking.share_ties(ranking.exceedance().diff()))
            masked = mass == 0
            least = values.detach().masked_fill(masked, math.inf).amin(-1, keepdim=True)
            values = torch.where(masked & ~values.isnan(), least, values)
            mass = mass.to(values.dtype).masked_fill(masked, 0)
        risk = self.measure(values, mass)
        if not isinstance(risk, Tensor) or risk.shape != values.shape[:-1]:
            raise ValueError(
                f"{type(self).__name__}.measure must reduce the last dimension of "
                f"{list(values.shape)}, got {getattr(risk, 'shape', risk)!r}"
            )
        return risk.masked_fill(values.isnan().any(-1), math.nan)

    def _risk_of_rewards(self, batch: Batch) -> Tensor:
        return self._risk(batch.negated())

    def _with_score(self, risk: Tensor, batch: Batch, log_prob: Tensor) -> Tensor:
        """The risk plus a term of value zero whose gradient is the likelihood-ratio gradient."""
        if batch.weights is not None:
            log_prob = log_prob.masked_fill(batch.weights == 0, 0)
        if batch.log_ratio is not None and batch.mass is not None:
            log_prob = log_prob.masked_fill(batch.mass == 0, 0)
        # Zero in value, with the gradient of the log-probability.
        score = at_least_float32(log_prob - log_prob.detach())
        even = batch.even()
        exact = None if even is False else self._unbiased_advantage(batch.unweighted())
        if exact is None:
            term = self._plug_in_term(batch, score)
        else:
            term = (exact.detach() * score).sum(-1)
            if isinstance(even, Tensor):
                term = torch.where(even, term, self._plug_in_term(batch, score))
        return risk + torch.where(risk.isfinite(), term, 0).to(risk.dtype)

    def _unbiased_advantage(self, batch: Batch) -> Tensor | None:
        """The likelihood-ratio gradient's coefficients, if the batch has at most a mask."""
        return None

    def _influence(self, batch: Batch) -> Tensor | None:
        """Each sample's mass times its influence on the risk, where that has a closed form."""
        return None

    def _plug_in_term(self, batch: Batch, score: Tensor) -> Tensor:
        influence = self._influence(batch)
        if influence is not None:
            return (influence.detach() * score).sum(-1)
        # Let each sample's mass follow its probability.
        weights, log_ratio = batch.weights, batch.log_ratio
        score = score.to(wide_dtype(score.device))
        if log_ratio is None:
            weights = score.exp() if weights is None else score.exp() * weights
        else:
            log_ratio = log_ratio + score
        risk = self._risk(Batch(batch.samples, weights, log_ratio, batch.rounding))
        if torch.is_grad_enabled() and score.requires_grad and not risk.requires_grad:
            raise ValueError(
                f"{type(self).__name__}.measure must be differentiable in probabilities to give "
                "log_prob a gradient"
            )
        if may_learn(self):
            # The risk itself has given its parameters their gradient, which must not count twice.
            risk = risk - self._risk(batch)
        return risk - risk.detach()

    def _warn_if_thin(self, batch: Batch, tail: float, remedy: str) -> None:
        if torch.compiler.is_compiling() or self._warned or batch.log_ratio is not None:
            return
        size: float = batch.samples.shape[-1]
        if batch.weights is not None:
            # Unequal weights may be a lottery's exact chances, which are no sample at all.
            if not is_eager(batch.weights) or (even := batch.even()) is False:
                return
            counts = batch.count.squeeze(-1) if even is True else batch.count.squeeze(-1) * even
            # Rows with nothing to count are left out.
            fewest = self._fewest.add(torch.threshold(counts.float(), 0, math.inf).min())
            size = math.inf if fewest is None else fewest[0]
        if tail * size < 1 - 1e-9:
            self._warned = True
            warnings.warn(
                f"tail={tail:g} holds less than one of {size:.0f} samples, so "
                f"{type(self).__name__} is the worst sample and understates the risk. Use at "
                f"least {math.ceil(1 / tail - 1e-9)} samples or a larger tail{remedy}.",
                ThinTailWarning,
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        levels = ("tail", "trim", "aversion", "radius", "distortion", "memory")
        return describe(self, [*levels, "maximize", "dim", "keepdim", "sync_dist"])
