"""The gradient-free optimizers on a device."""

import lightning
import pytest
import torch
from torch.testing import assert_close

from tests.optim.test_contract import TARGET, each_kind
from tests.strict_device import quiet_trainer


@pytest.fixture(autouse=True)
def _same_signs(stand_in, monkeypatch):
    """Apple's device draws them in float32, which gives other numbers than float64."""
    monkeypatch.setattr("torchrisk.optim._directions.wide_dtype", lambda device: torch.float32)


def distance(x):
    return (x - TARGET.to(x)).square().sum(-1)


@each_kind
@pytest.mark.parametrize("bounded", [False, True])
def test_steps_are_the_cpus(same_as_cpu, kind, bounded):
    def search(device):
        x = torch.zeros(3, device=device)
        box = {"bounds": (torch.full_like(x, -1), 20), "scale": torch.ones_like(x)}
        optimizer = kind([x], seed=0, **box if bounded else {})
        for _ in range(3):
            optimizer.step(lambda: distance(x))
            optimizer.step(batched=lambda candidates: distance(*candidates))
        return x

    assert distance(same_as_cpu(search)) < distance(torch.zeros(3))


class Search(lightning.LightningModule):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.x = kind, torch.nn.Parameter(torch.zeros(3))

    def training_step(self, batch):
        return distance(self.x)

    def train_dataloader(self):
        return range(2)

    def configure_optimizers(self):
        return self.kind(self.parameters(), seed=0)


@each_kind
def test_lightning_resumes_on_the_device_and_off_it(device, kind, tmp_path):
    def fit(place, steps, resume=None):
        module, trainer = Search(kind), quiet_trainer(place, max_steps=steps)
        trainer.fit(module, ckpt_path=resume, weights_only=True)
        trainer.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return module.x.detach().cpu()

    fit("cpu", 2)
    fit(device, 4, tmp_path / "2.ckpt")
    assert_close(fit("cpu", 6, tmp_path / "4.ckpt"), fit("cpu", 6))
