"""What all three optimizers promise."""

import copy
import io
from functools import partial

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from torch.testing import assert_close

from tests.problems import fit
from torchrisk.optim import MPS, SPSA, NewtonSPSA

KINDS = {
    "spsa": partial(SPSA, average_from=3),
    "newton": NewtonSPSA,
    "newton diagonal": partial(NewtonSPSA, diagonal=True),
    "mps": partial(MPS, population=12),
    "mps diagonal": partial(MPS, population=12, diagonal=True),
}
ALL_KINDS = {**KINDS, "mps paper": partial(MPS, population=12, method="paper")}
each_kind = pytest.mark.parametrize("kind", ALL_KINDS.values(), ids=ALL_KINDS)
TARGET = torch.tensor([1.5, -2.0, 0.5])


def noisy(x):
    return (x - TARGET.to(x) + 0.1 * torch.randn_like(x)).square().sum()


def run(optimizer, x, steps):
    for _ in range(steps):
        optimizer.step(partial(noisy, x))
    return x


@pytest.mark.slow
@each_kind
def test_resuming_is_exact(kind):
    whole, first, second, file = torch.zeros(3), torch.zeros(3), torch.zeros(3), io.BytesIO()
    reference, interrupted = (kind([x], bounds=(-1, 20), seed=1) for x in (whole, first))
    run(reference, whole, 60)
    second.copy_(run(interrupted, first, 30))
    torch.save(interrupted.state_dict(), file)
    file.seek(0)
    resumed = kind([second], seed=99)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(run(resumed, second, 30), whole)
    assert_close(resumed.state_dict()["state"], reference.state_dict()["state"], rtol=0, atol=0)


@each_kind
def test_saved_bounds_that_replace_others_warn(kind, recwarn):
    saved = kind([torch.zeros(3)], bounds=(-5, 5)).state_dict()
    for bounds in (None, (-5, 5), [(-5, 5)] * 3):
        kind([torch.zeros(3)], bounds=bounds).load_state_dict(saved)
    assert not recwarn
    for other in (saved, kind([torch.zeros(3)]).state_dict()):
        with pytest.warns(UserWarning, match="saved bounds differ"):
            kind([torch.zeros(3)], bounds=(-5, 1)).load_state_dict(other)


@pytest.mark.parametrize("kind", [SPSA, NewtonSPSA, MPS])
def test_a_state_that_does_not_fit_is_refused(kind):
    optimizer = kind([torch.zeros(3)])
    with pytest.raises(ValueError, match=r"shapes \[\[3\]\], got \[\[4\]\]"):
        optimizer.load_state_dict(kind([torch.zeros(4)]).state_dict())
    for other in {SPSA, NewtonSPSA, MPS, torch.optim.Adam} - {kind}:
        with pytest.raises(ValueError, match=f"must come from {kind.__name__}"):
            optimizer.load_state_dict(other([torch.zeros(3)]).state_dict())


def test_a_flag_spelt_as_text_is_refused():
    with pytest.raises(TypeError, match="maximize must be True or False"):
        SPSA([torch.zeros(3)], maximize="False")


@each_kind
@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt, torch.nan, torch.inf])
def test_a_failed_step_changes_nothing(kind, failure):
    x = torch.randn(3)
    optimizer, calls = kind([x], seed=0), iter([1.0])
    before, state = run(optimizer, x, 5).clone(), copy.deepcopy(optimizer.state_dict()["state"])

    def closure():
        if isinstance(failure, float):
            return failure
        if (value := next(calls, None)) is None:
            raise failure
        return value

    is_value = isinstance(failure, float)
    with pytest.warns(UserWarning, match="not finite") if is_value else pytest.raises(failure):
        optimizer.step(closure)
    assert torch.equal(x, before)
    assert_close(optimizer.state_dict()["state"], state, rtol=0, atol=0)


@pytest.mark.slow
@each_kind
def test_bounds_hold_for_every_evaluation_and_frozen_parameters_stay(kind, device):
    x = torch.nn.Parameter(torch.zeros(3, device=device))
    frozen, seen = torch.nn.Parameter(torch.ones(2, device=device), requires_grad=False), []
    optimizer = kind([x, frozen], bounds=(-1, 1), maximize=True, seed=0)
    for _ in range(150):
        optimizer.step(lambda: seen.append(x.abs().max().item()) or -noisy(x))
    assert max(seen) <= 1
    assert x.tolist() == pytest.approx([1, -1, 0.5], abs=0.25)
    assert frozen.tolist() == [1, 1]


@pytest.mark.slow
@each_kind
def test_projection(kind):
    x = torch.zeros(3)
    optimizer = kind([x], projection=lambda xs: xs[0].div_(xs[0].norm().clamp(min=1)), seed=0)
    assert_close(run(optimizer, x, 200), TARGET / TARGET.norm(), atol=0.2, rtol=0)
    assert x.norm() <= 1 + 1e-6


@each_kind
def test_batched_equals_one_at_a_time(kind):
    x, y = torch.zeros(2, 3).double()
    single, batched = kind([x], seed=0), kind([y], seed=0)
    for _ in range(20):
        single.step(lambda: (x - TARGET).abs().sum())
        batched.step(batched=lambda stacks: (stacks[0] - TARGET).abs().sum(1))
    assert_close(x, y)


@each_kind
@pytest.mark.parametrize("common", [True, False])
def test_common_random_numbers(kind, common):
    optimizer = kind([torch.zeros(3)], common_random_numbers=common, seed=0)
    before, steps = torch.get_rng_state(), ([], [])
    for draws in steps:
        optimizer.step(lambda draws=draws: draws.append(torch.rand(()).item()) or 0.0)
        assert len(set(draws)) == (1 if common else len(draws))
    assert steps[0][0] != steps[1][0]
    assert torch.equal(torch.get_rng_state(), before)


class Quadratic(lightning.LightningModule):
    def __init__(self, configure):
        super().__init__()
        self.x, self.configure = torch.nn.Parameter(torch.zeros(3)), configure

    def train_dataloader(self):
        return range(100)

    def training_step(self, batch):
        return noisy(self.x)

    def configure_optimizers(self):
        return self.configure(self.parameters(), seed=0)


@pytest.mark.parametrize("kind", [SPSA, MPS, partial(MPS, method="paper")])
def test_lightning_monitors_a_scheduled_rate(kind, tmp_path):
    def configure(parameters, seed):
        optimizer = kind(parameters, seed=seed)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
        return [optimizer], [{"scheduler": scheduler, "interval": "step", "name": "rate"}]

    monitor = LearningRateMonitor("step")
    options = {"logger": CSVLogger(tmp_path), "log_every_n_steps": 1}
    fit(Quadratic(configure), 3, callbacks=[monitor], **options)
    assert monitor.lrs == {"rate": [1, 0.5, 0.25]}


@pytest.mark.slow
@each_kind
def test_lightning_automatic_optimisation(kind):
    module = Quadratic(kind)
    assert fit(module, 100).global_step == 100
    assert_close(module.x.detach(), TARGET, atol=0.25, rtol=0)


@each_kind
def test_no_closure_names_the_fp16_scaler(kind):
    with pytest.raises(ValueError, match="closure must be given.*fp16"):
        kind([torch.zeros(3)]).step()


@pytest.mark.parametrize("kind", [NewtonSPSA, MPS])
def test_a_large_model_is_told_of_the_diagonal_option(kind):
    with pytest.raises(ValueError, match="diagonal=True"):
        kind([torch.zeros(10**6)])


@pytest.mark.slow
@each_kind
def test_learns_inside_autocast(kind):
    layer, inputs = torch.nn.Linear(2, 1, bias=False), torch.randn(16, 2)
    optimizer = kind(layer.parameters(), seed=0)

    def closure():
        return (layer(inputs)[:, 0].float() - inputs @ TARGET[:2]).square().mean()

    with torch.autocast("cpu", torch.bfloat16):
        first = closure()
        for _ in range(40):
            optimizer.step(closure)
        inside = closure()
    with torch.autocast("cpu", torch.bfloat16):
        assert closure() == inside < first / 10


@each_kind
def test_a_scheduler_sets_the_rate(kind):
    x = torch.zeros(3)
    optimizer = kind([x], seed=0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: float(step >= 3))
    path = []
    for _ in range(6):
        path.append(run(optimizer, x, 1).clone())
        scheduler.step()
    assert not path[2].any()
    assert path[5].any()
