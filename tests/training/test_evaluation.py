"""The report that every trainer ends with, and a limit's verdict."""

import pickle

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from tests.problems import fit, gamble, shortcut
from tests.training.trainers import make
from torchrisk.policies import TabularPolicy
from torchrisk.training import CVaRConstrained, CVaRSGD


def test_the_report_is_of_fresh_episodes_of_the_last_policy():
    """One step takes the policy from even odds to always gambling."""
    options = {"tail": 1.0, "lr": 20.0, "episodes": 1000, "validation_episodes": 4000, "seed": 0}
    module = CVaRSGD(gamble(), TabularPolicy(3, 2), **options)
    logged, report = fit(module, 1).callback_metrics, module.evaluation
    assert logged["train/mean"] < report.mean.low < 2 < report.mean.high
    assert report.mean.value != pytest.approx(logged["val/mean"].item(), abs=1e-5)
    assert (report.episodes, module.episodes_played) == (4000, 1000)


@pytest.mark.parametrize(("trained", "evaluated"), [(10, 20), (500, 100), (9000, 1000)])
def test_the_report_grows_to_100_tail_episodes_within_a_fifth_of_training(trained, evaluated):
    options = {"tail": 0.1, "episodes": trained, "validation_episodes": 20}
    module = CVaRSGD(gamble(), TabularPolicy(3, 2), **options)
    fit(module, 1)
    assert module.evaluation.episodes == evaluated


def test_no_validation_episodes_means_no_report():
    options = {"tail": 0.2, "limit": 0, "validation_episodes": 0}
    module = CVaRConstrained(shortcut(), TabularPolicy(3, 2), **options)
    fit(module, 1)
    assert (module.evaluation, module.verdict, module.evaluation_steps) == (None, None, 0)


@pytest.mark.parametrize(
    ("saving", "stopping"),
    [
        ({}, []),
        ({"every_n_train_steps": 1}, []),
        ({}, [EarlyStopping("val/mean", stopping_threshold=torch.inf)]),
    ],
)
def test_the_last_checkpoint_holds_the_report(saving, stopping, tmp_path, epochs_of):
    epochs_of(2)
    module, loaded, saver = (
        make("threshold"),
        make("threshold"),
        ModelCheckpoint(tmp_path, **saving),
    )
    fit(module, 3, callbacks=[saver, *stopping], enable_checkpointing=True)
    loaded.load_state_dict(torch.load(saver.best_model_path, weights_only=True)["state_dict"])
    assert module.iteration == 3 - len(stopping)
    assert module.evaluation.episodes == 50
    assert loaded.evaluation == module.evaluation == pickle.loads(pickle.dumps(module)).evaluation


def test_a_report_does_not_outlive_its_policy():
    class Look(Callback):
        def on_train_batch_end(self, trainer, module, *args):
            seen.append(module.evaluation)

    module, seen = make("spsa"), []
    fit(module, 1)
    fit(module, 1, callbacks=[Look()])
    assert seen == [None]
    assert module.evaluation is not None


def at_even_odds(limit):
    """The worst fifth costs 3.25: a quarter of it 10, and the rest 1."""
    options = {"tail": 0.2, "lr": 0.0, "validation_episodes": 4000, "seed": 0}
    module = CVaRConstrained(shortcut(), TabularPolicy(3, 2), limit=limit, **options)
    fit(module, 1)
    return module


@pytest.mark.filterwarnings("error::UserWarning:torchrisk")
def test_a_verdict_follows_the_interval_and_only_a_broken_limit_warns():
    assert at_even_odds(4).verdict == "met"
    assert at_even_odds(3.25).verdict == "too close to tell"
    with pytest.warns(UserWarning, match=r"not met: on 4,000 fresh episodes .* limit=2.5"):
        assert at_even_odds(2.5).verdict == "not met"


def test_the_verdict_is_about_the_average_that_is_returned():
    """The first iterate has all the weight. The later ones take the shortcut, whose CVaR is 5."""
    policy = TabularPolicy(3, 2)
    options = {"lr": lambda n: 10.0 * (n > 1), "averaging": lambda n: float(n == 1), "seed": 0}
    module = CVaRConstrained(shortcut(), policy, tail=0.2, limit=4.5, **options)
    assert fit(module, 3).callback_metrics["train/mean"] == pytest.approx(-1)
    assert module.verdict == "met"
