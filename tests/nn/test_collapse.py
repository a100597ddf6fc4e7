import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torchrisk import CollapseWarning, CVaRLoss, RiskAverse, TrimmedCVaRLoss


def train(criterion, separation, mislabelled=0.0, lr=0.01):
    """The accuracy on two Gaussian classes, and the warnings that training gave."""
    labels = torch.randint(2, (401, 256))
    inputs = torch.randn(401, 256, 10)
    inputs[..., 0] += separation * (2 * labels - 1)
    noisy, model = labels ^ (torch.rand(labels.shape) < mislabelled), nn.Linear(10, 2)
    optimizer = torch.optim.Adam(model.parameters(), lr, fused=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for batch, target in zip(inputs[1:], noisy[1:], strict=True):
            optimizer.zero_grad()
            criterion(model(batch), target).backward()
            optimizer.step()
    return (model(inputs[0]).argmax(1) == labels[0]).float().mean(), caught


@pytest.mark.slow
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_collapsed_classifier_gets_one_warning(wrapped):
    risk = CVaRLoss(0.1)

    def bare(logits, target):
        return risk(F.cross_entropy(logits, target, reduction="none"))

    _, caught = train(RiskAverse(nn.CrossEntropyLoss(), risk) if wrapped else bare, separation=1)
    assert [each.category for each in caught] == [CollapseWarning]
    assert all(word in str(caught[0].message) for word in ("log 2", "WorstGroupLoss", "Trimmed"))


@pytest.mark.slow
@pytest.mark.parametrize("lr", [1e-6, 1e-3, 1e-2])
def test_a_classifier_that_is_learning_gets_none(lr):
    assert not train(RiskAverse(nn.CrossEntropyLoss(), CVaRLoss(0.1)), separation=3, lr=lr)[1]


@pytest.mark.slow
def test_trimming_survives_wrong_labels_that_collapse_the_cvar():
    plain, trimmed = (
        train(RiskAverse(nn.CrossEntropyLoss(), risk), separation=3, mislabelled=0.1)
        for risk in (CVaRLoss(0.2), TrimmedCVaRLoss(0.3, trim=0.1))
    )
    assert plain[1]
    assert not trimmed[1]
    assert trimmed[0] > 0.98


@pytest.mark.parametrize("spike_at", [10, 11])
def test_one_wild_loss_does_not_make_an_untrained_classifier_look_collapsed(spike_at):
    risk, target = CVaRLoss(0.1), torch.arange(64) % 2
    logits = (0.3 * torch.randn(64, 2)).requires_grad_()
    wild = logits.index_put((torch.tensor(0), torch.tensor(1)), torch.tensor(1e9))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for step in range(300):
            risk(F.cross_entropy(wild if step == spike_at else logits, target, reduction="none"))
