import itertools
import warnings

import pytest
import torch
from torch.testing import assert_close

import torchrisk.functional as RF
from tests.nn.losses import LOSSES, each_loss, value_and_gradients
from tests.oracles import assert_mean
from torchrisk import CVaRLoss, GCVaRLoss, RockafellarUryasevLoss, ThinTailWarning

VALUES = {
    "mean": torch.mean,
    "cvar": lambda x: RF.cvar(x, 0.3),
    "gcvar": lambda x: RF.cvar(x, 0.3),
    "rockafellar_uryasev": lambda x: RF.cvar(x, 0.3),
    "spectral": lambda x: RF.spectral_risk(x, RF.WangDistortion(0.5)),
    "cpt": lambda x: -RF.cpt_value(-x),
    "entropic": lambda x: RF.entropic_risk(x, 0.5),
    "evar": lambda x: RF.evar(x, 0.3),
    "chi_square": lambda x: LOSSES["chi_square"]()(x),
    "trimmed": lambda x: (0.6 * RF.cvar(x, 0.6) - 0.15 * RF.cvar(x, 0.15)) / 0.45,
}
NEWER = ("_fewest", "_collapse", "_lag")


@pytest.mark.parametrize("name", LOSSES)
def test_log_prob_leaves_the_value_alone(name, device):
    samples, log_prob = torch.randn(2, 25, device=device)
    assert_close(LOSSES[name]().to(device)(samples, log_prob), VALUES[name](samples))


@each_loss
def test_maximize_negates_the_samples(make, device):
    rewards, log_prob = torch.randn(2, 25, device=device)
    value, pathwise, score = value_and_gradients(make(maximize=True).to(device), rewards, log_prob)
    expected = value_and_gradients(make().to(device), -rewards, log_prob)
    assert_close((value, -pathwise, score), expected)


@pytest.mark.parametrize("size", [4, 5])
@pytest.mark.parametrize("name", ["mean", "cvar", "gcvar", "spectral", "cpt", "entropic"])
def test_likelihood_ratio_gradient_is_exactly_unbiased(name, size, device):
    """Over every possible batch, it is the gradient of the batch's expected risk."""
    outcomes = torch.tensor([-1.0, 0.5, 3.0], dtype=torch.float64, device=device)
    logits = torch.tensor([0.3, 0.1, -0.6]).to(outcomes).requires_grad_()
    batches = torch.tensor(list(itertools.product(range(3), repeat=size)), device=device)
    log_prob = logits.log_softmax(0)[batches]
    chances, risks = log_prob.sum(1).exp(), LOSSES[name](dim=1)(outcomes[batches], log_prob)
    exact = torch.autograd.grad(chances @ risks.detach(), logits, retain_graph=True)
    assert_close(torch.autograd.grad(chances.detach() @ risks, logits), exact)


@pytest.mark.parametrize("name", ["mean", "cvar", "spectral", "cpt"])
def test_advantage_is_the_replacement_form(name):
    samples, loss = torch.randn(7).double().round(decimals=1), LOSSES[name]()

    def replaced(i, j):
        return loss(samples.index_put((torch.tensor(i),), samples[j]))

    expected = [
        loss(samples) - sum(replaced(i, j) for j in range(7) if j != i) / 6 for i in range(7)
    ]
    assert_close(value_and_gradients(loss, samples, 0 * samples)[2], torch.stack(expected))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "tail", "printed"),
    [(20, 0.05, 0.0), (200, 0.01, 0.501), (100, 0.05, 0.802), (1000, 0.05, 0.981)],
)
@pytest.mark.parametrize("unbiased", [False, True])
def test_gradient_for_the_location_of_a_normal(size, tail, printed, unbiased):
    rewards = torch.randn(2_000_000 // size, size)
    location = torch.zeros(len(rewards), 1, requires_grad=True)
    loss = GCVaRLoss(tail, maximize=True, unbiased=unbiased, dim=1)
    loss(rewards, -(rewards - location).square() / 2).sum().backward()
    assert_mean(-location.grad, 1.0 if unbiased else printed, slack=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mean", "cvar", "gcvar", "spectral", "entropic", "evar"])
def test_importance_sampled_gradient(name):
    """A translation-equivariant risk has slope 1 in the location, from any proposal."""
    samples = 0.5 + 1.3 * torch.randn(100, 4000)
    location = torch.zeros(100, 1, requires_grad=True)
    log_prob = torch.distributions.Normal(location, 1).log_prob(samples)
    log_ratio = log_prob - torch.distributions.Normal(0.5, 1.3).log_prob(samples)
    LOSSES[name](dim=1)(samples, log_prob, log_ratio=log_ratio).sum().backward()
    assert_mean(location.grad, 1.0, slack=0.002)


def test_both_gradients_add():
    samples, log_prob = torch.randn(2, 30)
    _, pathwise, score = value_and_gradients(CVaRLoss(0.3), samples, log_prob)
    assert_close(pathwise, value_and_gradients(CVaRLoss(0.3), samples)[1])
    assert score.any()


def test_log_prob_is_checked():
    with pytest.raises(ValueError, match=r"log_prob must have the shape of samples, \[5\]"):
        CVaRLoss(0.5)(torch.ones(5), torch.ones(5, 1))
    with pytest.raises(ValueError, match="log_prob is required"):
        GCVaRLoss(0.5, maximize=True)(torch.ones(5))


def test_a_thin_tail_warns_once():
    loss = CVaRLoss(0.01)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for size in (100, 50, 50):
            loss(torch.randn(size))
    assert [warning.category for warning in caught] == [ThinTailWarning]
    assert "50 samples" in str(caught[0].message)


def test_threshold_starts_once_at_the_first_finite_value_at_risk(device):
    loss, samples = RockafellarUryasevLoss(0.2).to(device), torch.arange(10.0, device=device)
    for batch in (samples * torch.nan, samples, samples + 50):
        loss(batch)
    assert loss.threshold == 7
    restored = RockafellarUryasevLoss(0.2).to(device)
    restored.load_state_dict(loss.state_dict())
    restored(samples - 50)
    assert restored.threshold == 7


def test_rockafellar_uryasev_accumulates_gradients():
    loss, samples = RockafellarUryasevLoss(0.1), torch.randn(64, requires_grad=True)
    inputs = [samples, loss.threshold]
    accumulated = torch.autograd.grad(sum(loss(part) for part in samples.split(4)) / 16, inputs)
    assert_close(accumulated, torch.autograd.grad(loss(samples), inputs))


@pytest.mark.slow
def test_rockafellar_uryasev_is_right_in_batches_smaller_than_the_tail_needs():
    loss, values = RockafellarUryasevLoss(0.05), []
    optimizer = torch.optim.SGD(loss.parameters(), lr=0.005)
    for batch in torch.randn(4000, 4):
        optimizer.zero_grad()
        values.append(loss(batch))
        values[-1].backward()
        optimizer.step()
    assert_mean(torch.stack(values[1000:]).detach(), 2.0627)


def test_a_threshold_cast_to_half_still_reaches_the_value_at_risk():
    loss, samples = RockafellarUryasevLoss(0.2).bfloat16(), torch.arange(100.0).bfloat16()
    optimizer = torch.optim.SGD(loss.parameters(), lr=0.1)  # bfloat16 is 0.5 apart here.
    loss(samples + 2)
    for _ in range(600):
        optimizer.zero_grad()
        loss(samples).backward()
        optimizer.step()
    assert 79 <= loss.threshold <= 80


@pytest.mark.slow
@pytest.mark.parametrize(("change", "warns"), [(0.98, True), (1.02, True), (1.0, False)])
def test_a_threshold_that_lags_warns_once(change, warns, device):
    loss = RockafellarUryasevLoss(0.1).to(device)
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.01)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step, errors in enumerate(10 * torch.randn(210, 64, device=device)):
            optimizer.zero_grad()
            loss(errors.square() * change**step).backward()
            optimizer.step()
    assert ["memory=1000" in str(each.message) for each in caught] == [True] * warns


@each_loss
def test_a_pickle_from_before_the_newer_attributes_works(make):
    loss, samples = make(), torch.randn(20, requires_grad=True)
    state = {name: value for name, value in vars(loss).items() if name not in NEWER}
    assert len(state) < len(vars(loss))
    old = type(loss).__new__(type(loss))
    old.__setstate__(state)
    assert old(samples, samples, weights=samples > -1) == loss(
        samples, samples, weights=samples > -1
    )
