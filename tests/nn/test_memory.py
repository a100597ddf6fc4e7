import copy
import itertools
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torchrisk.functional as RF
from tests.nn.losses import LOSSES, value_and_gradients
from torchrisk import CVaRLoss, RiskAverse, SpectralRiskLoss, ThinTailWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchrisk.ThinTailWarning")
REMEMBERING = {name: LOSSES[name] for name in ("cvar", "gcvar", "spectral", "trimmed")}
each_loss = pytest.mark.parametrize("make", REMEMBERING.values(), ids=REMEMBERING)


def filled(loss, samples, **options):
    loss(samples, torch.zeros_like(samples), **options)
    return loss


def test_the_threshold_is_that_of_the_latest_samples(device):
    loss = filled(CVaRLoss(0.2, memory=10), torch.tensor([99.0, 99, *range(8)], device=device))
    value, gradient = value_and_gradients(loss, torch.tensor([10.0, 2], device=device))
    assert value.item() == pytest.approx(6 + (10 - 6) / 2 / 0.2)
    assert gradient.tolist() == pytest.approx([1 / 2 / 0.2, 0])


@each_loss
@pytest.mark.parametrize("size", [7, 30, 50])
@pytest.mark.parametrize("option", [None, "weights", "log_ratio"])
def test_with_no_earlier_samples_to_rank_among_it_changes_nothing(make, size, option, device):
    samples, log_prob, earlier = torch.randn(3, size, device=device).double()
    options = {option: torch.rand_like(samples)} if option else {}
    loss = make(memory=30, maximize=True)
    if size >= 30:
        filled(loss, earlier)
    expected = value_and_gradients(make(maximize=True), samples, log_prob, **options)
    assert_close(value_and_gradients(loss, samples, log_prob, **options), expected)


@pytest.mark.parametrize("make", [LOSSES["cvar"], LOSSES["spectral"]])
def test_value_and_both_gradients_are_unbiased_for_the_risk_of_the_memory(make):
    """Over every sequence of three earlier samples and a batch of one."""
    outcomes = torch.tensor([-1.0, 0.5, 3.0], dtype=torch.float64, requires_grad=True)
    logits = torch.tensor([0.3, 0.1, -0.6], dtype=torch.float64, requires_grad=True)
    exact, found = 0, 0
    for draws in map(list, itertools.product(range(3), repeat=4)):
        samples, log_prob = outcomes[draws], logits.log_softmax(0)[draws]
        chance, loss = log_prob.sum().exp(), filled(make(memory=4), samples[:3].detach())
        exact = exact + chance * make()(samples)
        found = found + chance.detach() * loss(samples[3:], log_prob[3:])
    assert_close(found, exact)
    gradient = partial(torch.autograd.grad, inputs=[outcomes, logits], retain_graph=True)
    assert_close(gradient(found), gradient(exact))


@each_loss
def test_padding_origin_and_unit_change_nothing(make, device):
    plain, padded = make(memory=20), make(memory=20)
    for samples in torch.randn(12, 8, device=device).double():
        live = torch.rand_like(samples).argsort() < 5
        value, pathwise, score = value_and_gradients(plain, samples[live], samples[live])
        moved = (1000 * samples + 1000).masked_fill(~live, torch.nan)
        found = value_and_gradients(padded, moved, samples, weights=live)
        expected = 1000 * value + 1000, pathwise, 1000 * score
        assert_close((found[0], found[1][live], found[2][live]), expected)


def test_weights_are_remembered(device):
    loss, samples = CVaRLoss(0.25, memory=9), torch.tensor([5.0, 1.0], device=device)
    filled(loss, samples, weights=torch.full_like(samples, 3.0))
    # The earlier 5 fills the tail alone, as it would not with a weight of 1.
    assert not value_and_gradients(loss, torch.full((6,), 4.0, device=device))[1].any()


@pytest.mark.parametrize("make", [CVaRLoss, partial(CVaRLoss, maximize=True), LOSSES["spectral"]])
def test_unequal_weights_count_across_batches(make, device):
    """Each pair in turn is the batch, and the others are the memory."""
    make = partial(make, 0.3) if make is not LOSSES["spectral"] else make
    samples, weights = torch.randn(8, device=device).double(), torch.rand(8, device=device) ** 3
    value, gradient = value_and_gradients(make(), samples, weights=weights)
    values = []
    for pair in torch.arange(8).split(2):
        others = torch.tensor([each for each in range(8) if each not in pair])
        loss = filled(make(memory=8), samples[others], weights=weights[others])
        found = value_and_gradients(loss, samples[pair], weights=weights[pair])
        assert_close(found[1] / 4, gradient[pair])
        values.append(found[0])
    assert_close(sum(values) / 4, value)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_wild_earlier_sample_counts_only_by_its_rank(weighted, sign, mixed, device):
    earlier, samples = torch.randn(2, 20, device=device)
    options = {"weights": torch.rand_like(samples)} if weighted else {}

    def after(first):
        distortion = RF.MeanCVaRDistortion(0.2, 0.5) if mixed else RF.CVaRDistortion(0.2)
        loss, earlier[0] = SpectralRiskLoss(distortion, memory=50), sign * first
        return value_and_gradients(filled(loss, earlier), samples, **options)

    assert_close(after(1e18), after(10))


@pytest.mark.parametrize("mixed", [False, True])
def test_a_learnt_tail_has_a_gradient_of_the_same_size_for_any_batch(mixed):
    samples = torch.special.ndtri((torch.arange(1000) + 0.5) / 1000)

    def slope(*batches, **options):
        tail = torch.tensor(0.2005, requires_grad=True)
        distortion = RF.MeanCVaRDistortion(tail, 0.5) if mixed else RF.CVaRDistortion(tail)
        loss = SpectralRiskLoss(distortion, **options)
        return torch.autograd.grad([loss(batch) for batch in batches][-1], tail)[0].item()

    batches = samples[torch.arange(1000) % 11 != 5], samples[5::11]
    assert slope(*batches, memory=1000) == pytest.approx(slope(samples), rel=0.05)


def test_several_tails_are_refused():
    with pytest.raises(ValueError, match="with memory, tail"):
        CVaRLoss(torch.tensor([0.2, 0.5]), memory=50)(torch.randn(8))


def test_the_whole_tail_is_the_batch_mean(device):
    loss = filled(CVaRLoss(1.0, memory=50), 1e6 * torch.randn(50, device=device))
    samples = torch.randn(8, device=device)
    assert_close(value_and_gradients(loss, samples), value_and_gradients(torch.mean, samples))


def test_it_rests_outside_training_and_skips_a_diverged_batch(device):
    earlier, samples = torch.randn(2, 10, device=device)
    loss = filled(CVaRLoss(0.3, memory=50), earlier)
    before = copy.deepcopy(loss.state_dict())
    assert loss.eval()(samples) == RF.cvar(samples, 0.3)
    with torch.no_grad():
        assert loss.train()(samples) == RF.cvar(samples, 0.3)
    assert loss(samples.sqrt()).isnan()
    assert loss(samples.masked_fill(samples > 0, torch.inf)).isinf()
    assert_close(loss.state_dict(), before)


@each_loss
def test_advantages_read_the_memory_and_write_it_only_if_asked(make):
    loss, samples = filled(make(memory=50), torch.randn(30)), torch.randn(6).double()
    called, before = copy.deepcopy(loss), copy.deepcopy(loss.state_dict())
    expected = -6 * value_and_gradients(called, samples, samples)[2]
    assert_close(loss.advantages(samples), expected)
    assert_close(loss.state_dict(), before)
    assert_close(loss.advantages(samples, remember=True), expected)
    assert_close(loss.state_dict(), called.state_dict())


def test_a_checkpoint_holds_it_whatever_the_precision():
    loss, samples = filled(CVaRLoss(0.3, memory=50), 1000 + torch.randn(30)), 1000 + torch.randn(4)
    restored = CVaRLoss(0.3, memory=50)
    restored.load_state_dict(loss.state_dict())
    assert restored.bfloat16()(samples) == loss(samples) != RF.cvar(samples, 0.3)
    restored.load_state_dict(CVaRLoss(0.3).state_dict())
    assert_close(restored(samples), RF.cvar(samples, 0.3))


@pytest.mark.slow
def test_it_compiles_to_one_graph():
    torch.compiler.reset()
    eager = CVaRLoss(0.3, memory=12)
    compiled = torch.compile(copy.deepcopy(eager), fullgraph=True, backend="aot_eager")
    for samples in torch.randn(5, 6):
        assert_close(
            value_and_gradients(compiled, samples, weights=samples > -1),
            value_and_gradients(eager, samples, weights=samples > -1),
        )


def test_it_follows_the_samples_to_a_device_and_reads_nothing_back():
    samples = torch.empty(6, device="meta")
    for weights in (None, samples, samples > 0):
        results = value_and_gradients(CVaRLoss(0.3, memory=12), samples, samples, weights=weights)
        assert all(each.is_meta for each in results)


@pytest.mark.filterwarnings("error")
def test_only_a_thin_memory_warns():
    CVaRLoss(0.02, memory=1000)(torch.randn(8))
    with pytest.warns(ThinTailWarning, match="memory=1000"):
        CVaRLoss(0.02, memory=20)(torch.randn(8))


@pytest.mark.parametrize("make", [partial(CVaRLoss, 0.1), partial(SpectralRiskLoss, torch.sqrt)])
@pytest.mark.parametrize("options", [{"memory": 0}, {"memory": 1.5}, {"memory": 9, "dim": 0}])
def test_bad_arguments_are_named(make, options):
    with pytest.raises((TypeError, ValueError), match="memory"):
        make(**options)


@pytest.mark.slow
def test_batches_of_8_reach_the_full_batch_cvar_while_the_loss_falls_100_fold():
    features = torch.stack([torch.randn(32_000), torch.ones(32_000)], 1)
    targets = 10 * features[:, 0] + 0.6 * torch.empty(32_000).exponential_()

    def full_cvar(slopes):
        errors = (features.numpy() @ slopes - targets.numpy()) ** 2
        return np.partition(errors, -640)[-640:].mean()

    best = minimize(full_cvar, [10.0, 1.0], method="Nelder-Mead").fun
    loss, slopes = CVaRLoss(0.02, memory=1000), torch.zeros(2, requires_grad=True)
    # Adam must forget the first gradients' size too.
    optimizer = torch.optim.Adam([slopes], betas=(0.9, 0.99))
    for step, rows in enumerate(torch.arange(32_000).split(8)):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 4000) ** 2
        optimizer.zero_grad()
        loss((features[rows] @ slopes - targets[rows]).square()).backward()
        optimizer.step()
    assert full_cvar(np.zeros(2)) > 100 * best
    assert full_cvar(slopes.detach().numpy()) < 1.02 * best


@pytest.mark.slow
def test_weighted_batches_of_2_reach_the_full_batch_cvar():
    """A twentieth of the targets lie about 2, and weigh as much as the others, about 0."""
    rare = torch.randperm(4000) % 20 == 0
    targets, weights = 2 * rare + torch.randn(4000), 1.0 + 18 * rare
    loss, point = CVaRLoss(0.2, memory=200), torch.zeros((), requires_grad=True)
    for step, rows in enumerate(torch.arange(4000).split(2)):
        risk = loss((point - targets[rows]).square(), weights=weights[rows])
        point.data -= 0.001 * (1 - step / 2000) ** 2 * torch.autograd.grad(risk, point)[0]

    def full_cvar(at):
        return RF.cvar((at - targets).square(), 0.2, weights=weights)

    assert full_cvar(point) < 1.02 * min(map(full_cvar, torch.linspace(0.5, 1.5, 21)))


@pytest.mark.slow
def test_falling_losses_without_noise_are_not_crowded_out():
    """Each step takes the worse class's loss below all that the memory holds of that class."""
    criterion = RiskAverse(torch.nn.NLLLoss(torch.tensor([1.0, 19])), CVaRLoss(0.2, memory=400))
    point = torch.zeros((), requires_grad=True)
    for step, labels in enumerate((torch.randperm(3200) % 20 == 0).long().split(8)):
        losses = (point - torch.tensor([0.0, 2])).square()
        loss = criterion(-losses.expand(8, 2), labels)
        point.data -= 0.006 * (1 - step / 400) ** 2 * torch.autograd.grad(loss, point)[0]
    assert losses.max() < 1.02


def test_the_tail_widens_only_while_batches_miss_it(device):
    def shares(batches):
        return torch.stack([value_and_gradients(loss, batch)[1] for batch in batches])

    loss = CVaRLoss(0.25, memory=160)
    falling = shares(-torch.arange(40 * 16.0, device=device).view(40, 16))
    assert falling[20:].sum(1).mean().item() == pytest.approx(0.75, abs=0.15)

    steady = torch.randn(40, 16, device=device)
    expected = value_and_gradients(CVaRLoss(0.25), steady[-10:].flatten())[1][-16:]
    assert_close(shares(steady)[-1], 10 * expected)
