import numpy as np
import pytest
import torch
from skfolio.measures import get_drawdowns

from torchrisk.functional import drawdown

both = pytest.mark.parametrize("compounded", [False, True])


@both
def test_each_column_is_skfolios(compounded, device):
    returns = 0.05 * torch.randn(200, 3)
    returns[0] = -0.1  # The start is a peak.
    expected = -get_drawdowns(np.vstack([np.zeros(3), returns]), compounded=compounded)[1:]
    found = drawdown(returns.to(device), 0, compounded=compounded).cpu()
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert not found.signbit().any()


@both
def test_the_gradient(compounded):
    returns = (0.1 * torch.randn(2, 12, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(lambda r: drawdown(r, compounded=compounded), returns)


def test_ruin_lasts_and_has_a_finite_gradient(device):
    returns = torch.tensor([-0.5, -1.0, 3.0], device=device, requires_grad=True)
    depths = drawdown(returns, compounded=True)
    assert depths.tolist() == [0.5, 1, 1]
    assert torch.autograd.grad(depths.sum(), returns)[0].tolist() == [-1, 0, 0]


def test_long_growth_does_not_overflow_and_nan_propagates():
    returns = torch.tensor([1.0] * 200 + [-0.5, torch.nan, 1.0], dtype=torch.float16)
    depths = drawdown(returns, compounded=True)
    assert depths[200].item() == pytest.approx(0.5, abs=1e-4)
    assert depths[201:].isnan().all()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="at least -1 to be compounded, got -2"):
        drawdown(torch.tensor([1.0, -2.0]), compounded=True)
    with pytest.raises(ValueError, match="dim must be from -1 to 0"):
        drawdown(torch.ones(3), 1)


def test_a_small_fall_from_a_high_peak_is_kept():
    depths = drawdown(torch.tensor([1e6, -0.01]))
    torch.testing.assert_close(depths, torch.tensor([0, 0.01]))
