"""Every piece that keeps state gets over one wild value, and follows a lasting change of scale.

A piece is a generator. It takes a function that spoils what it measures in a step, and yields, step
after step, the numbers that its user relies on.
"""

import itertools
from functools import partial

import pytest
import torch

import torchrisk.functional as RF
from torchrisk import CVaRLoss, RiskConstraint, SpectralRiskLoss, WorstGroupLoss
from torchrisk.nn._multiplier import Multiplier
from torchrisk.optim import MPS, SPSA, NewtonSPSA
from torchrisk.policies._inputs import Standardizer

SPIKE, PATIENCE, LATE = 1e9, 100, 20
GROUPS = torch.arange(32) % 2


def memory(make, spoil):
    loss = make(memory=320)
    while True:
        yield loss(spoil(5 + torch.randn(32)))


def worst_group(spoil):
    loss = WorstGroupLoss(2)
    while True:
        loss(spoil(torch.randn(32) + GROUPS), GROUPS)
        yield loss.group_weights


def constraint(spoiled, spoil):
    position, module = torch.tensor(1.0, requires_grad=True), RiskConstraint(CVaRLoss(0.25), 2)
    while True:
        values = {"objective": (position - 2).square(), "samples": position * torch.randn(200)}
        values[spoiled] = spoil(values[spoiled])
        position.data -= 0.05 * torch.autograd.grad(module(**values), position)[0]
        yield position.detach().clone()


def trainers_multiplier(spoil):
    dual = Multiplier(0.0, 4.0, 100.0)
    while True:
        dual.update(torch.tensor(0.1), torch.tensor(1.0), spoil(1 + torch.rand(()) / 10), 0.02)
        yield dual.price


def optimizer(kind, spoil):
    point, target = torch.zeros(3), torch.tensor([1.5, -2.0, 0.5])
    stepper = kind([point], seed=0)
    while True:
        stepper.step(batched=lambda points: spoil((points[0] - target).square().sum(1)))
        yield point.clone()


def standardizer(spoil):
    module = Standardizer((2,))
    while True:
        module.update(spoil(3 + torch.randn(32, 2)))
        yield torch.stack([module.mean, 1 / module.gain])


PIECES = {
    "CVaR's memory": partial(memory, partial(CVaRLoss, 0.2)),
    "a spectral memory": partial(memory, partial(SpectralRiskLoss, RF.WangDistortion(0.5))),
    "worst group": worst_group,
    "a constraint's objective": partial(constraint, "objective"),
    "a constraint's samples": partial(constraint, "samples"),
    "a trainer's multiplier": trainers_multiplier,
    "standardizer": standardizer,
    **{kind.__name__: partial(optimizer, kind) for kind in (SPSA, NewtonSPSA, MPS)},
}


def run(piece, steps, spoil=lambda values, step: values):
    torch.manual_seed(0)
    outputs = []
    outputs += itertools.islice(piece(lambda values: spoil(values, len(outputs))), steps)
    return outputs


def spike_at(place):
    left = [SPIKE]

    def spoil(values, step):
        if step != place or not left:
            return values
        return values + left.pop() * (torch.arange(values.numel()) == 0).view(values.shape)

    return spoil


def assert_within_a_twentieth(found, expected):
    assert (found - expected).norm() <= 0.05 * expected.norm()


@pytest.mark.slow
@pytest.mark.parametrize("piece", PIECES.values(), ids=PIECES)
def test_a_spike_is_forgotten(piece):
    clean = run(piece, LATE + PATIENCE + 1)
    for place in (0, LATE):
        spoilt = run(piece, place + PATIENCE + 1, spike_at(place))
        assert_within_a_twentieth(spoilt[-1], clean[place + PATIENCE])


@pytest.mark.parametrize("unit", [1e6, 1e-6])
@pytest.mark.parametrize("name", ["CVaR's memory", "worst group", "standardizer"])
def test_a_lasting_change_of_scale_is_followed(name, unit):
    clean = run(PIECES[name], LATE + 55)
    changed = run(PIECES[name], LATE + 55, lambda x, step: x * (unit if step >= LATE else 1))
    if name == "worst group":  # Its weights have no unit, and must move as fast as before.
        found, expected = (
            each[-1].log().diff() - each[-5].log().diff() for each in (changed, clean)
        )
        assert_within_a_twentieth(found, expected)
    else:
        assert_within_a_twentieth(changed[-1] / unit, clean[-1])


def test_the_risk_itself_counts_the_spike():
    cvar, groups = CVaRLoss(0.2, memory=320), WorstGroupLoss(2)
    limited = RiskConstraint(CVaRLoss(0.2), 2)
    for step in range(LATE + 1):
        samples = spike_at(LATE)(torch.randn(32), step)
        limited(samples.mean(), samples)
        risks = cvar(samples), groups(samples, GROUPS), limited.violation
    expected = SPIKE / 32 / 0.2, SPIKE / 16 * groups.group_weights[0].item(), SPIKE / 32 / 0.2
    assert [risk.item() for risk in risks] == pytest.approx(expected, rel=1e-4)
