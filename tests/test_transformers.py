"""`TrainerLoss` inside the real `Trainer`, on tiny random models."""

import copy
import subprocess
import sys

import pytest
import torch
import transformers
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from transformers.modeling_outputs import CausalLMOutput, MaskedLMOutput, Seq2SeqLMOutput

from torchrisk import (
    CVaRLoss,
    EntropicRiskLoss,
    RockafellarUryasevLoss,
    ThinTailWarning,
    WorstGroupLoss,
)
from torchrisk.transformers import TrainerLoss

pytestmark = pytest.mark.slow

SIZES = {"vocab_size": 11, "hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}
BERT = {"hidden_dim": 8, "dropout": 0, "attention_dropout": 0, "seq_classif_dropout": 0, **SIZES}


def language_model():
    config = transformers.LlamaConfig(intermediate_size=8, initializer_range=0.5, **SIZES)
    return transformers.LlamaForCausalLM(config)


def classifier():
    config = transformers.DistilBertConfig(num_labels=3, initializer_range=0.5, **BERT)
    return transformers.DistilBertForSequenceClassification(config)


def texts(count=16, *, prompt=1):
    """Their labels are padded to different lengths, and the first two have none.

    Some versions of the `Trainer` count the first label, which nothing predicts, in their divisor.
    """
    tokens = torch.randint(11, (count, 7))
    lengths = torch.randint(2, 8, (count, 1)).index_fill(0, torch.arange(2), 0)
    ignored = (torch.arange(7) < prompt) | (torch.arange(7) >= lengths)
    return {"input_ids": tokens, "labels": tokens.masked_fill(ignored, -100)}


def examples(count=16):
    return {"input_ids": torch.randint(11, (count, 7)), "labels": torch.arange(count) % 3}


@pytest.fixture
def trainer(tmp_path):
    class InOrder(transformers.Trainer):
        def _get_train_sampler(self, *args):
            return torch.utils.data.SequentialSampler(self.train_dataset)

    def make(model, data, loss=None, accumulation=1):
        arguments = transformers.TrainingArguments(
            tmp_path,
            max_steps=1,
            per_device_train_batch_size=len(data["labels"]) // accumulation,
            per_device_eval_batch_size=len(data["labels"]),
            gradient_accumulation_steps=accumulation,
            optim="sgd",
            learning_rate=1,
            max_grad_norm=0,
            save_strategy="no",
            report_to=[],
            disable_tqdm=True,
            use_cpu=True,
        )
        rows = torch.utils.data.StackDataset(**data)
        model = copy.deepcopy(model)
        return InOrder(model, arguments, None, rows, rows, compute_loss_func=loss)

    return make


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def step(trainer):
    before = flat(trainer.model.parameters())
    trainer.train()
    return before - flat(trainer.model.parameters())


def token_losses(model, data):
    logits, labels = model(data["input_ids"]).logits[:, :-1], data["labels"][:, 1:]
    return cross_entropy(logits.mT, labels, reduction="none"), labels != -100


@pytest.mark.parametrize("accumulation", [1, 8])
@pytest.mark.parametrize("over", ["sequences", "tokens", "examples"])
def test_at_tail_one_the_step_is_the_trainers_own(trainer, over, accumulation):
    if over == "examples":
        model, data, loss = classifier(), examples(), TrainerLoss(CVaRLoss(1), causal=False)
    else:
        model, data = language_model(), texts(prompt=0)
        loss = TrainerLoss(CVaRLoss(1, memory=100), causal=True, over=over)
    own = step(trainer(model, data))
    assert own.norm() > 0.1
    assert_close(step(trainer(model, data, loss, accumulation)), own)


@pytest.mark.parametrize("over", ["sequences", "tokens"])
def test_the_step_is_the_gradient_of_the_tail_with_any_accumulation(trainer, over):
    model, data = language_model(), texts()
    losses, live = token_losses(model, data)
    if over == "sequences":  # Each token stands for its sequence.
        losses = (losses.sum(1) / live.sum(1).clamp(min=1))[:, None].expand_as(live)
    ranked = losses[live].sort(descending=True).values
    shares = (0.3 * len(ranked) - torch.arange(len(ranked))).clamp(0, 1)
    expected = flat(torch.autograd.grad(ranked @ shares / shares.sum(), model.parameters()))

    loss = TrainerLoss(CVaRLoss(0.3), causal=True, over=over)
    assert_close(step(trainer(model, data, loss)), expected)
    copies = {key: value.repeat(4, 1) for key, value in data.items()}
    assert_close(step(trainer(model, copies, loss, 4)), expected)


def test_with_memory_single_sequences_add_up_to_the_step_of_a_large_batch(trainer):
    model, data = language_model(), texts(64)
    large = step(trainer(model, data, TrainerLoss(CVaRLoss(0.25), causal=True)))
    loss = TrainerLoss(CVaRLoss(0.25, memory=62), causal=True)
    loss(model(data["input_ids"]), data["labels"])
    assert_close(step(trainer(model, data, loss, 64)), large)
    assert (step(trainer(model, data)) - large).norm() > 0.5 * large.norm()


def test_evaluation_gives_the_plain_mean_and_leaves_the_memory_alone(trainer):
    model, data = language_model(), texts()
    loss = TrainerLoss(CVaRLoss(0.1, memory=100), causal=True)
    losses, live = token_losses(model, data)
    got = trainer(model, data, loss).evaluate()["eval_loss"]
    assert got == pytest.approx(losses[live].mean().item(), rel=1e-5)
    assert not any(value.any() for value in loss.state_dict().values())


def test_a_batch_without_labels_does_not_lower_the_evaluation(trainer):
    model, data, scores = language_model(), texts(6), []
    for loss in (None, TrainerLoss(CVaRLoss(0.5), causal=True)):
        made = trainer(model, data, loss)
        made.args.per_device_eval_batch_size = 2
        scores.append(made.evaluate()["eval_loss"])
    assert scores[1] == pytest.approx(scores[0], rel=1e-5, nan_ok=True)


def test_gpt2_evaluates_as_in_the_trainer_and_exactly_without_first_labels(trainer):
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**SIZES)).eval()
    loss, data = TrainerLoss(CVaRLoss(0.5), causal=True), texts(prompt=0)
    own = trainer(model, data).evaluate()["eval_loss"]
    assert trainer(model, data, loss).evaluate()["eval_loss"] == pytest.approx(own, rel=1e-5)
    data["labels"][:, 0] = -100
    losses, live = token_losses(model, data)
    exact = losses[live].mean().item()
    assert trainer(model, data, loss).evaluate()["eval_loss"] == pytest.approx(exact, rel=1e-5)


def test_a_sequence_to_sequence_model_with_its_decoders_inputs(trainer):
    config = transformers.T5Config(
        d_kv=4, d_ff=8, dropout_rate=0, decoder_start_token_id=0, num_decoder_layers=1, **SIZES
    )
    model, loss = transformers.T5ForConditionalGeneration(config), CVaRLoss(1)
    data = {"input_ids": torch.randint(11, (16, 5)), "labels": texts()["labels"]}
    own = step(trainer(model, data))
    data["decoder_input_ids"] = model.prepare_decoder_input_ids_from_labels(data["labels"])
    assert_close(step(trainer(model, data, TrainerLoss(loss, causal=False), 4)), own)


@pytest.mark.parametrize(
    ("shape", "message"), [((4, 5, 11), "decoder_input_ids"), ((4, 7, 1), "two classes")]
)
def test_logits_that_do_not_fit_name_the_remedy(shape, message):
    outputs = Seq2SeqLMOutput(logits=torch.zeros(shape))
    with pytest.raises(ValueError, match=message):
        TrainerLoss(CVaRLoss(0.5), causal=False)(outputs, torch.zeros(4, 7).long())


def test_the_worst_class_gains_weight(trainer):
    model, data = classifier(), examples(48)
    loss = TrainerLoss(WorstGroupLoss(3), causal=False)
    step(trainer(model, data, loss, 2))
    losses = cross_entropy(model(data["input_ids"]).logits, data["labels"], reduction="none")
    assert torch.equal(loss.risk.group_weights.argsort(), losses.view(-1, 3).mean(0).argsort())


@pytest.mark.parametrize("over", ["sequences", "tokens"])
def test_half_precision_and_a_batch_without_labels(over, device):
    loss, labels = TrainerLoss(CVaRLoss(0.5), causal=True, over=over), texts()["labels"].to(device)
    logits = torch.randn(16, 7, 11, device=device).bfloat16().requires_grad_()
    assert_close(loss((logits,), labels), loss((logits.float(),), labels))
    nothing = loss((logits[:2],), labels[:2], num_items_in_batch=0)
    assert nothing == 0
    assert not torch.autograd.grad(nothing, logits)[0].any()


@pytest.mark.parametrize(
    ("risk", "causal", "kind", "category", "message"),
    [
        (CVaRLoss(0.1), True, CausalLMOutput, ThinTailWarning, "memory=1000"),
        (EntropicRiskLoss(1), True, CausalLMOutput, ThinTailWarning, "batch of 1 "),
        (CVaRLoss(1), False, CausalLMOutput, UserWarning, "Pass causal=True"),
        (CVaRLoss(1), True, MaskedLMOutput, UserWarning, "Pass causal=False"),
        (CVaRLoss(1), True, lambda **k: {**k, "aux_loss": 1}, UserWarning, "aux_loss"),
    ],
)
def test_what_cannot_be_right_says_so_once(risk, causal, kind, category, message):
    loss, labels = TrainerLoss(risk, causal=causal), torch.ones(1, 7).long()
    outputs = kind(logits=torch.randn(1, 7, 11))
    with pytest.warns(category, match=message) as caught:
        [loss(outputs, labels) for _ in range(3)]
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("risk", "labels", "message"),
    [
        (RockafellarUryasevLoss(0.5), None, "no parameters"),
        (CVaRLoss(0.5, dim=1), None, "dim=None"),
        (CVaRLoss(0.5, maximize=True), None, "maximize=False"),
        (WorstGroupLoss(3), None, "needs classes"),
        (CVaRLoss(0.5), None, "labels must be given"),
        (CVaRLoss(0.5), torch.zeros(4), "labels must be classes"),
        (CVaRLoss(0.5), torch.zeros(5).long(), r"must have shape \[4\]"),
        (CVaRLoss(0.5), torch.zeros(4).long(), "causal must be False"),
    ],
)
def test_bad_input(risk, labels, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TrainerLoss(risk, causal=True)((torch.zeros(4, 3),), labels)


def test_transformers_is_not_imported():
    code = "import sys, torchrisk.transformers; sys.exit('transformers' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_packed_sequences_are_told_apart_by_their_positions():
    logits, labels = torch.randn(3, 4, 5, requires_grad=True), torch.randint(5, (3, 4))
    labels[:, 0], labels[1, 1] = -100, -100
    loss, packed = TrainerLoss(CVaRLoss(0.5), causal=True), {"logits": logits.view(1, 12, 5)}
    found = loss(packed, labels.view(1, 12), position_ids=torch.arange(4).repeat(1, 3))
    torch.testing.assert_close(found, loss({"logits": logits}, labels))
    with pytest.warns(UserWarning, match="seem to be packed"):
        TrainerLoss(CVaRLoss(0.5, memory=10), causal=True)(packed, labels.view(1, 12))


def test_virtual_tokens_have_no_labels():
    outputs, labels = {"logits": torch.randn(4, 7, 5)}, torch.randint(5, (4, 4))
    loss, padded = TrainerLoss(CVaRLoss(0.5), causal=True), torch.full((4, 7), -100)
    padded[:, 3:] = labels
    assert loss(outputs, labels) == loss(outputs, padded)
    assert loss(outputs, labels, position_ids=torch.arange(4)[None]).allclose(loss(outputs, labels))


def test_a_memory_counts_each_label_once():
    loss = TrainerLoss(CVaRLoss(1.0, memory=10), causal=False)
    logits, labels = torch.randn(2, 6, 5, requires_grad=True), torch.randint(5, (2, 6))
    labels[1, 1:] = -100
    found = sum(loss({"logits": logits[[row]]}, labels[[row]], 7) for row in range(2))
    expected = torch.nn.functional.cross_entropy(logits.mT, labels)
    torch.testing.assert_close(*(torch.autograd.grad(each, logits) for each in (found, expected)))
