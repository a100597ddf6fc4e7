import copy
import itertools

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

from tests.nn.losses import value_and_gradients
from tests.oracles import assert_mean
from torchrisk import RiskAverse, WorstGroupLoss


def run(loss, losses, groups, **options):
    return value_and_gradients(lambda x: loss(x, groups, **options), losses)


@pytest.mark.slow
def test_it_finds_the_point_that_is_best_for_the_worst_group():
    """Of groups at 0, 1 and 10, the mean is near 0 and the worst group's best is halfway."""
    centres, chances = torch.tensor([0.0, 1, 10]), torch.tensor([0.8, 0.15, 0.05])
    loss, point = WorstGroupLoss(3), torch.zeros((), requires_grad=True)
    optimizer, path = torch.optim.SGD([point], lr=0.02), []
    for groups in chances.multinomial(400 * 16, replacement=True).view(400, 16):
        optimizer.zero_grad()
        loss((point - centres[groups]).square(), groups).backward()
        optimizer.step()
        path.append(point.item())
    assert torch.tensor(path[250:]).mean().item() == pytest.approx(5, abs=0.15)
    assert loss.group_weights.tolist() == pytest.approx([0.5, 0, 0.5], abs=0.1)


def test_padding_order_origin_and_unit_change_nothing(device):
    plain, moved = WorstGroupLoss(4, step_size=0.3), WorstGroupLoss(4, step_size=0.3, maximize=True)
    for losses in torch.randn(10, 8, device=device).double():
        groups, live = torch.randint(4, (8,), device=device), torch.rand_like(losses).argsort() < 5
        value, gradient = run(plain, losses[live].flip(0), groups[live].flip(0))
        rewards = (-1000 * losses - 1000).masked_fill(~live, torch.nan)
        found = run(moved, rewards, groups.masked_fill(~live, -100), weights=live)
        assert_close((found[0], -found[1][live]), (1000 * value + 1000, gradient.flip(0)))
        assert not found[1][~live].any()
    assert plain.group_weights.std() > 0.05


@pytest.mark.slow
def test_a_group_that_is_often_absent_gets_its_whole_share_of_the_gradient():
    loss, batches = WorstGroupLoss(3, step_size=0), (torch.rand(400, 4) < 0.1).long()
    shares = [run(loss, torch.randn(4), groups)[1][groups == 1].sum() for groups in batches]
    assert_mean(torch.stack(shares[100:]), 0.5)


def test_a_group_that_leaves_stops_counting():
    loss = WorstGroupLoss(2)
    loss(torch.tensor([0.0, 9]), torch.tensor([0, 1]))
    for _ in range(80):
        value, gradient = run(loss, torch.ones(1), torch.tensor([0]))
    assert (value, gradient) == (1, 1)


def test_it_rests_outside_training_and_skips_a_diverged_batch(device):
    loss, groups = WorstGroupLoss(3), torch.tensor([0, 0, 2], device=device)
    losses = torch.tensor([1.0, -9, -2], device=device)
    loss(losses, groups)
    before = copy.deepcopy(loss.state_dict())
    assert loss.eval()(losses, groups) == -2
    with torch.no_grad():
        assert loss.train()(losses, groups) == -2
    assert loss(losses.sqrt(), groups).isnan()
    value, gradient = run(loss, losses, groups, weights=torch.zeros_like(losses))
    assert value.isnan()
    assert not gradient.any()
    loss.advantages(losses, groups)
    after = loss.bfloat16().state_dict()
    assert_close(after.pop("variances").sum(), before.pop("variances").sum())
    assert_close(after, before)


def test_the_likelihood_ratio_gradient_is_unbiased():
    outcomes, groups = torch.tensor([-1.0, 3.0]).double(), torch.tensor([0, 0, 1, 1, 1])
    logits = torch.tensor([0.3, -0.6]).double().requires_grad_()
    exact, found = 0, 0
    for draws in map(list, itertools.product(range(2), repeat=5)):
        loss, log_prob = WorstGroupLoss(2, step_size=0), logits.log_softmax(0)[draws]
        advantages = loss.advantages(outcomes[draws], groups)
        risk = loss(outcomes[draws], groups, log_prob=log_prob)
        assert_close(torch.autograd.grad(risk, log_prob)[0], -advantages / 5)
        exact = exact + log_prob.sum().exp() * risk.detach()
        found = found - log_prob.sum().exp().detach() * (advantages * log_prob).mean()
    assert_close(*(torch.autograd.grad(x, logits, retain_graph=True) for x in (found, exact)))


def test_classes_are_the_default_groups(device):
    logits, target = torch.randn(6, 3, 5, device=device), torch.randint(3, (6, 5), device=device)
    target[0] = -100
    losses = F.cross_entropy(logits, target, reduction="none")
    criterion = RiskAverse(nn.CrossEntropyLoss(), WorstGroupLoss(3)).eval()
    assert_close(criterion(logits, target), max(losses[target == k].mean() for k in range(3)))
    sites = torch.tensor([0, 0, 0, 1, 1, 1], device=device)
    expected = max(losses[1:3].mean(), losses[3:].mean())
    assert_close(criterion(logits, target, groups=sites), expected)

    binary, answers = RiskAverse(nn.BCEWithLogitsLoss(), WorstGroupLoss(2)).eval(), logits < 0.5
    losses = F.binary_cross_entropy_with_logits(logits, answers.float(), reduction="none")
    expected = max(losses[answers].mean(), losses[~answers].mean())
    assert_close(binary(logits, answers.float()), expected)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (torch.tensor([0, 2]), "groups must be from 0 to 1"),
        (torch.tensor([0.0, 1]), "groups must be a tensor of integers"),
        (torch.tensor([0]), "groups must have the shape"),
        (None, "groups must be a tensor"),
    ],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises((TypeError, ValueError), match=message):
        WorstGroupLoss(2)(torch.ones(2), groups)


def test_a_regression_must_be_given_its_groups():
    with pytest.raises(ValueError, match="groups must be given"):
        RiskAverse(nn.MSELoss(), WorstGroupLoss(2))(torch.ones(2), torch.ones(2))


@pytest.mark.slow
def test_it_compiles_to_one_graph_and_reads_nothing_back():
    torch.compiler.reset()
    eager = RiskAverse(nn.CrossEntropyLoss(), WorstGroupLoss(3, step_size=0.5))
    compiled = torch.compile(copy.deepcopy(eager), fullgraph=True, backend="aot_eager")
    for logits, target in zip(torch.randn(4, 5, 3), torch.randint(3, (4, 5)), strict=True):
        assert_close(run(compiled, logits, target), run(eager, logits, target))
    assert run(eager, logits.to("meta"), target.to("meta"))[1].is_meta
