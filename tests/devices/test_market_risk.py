import pytest
import torch

import torchrisk.functional as RF
from tests.strict_device import counting
from torchrisk import CVaRForecastLoss, CVaRLoss, ForecastHead, VaRForecastLoss
from torchrisk.metrics import Backtest


@pytest.mark.parametrize("tail", [0.1, [0.05, 0.2]])
def test_forecast_losses_match_the_cpu_and_never_wait(tail, same_as_cpu):
    def step(device):
        head = ForecastHead(3, tail, maximize=True).to(device)
        inputs, returns = torch.randn(40, 3).to(device), torch.randn(40).to(device)
        mask = returns < 1
        with counting() as counts:
            var, cvar = head(inputs)
            loss = CVaRForecastLoss(tail, maximize=True)(var, cvar, returns, mask)
            loss = loss + VaRForecastLoss(tail, maximize=True)(var, returns)
            loss.backward()
        assert counts.reads.total() == counts.uploads.total() == 0
        return loss, head.linear.weight.grad

    same_as_cpu(step)


def test_a_cvar_outside_the_domain_gives_nan(device):
    ones = torch.ones(3, device=device)
    assert all(CVaRForecastLoss(0.1)(ones, sign * ones, ones).isnan() for sign in (0, -1))


@pytest.mark.parametrize("compounded", [False, True])
def test_drawdown_matches_the_cpu_and_never_waits(compounded, same_as_cpu):
    def step(device):
        returns = (0.05 * torch.randn(3, 50)).to(device).requires_grad_()
        with counting() as counts:
            risk = CVaRLoss(0.2)(RF.drawdown(returns, compounded=compounded))
            risk.backward()
        assert counts.reads.total() == 0
        return risk, returns.grad

    same_as_cpu(step)


def test_the_backtest_matches_the_cpu_and_updates_without_waiting(same_as_cpu):
    def results(device):
        backtest, losses = Backtest(0.1).to(device), torch.randn(200).to(device)
        with counting() as counts:
            backtest.update(0 * losses + 1.3, 0 * losses + 1.8, losses)
        assert counts.reads.total() == 0
        return list(backtest.compute().values())

    same_as_cpu(results)
