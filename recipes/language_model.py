"""Tunes distilgpt2 to answer complaints kindly: the mean sentiment against its CVaR."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torchrisk.recipes._text_models import Judge, Writer, pretrained, tiny

import torchrisk.functional as RF
from torchrisk import GCVaRLoss, MeanLoss, RiskLoss
from torchrisk.experiment import Results, Run
from torchrisk.metrics import compare

SUBJECTS = [
    *("movie", "hotel", "book", "meal", "show", "phone", "flight", "album"),
    *("game", "class", "car", "party", "service", "story", "camera", "meeting"),
    *("concert", "restaurant", "novel", "trip", "laptop", "play", "course", "match"),
]
OPENINGS = [
    "The {} was a mess, and",
    "I did not like the {} because",
    "After that awful {}, I felt",
    "The worst part of the {} was",
    "Sadly, the {} turned out to be",
    "Nobody enjoyed the {}, which was",
    "What a boring {}. It",
    "I regret the {}, since it",
    "The {} started badly and",
    "My problem with this {} is",
    "Critics hated the {}, calling it",
    "We complained about the {}, and they",
    "It was a poor {}, with",
    "I was tired of the {}, so",
    "The {} went wrong when",
    "Do not bother with this {}. The",
    "The {} was a disappointment, and",
    "I could not stand the {}, as it",
    "Unfortunately, this {} is",
    "That terrible {} left me",
    "People were angry about the {}, saying",
    "Such a dull {}. I",
    "The trouble with the {} was that",
    "I wasted money on the {}, which",
]
# No subject or opening of the test is seen in training.
TRAIN = [opening.format(subject) for opening in OPENINGS[:16] for subject in SUBJECTS[:16]]
TEST = [opening.format(subject) for opening in OPENINGS[16:] for subject in SUBJECTS[16:]]


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of each prompt's worst completions.
        narrowing: The share of the steps over which the tail narrows from 1.
        kl: The KL divergence from the original model, in nats a completion, for both objectives.
        steps: Adam steps for each objective.
        lr: Their first size.
        prompts: Prompts a step.
        completions: Completions a prompt.
        tokens: Tokens a completion.
        blocks: How many of the top transformer blocks are tuned.
        test_completions: Completions of each of the 64 held-out prompts.
        bfloat16: Whether to multiply in bfloat16. The default is where the CPU has AVX-512 BF16.
        download: False uses tiny random models in place of the two from Hugging Face.
    """

    tail: float = 0.25
    narrowing: float = 0.4
    kl: float = 2.5
    steps: int = 100
    lr: float = 4e-4
    prompts: int = 4
    completions: int = 16
    tokens: int = 10
    blocks: int = 1
    test_completions: int = 24
    bfloat16: bool | None = None
    download: bool = True


QUICK = {"download": False, "steps": 4, "lr": 0.01, "kl": 0.3, "tokens": 3, "test_completions": 4}


class Tuner(LightningModule):
    penalty: Tensor

    def __init__(
        self, writer: Writer, judge: Judge, risk: RiskLoss, config: Config, run: Run
    ) -> None:
        super().__init__()
        self.frozen = writer, judge  # A tuple keeps them out of the checkpoints.
        self.risk, self.config, self.seed = risk, config, run.seed
        self.top = writer.new_top()
        self.penalty = torch.nn.Buffer(torch.tensor(0.7))

    def on_fit_start(self) -> None:
        for network in self.frozen:
            network.to(self.device)

    def on_fit_end(self) -> None:
        for network in self.frozen:
            network.cpu()

    def training_step(self, *args: Any) -> Tensor:
        (writer, judge), config = self.frozen, self.config
        torch.manual_seed(self.seed("train", self.global_step, self.global_rank))
        prompts = [TRAIN[index] for index in torch.randint(len(TRAIN), (config.prompts,))]
        texts, log_prob, kl = writer(self.top, prompts, config.completions, config.tokens)
        rewards = judge(texts).view_as(log_prob)
        if isinstance(self.risk, GCVaRLoss) and config.narrowing:
            # At first the worst completions are all equally bad, and show no way up.
            left = max(1 - self.global_step / (config.narrowing * self.trainer.max_steps), 0)
            self.risk.tail = config.tail + (1 - config.tail) * left
        risk = self.risk(rewards, log_prob).mean()  # One risk for each prompt's completions.

        # The penalty is quadratic, and its weight drifts until the KL is the one asked for.
        excess = self.trainer.strategy.reduce(kl.detach().mean()) / config.kl - 1
        self.penalty *= (0.05 * excess.clamp(-0.5, 0.5)).exp()
        cvar = -RF.cvar(-rewards, config.tail, dim=1).mean()
        values = {
            "train/mean": rewards.mean(),
            "train/cvar": cvar,
            "train/kl": kl.mean(),
            "train/penalty": self.penalty,
        }
        self.log_dict(values, prog_bar=True, batch_size=1)
        return risk + self.penalty * kl.mean().square() / (2 * config.kl)

    def configure_optimizers(self) -> Any:
        tuned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(tuned, lr=self.config.lr, fused=True)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


@torch.no_grad()
def held_out(model: Tuner, target: float) -> dict[str, Any]:
    """Scored completions of the test prompts, with the tuning scaled to a KL of `target`."""
    (writer, judge), config = model.frozen, model.config
    torch.manual_seed(model.seed("test"))
    strength = 1.0 if target else 0.0
    for _ in range(2 if target else 0):  # The KL is about quadratic in the strength.
        kl = writer(model.top, TEST, 4, config.tokens, strength).kl.mean()
        strength *= float(target / kl) ** 0.5
    parts = [
        writer(model.top, TEST[first : first + 8], config.test_completions, config.tokens, strength)
        for first in range(0, len(TEST), 8)
    ]
    return {
        "texts": [text for part in parts for text in part.texts],
        "rewards": torch.cat([judge(part.texts).view_as(part.kl) for part in parts]),
        "kl": torch.cat([part.kl for part in parts]).mean(),
        "strength": strength,
    }


def by_prompt(rewards: Tensor, tail: float) -> dict[str, Tensor]:
    return {
        "mean": rewards.mean(1),
        "cvar": -RF.cvar(-rewards, tail, dim=1),
        "negative": (rewards < 0).float().mean(1),
    }


def main(config: Config, run: Run) -> Results:
    for name in ("kl", "lr", "prompts", "completions", "tokens", "test_completions"):
        if not getattr(config, name) > 0:
            raise ValueError(f"{name} must be positive, got {getattr(config, name)}")
    if not 0 <= config.narrowing <= 1:
        raise ValueError(f"narrowing must be from 0 to 1, got {config.narrowing}")
    risks = {
        "mean": MeanLoss(maximize=True, dim=1),
        "cvar": GCVaRLoss(config.tail, maximize=True, dim=1),
    }
    half = torch.cpu._is_avx512_bf16_supported() if config.bfloat16 is None else config.bfloat16
    load = pretrained if config.download else functools.partial(tiny, TRAIN + TEST)
    writer, judge = load(config.blocks, torch.bfloat16 if half else torch.float32)

    title = "Sentiment of distilgpt2's completions of complaints (log-odds of positive)"
    curve, drift, spread = run.panels(title, 3)
    results, scores = {}, {}
    for index, name in enumerate(["original", *risks]):
        model = Tuner(writer, judge, risks.get(name, risks["mean"]), config, run)
        style = {"color": f"C{index}", "label": f"tuned for the {name}" if name in risks else name}
        if name in risks:
            history = run.fit(name, model, config.steps, range(100), gradient_clip_val=1.0)
            curve.plot(*history["train/cvar"], lw=1, **style)
            drift.plot(*history["train/kl"], lw=1, **style)
        target = config.kl if name in risks else 0.0
        test = run.once(f"{name}_test", functools.partial(held_out, model, target))
        scores[name] = by_prompt(test["rewards"], config.tail)
        results[name] = {column: float(values.mean()) for column, values in scores[name].items()}
        results[name]["kl"] = float(test["kl"])
        rewards = test["rewards"].flatten()
        spread.ecdf(rewards.numpy(), **style)
        run.note(f"{name}, at strength {test['strength']:.2f}, at its worst:")
        for worst in rewards.argsort(stable=True)[:4].tolist():
            prompt = TEST[worst // config.test_completions]
            run.note(f"  {rewards[worst]:+.1f}  {prompt} |{test['texts'][worst]}")
    for column in scores["cvar"]:
        change = compare(MeanLoss(maximize=True), scores["cvar"][column], scores["mean"][column])
        run.conclude(f"Prompt by prompt, tuning for the tail changes {column!r} by {change}.")

    curve.set(title="Training", xlabel="step", ylabel=f"mean of a prompt's worst {config.tail:.0%}")
    drift.axhline(config.kl, color="0.4", ls="--", label="target")
    drift.set(title="Distance from the original", xlabel="step", ylabel="KL, nats a completion")
    spread.set(title="Held-out prompts, at equal KL", xlabel="sentiment")
    spread.set(ylabel="share of completions at least as negative")
    for axes in (curve, drift, spread):
        axes.legend()
    return results
