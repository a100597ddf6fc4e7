"""Estimators on a device give the CPU's answers, or exact ones where they draw there."""

import pytest
import torch
from scipy import stats
from torch import distributions as D

from torchrisk.estimators import (
    NormalInverseGaussian,
    RecursiveTailRisk,
    asymptotic_cvar,
    estimate_tail_risk,
)


def tail_mean(reference, tail):
    var = reference.isf(tail)
    return var + reference.expect(lambda x: x - var, lb=var) / tail


def mixture(on):
    return D.MixtureSameFamily(D.Categorical(on([0.5, 0.5])), D.Normal(on([0.0, 0.0]), 1.0))


def total(samples):
    parts = samples if isinstance(samples, tuple) else [samples]
    return sum(part.reshape(len(part), -1).sum(1) for part in parts)


# A distribution, given how to make a tensor; the law of its sum; options.
VARIABLES = {
    "normal": (lambda on: D.Normal(on(0.0), 1.0), stats.norm(), {}),
    "many normals": (lambda on: D.Normal(on([0.0] * 64), 1 / 8), stats.norm(), {}),
    "blocks": (lambda on: D.Normal(on([0.0] * 4), 0.5), stats.norm(), {"blocks": 2}),
    "sobol": (lambda on: D.Normal(on(0.0), 1.0), stats.norm(), {"sobol": True}),
    "named": (lambda on: D.Normal(on(0.0), 1.0), stats.norm(), {"sampling": "translation"}),
    "gamma": (lambda on: D.Gamma(on(2.0), 1.0), stats.gamma(2), {}),
    "bounded": (lambda on: D.Beta(on(2.0), 5.0), stats.beta(2, 5), {}),
    "counts": (lambda on: D.Bernoulli(on([0.1] * 20)), stats.binom(20, 0.1), {}),
    "categorical": (
        lambda on: D.Categorical(on(stats.binom.pmf(range(9), 8, 0.1).tolist())),
        stats.binom(8, 0.1),
        {},
    ),
    "mixture": (mixture, stats.norm(), {}),
    "nig": (lambda on: NormalInverseGaussian(on(2.0), 0, 1, 0), stats.norminvgauss(2, 0), {}),
    "several": (lambda on: [D.Exponential(on(1.0)), D.Gamma(on(2.0), 1)], stats.gamma(3), {}),
}


@pytest.mark.parametrize(("variables", "law", "options"), VARIABLES.values(), ids=VARIABLES)
def test_a_rare_tail(device, variables, law, options):
    distribution = variables(lambda values: torch.tensor(values, device=device))
    risk = estimate_tail_risk(total, distribution, 1e-4, num_samples=6000, seed=0, **options)
    width = risk.cvar_interval[1] - risk.cvar_interval[0]
    assert risk.cvar == pytest.approx(tail_mean(law, 1e-4), abs=width)
    assert width < 0.05 * risk.cvar
    samples, log_ratio = risk.proposal.sample(10)
    assert total(samples).device.type == log_ratio.device.type == device


def test_a_tail_whose_square_is_beyond_float32(device):
    normal = D.Normal(torch.zeros((), device=device), 1.0)
    risk = estimate_tail_risk(torch.clone, normal, 1e-25, num_samples=10_000, seed=0)
    assert risk.cvar == pytest.approx(stats.norm.pdf(stats.norm.isf(1e-25)) / 1e-25, rel=2e-3)
    assert 1e20 < min(risk.variance_ratios) <= max(risk.variance_ratios) < 1e26


@pytest.mark.parametrize("averaged", [False, True])
def test_a_stream(same_as_cpu, averaged):
    def estimate(device):
        estimator = RecursiveTailRisk(0.1, averaged=averaged)
        for samples, log_ratio in torch.randn(3, 2, 1000).to(device):
            estimator.update(samples, log_ratio=log_ratio / 10)
        return tuple(estimator.estimate())

    same_as_cpu(estimate)


def chain_and_rewards(device):
    chain = torch.tensor([[0.9, 0.1, 0.0], [0.3, 0.5, 0.2], [0.0, 0.6, 0.4]], device=device)
    return chain, torch.tensor([0.0, 1.0, 5.0], device=device, requires_grad=True)


def test_the_exact_asymptotic_cvar_and_its_gradient(device, same_as_cpu):
    def solve(device):
        chain, rewards = chain_and_rewards(device)
        stretch = asymptotic_cvar(chain, rewards, threshold=torch.tensor(3.0, device=device))
        stretch.rate.backward()
        by_tail = asymptotic_cvar(chain, rewards, tail=0.2)
        return stretch.tilt, stretch.kernel, stretch.mean(rewards), rewards.grad, by_tail.value

    assert {result.device.type for result in same_as_cpu(solve)} == {device}


def test_the_simulated_asymptotic_cvar(device):
    chain, rewards = chain_and_rewards(device)
    options = {"method": "simulate", "walkers": 256, "warmup": 50, "tolerance": 0.2, "seed": 0}
    found = asymptotic_cvar(chain, lambda s: rewards.gather(0, s), threshold=2.0, **options)
    exact = asymptotic_cvar(chain, rewards.detach(), threshold=2.0)
    assert found.tilt.device.type == device
    assert found.tilt.item() == pytest.approx(exact.tilt.item(), rel=0.1)
