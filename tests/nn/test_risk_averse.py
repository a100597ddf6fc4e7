import copy
import functools
import inspect
import itertools
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

from tests import oracles
from torchrisk import CVaRLoss, RiskAverse

WEIGHT = torch.tensor([0.5, 0.0, 3.0])
CRITERIA = [name for name in dir(nn) if name.endswith("Loss")]
# Values other than the defaults. The deprecated spellings of `reduction` are left out.
OPTIONS = {
    "beta": [0.3],
    "bias": [True],
    "blank": [2],
    "delta": [0.3],
    "distance_function": [lambda a, b: (a - b).abs().sum(-1)],
    "eps": [0.5],
    "full": [True],
    "head_bias": [True],
    "ignore_index": [0],
    "label_smoothing": [0.2],
    "log_input": [False],
    "log_target": [True],
    "margin": [0.4],
    "out_features": [(2,)],
    "p": [1, 2],
    "pos_weight": [WEIGHT],
    "reduction": ["sum", "none"],
    "swap": [True],
    "weight": [WEIGHT, WEIGHT + 1],
    "zero_infinity": [True],
}
REQUIRED = {"in_features": 3, "num_classes": 3, "n_classes": 3, "cutoffs": [2], "div_value": 1.5}
UNVARIED = {"size_average", "reduce", "device", "dtype", "options"}


def classes(*shape):
    return torch.randn(shape[0], 3, *shape[1:]), torch.randint(3, shape)


def inputs_of(name, options):
    """The calls to try: each shape and kind of target that the criterion takes."""
    x, y, z = torch.rand(3, 12, 3)
    signs = torch.randint(2, (12,)) * 2 - 1

    def padded(*shape):
        labels = torch.randint(3, shape)
        labels[::4] = options.get("ignore_index", -100)
        return labels

    if name in ("CrossEntropyLoss", "NLLLoss"):
        yield from [(x, padded(12)), (classes(12, 2)[0], padded(12, 2)), (x[0], torch.tensor(2))]
        if name == "CrossEntropyLoss" and "ignore_index" not in options:
            yield x, y.softmax(1)
    elif name == "LinearCrossEntropyLoss":
        yield x, padded(12, *options.get("out_features", ()))
    elif name == "CTCLoss":
        scores, targets = torch.randn(4, 5, 3).log_softmax(2), torch.ones(5, 3, dtype=torch.long)
        yield scores, targets, [4] * 5, [0, 1, 2, 2, 3 if options.get("zero_infinity") else 1]
        yield scores[:, 0], targets[0, :2], torch.tensor(4), torch.tensor(2)
    else:
        yield {
            "AdaptiveLogSoftmaxWithLoss": classes(12),
            "CosineEmbeddingLoss": (x, y, signs),
            "GaussianNLLLoss": (x, y, z),
            "HingeEmbeddingLoss": (x[:, 0], signs),
            "MarginRankingLoss": (x[:, 0], y[:, 0], signs),
            "MultiLabelMarginLoss": (x, torch.randint(-1, 3, (12, 3))),
            "MultiMarginLoss": classes(12),
            "TripletMarginLoss": (x, y, z),
            "TripletMarginWithDistanceLoss": (x, y, z),
        }.get(name, (x, y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:reduction")
@pytest.mark.parametrize("name", CRITERIA)
def test_the_whole_tail_gives_back_every_torch_criterion(name):
    """Under every combination of its options, in value and in gradient."""
    kind = getattr(nn, name)
    parameters = inspect.signature(kind).parameters.keys() - UNVARIED
    required = {key: REQUIRED[key] for key in parameters & REQUIRED.keys()}
    choices = {key: [None, *OPTIONS[key]] for key in sorted(parameters - REQUIRED.keys())}
    if name == "KLDivLoss":
        choices["reduction"] = ["batchmean", "sum"]
    for values in itertools.product(*choices.values()):
        options = {k: v for k, v in zip(choices, values, strict=True) if v is not None}
        criterion = kind(**required, **options)
        wrapped = RiskAverse(criterion, CVaRLoss(1.0))
        if options.get("reduction") in ("sum", "none"):
            assert criterion.reduction == options["reduction"]
            criterion = copy.copy(criterion)
            criterion.reduction = "mean"
        for first, *rest in inputs_of(name, options):
            first.requires_grad_()
            found, expected = wrapped(first, *rest), criterion(first, *rest)
            expected = getattr(expected, "loss", expected)
            gradients = (torch.autograd.grad(each, first) for each in (found, expected))
            assert_close((found, next(gradients)), (expected, next(gradients)), msg=str(options))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (F.cross_entropy, {}),
        (F.cross_entropy, {"weight": WEIGHT, "label_smoothing": 0.1}),
        (F.nll_loss, {"weight": WEIGHT + 1}),
        (F.mse_loss, {"weight": torch.arange(60.0).view(20, 3)}),
        (F.kl_div, {"reduction": "batchmean"}),
    ],
)
def test_a_function_takes_its_options_either_way(function, options):
    scores, target = classes(20)
    target[:5] = -100
    if function in (F.mse_loss, F.kl_div):
        target = torch.rand(20, 3)
    expected = function(scores, target, **options)
    assert_close(RiskAverse(function, CVaRLoss(1.0))(scores, target, **options), expected)
    bound = RiskAverse(functools.partial(function, **options), CVaRLoss(1.0))
    assert_close(pickle.loads(pickle.dumps(bound))(input=scores, target=target), expected)


def test_arguments_go_by_the_criterion_s_names():
    a, b, c = torch.randn(3, 10, 4)
    triplet = RiskAverse(nn.TripletMarginLoss(), CVaRLoss(0.5))
    assert triplet(anchor=a, negative=c, positive=b) == triplet(a, b, c)
    poisson = RiskAverse(nn.PoissonNLLLoss(), CVaRLoss(0.5))
    assert poisson(target=b, log_input=a) == poisson(input=a, target=b) == poisson(a, b)


class ChannelCrossEntropy(nn.CrossEntropyLoss):
    """Takes its classes as floats, with a dimension for one channel."""

    def forward(self, scores, labels):
        return super().forward(scores, labels[:, 0].long())


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (ChannelCrossEntropy, torch.long),
        (ChannelCrossEntropy, torch.float32),
        (lambda: torch.compile(ChannelCrossEntropy(), backend="eager"), torch.float32),
        (lambda: lambda x, y: F.cross_entropy(x, y[:, 0], reduction="none"), torch.long),
    ],
)
def test_ignored_pixels_are_masked_inside_other_criteria(make, dtype, device):
    scores, target = (each.to(device) for each in classes(4, 5, 5))
    target[torch.rand_like(scores[:, 0]) < 0.7] = -100
    losses = F.cross_entropy(scores, target, reduction="none")[target >= 0]
    found = RiskAverse(make(), CVaRLoss(0.25))(scores, target[:, None].to(dtype))
    assert found.item() == pytest.approx(oracles.cvar(losses.cpu(), 0.25))


class Compound(nn.Module):
    def __init__(self):
        super().__init__()
        self.reduction, self.parts = "mean", nn.ModuleList([nn.L1Loss(), nn.MSELoss()])

    def forward(self, input, target):
        return sum(part(input, target) for part in self.parts)


class HiddenMask(nn.L1Loss):
    def forward(self, input, target):
        losses = (input - target).abs() * (target > 0)
        return losses if self.reduction == "none" else losses.sum() / (target > 0).sum()


@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Compound, "Compound returned a single number"),
        (lambda: lambda x, y: F.mse_loss(x, y), "returned a single number"),
        pytest.param(
            lambda: torch.jit.script(nn.MSELoss()),
            "scripted",
            marks=pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="needs TorchScript"),
        ),
        (HiddenMask, "cannot be seen from outside"),
        (lambda: nn.MSELoss, "criterion must be a module instance"),
    ],
)
def test_a_criterion_that_cannot_be_taken_apart_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RiskAverse(make(), CVaRLoss(0.5))(*torch.randn(2, 20))


def test_the_check_leaves_a_random_criterion_its_draws():
    class Noisy(nn.L1Loss):
        def forward(self, input, target):
            return super().forward(F.dropout(input), target)

    inputs, state = torch.randn(2, 20), torch.get_rng_state()
    expected = Noisy()(*inputs)
    torch.set_rng_state(state)
    assert_close(RiskAverse(Noisy(), CVaRLoss(1.0))(*inputs), expected)


@pytest.mark.parametrize("shape", [(6,), (6, 4), (6, 1, 5), (6, 4, 5)])
@pytest.mark.parametrize("per_example", [False, True])
def test_a_caller_s_mask_removes_elements(shape, per_example, device):
    errors, mask = torch.rand(6, 4, 5, device=device), torch.rand(shape, device=device) < 0.7
    live = mask.view(*shape, *[1] * (3 - len(shape))).expand(6, 4, 5)
    kept = errors[live]
    if per_example:
        kept = torch.stack([e[m].mean() for e, m in zip(errors, live, strict=True) if m.any()])
    criterion = RiskAverse(nn.L1Loss(), CVaRLoss(0.5), per_example=per_example)
    found = criterion(errors, (0 * errors).masked_fill(~live, torch.nan), weights=mask)
    assert found.item() == pytest.approx(oracles.cvar(kept.cpu(), 0.5))
    with pytest.raises(ValueError, match="weights must have the shape"):
        criterion(errors, errors, weights=errors[0])


def test_each_example_counts_once_however_long():
    scores, target = torch.full((10, 1, 100), -0.69), torch.zeros(10, 100, dtype=torch.long)
    scores[0], target[0, 5:] = -10, -100
    assert RiskAverse(nn.NLLLoss(), CVaRLoss(0.1), per_example=True)(scores, target) == 10


def test_a_pickle_from_before_the_reader_works():
    criterion, inputs = RiskAverse(nn.CrossEntropyLoss(ignore_index=1), CVaRLoss(0.5)), classes(20)
    expected = criterion(*inputs)
    del criterion._reader
    assert pickle.loads(pickle.dumps(criterion))(*inputs) == expected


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


@pytest.mark.parametrize("options", [{}, {"weight": WEIGHT, "label_smoothing": 0.1}])
@pytest.mark.parametrize("memory", [None, 10])
def test_every_target_ignored_gives_no_gradient(options, memory, device):
    logits = torch.randn(4, 3, device=device, requires_grad=True)
    criterion = RiskAverse(nn.CrossEntropyLoss(**options), CVaRLoss(0.5, memory=memory)).to(device)
    loss = criterion(logits, torch.full((4,), -100, device=device))
    loss.backward()
    assert loss.isnan()
    assert not logits.grad.any()


@pytest.mark.parametrize(
    ("criterion", "risk", "message"),
    [
        ("mse", CVaRLoss(0.1), "criterion must"),
        (nn.MSELoss(), 0.1, "risk must be a RiskLoss"),
        (nn.MSELoss(), CVaRLoss(0.1, maximize=True), "maximize=False"),
    ],
)
def test_bad_arguments_are_named(criterion, risk, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RiskAverse(criterion, risk)


@pytest.mark.parametrize("flat", [False, True])
def test_padding_is_masked_after_a_causal_shift(flat, device):
    def next_token(scores, tokens):
        losses = F.cross_entropy(scores[..., :-1], tokens[:, 1:], reduction="none")
        return losses.flatten() if flat else losses

    scores, tokens = (each.to(device) for each in classes(4, 6))
    tokens[0, 2:] = tokens[1, :3] = -100
    # A loss of exactly zero is still a sample.
    scores[2, :, 0], tokens[2, 1] = torch.tensor([1e3, 0, 0]), 0
    expected = F.cross_entropy(scores[..., :-1], tokens[:, 1:])
    assert_close(RiskAverse(next_token, CVaRLoss(1.0))(scores, tokens), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "change",
    [
        lambda criterion: setattr(criterion, "label_smoothing", 0.2),
        lambda criterion: setattr(criterion, "weight", WEIGHT + 1),
        lambda criterion: setattr(criterion, "weight", None),
        lambda criterion: criterion.weight.add_(1),
    ],
)
def test_a_change_to_the_original_criterion_warns_once(change):
    original, inputs = nn.CrossEntropyLoss(WEIGHT + 0.1), classes(20)
    forgotten, updated = (RiskAverse(original, CVaRLoss(1.0)) for _ in range(2))
    original.double().eval()
    forgotten(*inputs)
    change(original.float())
    change(updated.criterion)
    assert_close(updated(*inputs), original(*inputs))
    pickle.loads(pickle.dumps(forgotten))(*inputs)
    with pytest.warns(UserWarning, match="changed after RiskAverse copied"):
        forgotten(*inputs)
    forgotten(*inputs)


def test_a_price_that_is_masked_as_padding_warns_once():
    criterion = RiskAverse(lambda input, target: (target - input).relu(), CVaRLoss(0.5))
    arguments = torch.zeros(3), torch.tensor([-100, 4, 2])
    with pytest.warns(UserWarning, match="does not seem to be a cross-entropy") as caught:
        assert criterion(*arguments) == criterion(*arguments) == 4
    assert len(caught) == 1
