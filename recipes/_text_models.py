"""The two networks of the `language-model` recipe, arranged to be cheap on a CPU."""

import copy
from typing import Any, NamedTuple

import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers
from torch import Tensor, nn

WRITER = "distilbert/distilgpt2"
JUDGE = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
CANDIDATES = 50  # As in `generate`, only the original model's likeliest tokens can come next.


class Completions(NamedTuple):
    """Texts prompt by prompt, and `[prompts, completions]` sums over their tokens."""

    texts: list[str]
    log_prob: Tensor
    kl: Tensor


def _freeze(network: nn.Module, dtype: torch.dtype) -> None:
    """Matrices are stored as autocast would have them, which saves a cast on every call."""
    for layer in network.requires_grad_(False).modules():
        if isinstance(layer, nn.Linear | transformers.Conv1D):
            layer.to(dtype)


def _autocast(device: torch.device, dtype: torch.dtype) -> torch.autocast:
    return torch.autocast(device.type, torch.bfloat16, enabled=dtype == torch.bfloat16)


def _part(whole: Any, blocks: slice) -> Any:
    """Some blocks of a GPT-2 as a model of their own, which takes the hidden states below them."""
    config = copy.deepcopy(whole.config)
    config.n_layer, config.vocab_size = len(whole.h[blocks]), 1
    config.bos_token_id = config.eos_token_id = None
    config.activation_function = "gelu_pytorch_tanh"  # GPT-2's own, in one kernel.
    part = transformers.GPT2Model(config).eval()
    part.h.load_state_dict(whole.h[blocks].state_dict())
    part.wte = None
    if blocks.start is None:
        part.wpe, part.ln_f = whole.wpe, nn.Identity()
    else:
        part.wpe.weight.requires_grad_(False).zero_()
        part.ln_f.load_state_dict(whole.ln_f.state_dict())
    return part


class Writer(nn.Module):
    """A frozen GPT-2, whose lower blocks run once for both its own top blocks and tuned ones."""

    def __init__(self, model: Any, tokenizer: Any, blocks: int, dtype: torch.dtype) -> None:
        super().__init__()
        if not 1 <= blocks < len(model.h):
            raise ValueError(f"blocks must be from 1 to {len(model.h) - 1}, got {blocks}")
        self.tokenizer, self.dtype = tokenizer, dtype
        self.embedding = model.wte
        self.lower, self.top = _part(model, slice(-blocks)), _part(model, slice(-blocks, None))
        self._untuned = [copy.deepcopy(self.top)]  # In a list, so that it stays trainable.
        # Centring leaves the softmax alone, and spares bfloat16 logits of about -100.
        words = model.wte.weight.detach()
        self.head = nn.Parameter((words - words.mean(0)).to(dtype))
        self.endings = [tokenizer.eos_token_id, *tokenizer.encode("\n"), *tokenizer.encode("\n\n")]
        _freeze(self, dtype)

    def new_top(self) -> nn.Module:
        return copy.deepcopy(self._untuned[0])

    def forward(
        self, tuned: nn.Module, prompts: list[str], count: int, length: int, strength: float = 1.0
    ) -> Completions:
        """Sample `count` completions of each prompt. `strength` scales what tuning changed."""
        device = self.head.device
        batch = self.tokenizer(prompts, padding=True, padding_side="left", return_tensors="pt")
        tokens, mask = batch["input_ids"].to(device), batch["attention_mask"].to(device)
        caches = [transformers.DynamicCache() for _ in range(3)]

        def through(part: Any, cache: Any, hidden: Tensor) -> Tensor:
            positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -hidden.shape[1] :]
            return part(
                None,
                cache,
                attention_mask=mask,
                position_ids=positions,
                inputs_embeds=hidden,
                use_cache=True,
            )[0]

        written, log_probs, kls = [], [], []
        for step in range(length):
            with _autocast(device, self.dtype):
                shared = through(self.lower, caches[0], self.embedding(tokens))
                before = through(self.top, caches[1], shared)[:, -1]
                after = through(tuned, caches[2], shared)[:, -1]
                scores = before @ self.head.T
            scores[:, self.endings] = -torch.inf
            candidates = scores.topk(CANDIDATES).indices
            states = torch.stack([before, before.lerp(after, strength)], -1)
            old, new = (self.embedding(candidates) @ states).log_softmax(1).unbind(-1)
            if step == 0:  # Each prompt was read once, and its completions part here.
                for cache in caches:
                    cache.batch_repeat_interleave(count)
                old, new, candidates, mask = (
                    each.repeat_interleave(count, 0) for each in (old, new, candidates, mask)
                )
            choices = new.detach().exp().multinomial(1)
            tokens, mask = candidates.gather(1, choices), nn.functional.pad(mask, (0, 1), value=1)
            written.append(tokens)
            log_probs.append(new.gather(1, choices))
            kls.append((new.exp() * (new - old)).sum(1))
        log_prob, kl = (torch.stack(terms).sum(0).view(-1, count) for terms in (log_probs, kls))
        return Completions(self.tokenizer.batch_decode(torch.cat(written, 1)), log_prob, kl)


class Judge(nn.Module):
    """The log-odds that a sentiment classifier gives to each text's being positive."""

    def __init__(self, model: Any, tokenizer: Any, dtype: torch.dtype) -> None:
        super().__init__()
        self.model, self.tokenizer, self.dtype = model.eval(), tokenizer, dtype
        _freeze(self, dtype)

    def forward(self, texts: list[str]) -> Tensor:
        batch = self.tokenizer(texts, padding=True, return_tensors="pt").to(self.model.device)
        with _autocast(self.model.device, self.dtype):
            logits = self.model(batch["input_ids"], batch["attention_mask"]).logits
        return logits.float().diff().squeeze(1)


def pretrained(blocks: int, dtype: torch.dtype) -> tuple[Writer, Judge]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(WRITER, pad_token="<|endoftext|>")
    writer = Writer(transformers.GPT2Model.from_pretrained(WRITER), tokenizer, blocks, dtype)
    judge = transformers.AutoModelForSequenceClassification.from_pretrained(JUDGE)
    return writer, Judge(judge, transformers.AutoTokenizer.from_pretrained(JUDGE), dtype)


def tiny(texts: list[str], blocks: int, dtype: torch.dtype) -> tuple[Writer, Judge]:
    """Random models of the same two kinds, over the words of `texts`. Nothing is downloaded."""
    words = ["<end>", *sorted({word for text in texts for word in text.split()})]
    backend = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, words[0]))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=backend, eos_token=words[0], pad_token=words[0]
    )
    shared: dict[str, Any] = {
        "vocab_size": len(words),
        "hidden_size": 32,
        "num_attention_heads": 2,
        "num_hidden_layers": 3,
        "initializer_range": 0.2,
        "bos_token_id": 0,
        "eos_token_id": 0,
    }
    writer = transformers.GPT2Model(transformers.GPT2Config(**shared))
    judge = transformers.DistilBertForSequenceClassification(
        transformers.DistilBertConfig(hidden_dim=32, **shared)
    )
    return Writer(writer, tokenizer, blocks, dtype), Judge(judge, tokenizer, dtype)
