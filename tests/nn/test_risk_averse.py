import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests import oracles
from torchrisk import CVaRLoss, RiskAverse

WEIGHT = torch.tensor([0.5, 0.0, 3.0])


def classes(*shape):
    return torch.randn(shape[0], 3, *shape[1:]), torch.randint(3, shape)


@pytest.mark.parametrize(
    ("criterion", "make"),
    [
        (nn.MSELoss(), lambda: torch.randn(2, 20, 3)),
        (nn.BCEWithLogitsLoss(pos_weight=WEIGHT), lambda: torch.rand(2, 20, 3)),
        (nn.KLDivLoss(reduction="batchmean"), lambda: torch.rand(2, 20, 3)),
        (nn.MarginRankingLoss(), lambda: torch.randn(3, 20)),
        (nn.CrossEntropyLoss(), lambda: classes(20)),
        (nn.CrossEntropyLoss(WEIGHT, ignore_index=0), lambda: classes(20, 4)),
        (nn.CrossEntropyLoss(WEIGHT + 1, label_smoothing=0.1), lambda: classes(20)),
        (nn.CrossEntropyLoss(WEIGHT), lambda: torch.rand(2, 20, 3).softmax(-1)),
        (nn.NLLLoss(WEIGHT), lambda: classes(20)),
    ],
)
@pytest.mark.parametrize("per_example", [False, True])
def test_the_whole_tail_gives_back_the_criterion(criterion, make, per_example):
    inputs, reduction = make(), criterion.reduction
    wrapped = RiskAverse(criterion, CVaRLoss(1.0), per_example=per_example)
    assert_close(wrapped(*inputs), criterion(*inputs))
    assert criterion.reduction == reduction


def test_ignored_targets_and_class_weights_shape_the_tail(device):
    logits, target = classes(40)
    losses = nn.functional.cross_entropy(logits, target, reduction="none")[10:]
    expected = oracles.cvar(losses, 0.25, WEIGHT[target[10:]])
    target[:10] = -100
    criterion = RiskAverse(nn.CrossEntropyLoss(WEIGHT), CVaRLoss(0.25)).to(device)
    assert criterion(logits.to(device), target.to(device)).item() == pytest.approx(expected)


def test_per_example_takes_the_worst_rows():
    errors = torch.tensor([[0.0, 8], [5, 5]])
    assert RiskAverse(nn.L1Loss(), CVaRLoss(0.5), per_example=True)(errors, 0 * errors) == 5


def test_every_target_ignored_gives_no_gradient():
    logits = torch.randn(4, 3, requires_grad=True)
    loss = RiskAverse(nn.CrossEntropyLoss(), CVaRLoss(0.5))(logits, torch.full((4,), -100))
    loss.backward()
    assert loss.isnan()
    assert not logits.grad.any()


@pytest.mark.parametrize(
    ("criterion", "risk", "message"),
    [
        (nn.functional.mse_loss, CVaRLoss(0.1), "criterion must"),
        (nn.MSELoss(), 0.1, "risk must be a RiskLoss"),
        (nn.MSELoss(), CVaRLoss(0.1, maximize=True), "maximize=False"),
    ],
)
def test_bad_arguments_are_named(criterion, risk, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RiskAverse(criterion, risk)
