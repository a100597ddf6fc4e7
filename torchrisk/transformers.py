"""A risk in place of the mean loss of Hugging Face's `Trainer`. This module does not import it."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchrisk._checks import check_choice, check_type
from torchrisk._distributed import mean_over_processes, world_size
from torchrisk.functional._batch import NoSamplesError
from torchrisk.functional._groups import totals
from torchrisk.nn import RiskAverse, RiskLoss, ThinTailWarning, WorstGroupLoss
from torchrisk.nn._memory import RankedLoss

__all__ = ["TrainerLoss"]

_IGNORED = -100
_CHECKED_CALLS = 5


def _total(count: Tensor, given: Tensor | int | None) -> Tensor:
    # Under DataParallel the total comes once for each device, and the loss is scaled to match.
    return count if given is None else torch.as_tensor(given).sum().to(count)


@contextmanager
def _by_own_weight(risk: nn.Module) -> Iterator[None]:
    """A memory would count a batch by its labels, which the batch's share does already."""
    if not isinstance(risk, RankedLoss):
        yield
        return
    risk._divides_by_own_weight = True
    try:
        yield
    finally:
        risk._divides_by_own_weight = False


def _sequence_of(position_ids: Tensor, labels: Tensor) -> Tensor:
    """Numbers the sequences, which start with each row and wherever the position is 0."""
    if position_ids.ndim != 2 or position_ids.shape[1] > labels.shape[1]:
        raise ValueError(
            f"position_ids must have the shape of labels, got {list(position_ids.shape)}"
        )
    prompt = labels.shape[1] - position_ids.shape[1]
    starts = nn.functional.pad(position_ids[:, 1:].to(labels.device) == 0, (prompt + 1, 0))
    starts[:, 0] = True
    return starts.expand_as(labels).flatten().cumsum(0) - 1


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

    _checks_left = _CHECKED_CALLS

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
        self,
        outputs: Any,
        labels: Tensor | None,
        num_items_in_batch: Tensor | int | None = None,
        *,
        position_ids: Tensor | None = None,
    ) -> Tensor:
        """This batch's part of the step's loss.

        Args:
            outputs: The model's output, with its logits.
            labels: Unshifted classes, with -100 where there is none.
            num_items_in_batch: The number of labels in all batches of the step.
            position_ids: Tells apart the sequences of a packed row, each of which starts at 0.
        """
        logits, labels = self._aligned(outputs, labels)
        count = (labels != _IGNORED).sum().to(logits.dtype)
        if not torch.is_grad_enabled():
            # Without labels this is NaN, like the model's own. A zero would lower the average.
            summed = nn.functional.cross_entropy(logits, labels.flatten(), reduction="sum")
            return summed / _total(count, num_items_in_batch)
        if self.over == "sequences" and labels.ndim > 1:
            risk = self._over_sequences(logits, labels.flatten(1), position_ids)
        else:
            risk = self.criterion(logits, labels.flatten())
        if self.risk.sync_dist is not False:  # Then the risk is of all processes' labels.
            count = mean_over_processes(count)
        share = count / _total(count, num_items_in_batch).clamp(min=1e-9)
        return torch.where(count > 0, risk, 0) * share

    def _over_sequences(self, logits: Tensor, labels: Tensor, positions: Tensor | None) -> Tensor:
        losses = nn.functional.cross_entropy(logits, labels.flatten(), reduction="none")
        live = labels != _IGNORED
        if positions is None:
            self._check_rows(live)
            sums, lengths = losses.view_as(labels).sum(1), live.sum(1)
        else:
            terms = torch.stack([losses, live.flatten().to(losses.dtype)])
            sums, lengths = totals(terms, _sequence_of(positions, labels), len(losses))
        try:
            with _by_own_weight(self.risk):
                return self.risk(sums / lengths.detach().clamp(min=1), weights=lengths.detach())
        except NoSamplesError:
            return losses.sum()

    def _check_rows(self, live: Tensor) -> None:
        risk = self.risk
        assert isinstance(risk, RiskLoss)
        # Any measure of one sequence is its mean.
        tail = risk._tail_if_free() or 0.5
        if self.causal and tail < 1 and self._checks_left and live.shape[1] > 1:
            self._checks_left -= 1
            # Packing leaves each first token without a label. Without padding there is one row.
            lone_gap = (live[:, :-2] & ~live[:, 1:-1] & live[:, 2:]).any()
            resumes = ((live[:, :-1] & ~live[:, 1:]).sum(1) > 1).any()
            if lone_gap or (len(live) == 1 and resumes):
                self._say_once(
                    "The rows seem to be packed, and each counts as one sequence. Override "
                    'Trainer.compute_loss to pass position_ids, or use over="tokens".'
                )
        size = len(live) * (world_size() if risk.sync_dist else 1)
        if tail * size < 1 - 1e-9 and getattr(risk, "memory", None) is None and not risk._warned:
            risk._warned = True
            warnings.warn(
                f"A batch of {size} sequences is too small for the tail of {risk}, and gradient "
                "accumulation does not widen it. Use CVaRLoss or SpectralRiskLoss with "
                "memory=1000, or a larger batch.",
                ThinTailWarning,
                stacklevel=2,
            )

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
        if self.causal and logits.ndim == 3 and labels.ndim == 2:
            # Prompt tuning puts virtual tokens, which have no labels, before each row.
            prompt = max(logits.shape[1] - labels.shape[1], 0)
            labels = nn.functional.pad(labels, (prompt, 0), value=_IGNORED)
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
