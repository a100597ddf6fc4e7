import copy
import warnings

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.constrained_problems import Allocation
from torchrisk import CPTLoss, CVaRLoss, GCVaRLoss, MeanLoss, RiskConstraint, RockafellarUryasevLoss
from torchrisk.functional import CPTPreferences

NORMAL_CVAR = 1.7550  # At tail 0.1.


def train(parameters, loss, steps=1500):
    optimizer, tail = torch.optim.Adam(parameters, lr=0.01, betas=(0.5, 0.99)), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        tail.append(parameters[0].detach().clone())
    return torch.stack(tail[steps // 2 :]).mean(0)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "scale"), [(CVaRLoss, 1e4), (RockafellarUryasevLoss, 1)])
def test_pathwise_constraint_binds(kind, scale):
    """The largest position whose normal loss has a CVaR of at most 2."""
    position = torch.tensor(0.1, requires_grad=True)
    constraint = RiskConstraint(kind(0.1), limit=2 * scale)
    found = train(
        [position, *constraint.parameters()],
        lambda: constraint(-position, scale * position * torch.randn(1000)),
    )
    assert found.item() == pytest.approx(2 / NORMAL_CVAR, rel=0.02)
    assert constraint.multiplier.item() == pytest.approx(1 / NORMAL_CVAR / scale, rel=0.2)


@pytest.mark.slow
def test_likelihood_ratio_constraint_on_rewards():
    """The lowest location whose worst tenth still averages -1."""
    location = torch.tensor(2.0, requires_grad=True)
    constraint = RiskConstraint(GCVaRLoss(0.1, maximize=True), limit=-1.0)

    def loss():
        normal = torch.distributions.Normal(location, 1)
        rewards = normal.sample((1000,))
        log_prob = normal.log_prob(rewards)
        return constraint(MeanLoss()(rewards, log_prob), rewards, log_prob)

    assert train([location], loss).item() == pytest.approx(NORMAL_CVAR - 1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adam])
def test_no_origin_or_unit_changes_the_path(optimizer):
    plain, *others = (
        Allocation(1, units).solve(optimizer, 150)
        for units in (((1, 0), (1, 0)), ((1, 1e3), (1e-3, 1)), ((1e3, 0), (1, 1e3)))
    )
    free = Allocation(1).tables[0]
    for other in others:
        assert (other - plain).norm() < 0.01 * (free - plain).norm()


@pytest.mark.slow
def test_an_objective_that_starts_at_its_own_optimum_gives_way():
    problem = Allocation(0)
    excess, closed = problem.score(problem.solve(torch.optim.SGD, 1300))
    assert abs(excess) < 0.02
    assert closed > 0.95


@pytest.mark.slow
def test_an_objective_that_moves_by_less_than_its_rounding_is_not_crushed():
    normal = torch.special.ndtri((torch.arange(200) + 0.5) / 200)
    position = torch.tensor(0.1, requires_grad=True)
    optimizer, constraint = torch.optim.Adam([position], lr=0.01), RiskConstraint(CVaRLoss(0.1), 2)
    for _ in range(1000):
        gains = position * (0.5 + normal)
        optimizer.zero_grad()
        constraint(1000 - gains.mean() / 1000, -gains).backward()
        optimizer.step()
    assert position.item() == pytest.approx(2 / (NORMAL_CVAR - 0.5), rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # Tracing reads it.
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_compiled_training_matches_eager(dtype):
    torch.compiler.reset()
    eager = RiskConstraint(CVaRLoss(0.3), limit=0.1).to(dtype)
    inner = copy.deepcopy(eager)
    compiled = torch.compile(inner, fullgraph=True, backend="aot_eager")
    for batch in torch.randn(5, 20, dtype=dtype):
        samples = batch.clone().requires_grad_()
        losses = [each(samples.mean(), samples) for each in (compiled, eager)]
        assert_close(*((loss, *torch.autograd.grad(loss, samples)) for loss in losses))
    assert inner.multiplier > 0
    assert_close(dict(inner.named_buffers()), dict(eager.named_buffers()), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("constant", [lambda x: torch.tensor(0.0), lambda x: 0 * x + 7])
def test_the_limit_holds_against_a_term_outside_the_constraint(constant):
    normal = torch.special.ndtri((torch.arange(100) + 0.5) / 100)
    position, risk = torch.tensor(5.0, requires_grad=True), CVaRLoss(0.1)
    optimizer, constraint = torch.optim.SGD([position], lr=0.05), RiskConstraint(risk, 2)
    for _ in range(1000):
        optimizer.zero_grad()
        ((position - 1.8) ** 2 + constraint(constant(position), position * normal)).backward()
        optimizer.step()
    assert risk(position * normal).item() == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_is_refused(reentrant):
    constraint, samples = RiskConstraint(CVaRLoss(0.5), 1.0), torch.randn(8, requires_grad=True)
    loss = checkpoint(lambda x: constraint(x.mean(), x), samples, use_reentrant=reentrant)
    with pytest.raises(RuntimeError, match="RiskConstraint learns from each training call"):
        loss.backward()


def test_samples_without_a_gradient_warn():
    constraint, samples = RiskConstraint(CVaRLoss(0.5), 1.0), torch.randn(8, requires_grad=True)
    objective = samples.mean()
    with pytest.warns(UserWarning, match="samples have none"):
        constraint(objective, samples.detach())
    with warnings.catch_warnings(action="error"):
        constraint(objective, samples)
        constraint(objective, samples.detach(), samples)
        constraint.eval()(objective, samples.detach())


def multiplier_after(constraint, batches, **options):
    for index, batch in enumerate(batches):
        constraint(torch.tensor(index % 2 + 1000.0), batch, **options)
    assert constraint.multiplier > 0
    return constraint.multiplier


def test_masked_samples_are_no_part_of_the_unit():
    batches = torch.randn(5, 20)
    padded = torch.cat([batches, torch.tensor([1e6, torch.nan]).expand(5, 2)], 1)
    plain = multiplier_after(RiskConstraint(CVaRLoss(0.5), 0.1), batches)
    weights = (torch.arange(22) < 20).float()
    assert_close(
        multiplier_after(RiskConstraint(CVaRLoss(0.5), 0.1), padded, weights=weights), plain
    )


def test_a_prospect_is_measured_from_its_reference():
    batches = torch.randn(5, 20, dtype=torch.float64)
    risks = [CPTLoss(CPTPreferences(reference=each), maximize=True) for each in (0.0, 1000.0)]
    plain = multiplier_after(RiskConstraint(risks[0], 1.0), batches)
    assert_close(multiplier_after(RiskConstraint(risks[1], 1.0), batches + 1000), plain)


def test_half_precision_leaves_the_statistics_whole():
    batches = torch.randn(5, 20)
    plain = multiplier_after(RiskConstraint(CVaRLoss(0.5), 0.1), batches)
    assert multiplier_after(RiskConstraint(CVaRLoss(0.5), 0.1).bfloat16(), batches) == plain


def test_the_multiplier_moves_only_on_finite_training_batches():
    constraint, one = RiskConstraint(CVaRLoss(0.5), limit=1.0), torch.tensor(1.0)
    for _ in range(3):
        constraint(one, torch.full((4,), 0.5))
    constraint(2 * one, torch.full((4,), torch.nan))
    constraint.eval()(2 * one, torch.full((4,), 9.0))
    assert (constraint.multiplier, constraint.violation) == (0, 8)
    constraint.train()(2 * one, torch.full((4,), 9.0))
    assert constraint.multiplier > 0


@pytest.mark.slow
def test_a_limit_that_stays_violated_warns_whatever_the_origin(device, monkeypatch):
    monkeypatch.setattr("torchrisk.nn._multiplier._PATIENCE", 100)
    constraint = RiskConstraint(CVaRLoss(0.5, maximize=True), limit=1001.0).to(device)
    one, rewards = torch.ones((), device=device), torch.full((4,), 1000.0, device=device)

    def train_and_evaluate():
        losses = [constraint(one, rewards) for _ in range(110)]
        constraint.eval()
        return losses[-1]

    with pytest.warns(UserWarning, match="about 1 beyond limit=1001"):
        assert train_and_evaluate().isfinite()
