"""A risk declares its own tail, and notices one that was typed as a confidence level."""

import copy
import pickle
from functools import partial

import pytest

import torchrisk
import torchrisk.functional as RF
from tests.nn.losses import LOSSES
from tests.solved_problems import Newsvendor
from torchrisk.envs import BettingGame
from torchrisk.training import CVaRConstrained, CVaRPathwise, CVaRPPO, CVaRSGD

pytestmark = pytest.mark.filterwarnings("error")

WITH_A_TAIL = [
    torchrisk.CVaRLoss,
    partial(torchrisk.GCVaRLoss, maximize=True),
    torchrisk.RockafellarUryasevLoss,
    torchrisk.EVaRLoss,
    lambda tail: torchrisk.SpectralRiskLoss(RF.CVaRDistortion(tail)),
    lambda tail: torchrisk.SpectralRiskLoss(RF.MeanCVaRDistortion(tail)),
]


def test_each_loss_declares_its_tail():
    tails = {"mean": 1, "trimmed": 0.6}
    tails |= dict.fromkeys(["cvar", "gcvar", "rockafellar_uryasev", "evar"], 0.3)
    assert {name: make().tail_mass for name, make in LOSSES.items()} == {
        name: tails.get(name) for name in LOSSES
    }
    assert [make(0.1).tail_mass for make in WITH_A_TAIL] == [0.1] * len(WITH_A_TAIL)


def test_a_subclass_declares_its_tail_by_setting_it():
    class Own(torchrisk.RiskLoss):
        pass

    loss = Own()
    assert loss.tail_mass is None
    loss.tail = 0.2
    assert loss.tail_mass == 0.2


@pytest.mark.parametrize("make", WITH_A_TAIL)
def test_a_confidence_level_warns_once_at_the_callers_line(make):
    with pytest.warns(UserWarning, match="tail=0.025") as caught:
        loss = make(0.975)
    assert pickle.loads(pickle.dumps(copy.deepcopy(loss))).tail_mass == 0.975
    assert [warning.filename for warning in caught] == [__file__]
    assert [make(tail).tail_mass for tail in (0.949, 1)] == [0.949, 1]


@pytest.mark.parametrize(
    "kind",
    [CVaRSGD, CVaRPPO, CVaRPathwise]
    + [partial(CVaRConstrained, limit=1, method=each) for each in ("sa", "ppo", "pathwise")],
)
def test_so_does_a_trainers(kind):
    env = Newsvendor()
    with pytest.warns(UserWarning, match="tail=0.05") as caught:
        kind(env, env.make_policy(), tail=0.95)
    assert [warning.filename for warning in caught] == [__file__]


def test_schedules_and_trimmed_means_may_be_that_wide():
    env = BettingGame()
    assert CVaRSGD(env, env.make_policy(), tail=lambda n: 0.99**n).risk.tail_mass == 0.99
    assert torchrisk.TrimmedCVaRLoss(0.99, 0.05).tail_mass == 0.99
