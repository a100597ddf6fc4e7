"""Tensors in a loss broadcast, are registered, and get their gradient once."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrisk
import torchrisk.functional as RF
from tests.nn.losses import value_and_gradients
from torchrisk import CPTLoss, CVaRLoss, RockafellarUryasevLoss, SpectralRiskLoss


def prospect(value, maximize=False, **options):
    weight = RF.TverskyKahnemanWeight(value)
    preferences = RF.CPTPreferences(loss_aversion=value, gain_weight=weight)
    return CPTLoss(preferences, maximize=maximize, **options)


LOSSES = {
    "cvar": CVaRLoss,
    "gcvar": lambda value, **options: torchrisk.GCVaRLoss(value, **{"maximize": False} | options),
    "trimmed": lambda value, **options: torchrisk.TrimmedCVaRLoss(value, 0.11, **options),
    "rockafellar_uryasev": RockafellarUryasevLoss,
    "spectral": lambda value, **options: SpectralRiskLoss(RF.WangDistortion(value), **options),
    "cpt": prospect,
    "entropic": torchrisk.EntropicRiskLoss,
    "evar": torchrisk.EVaRLoss,
    "chi_square": torchrisk.ChiSquareLoss,
}
each_loss = pytest.mark.parametrize("make", LOSSES.values(), ids=LOSSES)
VALUES = [0.31, 0.47, 0.97]
pytestmark = pytest.mark.filterwarnings("ignore:tail=0.97")


class Prelec(nn.Module):
    def __init__(self):
        super().__init__()
        self.exponent = nn.Parameter(torch.tensor(0.65))

    def forward(self, p):
        return torch.exp(-((-p.log()) ** self.exponent))


@each_loss
@pytest.mark.parametrize("kind", ["plain", "mask", "weights"])
def test_each_row_has_both_gradients_of_its_own_number(make, kind, device):
    samples, log_prob = torch.randn(2, 3, 16, device=device).double()
    draws = torch.rand_like(samples)
    weights = {"plain": None, "mask": draws > 0.2, "weights": draws}[kind]
    loss = make(samples.new_tensor(VALUES), dim=1, maximize=True).double()
    found = value_and_gradients(loss, samples, log_prob, weights=weights)
    for row, value in enumerate(VALUES):
        own = None if weights is None else weights[row]
        alone = make(value, maximize=True).double()
        expected = value_and_gradients(alone, samples[row], log_prob[row], weights=own)
        assert_close([each[row] for each in found], list(expected))


@each_loss
def test_several_values_at_once(make):
    samples, log_prob = torch.randn(2, 2, 16)
    found = value_and_gradients(make(torch.tensor(VALUES), keepdim=True), samples, log_prob)
    each = [value_and_gradients(make(value), samples, log_prob) for value in VALUES]
    values, pathwise, score = map(torch.stack, zip(*each, strict=True))
    assert_close(found, (values[None], pathwise.sum(0), score.sum(0)))


@each_loss
@pytest.mark.parametrize("weighted", [False, True])
def test_a_parameter_gets_its_gradient_once(make, weighted, device):
    samples, log_prob = torch.randn(2, 16, device=device).double()
    options = {"weights": torch.rand_like(samples)} if weighted else {}
    value = nn.Parameter(samples.new_tensor(0.47))
    loss = make(value).double().eval()
    assert any(each is value for each in loss.parameters())
    value_and_gradients(loss, samples, log_prob, **options)
    above, below = (
        make(0.47 + step).double().eval()(samples, log_prob, **options) for step in (1e-6, -1e-6)
    )
    assert_close(value.grad, (above - below) / 2e-6, rtol=1e-5, atol=1e-5)


@each_loss
def test_a_wholly_masked_row_leaves_a_parameters_gradient_alone(make, device):
    samples, log_prob = torch.randn(2, 2, 16, device=device)
    samples[1], value = torch.nan, nn.Parameter(samples.new_tensor(0.47))
    loss = make(value, dim=1).eval()
    both, alone = loss(samples, log_prob, weights=~samples.isnan()), loss(samples[:1], log_prob[:1])
    assert both[1].isnan()
    assert_close(*(torch.autograd.grad(risk.nanmean(), value) for risk in (both, alone)))


def test_a_callers_parameter_gets_its_gradient_once():
    class Scaled(torchrisk.RiskLoss):
        def measure(self, losses, probabilities):
            return self.scale * (probabilities * losses).sum(-1)

    weight, own = Prelec(), Scaled()
    own.scale = weight.exponent
    samples, log_prob, weights = torch.rand(3, 16).requires_grad_()
    for loss in (own, SpectralRiskLoss(weight), SpectralRiskLoss(lambda p: weight(p))):
        risks = [loss(samples, given, weights=weights) for given in (log_prob, None)]
        assert_close(*(torch.autograd.grad(risk, weight.exponent) for risk in risks))


@each_loss
def test_a_parameter_is_saved_copied_swapped_and_keeps_its_precision(make):
    inputs = torch.randn(2, 16)
    loss, other = (make(nn.Parameter(torch.tensor(value))).eval() for value in (0.31, 0.47))
    expected = loss(*inputs)
    assert other(*inputs) != expected
    swapped = torch.func.functional_call(other, dict(loss.named_parameters()), tuple(inputs))
    assert swapped == expected
    other.load_state_dict(loss.state_dict())
    for same in (other, copy.deepcopy(loss).bfloat16(), pickle.loads(pickle.dumps(loss))):
        assert same(*inputs) == expected


def test_a_constant_tensor_moves_but_is_no_part_of_the_state():
    loss = CVaRLoss(torch.tensor([0.5, 0.25]))
    assert (loss.tail_mass, loss.state_dict()) == (0.25, {})
    assert repr(loss) == "CVaRLoss(tail=tensor([0.5000, 0.2500]))"
    assert loss.to("meta")(torch.empty(8, device="meta")).shape == (2,)


def test_a_parameter_may_be_assigned_later():
    loss, samples = CVaRLoss(0.5), torch.arange(4.0)
    for tail in (torch.tensor([0.25, 1]), nn.Parameter(torch.tensor(0.25)), 0.75, torch.ones(1)):
        loss.tail = tail
        assert_close(loss(samples), RF.cvar(samples, tail))
        assert len(loss.state_dict()) == isinstance(tail, nn.Parameter)


def test_preferences_keep_their_names_and_serve_the_function():
    aversion, outcomes = nn.Parameter(torch.tensor(2.0)), torch.randn(9)
    loss = CPTLoss(RF.CPTPreferences(loss_aversion=aversion, gain_weight=Prelec()), maximize=True)
    assert loss.preferences.loss_aversion is aversion
    names = ["preferences.loss_aversion", "preferences.gain_weight.exponent"]
    assert list(loss.state_dict()) == names
    assert RF.cpt_value(outcomes, loss.preferences) == -loss(outcomes)


def test_a_weight_module_that_a_release_left_unregistered_still_opens():
    preferences = RF.CPTPreferences(gain_weight=Prelec())
    released = CPTLoss(maximize=True)
    vars(released)["preferences"] = preferences
    assert not released.state_dict()
    loss = CPTLoss(preferences, maximize=True)
    loss.load_state_dict(released.state_dict())
    assert_close(pickle.loads(pickle.dumps(released)).state_dict(), loss.state_dict())
    learnt = prospect(nn.Parameter(torch.tensor(0.5)))
    with pytest.raises(RuntimeError, match="Missing key"):
        learnt.load_state_dict({})


def test_a_parameter_that_learns_its_way_out_of_range_is_named():
    loss = prospect(nn.Parameter(torch.tensor(0.5)))
    loss.preferences.gain_weight.exponent.data.fill_(0.2)
    with pytest.raises(ValueError, match=r"exponent must be in \[0.28"):
        loss(torch.randn(9))


@each_loss
def test_vmap_over_a_parameter(make):
    inputs, values = tuple(torch.randn(2, 16)), torch.tensor(VALUES)
    loss = make(nn.Parameter(values[0].clone())).eval()
    name = next(name for name, _ in loss.named_parameters())
    found = torch.vmap(lambda value: torch.func.functional_call(loss, {name: value}, inputs))(
        values
    )
    assert_close(found, make(values).eval()(*inputs))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cvar", "cpt"])
def test_compiles_to_one_graph(name):
    torch.compiler.reset()
    inputs, loss = [torch.randn(3, 16)], LOSSES[name](nn.Parameter(torch.tensor(VALUES)), dim=1)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    results = [each(*inputs) for each in (compiled, loss)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(each.sum(), list(loss.parameters())) for each in results))


def test_a_wild_loss_in_a_small_first_batch_does_not_set_the_threshold():
    loss = RockafellarUryasevLoss(0.01)
    assert loss(torch.tensor([1.0, 1e9, 3.0, 2.0])).item() == pytest.approx(1e9 / 4 / 0.01)
    assert loss.threshold == 3
