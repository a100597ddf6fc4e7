import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import mean_pinball_loss

from torchrisk import CVaRForecastLoss, ForecastHead, VaRForecastLoss


def forecasts(*shape, device="cpu"):
    """A VaR, a CVaR and outcomes."""
    var, gap, losses = torch.rand(3, *shape).to(device)
    return var, var + gap + 0.1, 2 * losses - 0.5


def scored(kind, var, cvar, losses, tail=0.1, weights=None, **options):
    given = (var, losses) if kind is VaRForecastLoss else (var, cvar, losses)
    return kind(tail, **options)(*given, weights=weights)


both = pytest.mark.parametrize("kind", [VaRForecastLoss, CVaRForecastLoss])


def test_the_pinball_score_is_scikit_learns(device):
    var, weights, losses = forecasts(50, device=device)
    expected = mean_pinball_loss(losses.cpu(), var.cpu(), sample_weight=weights.cpu(), alpha=0.9)
    assert VaRForecastLoss(0.1)(var, losses, weights).item() == pytest.approx(expected, rel=1e-5)


def test_the_joint_score_is_the_published_one_for_returns(device):
    given = [-each for each in forecasts(50, device=device)]
    v, e, y = (each.cpu().numpy() for each in given)
    expected = -(y <= v).astype(float) * (v - y) / (0.1 * e) + v / e + np.log(-e) - 1
    scores = CVaRForecastLoss(0.1, maximize=True, reduction="none")(*given)
    np.testing.assert_allclose(scores.cpu(), expected, rtol=1e-5, atol=1e-5)


def test_the_unit_and_the_origin():
    var, cvar, losses = (each.double() for each in forecasts(50))
    pinball, joint = VaRForecastLoss(0.1), CVaRForecastLoss(0.1)
    assert pinball(var + 1000, losses + 1000).isclose(pinball(var, losses))
    scaled = joint(1000 * var, 1000 * cvar, 1000 * losses)
    assert scaled.isclose(joint(var, cvar, losses) + math.log(1000))


@both
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_mask_is_a_removal_whatever_it_hides(kind, reduction, device):
    var, cvar, losses = forecasts(20, device=device)
    var[15:], cvar[15:], losses[15:] = math.nan, -1, math.inf
    var.requires_grad_()
    mask = torch.arange(20, device=device) < 15
    masked = scored(kind, var, cvar, losses, weights=mask, reduction=reduction)
    removed = scored(kind, var[:15], cvar[:15], losses[:15], reduction=reduction)
    torch.testing.assert_close(masked, removed)
    torch.testing.assert_close(*(torch.autograd.grad(each, var) for each in (masked, removed)))
    assert scored(kind, var, cvar, losses, weights=mask & ~mask, reduction=reduction) == 0
    assert scored(kind, var, cvar.abs(), losses, reduction=reduction).isnan()


@both
def test_several_tails_are_each_tail_alone(kind, device):
    var, cvar, losses = forecasts(4, 5, 2, device=device)
    losses, weights = losses.abs().unbind(-1)
    alone = [
        scored(kind, var[..., i], cvar[..., i], losses, tail, weights, reduction="none")
        for i, tail in enumerate([0.2, 0.05])
    ]
    together = scored(kind, var, cvar, losses, [0.2, 0.05], weights, reduction="none")
    torch.testing.assert_close(together, torch.stack(alone, -1))
    mean = scored(kind, var, cvar, losses, [0.2, 0.05], weights)
    torch.testing.assert_close(mean, together.sum() / weights.sum() / 2)


@both
def test_half_precision_is_scored_in_single(kind):
    given = [each.half() for each in forecasts(50)]
    torch.testing.assert_close(scored(kind, *given), scored(kind, *(x.float() for x in given)))


@pytest.mark.parametrize("maximize", [False, True])
def test_the_head_stays_in_the_domain_and_in_order(maximize, device):
    head = ForecastHead(3, [0.01, 0.6, 0.1], maximize=maximize).to(device)
    outputs = head(1e4 * torch.randn(500, 3).to(device))
    var, cvar = (-each if maximize else each for each in outputs)
    assert ((cvar >= var) & (cvar > 0)).all()
    assert (var < 0).any()
    for each in (var, cvar):
        assert ((each[:, 0] >= each[:, 2]) & (each[:, 2] >= each[:, 1])).all()


def test_the_head_starts_at_the_normal():
    var, cvar = ForecastHead(3, 0.025)(torch.zeros(3))
    assert (var.item(), cvar.item()) == pytest.approx((1.95996, 2.33780), abs=1e-4)


def recovery_errors(joint, seed, count=400_000, tail=0.05):
    """The worst relative errors of a fitted VaR and CVaR, for t(6) noise whose scale varies."""
    rng, law = np.random.default_rng(seed), stats.t(6)
    x = rng.uniform(-1, 1, (count, 1))
    losses = torch.tensor(0.3 + (1 + 0.4 * x[:, 0]) * rng.standard_t(6, count)).float()
    x, grid = torch.tensor(x).float(), torch.linspace(-1, 1, 21)[:, None]
    head = ForecastHead(1, tail)
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=20, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = scored(CVaRForecastLoss if joint else VaRForecastLoss, *head(x), losses, tail)
        loss.backward()
        return loss

    optimizer.step(closure)
    truths = law.isf(tail), law.expect(lambda y: y, lb=law.isf(tail)) / tail
    return [
        (found / (0.3 + (1 + 0.4 * grid[:, 0]) * truth) - 1).abs().max().item()
        for found, truth in zip(head(grid), truths, strict=True)
    ][: 1 + joint]


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_training_recovers_the_conditional_tail(joint):
    assert max(recovery_errors(joint, seed=0)) < 0.02


ONES = torch.ones(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: VaRForecastLoss(1), r"tail must be in \(0, 1\)"),
        (lambda: VaRForecastLoss([]), "at least one"),
        (lambda: VaRForecastLoss(0.1, reduction="max"), "reduction must be"),
        (lambda: VaRForecastLoss(0.1)(ONES[:, None], ONES), r"var must .* \[4\], got \[4, 1\]"),
        (lambda: VaRForecastLoss([0.1, 0.2])(ONES, ONES), r"then of tail, \[4, 2\]"),
        (lambda: VaRForecastLoss(0.1)(ONES, ONES, -ONES), "weights must be"),
        (lambda: CVaRForecastLoss(0.1)(ONES, 0 * ONES, ONES), "positive, got 0.*ForecastHead"),
        (lambda: CVaRForecastLoss(0.1, maximize=True)(ONES, ONES, ONES), "negative.*got 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
