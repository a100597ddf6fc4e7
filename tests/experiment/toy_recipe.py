"""A recipe small enough to run many times."""

import os
import signal
from dataclasses import dataclass

from lightning import Callback

from tests.problems import gamble
from torchrisk.policies import TabularPolicy
from torchrisk.training import CVaRSGD


@dataclass(frozen=True)
class Config:
    steps: int = 12
    lr: float = 0.05
    tail: float = 0.2


QUICK = {"steps": 3}


class Kill(Callback):
    def on_train_batch_start(self, trainer, *args):
        if str(trainer.global_step) == os.environ.get("KILL_AT"):
            os.kill(os.getpid(), signal.SIGKILL)


def main(config, run):
    policy = TabularPolicy(3, 2)
    module = CVaRSGD(gamble(), policy, tail=config.tail, lr=config.lr, seed=run.seed("train"))
    history = run.fit("train", module, config.steps, callbacks=[Kill()])
    run.panels("Toy", 1)[0].plot(*history["train/mean"])
    row = {"logit": policy.logits[0, 0].item(), "steps": module.iteration}
    return {"toy": {**row, "points": len(history["train/mean"][0])}}
