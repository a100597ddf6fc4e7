import pickle
from functools import partial

import lightning
import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection
from torchmetrics.wrappers import Running

import torchrisk
import torchrisk.functional as RF
from tests import oracles
from tests.problems import fit
from torchrisk.metrics import (
    CPTValue,
    CVaR,
    RecursiveCVaR,
    Risk,
    SpectralRisk,
    ValueAtRisk,
    WorstGroup,
)

METRICS = {
    "cvar": (partial(CVaR, 0.13), lambda x, w: oracles.cvar(x, 0.13, w)),
    "var": (
        partial(ValueAtRisk, 0.133),
        lambda x, w: np.quantile(x, 0.867, method="inverted_cdf", weights=w),
    ),
    "spectral": (partial(SpectralRisk, torch.sqrt), lambda x, w: oracles.choquet(x, torch.sqrt, w)),
    "cpt": (partial(CPTValue, maximize=False), lambda x, w: -oracles.cpt(-x, w)),
}
each_metric = pytest.mark.parametrize(("make", "oracle"), METRICS.values(), ids=METRICS)


@each_metric
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_batches_equal_the_whole(make, oracle, maximize, dtype, device):
    samples, weights = torch.randn(200).to(dtype), torch.rand(200).double()
    weights[:70] = 1
    metric, sign = make(maximize=maximize).to(device), -1 if maximize else 1
    first = metric(samples[:70].to(device))
    metric = pickle.loads(pickle.dumps(metric))
    metric.update(samples[70:].view(10, 13).to(device), weights[70:].view(10, 13).to(device))
    losses = sign * samples.double().numpy()
    assert first.item() == pytest.approx(sign * oracle(losses[:70], None))
    assert metric.compute().item() == pytest.approx(sign * oracle(losses, weights.numpy()))
    assert metric.compute().dtype == torch.promote_types(dtype, torch.float32)
    assert metric.higher_is_better == maximize


@each_metric
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_sketch_is_accurate_small_and_mergeable(make, oracle, scale):
    samples = scale * (3 * torch.randn(1000)).exp().double()
    metric, other = make(relative_accuracy=0.01), make(relative_accuracy=0.01)
    size = len(pickle.dumps(metric.metric_state))
    metric.update(samples[:300])
    other.update(samples[300:])
    metric.merge_state(other)
    assert metric.compute().item() == pytest.approx(oracle(samples.numpy(), None), rel=0.01, abs=0)
    assert len(pickle.dumps(metric.metric_state)) < min(size + 100, 10**6)


@pytest.mark.parametrize("accuracy", [None, 0.01])
def test_nan_strategies(accuracy):
    samples = torch.tensor([1.0, torch.nan, 3])

    def result(strategy):
        metric = CVaR(1.0, nan_strategy=strategy, relative_accuracy=accuracy)
        metric.update(samples)
        return metric.compute()

    assert result("disable").isnan()
    assert (result("ignore"), result(5.0)) == (2, 3)
    with pytest.warns(UserWarning, match="NaN"):
        assert result("warn") == 2
    with pytest.raises(RuntimeError, match="NaN"):
        result("error")
    assert samples[1].isnan()


def test_keeps_no_graph_and_no_view_of_the_input():
    metric, samples = CVaR(0.5), torch.arange(4.0, dtype=torch.float64, requires_grad=True)
    assert not metric(samples).requires_grad
    samples.detach().zero_()
    assert metric.compute() == 2.5
    assert not metric.compute().requires_grad


def test_a_collection_keeps_its_members_apart():
    def members():
        return {
            "cvar": CVaR(0.1),
            "rewards": CVaR(0.1, maximize=True),
            "var": ValueAtRisk(0.2),
            "sketch": CVaR(0.1, relative_accuracy=0.01),
            "wide": RecursiveCVaR(0.5),
            "narrow": RecursiveCVaR(0.3),
        }

    collection, apart = MetricCollection(members()), members()
    for batch in torch.randn(30, 20):
        for metric in (collection, *apart.values()):
            metric.update(batch)
    assert collection.compute() == {name: metric.compute() for name, metric in apart.items()}


def test_plot():
    metric = CVaR(0.5)
    _, axes = metric.plot([metric(torch.arange(4.0) + shift) for shift in range(3)])
    assert list(axes.lines[0].get_ydata()) == [2.5, 3.5, 4.5]


def test_a_plot_names_each_tail_and_output():
    metric = CVaR([0.5, 0.25], num_outputs=2)
    steps = [metric(torch.arange(8.0).view(4, 2) + shift) for shift in range(2)]
    for given, expected in ((steps[0], [6]), (steps, [6, 7]), (None, [6.5])):
        lines = {line.get_label(): list(line.get_ydata()) for line in metric.plot(given)[1].lines}
        assert len(lines) == 4
        assert lines["tail 0.25, output 0"] == expected


@pytest.mark.parametrize("array", [torch.tensor, np.float32])
def test_tails_in_single_precision_give_the_quantiles_that_were_meant(array):
    losses = torch.arange(100.0)
    assert ValueAtRisk(array([0.01, 0.02, 0.05]))(losses).tolist() == [98, 97, 94]
    assert ValueAtRisk(array(0.01))(losses) == 98


def test_mistaken_arguments_are_told_their_right_form():
    with pytest.raises(TypeError, match="maximize belongs to the loss"):
        Risk(torchrisk.MeanLoss(), maximize=True)
    with pytest.raises(TypeError, match="tail must be a number or a Tensor"):
        Risk(torchrisk.CVaRLoss([0.1, 0.2]))


@pytest.mark.parametrize(
    ("metric", "options", "dependent", "offered"),
    [
        (CVaR(0.01), {}, False, True),
        (ValueAtRisk(0.01), {}, False, True),
        (CVaR(0.01), {}, True, False),
        (ValueAtRisk(0.01), {"log_ratio": torch.full((50,), 0.1)}, False, False),
        (Risk(torchrisk.EVaRLoss(0.01)), {}, False, False),
    ],
)
def test_a_warning_offers_support_only_where_it_is_taken(metric, options, dependent, offered):
    metric.update(torch.rand(50), **options)
    with pytest.warns(UserWarning, match="Add samples") as caught:
        metric.interval(dependent=dependent)
    assert ("support" in str(caught[0].message)) == offered


def test_lightning_logs_the_risk_of_the_whole_epoch():
    batches = torch.randn(5, 20)

    class Logs(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight, self.metric = torch.nn.Parameter(torch.ones(())), CVaR(0.1)

        def train_dataloader(self):
            return torch.utils.data.DataLoader(batches, None)

        def training_step(self, batch):
            self.metric(batch)
            self.log("cvar", self.metric, on_step=True, on_epoch=True)
            return self.weight * 1

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    logged = fit(Logs(), 10).callback_metrics
    assert logged["cvar_epoch"] == pytest.approx(RF.cvar(batches, 0.1))
    assert logged["cvar_step"] == pytest.approx(RF.cvar(batches[-1], 0.1))


def test_recursive_metric_reports_rewards_in_their_own_sign():
    metric = RecursiveCVaR(0.1, maximize=True, confidence=0.9999)
    for batch in torch.randn(100, 1000):
        metric.update(batch)
    var, cvar, (low, high) = metric.estimate()
    assert low < -1.7550 < high < low + 0.06
    assert var == pytest.approx(-1.2816, abs=0.025)
    assert metric.compute() == pytest.approx(cvar)


@pytest.mark.parametrize("accuracy", [None, 0.01])
def test_members_that_share_a_state_count_a_forward_call_once(accuracy):
    members = {str(n): CVaR(1 / n, relative_accuracy=accuracy) for n in (1, 2)}
    collection, samples = MetricCollection(members), torch.tensor([10.0, 0, 3, 7, 1, 1, 2, 20])
    for index, sample in enumerate(samples):
        (collection if index % 4 else collection.update)(sample)
        expected = {name: oracles.cvar(samples[: index + 1], 1 / int(name)) for name in members}
        assert collection.compute() == pytest.approx(expected)


@pytest.mark.parametrize("accuracy", [None, 0.01])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_casting_a_metric_keeps_its_precision(accuracy, dtype):
    metric = CVaR(1.0, relative_accuracy=accuracy)
    metric.update(torch.tensor(1001.0))
    metric.to(dtype).update(torch.tensor(1002.0))
    assert metric.compute() == 1001.5


def test_worst_group_of_losses_and_of_accuracies(device):
    losses, groups = (
        torch.randn(90, device=device),
        torch.randint(3, (90,), device=device).sort()[0],
    )
    weights = (torch.rand_like(losses) - 0.2).relu()
    members = {"loss": WorstGroup(4), "reward": WorstGroup(4, maximize=True)}
    collection = MetricCollection(members).to(device)
    for index, part in enumerate(torch.arange(90).split(10)):
        masked = groups[part].masked_fill(weights[part] == 0, -100)
        (collection if index % 3 else collection.update)(losses[part], masked, weights[part])
    means = [
        np.average(losses[groups == g].cpu(), weights=weights[groups == g].cpu()) for g in range(3)
    ]
    found = {name: value.item() for name, value in collection.compute().items()}
    assert found == pytest.approx({"loss": max(means), "reward": min(means)}, abs=1e-6)
    per_group = collection["loss"].per_group().tolist()
    assert per_group == pytest.approx([*means, np.nan], nan_ok=True, abs=1e-6)


def test_worst_group_must_be_told_what_booleans_mean():
    correct, groups = torch.tensor([True, True, False]), torch.tensor([0, 1, 1])
    with pytest.raises(ValueError, match="maximize must be stated"):
        WorstGroup(2)(correct, groups)
    assert WorstGroup(2, maximize=False)(~correct, groups) == 0.5


@pytest.mark.parametrize("accuracy", [None, 1e-3])
@pytest.mark.parametrize("name", ["cvar", "var"])
def test_several_tails_and_columns(name, accuracy, device):
    table, weights = torch.rand(4, 25, 3, device=device) + 1, torch.rand(4, 25, 3, device=device)
    weights[..., 2] = 0
    make, oracle = METRICS[name]
    metric = make.func([*make.args, 1], num_outputs=3, relative_accuracy=accuracy).to(device)
    whole = metric.clone()(table, weights)
    for batch in zip(table, weights, strict=True):
        metric.update(*batch)
    columns = zip(
        *(x.view(-1, 3).T.double().numpy(force=True) for x in (table, weights)), strict=True
    )
    first, second, _ = columns
    widest = (lambda x, w: np.average(x, weights=w)) if name == "cvar" else (lambda x, w: x.min())
    expected = [[measure(*first), measure(*second), np.nan] for measure in (oracle, widest)]
    for found in (whole, metric.compute()):
        np.testing.assert_allclose(found.cpu(), expected, rtol=accuracy or 1e-6)


@pytest.mark.parametrize("call", ["update", "forward"])
def test_log_ratios_are_divided_by_the_count_of_all_samples(call, device):
    metric, tensor = CVaR(0.25).to(device), partial(torch.tensor, device=device)
    getattr(metric, call)(tensor([1.0, 5.0]))
    getattr(metric, call)(tensor([9.0, 7.0]), log_ratio=tensor([0.25, 0.5]).log())
    getattr(metric, call)(tensor([0.0, torch.nan]), tensor([0, 0]))
    assert metric.compute().item() == pytest.approx(0.25 * 9 + 0.5 * 7 + 0.25 * 5)


def test_processes_send_one_shape_whatever_they_hold():
    def made(gather):
        return CVaR(0.5, num_outputs=2, dist_sync_fn=gather, distributed_available_fn=lambda: True)

    sent = {}

    def keep(tensor, group):
        sent.setdefault(tensor.ndim, []).append(tensor)
        return [tensor]

    def gather(tensor, group):
        return [tensor, *(other for other in sent[tensor.ndim] if other.numel())]

    made(keep).sync(keep)
    tilted, plain = made(keep), made(gather)
    tilted.update(torch.tensor([[9.0, 90.0]]), log_ratio=torch.tensor([[0.5, 0.25]]).log())
    tilted.sync(keep)
    plain.update(torch.tensor([[1.0, 10.0]]))
    assert [(rows.shape[1:], rows.dtype) for rows in sent[3]] == [((2, 3), torch.float64)] * 2
    assert plain.compute().tolist() == pytest.approx([5, 30])


class Doubled(torchrisk.MeanLoss):
    def forward(self, samples):
        return 2 * super().forward(samples)


class MeanPlusVariance(torchrisk.RiskLoss):
    def measure(self, losses, probabilities):
        mean = (probabilities * losses).sum(-1, keepdim=True)
        return (probabilities * (losses + (losses - mean) ** 2)).sum(-1)


@pytest.mark.parametrize("maximize", [False, True])
def test_risk_is_any_loss_in_the_samples_own_sign(maximize, device):
    table, sign = torch.randn(60, 2, device=device), -1 if maximize else 1
    metric = Risk(MeanPlusVariance(maximize=maximize), num_outputs=2).to(device)
    metric(table[:25])
    metric = pickle.loads(pickle.dumps(metric))
    metric.update(table[25:])
    torch.testing.assert_close(metric.compute(), table.mean(0) + sign * table.var(0, False))
    assert metric.higher_is_better == maximize


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: Risk(torchrisk.CVaRLoss(0.1, memory=100)), "loss must keep no state"),
        (lambda: Risk(torchrisk.RockafellarUryasevLoss(0.1)), "loss must keep no state"),
        (lambda: Risk(torchrisk.CVaRLoss(0.1, dim=0)), "dim=None"),
        (lambda: Risk(torchrisk.EVaRLoss(torch.tensor([0.1, 0.2]))), "tail must be a single"),
        (lambda: Risk(Doubled()), "overrides forward"),
        (lambda: Risk(torch.nn.MSELoss()), "loss must be a RiskLoss"),
        (lambda: CVaR([]), "tail must"),
        (lambda: CVaR([0.1, 5]), "tail must"),
        (lambda: CVaR(0.1, num_outputs=0), "num_outputs must"),
        (lambda: CVaR(0.1, num_outputs=3)(torch.zeros(3, 6)), "num_outputs=3 columns"),
        (lambda: CVaR(0.5).update(*torch.randn(2, 50)), "not .predictions, targets."),
        (lambda: CVaR(0.5)(torch.rand(8, 3), torch.arange(8)), "not .predictions, targets."),
        (
            lambda: CVaR(0.5, relative_accuracy=0.1)(torch.rand(8), log_ratio=torch.rand(8)),
            "log_ratio needs",
        ),
    ],
)
def test_misuse_is_named(misuse, message):
    with pytest.raises((TypeError, ValueError), match=message):
        misuse()


@pytest.mark.parametrize("make", [CVaR, ValueAtRisk, RecursiveCVaR, lambda t: CVaR([1, t, 0.1])])
def test_a_confidence_level_given_as_the_tail_warns_once(make):
    with pytest.warns(UserWarning, match="tail=0.025") as caught:
        make(0.975)(torch.randn(100))
    assert len(caught) == 1


@pytest.mark.parametrize("accuracy", [None, 0.001])
@pytest.mark.parametrize("call", ["update", "forward"])
def test_a_running_window(call, accuracy):
    metric = Running(CVaR(0.1, relative_accuracy=accuracy), window=3)
    for batch in torch.arange(60.0).split(10):
        getattr(metric, call)(batch)
    assert metric.compute() == 58


def test_a_collection_starts_afresh_after_a_reset():
    collection = MetricCollection({"mean": CVaR(1), "worse": CVaR(0.5)})
    for shift in (0, 10):
        collection.update(torch.tensor([1.0, 2.0]) + shift)
        collection.update(torch.tensor([3.0, 4.0]) + shift)
        assert collection.compute() == {"mean": 2.5 + shift, "worse": 3.5 + shift}
        collection.reset()


@pytest.mark.parametrize("psi", [None, torch.log])
def test_the_recursive_metric_gives_a_batchs_own_value_and_loses_none(psi, device, monkeypatch):
    monkeypatch.setattr("torchrisk.metrics._recursive._MOST_WAITING", 250)
    metric, batches = RecursiveCVaR(0.1, psi=psi).to(device), torch.randn(9, 100, device=device)
    for batch in batches:
        assert sum(map(len, metric.waiting)) < 350
        found, worst = metric(batch), batch.topk(10).values
        torch.testing.assert_close(found, (psi(worst) if psi else worst).mean())
    worst = batches.flatten().topk(90).values
    assert metric.compute().item() == pytest.approx((psi(worst) if psi else worst).mean().item())
