"""A risk in place of the mean loss of Hugging Face's `Trainer`. This module does not import it."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchrisk._checks import check_choice, check_type
from torchrisk._distributed import mean_over_processes, world_size
from torchrisk.functional._batch import NoSamplesError
from torchrisk.nn import MeanLoss, RiskAverse, RiskLoss, ThinTailWarning, WorstGroupLoss

__all__ = ["TrainerLoss"]

_IGNORED = -100


def _total(count: Tensor, given: Tensor | int | None) -> Tensor:
    # Under DataParallel the total comes once for each device, and the loss is scaled to match.
    return count if given is None else torch.as_tensor(given).sum().to(count)


class TrainerLoss(nn.Module):
    """The `compute_loss_func` of a `transformers.Trainer`, for any model with a cross-entropy.

    Each batch's risk is multiplied by its share of the labels in the optimizer's step. So gradient
    accumulation leaves the step's size alone, and at a tail of 1 the step is the `Trainer`'s own.
    Under `no_grad`, as in `Trainer.evaluate`, the value is the plain mean: the `Trainer` averages
    over batches, which is right for no other measure.

    Args:
        risk: The measure, such as `CVaRLoss(0.1, memory=1000)`, or a `WorstGroupLoss` of classes.
        causal: Whether each position predicts the next label, as in `AutoModelForCausalLM`. It
            must be stated. Classifiers, masked and sequence-to-sequence models take False.
        over: What is ranked: each sequence's mean loss, which counts by its number of labels as
            in the `Trainer`'s mean, or single tokens. `WorstGroupLoss` always takes tokens.

    Examples:
        >>> from torchrisk import CVaRLoss
        >>> loss = TrainerLoss(CVaRLoss(0.5), causal=False)
        >>> logits = torch.tensor([[0.0, 0.0], [0.0, 9.0]], requires_grad=True)
        >>> round(loss({"logits": logits}, torch.tensor([1, 1])).item(), 4)
        0.6931
    """

    def __init__(
        self,
        risk: RiskLoss | WorstGroupLoss,
        *,
        causal: bool,
        over: Literal["sequences", "tokens"] = "sequences",
    ) -> None:
        super().__init__()
        check_type("causal", causal, bool)
        check_choice("over", over, ("sequences", "tokens"))
        self.criterion = RiskAverse(nn.CrossEntropyLoss(ignore_index=_IGNORED), risk)
        if isinstance(risk, WorstGroupLoss):
            if causal:
                raise ValueError("causal must be False with WorstGroupLoss, which needs classes")
            over = "tokens"
        elif risk.dim is not None:
            raise ValueError(f"risk must have dim=None, got {risk.dim!r}; choose with `over`")
        if any(parameter.requires_grad for parameter in risk.parameters()):
            raise ValueError(
                "risk must have no parameters, since the Trainer would not train them, got "
                f"{type(risk).__name__}; for small batches use CVaRLoss(tail, memory=1000)"
            )
        self.causal, self.over = causal, over
        self._said: set[str] = set()

    @property
    def risk(self) -> RiskLoss | WorstGroupLoss:
        """The measure that was given."""
        return self.criterion.risk

    def forward(
        self, outputs: Any, labels: Tensor | None, num_items_in_batch: Tensor | int | None = None
    ) -> Tensor:
        """This batch's part of the step's loss.

        Args:
            outputs: The model's output, with its logits.
            labels: Unshifted classes, with -100 where there is none.
            num_items_in_batch: The number of labels in all batches of the step.
        """
        logits, labels = self._aligned(outputs, labels)
        count = (labels != _IGNORED).sum().to(logits.dtype)
        if not torch.is_grad_enabled():
            # Without labels this is NaN, like the model's own. A zero would lower the average.
            summed = nn.functional.cross_entropy(logits, labels.flatten(), reduction="sum")
            return summed / _total(count, num_items_in_batch)
        if self.over == "sequences" and labels.ndim > 1:
            risk = self._over_sequences(logits, labels.flatten(1))
        else:
            risk = self.criterion(logits, labels.flatten())
        if self.risk.sync_dist is not False:  # Then the risk is of all processes' labels.
            count = mean_over_processes(count)
        share = count / _total(count, num_items_in_batch).clamp(min=1e-9)
        return torch.where(count > 0, risk, 0) * share

    def _over_sequences(self, logits: Tensor, labels: Tensor) -> Tensor:
        risk = self.risk
        assert isinstance(risk, RiskLoss)
        size = len(labels) * (world_size() if risk.sync_dist else 1)
        # Any measure of one sequence is its mean.
        tail = 1 if isinstance(risk, MeanLoss) else getattr(risk, "tail", 0.5)
        if tail * size < 1 - 1e-9 and getattr(risk, "memory", None) is None and not risk._warned:
            risk._warned = True
            warnings.warn(
                f"A batch of {size} sequences is too small for the tail of {risk}, and gradient "
                "accumulation does not widen it. Use CVaRLoss or SpectralRiskLoss with "
                "memory=1000, or a larger batch.",
                ThinTailWarning,
                stacklevel=2,
            )
        losses = nn.functional.cross_entropy(logits, labels.flatten(), reduction="none")
        lengths = (labels != _IGNORED).sum(1)
        try:
            return risk(losses.view_as(labels).sum(1) / lengths.clamp(min=1), weights=lengths)
        except NoSamplesError:
            return losses.sum()

    def _aligned(self, outputs: Any, labels: Tensor | None) -> tuple[Tensor, Tensor]:
        """A row of logits for each position, and the labels that they predict."""
        if labels is None:
            raise ValueError("labels must be given, got None; the batches need a key 'labels'")
        if labels.is_floating_point():
            raise TypeError(
                f"labels must be classes, got {labels.dtype}; for regression or several labels "
                "an example, override Trainer.compute_loss and use RiskAverse"
            )
        logits = outputs["logits"] if isinstance(outputs, Mapping) else outputs[0]
        if logits.shape[-1] < 2:
            raise ValueError(
                f"logits must have two classes or more, got shape {list(logits.shape)}; for "
                "regression or a single logit, override Trainer.compute_loss and use RiskAverse"
            )
        if logits.ndim == 2 and labels.shape[1:] == (1,):
            labels = labels[:, 0]
        if logits.shape[:-1] != labels.shape:
            seq2seq = "Seq2Seq" in type(outputs).__name__
            hint = "; the batches need decoder_input_ids" if seq2seq else ""
            raise ValueError(
                f"labels must have shape {list(logits.shape[:-1])}, one for each row of logits, "
                f"got {list(labels.shape)}{hint}"
            )
        if self.causal and labels.ndim < 2:
            raise ValueError("causal must be False for a model with one label an example")
        self._check_model(outputs)
        labels = labels.to(logits.device, torch.long)
        if self.causal:  # Moving the labels spares a copy of the logits.
            labels = nn.functional.pad(labels[..., 1:], (0, 1), value=_IGNORED)
        return logits.flatten(0, -2).to(torch.promote_types(logits.dtype, torch.float32)), labels

    def _check_model(self, outputs: Any) -> None:
        # Only a warning: a few decoders, such as BART's, take labels that are already shifted.
        kind = type(outputs).__name__
        unshifted = any(name in kind for name in ("MaskedLM", "Seq2Seq", "Classifier"))
        if unshifted if self.causal else "CausalLM" in kind:
            self._say_once(
                f"causal={self.causal} does not fit a model that returns {kind}, so its labels "
                f"are probably one position off. Pass causal={not self.causal}."
            )
        if isinstance(outputs, Mapping) and outputs.get("aux_loss") is not None:
            self._say_once(
                "The model's aux_loss, which balances its experts, is left out. Wrap this loss in "
                "a function that adds it."
            )

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(message, stacklevel=2)

    def extra_repr(self) -> str:
        return f"causal={self.causal}, over={self.over!r}"
