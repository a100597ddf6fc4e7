import json
import math

import pytest
import torch
import transformers
from torchrisk.recipes import _text_models, language_model

from torchrisk.cli import main

pytestmark = pytest.mark.slow

PROMPTS = ["The movie was a mess, and", "Such a dull play. I"]


@pytest.fixture
def models(monkeypatch):
    """A tiny writer, and the whole GPT-2 that it was cut from."""
    wholes = []
    cut = _text_models.Writer
    monkeypatch.setattr(
        _text_models, "Writer", lambda whole, *rest: wholes.append(whole) or cut(whole, *rest)
    )
    writer, _ = _text_models.tiny(language_model.TRAIN + language_model.TEST, 1, torch.float32)
    return writer, wholes[0].eval()


def test_shared_blocks_and_caches_give_what_two_whole_models_give(models):
    writer, whole = models
    tuned = writer.new_top()
    for parameter in tuned.h.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    texts, log_prob, kl = writer(tuned, PROMPTS, 3, 4)

    def logits(tokens):
        return whole(tokens[None])[0][0, -5:-1] @ whole.wte.weight.T

    sequences = [
        torch.tensor(writer.tokenizer.encode(f"{PROMPTS[index // 3]} {text}"))
        for index, text in enumerate(texts)
    ]
    originals = [logits(tokens).index_fill(1, torch.tensor(0), -math.inf) for tokens in sequences]
    whole.h[-1].load_state_dict(tuned.h[0].state_dict())
    for index, (tokens, original) in enumerate(zip(sequences, originals, strict=True)):
        unlikely = original < original.topk(50).values[:, -1:]
        old, new = (
            torch.distributions.Categorical(logits=each.masked_fill(unlikely, -math.inf))
            for each in (original, logits(tokens))
        )
        expected = (
            new.log_prob(tokens[-4:]).sum(),
            torch.distributions.kl_divergence(new, old).sum(),
        )
        got = log_prob.flatten()[index], kl.flatten()[index]
        torch.testing.assert_close(got, expected, atol=1e-4, rtol=1e-4)


def test_both_objectives_improve_held_out_prompts_at_equal_kl(tmp_path, monkeypatch):
    monkeypatch.setattr(transformers.PreTrainedModel, "from_pretrained", None)  # No download.
    options = [
        "--quick",
        "--steps",
        "40",
        "--kl",
        "1",
        "--test_completions",
        "8",
        "--bfloat16=false",
    ]
    assert main(["run", "language-model", "--out", str(tmp_path), *options]) == 0
    results = json.loads((tmp_path / "results.json").read_text())["results"]
    assert results["original"]["kl"] == 0
    for name in ("mean", "cvar"):
        assert results[name]["kl"] == pytest.approx(1, rel=0.1)
        assert results[name][name] > results["original"][name] + 0.15
