from functools import partial

import pytest
import torch

import torchrisk.functional as RF
from tests.metrics.interval_problems import Gamble, small_mdp
from tests.strict_device import counting
from torchrisk import ChiSquareLoss, CVaRLoss, metrics
from torchrisk.rollout import evaluate

METRICS = {
    "cvar": partial(metrics.CVaR, 0.13),
    "ignoring nan": partial(metrics.CVaR, 0.13, nan_strategy="ignore", maximize=True),
    "table": partial(metrics.ValueAtRisk, [0.133, 0.31], num_outputs=2),
    "sketch": partial(metrics.CVaR, 0.13, relative_accuracy=0.05),
    "spectral": partial(metrics.SpectralRisk, RF.ExponentialDistortion(3.0)),
    "cpt": lambda: metrics.CPTValue(RF.CPTPreferences(reference=torch.tensor(0.1))),
    "risk": lambda: metrics.Risk(ChiSquareLoss(torch.nn.Parameter(torch.tensor(1.0)))),
    "recursive": partial(metrics.RecursiveCVaR, 0.13),
    "worst group": partial(metrics.WorstGroup, 3),
}


def batches(name, device):
    samples, weights = torch.randn(3, 100, 2).to(device), (torch.rand(100, 2) + 0.1).to(device)
    options = [{}, {"weights": weights}, {"log_ratio": weights - 0.6}]
    if name in ("sketch", "worst group"):
        options[2] = {"weights": weights > 0.5}
    groups = [torch.randint(3, (100, 2)).to(device)] if name == "worst group" else []
    return [((batch, *groups), given) for batch, given in zip(samples, options, strict=True)]


@pytest.mark.parametrize("name", METRICS)
def test_a_metric_agrees_with_the_cpu_and_its_checkpoint_moves(name, same_as_cpu):
    def results(device):
        metric, restored = METRICS[name](), METRICS[name]().to(device)
        metric.persistent(True)
        args, options = batches(name, "cpu")[0]
        metric.update(*args, **options)
        restored.load_state_dict(metric.state_dict())
        metric.to(device)
        found = [
            each(*args, **options)
            for args, options in batches(name, device)
            for each in (metric, restored)
        ]
        found += [metric.compute(), restored.compute()]
        if name not in ("sketch", "recursive", "worst group"):
            found += metric.interval(dependent=True)
        assert {each.device.type for each in found} == {torch.device(device).type}
        metric.cpu().update(*args, **options)
        return [*found, metric.compute()]

    same_as_cpu(results)


@pytest.mark.parametrize("name", METRICS)
def test_forward_reads_nothing_back(name, device, stand_in):
    metric, inputs = METRICS[name]().to(device), batches(name, device)
    with counting() as counted:
        for args, options in inputs:
            metric(*args, **options)
    assert not counted.reads


def test_targets_given_as_weights_are_refused_by_compute(device):
    metric = metrics.CVaR(0.5).to(device)
    assert metric(*torch.randn(2, 50).to(device)).isnan()
    with pytest.raises(ValueError, match="not .predictions, targets."):
        metric.compute()


def test_compare(same_as_cpu):
    same_as_cpu(
        lambda device: vars(metrics.compare(CVaRLoss(0.1), *torch.randn(2, 200).to(device)))
    )


def test_evaluate(same_as_cpu, stand_in):
    def gains(device):
        env, policy, baseline = (each.to(device) for each in small_mdp())
        options = {"tail": 0.2, "episodes": 100, "seed": 0}
        reports = [
            evaluate(env, policy, baseline=baseline, **options),
            evaluate(Gamble("normal").to(device), lambda x: 0.8, baseline=lambda x: 1, **options),
        ]
        return [vars(report.gain) for report in reports]

    same_as_cpu(gains)


def test_an_interval_is_beside_the_value_though_the_metric_was_not_moved(device):
    metric = metrics.CVaR(0.5)
    metric.update(torch.rand(40).to(device))
    assert {end.device for end in metric.interval(dependent=True)} == {metric.compute().device}
