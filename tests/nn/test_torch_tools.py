"""The losses under compile, functorch, autocast, copying, and tensors that have no values."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchrisk.functional as RF
from tests.nn.losses import LOSSES, each_loss, value_and_gradients
from torchrisk import CVaRLoss, RiskAverse, RiskConstraint, WorstGroupLoss


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.slow
@each_loss
@pytest.mark.parametrize("weighted", [False, True])
def test_compiles_to_one_graph(make, weighted):
    compiled, eager = torch.compile(make(), fullgraph=True, backend="aot_eager"), make()
    samples, log_prob = torch.randn(2, 25)
    options = {"weights": torch.rand(25), "log_ratio": torch.randn(25) / 9} if weighted else {}
    assert_close(
        value_and_gradients(compiled, samples, log_prob, **options),
        value_and_gradients(eager, samples, log_prob, **options),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cvar", "gcvar", "spectral"])
def test_compiles_for_changing_batch_sizes(name):
    compiled = torch.compile(LOSSES[name](), fullgraph=True, backend="aot_eager")
    for size in (25, 40, 41):
        samples, log_prob = map(torch.clone, torch.randn(2, size))
        for tensor in (samples, log_prob):
            torch._dynamo.maybe_mark_dynamic(tensor, 0)
        assert_close(compiled(samples, log_prob), LOSSES[name]()(samples, log_prob))


@pytest.mark.slow
def test_wrappers_compile():
    criterion = RiskAverse(nn.CrossEntropyLoss(), CVaRLoss(0.3))
    constraint = RiskConstraint(CVaRLoss(0.3), limit=0.1).eval()

    def loss(logits, target):
        return constraint(criterion(logits, target), logits)

    inputs = torch.randn(20, 3), torch.randint(3, (20,))
    assert_close(torch.compile(loss, fullgraph=True, backend="aot_eager")(*inputs), loss(*inputs))


@each_loss
def test_vmap_and_grad(make):
    loss, (samples, log_prob) = make().eval(), torch.randn(2, 4, 25)
    gradients, values = torch.func.vmap(torch.func.grad_and_value(loss, (0, 1)))(samples, log_prob)
    for row in range(4):
        expected = value_and_gradients(loss, samples[row], log_prob[row])
        assert_close((values[row], gradients[0][row], gradients[1][row]), expected)


@each_loss
def test_autocast_keeps_single_precision(make):
    with torch.autocast("cpu", torch.bfloat16):
        samples = nn.Linear(4, 1)(torch.randn(500, 4))
        value = make()(samples, samples)
    assert samples.dtype == torch.bfloat16
    assert_close(value, make()(samples.float(), samples.float()))


@each_loss
def test_deepcopy_and_pickle(make):
    loss, (first, second) = make(maximize=True), torch.randn(2, 25)
    loss(first, first)
    for clone in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert clone(second, second) == loss(second, second)


@pytest.mark.slow
@each_loss
@pytest.mark.parametrize("weighted", [False, True])
def test_meta_tensors_need_no_values(make, weighted):
    samples = torch.empty(3, 25, device="meta")
    options = {"weights": samples, "log_ratio": samples} if weighted else {}
    results = value_and_gradients(make(dim=1).to("meta"), samples, samples, **options)
    assert [(each.device.type, each.ndim) for each in results] == [("meta", n) for n in (1, 2, 2)]


@pytest.mark.slow
@each_loss
def test_nothing_is_made_on_another_device(make):
    """Fake tensors refuse to mix devices, which some meta kernels allow."""
    with FakeTensorMode(), torch.no_grad():
        with torch.device("meta"):
            constraint, samples = RiskConstraint(make(), limit=1.0), torch.empty(25)
        assert constraint(samples.sum(), samples, samples, weights=samples).is_meta
        assert constraint(samples.sum(), samples, samples).is_meta
        assert RF.value_at_risk(samples, 0.3, weights=samples).is_meta


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("make", [lambda: CVaRLoss(0.3, memory=40), lambda: WorstGroupLoss(3)])
def test_checkpointing_cannot_repeat_a_call_that_learns(make, reentrant):
    criterion = RiskAverse(nn.CrossEntropyLoss(), make())
    inputs = torch.randn(12, 3, requires_grad=True), torch.randint(3, (12,))
    loss = checkpoint(criterion, *inputs, use_reentrant=reentrant)
    before = copy.deepcopy(criterion.state_dict())
    with pytest.raises(RuntimeError, match="call the loss outside"):
        loss.backward()
    assert_close(criterion.state_dict(), before)


def test_checkpointing_does_not_see_the_check_of_a_criterion():
    class Doubled(nn.MSELoss):
        def forward(self, input, target):
            return super().forward(2 * input, target)

    criterion = RiskAverse(Doubled(), CVaRLoss(0.5))
    for output, target in torch.randn(6, 2, 10):
        output.requires_grad_()
        found = checkpoint(criterion, output, target, use_reentrant=False)
        expected = RF.cvar((2 * output - target).square(), 0.5)
        assert_close(*(torch.autograd.grad(each, output) for each in (found, expected)))


def test_a_checked_criterion_may_take_gradients_itself():
    class Slope(nn.MSELoss):
        def forward(self, input, target):
            return super().forward(torch.func.grad(lambda x: x.sin().sum())(input), target)

    inputs = torch.randn(2, 10)
    assert_close(RiskAverse(Slope(), CVaRLoss(1.0))(*inputs), Slope()(*inputs))
