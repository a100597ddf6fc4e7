"""Two gloo processes over loopback. They start once, and each test reads what they saved."""

import os
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torchrisk.functional as RF
from tests.control_problems import Battery
from tests.nn.losses import LOSSES
from tests.problems import fit, rare_losses
from tests.rollout.cart_pole import CartPole
from tests.training import test_pathwise
from tests.training.trainers import TRAINERS, make
from torchrisk import CVaRLoss, RiskAverse, RiskConstraint, WorstGroupLoss
from torchrisk.metrics import CVaR, RecursiveCVaR, WorstGroup
from torchrisk.policies import MLPPolicy
from torchrisk.rollout import rollout
from torchrisk.training import CVaRPPO, _base

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("distributed")]
SPLITS = {"equal": 10, "unequal": 3, "empty": 0}


class Model(torch.nn.Module):
    def __init__(self, loss):
        super().__init__()
        torch.manual_seed(0)
        self.linear, self.loss = torch.nn.Linear(3, 2), loss
        self.inputs, self.weights = torch.randn(20, 3), torch.rand(20)

    def forward(self, rows, weighted):
        samples, log_prob = self.linear(self.inputs[rows]).T
        return self.loss(samples, log_prob, weights=self.weights[rows] if weighted else None)


def value_and_gradients(model, rows, weighted):
    value = model(rows, weighted)
    value.backward()
    return [value.detach(), *(parameter.grad for parameter in model.parameters())]


class Classifier(Model):
    def forward(self, rows, step):
        labels = torch.arange(20).remainder(2).masked_fill(self.weights < 0.2, -100)
        options = {"groups": GROUPS[rows]} if isinstance(self.loss.risk, WorstGroupLoss) else {}
        return self.loss(self.linear(self.inputs[rows] + step), labels[rows], **options)


def classifier(risk, **options):
    return Classifier(RiskAverse(torch.nn.CrossEntropyLoss(**options), risk))


GROUPS = torch.arange(20) // 7  # Some lie wholly on one process.
STATEFUL = {
    "memory": lambda: classifier(CVaRLoss(0.2, memory=40, sync_dist=True)),
    "groups": lambda: classifier(WorstGroupLoss(3, step_size=0.5)),
    "smoothed": lambda: classifier(
        CVaRLoss(0.2, sync_dist=True), weight=torch.tensor([1.0, 5.0]), label_smoothing=0.3
    ),
}


def tilted_columns(*shards):
    """Two tails of two columns. Only the shards past the first row have log ratios."""
    samples = torch.randn(400, 2, generator=torch.Generator().manual_seed(0)).view(20, 20, 2)
    metric = CVaR([0.5, 0.2], num_outputs=2)
    for rows in shards:
        if len(shard := samples[rows]):
            metric.update(shard, log_ratio=None if rows.start is None else -0.2 * shard)
    return metric


def three_steps(model, rows):
    return [value_and_gradients(model, rows, step) for step in range(3)]


def train(name, rank):
    module, played = make(name, seed=rank), []

    def recorded(*args, **options):
        batch = rollout(*args, **options)
        if batch.log_prob.requires_grad:
            played.append(batch.returns)
        return batch

    _base.rollout = recorded
    logged = fit(module, 10, strategy="ddp", devices=2).callback_metrics
    return {"state": module.state_dict(), "logged": dict(logged), "played": played}


def wrapped_gradient(seed, wrap=lambda policy: policy):
    """Episodes whose number of steps differs between the processes."""
    torch.manual_seed(0)
    policy = MLPPolicy(4, 2, hidden=[3])
    wrapper = wrap(policy)
    batch = rollout(CartPole(horizon=5 + seed), wrapper, 4, seed=seed)
    batch.log_prob.sum().backward()
    return torch.cat([parameter.grad.flatten() for parameter in policy.parameters()])


def worker(rank, folder):
    # Naming the rank tells Lightning that the processes are already running.
    os.environ.update(LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    options = {"rank": rank, "world_size": 2, "timeout": timedelta(seconds=60)}
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", **options)
    found = {}
    for split, size in SPLITS.items():
        rows = slice(size, None) if rank else slice(size)
        for name, loss in LOSSES.items():
            for weighted in (False, True):
                model = DistributedDataParallel(Model(loss(sync_dist=True)))
                found[split, name, weighted] = value_and_gradients(model, rows, weighted)
        for accuracy in (None, 0.01):
            metric, shard = CVaR(0.3, relative_accuracy=accuracy), torch.arange(20.0)[rows]
            if len(shard):
                metric.update(shard)
            found[split, accuracy] = metric.compute()
        metric = tilted_columns(rows)
        found[split, "columns"] = metric.compute(), metric.interval()
        for name, model in STATEFUL.items():
            found[split, name] = three_steps(DistributedDataParallel(model()), rows)
        metric = WorstGroup(3)
        metric.update(torch.arange(20.0)[rows], GROUPS[rows])
        found[split, "metric"] = metric.compute()

    torch.manual_seed(rank)
    metric, constraint = RecursiveCVaR(0.5), RiskConstraint(CVaRLoss(0.5, sync_dist=True), 1.0)
    metric.update(torch.rand(10_000 * (1 + rank)))
    constraint(torch.rand(()), torch.tensor([1.0, 2]) + 2 * rank)
    found.update(
        recursive=metric.compute(), constraint=(constraint.violation, constraint.multiplier)
    )
    found["wrapped"] = wrapped_gradient(rank, DistributedDataParallel)
    found.update({name: train(name, rank) for name in TRAINERS})
    torch.manual_seed(rank)
    env = rare_losses(2, (0.05, 0.2))
    ppo = CVaRPPO(env, env.make_policy(), tail=0.2, env_steps=900, batch_steps=150, seed=rank)
    logged = fit(ppo, -1, strategy="ddp", devices=2).callback_metrics
    found["ppo"] = ppo.state_dict(), dict(logged)
    for name, kind in test_pathwise.TRAINERS.items():
        module = test_pathwise.make(kind, Battery(horizon=3), env_steps=500, episodes=24)
        fit(module, -1, strategy="ddp", devices=2, max_epochs=-1)
        found["pathwise", name] = dict(module.policy.state_dict()), module.steps_played
    torch.save(found, folder / f"{rank}.pt")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    torch.multiprocessing.spawn(worker, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("name", LOSSES)
def test_a_synchronised_loss_is_that_of_the_whole_batch(ranks, split, name):
    for weighted in (False, True):
        expected = value_and_gradients(Model(LOSSES[name]()), slice(None), weighted)
        for found in ranks:
            assert_close(found[split, name, weighted], expected)


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("name", STATEFUL)
def test_a_masked_criterion_and_its_state_are_those_of_the_whole_batch(ranks, split, name):
    for found in ranks:
        assert_close(found[split, name], three_steps(STATEFUL[name](), slice(None)))


def test_a_policy_inside_ddp_gets_the_mean_gradient(ranks):
    for found in ranks:
        assert_close(found["wrapped"], (wrapped_gradient(0) + wrapped_gradient(1)) / 2)


def test_metrics_pool_the_processes(ranks):
    for found in ranks:
        assert {found[s, accuracy].item() for s in SPLITS for accuracy in (None, 0.01)} == {16.5}
        assert {found[split, "metric"].item() for split in SPLITS} == {16.5}
    assert ranks[0]["recursive"] == ranks[1]["recursive"] == pytest.approx(0.75, abs=0.008)


@pytest.mark.parametrize("split", SPLITS)
def test_columns_and_log_ratios_are_pooled_though_one_process_has_none(ranks, split):
    metric = tilted_columns(slice(SPLITS[split]), slice(SPLITS[split], None))
    for found in ranks:
        assert_close(found[split, "columns"], (metric.compute(), metric.interval()))


def test_a_constraint_sees_the_global_tail(ranks):
    assert ranks[0]["constraint"] == ranks[1]["constraint"]
    assert ranks[0]["constraint"][0] == 3.5 - 1


@pytest.mark.parametrize("name", TRAINERS)
def test_trainers_stay_identical_on_different_episodes(ranks, name):
    first, second = (found[name] for found in ranks)
    assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert_close(first["logged"], second["logged"])
    assert first["state"]["policy.logits"].any()
    if first["played"]:
        assert not torch.equal(first["played"][-1], second["played"][-1])
    if name in ("threshold", "natural", "minibatch"):
        returns = torch.cat([first["played"][-1], second["played"][-1]])
        assert_close(first["logged"]["train/cvar"], -RF.cvar(-returns, make(name).tail))


def test_ppo_stays_identical_and_counts_the_steps_of_both(ranks):
    assert_close(ranks[0]["ppo"], ranks[1]["ppo"], rtol=0, atol=0)
    state, logged = ranks[0]["ppo"]
    assert state["_extra_state"]["iteration"] == 3
    assert 900 <= logged["train/env_steps"] < 1000


@pytest.mark.parametrize("name", test_pathwise.TRAINERS)
def test_pathwise_training_stays_identical_and_counts_the_steps_of_both(ranks, name):
    first, second = (found["pathwise", name] for found in ranks)
    assert_close(first, second, rtol=0, atol=0)
    assert first[1] == 4 * 2 * 24 * 3
