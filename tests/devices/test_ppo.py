"""PPO on a device."""

import pytest
import torch
from lightning import Callback

from tests.control_problems import Battery
from tests.envs.simulators import IsaacLike
from tests.strict_device import quiet_trainer
from torchrisk.envs import BettingGame, GymnasiumEnv
from torchrisk.training import CVaRConstrained, CVaRPPO

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchrisk.ThinTailWarning", "ignore:Training stopped", "ignore:The risk limit"
)
SMALL = {"tail": 0.2, "epochs": 1, "minibatches": 2, "seed": 0}


def betting(**options):
    env = BettingGame()
    # The risk's iterations do all that the mean's do.
    return CVaRPPO(env, env.make_policy(), follow_mean=False, **{**SMALL, **options})


def battery(**options):
    env = Battery(horizon=4)
    return CVaRConstrained(env, env.make_policy(), limit=0.01, method="ppo", **SMALL, **options)


@pytest.mark.parametrize("make", [betting, battery])
def test_it_learns_what_the_cpu_does(make, same_as_cpu, stand_in):
    def trained(device):
        module = make(env_steps=1500, batch_steps=500)
        quiet_trainer(device, max_epochs=-1).fit(module)
        return dict(module.policy.named_parameters()), module.evaluation.returns

    same_as_cpu(trained, atol=2e-3, rtol=1e-2)


def test_a_run_moves_to_the_device_and_back(device, tmp_path):
    path = None
    for steps, place in ((1, "cpu"), (2, device), (3, "cpu")):
        module = betting(env_steps=1000, batch_steps=100, validation_episodes=0)
        trainer = quiet_trainer(place, max_steps=steps, deterministic=True)
        try:
            trainer.fit(module, ckpt_path=path, weights_only=True)
        finally:
            torch.use_deterministic_algorithms(False)
        trainer.save_checkpoint(path := tmp_path / f"{steps}.ckpt")
    assert module.iteration == 3


def second_iteration(module, trainer, counting):
    class Count(Callback):
        def on_train_batch_start(self, *args):
            self.scope = counting()
            self.counts = self.scope.__enter__()

        def on_train_batch_end(self, *args):
            self.scope.__exit__(None, None, None)

    trainer(max_steps=2, callbacks=[count := Count()]).fit(module)
    return count.counts


def test_the_launches_and_reads_of_an_iteration(trainer, counting):
    module = betting(env_steps=1_000_000, epochs=3, minibatches=None, validation_episodes=0)
    counts = second_iteration(module, trainer, counting)
    assert counts.reads.total() <= 4, counts.reads
    assert counts.launches.total() <= 4500, counts.launches


def test_a_tensor_simulator_stays_on_the_device(device, trainer, counting):
    env = GymnasiumEnv(IsaacLike(64, device))
    module = CVaRPPO(env, env.make_policy(), batch_steps=640, validation_episodes=0, **SMALL)
    reads = second_iteration(module, trainer, counting).reads
    assert not [line for line in reads if not line.startswith("training/")]
    assert module.steps_played == pytest.approx(2 * 640, abs=128)
