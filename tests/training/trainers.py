"""One of each trainer, small enough to run many times."""

from functools import partial

import pytest

from tests.problems import rare_losses
from torchrisk import CVaRLoss, MeanLoss, RockafellarUryasevLoss
from torchrisk.optim import MPS, NewtonSPSA, PowerSchedule
from torchrisk.policies import TabularPolicy
from torchrisk.training import (
    CVaRConstrained,
    CVaRSGD,
    ImportanceSampling,
    PolicyGradient,
    PolicySearch,
)

REFITTED = ImportanceSampling(refit_every=30, fit_episodes=200)
TRAINERS = {
    "threshold": lambda *pair, **options: PolicyGradient(
        *pair, RockafellarUryasevLoss(0.2), entropy=PowerSchedule(0.1, -1), **options
    ),
    "natural": partial(PolicyGradient, risk=MeanLoss(), natural_gradient=True, lr=0.05),
    "cvar_sgd": partial(CVaRSGD, tail=0.2, importance_sampling=REFITTED),
    "minibatch": partial(CVaRConstrained, tail=0.2, limit=5),
    "sa": partial(
        CVaRConstrained,
        tail=0.2,
        limit=5,
        method="sa",
        importance_sampling=ImportanceSampling(tilt="policy"),
    ),
    "spsa": partial(PolicySearch, risk=CVaRLoss(0.2)),
    "newton": partial(PolicySearch, risk=CVaRLoss(0.2), optimizer=NewtonSPSA),
    "mps": partial(PolicySearch, risk=CVaRLoss(0.2), optimizer=partial(MPS, population=6)),
}
each_trainer = pytest.mark.parametrize("name", TRAINERS)


def make(name, seed=0):
    pair = rare_losses(2, (0.05, 0.2)), TabularPolicy(5, 2)
    return TRAINERS[name](*pair, episodes=32, validation_episodes=50, seed=seed)
