"""PPO's steps a CPU second on a tensor cart-pole, beside rejax's, on one core.

Each takes a million steps, 64x64 networks, and 3 epochs of 8 minibatches on batches of about 8,192.
rejax 0.1.3 needs gymnax 0.0.9.
"""

import logging
import os
import statistics
import time

import torch
from lightning import Callback

from tests.problems import fit
from tests.rollout.cart_pole import CartPole
from torchrisk import MeanLoss
from torchrisk.rollout import rollout
from torchrisk.training import PPO

STEPS, EPISODES = 1_000_000, 100


class Clock(Callback):
    def on_train_start(self, *args):
        self.times = [time.process_time()]

    def on_train_batch_end(self, *args):
        self.times.append(time.process_time())


def ours(compile):
    """The seconds of training and of compiling, and the mean return."""
    torch.manual_seed(0)
    env, clock = CartPole(horizon=500), Clock()
    options = {"env_steps": STEPS, "batch_steps": 8192, "minibatches": 8, "seed": 0}
    module = PPO(
        env, env.make_policy(), MeanLoss(), compile=compile, validation_episodes=0, **options
    )
    fit(module, -1, max_epochs=-1, callbacks=[clock])
    # Graphs are built in the first two iterations.
    later = statistics.mean(b - a for a, b in zip(clock.times[2:], clock.times[3:], strict=False))
    seconds = later * module.iteration
    with torch.no_grad():
        returned = rollout(env, module.policy, EPISODES, seed=1).returns.mean()
    return seconds, max(clock.times[-1] - clock.times[0] - seconds, 0), float(returned)


def theirs():
    import jax
    import rejax

    algorithm = rejax.PPO.create(
        env="CartPole-v1",
        total_timesteps=STEPS,
        eval_freq=STEPS,
        num_envs=128,
        num_steps=64,
        num_epochs=3,
        num_minibatches=8,
        learning_rate=3e-3,
        normalize_observations=True,
        normalize_rewards=True,
        skip_initial_evaluation=True,
    )
    evaluate, key = algorithm.eval_callback, jax.random.PRNGKey(0)
    started = time.process_time()
    train = jax.jit(algorithm.replace(eval_callback=lambda *_: ()).train).lower(key).compile()
    compiled = time.process_time()
    state, _ = jax.block_until_ready(train(key))
    seconds = time.process_time() - compiled
    return seconds, compiled - started, float(evaluate(algorithm, state, key)[1].mean())


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # XLA's idle threads would count against rejax.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rows = {"rejax": theirs(), "eager": ours(False), "compiled": ours(True)}
    print("| Trainer | Steps a CPU second | Times rejax | Compiling, s | Mean return |")
    for name, (seconds, compiling, returned) in rows.items():
        speed = f"{STEPS / seconds:,.0f} | {rows['rejax'][0] / seconds:.2f}"
        print(f"| {name} | {speed} | {compiling:.0f} | {returned:.0f} |")
