"""The losses that keep state, left on the CPU as a criterion often is."""

import pytest
import torch
from torch import nn

from tests.benchmarks import launches
from torchrisk import CVaRLoss, RiskAverse, RiskConstraint, SpectralRiskLoss, WorstGroupLoss


def constraint(device):
    module = RiskConstraint(CVaRLoss(0.25), 0.5)
    return lambda samples: module(torch.tensor(0.0) + samples.mean(), samples)


def worst_group(device):
    module, groups = WorstGroupLoss(3, step_size=0.5), (torch.arange(8) % 3).to(device)
    return lambda samples: module(samples, groups)


def weighted_memory(device):
    module, weights = CVaRLoss(0.3, memory=20), (torch.arange(8.0) % 3).to(device)
    return lambda samples: module(samples, weights=weights)


@pytest.mark.parametrize(
    "make",
    [
        constraint,
        worst_group,
        weighted_memory,
        lambda device: SpectralRiskLoss(torch.sqrt, memory=20),
    ],
)
def test_state_follows_the_samples_and_reads_nothing_back(make, same_as_cpu, counting):
    def run(device):
        loss = make(device)
        for batch in torch.randn(5, 8):
            samples = batch.to(device).requires_grad_()
            with counting() as counts:
                value = loss(samples)
                value.backward()
        assert device == "cpu" or not counts.reads + counts.uploads
        return value, samples.grad

    same_as_cpu(run, rtol=1e-4, atol=1e-4)


def test_a_criterion_of_ones_own_is_checked_without_float64(same_as_cpu):
    class Cost(nn.Module):
        reduction = "mean"

        def forward(self, input, target):
            errors = (input - target).abs()
            return errors.mean() if self.reduction == "mean" else errors

    same_as_cpu(lambda device: RiskAverse(Cost(), CVaRLoss(0.5))(*torch.randn(2, 8).to(device)))


@pytest.mark.parametrize(
    ("row", "most"), [("With `memory`", 87), ("`WorstGroupLoss`", 80), ("`RiskConstraint`", 110)]
)
def test_launches(row, most, device, stand_in):
    assert launches.count(launches.losses(device)[row], device).launches.total() <= most
