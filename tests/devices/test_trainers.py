"""The papers' trainers on a device, and their checkpoints moved to and from it."""

import pytest
import torch
from torch.testing import assert_close

from tests.strict_device import quiet_trainer
from tests.training.trainers import each_trainer, make
from torchrisk.training._state import Snapshot

pytestmark = pytest.mark.filterwarnings("ignore:The risk limit is not met")


def trained(name, device, steps, ckpt_path=None, **options):
    module = make(name)
    trainer = quiet_trainer(device, max_steps=steps, num_sanity_val_steps=0, **options)
    trainer.fit(module, ckpt_path=ckpt_path, weights_only=True)
    assert module.iteration == steps
    assert module.policy.logits.isfinite().all()
    return module


@each_trainer
def test_a_run_moves_to_the_device_and_back(name, device, tmp_path, request):
    path = None
    for steps, place in ((2, "cpu"), (4, device), (5, "cpu")):
        module = trained(name, place, steps, path)
        module.trainer.save_checkpoint(path := tmp_path / f"{steps}.ckpt")
    assert module.policy.logits.any()
    # A real device draws other numbers, and so does SPSA where there is no float64.
    if request.node.get_closest_marker("strict_device") and (name, device) != ("spsa", "mps"):
        expected = trained(name, "cpu", 5)
        assert_close(module.policy.logits, expected.policy.logits, rtol=1e-3, atol=1e-4)
        assert module.evaluation == expected.evaluation


@pytest.mark.parametrize(
    ("name", "precision"), [("natural", "16-mixed"), ("spsa", "16-mixed"), ("sa", "bf16-true")]
)
def test_a_narrow_precision_trains(name, precision, device):
    if (precision, device) == ("16-mixed", "gpu"):
        pytest.skip("Lightning would ask CUDA for the scaler")
    assert trained(name, device, 4, precision=precision).policy.logits.any()


def test_a_snapshot_is_two_launches_however_many_tensors(device, counting):
    network = torch.nn.Sequential(*(torch.nn.Linear(2, 2) for _ in range(5))).to(device)
    optimizer = torch.optim.Adam(network.parameters())
    network(torch.ones(2, device=device)).sum().backward()
    optimizer.step()
    with counting() as counts:
        Snapshot([], network.parameters(), [], [optimizer])
    assert (counts.launches.total(), counts.reads.total()) == (2, 0)
