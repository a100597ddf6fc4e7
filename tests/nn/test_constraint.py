import pytest
import torch

from torchrisk import CVaRLoss, GCVaRLoss, MeanLoss, RiskConstraint, RockafellarUryasevLoss

NORMAL_CVAR = 1.7550  # At tail 0.1.


def train(parameters, loss, steps=1500):
    optimizer, tail = torch.optim.Adam(parameters, lr=0.01, betas=(0.5, 0.99)), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        tail.append(parameters[0].detach().clone())
    return torch.stack(tail[steps // 2 :]).mean(0)


@pytest.mark.parametrize(
    ("kind", "scale"), [(CVaRLoss, 1), (CVaRLoss, 1e4), (RockafellarUryasevLoss, 1)]
)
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


def test_the_multiplier_moves_only_on_finite_training_batches():
    constraint, one = RiskConstraint(CVaRLoss(0.5), limit=1.0), torch.tensor(1.0)
    constraint(one, torch.full((4,), 0.5))
    constraint(one, torch.full((4,), torch.nan))
    constraint.eval()(one, torch.full((4,), 9.0))
    assert (constraint.multiplier, constraint.violation) == (0, 8)
    constraint.train()(one, torch.full((4,), 9.0))
    assert constraint.multiplier > 0


def test_a_limit_that_stays_violated_warns():
    constraint = RiskConstraint(CVaRLoss(0.5), limit=1.0)
    with pytest.warns(UserWarning, match="limit is not met"):
        losses = [constraint(torch.tensor(1.0), torch.full((4,), 2.0)) for _ in range(1100)]
    assert losses[-1].isfinite()
