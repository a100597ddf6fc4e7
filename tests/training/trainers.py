"""One of each trainer, small enough to run many times."""

from functools import partial

import pytest
from lightning import Callback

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


class Validations(Callback):
    """Notes the step of each validation, and asks to stop at one."""

    def __init__(self, stop_at=None):
        self.steps, self.stop_at = [], stop_at

    def on_train_batch_end(self, trainer, *args):
        trainer.should_stop |= trainer.global_step == self.stop_at

    def on_validation_end(self, trainer, module):
        if not trainer.sanity_checking:
            self.steps.append(trainer.global_step)


def make(name, seed=0):
    pair = rare_losses(2, (0.05, 0.2)), TabularPolicy(5, 2)
    return TRAINERS[name](*pair, episodes=32, validation_episodes=50, seed=seed)
