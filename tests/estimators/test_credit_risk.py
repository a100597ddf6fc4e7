import itertools

import pytest
import torch
from torchrisk.recipes import credit_risk

import torchrisk.functional as RF
from tests.estimators.problems import TUNED


def test_the_exact_cvar_of_the_uniform_book():
    part = credit_risk.exact(*torch.tensor([[1000], [1], [0.01]]), credit_risk.Config())
    assert 1000 * part.item() == pytest.approx(TUNED["Copula of 1,001 normals"].exact, rel=1e-5)


def test_exact_contributions_against_every_outcome():
    config = credit_risk.Config(correlation=0.0, tail=0.03)
    exposure, chance = torch.tensor([[3.0, 1, 1, 2], [0.1, 0.2, 0.2, 0.05]], dtype=torch.float64)
    outcomes = torch.tensor(list(itertools.product([0.0, 1], repeat=4)), dtype=torch.float64)
    mass = (outcomes * chance + (1 - outcomes) * (1 - chance)).prod(1)
    slopes = torch.func.grad(lambda e: RF.cvar(outcomes @ e, 0.03, weights=mass))(exposure)
    found = credit_risk.exact(torch.ones_like(chance), exposure, chance, config)
    torch.testing.assert_close(found, exposure * slopes)


def test_autograd_finds_the_contributions():
    config = credit_risk.Config(obligors=100, samples=10_000, draws=10_000)
    row = credit_risk.measure(credit_risk.BOOKS["graded"], config, seed=0)["row"]
    assert row["cvar"] == pytest.approx(row["exact_cvar"], abs=row["cvar_high"] - row["cvar_low"])
    assert row["contribution_error"] < 0.15
