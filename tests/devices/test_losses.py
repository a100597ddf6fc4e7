"""The plain losses and functions give the CPU's values on a device, in few launches."""

import math
from functools import partial

import pytest
import torch
from torch import nn

import torchrisk.functional as RF
from tests.benchmarks import launches
from tests.nn.losses import each_loss, value_and_gradients
from torchrisk import CPTLoss, CVaRLoss, RockafellarUryasevLoss, SpectralRiskLoss

KINDS = ("plain", "mask", "weights", "log_ratio")
FUNCTIONS = {
    "cvar": RF.cvar,
    "value_at_risk": RF.value_at_risk,
    "evar": RF.evar,
    "entropic_risk": RF.entropic_risk,
    "wang": lambda x, value, **options: RF.spectral_risk(x, RF.WangDistortion(value), **options),
    "cpt_value": lambda x, value, **options: RF.cpt_value(
        x, RF.CPTPreferences(loss_aversion=value, gain_weight=RF.PrelecWeight(value)), **options
    ),
}


def inputs(kind, device):
    """Two rows with ties, their log-probabilities, and what may come with them."""
    (samples, log_prob), draws = torch.randn(2, 2, 20).round(decimals=1), torch.rand(2, 20)
    given = {"mask": draws > 0.2, "weights": draws, "log_ratio": draws - 0.5}.get(kind)
    options = {} if given is None else {kind.replace("mask", "weights"): given.to(device)}
    return samples.to(device), log_prob.to(device), options


@each_loss
def test_a_loss_and_both_its_gradients(make, same_as_cpu):
    def compute(device):
        results = []
        for kind, dim in zip(KINDS, (None, 1, None, 1), strict=True):
            *tensors, options = inputs(kind, device)
            results.append(value_and_gradients(make(dim=dim, maximize=True), *tensors, **options))
        return results

    same_as_cpu(compute, atol=1e-4)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_function_of_a_number_and_of_a_tensor(function, same_as_cpu):
    def compute(device):
        results = []
        for kind in KINDS:
            samples, _, options = inputs(kind, device)
            measure = partial(function, dim=1, **options)
            values = torch.tensor([0.35, 1.0]).to(device)
            results.append(
                value_and_gradients(lambda x, measure=measure: measure(x, 0.35), samples)
            )
            results.append(value_and_gradients(measure, samples, values))
        return results

    same_as_cpu(compute, atol=1e-4)


@pytest.mark.parametrize(
    "distortion",
    [
        RF.CVaRDistortion(0.3),
        RF.MeanCVaRDistortion(0.3),
        RF.ProportionalHazardDistortion(0.5),
        RF.ExponentialDistortion(3.0),
        RF.ExtremileDistortion(4),
        RF.WangDistortion(2.0),
    ],
    ids=lambda distortion: type(distortion).__name__,
)
def test_a_distortion_far_into_the_tail(distortion, same_as_cpu):
    same_as_cpu(lambda device: RF.spectral_risk(torch.randn(50_000).to(device), distortion))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("tail", [1e-9, 0.07, 0.255, 1.0])
def test_cvar_at_the_edges(tail, masked, same_as_cpu):
    def compute(device):
        samples = torch.randperm(100).float().repeat(5, 1)
        samples[1] = samples[1] // 10
        samples[2, 0], samples[3, 0], samples[4, 1:] = -math.inf, math.inf, -math.inf
        mask = (torch.arange(100) < torch.tensor([[100], [57], [1], [30], [0]])).to(device)
        options = {"weights": mask} if masked else {}
        return value_and_gradients(
            partial(RF.cvar, tail=tail, dim=1, **options), samples.to(device)
        )

    same_as_cpu(compute)


def test_parameters_left_on_the_cpu_meet_the_samples(same_as_cpu):
    def compute(device):
        samples, aversion = torch.randn(20).to(device), nn.Parameter(torch.tensor(2.0))
        CPTLoss(RF.CPTPreferences(loss_aversion=aversion), maximize=True)(samples).backward()
        tails = torch.tensor([0.1, 0.35], dtype=torch.float64)
        return aversion.grad, RF.cvar(samples, tails), CVaRLoss(tails).to(device)(samples)

    same_as_cpu(compute)


def test_an_unmoved_threshold_follows_the_samples_and_learns(same_as_cpu):
    def compute(device):
        loss, samples = RockafellarUryasevLoss(0.25), torch.randn(3, 20).to(device).unbind()
        optimizer = torch.optim.SGD(loss.parameters(), 0.1)
        with torch.inference_mode():  # As in Lightning's check before training.
            loss.eval()(samples[0])
        for batch in samples:
            optimizer.zero_grad()
            loss.train()(batch).backward()
            optimizer.step()
        assert loss.threshold.device == batch.device
        return loss.threshold.detach()

    same_as_cpu(compute)


@each_loss
def test_a_step_moves_nothing_to_or_from_the_host(make, device, counting):
    loss = make().to(device)
    for kind in KINDS[:3]:
        *tensors, options = inputs(kind, device)
        with counting() as counts:
            value_and_gradients(loss, *tensors, **options)
        assert not counts.reads + counts.uploads


@pytest.mark.parametrize("make", [CVaRLoss, lambda tail: SpectralRiskLoss(RF.CVaRDistortion(tail))])
def test_nor_does_a_step_with_learnt_tails(make, device, counting):
    loss = make(nn.Parameter(torch.tensor([0.1, 0.5]))).to(device)
    samples, log_prob, _ = inputs("plain", device)
    with counting() as counts:
        value_and_gradients(loss, samples, log_prob)
    assert not counts.reads + counts.uploads


@pytest.mark.parametrize(("row", "most"), [("CVaR", 18), ("With a mask", 34)])
def test_launches(row, most, device, stand_in):
    assert launches.count(launches.losses(device)[row], device).launches.total() <= most
